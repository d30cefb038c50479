"""Walls stop a move at its last free point. Someone who is already inside one may walk out."""

from __future__ import annotations

import math

import torch
from numba import prange
from torch import Tensor

from inference.compiled import Array, arrays, helper, kernel
from inference.state import squared_length
from ppl_abm.space.grid import Grid


def stop_at_walls(free: Tensor, grid: Grid, start: Tensor, end: Tensor) -> Tensor:
    """Where each move ends. `free` is true at the grid's walkable nodes, and false at its edge."""
    reached = torch.empty(end.shape, dtype=torch.float64)
    _stop_at_walls(grid, *arrays(free, start, end, reached))
    return reached


@helper
def _is_free(free: Array, grid: Grid, x: float, y: float) -> bool:
    i, j = (x - grid.left) / grid.cell + 0.5, (y - grid.bottom) / grid.cell + 0.5
    return 0 <= i < grid.columns and 0 <= j < grid.rows and bool(free[int(i), int(j)])


@kernel
def _stop_at_walls(grid: Grid, free: Array, start: Array, end: Array, reached: Array) -> None:
    for p in prange(len(start)):
        for a in range(start.shape[1]):
            x, y = start[p, a, 0], start[p, a, 1]
            east, north = end[p, a, 0] - x, end[p, a, 1] - y
            reached[p, a, 0], reached[p, a, 1] = end[p, a, 0], end[p, a, 1]
            if not _is_free(free, grid, x, y):
                continue
            probes = math.ceil(2 * math.sqrt(east * east + north * north) / grid.cell)
            for probe in range(1, probes + 1):
                if not _is_free(free, grid, x + east * probe / probes, y + north * probe / probes):
                    share = (probe - 1) / probes
                    reached[p, a, 0], reached[p, a, 1] = x + east * share, y + north * share
                    break


def stop_at_walls_twin(free: Tensor, grid: Grid, start: Tensor, end: Tensor) -> Tensor:
    def is_free(points: Tensor) -> Tensor:
        return free[grid.nearest(points.numpy())]

    move = end - start
    probes = (2 * squared_length(move).sqrt() / grid.cell).ceil().clamp(min=1).unsqueeze(-1)
    reached, walking = end, is_free(start)
    for probe in range(1, int(probes.max()) + 1):
        hits = walking & (probe <= probes[..., 0]) & ~is_free(start + move * probe / probes)
        reached = torch.where(hits.unsqueeze(-1), start + move * ((probe - 1) / probes), reached)
        walking = walking & ~hits
    return reached
