"""The move widens a fixed attribute, whose spread would otherwise dwindle."""

import numpy as np
import pyro
import torch

from inference import Gaussian, LocalSMC, LocalUKF, Model, State, Tracker, simulate
from inference.particles import moves
from tests.support.awkward import Seen, filtered, near_zero
from tests.support.comparisons import unrecorded
from tests.support.toys import NOISE, Direct, Drift, drift_system, readings_of

AGENTS, STEPS = 200, 40


@unrecorded
def followed():
    """The true winds, and the means and variances that the filter gives them in the end."""
    random, (move, added), rows = np.random.default_rng(0), drift_system(1.0), {}
    true = random.normal(0, [Drift.START] * 2 + [1, 1, Drift.WIND], (AGENTS, 5))
    for time in range(STEPS):
        read = random.normal(true[:, :2], NOISE)
        rows[float(time)] = {str(agent): tuple(place) for agent, place in enumerate(read)}
        true = true @ move.T + random.multivariate_normal(np.zeros(5), added, AGENTS)
    tracker = Tracker(Drift(), Direct(), LocalSMC())
    for reading in readings_of(rows):
        estimate = tracker.update(reading)
    cloud, order = estimate.cloud, np.array(estimate.ids, dtype=int)
    return true[order, 4], cloud.mean("wind").numpy(), cloud.covariance("wind").flatten().numpy()


class Coasting(Model):
    """It keeps its last position, which is no site, in place of a velocity."""

    def start(self, midway):
        position = near_zero()
        return State(position=position, previous=position - 0.2 * near_zero("pace"))

    def step(self, state, dt):
        position = pyro.sample("position", Gaussian(2 * state.position - state.previous, 0.03))
        return state.replace(position=position, previous=state.position)


@unrecorded
def test_a_field_is_not_moved_away_from_one_that_is_computed_from_it():
    readings = simulate(Coasting(), Seen(1.0), 10, 30, seed=1).readings
    exact, found = (
        filtered(Coasting(), method, readings, Seen(1.0))[0]
        for method in (LocalUKF(), LocalSMC(2048))
    )
    errors = (found.mean("position") - exact.mean("position")).square()
    assert (errors / exact.covariance("position")[:, 0]).mean().sqrt() < 0.15


def coverage():
    true, mean, variance = followed()
    return np.mean(np.abs(true - mean) < 1.645 * np.sqrt(variance))


def test_widening_makes_the_90_percent_interval_hold_more(monkeypatch):
    widened, widest = coverage(), moves._widest
    monkeypatch.setattr(moves, "_widest", lambda *given: torch.zeros_like(widest(*given)))
    assert coverage() + 0.1 < widened < 0.95
