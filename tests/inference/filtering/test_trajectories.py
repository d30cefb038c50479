"""Whole histories, against a Kalman smoother and against enumeration."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from inference import (
    ApproximationWarning,
    Chance,
    JointSMC,
    LocalEnKF,
    LocalSMC,
    Model,
    ModelError,
    Reading,
    Sensor,
    State,
    draw_trajectories,
    real,
)
from inference.tracking import backward, genealogy
from tests.support.monte_carlo import Disagreement, assert_unbiased
from tests.support.shared_toys import NOISE, Blurred
from tests.support.toys import DRIFT_READINGS, Direct, Drift, drift_system

METHODS = pytest.mark.parametrize(
    "method", [None, LocalSMC(), JointSMC()], ids=["UKF", "SMC", "joint"]
)


def runs(model, sensor, readings, method, summary, count=10, **options):
    """Lines of ancestors share their past, so errors are taken between seeds."""
    return [
        summary(
            draw_trajectories(model, sensor, readings, method, draws=1000, seed=seed, **options)
        )
        for seed in range(count)
    ]


def smoothed(agent):
    """The exact mean and covariance of an agent's first coordinate and its wind, at all times."""
    mean, covariance = np.zeros(5), np.diag([Drift.START**2] * 2 + [1, 1, Drift.WIND**2])
    for before, reading in itertools.pairwise(DRIFT_READINGS):
        steps, rows = max(1, round(gap := reading.time - before.time)), np.eye(len(mean))[-5:]
        noise = np.zeros((5, 5))
        for _ in range(steps):
            move, added = drift_system(gap / steps)
            rows, noise = move @ rows, move @ noise @ move.T + added
        cross = rows @ covariance
        covariance = np.block([[covariance, cross.T], [cross, cross @ rows.T + noise]])
        mean = np.zeros(len(covariance))
    read = [
        (5 * n, r.values[r.ids.index(agent)])
        for n, r in enumerate(DRIFT_READINGS)
        if agent in r.ids
    ]
    seen, values = (
        [n + axis for n, _ in read for axis in (0, 1)],
        np.concatenate([v for _, v in read]),
    )
    gain = covariance[:, seen] @ np.linalg.inv(
        covariance[np.ix_(seen, seen)] + 0.7**2 * np.eye(len(seen))
    )
    kept = [*range(0, len(mean), 5), 4]
    return (gain @ values)[kept], (covariance - gain @ covariance[seen])[np.ix_(kept, kept)]


def moments(paths):
    assert paths["wind"].std("time").max() < 1e-12
    own = paths.sel(id="b")
    draws = np.column_stack([own["place"][..., 0], own["wind"][:, 0]])
    return [*draws.mean(0), *np.cov(draws.T).ravel()]


def assert_smoothed(method):
    mean, covariance = smoothed("b")
    found = runs(Drift(), Direct(), DRIFT_READINGS, method, moments)
    assert_unbiased(found, [*mean, *covariance.ravel()], "smoother", within=0.12)


@METHODS
def test_means_and_covariances_across_time_are_the_kalman_smoothers(method):
    assert_smoothed(method)


def test_draws_that_ignore_the_later_ones_are_caught(monkeypatch):
    def unlinked(problem, ukf, belief, leg, slots, ends):
        return backward._independent(belief.select(slots), ends.shape[0]).replace(wind=ends.wind)

    monkeypatch.setattr(backward, "_given", unlinked)
    with pytest.raises(Disagreement):
        assert_smoothed(None)


class Regimes(Model):
    def start(self, midway):
        return State(up=pyro.sample("up", Chance(0.5)), x=pyro.sample("x", dist.Normal(0.0, 1.0)))

    def step(self, state, dt):
        up = pyro.sample("up", Chance(0.2 + 0.6 * state.up))
        return state.replace(up=up, x=pyro.sample("x", dist.Normal(0.4 * state.x + up, 0.5)))


SERIES = [0.3, 0.9, 0.4, 1.1]


def enumerated():
    """The chance of each history of regimes."""
    lags = np.subtract.outer(*[np.arange(len(SERIES))] * 2)
    effects, chances = np.tril(0.4 ** np.abs(lags)), []
    covariance = effects @ np.diag([1, 0.25, 0.25, 0.25]) @ effects.T + NOISE**2 * np.eye(4)
    for ups in itertools.product([0, 1], repeat=len(SERIES)):
        prior = np.where(np.diff(ups), 0.2, 0.8).prod()
        chances.append(
            prior * stats.multivariate_normal(effects @ [0, *ups[1:]], covariance).pdf(SERIES)
        )
    return np.array(chances) / sum(chances)


def assert_enumerated(method):
    def shares(paths):
        numbers = paths["up"].values.transpose(0, 2, 1) @ [8, 4, 2, 1]
        return np.bincount(numbers.astype(int).ravel(), minlength=16) / numbers.size

    readings = [Reading(time, ["a", "b"], real([x, x])) for time, x in enumerate(SERIES)]
    assert_unbiased(
        runs(Regimes(), Blurred(), readings, method, shares), enumerated(), "regimes", within=0.05
    )


@METHODS
def test_histories_of_a_switching_site_have_the_chances_of_enumeration(method):
    assert_enumerated(method)


def test_lines_that_lose_their_parents_are_caught(monkeypatch):
    right = genealogy._generation
    monkeypatch.setattr(genealogy, "_generation", lambda *given: right(*given)._replace(parents={}))
    with pytest.raises(Disagreement):
        assert_enumerated(LocalSMC())


class Leaving(Model):
    def start(self, midway):
        return State(x=pyro.sample("x", dist.Normal(0.0, 1.0)))

    def step(self, state, dt):
        stays = pyro.sample("leaves", Chance(0.3)) == 0
        return state.replace(x=pyro.sample("x", dist.Normal(state.x, 0.3)), present=stays)


@METHODS
def test_someone_leaves_once_and_only_after_their_last_reading(method):
    readings = [Reading(t, ["a"] * (t in (1, 3)), real([0.0] * (t in (1, 3)))) for t in range(7)]

    def presence(paths):
        present = paths["present"].values[:, :, 0]
        assert np.array_equal(np.isnan(paths["x"]), ~paths["present"])
        assert not present[:, 0].any() and present[:, 1:4].all()
        assert (np.diff(present[:, 1:].astype(int)) <= 0).all()
        return present[:, 4:].mean(0)

    class Named(Blurred):
        def observe(self, state, observation):
            super().observe(state, observation)
            pyro.factor("here", -100.0 * (observation.seen & ~state.present))

    found = runs(Leaving(), Named(), readings, method, presence)
    assert_unbiased(found, 0.7 ** np.arange(1, 4), "presence", within=0.08)


class Pairs(Model):
    """One of each pair holds a token, and they may pass it."""

    together = "pair"

    def start(self, midway):
        return State(token=(torch.arange(4) % 2 + 0 * pyro.sample("idle", Chance(0.5))).double())

    def step(self, state, dt):
        passes = pyro.sample("passes", Chance(0.5))[:, [0, 0, 2, 2]]
        return state.replace(token=torch.where(passes == 1, 1 - state.token, state.token))


class Glimpse(Sensor):
    def distribution(self, state):
        return dist.Normal(state.token, 1.0)


def test_a_block_has_one_history():
    readings = [Reading(time, [*"0123"], real([1, 0, 0, 1])) for time in range(5)]
    known = {str(agent): {"pair": agent // 2} for agent in range(4)}
    tokens = draw_trajectories(Pairs(), Glimpse(), readings, known=known)["token"].values
    assert (tokens[..., ::2] + tokens[..., 1::2] == 1).all()
    assert tokens[:, 1:, 0].mean() == pytest.approx(1 / (1 + np.exp(-1)), abs=0.08)


def test_too_few_lines_are_a_warning(monkeypatch):
    monkeypatch.setattr(genealogy, "MOST_CELLS", 100)
    readings = [Reading(time, ["a"], real([time % 2 * 3.0])) for time in range(25)]
    with pytest.warns(ApproximationWarning, match="worth only . distinct"):
        draw_trajectories(Regimes(), Blurred(), readings, LocalSMC(), draws=100)


def test_a_method_that_draws_none_is_refused():
    with pytest.raises(ModelError, match="LocalEnKF draws no trajectories"):
        draw_trajectories(Drift(), Direct(), DRIFT_READINGS, LocalEnKF())
