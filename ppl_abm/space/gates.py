"""A scene's gates as tensors, indexed by a model's `entry` and `exit` sites.

With them go the kernels for the points that people walk to, and for where they are first seen.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numba import prange
from torch import Tensor

from inference import Array, compiled, real, squared_length
from ppl_abm.scene.schema import Gate

# In squared standard deviations. Further off a bump is zero, which spares most of the work.
FARTHEST = 80.0


class Gates:
    def __init__(self, gates: Sequence[Gate], compiled: bool = True) -> None:
        self._points = points_along if compiled else points_along_twin
        self.names = [gate.name for gate in gates]
        ends = real([gate.ends for gate in gates]).reshape(-1, 2, 2)
        self.centre = ends.mean(1)
        self.half = (ends[:, 1] - ends[:, 0]) / 2
        """From the centre to the second end."""
        self.depth = real([gate.depth for gate in gates])
        shares = real([gate.share for gate in gates])
        self.share = shares / shares.sum()
        angle = torch.atan2(self.half[:, 1], self.half[:, 0])
        self.along = torch.stack([angle.cos(), angle.sin()], -1)
        self.across = torch.stack([-angle.sin(), angle.cos()], -1)

    def __len__(self) -> int:
        return len(self.names)

    def point(self, gate: Tensor, offset: Tensor | None = None) -> Tensor:
        """The point at `offset` along each gate, from -1 at one end to 1 at the other."""
        if offset is None:
            return torch.nn.functional.embedding(gate, self.centre)  # a fast `self.centre[gate]`
        return self._points(self.centre, self.half, gate, offset)


def exit_table(entrances: Sequence[Gate], exits: Sequence[Gate], allowed: Tensor) -> Tensor:
    """Exit probabilities `[entrances, exits]`: the scene's, or else even over those `allowed`."""
    rows = [
        real([entrance.exits.get(gate.name, 0.0) for gate in exits]) if entrance.exits else default
        for entrance, default in zip(entrances, allowed.double(), strict=True)
    ]
    table = torch.stack(rows)
    table[table.sum(-1) == 0] = 1.0
    return table / table.sum(-1, keepdim=True)


def distance_to_gate(points: Array, gate: Gate) -> Array:
    return _distance(points, *np.array(gate.ends))


def _distance(points: Array, first: Array, second: Array) -> Array:
    # Axis by axis, since NumPy is slow to sum over an axis of two.
    x, y = (points[..., axis] - first[..., axis] for axis in (0, 1))
    east, north = np.moveaxis(second - first, -1, 0)
    along = ((x * east + y * north) / np.maximum(east**2 + north**2, 1e-12)).clip(0, 1)
    distance: Array = np.sqrt((x - along * east) ** 2 + (y - along * north) ** 2)
    return distance


def nearest_gate(points: Array, gates: Sequence[Gate]) -> Array:
    """The index of the gate nearest to each of `[..., 2]`."""
    first, second = np.array([gate.ends for gate in gates]).transpose(1, 0, 2)
    nearest: Array = _distance(points[..., None, :], first, second).argmin(-1)
    return nearest


def points_along(centres: Tensor, halves: Tensor, gate: Tensor, offset: Tensor) -> Tensor:
    """`[..., 2]`: each gate's centre, plus `offset` times its half. NaN for no such gate."""
    gate, offset = torch.broadcast_tensors(gate, offset)  # type: ignore[no-untyped-call]
    points = torch.empty((gate.numel(), 2), dtype=torch.float64)
    _points_along(*compiled.arrays(centres, halves, gate.flatten(), offset.flatten(), points))
    return points.view(*gate.shape, 2)


@compiled.kernel
def _points_along(centres: Array, halves: Array, gate: Array, offset: Array, out: Array) -> None:
    for row in prange(len(out)):
        g = gate[row]
        known = 0 <= g < len(centres)
        for axis in range(2):
            out[row, axis] = centres[g, axis] + offset[row] * halves[g, axis] if known else np.nan


def points_along_twin(centres: Tensor, halves: Tensor, gate: Tensor, offset: Tensor) -> Tensor:
    return centres[gate] + offset.unsqueeze(-1) * halves[gate]


def short_of(position: Tensor, target: Tensor, radius: float) -> Tensor:
    """Whether each agent of `[particles, agents, 2]` is still at least `radius` from its target."""
    short = torch.empty(position.shape[:-1], dtype=torch.bool)
    _short_of(*compiled.arrays(position, target.expand_as(position), short), radius**2)
    return short


@compiled.kernel
def _short_of(position: Array, target: Array, short: Array, squared_radius: float) -> None:
    for p in prange(len(short)):
        for a in range(short.shape[1]):
            x, y = target[p, a, 0] - position[p, a, 0], target[p, a, 1] - position[p, a, 1]
            short[p, a] = x * x + y * y >= squared_radius


def short_of_twin(position: Tensor, target: Tensor, radius: float) -> Tensor:
    return squared_length(target - position) >= radius**2


def bumps(position: Tensor, centres: Tensor, axes: Tensor, peaks: Tensor) -> Tensor:
    """`[..., gates]`: the density of a normal bump at each gate, aligned with it.

    `axes` is `[gates, 2, 2]`: each row takes an offset to standard units.
    """
    points = position if position.dim() > 1 else position[None]
    points = points.reshape(len(points), math.prod(points.shape[1:-1]), 2)
    values = compiled.empty(*points.shape[:2], len(peaks))
    _bumps(*compiled.arrays(points, centres, axes, peaks, values))
    return values.view(*position.shape[:-1], len(peaks))


@compiled.kernel
def _bumps(points: Array, centres: Array, axes: Array, peaks: Array, values: Array) -> None:
    for a in prange(points.shape[1]):
        for p in range(len(points)):
            # A filter tries one place with each of many discrete values.
            if (
                p
                and points[p, a, 0] == points[p - 1, a, 0]
                and points[p, a, 1] == points[p - 1, a, 1]
            ):
                for gate in range(len(peaks)):
                    values[p, a, gate] = values[p - 1, a, gate]
                continue
            for gate in range(len(peaks)):
                x, y = points[p, a, 0] - centres[gate, 0], points[p, a, 1] - centres[gate, 1]
                along = axes[gate, 0, 0] * x + axes[gate, 0, 1] * y
                across = axes[gate, 1, 0] * x + axes[gate, 1, 1] * y
                square = along * along + across * across
                bump = math.exp(-0.5 * square) if square < FARTHEST else 0.0
                values[p, a, gate] = peaks[gate] * bump
