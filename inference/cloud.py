"""A belief as weighted samples: the one form in which every method reports."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from inference.distributions import unit_uniform
from inference.numerics.medians import medians
from inference.numerics.moments import moments
from inference.numerics.resampling import systematic
from inference.state import State

SURE = 1e-9


@dataclass(frozen=True)
class Cloud:
    """Weighted particles of some agents. `state` has fields `[particles, agents, ...]`.

    Summaries other than `presence` are conditional on the agent being present. For an agent that
    has left in every particle, they describe where it left.
    """

    state: State
    weights: Tensor
    """`[particles, agents]`, or `[particles, 1]` if shared by the crowd; columns sum to one."""
    exact: bool = False
    """Whether the points represent a known distribution, so that covariances need no widening."""
    chain: bool = False
    """Whether the rows are the states of a Markov chain, whose order `draw` must keep."""
    joint: bool = False
    """Whether each row is one draw of the whole crowd, even though each agent has its own weights.
    A cloud whose agents share their weights is always treated as joint."""
    survival: Tensor | None = None
    """For a forecast that kept its agents inside: the chance that each would stay, `[agents]`."""

    @staticmethod
    def pool(clouds: Sequence[Cloud]) -> Cloud:
        """An equal mixture of clouds over the same agents."""
        if len(clouds) == 1:
            return clouds[0]
        state = State.concatenate([cloud.state for cloud in clouds], dim=0)
        weights = torch.cat([cloud.weights for cloud in clouds]) / len(clouds)
        return replace(clouds[0], state=state, weights=weights)

    def joined(self, others: Cloud) -> Cloud:
        """With the agents of another cloud after its own."""
        if not others.state.shape[1]:
            return self
        rows, states, weights = max(len(self.weights), len(others.weights)), [], []
        for each in (self, others):
            own = len(each.weights)
            states.append(each.state.gather((torch.arange(rows) % own).unsqueeze(1)))
            padding = (0, 0, 0, rows - own)
            weights.append(torch.nn.functional.pad(each.weights.expand(each.state.shape), padding))
        return Cloud(State.concatenate(states, dim=1), torch.cat(weights, 1), self.exact)

    def select(self, agents: Tensor) -> Cloud:
        """The cloud of the slots `agents`, in that order."""
        shared = self.weights.shape[1] == 1
        weights = self.weights if shared else self.weights[:, agents]
        return replace(self, state=self.state.select(agents), weights=weights)

    @cached_property
    def presence(self) -> Tensor:
        """The probability that each agent is present, `[agents]`."""
        return (self.weights * self.state.present).sum(0).clamp(max=1.0)

    @cached_property
    def weights_if_present(self) -> Tensor:
        """`[particles, agents]`: the weights given presence. Each column sums to one."""
        kept = self.weights * (self.state.present | (self.presence == 0))
        return kept / kept.sum(0)

    @property
    def centres(self) -> Cloud:
        """A smaller cloud for averages of slowly changing fields: for a mixture of normals, one
        point at each component's mean. Any other cloud returns itself."""
        return self

    def mean(self, field: str) -> Tensor:
        """The weighted mean of a `field`, `[agents, ...]`, in its own units."""
        mean = self._moments(field)[0]
        return mean.reshape(len(mean), *self._event_shape(field))

    def median(self, field: str) -> Tensor:
        """The geometric median `[agents, axes]` of a field of vectors. Unlike the mean, it stays on
        the likelier branch where futures part."""
        return medians(self.state[field], self.weights_if_present, self.mean(field))

    def covariance(self, field: str) -> Tensor:
        """`[agents, axes, axes]`, widened if the weight rests on very few particles.

        The widening is negligible in a healthy cloud, and keeps one with a single survivor from
        claiming certainty.
        """
        return self._moments(field)[1]

    def probabilities(self, field: str, options: int) -> Tensor:
        """The chance of each value of a discrete field, `[agents, options]`."""
        totals = self.weights.new_zeros(options, self.state.shape[1])
        return totals.scatter_add_(0, self.state[field].long(), self.weights_if_present).T

    def count_probabilities(self, counted: Tensor) -> Tensor:
        """The distribution `[agents + 1]` of the number of agents for whom `counted` is true."""
        agents = counted.shape[1]
        totals = self.weights.new_zeros(agents + 1)
        if self.weights.shape[1] == 1:
            return totals.scatter_add_(0, counted.sum(1), self.weights[:, 0])
        chances = (self.weights * counted).sum(0)
        if not self.joint or not agents:
            return _sum_of_trials(chances.unsqueeze(0), totals.new_ones(1))
        # The rows hold the dependence. What an agent's own weights add to it is independent.
        rows = self.weights_if_present.mean(1)
        shares = rows @ counted.double()
        kept, added = chances / shares, (chances - shares) / (1 - shares)
        return _sum_of_trials(torch.where(counted, kept, added).nan_to_num().clamp(0, 1), rows)

    def count_present(self) -> Tensor:
        """The distribution, `[agents + 1]`, of how many agents are present."""
        return self.count_probabilities(self.state.present)

    def draw(self, count: int) -> State:
        """`count` equally weighted draws of each agent, `[count, agents, ...]`, in random order
        unless they are a chain.
        """
        weights, shared = self.weights_if_present, self.weights.shape[1] == 1
        offsets = unit_uniform((1 if shared or self.joint else weights.shape[1],))
        chosen = systematic(weights, offsets.expand(weights.shape[1]), count)
        if shared and weights.shape[1] > 1 and not self.state.present.all():
            # Whole rows are drawn, and only an agent that has left a row takes a draw of its own.
            rows = systematic(self.weights, offsets, count)
            chosen = torch.where(
                self.state.present[rows[:, 0]], rows, chosen[torch.randperm(count)]
            )
        # One order for all keeps together the agents of a row, who have been avoiding each other.
        return self.state.gather(chosen if self.chain else chosen[torch.randperm(count)])

    def draw_with_absence(self, count: int) -> State:
        """As `draw`, but each agent is present only as often as it is likely to be."""
        present = self.state.present
        everyone = self.state.replace(present=torch.ones_like(present), _present=present)
        fields = dict(replace(self, state=everyone).draw(count))
        fields["present"] = fields.pop("_present")
        return State(time=self.state.time, **fields)

    def _moments(self, field: str) -> tuple[Tensor, Tensor]:
        if field not in self._known_moments:
            self._known_moments[field] = self._summary(field)
        return self._known_moments[field]

    def _summary(self, field: str) -> tuple[Tensor, Tensor]:
        values = self.state[field].double()
        vectors = values if values.dim() == 3 else values.unsqueeze(-1)
        return moments(vectors, self.weights_if_present, not self.exact)

    def _event_shape(self, field: str) -> tuple[int, ...]:
        return self.state[field].shape[2:]

    @cached_property
    def _known_moments(self) -> dict[str, tuple[Tensor, Tensor]]:
        return {}


def _sum_of_trials(chances: Tensor, weights: Tensor) -> Tensor:
    """The law of a sum of Bernoulli trials `[rows, trials]`, mixed over rows by `weights`."""
    sure = (chances >= 1 - SURE).all(0)
    doubtful = chances[:, ~sure & (chances > SURE).any(0)]
    size, least = doubtful.shape[1] + 1, int(sure.sum())
    totals = weights.new_zeros(chances.shape[1] + 1)
    if size == 1:
        totals[least] = weights.sum()
        return totals
    roots = torch.polar(weights.new_ones(size), torch.arange(size).double() * (2 * math.pi / size))
    characteristic = sum(
        weight * (1 + row.unsqueeze(-1) * (roots - 1)).prod(0)
        for weight, row in zip(weights, doubtful, strict=True)
    )
    totals[least : least + size] = (torch.fft.fft(characteristic).real / size).clamp(min=0)
    return totals
