"""A crowd model from nothing, which uses only what the first release had."""

from __future__ import annotations

import pyro
import pyro.distributions as dist
import torch

from inference import Chance, State
from ppl_abm.models import CrowdModel


class Walkers(CrowdModel):
    """People make for an exit at their own speed, with a velocity that relaxes towards it."""

    name = "concourse"  # it reads the scenes of that model, and none of their parameters
    time_step = 0.8
    attributes = ("exit", "speed")

    def entry_steps(self, agents: int) -> torch.Tensor:
        return torch.zeros(agents, dtype=torch.long)

    def start(self, midway: bool) -> State:
        low, high = torch.tensor(self.walled_bounds()).view(2, 2)
        return State(
            position=pyro.sample("position", dist.Normal((low + high) / 2, high - low).to_event(1)),
            velocity=pyro.sample("velocity", dist.Normal(torch.zeros(2), 1.0).to_event(1)),
            exit=pyro.sample("exit", dist.Categorical(self.exits.share)),
            speed=pyro.sample("speed", dist.LogNormal(0.2, 0.2)),
        )

    def step(self, state: State, dt: float) -> State:
        way = self.exit_point(state) - state.position
        distance = way.norm(dim=-1)
        desired = way * (state.speed / distance).unsqueeze(-1)
        expected = state.position + dt * torch.lerp(state.velocity, desired, 0.4)
        position = pyro.sample("position", dist.Normal(expected, 0.3 * dt).to_event(1))
        leaves = pyro.sample("leaves", Chance(0.001 + 0.5 * torch.sigmoid(2 - distance)))
        velocity = (position - state.position) / dt
        return state.replace(position=position, velocity=velocity, present=leaves == 0)
