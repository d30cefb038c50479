"""The tests of the RiMEA guideline (version 3.0) that concern a flat floor, run on `concourse`.

Its people never dawdle, so they use the `walking` behaviour alone.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import shapely
import torch

from experiments.bottlenecks import crossings, joined, scene_of
from inference import Array, draw_agents, real, seeded, walk
from ppl_abm import Scene
from ppl_abm.models import Concourse
from ppl_abm.models.concourse.defaults import USUAL_BEHAVIOURS
from ppl_abm.scene.schema import Point

WALKING = USUAL_BEHAVIOURS["walking"].model_dump() | {"rates": {}, "rethinking": 0.0}
RESOLUTE: dict[str, Any] = {"behaviours": {"walking": WALKING}, "vanishing_rate": 0.0}
Box = tuple[float, float, float, float]


def spread_over(box: Box, people: int) -> Array:
    """Evenly, `[people, 2]`: the points of a low-discrepancy sequence."""
    shares = (0.5 + np.arange(people)[:, None] * [0.7548776662, 0.5698402910]) % 1
    points: Array = np.array(box[:2]) + 0.15 + shares * (np.subtract(box[2:], box[:2]) - 0.3)
    return points


def released(scene: Scene, points: Array, seed: int, seconds: float = 900) -> pd.DataFrame:
    """The tracks, with each row's `exit`, of people who stand at `points` and make for the nearest
    exit."""
    model, frames = Concourse(scene), []
    with seeded(seed):
        state, _ = draw_agents(model, len(points))
        position = real(points)[None]
        nearest = model.routes.distances(position).argmin(-1)
        state = state.replace(position=position, velocity=0 * position, exit=nearest)
        at_once = torch.zeros(len(points), dtype=torch.long)
        for ids, now in walk(model, state, at_once, round(seconds / model.time_step)):
            x, y = now.position[0].numpy().T
            columns = {"id": ids.numpy(), "x": x, "y": y, "exit": now.exit[0].numpy()}
            frames.append(pd.DataFrame({"time": now.time, **columns}))
            if model.is_over(now):
                break
    return pd.concat(frames, ignore_index=True)


def _scene(floor: shapely.Polygon, exits: list[tuple[Point, Point]], **parameters: Any) -> Scene:
    """A scene needs an entrance, though nobody comes in. It is a corner far from the exits."""
    corners = list(floor.exterior.coords)
    corner = max(corners, key=lambda c: shapely.MultiLineString(exits).distance(shapely.Point(c)))
    return scene_of(floor, [(corner, corner)], exits, 1.0, **parameters)


def corridor_time(seed: int = 0) -> float:
    """Test 1: the seconds in which someone with a speed of 1.33 m/s walks 40 m. 26 to 34 pass."""
    speed = {"speed_median": 1.33, "speed_spread": 1e-6}
    scene = _scene(joined((0, -6, 2, 46)), [((0, 46), (2, 46))], **RESOLUTE, **speed)
    tracks = released(scene, np.array([[1.0, -5.0]]), seed)
    return float(crossings(tracks, 40)[0] - crossings(tracks, 0)[0])


def speed_at(density: float, seed: int = 0) -> float:
    """Test 4: the mean speed in the middle of a corridor, 4 m by 60 m, filled to this density."""
    scene = _scene(joined((0, 0, 4, 60)), [((0, 60), (4, 60))], **RESOLUTE)
    tracks = released(scene, spread_over((0, 0, 4, 60), round(240 * density)), seed, seconds=12)
    speeds = tracks.groupby("id")["y"].diff() / tracks.groupby("id")["time"].diff()
    return float(speeds[tracks["y"].between(20, 40) & (tracks["time"] > 4)].mean())


def round_a_corner(seed: int = 0) -> tuple[int, int]:
    """Test 6: of 20 people, how many get round the corner, and how many steps cross a wall."""
    floor = joined((0, 0, 12, 2), (10, 0, 12, 12))
    scene = _scene(floor, [((10, 12), (12, 12))], **RESOLUTE)
    walks = released(scene, spread_over((0, 0, 6, 2), 20), seed).groupby("id")[["x", "y"]]
    paths = [shapely.LineString(points.to_numpy()) for _, points in walks]
    return int((walks.last()["y"] > 8).sum()), sum(not floor.covers(path) for path in paths)


def time_to_empty(doors: int, people: int = 1000, seed: int = 0) -> float:
    """Test 9: a room of 30 m by 20 m with doors of 1 m, two in each long wall or in only one."""
    exits = [((x, y), (x + 1.0, y)) for y in (0.0, 20.0) for x in (7.0, 22.0)][:doors]
    scene = _scene(joined((0, 0, 30, 20)), exits, **RESOLUTE)
    return float(released(scene, spread_over((2, 2, 28, 18), people), seed)["time"].max())


def share_by_further_exit(people: int = 1000, seed: int = 0) -> float:
    """Test 11: the crowd is at one end of that room, and both doors are towards the other."""
    exits = [((x, 20.0), (x + 1, 20.0)) for x in (20.0, 26.0)]
    scene = _scene(joined((0, 0, 30, 20)), exits, **RESOLUTE)
    tracks = released(scene, spread_over((0, 0, 16, 20), people), seed)
    return float(tracks.groupby("id")["exit"].last().mean())


def queues_at_two_bottlenecks(seed: int = 0) -> tuple[float, float]:
    """Test 12: 150 people go by a passage of 1 m into a second room, and out by a door of 1 m.

    The mean density in the 2 m by 2 m before each, while the middle 60% pass it.
    """
    floor = joined((0, 0, 10, 10), (4.5, 10, 5.5, 15), (0, 15, 10, 25))
    scene = _scene(floor, [((4.5, 25), (5.5, 25))], **RESOLUTE)
    tracks = released(scene, spread_over((0, 0, 10, 5), 150), seed)

    def before(y: float, times: Array) -> float:
        during = tracks[tracks["time"].between(*np.quantile(times, [0.2, 0.8]))]
        there = during["x"].between(4, 6) & during["y"].between(y - 2, y)
        return float(there.sum() / during["time"].nunique() / 4)

    return before(10, crossings(tracks, 10)), before(25, crossings(tracks, None))
