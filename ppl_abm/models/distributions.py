"""Distributions for where on the floor someone is first seen."""

import math
from collections.abc import Sequence

import torch
from pyro.distributions import constraints
from torch import Tensor

from inference import Broadcasting, Choice, real, standard_normal, unit_uniform
from ppl_abm.space.gates import Gates, bumps

NARROWEST_GATE = 0.2


class Anywhere(Broadcasting):
    """Uniform over a box. The density goes on beyond it, since a noisy reading may fall there."""

    support = constraints.real_vector

    def __init__(self, bounds: Sequence[float]) -> None:
        self.low, self.size = real(bounds[:2]), real(bounds[2:]) - real(bounds[:2])
        super().__init__((), (2,))

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        return self.low + self.size * unit_uniform(self.shape(torch.Size(sample_shape)))

    def log_prob(self, value: Tensor) -> Tensor:
        return (-self.size.prod().log()).expand(value.shape[:-1])


class FirstSight(Broadcasting):
    """Near one of the entrances, or with probability `inside` anywhere on the floor."""

    support = constraints.real_vector

    def __init__(self, entrances: Gates, anywhere: Anywhere, inside: float) -> None:
        self.entrances, self.anywhere = entrances, anywhere
        self.shares = torch.cat([(1 - inside) * entrances.share, real([inside])])
        self.along = (entrances.half.norm(dim=-1) / math.sqrt(3)).clamp(min=NARROWEST_GATE)
        self.across = entrances.depth.clamp(min=NARROWEST_GATE)
        axes = entrances.along / self.along[:, None], entrances.across / self.across[:, None]
        self._axes = torch.stack(axes, dim=1)
        self._peaks = self.shares[:-1] / (2 * math.pi * self.along * self.across)
        self._ones = torch.ones_like(self._peaks)  # a product with them is a quick sum
        super().__init__((), (2,))

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape)
        source = Choice(self.shares).sample(shape)
        gate, gates = source.clamp(max=len(self.entrances) - 1), self.entrances
        along = (self.along[gate] * standard_normal(shape)).unsqueeze(-1) * gates.along[gate]
        across = (self.across[gate] * standard_normal(shape)).unsqueeze(-1) * gates.across[gate]
        at_gate = gates.centre[gate] + along + across
        return torch.where((source == gate).unsqueeze(-1), at_gate, self.anywhere.sample(shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return (self._at_gates(value) @ self._ones + self._inside(value)).log()

    def entry_probabilities(self, position: Tensor) -> Tensor:
        """`[..., entrances]`. Someone found inside may have come by any entrance."""
        joint = self._at_gates(position)
        joint.addcmul_(self._inside(position)[..., None], self.entrances.share)
        return joint.div_(joint @ self._ones[:, None])

    def _at_gates(self, position: Tensor) -> Tensor:
        return bumps(position, self.entrances.centre, self._axes, self._peaks)

    def _inside(self, position: Tensor) -> Tensor:
        return self.shares[-1] * self.anywhere.log_prob(position).exp()
