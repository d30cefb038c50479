"""Zones of a floor: laying a grid of them, and counting the people of known tracks in them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import pairwise
from string import ascii_uppercase
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely

from ppl_abm.errors import InputError
from ppl_abm.scene.schema import WHOLE_FLOOR, Point, Scene, rectangle

if TYPE_CHECKING:
    from inference import Array

MOST_ZONES = 144  # the filter's tables grow with the square of the number
GATE_MARGIN = 1.0
SAME_TIME = 1e-4
NEEDS_ZONES = (
    "a scene with zones: lay a grid with `ppl-abm fit TRACKS --zones 4x4`, "
    "or give each polygon a name under [zones] in the scene file"
)


def grid_size(grid: str) -> tuple[int, int]:
    """Columns and rows, from text such as `4x3`."""
    match = re.fullmatch(
        r"(\d{1,9})\s*[x\N{MULTIPLICATION SIGN}]\s*(\d{1,9})", grid.strip().lower()
    )
    if not match:
        raise InputError(f"write a grid of zones as COLUMNSxROWS, such as 4x3, not '{grid}'")
    columns, rows = map(int, match.groups())
    if not (1 <= columns * rows <= MOST_ZONES and columns <= len(ascii_uppercase)):
        limits = f"1 to {MOST_ZONES} zones in at most {len(ascii_uppercase)} columns"
        raise InputError(f"a grid has {limits}, not {grid}")
    return columns, rows


def grid_zones(scene: Scene, grid: str) -> Scene:
    """The scene with equal zones added over its floor plan, or else over its gates.

    Columns are lettered along x and rows numbered along y, so `A1` has the least of both.
    A cell that misses the floor plan is left out.

    `grid` is `COLUMNSxROWS`, such as `"4x4"`.
    """
    columns, rows = grid_size(grid)
    if scene.floor:
        area = scene.floor.walkable()
    elif scene.gates:
        ends = shapely.MultiPoint([end for gate in scene.gates for end in gate.ends])
        area = ends.buffer(GATE_MARGIN).envelope
    else:
        raise InputError("a grid of zones needs a scene with a floor plan or gates to cover")
    left, bottom, right, top = area.bounds
    xs = np.linspace(left, right, columns + 1).round(3).tolist()
    ys = np.linspace(bottom, top, rows + 1).round(3).tolist()
    cells = {
        f"{letter}{number}": rectangle(x0, y0, x1, y1)
        for letter, (x0, x1) in zip(ascii_uppercase, pairwise(xs), strict=False)
        for number, (y0, y1) in enumerate(pairwise(ys), start=1)
        if area.intersection(shapely.box(x0, y0, x1, y1)).area > 0
    }
    return scene.model_copy(update={"zones": scene.zones | cells})


class Zones:
    """The places at which people are counted: the whole floor, and then each zone."""

    def __init__(self, zones: Mapping[str, list[Point]]) -> None:
        self.names = list(dict.fromkeys([WHOLE_FLOOR, *zones]))
        self._polygons = {name: shapely.Polygon(ring) for name, ring in zones.items()}
        shapely.prepare(list(self._polygons.values()))

    def areas(self) -> Array:
        return np.array([getattr(self._polygons.get(name), "area", np.inf) for name in self.names])

    def holding(self, points: Array) -> Array:
        """Whether each place holds each point: `[..., places]` for `[..., 2]`."""
        x, y = np.ascontiguousarray(points.reshape(-1, 2).T)
        inside = np.ones((len(self.names), len(x)), bool)
        for row, name in zip(inside, self.names, strict=True):
            if polygon := self._polygons.get(name):
                left, bottom, right, top = polygon.bounds
                # The bounding box settles most points, at a fraction of the cost.
                row[:] = (x >= left) & (x <= right) & (y >= bottom) & (y <= top)
                row[row] = shapely.contains_xy(polygon, x[row], y[row])
        return inside.T.reshape(*points.shape[:-1], len(self.names))


def true_occupancy(tracks: pd.DataFrame, scene: Scene, times: Array | None = None) -> pd.DataFrame:
    """The table `time,place,people` for the floor and each zone, from tracks with `time,x,y`.

    It covers `times`, or else the tracks' own. At a time that the tracks lack, nobody is there.
    """
    places = Zones(scene.zones)
    inside = places.holding(tracks[["x", "y"]].to_numpy(float))
    people = (
        pd.DataFrame(inside, columns=places.names).groupby(tracks["time"].to_numpy(float)).sum()
    )
    if times is not None:
        wanted = np.asarray(times, float)
        people = people.reindex(wanted, method="nearest", tolerance=SAME_TIME, fill_value=0)
    return people.rename_axis(index="time", columns="place").stack().reset_index(name="people")
