"""A user's model gets through hooks all that a shipped one gets, and steps in the same loops."""

import inspect
import json
from collections import defaultdict

import pyro
import pytest
import torch

from inference import Chance, Gaussian, ModelError, Paths, State, Switching, Tracker, structure_of
from ppl_abm import Scene, simulate, track, what_if
from ppl_abm.models import Concourse, CrowdModel, GrandCentral, Station
from ppl_abm.report import plot_moment, plot_occupancy
from ppl_abm.sensors import CameraSensor, PositionSensor

LOOPS = {
    inspect.unwrap(function).__code__: function.__qualname__
    for function in (Paths.steps, Tracker.update, Tracker.__init__, structure_of)
}
GATES = [{"name": name, "ends": [(x, 0), (x, 1)]} for name, x in (("west", -50), ("east", 50))]


class Drifters(CrowdModel):
    length_unit, counts_steps, reading_interval = "cells", True, 1

    @classmethod
    def default_scene(cls):
        return Scene(model=cls.name, gates=GATES, zones={"near": [(0, 0), (9, 0), (0, 9)]})

    def usual_settings(self):
        return super().usual_settings() | {"hypotheses": 5}

    def start(self, midway):
        return State(position=pyro.sample("position", Gaussian(torch.zeros(2), 2.0)))

    def step(self, state, dt):
        return state.replace(position=pyro.sample("position", Gaussian(state.position, 0.5)))


@pytest.fixture(autouse=True)
def _no_page(monkeypatch):
    monkeypatch.setattr("ppl_abm.commands.what_if.page.render", lambda *_: "")


def test_its_usual_settings_and_units_reach_the_run_and_its_figures(tmp_path):
    run = track(simulate(Drifters, agents=2, steps=3).observations, tmp_path, model=Drifters)
    assert (run.record["settings"]["method"], run.record["settings"]["hypotheses"]) == ("ukf", 5)
    assert plot_moment(run, 1).axes[0].get_xlabel() == "x (cells)"
    assert plot_occupancy(run).axes[-1].get_xlabel() == "step"


def test_a_run_that_recorded_no_units_has_those_of_its_shipped_model(tmp_path):
    crowd = simulate("station", agents=2, steps=10)
    run = track(crowd.observations, tmp_path, scene=crowd.scene, particles=8)
    assert run.record.pop("units") == {"length_unit": "units", "counts_steps": True}
    (tmp_path / "run.json").write_text(json.dumps(run.record))
    assert plot_moment(tmp_path, 10).axes[0].get_xlabel() == "x (units)"


def test_every_step_is_taken_by_the_tracker_or_by_the_one_loop_forward(tmp_path):
    takers, doing = defaultdict(set), None

    class Watched(Drifters):
        def step(self, state, dt):
            frame = inspect.currentframe()
            while frame and frame.f_code not in LOOPS:
                frame = frame.f_back
            takers[doing].add(LOOPS[frame.f_code] if frame else "a loop of its own")
            return super().step(state, dt)

    doing = "simulate"
    crowd = simulate(Watched, agents=2, steps=3)
    doing = "track"
    run = track(crowd.observations, tmp_path / "run", model=Watched, forecast=[2], lag=1)
    doing = "what-if"
    what_if(run, tmp_path / "ahead", 2, model=Watched, draws=20)
    assert len(takers) == 3
    for found in takers.values():
        assert "Paths.steps" in found
        assert found <= set(LOOPS.values())


def test_both_worlds_of_a_what_if_meet_the_same_switches_of_a_shared_state(tmp_path):
    class Gusty(Drifters):
        gust = Switching(first=[1.0, 0.0], rates=[[0.0, 0.3], [0.3, 0.0]])

        def step(self, state, dt):
            blown = state.replace(position=state.position + self.gust.unsqueeze(-1))
            return super().step(blown, dt)

    readings = simulate(Gusty, agents=3, steps=1).observations
    run = track(readings, tmp_path / "run", model=Gusty)
    # With nobody arriving, a surge changes nothing.
    found = what_if(run, tmp_path / "ahead", 6, model=Gusty, arrivals=0, surge=2, draws=50)
    baseline, changed = (rows["mean"].tolist() for _, rows in found.occupancy.groupby("scenario"))
    assert len(set(baseline)) > 3
    assert changed == baseline


@pytest.mark.parametrize("base", [Concourse, GrandCentral, Station, Drifters])
def test_what_a_subclass_sets_is_not_overwritten(base):
    stated = {"approximated": ("mood",), "time_step": 0.3, "forecast_stride": 1}
    inheriting = type("Inheriting", (type("Stating", (base,), stated),), {})
    assert {name: getattr(inheriting(), name) for name in stated} == stated
    assert getattr(inheriting().parameters, "time_step", 0.3) == 0.3  # which `simulate` records


def test_the_usual_approximated_fields_follow_the_attributes_and_can_be_extended():
    class Laden(Concourse):
        attributes = (*Concourse.attributes, "luggage")

    class Moody(Laden):
        approximated = (*Laden.approximated, "mood")

    assert {"luggage", "behaviour"} <= set(Laden().approximated)
    assert set(Moody().approximated) == {*Laden().approximated, "mood"}


def test_a_kalman_filter_takes_a_field_that_a_subclass_lets_it_approximate(tmp_path):
    class Moody(Drifters):
        def start(self, midway):
            return super().start(midway).replace(mood=pyro.sample("mood", Chance(0.5)))

    class Lenient(Moody):
        approximated = ("mood",)

    readings = simulate(Moody, agents=2, steps=3).observations
    with pytest.raises(ModelError, match="'mood'"):
        track(readings, tmp_path, model=Moody, method="enkf")
    assert len(track(readings, tmp_path, model=Lenient, method="enkf").estimates()) == len(readings)


def test_behaviours_that_are_not_those_of_the_scene_are_refused():
    class Browsing(Concourse):
        behaviours = ("walking", "browsing")

    with pytest.raises(ModelError, match=r"Browsing\.behaviours.*parameters\.behaviours"):
        Browsing()


def test_what_a_subclass_of_a_sensor_sets_is_not_overwritten():
    stated = {"noise": 0.07, "patience": 4}
    for base in (PositionSensor, CameraSensor):
        sensor = type("Stating", (base,), stated)(Scene().sensor)
        assert {name: getattr(sensor, name) for name in stated} == stated
