"""A detector's own program: a drift against the Kalman filter, what is learned, and ids."""

from dataclasses import replace

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample
from scipy import linalg

from inference import (
    Association,
    DetectionSensor,
    Detector,
    Gaussian,
    LocalSMC,
    LocalUKF,
    ModelError,
    Reading,
    Tracker,
    real,
)
from inference.detections.detector import Rates
from inference.detections.learning import SensorEstimate
from inference.detections.sensing import rate_priors
from inference.detections.tracks import Tracks
from tests.support.monte_carlo import Disagreement, assert_unbiased
from tests.support.toys import Drift, drift_system

FRESH, KEPT, LEAN = 0.5, 0.8, np.array([0.9, 0.2])
PATH = np.array([[0.0, 0.0], [1.2, 0.3], [1.4, 1.1], [3.0, 0.9]])
SURE = Detector(detection=1, clutter=0)


class Lasting(DetectionSensor):
    measures, noise = "place", FRESH

    def __init__(self, kept=KEPT):
        self.kept = kept

    def distribution(self, state):
        return Gaussian(state.place + real(LEAN) * state.get("drift", 0), FRESH)

    def drift(self, last, dt):
        return Gaussian(self.kept**dt * last, (1 - self.kept ** (2 * dt)) ** 0.5)


def exact():
    """The last place's mean and variances, from a start that could be anywhere."""
    move, noise = drift_system(1.0)
    move = linalg.block_diag(move, KEPT * np.eye(2))
    noise = linalg.block_diag(noise, (1 - KEPT**2) * np.eye(2))
    reads = np.hstack([np.eye(2), np.zeros((2, 3)), np.diag(LEAN)])
    mean, covariance = np.zeros(7), np.diag([1e8, 1e8, 1, 1, Drift.WIND**2, 1, 1])
    for time, value in enumerate(PATH):
        if time:
            mean, covariance = move @ mean, move @ covariance @ move.T + noise
        total = reads @ covariance @ reads.T + FRESH**2 * np.eye(2)
        gain = covariance @ reads.T @ np.linalg.inv(total)
        mean, covariance = mean + gain @ (value - reads @ mean), covariance - gain @ total @ gain.T
    return np.append(mean[:2], covariance.diagonal()[:2])


def filtered(sensor, method, seed=0):
    tracker = Tracker(Drift(), sensor, Association(method, SURE), seed=seed)
    for time, value in enumerate(PATH):
        cloud = tracker.update(Reading(time, (), real(value)[None])).cloud
    assert "drift" not in cloud.state
    return np.append(cloud.mean("place")[0], cloud.covariance("place")[0].diagonal())


def test_an_error_that_lasts_is_filtered_as_by_the_kalman_filter_that_holds_it():
    assert filtered(Lasting(), LocalUKF()) == pytest.approx(exact(), abs=0.005)
    assert filtered(Lasting(0.0), LocalUKF()) != pytest.approx(exact(), abs=0.05)


def test_particles_hold_it_too():
    def runs(sensor):
        return [filtered(sensor, LocalSMC(2000), seed) for seed in range(8)]

    assert_unbiased(runs(Lasting()), exact(), "moments", within=0.3)
    with pytest.raises(Disagreement):
        assert_unbiased(runs(Lasting(0.0)), exact(), "moments", within=0.3)


def test_a_reading_that_is_not_linear_in_the_drift_is_refused():
    class Bent(Lasting):
        def distribution(self, state):
            return Gaussian(state.place + state.drift.tanh(), FRESH)

    with pytest.raises(ModelError, match="'reading' of Bent to have its mean at 'place'"):
        Tracker(Drift(), Bent(), Association())


def test_a_declared_number_is_learned_as_an_entry_of_priors_is():
    class Listed(Lasting):
        priors = {"size": (0.0, 1.0)}  # noqa: RUF012

        def distribution(self, state):
            return Gaussian(state.place, FRESH * self.learned("size").exp())

    class Declared(Lasting):
        size = PyroSample(dist.Normal(0.0, 1.0))

        def distribution(self, state):
            return Gaussian(state.place, FRESH * self.size.exp())

    class Fixed(Lasting):
        def distribution(self, state):
            return Gaussian(state.place, FRESH)

    listed, declared, fixed = (filtered(kind(), LocalUKF()) for kind in (Listed, Declared, Fixed))
    np.testing.assert_array_equal(declared, listed)
    assert declared != pytest.approx(fixed, abs=0.005)
    assert Lasting.priors == {}


def test_a_rate_starts_from_its_declared_prior_and_another_family_is_refused():
    class Poor(Lasting):
        detection_rate = PyroSample(dist.Beta(6.0, 4.0))
        clutter_rate = PyroSample(dist.Gamma(9.0, 2.0))

    for sensor, detection, clutter in ((Lasting(), 0.9, 1.0), (Poor(), 0.6, 4.5)):
        rates = Rates(Detector(), rate_priors(sensor))
        assert (rates.detection, rates.clutter) == (detection, clutter)
    for name, family in (("size", "Normal"), ("detection_rate", "Beta")):
        with pytest.raises(ModelError, match=f"Odd.{name} must be a {family}"):
            type("Odd", (Lasting,), {name: PyroSample(dist.Uniform(0.0, 1.0))})


def test_a_sensor_may_use_a_rates_name_for_a_number_of_its_own():
    class Own(Lasting):
        detection_rate = 0.8

    assert rate_priors(Own()) == rate_priors(Lasting())


def test_a_sensor_with_two_parents_learns_the_numbers_of_both():
    one, other = (type(n, (Lasting,), {n: PyroSample(dist.Normal(len(n), 1))}) for n in ("a", "bb"))
    both = type("Both", (one, other), {})()
    assert (both.a.item(), both.bb.item()) == (1, 2)


def test_scores_count_only_by_their_order_and_not_at_all_if_they_never_differ():
    def ranks(scores):
        return SensorEstimate.at_first(Lasting()).shown(np.zeros((4, 2)), scores).ranks(scores)

    scores = np.array([0.9, 0.2, np.nan, 0.5])
    assert ranks(scores) == pytest.approx([0.9674, -0.9674, np.nan, 0], abs=1e-4, nan_ok=True)
    np.testing.assert_array_equal(ranks(100 * scores**3 - 7), ranks(scores))
    assert np.isnan(ranks(np.ones(4))).all()


def test_scores_must_match_the_rows():
    with pytest.raises(ValueError, match="one score for each row"):
        Tracker(Drift(), Lasting(), Association()).update(
            Reading(0, (), real(PATH), scores=torch.ones(2))
        )


@pytest.mark.parametrize(
    ("shown", "silence", "ids"),
    [([False, True], 3, [0, 7]), ([True, True], 3, [7, 10]), ([False, True], 0.5, [7, 10])],
    ids=["lost", "still shown", "detected since"],
)
def test_a_new_track_takes_the_id_only_of_a_forebear_that_is_lost(shown, silence, ids):
    tracks, _ = Tracks.opened(np.ones(2), np.zeros((2, 7)), np.zeros(2, int), np.zeros((2, 2)))
    kin = {"numbers": np.array([7, 0]), "forebears": np.array([0, 7])}
    tracks = replace(tracks, **kin, silence=np.array([silence, 0]), age=np.array([9.0, 2]))
    assert tracks.named(np.array(shown), 9, 1.0)[1].tolist() == ids
    alone, _ = tracks.select(np.array([1])).named(np.array([True]), 9, 1.0)
    assert (alone.numbers.tolist(), alone.forebears.tolist()) == ([7], [0])
