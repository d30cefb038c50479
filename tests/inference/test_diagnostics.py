import arviz as az
import numpy as np

from inference import LocalSMC, Tracker
from inference.diagnostics import AGENTS_A_PAST_TIME, DRAWS, PAST_TIMES, StatisticsLog
from tests.support.toys import DRIFT_READINGS, Direct, Drift, kalman, readings_of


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
    crowd = {str(agent): (0, 0) for agent in range(12)}
    for reading in readings_of({float(time): crowd for time in range(80)}):
        tracker.update(reading)
    tree = tracker.to_datatree()
    assert tree["posterior"].sizes["row"] <= PAST_TIMES * AGENTS_A_PAST_TIME + len(crowd)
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
