"""What the UKF finds that it can skip, against exact answers and against its general path."""

import dataclasses
import pickle

import numpy as np
import pyro
import pytest
import torch

from inference import (
    Choice,
    Cloud,
    Gaussian,
    LocalUKF,
    Model,
    Reading,
    Sensor,
    State,
    Tracker,
    real,
    roll_forward,
    seeded,
)
from inference.kalman import correction, ukf
from inference.kalman.probes import PROBED
from tests.support.awkward import ignore_probes
from tests.support.monte_carlo import assert_unbiased

GOALS, NOISE = real(np.linspace(-3.5, 3.5, 8)), 0.7
PATH = [0.3, 0.1, 0.9, 0.8, 1.6]


class Drawn(Model):
    """A place is drawn towards one of eight goals, each with its own noise and damping."""

    approximated = ("goal",)

    def __init__(self, noises=0.4, dampings=0.8):
        self.noises, self.dampings = (real(each).expand(8) for each in (noises, dampings))
        self.rows = 0

    def start(self, midway):
        goal = pyro.sample("goal", Choice(torch.full((8,), 1 / 8)))
        return State(goal=goal, place=pyro.sample("place", Gaussian(torch.zeros(1), 1.0)))

    def step(self, state, dt):
        self.rows = state.shape[0]
        goal, kept = GOALS[state.goal, None], self.dampings[state.goal, None]
        law = Gaussian(torch.lerp(goal, state.place, kept), self.noises[state.goal])
        return state.replace(place=pyro.sample("place", law))

    def exact(self):
        """The goals' chances, and the place's mean and variance, from a Kalman filter for each."""
        mean, variance, weights = torch.zeros(8).double(), torch.ones(8).double(), 1.0
        for number, read in enumerate(PATH):
            if number:
                mean = torch.lerp(GOALS, mean, self.dampings)
                variance = self.dampings**2 * variance + self.noises**2
            total = variance + NOISE**2
            weights = weights * (-((read - mean) ** 2) / total / 2).exp() / total.sqrt()
            mean, variance = mean + variance / total * (read - mean), variance * NOISE**2 / total
        weights = weights / weights.sum()
        centre = weights @ mean
        return [*weights, centre, weights @ (variance + (mean - centre) ** 2)]


class Reads(Sensor):
    measures, noise = "place", NOISE

    def __init__(self, law=lambda place: Gaussian(place, NOISE)):
        self.law = law

    def distribution(self, state):
        return self.law(state.place)


def followed(model, sensor=None, method=None):
    tracker = Tracker(model, sensor or Reads(), method or LocalUKF())
    for time, read in enumerate(PATH):
        cloud = tracker.update(Reading(time, ["a"], real([[read]]))).cloud
    return cloud


def summary(cloud):
    parts = cloud.probabilities("goal", 8), cloud.mean("place"), cloud.covariance("place")
    return torch.cat([part.flatten() for part in parts])


def miss(model, **options):
    return float((summary(followed(model, **options)) - torch.stack(model.exact())).abs().max())


ONE_ODD = {"noise": ([0.4] * 7 + [1.5], 0.8), "damping": (0.4, [0.8, 0.2] * 4)}


def test_goals_that_move_only_the_mean_share_points_and_stay_exact():
    shared, apart = Drawn(), Drawn()
    assert miss(shared) < 1e-9
    assert miss(apart, method=LocalUKF(sharing=False)) < 1e-9
    assert (shared.rows, apart.rows) == (
        PROBED * 9 + 8 + 3,
        PROBED * 6 + 8 * 5,
    )  # the probes come first


@pytest.mark.parametrize("settings", ONE_ODD.values(), ids=ONE_ODD)
def test_goals_that_change_the_step_share_nothing(settings, monkeypatch):
    assert miss(Drawn(*settings)) < 1e-9
    monkeypatch.setattr(ukf, "sharing_sites", lambda *_: ("goal",))
    assert miss(Drawn(*settings)) < 1e-9  # the probes see what such a trial has missed
    ignore_probes(monkeypatch)
    assert miss(Drawn(*settings)) > 1e-3


def test_a_site_that_may_not_be_approximated_shares_nothing():
    model = Drawn()
    model.approximated = ()
    followed(model)
    assert model.rows == PROBED * 6 + 8 * 5


LAWS = {
    "as it is": (lambda place: Gaussian(place, NOISE), True),
    "Pyro's normal": (lambda place: pyro.distributions.Normal(place, NOISE).to_event(1), True),
    "a copy": (lambda place: Gaussian(place + 0, NOISE), False),
    "saturating": (lambda place: Gaussian(place.clamp(max=1.5), NOISE), False),
    "noisier further off": (lambda place: Gaussian(place, 0.5 + place[..., 0] ** 2), False),
}


@pytest.mark.parametrize(("law", "direct"), LAWS.values(), ids=LAWS)
def test_only_a_surely_linear_sensor_skips_its_points(law, direct, monkeypatch):
    calls, condition = [], correction.condition
    monkeypatch.setattr(correction, "condition", lambda *a: calls.append(1) or condition(*a))
    found = summary(followed(Drawn(), Reads(law)))
    assert bool(calls) == direct
    monkeypatch.setattr(correction, "_directly", lambda *_: None)
    torch.testing.assert_close(found, summary(followed(Drawn(), Reads(law))), rtol=0, atol=1e-10)


def test_a_mixtures_cloud_is_its_points_to_whoever_copies_it():
    cloud = followed(Drawn())
    plain = dataclasses.replace(cloud, chain=False)
    assert type(plain) is Cloud
    torch.testing.assert_close(summary(plain), summary(cloud))
    torch.testing.assert_close(plain.count_present(), cloud.count_present())
    assert torch.equal(pickle.loads(pickle.dumps(cloud)).state.place, cloud.state.place)


def test_evenly_spread_paths_are_true_draws_and_steadier_than_independent_ones():
    model, count, runs = Drawn(), 16, []
    cloud = followed(model)
    goal, place = GOALS[cloud.state.goal[:, 0]], cloud.state.place[:, 0, 0]
    ahead, weights = torch.lerp(goal, place, 0.8**2), cloud.weights[:, 0]
    mean = float(weights @ ahead)
    variance = float(weights @ (ahead - mean) ** 2) + 0.4**2 * (1 + 0.8**2)
    for seed in range(150):
        with seeded(seed):
            places = roll_forward(model, cloud, {}, [2.0], count)[0].state.place.flatten()
        runs.append([places.mean(), ((places - mean) ** 2).mean(), places[0], places[0] ** 2])
    assert_unbiased(
        runs, [mean, variance, mean, variance + mean**2], "moments", within=[0.05, 0.1, 0.4, 1.2]
    )
    assert np.var([run[0] for run in runs]) < 0.2 * variance / count
