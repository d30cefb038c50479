"""Who is near whom, for a model's `step`."""

import math

import numpy as np
import torch
from numba import prange
from torch import Tensor

from inference import Array, State, compiled
from ppl_abm.space.cells import add_to_cell, clear_cells, find_near, table_side


class Neighbours:
    """Each pair of an agent and one of its neighbours, as tensors `[pairs, particles, values]`.

    So a parameter `[particles, 1]` broadcasts against them. Particles with fewer pairs are padded
    with some that `sum` leaves out.
    """

    distance: Tensor
    """The distance within each pair, `[pairs, particles, 1]`, in metres."""
    direction: Tensor
    """`[pairs, particles, 2]`: the unit vector from the neighbour to the agent, or zero if they
    are at one point."""

    def __init__(self, state: State, agent: Tensor, other: Tensor, radius: Tensor) -> None:
        self._shape, self._agent, self._other = state.shape, agent, other
        offset = self.own(state.position) - self.other(state.position)
        self.distance = offset.norm(dim=-1, keepdim=True)
        self.direction = offset / self.distance.clamp(min=1e-12)
        self._real = (agent != other).unsqueeze(-1) & (self.distance <= radius)

    def own(self, field: Tensor) -> Tensor:
        """Look up a field `[particles, agents, ...]` for the agent of each pair."""
        return self._pick(field, self._agent)

    def other(self, field: Tensor) -> Tensor:
        """Look up a field `[particles, agents, ...]` for the neighbour of each pair."""
        return self._pick(field, self._other)

    def sum(self, values: Tensor | float) -> Tensor:
        """Sum over each agent's neighbours, giving `[particles, agents, values]`, or
        `[particles, agents]` if there is one value."""
        terms = torch.where(self._real, values, 0.0).double().transpose(0, 1)
        agents = self._agent.T.unsqueeze(-1).expand_as(terms)
        return (
            terms.new_zeros(*self._shape, terms.shape[-1]).scatter_add(1, agents, terms).squeeze(-1)
        )

    def _pick(self, field: Tensor, slots: Tensor) -> Tensor:
        rows = field.expand(*self._shape, *field.shape[2:]).unsqueeze(-1).flatten(2)
        return rows[torch.arange(self._shape[0]), slots]


def neighbours(state: State, radius: Tensor | float) -> Neighbours:
    """The pairs of those present whose `position`s are within `radius` metres, in each particle.

    `radius` is a number, or `[particles, 1]`. At a given density the cost is linear in the crowd.
    """
    radius = torch.as_tensor(radius, dtype=torch.float64)
    if not 0 < (reach := float(radius.max())) < math.inf or state.position.shape[2:] != (2,):
        raise ValueError("neighbours needs a finite radius above zero, and positions with 2 axes")
    particles, agents = state.shape
    crowd = (*compiled.arrays(state.position.detach(), state.present), reach, table_side(agents))
    counts = np.zeros(particles, np.int64)
    for _ in range(2):  # once to count the pairs, and once with room for them
        pairs = np.zeros((2, particles, counts.max(initial=0)), np.int64)
        _near_pairs(*crowd, pairs, counts)
    agent, other = torch.from_numpy(pairs).mT
    return Neighbours(state, agent, other, radius)


@compiled.kernel
def _near_pairs(
    position: Array, present: Array, radius: float, side: int, pairs: Array, counts: Array
) -> None:
    particles, agents = present.shape
    for p in prange(particles):
        first, points, count = np.empty((side, side), np.int32), position[p], 0
        following, found = np.empty(agents, np.int32), np.empty(agents + 1, np.int32)
        inside: Array = np.flatnonzero(present[p])
        clear_cells(first)
        for i in inside:
            add_to_cell(i, points, radius, first, following)
        for i in inside:
            near = find_near(points[i, 0], points[i, 1], i, points, radius, first, following, found)
            for k in range(min(near, pairs.shape[2] - count)):
                pairs[0, p, count + k], pairs[1, p, count + k] = i, found[k]
            count += near
        counts[p] = count
