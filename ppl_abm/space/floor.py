"""The floor of a scene, as a model uses it: named zones, and walls if there is a plan."""

import math
from functools import cached_property

import numpy as np
import shapely
import torch
from numba import prange
from torch import Tensor

from inference import Array, compiled, squared_length
from ppl_abm.errors import InputError, warn
from ppl_abm.scene.schema import FloorPlan, Point, Scene
from ppl_abm.space.crowding import RADIUS
from ppl_abm.space.grid import Grid, interpolate, interpolate_twin

PLAN_NODES = 40_000
MARGIN = 2.0
ROOM_WIDTHS = (2.0, 4.0, 5.0, 6.0)  # metres, over which a passage grows into a room
LEAST_OPENNESS = 0.3  # so that a look into a wall does not magnify the crowd without end
TOLERABLE_SHARE = 0.05  # of readings that do not fit


class Zone:
    def __init__(self, corners: list[Point]) -> None:
        self._polygon = shapely.Polygon(corners)
        shapely.prepare(self._polygon)

    def contains(self, position: Tensor) -> Tensor:
        """Whether each point of `[..., 2]` is inside."""
        x, y = np.moveaxis(position.numpy(), -1, 0)
        left, bottom, right, top = self._polygon.bounds
        # The bounding box settles most points, at a fraction of the cost.
        inside = np.array((x >= left) & (x <= right) & (y >= bottom) & (y <= top))
        inside[inside] = shapely.contains_xy(self._polygon, x[inside], y[inside])
        return torch.from_numpy(inside)


class Floor:
    def __init__(self, scene: Scene, compiled: bool = True) -> None:
        self.plan = scene.floor
        self.zones = {name: Zone(corners) for name, corners in scene.zones.items()}
        self._compiled = compiled
        self._interpolate = interpolate if compiled else interpolate_twin

    def zone(self, name: str) -> Zone:
        if name not in self.zones:
            raise InputError(
                f"the scene has no zone '{name}'; it has: {', '.join(self.zones) or 'none'}"
            )
        return self.zones[name]

    def stop_at_walls(self, start: Tensor, end: Tensor) -> Tensor:
        if self.plan is None:
            return end
        grid, free = self._raster
        if self._compiled:
            return stop_at_walls(self._blocked, grid, start, end)
        return stop_at_walls_twin(torch.from_numpy(free), grid, start, end)

    def bring_inside(self, position: Tensor) -> Tensor:
        """Move points that are not walkable to the nearest one that is."""
        if self.plan is None:
            return position
        grid, free = self._raster
        node = grid.nearest(position.numpy())
        inside = torch.from_numpy(free[node]).unsqueeze(-1)
        return torch.where(inside, position, torch.from_numpy(self._nearest_free[node]))

    def openness(self, position: Tensor) -> Tensor:
        """The share of the patch about each point that people can stand on."""
        return self._mapped(0, position)

    def in_a_room(self, position: Tensor) -> Tensor:
        """From 0 in a passage to 1 in a room, by the widest circle of floor that holds a point."""
        return self._mapped(1, position)

    def _mapped(self, layer: int, position: Tensor) -> Tensor:
        layers = torch.full(position.shape[:-1], layer)
        return self._interpolate(self._maps, self._raster[0], layers, position)[..., 0]

    @cached_property
    def _maps(self) -> Tensor:
        from scipy import ndimage  # slow to import

        assert self.plan is not None
        grid, free = self._raster
        floor = shapely.contains_xy(self.plan.walkable(), *np.moveaxis(grid.nodes(), -1, 0))
        # A normal kernel with the variance of the crowd's quartic one.
        patch = ndimage.gaussian_filter(1.0 * floor, RADIUS / math.sqrt(8) / grid.cell)
        clearance, room = ndimage.distance_transform_edt(free), np.zeros(grid.shape)
        for radius in np.array(ROOM_WIDTHS) / (2 * grid.cell):
            if (centres := clearance > radius).any():
                room += (ndimage.distance_transform_edt(~centres) < radius + 2) / len(ROOM_WIDTHS)
        return torch.from_numpy(np.stack([patch.clip(min=LEAST_OPENNESS), room]))[..., None]

    @cached_property
    def _raster(self) -> tuple[Grid, Array]:
        assert self.plan is not None
        grid = plan_grid(self.plan)
        return grid, walkable_nodes(self.plan, grid)

    @cached_property
    def _blocked(self) -> Array:
        return blocked_before(self._raster[1])

    @cached_property
    def _nearest_free(self) -> Array:
        from scipy import ndimage  # slow to import, and only simulations come here

        grid, free = self._raster
        index = ndimage.distance_transform_edt(~free, return_distances=False, return_indices=True)
        nearest: Array = grid.nodes()[index[0], index[1]]
        return nearest


def plan_grid(plan: FloorPlan) -> Grid:
    corners = np.array(plan.outline)
    return Grid.covering(corners.min(0), corners.max(0), MARGIN, PLAN_NODES)


def walkable_nodes(plan: FloorPlan, grid: Grid) -> Array:
    """Nodes whose whole cell is on the floor, so that the thinnest wall still shows."""
    floor, nodes, half = plan.walkable(), grid.nodes(), 0.4999 * grid.cell
    free: Array = shapely.contains_xy(floor, *np.moveaxis(nodes, -1, 0))
    edge = free & ~shapely.contains_xy(floor.buffer(-grid.cell), *np.moveaxis(nodes, -1, 0))
    shapely.prepare(floor)
    free[edge] = shapely.contains(
        floor, shapely.box(*(nodes[edge] - half).T, *(nodes[edge] + half).T)
    )
    if not free.any():
        raise InputError(f"no part of the floor is {2 * grid.cell:.2g} wide; is it in metres?")
    return free


def blocked_before(free: Array) -> Array:
    """A summed-area table of the nodes that are not `free`, with a first row and column of zero."""
    return np.pad(~free, ((1, 0), (1, 0))).cumsum(0, np.int32).cumsum(1, np.int32)


def stop_at_walls(blocked: Array, grid: Grid, start: Tensor, end: Tensor) -> Tensor:
    """Where each move ends. `blocked` is from `blocked_before`; the grid's edge is not free.

    A move that meets a wall slides along it. Someone who is already inside one may walk out.
    """
    reached = compiled.empty(*end.shape)
    _stop_at_walls(grid, blocked, *compiled.arrays(start, end, reached))
    return reached


@compiled.helper
def _is_clear(blocked: Array, grid: Grid, x: float, y: float, east: float, north: float) -> bool:
    """Whether all the nodes are free in the box that a move spans."""
    i, j = (x - grid.left) / grid.cell + 0.5, (y - grid.bottom) / grid.cell + 0.5
    k, m = i + east / grid.cell, j + north / grid.cell
    if not (0 <= i < grid.columns and 0 <= j < grid.rows):
        return False
    if not (0 <= k < grid.columns and 0 <= m < grid.rows):
        return False
    left, right = np.uint64(min(i, k)), np.uint64(int(max(i, k)) + 1)
    low, high = np.uint64(min(j, m)), np.uint64(int(max(j, m)) + 1)
    return bool(
        blocked[right, high] + blocked[left, low] == blocked[left, high] + blocked[right, low]
    )


@compiled.helper
def _is_free(blocked: Array, grid: Grid, x: float, y: float) -> bool:
    return _is_clear(blocked, grid, x, y, 0.0, 0.0)


@compiled.kernel
def _stop_at_walls(grid: Grid, blocked: Array, start: Array, end: Array, reached: Array) -> None:
    for p in prange(len(start)):
        for a in range(start.shape[1]):
            x, y = start[p, a, 0], start[p, a, 1]
            east, north = end[p, a, 0] - x, end[p, a, 1] - y
            reached[p, a, 0], reached[p, a, 1] = end[p, a, 0], end[p, a, 1]
            if _is_clear(blocked, grid, x, y, east, north) or not _is_free(blocked, grid, x, y):
                continue
            probes = math.ceil(2 * math.sqrt(east * east + north * north) / grid.cell)
            touched = False
            for _ in range(min(probes, 4 * (grid.columns + grid.rows))):  # however wild the move
                dx, dy = east / probes, north / probes
                if not _is_free(blocked, grid, x + dx, y + dy):
                    eastward = _is_free(blocked, grid, x + dx, y)
                    northward = not eastward and _is_free(blocked, grid, x, y + dy)
                    dx, dy, touched = dx * eastward, dy * northward, True
                    if dx == 0 and dy == 0:
                        break
                x, y = x + dx, y + dy
            if touched:
                reached[p, a, 0], reached[p, a, 1] = x, y


def stop_at_walls_twin(free: Tensor, grid: Grid, start: Tensor, end: Tensor) -> Tensor:
    def is_free(points: Tensor) -> Tensor:
        return free[grid.nearest(points.numpy())]

    move = end - start
    probes = (2 * squared_length(move).sqrt() / grid.cell).ceil().clamp(min=1).unsqueeze(-1)
    reached = start
    for probe in range(int(probes.max())):
        stride, best = move / probes * (probe < probes), reached
        for axes in ([0, 1], [1, 0], [1, 1]):  # the last that is free is taken
            tried = reached + stride * stride.new_tensor(axes)
            best = torch.where(is_free(tried).unsqueeze(-1), tried, best)
        reached = best
    return torch.where(is_free(start).unsqueeze(-1), reached, end)


def check_on_floor(
    points: Array, floor: shapely.Geometry, noise: float, refused_above: float = 1.0
) -> None:
    """Warns if many of `[n, 2]` are off the floor, and refuses a share over `refused_above`."""
    outside = 1 - shapely.contains_xy(floor.buffer(0.5 + 3 * noise), *points.T).mean()
    message = f"{outside:.0%} of the positions are off the scene's floor; do the coordinates agree?"
    if outside > refused_above:
        raise InputError(message)
    if outside > TOLERABLE_SHARE:
        warn(message)
