"""An epidemic that is read as one count, and its exact likelihood."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.nn import PyroSample
from scipy import stats

from inference import Model, Sensor, State, fix, simulate

PEOPLE, SEEDED, RECOVERY = 12, 0.2, 0.2
CONTACTS = 1 - torch.eye(PEOPLE).double()


class Epidemic(Model):
    rate = PyroSample(dist.Uniform(0.0, 0.4))

    def start(self, midway):
        first = dist.Categorical(torch.tensor([1 - SEEDED, SEEDED, 0.0]))
        return State(health=pyro.sample("health", first))

    def step(self, state, dt):
        well, ill, over = ((state.health == value).double() for value in range(3))
        caught = well * (1 - (1 - self.rate) ** (ill @ CONTACTS))
        chances = [well - caught, caught + (1 - RECOVERY) * ill, RECOVERY * ill + over]
        return state.replace(
            health=pyro.sample("health", dist.Categorical(torch.stack(chances, -1)))
        )


class Ward(Sensor):
    channels = ("ill",)

    def distribution(self, state):
        return dist.Poisson((state.health == 1).sum(-1, keepdim=True) + 0.1)


def counts(days=12, seed=2, rate=0.05):
    fix(model := Epidemic(), {"rate": rate})
    return simulate(model, Ward(), PEOPLE, days - 1, seed=seed).readings


def exact_terms(readings, rate):
    """Each reading's log predictive density, by enumerating the numbers of the well and the ill."""
    well, ill = np.array([(w, i) for w in range(PEOPLE + 1) for i in range(PEOPLE + 1 - w)]).T
    caught = well[:, None] - well
    moves = stats.binom.pmf(caught, well[:, None], 1 - (1 - rate) ** ill[:, None])
    moves = moves * stats.binom.pmf(ill - caught, ill[:, None], 1 - RECOVERY)
    chances, terms = stats.binom.pmf(ill, PEOPLE, SEEDED) * (well + ill == PEOPLE), []
    for day, reading in enumerate(readings):
        chances = chances @ moves if day else chances
        chances = chances * stats.poisson.pmf(float(reading.values), ill + 0.1)
        terms.append(np.log(chances.sum()))
        chances = chances / chances.sum()
    return np.array(terms)


def exact_posterior(readings):
    """The mean and the deviation of the rate, and the log evidence."""
    grid = np.linspace(0.002, 0.398, 100)
    weights = np.exp([exact_terms(readings, rate).sum() for rate in grid])
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5, np.log(weights.mean())
