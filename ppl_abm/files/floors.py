"""Floor plans as WKT."""

from __future__ import annotations

import shapely

from ppl_abm.errors import InputError
from ppl_abm.files.text import PathLike, read_text
from ppl_abm.scene import FloorPlan, validated


def read_floor(path: PathLike) -> FloorPlan:
    """The walkable area: a polygon whose holes are obstacles, or several that join into one."""
    try:
        geometry = shapely.from_wkt(read_text(path).strip())
    except shapely.errors.ShapelyError as error:
        raise InputError(f"{path}: not a floor plan in WKT: {error}") from None
    parts = shapely.get_parts(shapely.get_parts(shapely.force_2d(geometry)))
    if not len(parts) or any(part.geom_type != "Polygon" or part.is_empty for part in parts):
        raise InputError(f"{path}: a floor plan must hold polygons, and nothing else")
    plans = [validated(FloorPlan, _rings(part), str(path)) for part in parts]
    if len(plans) == 1:
        return plans[0]
    whole = shapely.union_all([plan.walkable() for plan in plans])
    if whole.geom_type != "Polygon":
        raise InputError(f"{path}: the floor is in {len(whole.geoms)} pieces that do not join")
    return validated(FloorPlan, _rings(whole), str(path))


def _rings(polygon: shapely.Polygon) -> dict[str, object]:
    return {
        "outline": polygon.exterior.coords[:-1],
        "obstacles": [ring.coords[:-1] for ring in polygon.interiors],
    }
