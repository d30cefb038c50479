import pyro
import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

from inference import Chance, Model, Sensor, State


class Outbreak(Model):
    """An infection spreads in homes of four, and in the street. A step is a day."""

    home = PyroSample(dist.Beta(2.0, 12.0))  # the daily chance of catching it from a housemate
    street = PyroSample(dist.LogNormal(-1.9, 0.4))  # a day's risky meetings outside, for each case
    recovery = PyroSample(dist.Beta(6.0, 18.0))  # the daily chance of getting well

    def __init__(self, people=60):
        homes = torch.arange(people) // 4
        self.lives_in = torch.nn.functional.one_hot(homes).float()  # [people, homes]

    def start(self, midway):
        ill = pyro.sample("seeded", Chance(0.02)) == 1
        return State(ill=ill, immune=ill & False, new=ill)

    def step(self, state, dt):
        ill = state.ill.float()
        at_home = ill @ self.lives_in @ self.lives_in.T
        risk = self.street * ill.mean(-1, keepdim=True) - torch.log1p(-self.home) * at_home
        chance = torch.where(state.ill, self.recovery, 1 - torch.exp(-dt * risk))
        changes = (pyro.sample("changes", Chance(chance)) == 1) & ~state.immune
        immune = state.immune | (changes & state.ill)
        return state.replace(ill=state.ill ^ changes, immune=immune, new=changes & ~state.ill)


class Clinic(Sensor):
    """It hears of about six in ten new cases, and of a few false ones."""

    channels = ("cases",)

    def distribution(self, state):
        return dist.Poisson(0.6 * state.new.sum(-1, keepdim=True) + 0.2)
