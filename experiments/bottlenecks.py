"""Floors with doors and corridors, crowds simulated on them, and what is measured of a jam."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from experiments.real_data import RealData
from ppl_abm import Scene, simulate, track, what_if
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


class RealRun(NamedTuple):
    """A real run and our scene for it, the `y` at which both are counted, how many people we send
    through, and the width of its door."""

    run: str
    scene: Callable[..., Scene]
    line: float
    people: int
    door: float | None = None


RUNS = {
    "Corridor, exit of 0.7 m": RealRun("uo-180-180-070", partial(corridor, 0.7), -4, 200, 0.7),
    "Corridor, exit of 0.95 m": RealRun("uo-180-180-095", partial(corridor, 0.95), -4, 200, 0.95),
    "Corridor, exit of 1.2 m": RealRun("uo-180-180-120", partial(corridor, 1.2), -4, 200, 1.2),
    "Open corridor of 1.8 m": RealRun("uo-180-180-180", partial(corridor, 1.8), -4, 200),
    "Door of 0.5 m": RealRun("040_c_56_h-", partial(room, 0.5, 1.1, beyond=3), -0.5, 75, 0.5),
    "Door of 5 m": RealRun("ao-500-400", partial(room, 5.0, 1.0, beyond=6), -0.4, 348, 5.0),
    "Two streams in 3.6 m": RealRun("bo-360-120-120", partial(two_streams, 3.6, 6.0), 0, 307),
}
QUEUES = {name: setup.run for name, setup in RUNS.items() if "exit" in name}
# Narrow entrances held these two to such rates, and nobody queued in the corridor.
THIN_RUNS = (
    RealRun("uo-050-180-180", partial(corridor, 1.8, arrival_rate=1.2), -4, 60),
    RealRun("uo-100-180-180", partial(corridor, 1.8, arrival_rate=2.4), -4, 120),
)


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


def steady(tracks: pd.DataFrame, line: float) -> pd.DataFrame:
    """The rows in the middle 4 m of a corridor while the middle 60% pass, with their `speed`."""
    moves = tracks.sort_values("time").groupby("id")[["time", "y"]].diff()
    during = tracks["time"].between(*np.quantile(crossings(tracks, line), [0.2, 0.8]))
    return tracks.assign(speed=moves["y"].abs() / moves["time"])[during & (tracks["y"].abs() < 2)]


def steady_speed(tracks: pd.DataFrame, line: float) -> float:
    return float(steady(tracks, line)["speed"].mean())


def clearing(
    data: RealData, run: str, folder: Path, interval: float = 0.5, seed: int = 0, **options: Any
) -> tuple[float, pd.Series]:
    """The seconds that a real queue took to clear, and what-if's `median`, `low` and `high`.

    The corridor is tracked on its own plan, with 0.1 m of noise, for the 25 s before 98% of its
    people have come in.
    """
    spans = data.juelich(run, 1 / 16).groupby("id")["time"].agg(["min", "max"])
    seen = data.juelich(run, interval)
    at = seen["time"][seen["time"] <= spans["min"].quantile(0.98)].max()
    stays = np.sort(spans["max"][(spans["min"] <= at) & (spans["max"] >= at)]) - at
    seen = seen[seen["time"].between(at - 25, at)].copy()
    seen[["x", "y"]] += np.random.default_rng(seed).normal(0, 0.1, (len(seen), 2))
    floor = shapely.from_wkt((data.folder / f"data/juelich/{run}.wkt").read_text())
    scene = scene_of(floor, [((0, 7.9), (1.8, 7.9))], [((-1, -6.5), (2.8, -6.5))], 2.0)
    tracked = track(seen, folder / "run", scene=scene, noise=0.1, seed=seed)
    found = what_if(tracked, folder / "what-if", 80, arrivals=0, seed=seed, **options).summary
    return stays[-1 - len(stays) * 5 // 100], found.query("measure == 'time_to_clear'").iloc[0]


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
