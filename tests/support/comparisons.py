"""Any method beside the exact posteriors of the toy programs."""

from unittest import mock

import numpy as np

from inference import Tracker
from inference.filtering.recorder import Recorder
from tests.support.monte_carlo import assert_unbiased
from tests.support.toys import DRIFT_READINGS, Direct, Drift, kalman

RUNS = 30
ENTERED = {"a": {"entry_time": 0.0}, "b": {"entry_time": 0.0}}
FIELDS = ("place", "pace", "wind")
# The prior's standard deviation of a place is 1.5. The evidence is a ratio to the exact one.
WITHIN = {"means": 0.1, "variances": 0.15, "evidence": 0.2}
# Decorates many runs that read only their estimates, and so need no draws kept for ArviZ.
unrecorded = mock.patch.object(Recorder, "add", lambda *_: None)


@unrecorded
def drift_runs(method, known, runs=RUNS):
    """Means and variances `[runs, times, agents, 5]`, and each run's log evidence."""
    tracker = Tracker(Drift(), Direct(), method, known=known, chains=runs, seed=1)
    means, variances, evidence = [], [], np.zeros(runs)
    for reading in DRIFT_READINGS:
        estimate = tracker.update(reading)
        clouds = estimate.chains
        means.append([np.column_stack([c.mean(f) for f in FIELDS]) for c in clouds])
        variances.append(
            [np.hstack([c.covariance(f).diagonal(0, 1, 2) for f in FIELDS]) for c in clouds]
        )
        evidence += [chain["log_evidence"] for chain in estimate.statistics]
    return np.swapaxes(means, 0, 1), np.swapaxes(variances, 0, 1), evidence


def exact_drift(known):
    """As one of `drift_runs`."""
    start = 0.0 if known else DRIFT_READINGS[0].time
    means, covariances, evidence = zip(
        *(kalman(DRIFT_READINGS, who, start) for who in "ab"), strict=True
    )
    return np.stack(means, 1), np.stack(covariances, 1).diagonal(0, 2, 3), sum(evidence)


def compare_with_kalman(method, what=("means", "variances", "evidence"), known=ENTERED):
    compare_runs(drift_runs(method, known), what, known)


def compare_runs(runs, what, known=ENTERED):
    (means, variances, evidence), exact = runs, exact_drift(known)
    comparisons = {
        "means": (means, exact[0]),
        "variances": (variances, exact[1]),
        # The evidence is unbiased; its logarithm is not.
        "evidence": (np.exp(evidence - exact[2]), 1.0),
    }
    for name in what:
        assert_unbiased(*comparisons[name], name, within=WITHIN[name])
