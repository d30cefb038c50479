"""Floor plans: WKT, GeoJSON, or the floor in a JuPedSim file."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import shapely
import shapely.geometry

from ppl_abm.errors import InputError, warn
from ppl_abm.files.cells import BadRow
from ppl_abm.files.contents import content_at
from ppl_abm.files.options import DEGREES, ReadOptions
from ppl_abm.files.projection import Projection, parse_crs
from ppl_abm.files.scales import Points, Scale
from ppl_abm.files.text import PathLike, read_text
from ppl_abm.scene.jupedsim import jupedsim_floor
from ppl_abm.scene.polygons import floor_plan, parse_wkt, parts_of, warn_of_islands
from ppl_abm.scene.schema import FloorPlan

Polygons = list[shapely.Polygon]

# Half a degree is wider than any site, and half a metre is narrower than any floor.
NARROWEST = 0.5


def read_floor(path: PathLike, options: ReadOptions | None = None) -> FloorPlan:
    """The walkable area: a polygon whose holes are obstacles, or several that join into one."""
    return read_described_floor(path, options or ReadOptions())[0]


def read_described_floor(path: PathLike, options: ReadOptions) -> tuple[FloorPlan, list[str]]:
    """The floor, and lines that say how it was read."""
    content = content_at(path)
    if content == "jupedsim":
        return jupedsim_floor(path), ["format: jupedsim, for its floor"]
    text = read_text(path)
    if (options.format or content) == "geojson":
        areas, obstacles, crs = _parse_geojson(text, path)
        advice = 'give an obstacle the property "obstacle": true'
    else:
        content, areas, obstacles, crs = "wkt", parse_wkt(text, path), [], None
        advice = "an obstacle must be a hole"
    corners = shapely.get_coordinates(areas)
    if not np.isfinite(shapely.get_coordinates([*areas, *obstacles])).all():
        raise InputError(f"{path}: a coordinate is not a number")
    try:
        to_metres, understood = _conversion(corners, crs, options, str(path))
        areas, obstacles = (list(shapely.transform(part, to_metres)) for part in (areas, obstacles))
    except BadRow as error:
        raise InputError(f"{path}: {error}") from None
    plan = floor_plan(areas, obstacles, path)
    warn_of_islands(areas, path, advice)
    return plan, [f"format: {content}, holding a floor", f"positions: {understood()}"]


def _conversion(
    corners: Points, crs: str | None, options: ReadOptions, name: str
) -> tuple[Callable[[Points], Points], Callable[[], str]]:
    stated = None
    if crs and len(corners) and parse_crs(crs).is_projected:
        target = Projection(options.crs) if options.crs else Projection.for_points(corners, crs)
        return partial(target.to_metres, source=crs), lambda: f"metres in {target}"
    if crs or (len(corners) and np.ptp(corners, axis=0).max() < NARROWEST):
        stated = None if options.unit or options.homography else DEGREES
    scale = Scale(stated, options, name)
    return scale.metres, lambda: scale.understood


def _parse_geojson(text: str, name: object) -> tuple[Polygons, Polygons, str | None]:
    """Areas, obstacles, and the coordinate system if the file names one."""
    found: dict[bool, list[shapely.Geometry]] = {False: [], True: []}
    try:
        document = json.loads(text)
        crs = (document.get("crs") or {}).get("properties", {}).get("name")
        for feature in document.get("features", [document]):
            if geometry := feature.get("geometry", feature):
                with np.errstate(invalid="ignore"):
                    parts = parts_of(shapely.geometry.shape(geometry))
                found[_is_obstacle(feature.get("properties") or {})] += parts
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except (
        shapely.errors.ShapelyError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        cause = f"it needs features or a geometry, with a type and coordinates ({error})"
        raise InputError(f"{name}: not a floor plan in GeoJSON: {cause}") from None
    areas, obstacles = ([p for p in parts if p.geom_type == "Polygon"] for parts in found.values())
    if others := sum(map(len, found.values())) - len(areas) - len(obstacles):
        warn(f"{name}: ignored {others} point(s) or line(s); a wall must be a polygon")
    if any(obstacle.interiors for obstacle in obstacles):
        raise InputError(f"{name}: an obstacle has a hole, which nobody could reach")
    return areas, obstacles, None if crs is None else str(crs)


def _is_obstacle(properties: Mapping[str, Any]) -> bool:
    said = {key.lower(): str(value).strip().lower() for key, value in properties.items()}
    kinds = [said.get(key) for key in ("type", "kind", "role", "name")]
    return said.get("obstacle") in ("true", "yes", "1") or "obstacle" in kinds
