"""The density of a normal bump at each gate, aligned with it."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from inference.compiled import Array, arrays, light_kernel

# In squared standard deviations. Further off a bump is zero, which spares most of the work.
FARTHEST = 80.0


def bumps(position: Tensor, centres: Tensor, axes: Tensor, peaks: Tensor) -> Tensor:
    """`[..., gates]`. `axes` is `[gates, 2, 2]`: each row takes an offset to standard units."""
    points = position.reshape(-1, 2)
    values = torch.zeros((len(points), len(peaks)), dtype=torch.float64)
    _bumps(*arrays(points, centres, axes, peaks, values))
    return values.view(*position.shape[:-1], len(peaks))


@light_kernel
def _bumps(points: Array, centres: Array, axes: Array, peaks: Array, values: Array) -> None:
    for row in range(len(points)):
        for gate in range(len(peaks)):
            x, y = points[row, 0] - centres[gate, 0], points[row, 1] - centres[gate, 1]
            along = axes[gate, 0, 0] * x + axes[gate, 0, 1] * y
            across = axes[gate, 1, 0] * x + axes[gate, 1, 1] * y
            square = along * along + across * across
            if square < FARTHEST:
                values[row, gate] = peaks[gate] * math.exp(-0.5 * square)


def bumps_twin(position: Tensor, centres: Tensor, axes: Tensor, peaks: Tensor) -> Tensor:
    standard = torch.einsum("gij,...gj->...gi", axes, position.unsqueeze(-2) - centres)
    square = standard.square().sum(-1)
    return peaks * (-0.5 * square).exp() * (square < FARTHEST)
