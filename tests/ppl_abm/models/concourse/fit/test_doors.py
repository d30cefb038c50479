"""`fit` finds a site's doors, or keeps those that the user has named."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ppl_abm import InputError, InputWarning, Scene, fit, read_scene, simulate, track
from ppl_abm.commands.demo import PAST_NOISE, PAST_PEOPLE
from ppl_abm.models import Concourse
from ppl_abm.models.concourse.defaults import example_hall
from ppl_abm.models.concourse.fit.gates import find_gates
from ppl_abm.models.concourse.fit.mending import one_id_each
from ppl_abm.models.concourse.fit.walks import prepare_walks
from ppl_abm.scene.schema import CounterSettings, Gate, SensorSettings
from ppl_abm.scene.storage import save_scene
from ppl_abm.space.gates import distance_to_gate

SITES = Path(__file__).parents[4] / "support/sites"
FIRE = Gate(name="fire", ends=((30, 0), (32, 0)))


@pytest.fixture(scope="module")
def past(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    simulate("concourse", folder, agents=PAST_PEOPLE, noise=PAST_NOISE, seed=1)
    return pd.read_csv(folder / "observations.csv")


def test_the_demos_five_doors_are_five_exits_along_the_walls(past):
    found = find_gates(prepare_walks(past, None))
    assert len(found.entrances) == len(found.exits) == 5
    for door in example_hall().gates:
        gate = min(found.exits, key=lambda gate: distance_to_gate(np.mean(gate.ends, 0), door))
        ours, theirs = (np.diff(each.ends, axis=0)[0] @ [1, 1j] for each in (gate, door))
        assert abs(np.sin(np.angle(ours / theirs))) < np.sin(np.radians(5))
        assert distance_to_gate(np.array(gate.ends), door).max() < 2


def test_two_narrow_doors_side_by_side_stay_two():
    random = np.random.default_rng(0)
    doors = random.choice([0, 6], (200, 2)) + random.uniform(0, 1, (200, 2))
    rows = [
        (who + k, who, k, np.interp(k, [0, 30], ends))
        for who, ends in enumerate(doors)
        for k in range(31)
    ]
    found = find_gates(prepare_walks(pd.DataFrame(rows, columns=["time", "id", "x", "y"]), None))
    assert len(found.entrances) == len(found.exits) == 2


def test_named_gates_and_site_facts_are_kept_and_an_unused_gate_is_usable(past, hurried, tmp_path):
    hall = example_hall()
    facts = {
        "gates": [*(Gate(name=gate.name, ends=gate.ends) for gate in hall.gates), FIRE],
        "capacities": {"kiosk": 8},
        "counters": CounterSettings(detection=0.7),
        "sensor": SensorSettings(clutter=2),
        "parameters": {"gate_capacity": 1.3, "speed_median": 3.0},
    }
    save_scene(site := hall.model_copy(update=facts), tmp_path / "site.toml", "test")
    fit(past, tmp_path / "out.toml", gates=tmp_path / "site.toml")
    scene = read_scene(tmp_path / "out.toml")
    for fact in ("floor", "zones", "capacities", "counters"):
        assert getattr(scene, fact) == getattr(site, fact)
    assert [(g.name, g.ends, g.role) for g in scene.gates] == [
        (g.name, g.ends, g.role) for g in site.gates
    ]
    assert (scene.sensor.clutter, scene.parameters["gate_capacity"]) == (2, 1.3)
    assert scene.parameters["speed_median"] == pytest.approx(1.25, rel=0.1)
    street, fire = scene.gates[0], scene.gates[-1]
    assert (street.share, street.exits["platform-1"]) == pytest.approx((0.3, 0.5), abs=0.1)
    assert 0 < fire.share < 0.01
    assert Concourse(scene).exit_network is not None

    way = np.linspace([31, 22], [31, 0.3], 23)
    walk = pd.DataFrame({"time": 0.8 * np.arange(23), "id": 1, "x": way[:, 0], "y": way[:, 1]})
    found = track(walk, tmp_path / "run", scene=scene, noise=0.1).estimates()
    assert found["exit"].iloc[-3:].tolist() == ["fire"] * 3

    with pytest.raises(InputError, match=r"site\.toml"):
        fit(past, tmp_path / "site.toml", gates=tmp_path / "site.toml")


def test_gates_that_do_not_suit_the_tracks_are_refused_or_warned_of(past):
    with pytest.raises(InputError, match="no gates to keep"):
        fit(past, gates=Scene())
    with pytest.raises(InputError, match=r"0 of \d+ tracks begin at an entrance"):
        fit(past, gates=Scene(gates=[FIRE]))
    with pytest.warns(InputWarning, match="does it lack a gate"):
        find_gates(prepare_walks(past, None), [*example_hall().gates[:1], FIRE])


def test_sources_keep_the_noise_that_was_stated_for_them(past, hurried):
    facts = {"sensor": {"noise": 0.7}, "sources": {"roof": {}, "door": {"noise": 0.4}}}
    scene = fit(past, gates=Scene(**example_hall().model_dump(exclude_unset=True) | facts))
    assert (scene.source("roof").noise, scene.source("door").noise) == (0.7, 0.4)
    assert scene.sensor.noise == pytest.approx(PAST_NOISE, rel=0.3)


def test_an_id_that_is_used_again_is_two_walks(hurried):
    with pytest.warns(InputWarning, match="id 7 leaps too far for a walker at time 13.5"):
        scene = fit(SITES / "recycled.csv", gates=SITES / "hall.toml")
    seconds = np.ptp(pd.read_csv(SITES / "recycled.csv")["time"])
    assert scene.parameters["arrival_rate"] * seconds == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("rows", [1, 2])
def test_a_glitch_that_comes_back_is_one_walk(rows):
    walk = pd.DataFrame({"time": np.arange(20.0), "id": "a", "x": np.arange(20.0), "y": 0.0})
    walk.loc[10 : 9 + rows, "y"] = 40
    assert one_id_each(walk, "walk")["id"].nunique() == 1


def test_tracks_that_the_recording_cuts_off_are_bound_for_where_they_were_going(hurried):
    """Only the two who turn back, and the first few, have time to finish."""
    doors = [Gate(name=name, ends=((x, 0), (x, 6))) for name, x in (("west", 0), ("east", 40))]
    rows = [
        (0.8 * (2 * person + step), person, 0.3 + x, 1 + person % 5)
        for person in range(22)
        for step, x in enumerate([0, 1, 2, 3, 4, 3, 2, 1, 0] if person in (5, 9) else range(40))
        if 2 * person + step < 48
    ]
    tracks = pd.DataFrame(rows, columns=["time", "id", "x", "y"])
    tracks[["x", "y"]] += np.random.default_rng(0).normal(0, 0.03, (len(tracks), 2))
    scene = fit(tracks, gates=Scene(gates=doors))
    assert scene.gates[0].exits["west"] == pytest.approx(2 / 22, abs=0.05)
