"""The local RJUKF with fewer filters than values: it proposes, replays and accepts."""

import math
import warnings

import numpy as np
import pyro
import pytest
import torch
from scipy import stats

from inference import (
    ApproximationWarning,
    Choice,
    Gaussian,
    LocalRJUKF,
    LocalUKF,
    Model,
    State,
    Sticky,
    Tracker,
    simulate,
)
from inference.distributions import choose, real
from inference.kalman import rjukf, search
from inference.kalman.history import History
from inference.kalman.tries import accepted, tries_of
from ppl_abm.runs.plain import from_plain, to_plain
from tests.support.comparisons import unrecorded
from tests.support.monte_carlo import Disagreement, assert_unbiased
from tests.support.toys import NOISE, Direct, readings_of

PATH = np.array([(0.8, 0.3), (1.3, 1.0), (2.4, 1.2), (3.0, 2.2)])
EAGER = {"replays": 1000, "thinning": 1}  # a jump at every reading


class Fan(Model):
    """A walk on one of many headings, whose prior is uneven."""

    attributes = ("door",)
    WOBBLE = 0.4

    def __init__(self, doors=60):
        angles, shares = torch.arange(doors) * 2 * math.pi / doors, 1 + torch.arange(doors) % 3
        self.headings = torch.stack([angles.cos(), angles.sin()], 1).double()
        self.shares = shares.double() / shares.sum()

    def start(self, midway):
        place = pyro.sample("place", Gaussian(real([0.0, 0.0]), self.WOBBLE))
        return State(place=place, door=pyro.sample("door", Choice(self.shares)))

    def step(self, state, dt):
        expected = state.place + self.stride(state)
        return state.replace(place=pyro.sample("place", Gaussian(expected, self.WOBBLE)))

    def stride(self, state):
        return self.headings[state.door]


def enumerated(model):
    """The joint density of each door and `PATH`."""
    steps = np.arange(1, len(PATH) + 1)
    spread = model.WOBBLE**2 * (1 + np.minimum.outer(steps, steps)) + NOISE**2 * np.eye(len(PATH))
    about = stats.multivariate_normal(cov=spread)
    routes = (np.outer(steps, heading) for heading in model.headings.numpy())
    return model.shares.numpy() * [about.pdf((PATH - route).T).prod() for route in routes]


@unrecorded
def compare_with_enumeration():
    """Agents who read the same and never meet are independent runs."""
    model, ids = Fan(200), [*map(str, range(600))]
    known = {agent: {"entry_time": 0.0} for agent in ids}
    tracker = Tracker(model, Direct(), LocalRJUKF(**EAGER), known=known)
    rows = {n + 1.0: dict.fromkeys(ids, tuple(point)) for n, point in enumerate(PATH)}
    evidence = 0
    for reading in readings_of(rows):
        cloud = tracker.update(reading).cloud
        evidence += tracker._population.updates[0].log_densities
    assert len(tracker._population.beliefs[0].filters.weights) <= 20
    joint = enumerated(model)
    exact = joint / joint.sum()
    likely = exact > 0.01  # the others are seen too seldom for their spread to be known
    assert likely.sum() > 8
    found = cloud.probabilities("door", 200)
    assert_unbiased(found[:, likely], exact[likely], "doors", within=0.015)
    assert_unbiased(evidence.exp() / joint.sum(), 1.0, "evidence", within=0.03)


def test_twenty_filters_give_enumerations_chances_and_evidence():
    compare_with_enumeration()


def without_hastings(weights, target, tries):
    return accepted(weights, target, tries._replace(chances=torch.ones_like(tries.chances)))


def test_jumps_without_their_hastings_factor_are_caught(monkeypatch):
    monkeypatch.setattr(search, "accepted", without_hastings)
    with pytest.raises(Disagreement):
        compare_with_enumeration()


@pytest.mark.usefixtures("seeded_doubles")
def test_a_jump_leaves_its_target_as_it_was_whatever_is_proposed():
    target = real([[0.3], [0.05], [0.0], [0.25], [0.1], [0.2], [0.1]]).repeat(1, 40_000)
    proposal = real([[0.02], [0.5], [0.0], [0.08], [0.2], [0.05], [0.15]]).expand_as(target)
    held = torch.zeros_like(target).scatter(0, choose(target, torch.rand(40_000))[None], 1.0)
    tries = tries_of(proposal, 3)
    assert (tries.values == 1).any(0).all()
    moved = accepted(held, target, tries)
    assert (moved * held).sum(0).mean() < 0.8
    assert_unbiased(moved.T, target[:, 0], "values", within=0.01)
    with pytest.raises(Disagreement):
        assert_unbiased(without_hastings(held, target, tries).T, target[:, 0], "values", within=1)


class Led(Fan):
    """Everyone is also pulled the way of the first agent, and has a gait that switches."""

    def start(self, midway):
        return super().start(midway).replace(gait=pyro.sample("gait", Choice(real([0.5, 0.5]))))

    def step(self, state, dt):
        gait = pyro.sample("gait", Sticky(state.gait, 0.3, real([0.5, 0.5])))
        return super().step(state.replace(gait=gait), dt)

    def stride(self, state):
        pace = (1 + state.gait.unsqueeze(-1)) / 2
        return pace * self.headings[state.door] + self.headings[state.door[:, :1]]


# "a" leads, "b" enters unread, "c" is first read midway, and "d" jumps away and is started afresh.
KNOWN = {"a": {"entry_time": 0.7, "door": 15}, "b": {"entry_time": 2.0}}
COMINGS = readings_of(
    {
        0.5: {},
        1.0: {"a": (0.0, 1.6), "d": (0.3, 0.1)},
        3.0: {"a": (0.2, 5.0), "d": (2.0, 2.2)},
        4.0: {"b": (1.2, 3.1), "c": (0.2, -0.3), "d": (-40.0, 3.0)},
        5.0: {},
        6.0: {"a": (0.1, 10.4), "c": (-1.6, 1.9), "d": (-39.0, 5.0)},
        7.0: {"b": (3.1, 7.4), "c": (-2.2, 3.2), "d": (-38.0, 6.0)},
    }
)


@pytest.fixture
def frugal(monkeypatch):
    """So small a crowd would keep every filter."""
    monkeypatch.setattr(rjukf, "FREE_FILTERS", 0)


def among_comings(method):
    sensor = Direct()
    sensor.patience = 1
    return Tracker(Led(), sensor, method, known=KNOWN)


@pytest.mark.usefixtures("frugal")
def test_a_replayed_value_has_the_filter_that_the_ukf_kept_for_it():
    few, every = among_comings(LocalRJUKF(filters=6, **EAGER)), among_comings(LocalUKF())
    restarted, held = [], []
    for reading in COMINGS:
        restarted += few.update(reading).restarted
        every.update(reading)
        held.append(few._population.beliefs[0].filters.by_family() > 0)
    assert "d" in restarted
    assert few.to_datatree()["sample_stats"]["doubt"][0, 1:].notnull().all()
    assert (held[-1] & ~held[3]).any(0).tolist() == [False, True, True, True]
    found, exact = few._population.beliefs[0].filters, every._population.beliefs[0]
    numbers = [each.combinations.number(each.others) for each in (found, exact)]
    same = exact.pick((numbers[0][:, None] == numbers[1]).long().argmax(1), found.weights)
    assert torch.allclose(found.mean, same.mean)
    assert torch.allclose(found.covariance, same.covariance)


@pytest.mark.usefixtures("frugal")
def test_a_checkpoint_resumes_exactly_and_an_update_leaves_it_as_it_was():
    first, second = (among_comings(LocalRJUKF(filters=6, **EAGER)) for _ in range(2))
    for reading in COMINGS[:4]:
        first.update(reading)
    snapshot = first.snapshot()
    last = [first.update(reading) for reading in COMINGS[4:]][-1]
    second.restore(from_plain(*to_plain(snapshot, ["inference"]), ["inference"]))
    again = [second.update(reading) for reading in COMINGS[4:]][-1]
    assert torch.equal(last.cloud.state.place, again.cloud.state.place)


@pytest.mark.usefixtures("frugal")
def test_a_checkpoint_that_holds_every_filter_goes_on_with_them_all():
    every, few = among_comings(LocalRJUKF(filters=60)), among_comings(LocalRJUKF(filters=6))
    every.update(COMINGS[1])
    few.restore(every.snapshot())
    for reading in COMINGS[2:]:
        assert torch.equal(*(each.update(reading).cloud.state.door for each in (every, few)))


def follow(model, method, agents, steps, audit=False):
    readings = simulate(model, Direct(), agents, steps).readings
    tracker = Tracker(model, Direct(), method, audit=audit)
    return tracker, [tracker.update(reading) for reading in readings][-1]


@pytest.mark.usefixtures("audited")
def test_many_doors_are_found_by_a_few_replays_and_with_no_warning(monkeypatch):
    replayed, replay = [], History.replayed

    def counted(history, problem, ukf, slots, own):
        replayed.append(len(history.events) - int(history.firsts[slots].min()))
        return replay(history, problem, ukf, slots, own)

    monkeypatch.setattr(History, "replayed", counted)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ApproximationWarning)
        tracker, few = follow(Fan(200), LocalRJUKF(), 60, 40, audit=True)
    assert 0 < sum(replayed) <= 2 * len(tracker._population.beliefs[0].search.history.events)
    assert len(tracker._population.beliefs[0].filters.weights) <= 20
    exact = follow(Fan(200), LocalUKF(), 60, 40)[1].cloud.probabilities("door", 200)
    errors = (few.cloud.probabilities("door", 200) - exact).square().sum(1)
    assert errors.mean() < exact.square().sum(1).mean() / 2
    assert 0.5 < few.statistics[0]["doubt"] / errors.mean() < 2


class Paired(Fan):
    def stride(self, state):
        assert state.shape[1] > 1
        return super().stride(state)


@pytest.mark.usefixtures("frugal")
def test_a_model_that_cannot_step_a_lone_agent_still_jumps():
    tracker = follow(Paired(), LocalRJUKF(filters=6, **EAGER), 2, 3)[0]
    assert not tracker._population.beliefs[0].search.regret.any()


class Scrambled(Fan):
    """Doors that are alike in one step are not in the next, so no door hints at another."""

    def stride(self, state):
        order = np.random.default_rng(round(state.time)).permutation(len(self.headings))
        return 2 * self.headings[order][state.door]


class Forking(Fan):
    def stride(self, state):
        return super().stride(state) * (state.time > 5)


@pytest.mark.parametrize(
    ("model", "settings", "site"),
    [
        (Scrambled(200), {}, "filters"),
        (Fan(200), {"replays": 0.01, "filters": 8}, "filters"),
        (Forking(200), {"history": 4}, "history"),
    ],
)
@pytest.mark.usefixtures("frugal")
def test_jumps_that_cannot_find_the_door_are_warned_of(model, settings, site):
    with pytest.warns(ApproximationWarning, match=f"true 'door'.*'{site}'"):
        tracker = follow(model, LocalRJUKF(**settings), 60, 20)[0]
    assert [each.site for each in tracker.approximations] == [site]
    assert len(tracker._population.beliefs[0].search.history.events) <= 2 * settings.get(
        "history", 21
    )
