"""What a user writes outside the package, from public names: methods, counters and factors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

from inference import (
    Correspondence,
    Kriging,
    LocalSMC,
    ModelError,
    Reading,
    Sensor,
    State,
    Tracker,
    Update,
)
from ppl_abm import InputError, simulate, track, write_report
from ppl_abm.estimation import methods
from ppl_abm.models import Concourse, CrowdModel, Evacuation
from ppl_abm.runs import folder as open_runs
from ppl_abm.scene.schema import watched_at
from ppl_abm.sensors import CountSensor, PositionSensor
from tests.support.corridor import CORRIDOR
from tests.support.paths import ROOT
from tests.support.runs import at_call, ctrl_c, tables_of
from tests.support.shortcuts import tables_only
from tests.support.streets import street

NUDGED = f"{ROOT}/docs/examples/nudged.py:Nudged"


@pytest.fixture(scope="module")
def crowd():
    return simulate("concourse", agents=4, steps=7, noise=0.2)


class Held(NamedTuple):
    inner: object


class Opaque:
    def __init__(self, inner):
        self.inner = inner


@dataclass
class Wrapping:
    """SMC, with its belief inside a type that the package has never seen."""

    box: type
    smc, local = LocalSMC(32), True

    def init(self, problem):
        return self.box(self.smc.init(problem))

    def admit(self, problem, belief, *arrivals):
        return self.box(self.smc.admit(problem, belief.inner, *arrivals))

    def select(self, belief, slots):
        return self.box(self.smc.select(belief.inner, slots))

    def predict(self, problem, belief, leg):
        return self.box(self.smc.predict(problem, belief.inner, leg))

    def update(self, problem, belief, observation):
        done = self.smc.update(problem, belief.inner, observation)
        return Update(self.box(done.belief), done.cloud, done.statistics)


@pytest.mark.parametrize("method", [NUDGED, Wrapping(Held), Wrapping(Opaque)], ids=type)
def test_a_method_from_outside_gets_forecasts_tables_checkpoints_and_arviz(
    method, crowd, tmp_path, monkeypatch, recwarn
):
    options = {"scene": crowd.scene, "method": method, "forecast": [1.6]}
    whole = track(crowd.observations, tmp_path / "whole", **options)
    assert len(whole.forecasts()) == len(whole.estimates()) >= len(crowd.observations)
    assert {"posterior", "posterior_predictive", "log_likelihood"} <= set(whole.to_datatree())
    assert "<canvas" in write_report(whole).read_text()

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        at_call(patch, open_runs.OpenRun, "take", 4, ctrl_c)
        track(crowd.observations, tmp_path / "run", **options)
    assert tables_of(track(crowd.observations, tmp_path / "run", **options, resume=True)) == (
        tables_of(whole)
    )
    rebuilt = any("rebuilt" in str(each.message) for each in recwarn)
    assert rebuilt == (getattr(method, "box", None) is Opaque)


@tables_only
def test_a_method_in_a_file_takes_settings_and_what_is_no_method_is_refused(crowd, tmp_path):
    options = {"scene": crowd.scene, "method": NUDGED}
    run = track(crowd.observations, tmp_path, **options, settings={"gain": "1"})
    found = crowd.observations.merge(run.estimates(), on=["time", "id"])
    assert np.allclose(found["x_x"], found["x_y"], atol=1e-5)
    with pytest.raises(InputError, match=r"no inference\.Method, since it has no `local`"):
        track(crowd.observations, tmp_path / "other", method=object())


@tables_only
def test_a_stored_run_keeps_its_settings_when_a_default_changes(crowd, tmp_path, monkeypatch):
    early = crowd.observations.query("time < 4")
    track(early, tmp_path / "run", scene=crowd.scene)
    whole = track(crowd.observations, tmp_path / "whole", scene=crowd.scene)
    monkeypatch.setitem(methods.UKF, "hypotheses", (int, 2))
    resumed = track(crowd.observations, tmp_path / "run", scene=crowd.scene, resume=True)
    assert tables_of(resumed) == tables_of(whole)


class Factor(Concourse):
    def step(self, state, dt):
        pyro.factor("dislike", -5.0 * state.position[..., 1] ** 2)
        return super().step(state, dt)


class Scaled(Concourse):
    def step(self, state, dt):
        with pyro.poutine.scale(scale=torch.ones(state.shape)):
            pyro.factor("dislike", -0.1 * state.position[..., 0].abs())
        return super().step(state, dt)


@pytest.mark.filterwarnings("ignore::ppl_abm.InputWarning")
@pytest.mark.parametrize("variant", [Factor, Scaled])
@tables_only
def test_the_default_method_of_a_variant_honours_it(variant, crowd, tmp_path):
    run = track(crowd.observations, tmp_path / "run", scene=crowd.scene, model=variant)
    plain = track(crowd.observations, tmp_path / "plain", scene=crowd.scene, method="smc")
    assert run.record["settings"]["method"] == "smc"
    assert run.record["log_evidence"][0] < plain.record["log_evidence"][0] - 10
    with pytest.raises(ModelError, match=r"'dislike'.*SMC"):
        track(crowd.observations, tmp_path / "ukf", scene=crowd.scene, model=variant, method="ukf")


class Doubling(CountSensor):
    """Each person is counted twice, give or take a little."""

    def distribution(self, state):
        return dist.Normal(2.0 * self.census(state), 0.1)


def with_counters(base, change):
    class Variant(base):
        def count_sensor(self):
            return change(super().count_sensor())

    return Variant


def doubled(usual):
    return Doubling(usual.settings, usual.channels, usual.census)


def only(chosen):
    def change(usual):
        def census(state):
            return usual.census(state.replace(present=state.present & chosen(state)))

        return CountSensor(usual.settings, usual.channels, census)

    return change


def people_at(place, count, folder, scene, model=None, **options):
    counts = pd.DataFrame({"time": [0], "sensor": place, "count": count})
    run = track(counts, folder, scene=scene, model=model, overwrite=True, **options)
    return run.occupancy().set_index("place")["mean"][place]


ROAD = street(4, group_sizes=[1], agents=6, counters={"detection": 1})


@pytest.mark.parametrize("joint", [False, True])
@tables_only
def test_the_law_of_a_count_on_roads_is_the_variants(joint, tmp_path):
    assert people_at("2", 4, tmp_path, ROAD, joint=joint) == 4
    assert people_at("2", 4, tmp_path, ROAD, with_counters(Evacuation, doubled), joint=joint) == 2


@tables_only
def test_whom_a_counter_on_roads_counts_is_the_variants(tmp_path):
    elders = with_counters(Evacuation, only(lambda state: state.age >= 60))
    share = 21 / 63  # of adults, as everyone alone is
    unseen = 4 * (1 - share) / 4 / (1 - share / 4)
    assert people_at("2", 2, tmp_path, ROAD, elders) == pytest.approx(2 + unseen, abs=0.15)
    with pytest.raises(ModelError, match=r"site 'reading'.*use Correspondence"):
        people_at("2", 2, tmp_path, ROAD, elders, joint=True)


@tables_only
def test_the_counters_on_a_floor_are_the_variants_in_track_and_in_simulate(tmp_path):
    class Own(Concourse):
        def sensor(self):
            return Doubling.on_zones(self.scene.counters, {"first": self.scene.zones["first"]})

    few = {"particles": 640}
    assert people_at("first", 12, tmp_path, CORRIDOR, **few) == pytest.approx(12, abs=0.01)
    assert people_at("first", 12, tmp_path, CORRIDOR, Own, **few) == pytest.approx(6, abs=0.1)
    median = Concourse(CORRIDOR).parameters.speed_median
    brisk = with_counters(Concourse, only(lambda state: state.speed > median))
    assert people_at("first", 4, tmp_path, CORRIDOR, brisk, **few) > 6.5
    usual, twice = (
        simulate(kind, scene=CORRIDOR, agents=5, steps=9, sensors="counts").observations["count"]
        for kind in (Concourse, Own)
    )
    assert twice.tolist() == (2 * usual).tolist() != usual.tolist()


class Peeking(CountSensor):
    def distribution(self, state):
        return dist.Poisson(self.census(state) + state.present.sum(1, keepdim=True))


class Saturating(CountSensor):
    def distribution(self, state):
        return dist.Poisson(self.census(state).clamp(max=5) + 0.1)


class Bare(Sensor):
    channels = ("first",)

    def distribution(self, state):
        return dist.Poisson(state.present.sum(1, keepdim=True) + 0.1)


@pytest.mark.parametrize(
    "change",
    [
        lambda usual: Peeking(usual.settings, usual.channels, usual.census),
        lambda usual: Saturating(usual.settings, usual.channels, usual.census),
        lambda usual: Bare(),
        lambda u: CountSensor(u.settings, u.channels, lambda state: u.census(state).clamp(max=2)),
    ],
    ids=["the state", "not linear", "no census", "no sum"],
)
def test_counters_that_kriging_would_misread_are_refused_by_their_site(change, tmp_path):
    with pytest.raises(ModelError, match=r"site 'reading'.*JointSMC"):
        people_at("first", 3, tmp_path, CORRIDOR, with_counters(Concourse, change), particles=64)


def test_the_methods_for_counts_run_under_a_plain_tracker():
    town = Evacuation(watched_at(ROAD, ["2"]))
    floor = Concourse(CORRIDOR)
    for tracker, channel in (
        (Tracker(town, town.sensor(), Correspondence(), agents=6), "2"),
        (Tracker(floor, floor.count_sensor(), Kriging(walks=200)), "camera"),
    ):
        for time in (0.0, 1.0):
            numbers = tracker.update(Reading(time, [channel], torch.tensor([2.0]))).numbers
        assert (list(numbers.places), numbers.mean.round(2).tolist()) == ([channel], [2])
        assert tracker.forecast_numbers([3])[0].variance[0] >= 0
        assert tracker.to_datatree()["observed_data"]["reading"].values.tolist() == [2]


@pytest.mark.parametrize("method", [None, "smc"])
@tables_only
def test_detections_from_a_leaning_sensor_keep_its_shape(method, tmp_path):
    class Leaning(PositionSensor):
        def distribution(self, state):
            return dist.Normal(state.position, torch.tensor([0.1, 0.4])).to_event(1)

    class Filmed(Concourse):
        def sensor(self):
            return Leaning(self.scene.sensor)

    frames = pd.DataFrame({"time": range(8), "x": np.arange(8) * 1.2, "y": 0.0})
    run = track(frames, tmp_path, model=Filmed, noise=0.3, method=method)
    last = run.estimates().iloc[-1]
    assert run.record["settings"]["filter"] == (method or "ukf")
    assert last["sd_y"] > 2.5 * last["sd_x"]


def test_the_table_and_the_tree_give_the_same_chances_of_an_exit(tmp_path):
    scene = ROOT / "tests/release/5e200f8/site.toml"

    class Undecided(Concourse):
        """As a fitted scene has it: a network that says where people end up."""

        def __init__(self, scene):
            super().__init__(scene)
            self.exit_network, self.rethinking = True, self.rethinking + 0.1

        def choice(self, position, velocity):
            return torch.eye(len(self.exits))[0].expand(*position.shape[:-1], -1)

    one = pd.DataFrame({"time": [0.0], "id": "a", "x": 10.0, "y": 12.0})
    run = track(one, tmp_path, scene=scene, model=Undecided, noise=0.3, chains=8)
    first = run.scene().exits[0].name
    stated = run.choices().query("choice == 'exit'").set_index("option")["probability"][first]
    draws = run.to_datatree()["posterior"]
    assert float((draws["exit"] == 0).mean()) == pytest.approx(stated, abs=3.3 * 0.5 / 800**0.5)
    assert float((draws["heading_for"] == 0).mean()) < stated - 0.2


@tables_only
def test_exits_are_named_as_the_model_has_them_and_not_as_the_scene_does(tmp_path):
    class OneShut(CrowdModel):
        def __init__(self, scene):
            super().__init__(scene)
            self.exits = type(self.exits)(self.scene.exits[1:], False)

        def start(self, midway):
            position = pyro.sample("position", dist.Normal(torch.zeros(2), 9.0).to_event(1))
            return State(position=position, exit=torch.tensor(0))

        def step(self, state, dt):
            return state

    scene = Concourse.example_scene().model_copy(update={"model": "custom", "parameters": {}})
    rows = pd.DataFrame({"time": [0, 1], "id": "a", "x": [5, 6], "y": 5})
    run = track(rows, tmp_path, scene=scene, model=OneShut, method="smc")
    assert set(run.estimates()["exit"]) == {scene.exits[1].name}
