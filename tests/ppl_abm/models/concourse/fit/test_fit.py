"""`fit` must recover the scene that simulated the tracks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from inference import Cloud, State
from inference.distributions import real
from ppl_abm import InputError, InputWarning, fit, read_scene, score, simulate, track
from ppl_abm.models import Concourse
from ppl_abm.models.concourse.defaults import USUAL_BEHAVIOURS, example_hall
from ppl_abm.models.concourse.fit import foresight
from ppl_abm.models.concourse.fit import stages as learning
from ppl_abm.models.concourse.fit.exit_network import _untrained
from ppl_abm.models.concourse.fit.leaving import learn_leaving
from ppl_abm.space.gates import distance_to_gate

PEOPLE, NOISE, SPEED = 400, 0.2, 1.5
# Among five doors the rule of heading does as well as a network, which would then be dropped.
NO_RIVAL = "ppl_abm.models.concourse.fit.exit_network.HEADING_BIASES", (0.0,)


@pytest.fixture(scope="module")
def past(tmp_path_factory):
    folder, hall = tmp_path_factory.mktemp("past"), example_hall()
    resolute = {
        name: kind.model_dump() | {"rethinking": 0} for name, kind in USUAL_BEHAVIOURS.items()
    }
    parameters = hall.parameters | {"speed_median": SPEED, "behaviours": resolute}
    brisk = hall.model_copy(update={"parameters": parameters})
    simulate("concourse", folder, scene=brisk, agents=PEOPLE, noise=NOISE)
    return folder


@pytest.fixture(scope="module")
def fitted(past):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(*NO_RIVAL)
        fit(past / "observations.csv", past / "fitted.toml")
    return read_scene(past / "fitted.toml")


def door_of(gate):
    centre = np.mean(gate.ends, axis=0)
    return min(example_hall().gates, key=lambda door: distance_to_gate(centre, door))


def test_every_door_is_found_and_nothing_else(fitted):
    doors = {door.name for door in example_hall().gates}
    for gates in (fitted.entrances, fitted.exits):
        assert {door_of(gate).name for gate in gates} == doors
        assert max(distance_to_gate(np.mean(g.ends, axis=0), door_of(g)) for g in gates) < 1.5


def test_the_entry_to_exit_table_is_recovered(fitted):
    names = {gate.name: door_of(gate).name for gate in fitted.gates}
    for door in example_hall().gates:
        entrances = [gate for gate in fitted.entrances if names[gate.name] == door.name]
        share = sum(gate.share for gate in entrances)
        for exit, weight in door.exits.items():
            true = weight / sum(door.exits.values())
            found = sum(
                gate.share / share * chance
                for gate in entrances
                for name, chance in gate.exits.items()
                if names[name] == exit
            )
            assert found == pytest.approx(
                true, abs=3.5 * np.sqrt(true * (1 - true) / share / PEOPLE)
            )


def test_noise_speed_and_arrivals_are_recovered(fitted):
    assert fitted.sensor.noise == pytest.approx(NOISE, rel=0.1)
    assert fitted.parameters["speed_median"] == pytest.approx(SPEED, rel=0.1)
    assert fitted.parameters["arrival_rate"] == pytest.approx(1.0, rel=0.3)


def test_people_who_never_change_exit_are_told_from_those_who_do(past, hurried, tmp_path):
    simulate("concourse", tmp_path, agents=PEOPLE)
    usual = USUAL_BEHAVIOURS["wandering"].rethinking
    found = [
        scene.parameters["behaviours"]["wandering"]["rethinking"] / usual
        for scene in (fit(past / "truth.csv"), fit(tmp_path / "truth.csv"))
    ]
    assert found[0] < 0.5 < found[1]  # truly 0 and 1


def test_the_fitted_scene_forecasts_better_than_an_open_floor(past, fitted, tmp_path):
    simulate(
        "concourse", tmp_path, scene=past / "scene.toml", agents=40, steps=40, noise=0.5, seed=9
    )

    def error(scene):
        options = {"scene": scene, "noise": 0.5, "forecast": [4.8], "overwrite": True}
        run = track(tmp_path / "observations.csv", tmp_path, **options)
        return score(run, tmp_path / "truth.csv")["in_4.8_s"]["error"]

    assert error(fitted) < 0.9 * error(None)


def test_a_floor_plan_keeps_simulated_people_out_of_its_obstacles(hall, hurried, tmp_path):
    (tmp_path / "floor.wkt").write_text(example_hall().floor.walkable().wkt)
    scene = fit(hall / "truth.csv", floor=tmp_path / "floor.wkt")
    truth = simulate("concourse", scene=scene, agents=40).truth
    assert not (truth["x"].between(18, 23) & truth["y"].between(10, 14)).any()
    assert truth["x"].max() - truth["x"].min() > 35


def test_a_floor_plan_in_other_coordinates_is_refused(hall, tmp_path):
    (tmp_path / "floor.wkt").write_text("POLYGON ((100 0, 140 0, 140 24, 100 24, 100 0))")
    with pytest.raises(InputError, match="100% of the positions are off the scene's floor"):
        fit(hall / "truth.csv", floor=tmp_path / "floor.wkt")


def test_tracks_in_centimetres_draw_a_warning(hall, hurried, tmp_path):
    truth = pd.read_csv(hall / "truth.csv")
    truth.assign(x=100 * truth["x"], y=100 * truth["y"]).to_csv(tmp_path / "cm.csv", index=False)
    with pytest.warns(InputWarning, match="are the tracks in metres and seconds"):
        fit(tmp_path / "cm.csv")


def test_the_network_for_exits_is_saved_and_knows_where_people_go(fitted):
    model = Concourse(fitted)
    doors = np.array([door_of(gate).name for gate in fitted.exits])
    places, paces = real([[6, 12], [34, 18]]), real([[-SPEED, 0], [SPEED, 0]])
    west, east = model.exit_network(places, paces).numpy()
    assert west[doors == "street"].sum() > 0.8
    assert east[doors == "platform-1"].sum() > 0.8


def test_reported_exits_allow_for_a_new_choice_unless_the_exit_is_known(fitted):
    model = Concourse(fitted)
    state = State(
        present=torch.ones(1, 2, dtype=torch.bool),
        position=real([[[20, 20]] * 2]),
        velocity=torch.zeros(1, 2, 2).double(),
        speed=torch.ones(1, 2).double(),
        exit=torch.zeros(1, 2, dtype=torch.long),
        behaviour=torch.zeros(1, 2, dtype=torch.long),
    )
    chances, points = model.departure(Cloud(state, real([[1]])), torch.tensor([False, True]))
    assert chances.sum(-1).tolist() == pytest.approx([1, 1])
    assert chances[0, 0] < 0.99 < chances[1, 0]
    assert points[1].tolist() == pytest.approx(model.exits.centre[0].tolist())


def test_the_network_is_dropped_with_few_walks_or_other_gates_and_named_if_damaged(
    fitted, hall, hurried
):
    assert Concourse(fit(hall / "truth.csv")).exit_network is None
    extra = fitted.exits[0].model_copy(update={"name": "new"})
    assert (
        Concourse(fitted.model_copy(update={"gates": [*fitted.gates, extra]})).exit_network is None
    )
    arrays = fitted.fields.exit_network | {"bias1": np.zeros(3)}
    with pytest.raises(InputError, match="network for exits is damaged"):
        Concourse(fitted.model_copy(update={"fields": replace(fitted.fields, exit_network=arrays)}))


def test_rates_of_rethinking_suit_the_network_that_the_model_will_choose_by(past, monkeypatch):
    monkeypatch.setattr(learning, "learn_motion", lambda *_: {"sensor.noise": 0.01})
    usual = USUAL_BEHAVIOURS["wandering"].rethinking

    def always_the_first_exit(walks, found):
        network = _untrained(torch.randn(9, 4), len(found.exits)).arrays()
        network["bias2"][0] = 1e4
        return network

    def fitted_with(learn):
        monkeypatch.setattr(learning, "learn_exit_network", learn)
        found = fit(past / "truth.csv").parameters
        return found["behaviours"]["wandering"]["rethinking"], found["heading_bias"]

    rate, bias = fitted_with(lambda *_: {})
    assert rate < usual / 2  # these people never choose again
    # By this network a new choice changes nothing, so the tracks say nothing against the prior.
    assert fitted_with(always_the_first_exit) == (usual, bias)


def test_foresight_is_judged_by_networks_from_another_time(past, monkeypatch):
    monkeypatch.setattr(learning, "learn_motion", lambda *_: {"sensor.noise": 0.01})
    monkeypatch.setattr(learning, "learn_rethinking", lambda *_: {})
    monkeypatch.setattr(foresight, "MOST_WALKS", 100)
    monkeypatch.setattr(*NO_RIVAL)
    taught, shifts = [], [0, 0, 2, 2]

    def twice(model, *given):
        """With the site's own network, and then with one from a time of other exits."""

        def learn(walks, found):
            taught.append(walks.time[walks.first][found.took_exit])
            arrays, shift = model.exit_network.arrays(), shifts.pop(0)
            return arrays | {n: np.roll(arrays[n], shift, 0) for n in ("weight2", "bias2")}

        monkeypatch.setattr(foresight, "learn_exit_network", learn)
        assert foresight.learn_foresight(model, *given)["foresight"] > 0.6
        return foresight.learn_foresight(model, *given)

    monkeypatch.setattr(learning, "learn_foresight", twice)
    assert fit(past / "truth.csv").parameters["foresight"] < 0.3
    assert taught[0].max() < taught[1].min()


def test_the_rate_of_leaving_is_raised_only_if_people_would_stay_too_long(past, monkeypatch):
    true, found = Concourse(example_hall()).parameters.leaving_rate, []

    def from_two_rates(kind, scene, *rest):
        for rate in (true, true / 8):
            own = {"parameters": scene.parameters | {"leaving_rate": rate}}
            found.append(learn_leaving(kind, scene.model_copy(update=own), *rest).parameters)
        return scene

    monkeypatch.setattr(learning, "learn_leaving", from_two_rates)
    fit(past / "observations.csv")
    kept, raised = (each["leaving_rate"] for each in found)
    assert kept == true and true / 2 <= raised <= true
