"""The UKF and EnKF against exact answers. Each comparison is also shown to catch a wrong method."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from filterpy import kalman as filterpy

from inference import (
    Analysis,
    Gaussian,
    JointEnKF,
    JointUKF,
    LocalEnKF,
    LocalUKF,
    Model,
    Reading,
    Sensor,
    SigmaPoints,
    State,
    Tracker,
)
from inference.distributions import real
from inference.kalman import ensemble_update
from tests.support.comparisons import ENTERED, compare_with_kalman, drift_runs, exact_drift
from tests.support.monte_carlo import Disagreement
from tests.support.toys import NOISE, Direct, Drift, Total, kalman, readings_of

PAPERS = SigmaPoints(alpha=0.3, beta=2.0, kappa=0.0)


def largest_miss(method, known):
    found = drift_runs(method, known, runs=1)
    return max(np.abs(a - b).max() for a, b in zip(found, exact_drift(known), strict=True))


@pytest.mark.parametrize("known", [ENTERED, {}], ids=["entered", "first seen"])
@pytest.mark.parametrize("sigma", [SigmaPoints(), PAPERS, SigmaPoints(1.0, 0.0, -2.0)])
@pytest.mark.parametrize("kind", [LocalUKF, JointUKF])
def test_the_ukf_equals_the_kalman_filter_though_q_is_full(kind, sigma, known):
    assert largest_miss(kind(sigma), known) < 1e-8


def test_a_ukf_with_a_trace_of_extra_noise_is_caught():
    assert largest_miss(LocalUKF(jitter=1e-3), ENTERED) > 1e-8


ENSEMBLES = {
    "local": LocalEnKF(3000),
    "local perturbed": LocalEnKF(3000, Analysis(perturbed=True)),
    "joint": JointEnKF(3000),
    "joint perturbed": JointEnKF(3000, Analysis(perturbed=True)),
    "joint localised": JointEnKF(3000, Analysis(radius=4.0)),
}


@pytest.mark.parametrize("known", [ENTERED, {}], ids=["entered", "first seen"])
@pytest.mark.parametrize("method", ENSEMBLES.values(), ids=ENSEMBLES)
def test_the_enkf_matches_the_kalman_filter(method, known):
    compare_with_kalman(method, known=known)


def test_the_enkf_converges_as_the_root_of_its_size():
    def miss(members):
        return np.std(drift_runs(LocalEnKF(members), ENTERED)[0] - exact_drift(ENTERED)[0])

    assert miss(40) / miss(4000) == pytest.approx(10, rel=0.35)


def test_forgetting_to_perturb_the_readings_is_caught(monkeypatch):
    monkeypatch.setattr(ensemble_update, "standard_normal", torch.zeros)
    with pytest.raises(Disagreement):
        compare_with_kalman(ENSEMBLES["local perturbed"], ["variances"])


def test_inflation_scales_the_prior_covariance():
    method = LocalEnKF(4000, Analysis(inflation=1.5))
    tracker = Tracker(Drift(), Direct(1e3), method, known=ENTERED)
    cloud = tracker.update(readings_of({0.0: {"a": (0, 0)}})[0]).cloud
    read, unread = cloud.covariance("place")[:, 0, 0] / Drift.START**2
    assert [read, unread] == pytest.approx([1.5**2, 1], rel=3.3 * np.sqrt(2 / 4000))


def test_a_radius_keeps_a_reading_from_far_agents():
    def place_of_b(a_read_at, radius):
        tracker = Tracker(Drift(), Direct(), JointEnKF(10, Analysis(radius=radius)))
        rows = {0.0: {"a": (-4, 0), "b": (4, 0)}, 1.0: {"a": (a_read_at, 0)}}
        return [tracker.update(r) for r in readings_of(rows)][-1].cloud.mean("place")[1]

    assert torch.allclose(place_of_b(-4, 2.0), place_of_b(-2, 2.0))
    assert not torch.allclose(place_of_b(-4, None), place_of_b(-2, None))


def test_the_joint_ukf_corrects_agents_through_a_reading_of_their_sum():
    tracker = Tracker(Drift(), Total(), JointUKF(), known=ENTERED)
    cloud = tracker.update(Reading(0.0, ["total"], real([[2.0, -1.0]]))).cloud
    gain = Drift.START**2 / (2 * Drift.START**2 + NOISE**2)
    assert torch.allclose(cloud.mean("place"), gain * real([2, -1]).expand(2, 2))


def swirl(places):
    """Each agent turns about the origin, and is drawn to the others. `[..., agents, 2]`."""
    turned = torch.stack([-places[..., 1], places[..., 0]], -1)
    return places + 0.2 * turned.sin() + 0.1 * (places.mean(-2, keepdim=True) - places).tanh()


def range_and_bearing(places):
    east, north = (places - real([-6.0, 0.0])).unbind(-1)
    return torch.stack([torch.hypot(east, north), torch.atan2(north, east)], -1)


class Swirl(Model):
    def start(self, midway):
        return State(place=pyro.sample("place", Gaussian(real([1.0, 0.5]), 0.8)))

    def step(self, state, dt):
        return state.replace(place=pyro.sample("place", Gaussian(swirl(state.place), 0.1)))


class Radar(Sensor):
    SD = real([0.3, 0.05])

    def distribution(self, state):
        return dist.Normal(range_and_bearing(state.place), self.SD).to_event(1)


def miss_from_filterpy(sigma):
    def flat(function):
        return lambda x, *_: function(real(x).reshape(2, 2)).flatten().numpy()

    points = filterpy.MerweScaledSigmaPoints(4, PAPERS.alpha, PAPERS.beta, PAPERS.kappa)
    theirs = filterpy.UnscentedKalmanFilter(4, 4, 1.0, flat(range_and_bearing), flat(swirl), points)
    theirs.x, theirs.P = np.tile([1.0, 0.5], 2), 0.8**2 * np.eye(4)
    theirs.Q, theirs.R = 0.1**2 * np.eye(4), np.diag(Radar.SD.square().repeat(2))
    ours, misses = Tracker(Swirl(), Radar(), JointUKF(sigma), known=ENTERED), []
    truth = real([[2.0, 0.0], [0.0, 1.5]])
    for time in range(1, 15):
        truth = swirl(truth)
        theirs.predict()
        # FilterPy would reuse the points from before it added Q, which is not exact if linear.
        theirs.sigmas_f = points.sigma_points(theirs.x, theirs.P)
        theirs.update(range_and_bearing(truth).flatten().numpy())
        estimate = ours.update(Reading(time, ["a", "b"], range_and_bearing(truth)))
        misses += [
            np.abs(estimate.cloud.mean("place").flatten().numpy() - theirs.x).max(),
            np.abs(estimate.cloud.covariance("place")[1].numpy() - theirs.P[2:, 2:]).max(),
            abs(estimate.statistics[0]["log_evidence"] - theirs.log_likelihood),
        ]
    return max(misses)


def test_the_joint_ukf_equals_filterpys_on_a_non_linear_model_and_sensor():
    assert miss_from_filterpy(PAPERS) < 1e-8


def test_other_sigma_weights_are_caught():
    assert miss_from_filterpy(SigmaPoints(0.3, 0.0, 0.0)) > 1e-5


class Still(Drift):
    PUSH = WOBBLE = 1e-7


@pytest.mark.parametrize("method", [LocalUKF(PAPERS), JointUKF()], ids=["local", "joint"])
def test_500_steps_with_very_small_noise_leave_the_covariance_positive(method):
    tracker = Tracker(Still(), Direct(1e-6), method)
    for reading in readings_of({10.0 * n: {"a": (0.5, 0.5)} for n in range(51)}):
        cloud = tracker.update(reading).cloud
        assert (torch.linalg.eigvalsh(cloud.covariance("place")) > 0).all()
    assert (cloud.mean("place") - 0.5).abs().max() < 1e-5


@pytest.mark.parametrize("method", [LocalUKF(), JointUKF(PAPERS), LocalEnKF(), JointEnKF(3)])
def test_a_noise_of_a_billionth_runs(method):
    readings = readings_of({float(n): {"a": (0.4 * n, 1.0), "b": (0, -n / 3)} for n in range(20)})
    tracker = Tracker(Drift(), Direct(1e-9), method)
    for reading in readings:
        mean = tracker.update(reading).cloud.mean("place")
    assert mean.isfinite().all()
    if getattr(method, "members", 99) > 4:  # fewer members than values cannot fit them all
        assert np.allclose(mean[0], kalman(readings, "a", noise=1e-9)[0][-1, :2], atol=1e-6)


class Boxed(Swirl):
    def start(self, midway):
        return State(place=pyro.sample("place", dist.Uniform(real([0, 0]), 30.0).to_event(1)))


@pytest.mark.parametrize("method", [LocalUKF(), JointUKF(), LocalEnKF(2000)])
def test_someone_first_read_beyond_the_priors_range_is_followed_from_there(method):
    rows = {0.0: {"in": (10, 10), "out": (15, -4)}}
    estimate = Tracker(Boxed(), Direct(), method).update(readings_of(rows)[0])
    inside, outside = estimate.cloud.mean("place").tolist()
    assert inside == pytest.approx([10, 10], abs=0.1)
    assert outside == pytest.approx([15, -4], abs=0.3)  # a prior of variance 75 pulls by 0.12
    assert np.isfinite(estimate.statistics[0]["log_evidence"])
