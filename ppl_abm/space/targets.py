"""The points that people walk to, and whether they have reached them."""

from __future__ import annotations

from math import nan

import torch
from numba import prange
from torch import Tensor

from inference.compiled import Array, arrays, kernel
from inference.state import squared_length


def points_along(centres: Tensor, halves: Tensor, gate: Tensor, offset: Tensor) -> Tensor:
    """`[..., 2]`: each gate's centre, plus `offset` times its half. NaN for no such gate."""
    gate, offset = torch.broadcast_tensors(gate, offset)  # type: ignore[no-untyped-call]
    points = torch.empty((gate.numel(), 2), dtype=torch.float64)
    _points_along(*arrays(centres, halves, gate.flatten(), offset.flatten(), points))
    return points.view(*gate.shape, 2)


@kernel
def _points_along(centres: Array, halves: Array, gate: Array, offset: Array, points: Array) -> None:
    for row in prange(len(points)):
        g = gate[row]
        for axis in range(2):
            exists = 0 <= g < len(centres)
            points[row, axis] = centres[g, axis] + offset[row] * halves[g, axis] if exists else nan


def points_along_twin(centres: Tensor, halves: Tensor, gate: Tensor, offset: Tensor) -> Tensor:
    return centres[gate] + offset.unsqueeze(-1) * halves[gate]


def short_of(position: Tensor, target: Tensor, radius: float) -> Tensor:
    """Whether each agent of `[particles, agents, 2]` is still at least `radius` from its target."""
    short = torch.empty(position.shape[:-1], dtype=torch.bool)
    _short_of(*arrays(position, target.expand_as(position), short), radius**2)
    return short


@kernel
def _short_of(position: Array, target: Array, short: Array, squared_radius: float) -> None:
    for p in prange(len(short)):
        for a in range(short.shape[1]):
            x, y = target[p, a, 0] - position[p, a, 0], target[p, a, 1] - position[p, a, 1]
            short[p, a] = x * x + y * y >= squared_radius


def short_of_twin(position: Tensor, target: Tensor, radius: float) -> Tensor:
    return squared_length(target - position) >= radius**2
