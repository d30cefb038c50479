import pyro
import pyro.distributions as dist
import torch

from inference import Gaussian, State, Switching
from ppl_abm import Scene
from ppl_abm.models import CrowdModel

FOYER = {
    "floor": {"outline": [(0, 0), (30, 0), (30, 20), (0, 20)]},
    "gates": [
        {"name": "west", "ends": [(0, 9), (0, 11)]},
        {"name": "east", "ends": [(30, 9), (30, 11)]},
    ],
    "sensor": {"noise": 0.5},
}


class Foyer(CrowdModel):
    """People mill about, until an alarm sends everyone to the nearest exit."""

    time_step = 0.5
    reading_interval = 1
    alarm = Switching(first=[1.0, 0.0], rates=[[0.0, 1 / 60], [0.0, 0.0]])

    @classmethod
    def default_scene(cls):
        return Scene(model=cls.name, **FOYER)

    def start(self, midway):
        return State(
            position=pyro.sample("position", Gaussian(torch.tensor([15.0, 10.0]), 3.0)),
            velocity=pyro.sample("velocity", Gaussian(torch.zeros(2), 0.4)),
        )

    def step(self, state, dt):
        ways = self.exits.centre - state.position.unsqueeze(-2)
        distance, nearest = ways.norm(dim=-1).min(-1)
        way = self.exits.centre[nearest] - state.position
        desired = way * (1.3 * self.alarm / distance).unsqueeze(-1)
        expected = state.velocity + dt * (desired - state.velocity) / 2.0
        velocity = pyro.sample("velocity", Gaussian(expected, 0.4 * dt**0.5))
        leaves = pyro.sample("leaves", dist.Bernoulli(torch.sigmoid((1.0 - distance) / 0.2)))
        position = state.position + dt * velocity
        return state.replace(position=position, velocity=velocity, present=leaves == 0)
