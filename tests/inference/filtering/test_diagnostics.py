import arviz as az
import numpy as np
import pytest
from scipy import stats

from inference import JointUKF, LocalSMC, LocalUKF, Tracker
from inference.filtering.recorder import DRAWS, PAST_TIMES, ROWS_A_PAST_TIME
from inference.filtering.statistics_log import StatisticsLog
from tests.support.monte_carlo import Disagreement, assert_unbiased
from tests.support.toys import DRIFT_READINGS, NOISE, Direct, Drift, kalman, readings_of


def test_arviz_summarises_the_posterior_that_the_filter_holds():
    tracker = Tracker(Drift(), Direct(), LocalSMC(4000), chains=4)
    for reading in DRIFT_READINGS:
        tracker.update(reading)
    row = az.summary(tracker.to_arviz(), var_names=["wind"], round_to="none").loc["wind[a@6]"]
    means, covariances, _ = kalman(DRIFT_READINGS, "a", start=1.0)
    sd = np.sqrt(covariances[-1, 4, 4])
    assert abs(row["mean"] - means[-1, 4]) < 3.3 * sd / np.sqrt(4 * DRAWS)
    assert abs(row["sd"] - sd) < 3.3 * sd / np.sqrt(2 * 4 * DRAWS)
    assert row["r_hat"] < 1.05


def test_draws_are_bounded_however_long_the_run():
    tracker = Tracker(Drift(), Direct(), LocalSMC(20))
    crowd = {str(agent): (0, 0) for agent in range(30)}
    for reading in readings_of({float(time): crowd for time in range(80)}):
        tracker.update(reading)
    tree = tracker.to_datatree()
    assert tree["posterior"].sizes["row"] <= PAST_TIMES * ROWS_A_PAST_TIME + len(crowd)
    assert tree["sample_stats"].sizes["time"] == 80


def test_statistics_are_merged_once_there_are_too_many_times():
    log, resumed = StatisticsLog(limit=4), StatisticsLog(limit=4)
    for time in range(11):
        resumed.restore(log.snapshot())
        for each in (log, resumed):
            each.add(time, [{"log_evidence": -1.0, "ess": time, "k": np.nan if time else 0.5}])
    merged = log.to_dataset()
    assert merged.identical(resumed.to_dataset())
    assert merged["time"].values.tolist() == [3, 7, 10]
    assert merged["log_evidence"].values.tolist() == [[-4, -4, -3]]
    assert merged["ess"].values.tolist() == [[1.5, 5.5, 9]]
    np.testing.assert_array_equal(merged["k"], [[0.5, np.nan, np.nan]])


@pytest.mark.parametrize("method", [LocalUKF(), JointUKF(), LocalSMC(2000)], ids=type)
def test_replicates_and_densities_are_the_kalman_filters_one_step_ahead(method):
    tracker = Tracker(Drift(), Direct(), method, chains=20)
    for reading in DRIFT_READINGS:
        tracker.update(reading)
    tree, read = tracker.to_datatree(), DRIFT_READINGS[-1].values[0].numpy()
    unread = [*DRIFT_READINGS[:-1], *readings_of({6.0: {}})]
    means, covariances, _ = kalman(unread, "a", start=1.0)
    ahead = stats.multivariate_normal(means[-1, :2], covariances[-1, :2, :2] + NOISE**2 * np.eye(2))
    replicates = tree["posterior_predictive"].sel(row="a@6")["reading"].values
    assert_unbiased(replicates.mean(1), ahead.mean, "means", within=0.3)
    squares, variances = np.square(replicates - ahead.mean).mean(1), ahead.cov.diagonal()
    assert_unbiased(squares, variances, "variances", within=0.3 * variances)
    filtered = kalman(DRIFT_READINGS, "a", 1.0)[0][-1, :2]
    with pytest.raises(Disagreement):
        assert_unbiased(replicates.mean(1), filtered, "filtered", within=0.3)
    densities = np.exp(tree["log_likelihood"]["reading"].sel(row="a@6").values[:, 0])
    density = ahead.pdf(read).round(9)
    assert_unbiased(densities.round(9), density, "densities", within=0.3 * density)
    step = tree["observed_data"]["step"].sel(row="a@6").values
    assert step == pytest.approx(read - DRIFT_READINGS[2].values[0].numpy())
