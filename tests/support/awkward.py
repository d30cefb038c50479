"""Programs on which a shortcut fails: late, in one place, or where agents interact."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

from inference import Gaussian, Model, Sensor, State, Sticky, Tracker, real

SPREADS, DRIFTS = real([0.1, 0.2, 0.4, 0.8, 1.6, 3.2]), real(np.linspace(-1, 1, 40))
STOPS = 400 * real(np.arange(1, 11))


class Seen(Sensor):
    def __init__(self, noise=0.5, law=Gaussian):
        self.scale, self.law = noise, law

    def distribution(self, state):
        return self.law(state.position, self.scale)


def near_zero(name="position"):
    return pyro.sample(name, Gaussian(torch.zeros(1), 1.0))


def ignore_probes(monkeypatch):
    """A wrong UKF, which keeps its shortcuts whatever its probes show."""
    for limit in ("TOLERANCE", "NEARLY_LINEAR"):
        monkeypatch.setattr(f"inference.kalman.unscented.{limit}", torch.inf)


def filtered(model, method, readings, sensor=None, **options):
    """The last cloud, and the log evidence."""
    tracker = Tracker(model, sensor or Seen(), method, **options)
    estimates = [tracker.update(reading) for reading in readings]
    return estimates[-1].cloud, sum(each.statistics[0]["log_evidence"] for each in estimates)


class Late(Model):
    """An attribute sets a step's noise, but only from t = 20."""

    approximated = ("kind",)

    def applies(self, state):
        return torch.tensor(state.time >= 20)

    def start(self, midway):
        kind = pyro.sample("kind", dist.Categorical(torch.ones(6)))
        return State(kind=kind, position=near_zero())

    def step(self, state, dt):
        law = Gaussian(
            state.position + 1.5, torch.where(self.applies(state), SPREADS[state.kind], 0.1)
        )
        return state.replace(position=pyro.sample("position", law))


class Regional(Late):
    def applies(self, state):
        return state.position[..., 0] > 30


class Ratchet(Model):
    """From t = 20, a step adds the size of its noise."""

    def start(self, midway):
        return State(position=near_zero())

    def step(self, state, dt):
        push = near_zero("push")
        return state.replace(
            position=state.position + (push.abs() if state.time >= 20 else 0.3 * push)
        )


class Drifting(Model):
    """Forty drifts, which an agent chooses afresh at this rate."""

    def __init__(self, rate=0.0):
        self.rate = rate

    def law(self, state):
        return dist.Categorical((1 - self.rate) * torch.eye(40)[state.kind] + self.rate / 40)

    def start(self, midway):
        kind = pyro.sample("kind", dist.Categorical(torch.ones(40)))
        return State(kind=kind, position=near_zero())

    def step(self, state, dt):
        if self.rate:
            state = state.replace(kind=pyro.sample("kind", self.law(state)))
        moved = state.position + DRIFTS[state.kind].unsqueeze(-1)
        return state.replace(position=pyro.sample("position", Gaussian(moved, 0.1)))


class Hopping(Drifting):
    """A new drift is chosen within about `reach` places of the old one."""

    def __init__(self, rate, reach):
        self.rate, self.reach = rate, reach

    def law(self, state):
        apart = (torch.arange(40) - state.kind.unsqueeze(-1)) / self.reach
        return Sticky(state.kind, self.rate, (-apart.double().square()).softmax(-1))


class Wells(Model):
    """From t = 20, agents fall into one of many wells, between which a reading cannot tell."""

    def start(self, midway):
        return State(position=near_zero())

    def step(self, state, dt):
        moved = state.position + (state.time >= 20) * (3 * state.position).sin()
        return state.replace(position=pyro.sample("position", Gaussian(moved, 0.3)))


class Buses(Model):
    """Each boarder costs 3 s, so buses bunch."""

    time_step = 10.0
    demand = PyroSample(dist.LogNormal(-3.0, 0.5))

    def start(self, midway):
        position = pyro.sample("position", Gaussian(torch.zeros(1), 10.0))
        dwell = torch.zeros(position.shape[:2])
        return State(position=position, dwell=dwell, served=torch.zeros(*dwell.shape, len(STOPS)))

    def step(self, state, dt):
        moving, now = (dt - state.dwell).clamp(0, dt), state.time + dt
        law = Gaussian(state.position + 8 * moving.unsqueeze(-1), 1 + moving)
        position = pyro.sample("position", law)
        reached = (position >= STOPS) & (state.served == 0)
        waited = ((now - state.served.amax(1, keepdim=True)).clamp(0, 400) * reached).sum(-1)
        boarding = pyro.sample("boarding", dist.Poisson(self.demand * waited + 1e-6))
        dwell, served = (state.dwell - dt).clamp(min=0) + 3 * boarding, state.served
        return state.replace(
            position=position, dwell=dwell, served=served.masked_fill(reached, now)
        )


class Swabs(Sensor):
    def distribution(self, state):
        return dist.Bernoulli(0.1 + 0.5 * (state.health == 1).unsqueeze(-1)).to_event(1)


class Infection(Model):
    """Well, ill or over it, in homes of three who have neighbouring slots."""

    beta = PyroSample(dist.Uniform(0.0, 1.0))

    def start(self, midway):
        health = pyro.sample("health", dist.Categorical(real([0.75, 0.25, 0.0])))
        return State(health=health, home=(torch.arange(health.shape[1]) // 3).expand(health.shape))

    def step(self, state, dt):
        well, ill, over = ((state.health == value).double() for value in range(3))
        homes = torch.arange(ill.shape[1]) // 3
        caught = 1 - (1 - self.beta) ** (ill @ (homes[:, None] == homes).double() - ill)
        chances = torch.stack(
            [well * (1 - caught), well * caught + 0.8 * ill, 0.2 * ill + over], -1
        )
        return state.replace(health=pyro.sample("health", dist.Categorical(chances)))

    def sensor(self):
        return Swabs()


class Households(Infection):
    together = "home"


def homes(agents, size=3):
    return {str(agent): {"home": agent // size} for agent in range(agents)}


def infection_evidence(beta, readings):
    """By enumerating a home's 27 states."""
    states = np.array(list(itertools.product(range(3), repeat=3)))
    well, ill, over = (states == value for value in range(3))
    caught = 1 - (1 - beta) ** (ill @ (1 - np.eye(3)))
    each = np.stack([well * (1 - caught), well * caught + 0.8 * ill, 0.2 * ill + over], -1)
    moves = np.prod([each[:, person, states[:, person]] for person in range(3)], 0)
    chances, positive = np.array([0.75, 0.25, 0])[states].prod(1), 0.1 + 0.5 * ill
    for day, reading in enumerate(readings):
        results = reading.values.numpy().reshape(-1, 1, 3) > 0
        fit = np.where(results, positive, 1 - positive).prod(-1)
        chances = (chances @ moves if day else chances) * fit
    return np.log(chances.sum(1)).sum()
