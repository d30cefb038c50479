"""Posteriors with several modes, whose shares are known."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

from inference import Evaluated, Model, Reading, State, fix, simulate
from tests.support.shared_toys import Blurred, exact

SPREAD = 0.3


class Drifting(Model):
    """Everyone drifts by a function of the parameters, which is all that readings tell of them."""

    a = PyroSample(dist.Normal(0.1, 1.0))

    @staticmethod
    def drift(a):
        return a**2

    def start(self, midway):
        return State(x=pyro.sample("x", dist.Normal(0.0, 1.0)))

    def step(self, state, dt):
        drift = self.drift(*(getattr(self, name) for name in self.names))
        return state.replace(x=pyro.sample("x", dist.Normal(state.x + drift, SPREAD)))

    names = ("a",)


class Waving(Drifting):
    """Four modes, of unequal widths and masses."""

    @staticmethod
    def drift(a):
        return (a**2 - 1.2) ** 2 + 0.3 * a


class Flipping(Drifting):
    """Each value of a whole number has its own mode."""

    k = PyroSample(dist.Categorical(torch.tensor([0.2, 0.5, 0.3])))
    names = ("a", "k")

    @staticmethod
    def drift(a, k):
        return a * torch.tensor([-1.0, 2.0, 0.7])[k]


class Circling(Drifting):
    """A thin ring, which no few normals fit."""

    b = PyroSample(dist.Normal(0.0, 1.0))
    names = ("a", "b")

    @staticmethod
    def drift(a, b):
        return a**2 + b**2


def drifted(drift, agents=10, steps=14):
    fix(model := Drifting(), {"a": drift**0.5})
    return simulate(model, Blurred(), agents, steps, seed=0).readings


def on_a_line(kind, readings, **others):
    """A grid of `a`, and the likelihood times the prior of `a` on it, up to one constant."""
    grid = torch.linspace(-4, 4, 4001, dtype=torch.float64)
    # The log likelihood is quadratic in the drift.
    trials = [
        exact([Reading(r.time, r.ids, r.values - d * r.time) for r in readings], 1, SPREAD)
        for d in (0, 1, 2)
    ]
    curve = np.polyfit([0, 1, 2], trials, 2)
    logs = curve[0] * (kind.drift(grid, **others) + curve[1] / curve[0] / 2) ** 2
    return grid, (logs - (grid - 0.1) ** 2 / 2).exp()


class Formula:
    """Stands in for a `Likelihood`, with no filter. `a` has a standard normal prior."""

    method, noise, readings = None, None, ()

    def __init__(self, axes, log_posterior):
        prior = PyroSample(dist.Normal(torch.zeros(axes), 1.0))
        self.model = type("Plain", (Drifting,), {"a": prior})()
        self.log_posterior = log_posterior

    def evaluate(self, values, runner=None):
        a = values["a"][:, 0]
        found = self.log_posterior(a) - dist.Normal(0.0, 1.0).log_prob(a).sum(1)
        return Evaluated(found, torch.zeros(len(a)).bool(), "")

    def audit(self, values):
        return []


class Peaks(Formula):
    """The posterior is this mixture of round normals, and the evidence is one."""

    def __init__(self, means, widths, shares):
        self.means, self.shares = torch.tensor(means, dtype=torch.float64), torch.tensor(shares)
        parts = dist.Normal(self.means, torch.tensor(widths).unsqueeze(1)).to_event(1)
        mixture = dist.MixtureSameFamily(dist.Categorical(self.shares), parts)
        super().__init__(self.means.shape[1], mixture.log_prob)

    def found(self, tree):
        """`[chains, modes]`: the share of the draws that is nearest to each mean."""
        nearest = torch.cdist(torch.tensor(tree["posterior"]["a"].values), self.means).argmin(-1)
        return np.eye(len(self.means))[nearest].mean(1)
