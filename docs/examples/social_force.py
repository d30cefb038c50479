import pyro
import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

from inference import Choice, Gaussian, State
from ppl_abm import Scene
from ppl_abm.models import CrowdModel, neighbours

CORRIDOR = {
    "floor": {"outline": [(0, 0), (20, 0), (20, 6), (0, 6)]},
    "gates": [
        {"name": "west", "ends": [(0, 2), (0, 4)]},
        {"name": "east", "ends": [(20, 2), (20, 4)]},
    ],
    "sensor": {"noise": 0.2},
}


class SocialForce(CrowdModel):
    """People are pulled towards an exit, and pushed apart by their neighbours."""

    time_step = 0.2
    attributes = ("exit", "speed")
    relaxation = PyroSample(dist.LogNormal(-0.7, 0.5))  # seconds to regain the desired velocity
    repulsion = PyroSample(dist.HalfNormal(3.0))  # m/s² between two people at one point

    @classmethod
    def default_scene(cls):
        return Scene(model=cls.name, **CORRIDOR)

    def start(self, midway):
        low, high = torch.tensor(self.walled_bounds()).view(2, 2)
        return State(
            position=pyro.sample("position", dist.Uniform(low, high).to_event(1)),
            velocity=pyro.sample("velocity", Gaussian(torch.zeros(2), 1.0)),
            exit=pyro.sample("exit", Choice(self.exits.share)),
            speed=pyro.sample("speed", dist.LogNormal(0.25, 0.15)),
        )

    def step(self, state, dt):
        near = neighbours(state, radius=3.0)
        push = near.sum(self.repulsion * near.direction * torch.exp(-near.distance / 0.8))
        way = self.exit_point(state) - state.position
        distance = way.norm(dim=-1)
        desired = way * (state.speed / distance).unsqueeze(-1)
        pull = (desired - state.velocity) / self.relaxation.unsqueeze(-1)
        expected = state.velocity + dt * (pull + push)
        velocity = pyro.sample("velocity", Gaussian(expected, 0.3 * dt**0.5))
        leaves = pyro.sample("leaves", dist.Bernoulli(torch.sigmoid((0.7 - distance) / 0.1)))
        position = state.position + dt * velocity
        return state.replace(position=position, velocity=velocity, present=leaves == 0)
