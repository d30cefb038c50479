"""A linear model with two shared parameters, and its exact likelihood."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

from inference import Model, Sensor, State, fix, simulate

NOISE = 0.5


class Reverting(Model):
    keep = PyroSample(dist.Uniform(0.0, 1.0))
    spread = PyroSample(dist.LogNormal(0.0, 1.0))

    def start(self, midway):
        return State(x=pyro.sample("x", dist.Normal(0.0, 1.0)))

    def step(self, state, dt):
        return state.replace(x=pyro.sample("x", dist.Normal(self.keep * state.x, self.spread)))


class Blurred(Sensor):
    def distribution(self, state):
        return dist.Normal(state.x, NOISE)


def readings_of(agents, steps, seed=0, **values):
    fix(model := Reverting(), {"keep": 0.7, "spread": 0.8} | values)
    return simulate(model, Blurred(), agents, steps, seed=seed).readings


def exact(readings, keep, spread, noise=NOISE, start=1.0):
    """The Kalman filter's log likelihood, for arrays of values."""
    keep, spread, noise = (np.asarray(each, float)[..., None] for each in (keep, spread, noise))
    mean, variance, total = 0.0, start**2, 0.0
    for reading in readings:
        miss, wide = reading.values.numpy() - mean, variance + noise**2
        total = total - 0.5 * (miss**2 / wide + np.log(2 * np.pi * wide)).sum(-1)
        mean = keep * (mean + variance / wide * miss)
        variance = keep**2 * variance * noise**2 / wide + spread**2
    return total


def on_a_grid(readings):
    """Each parameter's posterior mean and deviation, and the log evidence."""
    cuts = np.linspace(0.005, 0.995, 100), np.linspace(-2, 2, 201)
    keep, log_spread = np.meshgrid(*cuts)
    joint = exact(readings, keep, np.exp(log_spread)) - 0.5 * (log_spread**2 + np.log(2 * np.pi))
    evidence = float(torch.tensor(joint).logsumexp((0, 1))) + np.log(0.01 * 0.02)
    weights = np.exp(joint - joint.max())
    values = {"keep": keep, "spread": np.exp(log_spread)}
    return {name: summary(each, weights) for name, each in values.items()}, evidence


def summary(values, weights=None):
    mean = np.average(values, weights=weights)
    return mean, np.average((np.asarray(values) - mean) ** 2, weights=weights) ** 0.5
