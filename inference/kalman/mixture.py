"""The belief of an unscented filter: normal distributions, one for each hypothesis about an agent.

A hypothesis is a combination of the lasting discrete sites. The joint form has one for the crowd.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from inference.cloud import Cloud
from inference.kalman.layout import Combinations, Layout
from inference.kalman.placing import balanced_normals, staggered
from inference.kalman.sigma import as_block_matrices, root
from inference.state import State

CLOUD_ROWS = 256


@dataclass(frozen=True)
class Mixture:
    layout: Layout
    combinations: Combinations
    joint: bool
    others: State
    """`[hypotheses, agents]`: the fields that are not in the vector."""
    mean: Tensor
    """`[hypotheses, agents, size]`."""
    covariance: Tensor
    """`[hypotheses, agents, size, size]`, or `[1, 1, agents * size, agents * size]` if joint."""
    weights: Tensor
    """`[hypotheses, agents]`, given presence. Zero marks a spare place."""
    presence: Tensor
    absorbed: Tensor
    """`[agents]`: whether the coming reading is already in, as it is for those who join by it."""
    log_evidence: Tensor
    """`[agents]`, gathered since the last update. Only its sum has a meaning if joint."""
    log_densities: Tensor | None = None
    """`[agents]`: all the evidence of the last update, if local."""
    skewed: bool = False
    """Whether a step's noise is other than normal and added, so that it takes many points."""
    chained: bool = False
    """Whether the chances of a step's discrete sites depend on each other's new values."""

    def at(self, offsets: Tensor) -> State:
        """States at `[points, hypotheses, ...]` offsets from the means, a row for each pair."""
        vectors = self.mean + offsets.reshape(len(offsets), *self.mean.shape)
        others = self.others.map(lambda v: v.expand(len(offsets), *v.shape).flatten(0, 1))
        return others.replace(**self.layout.unpack(vectors.flatten(0, 1)))

    def at_time(self, time: float) -> Mixture:
        return replace(self, others=self.others.at(time))

    def centres(self) -> State:
        return self.others.replace(**self.layout.unpack(self.mean))

    def select(self, slots: Tensor) -> Mixture:
        size = self.layout.size
        components = (slots.unsqueeze(-1) * size + torch.arange(size)).flatten()
        kept = self.covariance[:, :, components][..., components] if self.joint else None
        return replace(
            self,
            others=self.others.select(slots),
            mean=self.mean[:, slots],
            covariance=self.covariance[:, slots] if kept is None else kept,
            weights=self.weights[:, slots],
            presence=self.presence[slots],
            absorbed=self.absorbed[slots],
            log_evidence=self.log_evidence[slots],
        )

    def pick(self, hypotheses: Tensor, weights: Tensor) -> Mixture:
        """A local mixture of each agent's `hypotheses`, `[count, agents]`."""
        index = (hypotheses, torch.arange(hypotheses.shape[1]))
        return replace(
            self,
            others=self.others.gather(hypotheses),
            mean=self.mean[index],
            covariance=self.covariance[index],
            weights=weights,
        )

    def likeliest(self, most: int) -> Mixture:
        """In order of weight, so that neighbours meet each other's best hypotheses."""
        order, weights = heaviest(self.weights, most)
        return self.pick(order, weights / weights.sum(0))

    def joined(self, arrivals: Mixture) -> Mixture:
        """With the agents of a local mixture appended."""
        count = max(len(self.weights), len(arrivals.weights))
        old, new = self._padded(count), arrivals._padded(count)
        if self.joint:
            blocks = (old.covariance[0, 0], as_block_matrices(new.covariance, joint=True)[0, 0])
            covariance = torch.block_diag(*blocks)[None, None]  # type: ignore[no-untyped-call]
        else:
            covariance = torch.cat([old.covariance, new.covariance], dim=1)
        return replace(
            self,
            others=State.concatenate([old.others, new.others], dim=1),
            mean=torch.cat([old.mean, new.mean], dim=1),
            covariance=covariance,
            weights=torch.cat([old.weights, new.weights], dim=1),
            presence=torch.cat([old.presence, new.presence]),
            absorbed=torch.cat([old.absorbed, new.absorbed]),
            log_evidence=torch.cat([old.log_evidence, new.log_evidence]),
        )

    def cloud(self) -> Cloud:
        """Points that have each hypothesis's mean and covariance exactly."""
        hypotheses, agents, size = self.mean.shape
        if self.joint:
            factor = root(self.covariance, self.covariance[0, 0].diagonal() > 0)
            count = max(CLOUD_ROWS, 2 * factor.shape[-1])
            offsets = balanced_normals(count, factor.shape[-1]) @ factor[0, 0].T
        else:
            count = 2 * max(CLOUD_ROWS // 2 // hypotheses, size)
            normals = staggered(balanced_normals(count, size), agents)
            offsets = torch.einsum("haij,paj->phai", root(self.covariance), normals)
        # A hypothesis's points lie together. If the weights repeated with a period, evenly
        # spaced draws could fall in step with it, and meet only a few hypotheses.
        vectors = (self.mean + offsets.reshape(count, *self.mean.shape)).transpose(0, 1)
        others = self.others.map(lambda value: value.repeat_interleave(count, 0))
        points = others.replace(**self.layout.unpack(vectors.flatten(0, 1)))
        return self.with_absence(points, self.weights.repeat_interleave(count, 0) / count)

    def with_absence(self, draws: State, weights: Tensor, chain: bool = False) -> Cloud:
        """A cloud of draws given presence, and one more row for having left."""
        here = draws.replace(present=torch.ones(draws.shape, dtype=torch.bool))
        gone = here.map(lambda value: value[:1]).replace(present=~here.present[:1])
        weights = torch.cat([weights * self.presence, 1 - self.presence.unsqueeze(0)])
        return Cloud(State.concatenate([here, gone], dim=0), weights, True, chain, self.joint)

    def _padded(self, count: int) -> Mixture:
        spare = count - len(self.weights)
        if not spare:
            return self
        rows = torch.cat([torch.arange(len(self.weights)), torch.zeros(spare, dtype=torch.long)])
        weights = torch.cat([self.weights, self.weights.new_zeros(spare, self.weights.shape[1])])
        return self.pick(rows.unsqueeze(-1).expand(weights.shape), weights)


def heaviest(weights: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The rows and weights of each column's largest. A spare place repeats the first row."""
    needed = int((weights > 0).sum(0).max()) if weights.numel() else 1
    kept, rows = weights.topk(max(1, min(most, needed)), dim=0)
    return torch.where(kept > 0, rows, rows[:1]), kept
