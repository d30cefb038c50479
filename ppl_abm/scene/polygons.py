"""Joins the polygons of a file into one floor plan."""

import re
from collections.abc import Sequence

import numpy as np
import shapely

from ppl_abm.errors import InputError, warn
from ppl_abm.scene.schema import FloorPlan, validated


def parse_wkt(text: str, name: object) -> list[shapely.Polygon]:
    text = re.sub(r"(?im)^\s*#.*|^\s*SRID=\d+;|[\"']", "", text).strip()
    geometries = re.split(r"(?<=\))\s*;?\s*(?=[A-Za-z])", text)  # one after another
    try:
        with np.errstate(invalid="ignore"):
            parts = [part for wkt in geometries for part in parts_of(shapely.from_wkt(wkt))]
    except (shapely.errors.ShapelyError, NotImplementedError) as error:  # the latter for curves
        raise InputError(f"{name}: not a floor plan in WKT or GeoJSON: {error}") from None
    if any(part.geom_type != "Polygon" or part.is_empty for part in parts):
        raise InputError(f"{name}: a floor plan must hold polygons, and nothing else")
    return parts


def parts_of(geometry: shapely.Geometry) -> list[shapely.Geometry]:
    return list(shapely.get_parts(shapely.get_parts(shapely.force_2d(geometry))))


def floor_plan(
    areas: Sequence[shapely.Polygon], obstacles: Sequence[shapely.Polygon], name: object
) -> FloorPlan:
    """The floor that `areas` make together, which must be one piece. Their holes are obstacles."""
    if not areas:
        raise InputError(f"{name}: a floor plan must hold polygons, and this has none")
    plans = [validated(FloorPlan, _rings(area), str(name)) for area in areas]
    whole = areas[0]
    if len(plans) > 1:
        whole = shapely.union_all([plan.walkable() for plan in plans])
        if whole.geom_type != "Polygon":
            raise InputError(f"{name}: the floor is in {len(whole.geoms)} pieces that do not join")
    return validated(FloorPlan, _rings(whole, obstacles), str(name))


def warn_of_islands(areas: Sequence[shapely.Polygon], name: object, advice: str) -> None:
    """Warn of a polygon inside another, which adds no floor and is probably an obstacle."""
    outer, inner = shapely.STRtree(areas).query(areas, predicate="covers")
    if count := len(set(inner[outer != inner])):
        warn(f"{name}: {count} polygon(s) inside another are taken as floor; {advice}")


def _rings(polygon: shapely.Polygon, more: Sequence[shapely.Polygon] = ()) -> dict[str, object]:
    obstacles = [*polygon.interiors, *(obstacle.exterior for obstacle in more)]
    return {
        "outline": polygon.exterior.coords[:-1],
        "obstacles": [ring.coords[:-1] for ring in obstacles],
    }
