"""The move widens a fixed attribute, whose spread would otherwise dwindle."""

import numpy as np
import torch

from inference import LocalSMC, Tracker
from inference.particles import moves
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


def coverage():
    true, mean, variance = followed()
    return np.mean(np.abs(true - mean) < 1.645 * np.sqrt(variance))


def test_widening_makes_the_90_percent_interval_hold_more(monkeypatch):
    widened, widest = coverage(), moves._widest
    monkeypatch.setattr(moves, "_widest", lambda *given: torch.zeros_like(widest(*given)))
    assert coverage() + 0.1 < widened < 0.95
