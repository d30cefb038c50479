"""Small programs whose posteriors are known exactly. They have nothing to do with crowds."""

import itertools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import stats

from inference import Chance, Choice, Gaussian, Model, Reading, Sensor, State, Sticky
from inference.distributions import real

NOISE = 0.7


class Direct(Sensor):
    measures = "place"
    patience = 99

    def __init__(self, noise=NOISE):
        self.noise = noise

    def distribution(self, state):
        return Gaussian(state.place, self.noise)


class Total(Sensor):
    """One reading of everyone's places, summed."""

    channels = ("total",)

    def distribution(self, state):
        return Gaussian(state.place.sum(1, keepdim=True), NOISE)


class Drift(Model):
    """Linear and Gaussian, with a fixed `wind` that only the readings reveal."""

    attributes = ("wind",)
    START, WIND, DAMPING, PUSH, WOBBLE = 1.5, 0.5, 0.8, 0.4, 0.3

    def start(self, midway):
        origin = real([0.0, 0.0])
        return State(
            place=pyro.sample("place", Gaussian(origin, self.START)),
            pace=pyro.sample("pace", Gaussian(origin, 1.0)),
            wind=pyro.sample("wind", dist.Normal(real(0.0), self.WIND)),
        )

    def step(self, state, dt):
        pace = pyro.sample("pace", Gaussian(self.DAMPING**dt * state.pace, self.PUSH * dt**0.5))
        expected = state.place + dt * (pace + state.wind.unsqueeze(-1))
        place = pyro.sample("place", dist.Normal(expected, self.WOBBLE * dt**0.5).to_event(1))
        return state.replace(place=place, pace=pace)


def drift_system(dt):
    """F and Q over (x, y, pace x, pace y, wind)."""
    kept, eye = Drift.DAMPING**dt, np.eye(2)
    move = np.eye(5)
    move[:2, 2:4], move[2:4, 2:4], move[:2, 4] = dt * kept * eye, kept * eye, dt
    noise = np.zeros((5, 4))
    noise[:2, :2], noise[2:4, :2] = dt * Drift.PUSH * eye, Drift.PUSH * eye
    noise[:2, 2:] = Drift.WOBBLE * eye
    return move, dt * noise @ noise.T


def kalman(readings, agent, start=0.0, noise=NOISE):
    """The exact mean and covariance after each reading, and the log evidence, of one `Drift`."""
    mean, covariance = np.zeros(5), np.diag([Drift.START**2] * 2 + [1, 1, Drift.WIND**2])
    means, covariances, evidence, time = [], [], 0.0, start
    for reading in readings:
        gap, time = reading.time - time, reading.time
        steps = max(1, round(gap)) if gap else 0
        for _ in range(steps):
            move, added = drift_system(gap / steps)
            mean, covariance = move @ mean, move @ covariance @ move.T + added
        if agent in reading.ids:
            value = reading.values[reading.ids.index(agent)].numpy()
            spread = covariance[:2, :2] + noise**2 * np.eye(2)
            evidence += stats.multivariate_normal(mean[:2], spread).logpdf(value)
            gain = covariance[:, :2] @ np.linalg.inv(spread)
            mean, covariance = mean + gain @ (value - mean[:2]), covariance - gain @ spread @ gain.T
        means.append(mean)
        covariances.append(covariance)
    return np.array(means), np.array(covariances), evidence


def readings_of(rows):
    """Readings from `{time: {id: (x, y)}}`."""
    return [
        Reading(time, list(seen), real(list(seen.values())).reshape(-1, 2))
        for time, seen in rows.items()
    ]


DRIFT_READINGS = readings_of(
    {
        1.0: {"a": (0.9, -0.4), "b": (-1.2, 0.8)},
        2.0: {"a": (1.7, -0.1)},
        2.6: {"a": (2.6, 0.3), "b": (-1.9, 1.7)},
        3.5: {},
        6.0: {"a": (4.4, 1.6), "b": (-3.0, 2.1)},
    }
)


class Doors(Model):
    """A walk towards one of three doors, which is sometimes chosen again."""

    attributes = ("door",)
    HEADINGS = ((1.0, 0.0), (0.7, 0.7), (0.0, 1.0))
    SHARES, REDRAW, WOBBLE = (0.5, 0.3, 0.2), 0.15, 0.4

    def start(self, midway):
        return State(
            place=pyro.sample("place", Gaussian(real([0.0, 0.0]), self.WOBBLE)),
            door=pyro.sample("door", Choice(real(self.SHARES))),
        )

    def step(self, state, dt):
        door = pyro.sample("door", Sticky(state.door, self.REDRAW, real(self.SHARES)))
        expected = state.place + real(self.HEADINGS)[door]
        return state.replace(place=pyro.sample("place", Gaussian(expected, self.WOBBLE)), door=door)


def door_posterior(path, redraw=Doors.REDRAW):
    """The chance of each door after readings `[steps, 2]`, summed over every history of doors."""
    steps, shares = len(path), np.array(Doors.SHARES)
    switch = (1 - redraw) * np.eye(3) + redraw * shares
    counts = np.arange(2, steps + 2)
    spread = Doors.WOBBLE**2 * np.minimum.outer(counts, counts) + NOISE**2 * np.eye(steps)
    about_route = stats.multivariate_normal(np.zeros(steps), spread)
    posterior = np.zeros(3)
    for doors in itertools.product(range(3), repeat=steps):
        prior = shares[doors[0]] * math.prod(switch[a, b] for a, b in itertools.pairwise(doors))
        route = np.cumsum([Doors.HEADINGS[door] for door in doors], axis=0)
        posterior[doors[-1]] += prior * about_route.pdf((np.array(path) - route).T).prod()
    return posterior / posterior.sum()


class Fading(Model):
    """Moves right by one a step, and leaves with a fixed chance."""

    LEAVING = 0.3

    def start(self, midway):
        return State(place=pyro.sample("place", Gaussian(real([0.0, 0.0]), 0.1)))

    def step(self, state, dt):
        leaves = pyro.sample("leaves", Chance(self.LEAVING))
        return state.replace(place=state.place + torch.tensor([dt, 0.0]), present=leaves == 0)
