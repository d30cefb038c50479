"""A belief as weighted samples: the one form in which every method reports."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from inference.resampling import systematic
from inference.state import State, like


@dataclass(frozen=True)
class Cloud:
    """Summaries other than `presence` are conditional on the agent being present.

    For an agent that has left in every particle, they describe where it left.
    """

    state: State
    weights: Tensor
    """`[particles, agents]`, or `[particles, 1]` if shared by the crowd; columns sum to one."""

    @staticmethod
    def pool(clouds: Sequence[Cloud]) -> Cloud:
        """An equal mixture of clouds over the same agents."""
        if len(clouds) == 1:
            return clouds[0]
        state = State.concatenate([cloud.state for cloud in clouds], dim=0)
        return Cloud(state, torch.cat([cloud.weights for cloud in clouds]) / len(clouds))

    def select(self, agents: Tensor) -> Cloud:
        shared = self.weights.shape[1] == 1
        return Cloud(self.state.select(agents), self.weights if shared else self.weights[:, agents])

    @cached_property
    def presence(self) -> Tensor:
        """The probability that each agent is present, `[agents]`."""
        return (self.weights * self.state.present).sum(0).clamp(max=1.0)

    @cached_property
    def weights_if_present(self) -> Tensor:
        kept = self.weights * (self.state.present | (self.presence == 0))
        return kept / kept.sum(0)

    def expectation(self, values: Tensor) -> Tensor:
        """The mean of any `[particles, agents, ...]` quantity."""
        return (like(self.weights_if_present, values) * values).sum(0)

    def mean(self, field: str) -> Tensor:
        return self.expectation(self.state[field])

    def covariance(self, field: str) -> Tensor:
        """`[agents, axes, axes]`, including the Monte Carlo error of the mean.

        That error is the particles' unweighted spread over their effective number. It is
        negligible in a healthy cloud, and keeps one with a single survivor from claiming certainty.
        """
        values = self.state[field]
        axes = (values if values.dim() == 3 else values.unsqueeze(-1)).permute(2, 0, 1).contiguous()
        weights = self.weights_if_present
        deviation = axes - (weights * axes).sum(1, keepdim=True)
        centred = axes - axes.mean(1, keepdim=True)
        spread = (centred.unsqueeze(1) * centred).mean(2)
        weighted = ((weights * deviation).unsqueeze(1) * deviation).sum(2)
        return (weighted + weights.square().sum(0) * spread).permute(2, 0, 1)

    def probabilities(self, field: str, options: int) -> Tensor:
        """`[agents, options]` for a discrete field."""
        totals = self.weights.new_zeros(options, self.state.shape[1])
        return totals.scatter_add_(0, self.state[field].long(), self.weights_if_present).T

    def draw(self, count: int, *, if_present: bool = True) -> State:
        """Equally weighted draws in random order. Shared weights give whole crowds, unless
        `if_present` conditions each agent on its own presence."""
        return self.state.gather(self.pick(count, if_present=if_present))

    def pick(self, count: int, *, if_present: bool = True) -> Tensor:
        """The particles that `draw` takes."""
        weights = self.weights_if_present if if_present else self.weights
        chosen = systematic(weights, torch.rand(weights.shape[1], dtype=weights.dtype), count)
        return chosen.gather(0, torch.rand(chosen.shape).argsort(0))
