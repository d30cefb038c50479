import numpy as np
import pytest

from inference import JointUKF, LocalEnKF, LocalSMC, LocalUKF, Smoother
from tests.support.comparisons import ENTERED, unrecorded
from tests.support.monte_carlo import Disagreement, assert_unbiased
from tests.support.toys import DRIFT_READINGS, Direct, Drift, drift_system, kalman


def rauch_tung_striebel(lag, agent):
    """Each time's mean and variances of place, given `lag` later readings."""
    means, covariances, _ = kalman(DRIFT_READINGS, agent)
    rows = []
    for time in range(len(means)):
        last = min(time + lag, len(means) - 1)
        mean, covariance = means[last], covariances[last]
        for now in reversed(range(time, last)):
            gap = DRIFT_READINGS[now + 1].time - DRIFT_READINGS[now].time
            steps, move, added = max(1, round(gap)), np.eye(5), np.zeros((5, 5))
            for _ in range(steps):
                f, q = drift_system(gap / steps)
                move, added = f @ move, f @ added @ f.T + q
            predicted = move @ covariances[now] @ move.T + added
            gain = covariances[now] @ move.T @ np.linalg.inv(predicted)
            mean = means[now] + gain @ (mean - move @ means[now])
            covariance = covariances[now] + gain @ (covariance - predicted) @ gain.T
        rows.append([*mean[:2], *covariance.diagonal()[:2]])
    return rows


@unrecorded
def smoothed(method, lag, seed=0):
    smoother = Smoother(Drift(), Direct(), method, lag, known=ENTERED, seed=seed)
    done = [each for reading in DRIFT_READINGS for each in smoother.update(reading)]
    assert len(done) == max(0, len(DRIFT_READINGS) - lag)
    done += smoother.finish()
    assert [each.time for each in done] == [reading.time for reading in DRIFT_READINGS]
    return np.array(
        [[[*s.means[who], *s.covariances[who].diagonal()] for s in done] for who in "ab"]
    )


def exact(lag):
    return np.array([rauch_tung_striebel(lag, who) for who in "ab"])


@pytest.mark.parametrize("lag", [1, 2, 9])
@pytest.mark.parametrize("method", [LocalUKF(), JointUKF()], ids=["local", "joint"])
def test_the_ukf_equals_the_exact_smoother(method, lag):
    assert np.abs(smoothed(method, lag) - exact(lag)).max() < 1e-7


@pytest.mark.parametrize("method", [LocalSMC(4000), LocalEnKF(4000)], ids=["smc", "enkf"])
def test_sampling_methods_match_it_and_a_shorter_lag_is_caught(method):
    runs = [smoothed(method, 2, seed) for seed in range(24)]
    assert_unbiased(runs, exact(2), "means and variances", within=0.05)
    with pytest.raises(Disagreement):
        assert_unbiased(runs, exact(3), "means and variances", within=0.05)
