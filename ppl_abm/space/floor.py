"""The floor of a scene, as a model uses it: named zones, and walls if there is a plan."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import shapely
import torch
from torch import Tensor

from inference.compiled import Array
from ppl_abm.errors import InputError
from ppl_abm.scene import FloorPlan, Point, Scene
from ppl_abm.space.grid import Grid
from ppl_abm.space.walls import stop_at_walls, stop_at_walls_twin

PLAN_NODES = 40_000
MARGIN = 2.0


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
        self._stop = stop_at_walls if compiled else stop_at_walls_twin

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
        return self._stop(torch.from_numpy(free), grid, start, end)

    def bring_inside(self, position: Tensor) -> Tensor:
        """Move points that are not walkable to the nearest one that is."""
        if self.plan is None:
            return position
        grid, free = self._raster
        node = grid.nearest(position.numpy())
        inside = torch.from_numpy(free[node]).unsqueeze(-1)
        return torch.where(inside, position, torch.from_numpy(self._nearest_free[node]))

    @cached_property
    def _raster(self) -> tuple[Grid, Array]:
        assert self.plan is not None
        grid = plan_grid(self.plan)
        return grid, walkable_nodes(self.plan, grid)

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
    inner = plan.walkable().buffer(-grid.cell / np.sqrt(2))
    free: Array = shapely.contains_xy(inner, *np.moveaxis(grid.nodes(), -1, 0))
    if not free.any():
        raise InputError(f"no part of the floor is {2 * grid.cell:.2g} wide; is it in metres?")
    return free
