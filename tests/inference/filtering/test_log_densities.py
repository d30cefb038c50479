import pytest

from inference import LocalEnKF, LocalSMC, LocalUKF, Tracker
from tests.support.toys import DRIFT_READINGS, Direct, Drift, kalman


@pytest.mark.parametrize(
    ("method", "tolerance"), [(LocalUKF(), 1e-8), (LocalEnKF(4000), 0.15), (LocalSMC(8000), 0.15)]
)
def test_each_agent_has_its_own_predictive_density(method, tolerance, monkeypatch):
    updates, update = [], type(method).update

    def recorded(*arguments):
        updates.append(update(*arguments))
        return updates[-1]

    monkeypatch.setattr(type(method), "update", recorded)
    tracker = Tracker(Drift(), Direct(), method)
    for reading in DRIFT_READINGS:
        tracker.update(reading)
    exact = [kalman(DRIFT_READINGS, agent, start=1.0)[2] for agent in "ab"]
    assert sum(u.log_densities for u in updates).tolist() == pytest.approx(exact, abs=tolerance)
