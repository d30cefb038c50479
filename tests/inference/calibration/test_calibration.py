"""Posteriors of shared latents, against exact answers."""

import itertools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample
from scipy.special import logsumexp

from inference import (
    ApproximationWarning,
    Choice,
    JointUKF,
    Learning,
    Likelihood,
    LocalEnKF,
    LocalSMC,
    LocalUKF,
    ModelError,
    Reading,
    Sensor,
    State,
    Switching,
    Tracker,
    calibrate,
    fix,
)
from inference.kalman import unscented
from tests.support.monte_carlo import assert_unbiased
from tests.support.shared_toys import (
    NOISE,
    Blurred,
    Reverting,
    exact,
    on_a_grid,
    readings_of,
    summary,
)

READINGS = readings_of(agents=5, steps=24)
SOME = {"keep": [0.2, 0.7, 0.9], "spread": [1.5, 0.8, 0.6]}


def assert_alike(found, wanted):
    (mean, deviation), (true_mean, true_deviation) = found, wanted
    assert abs(mean - true_mean) < 0.25 * true_deviation
    assert deviation == pytest.approx(true_deviation, rel=0.2)


def followed(model, method, readings, sensor=None):
    tracker = Tracker(model, sensor or Blurred(), method)
    return tracker, [tracker.update(reading) for reading in readings]


def test_the_likelihood_is_the_kalman_filters():
    found = Likelihood(Reverting(), Blurred(), READINGS)(SOME)
    assert found.numpy() == pytest.approx(exact(READINGS, **SOME), abs=1e-6)


# A borrowed slope matters only to hypotheses whose covariances differ.
GOALS, STARTS = np.linspace(-1.5, 1.5, 8), np.linspace(0.7, 1.4, 8)


class Homing(Reverting):
    """It reverts to one of eight goals: enough for the UKF's hypotheses to share their points."""

    approximated = ("goal",)

    def start(self, midway):
        goal = pyro.sample("goal", Choice(torch.full((8,), 1 / 8)))
        first = dist.Normal(torch.tensor(GOALS)[goal], torch.tensor(STARTS)[goal])
        return State(goal=goal, x=pyro.sample("x", first))

    def step(self, state, dt):
        goal = torch.tensor(GOALS)[state.goal]
        ahead = dist.Normal(goal + self.keep * (state.x - goal), self.spread)
        return state.replace(x=pyro.sample("x", ahead))


def miss_of_shared_points():
    """The largest error in the default likelihood, against a Kalman filter for each goal."""
    readings = READINGS[:8]

    def exact_for(agent, goal, start):
        own = [Reading(r.time, ["a"], r.values[[agent]] - goal) for r in readings]
        return exact(own, **SOME, start=start)

    each = [[exact_for(n, *law) for n in range(5)] for law in zip(GOALS, STARTS, strict=True)]
    found = Likelihood(Homing(), Blurred(), readings)(SOME).numpy()
    return np.abs(found - logsumexp(each, 0, 1 / 8).sum(0)).max()


def test_hypotheses_that_share_points_give_the_exact_likelihood():
    # A linear step has one slope, so borrowing it loses nothing.
    assert miss_of_shared_points() < 1e-6


def test_a_slope_borrowed_from_another_value_is_caught(monkeypatch):
    right = unscented.lend
    monkeypatch.setattr(unscented, "lend", lambda *given: right(*given[:-1], given[-1].flip(1)))
    assert miss_of_shared_points() > 1e-3


def test_particles_estimate_the_same_likelihood():
    likelihood = Likelihood(Reverting(), Blurred(), READINGS[:5], LocalSMC(2048))
    found = likelihood({name: [*values] * 24 for name, values in SOME.items()}).view(24, -1)
    assert_unbiased(np.exp(found.numpy() - exact(READINGS[:5], **SOME)), 1, "SMC", within=0.4)
    whole = Likelihood(Reverting(), Blurred(), READINGS, LocalSMC(2048))
    found = whole({name: [*values] * 5 for name, values in SOME.items()}).view(5, -1).median(0)[0]
    assert found.numpy() == pytest.approx(exact(READINGS, **SOME), abs=1.5)


def test_agents_interact_only_within_their_own_value():
    class Herding(Reverting):
        def step(self, state, dt):
            return super().step(state.replace(x=state.x.mean(1, True).expand_as(state.x)), dt)

    likelihood = Likelihood(Herding(), Blurred(), READINGS[:8])
    alone = [likelihood({name: each[n] for name, each in SOME.items()}) for n in range(3)]
    assert torch.allclose(likelihood(SOME), torch.cat(alone))


def test_a_start_may_read_a_parameter():
    class Shifted(Reverting):
        def start(self, midway):
            return State(x=pyro.sample("x", dist.Normal(self.keep, 1.0)))

    first = READINGS[0]
    found = Likelihood(Shifted(), Blurred(), [first])(SOME)
    wanted = [exact([Reading(0, first.ids, first.values - keep)], 1, 1) for keep in SOME["keep"]]
    assert found.tolist() == pytest.approx(wanted, abs=1e-5)


def test_a_sensor_may_read_a_parameter():
    class Noisy(Reverting):
        blur = PyroSample(dist.Gamma(2.0, 2.0))

    class Reads(Sensor):
        def distribution(self, state):
            return dist.Normal(state.x, model.blur)

    model, blur = Noisy(), [0.2, 0.5, 1.0]
    found = Likelihood(model, Reads(), READINGS)(SOME | {"blur": blur})
    assert found.numpy() == pytest.approx(exact(READINGS, **SOME, noise=blur), abs=1e-6)


def test_the_posterior_and_the_evidence_are_those_of_a_grid():
    wanted, evidence = on_a_grid(READINGS)
    tree = calibrate(Likelihood(Reverting(), Blurred(), READINGS))
    for name, moments in wanted.items():
        assert tree["posterior"][name].shape == tree["prior"][name].shape == (4, 200)
        assert_alike(summary(tree["posterior"][name].values), moments)
    assert tree["sample_stats"]["log_evidence"].values == pytest.approx(evidence, abs=0.25)


@pytest.mark.parametrize("window", [200, 8])
def test_online_it_ends_at_the_same_posterior(window):
    wanted, evidence = on_a_grid(READINGS)
    tracker, estimates = followed(Reverting(), Learning(LocalUKF(), window=window), READINGS)
    values, weights = estimates[-1].shared
    for name, moments in wanted.items():
        assert_alike(summary(values[name].numpy(), weights.numpy()), moments)
    tree = tracker.to_datatree()
    assert float(tree["sample_stats"]["log_evidence"].sum()) == pytest.approx(evidence, abs=0.5)
    assert tree["posterior"]["keep_over_time"].shape == (1, 100, len(READINGS))
    assert sum(each.readings for each in tracker.snapshot()["beliefs"][0].anchors) <= window


def test_a_forecast_carries_the_doubt_about_a_parameter():
    class Drifting(Reverting):
        keep, spread, drift = 1.0, 0.1, PyroSample(dist.Normal(0.0, 1.0))

        def step(self, state, dt):
            return super().step(state.replace(x=state.x + self.drift), dt)

    tracker, _ = followed(Drifting(), Learning(LocalUKF()), READINGS[:1])
    spread = tracker.forecast(10.0).covariance("x").sqrt().flatten()
    assert spread.tolist() == pytest.approx([10.0] * 5, rel=0.2)


def test_whole_numbers_vectors_and_priors_on_priors():
    class Mixed(Reverting):
        tenths = PyroSample(dist.Binomial(9, 0.5))
        keep = PyroSample(lambda self: self.tenths / 10)
        shares = PyroSample(dist.Dirichlet(torch.tensor([1.0, 2.0, 3.0])))
        below = PyroSample(lambda self: dist.Uniform(0.0, self.shares[..., 2]))
        spread = 0.8

    posterior = calibrate(Likelihood(Mixed(), Blurred(), READINGS[:8]), chains=2)["posterior"]
    tenths = np.arange(10)
    joint = exact(READINGS[:8], tenths / 10, 0.8) + np.log([math.comb(9, n) for n in tenths])
    assert_alike(summary(posterior["tenths"].values), summary(tenths, np.exp(joint - joint.max())))
    assert_alike(summary(posterior["shares"].values[..., 2]), (0.5, 0.189))
    assert_alike(summary(posterior["below"].values), (0.25, 0.181))


def test_a_value_whose_filter_fails_gets_no_weight_and_is_counted():
    class Fragile(Reverting):
        def step(self, state, dt):
            return super().step(state.replace(x=state.x + 0 * (0.8 - self.keep).sqrt()), dt)

    likelihood = Likelihood(Fragile(), Blurred(), READINGS[:4])
    with pytest.warns(ApproximationWarning, match="minus infinity.*Fragile gave NaN"):
        found = likelihood(SOME).tolist()
    assert found == pytest.approx([*exact(READINGS[:4], **SOME)[:2], -math.inf])
    with pytest.warns(ApproximationWarning, match="values failed.*Fragile gave NaN"):
        tree = calibrate(likelihood, chains=1, draws=20)
    assert tree["posterior"]["keep"].max() < 0.8 and tree["sample_stats"]["failures"] > 0


def test_readings_that_no_draw_explains_are_refused():
    class Bounded(Sensor):
        def distribution(self, state):
            return dist.Uniform(state.x - 1, state.x + 1)

    readings = [READINGS[0], Reading(1.0, ["0"], torch.tensor([1e9]))]
    with pytest.raises(ModelError, match="impossible under all"):
        calibrate(Likelihood(Reverting(), Bounded(), readings, LocalSMC(32)), chains=1)
    with pytest.raises(ModelError, match="impossible under every value"):
        followed(Reverting(), Learning(LocalSMC(32), values=16), readings, Bounded())


@pytest.mark.parametrize("method", [JointUKF(), LocalEnKF()])
def test_a_method_without_sound_evidence_is_refused(method):
    with pytest.raises(ModelError, match="no sound evidence"):
        Likelihood(Reverting(), Blurred(), READINGS, method)


class Alarmed(Reverting):
    alarm = Switching(first=[0.9, 0.1], rates=[[0, 0.3], [0.1, 0]])

    def step(self, state, dt):
        moved = self.keep * state.x + self.alarm
        return state.replace(x=pyro.sample("x", dist.Normal(moved, self.spread)))


@pytest.mark.parametrize(("histories", "tolerance"), [(64, 1e-6), (6, 0.03)])
def test_a_switching_state_equals_enumeration(histories, tolerance):
    fix(model := Alarmed(), {"keep": 0.7, "spread": 0.8})
    readings, moves = readings_of(2, 5), Alarmed.alarm.over(1.0).numpy()
    ends = np.zeros(2)
    for path in itertools.product((0, 1), repeat=6):
        chance = (0.9, 0.1)[path[0]] * np.prod(moves[path[:-1], path[1:]])
        shifts = itertools.accumulate(path[1:], lambda x, push: 0.7 * x + push, initial=0.0)
        calm = [Reading(r.time, r.ids, r.values - s) for r, s in zip(readings, shifts, strict=True)]
        ends[path[-1]] += chance * np.exp(exact(calm, 0.7, 0.8, NOISE))
    _, estimates = followed(model, Learning(LocalUKF(), histories=histories), readings)
    values, weights = estimates[-1].shared
    chance = float(weights @ values["alarm"].double())
    assert chance == pytest.approx(ends[1] / ends.sum(), abs=tolerance)
    evidence = sum(estimate.statistics[0]["log_evidence"] for estimate in estimates)
    assert evidence == pytest.approx(np.log(ends.sum()), abs=2 * tolerance)
