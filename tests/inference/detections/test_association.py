"""The parts of the tracker for anonymous detections, on programs with exact answers."""

import numpy as np
import pytest
import torch
from scipy import stats

from inference import Association, LocalEnKF, LocalSMC, LocalUKF, ModelError, Reading, Tracker
from inference.detections.detector import Detector, Rates, Tally
from inference.detections.outlook import outlook_type
from inference.detections.sensing import Sensing
from inference.detections.tracks import Tracks
from inference.method import Problem
from inference.runtime import seeded
from inference.tracing.inspection import structure_of
from tests.support.monte_carlo import Disagreement, assert_unbiased
from tests.support.toys import DRIFT_READINGS, NOISE, Direct, Drift, Total, kalman, readings_of

CANDIDATES, CHANCES = np.array([[1.0, 0.5], [-1.5, 0.0]]), np.array([0.5, 0.3])


def mixed_moments(method, chances, seed):
    """The mean and variances of a new `Drift`'s place, after the candidates."""
    problem, values = (
        Problem(Drift(), Direct(), structure_of(Drift())),
        torch.tensor(CANDIDATES)[None],
    )
    with seeded(seed):
        sensing = Sensing(problem)
        prior = method.admit(sensing.problem, method.init(sensing.problem), 1, {}, None)
        outlook = outlook_type(method)(sensing, method, prior, 1.0)
        belief = outlook.updated(values, outlook.densities(values), chances[None])
        cloud = outlook.cloud(belief, torch.ones(1))
        return np.append(cloud.mean("place"), cloud.covariance("place")[0].diagonal())


def exact_moments():
    gain, missed = Drift.START**2 / (Drift.START**2 + NOISE**2), 1 - CHANCES.sum()
    mean = CHANCES @ (gain * CANDIDATES)
    second = CHANCES @ ((gain * CANDIDATES) ** 2 + gain * NOISE**2) + missed * Drift.START**2
    return np.append(mean, second - mean**2)


def test_a_normal_belief_takes_the_moments_of_the_mixture():
    assert mixed_moments(LocalUKF(), CHANCES, 0) == pytest.approx(exact_moments(), abs=1e-9)


def test_particles_take_them_too_and_not_from_the_likeliest_candidate_alone():
    def runs(chances):
        return [mixed_moments(LocalSMC(4000), chances, seed) for seed in range(16)]

    assert_unbiased(runs(CHANCES), exact_moments(), "moments", within=0.06)
    with pytest.raises(Disagreement):
        assert_unbiased(runs(np.array([1.0, 0.0])), exact_moments(), "moments", within=0.06)


def test_a_lone_agent_with_a_sure_detector_is_followed_as_by_the_kalman_filter():
    path = [reading for reading in DRIFT_READINGS if "a" in reading.ids][:3]
    readings = readings_of({each.time: {"a": each.values[0].tolist()} for each in path})
    tracker = Tracker(Drift(), Direct(), Association(LocalUKF(), Detector(detection=1, clutter=0)))
    means, covariances, _ = kalman(readings, "a", start=1.0)
    for reading, mean, covariance in zip(readings, means, covariances, strict=True):
        estimate = tracker.update(reading)
        assert estimate.ids == ["1"]
        # Even a sure detector is allowed one miss in a thousand.
        assert estimate.cloud.mean("place")[0].numpy() == pytest.approx(mean[:2], abs=0.01)
        found = estimate.cloud.covariance("place")[0].numpy()
        assert found == pytest.approx(covariance[:2, :2], abs=0.01)


@pytest.mark.parametrize("seen", [(0, 0, 0), (1, 0, 0), (0, 0, 1), (0, 1, 0, 0)], ids=str)
def test_presence_and_tallies_are_the_expectations_over_every_history(seen):
    real, staying, detection = 0.4, 0.8, 0.7
    stakes, slopes = np.array([[0.25, 0.75, *[0] * 10]]), (np.array([[2.0]]), np.array([[-3.0]]))
    tracks, tallies = Tracks.opened(np.array([real]), stakes, np.zeros(1, int), np.zeros((1, 2)))
    for hit in seen:
        tracks, ends = tracks.surviving(np.array([staying]), np.array([staying]), np.eye(3)[:1])
        tracks, events = tracks.after(np.array([float(hit)]), np.zeros(1), detection, slopes)
        tallies = tallies + ends + events

    # A history is how many of the frames the agent stayed for, or that it never was.
    stayed, hits = np.arange(len(seen) + 1), np.cumsum([0, *seen])
    ended, misses = stayed < len(seen), stayed - hits
    weights = real * staying**stayed * (1 - staying) ** ended
    weights *= detection**hits * (1 - detection) ** misses * (hits == sum(seen))
    weights /= weights.sum() + (1 - real) * (not any(seen))
    assert tracks.presence[0] == pytest.approx(weights[-1])
    kinds = [Tally.ELSEWHERE, Tally.HITS, Tally.MISSES, Tally.ENDS]
    exact = [0.75 * weights.sum(), weights @ hits, weights @ misses, weights @ ended]
    assert tallies[0, kinds] == pytest.approx(exact)
    assert tallies[0, -1] == pytest.approx(weights @ (2 * hits - 3 * misses))


def staying_after_ends(ended, asked):
    """In a view 20 across, after ten ends at one place, where the model foresaw a tenth as many."""
    rates, changes = Rates(Detector(), {}), np.zeros((1, len(Tally)))
    rates.zones(20.0 * np.mgrid[:2, :2].reshape(2, -1).T, np.ones(4, bool))
    ended, asked = np.array([ended]), np.array(asked)
    zone, cells = rates.zones(ended, np.zeros(1, bool)).argmax(), rates.cells_of(ended)
    changes[0, [Tally.ENDS + zone, Tally.FORESEEN_ENDS + zone]] = 10, 1
    rates.add(changes, cells, cells)
    zones = rates.zones(asked, np.zeros(len(asked), bool))
    return rates.staying(np.full(len(asked), 0.95), asked, zones, 1.0)[0]


def test_ends_beyond_one_edge_are_expected_beyond_the_others_and_not_inside():
    beyond, inside = staying_after_ends([-1.0, 10.0], [[10.0, 25.0], [10.0, 10.0]])
    assert beyond < 0.65 < 0.94 < inside


def test_ends_count_by_their_distance_across_the_sides_of_cells():
    near, far = staying_after_ends([-0.1, 10.0], [[0.1, 10.0], [1.9, 10.0]])
    assert near < 0.65 < 0.85 < far


def test_rates_that_are_not_given_are_learned():
    """Twelve agents that never leave, far enough apart that the answer is nearly plain."""
    random, frames, detection, clutter = np.random.default_rng(0), 120, 0.7, 4.0
    places = np.array([(x, y) for x in (10, 30, 50, 70) for y in (10, 30, 50)], float)
    tracker = Tracker(Drift(), Direct(0.2), Association(LocalUKF(), Detector(cell=10)))
    for time in range(frames):
        seen = places[random.random(len(places)) < detection]
        false = random.uniform(0, (80, 60), (random.poisson(clutter), 2))
        rows = np.concatenate([random.normal(seen, 0.2), false])
        rates = tracker.update(Reading(time, (), torch.from_numpy(rows))).statistics[0]
    bound, trials = stats.norm.isf(1e-3), frames * len(places)
    error = np.sqrt(detection * (1 - detection) / trials)
    assert rates["detection"] == pytest.approx(detection, abs=bound * error)
    assert rates["clutter"] == pytest.approx(clutter, abs=bound * np.sqrt(clutter / frames))


@pytest.mark.parametrize(
    ("sensor", "method", "cause"),
    [(Total(), LocalSMC(), "measures none"), (Direct(), LocalEnKF(), "use local SMC or")],
)
def test_what_cannot_serve_is_refused_with_the_reason(sensor, method, cause):
    with pytest.raises(ModelError, match=cause):
        Tracker(Drift(), sensor, Association(method))
