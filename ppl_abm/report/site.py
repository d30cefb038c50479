"""What is drawn beneath the people: a floor with its gates and zones, or roads."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from numpy.typing import NDArray

from ppl_abm.readings.kinds import COUNTED
from ppl_abm.report.contents import Contents
from ppl_abm.scene.schema import Point, Scene

STRAY_SHARE = 0.001  # of the estimates, which may lie off each side of the map
MARGIN = 0.02


@dataclass(frozen=True)
class LabelledZone:
    name: str
    ring: list[Point]
    point: Point
    """Where its label goes."""


@dataclass(frozen=True)
class Doorway:
    name: str
    ends: tuple[Point, Point]
    is_exit: bool


@dataclass(frozen=True)
class Node:
    name: str
    point: Point
    roles: list[str]
    """Any of `exit`, `rendezvous` and `counter`."""


@dataclass(frozen=True)
class SiteDrawing:
    outline: list[Point]
    obstacles: list[list[Point]]
    gates: list[Doorway]
    zones: list[LabelledZone]
    views: list[LabelledZone]
    """Of the sources of positions. One that sees the whole floor has an empty ring."""
    nodes: list[Node]
    roads: list[list[Point]]
    unit: str
    bounds: tuple[float, float, float, float] | None
    """Left, bottom, right and top; None if there is nothing to draw."""


def site_of(contents: Contents) -> SiteDrawing:
    located = contents.estimates if len(contents.estimates) else contents.positions
    roads = network(contents.scene, contents.counted["place"])
    points, unit = located[["x", "y"]].to_numpy(float), contents.units["length_unit"]
    return floor_site(contents.scene, unit, points, *roads, contents.sources)


def floor_site(
    scene: Scene,
    unit: str,
    located: NDArray[np.float64],
    nodes: Sequence[Node] = (),
    roads: Sequence[list[Point]] = (),
    sources: Mapping[str, str] | None = None,
) -> SiteDrawing:
    """Its bounds take in nearly all of the points `located`, `[points, 2]`."""
    outline, obstacles = (scene.floor.outline, scene.floor.obstacles) if scene.floor else ([], [])
    gates = [Doorway(gate.name, gate.ends, gate.role != "entrance") for gate in scene.gates]
    zones = [
        LabelledZone(name, ring, shapely.Polygon(ring).point_on_surface().coords[0])
        for name, ring in scene.zones.items()
    ]
    cameras = [name for name, kind in (sources or {}).items() if kind not in COUNTED]
    views = [_view(name, scene.source(name).view or [], outline) for name in cameras]
    points = [
        *outline,
        *(end for gate in gates for end in gate.ends),
        *(corner for zone in zones for corner in zone.ring),
        *(corner for view in views for corner in view.ring if not outline),
        *(node.point for node in nodes),
    ]
    if len(located):
        points += np.quantile(located, [STRAY_SHARE, 1 - STRAY_SHARE], axis=0).tolist()
    bounds = _bounds(points)
    return SiteDrawing(outline, obstacles, gates, zones, views, [*nodes], [*roads], unit, bounds)


def _view(name: str, ring: list[Point], outline: list[Point]) -> LabelledZone:
    """Its label is off its middle, where a zone's may be."""
    area = shapely.Polygon(ring)
    part = area.intersection(shapely.Polygon(outline)) if outline else area
    if not part:
        return LabelledZone(name, ring, (0, 0))
    left, bottom, right, top = part.bounds
    upper = part.intersection(shapely.box(left, top - (top - bottom) / 3, right, top))
    return LabelledZone(name, ring, upper.point_on_surface().coords[0])


def network(scene: Scene, counted: Iterable[str]) -> tuple[list[Node], list[list[Point]]]:
    settings, graph = scene.roads, scene.graph
    if settings is None or graph is None:
        return [], []
    holders = {
        "exit": set(settings.exits),
        "rendezvous": set(settings.rendezvous),
        "counter": set(counted),
    }
    nodes = [
        Node(name, (x, y), [role for role, names in holders.items() if name in names])
        for name, (x, y) in zip(graph.names, graph.points.tolist(), strict=True)
    ]
    return nodes, graph.points[graph.edges].tolist()


def _bounds(points: list[Point]) -> tuple[float, float, float, float] | None:
    if not points:
        return None
    low, high = np.min(points, axis=0), np.max(points, axis=0)
    margin = max(MARGIN * (high - low).max(), 1.0)
    (left, bottom), (right, top) = (low - margin).tolist(), (high + margin).tolist()
    return left, bottom, right, top
