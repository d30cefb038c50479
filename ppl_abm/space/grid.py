"""A regular grid over the floor, and smooth look-ups in tables laid on it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from numba import prange
from torch import Tensor

from inference import Array, compiled

FINEST_CELL = 0.1


class Grid(NamedTuple):
    """Node `[i, j]` lies at `(left + i * cell, bottom + j * cell)`."""

    left: float
    bottom: float
    cell: float
    columns: int
    rows: int

    @staticmethod
    def covering(low: Array, high: Array, margin: float, nodes: int) -> Grid:
        """A grid of about `nodes` nodes over a box and its margin."""
        width, height = high - low + 2 * margin
        cell = max(FINEST_CELL, math.sqrt(width * height / nodes))
        columns, rows = math.ceil(width / cell) + 1, math.ceil(height / cell) + 1
        return Grid(float(low[0] - margin), float(low[1] - margin), cell, columns, rows)

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns, self.rows

    def nodes(self) -> Array:
        """`[columns, rows, 2]`."""
        indices = np.moveaxis(np.indices(self.shape), 0, -1)
        nodes: Array = np.array([self.left, self.bottom]) + self.cell * indices
        return nodes

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """The index of the node nearest to each point."""
        index = np.floor((points - [self.left, self.bottom]) / self.cell + 0.5)
        index = index.clip(0, [self.columns - 1, self.rows - 1]).astype(np.intp)
        return index[..., 0], index[..., 1]


def nearest_values(table: Array, grid: Grid, position: Tensor) -> Tensor:
    """`[..., channels]`, from the nearest node of a `table` `[columns, rows, channels]`."""
    values = compiled.empty(position.numel() // 2, table.shape[-1])
    _nearest_values(grid, table, *compiled.arrays(position.detach().reshape(-1, 2), values))
    return values.view(*position.shape[:-1], table.shape[-1])


@compiled.kernel
def _nearest_values(grid: Grid, table: Array, points: Array, values: Array) -> None:
    for p in prange(len(points)):
        x, y = (points[p, 0] - grid.left) / grid.cell, (points[p, 1] - grid.bottom) / grid.cell
        column = int(min(x, grid.columns - 1.0) + 0.5) if x > 0 else 0
        row = int(min(y, grid.rows - 1.0) + 0.5) if y > 0 else 0
        for c in range(table.shape[2]):
            values[p, c] = table[column, row, c]


def interpolate(table: Tensor, grid: Grid, layer: Tensor, position: Tensor) -> Tensor:
    """Bilinear values `[particles, agents, channels]` from `[layers, columns, rows, channels]`.

    Beyond the grid, its edge is continued.
    """
    values = compiled.empty(*layer.shape, table.shape[-1])
    _interpolate(
        grid, compiled.fixed(table.shape[-1]), *compiled.arrays(table, layer, position, values)
    )
    return values


@compiled.kernel
def _interpolate(
    grid: Grid,
    channels: tuple[int, ...],
    table: Array,
    layer: Array,
    position: Array,
    values: Array,
) -> None:
    particles, agents, _ = values.shape
    scale = 1 / grid.cell
    for p in prange(particles):
        for a in range(agents):
            x, y = (
                (position[p, a, 0] - grid.left) * scale,
                (position[p, a, 1] - grid.bottom) * scale,
            )
            # Written so that NaN also lands inside the table.
            x = min(x, grid.columns - 1.0) if x > 0 else 0.0
            y = min(y, grid.rows - 1.0) if y > 0 else 0.0
            column, row = min(int(x), grid.columns - 2), min(int(y), grid.rows - 2)
            u, v = x - column, y - row
            # Unsigned indices spare Numba's test for negative ones.
            i, j, one = np.uint64(column), np.uint64(row), np.uint64(1)
            k = np.uint64(min(max(layer[p, a], 0), len(table) - 1))
            for c in range(len(channels)):
                west = (1 - v) * table[k, i, j, c] + v * table[k, i, j + one, c]
                east = (1 - v) * table[k, i + one, j, c] + v * table[k, i + one, j + one, c]
                values[p, a, c] = (1 - u) * west + u * east


def interpolate_twin(table: Tensor, grid: Grid, layer: Tensor, position: Tensor) -> Tensor:
    last = position.new_tensor(grid.shape) - 1
    place = ((position - position.new_tensor(grid[:2])) / grid.cell).clamp(min=0).minimum(last)
    corner = place.floor().minimum(last - 1)
    (i, j), (u, v) = corner.long().unbind(-1), (place - corner).split(1, -1)  # type: ignore[no-untyped-call]
    west = torch.lerp(table[layer, i, j], table[layer, i, j + 1], v)
    east = torch.lerp(table[layer, i + 1, j], table[layer, i + 1, j + 1], v)
    return torch.lerp(west, east, u)
