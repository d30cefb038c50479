"""Floors with doors and corridors, crowds simulated on them, and what is measured of a jam."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from ppl_abm import Scene, simulate
from ppl_abm.scene.schema import FloorPlan, Gate, Point, rectangle

TOO_CLOSE = 0.2  # metres


def scene_of(
    floor: shapely.Polygon,
    entrances: list[tuple[Point, Point]],
    exits: list[tuple[Point, Point]],
    rate: float,
    **parameters: Any,
) -> Scene:
    """A scene that names only a floor, gates and an arrival rate, unless given `parameters`."""
    holes = [list(ring.coords) for ring in floor.interiors]
    gates = [Gate(name=f"in-{k}", ends=ends, role="entrance") for k, ends in enumerate(entrances)]
    gates += [Gate(name=f"out-{k}", ends=ends, role="exit") for k, ends in enumerate(exits)]
    plan = FloorPlan(outline=list(floor.exterior.coords), obstacles=holes)
    return Scene(floor=plan, gates=gates, parameters={"arrival_rate": rate, **parameters})


def joined(*boxes: tuple[float, float, float, float]) -> shapely.Polygon:
    return shapely.union_all([shapely.box(*box) for box in boxes])


def corridor(door: float, width: float = 1.8, **parameters: Any) -> Scene:
    """The Jülich corridor, walked towards -y, with its exit at y = -4."""
    left, right, side = -1.0, width + 1, (width - door) / 2
    floor = joined(
        (left, 4, right, 8.1),
        (0, -3.9, width, 4),
        (side, -4.1, width - side, -3.9),
        (left, -6.5, right, -4.1),
    )
    entrance, exit = ((0, 7.9), (width, 7.9)), ((left, -6.5), (right, -6.5))
    return scene_of(floor, [entrance], [exit], 2.5 * width, **parameters)


def room(door: float, passage: float, beyond: float = 0.0, **parameters: Any) -> Scene:
    """12 m by 10 m or wider, with a door at y = 0 that leads into a `passage`.

    The exit gate is at the end of that, or of a second room that is `beyond` metres deep.
    """
    half = max(5.0, 2 * door)
    floor = joined((-half, 0, half, 12), (-door / 2, -passage, door / 2, 1))
    entrance, exit = ((1 - half, 12), (half - 1, 12)), ((-door / 2, -passage), (door / 2, -passage))
    if beyond:
        floor = floor.union(shapely.box(-half, -passage - beyond, half, -passage))
        exit = ((-half, -passage - beyond), (half, -passage - beyond))
    return scene_of(floor, [entrance], [exit], max(8.0, 4 * door), **parameters)


def two_streams(width: float, rate: float, **parameters: Any) -> Scene:
    """A corridor from y = -7 to 7, entered at both ends."""
    gates = [
        Gate(name=name, ends=((0, y), (width, y))) for name, y in (("south", -7), ("north", 7))
    ]
    plan = FloorPlan(outline=rectangle(0, -7, width, 7))
    return Scene(floor=plan, gates=gates, parameters={"arrival_rate": rate, **parameters})


def walked(scene: Scene, people: int, seed: int = 0, seconds: float = 600) -> pd.DataFrame:
    steps = round(seconds / scene.parameters.get("time_step", 0.8))
    return simulate("concourse", scene=scene, agents=people, steps=steps, seed=seed).truth


def crossings(tracks: pd.DataFrame, y: float | None) -> np.ndarray:
    """When each person first crossed the line at `y`, either way; with None, when they left."""
    tracks = tracks.sort_values("time")
    if y is None:
        return np.sort(tracks.groupby("id")["time"].max())
    side = tracks["y"] > y
    crossed = side != side.groupby(tracks["id"]).transform("first")
    return np.sort(tracks[crossed].groupby("id")["time"].min())


def flow(times: np.ndarray) -> float:
    """People a second, from the 20th to the 80th percentile of those who crossed."""
    first, last = np.quantile(times, [0.2, 0.8])
    return float(0.6 * len(times) / (last - first))


def packing(tracks: pd.DataFrame) -> tuple[float, int]:
    """The share of rows within `TOO_CLOSE` of another, and the most in any square of 1 m by 1 m
    whose sides lie along the axes."""
    close = most = 0
    for _, frame in tracks.groupby("time"):
        points = frame[["x", "y"]].to_numpy()
        tree = KDTree(points)
        close += (tree.query(points, 2)[0][:, 1] < TOO_CLOSE).sum()
        # The fullest square can be slid until it has someone on its left and on its bottom side.
        pairs = tree.query_pairs(1.0, p=np.inf, output_type="ndarray")
        centres = np.vstack([points, points[pairs].min(1)]) + 0.5 - 1e-9
        most = max(most, tree.query_ball_point(centres, 0.5, p=np.inf, return_length=True).max())
    return close / len(tracks), int(most)
