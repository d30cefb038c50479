"""Capacities in the scene, and the rows of `alerts.csv`."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from inference import Numbers
from ppl_abm import InputError, read_scene, simulate, track, write_scene
from ppl_abm.estimation.alerts import Alerts, chances_over
from ppl_abm.report import chance_of_passing
from tests.support.made_runs import room
from tests.support.runs import tables_of
from tests.support.shortcuts import tables_only

SCENE = room().model_copy(update={"capacities": {"middle": 2}})


def party(until=11):
    """Four cross the zone together: they are in it from 5.8 s to 9.2 s."""
    rows = [(t, who, 1 + 1.2 * t, 3.5 + who) for t in np.arange(0, until, 0.5) for who in range(4)]
    return pd.DataFrame(rows, columns=["time", "id", "x", "y"])


def changes(chances, scene=SCENE):
    alerts = Alerts(scene)
    each = (
        alerts.rows(t, {"middle": c}, {"middle": np.ones(1)})["alerts.csv"]
        for t, c in enumerate(chances)
    )
    return [(time, state, horizon) for rows in each for time, _, state, horizon, *_ in rows]


def test_the_chance_is_of_more_than_the_capacity():
    later = Numbers.drawn(["floor", "middle"], np.array([[[9, 2], [9, 3], [9, 2], [9, 0]]]))
    chances = chances_over(SCENE, [("middle", stats.poisson(2).pmf(range(40)))], [(5.0, later)])
    assert chances == {"middle": {0: pytest.approx(stats.poisson(2).sf(2)), 5: 0.25}}


def test_an_alert_names_the_nearest_likely_horizon_and_does_not_flicker():
    ahead = [(0, 0.4, 0.4), (0, 0.6, 0.9), (0, 0.4, 0.3), (0.6, 0, 0), (0.3, 0, 0), (0.2, 0, 0.24)]
    chances = [dict(zip((0, 5, 10), each, strict=True)) for each in ahead]
    assert changes(chances) == [(1, "expected", 5), (3, "over", 0), (5, "clear", 10)]
    wary = SCENE.model_copy(update={"alert_chance": 0.2})
    assert changes(chances, wary) == [(0, "expected", 5), (3, "over", 0)]


@pytest.mark.parametrize("case", ["tracks", "detections", "workers"])
@tables_only
def test_a_party_is_expected_then_over_then_clear(case, tmp_path):
    readings = party().drop(columns=["id"] * (case == "detections"))
    apart = {"workers": 0, "chains": 2} if case == "workers" else {}
    run = track(readings, tmp_path, scene=SCENE, noise=0.1, forecast=[2], **apart)
    alerts = run.alerts()
    assert alerts["state"].tolist() == ["expected", "over", "clear"]
    expected, over, clear = alerts["time"]
    assert (3 <= expected <= 5.5, over, clear) == (True, 6, 9.5)
    assert alerts.loc[0, ["place", "horizon", "capacity"]].tolist() == ["middle", 2, 2]


@tables_only
def test_a_resumed_feed_raises_no_alert_twice(tmp_path):
    def fed(until, name, **options):
        feed = io.BytesIO(party(until).to_csv(index=False).encode())
        return track(feed, tmp_path / name, scene=SCENE, noise=0.1, forecast=[2], **options)

    assert fed(8, "parts").alerts()["state"].iloc[-1] == "over"
    assert tables_of(fed(11, "parts", resume=True)) == tables_of(fed(11, "whole"))


@pytest.mark.parametrize("model", ["concourse", "evacuation"])
@tables_only
def test_alerts_from_counts_agree_with_the_runs_chances(model, tmp_path):
    on_roads = model == "evacuation"
    world = {"steps": 10} if on_roads else {"steps": 60, "sensors": "counts"}
    simulate(model, tmp_path, agents=12, seed=3, **world)
    scene = read_scene(tmp_path / "scene.toml")
    scene = scene.model_copy(update={"capacities": dict.fromkeys(scene.places, 1)})
    write_scene(scene, tmp_path / "limited.toml")
    options = {"scene": tmp_path / "limited.toml", "particles": 100, "forecast": [4]}
    run = track(tmp_path / "observations.csv", tmp_path / "run", **options)
    over = run.alerts().query("state == 'over'").groupby("place")["time"].min()
    likely = chance_of_passing(run, 1).query("chance >= 0.5").groupby("place")["time"].min()
    assert len(over) > 0
    assert over.to_dict() == likely.to_dict()


def test_a_scene_with_no_capacities_has_no_table_of_alerts(hall_run):
    assert hall_run.alerts().empty
    assert not (hall_run.folder / "alerts.csv").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[capacities]\nflor = 3", "capacities: 'flor' is no zone; did you mean 'floor'"),
        ("[capacities]\nfloor = -1", "capacities.floor must be at least 0"),
        ("[capacities]\nfloor = 2.5", "capacities.floor must be a valid integer"),
        ("alert_chance = 50", "alert_chance must be less than 1"),
    ],
)
def test_a_wrong_capacity_is_refused(text, cause, tmp_path):
    (tmp_path / "scene.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_scene(tmp_path / "scene.toml")
