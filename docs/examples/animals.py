import pyro
import pyro.distributions as dist
import torch
from torch import nn

from inference import Model, Sensor, State

WATERHOLE = torch.tensor([-20.0, 0.0])  # metres from the mast


class Herd(Model):
    """Animals graze or roam, and drift back to a waterhole."""

    def start(self, midway):
        return State(
            roaming=pyro.sample("roaming", dist.Bernoulli(0.6)),
            position=pyro.sample("position", dist.Normal(WATERHOLE, 2.0).to_event(1)),
        )

    def step(self, state, dt):
        kept = 0.7**dt
        roaming = pyro.sample("roaming", dist.Bernoulli(kept * state.roaming + (1 - kept) * 0.6))
        expected = WATERHOLE + 0.9**dt * (state.position - WATERHOLE)
        spread = (0.5 + 1.5 * roaming.unsqueeze(-1)) * dt**0.5
        position = pyro.sample("position", dist.Normal(expected, spread).to_event(1))
        return state.replace(roaming=roaming, position=position)


class Mast(Sensor):
    """Reads a range, and a bearing as its cosine and sine, which do not jump at 180 degrees."""

    def distribution(self, state):
        distance = state.position.norm(dim=-1, keepdim=True)
        expected = torch.cat([distance, state.position / distance], dim=-1)
        return dist.Normal(expected, torch.tensor([0.4, 0.02, 0.02])).to_event(1)


class Spotter(nn.Module):
    """A guide: it proposes a behaviour, and then a move towards where the reading points."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 5))

    def forward(self, state, ahead):
        if not ahead.imminent:
            return
        distance, direction = ahead.observation.values.split([1, 2], dim=-1)
        miss = distance * nn.functional.normalize(direction, dim=-1) - state.position
        features = [miss.norm(dim=-1), state.roaming, state.position.norm(dim=-1) / 20]
        output = self.net(torch.stack(features, dim=-1))
        roaming = pyro.sample("roaming", dist.Bernoulli(logits=output[..., 0]))
        chosen = torch.where(roaming.unsqueeze(-1) == 1, output[..., 1:3], output[..., 3:])
        gain, spread = chosen[..., :1].sigmoid(), chosen[..., 1:].exp()
        pyro.sample("position", dist.Normal(state.position + gain * miss, spread).to_event(1))
