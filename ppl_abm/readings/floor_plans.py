"""Floor plans: WKT, GeoJSON, DXF, the floor in a JuPedSim file, or what `convert` prints of one."""

import json
import re
import shlex
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import compress

import numpy as np
import shapely
import shapely.geometry

from ppl_abm.errors import InputError, warn
from ppl_abm.files.cells import BadCell
from ppl_abm.files.contents import PLANS, content_at
from ppl_abm.files.labels import label
from ppl_abm.files.options import DEGREES, ReadOptions, parse_choice
from ppl_abm.files.projection import Projection, parse_crs
from ppl_abm.files.scales import Points, Scale
from ppl_abm.files.text import PathLike, read_text
from ppl_abm.limits import check_floor_size
from ppl_abm.readings.tables import read_table
from ppl_abm.scene.dxf import drawn_lines, enclosed
from ppl_abm.scene.jupedsim import jupedsim_floor
from ppl_abm.scene.polygons import floor_plan, parse_wkt, parts_of, warn_of_islands
from ppl_abm.scene.schema import FloorPlan

Polygons = list[shapely.Polygon]

# Half a degree is wider than any site, and half a metre is narrower than any floor.
NARROWEST = 0.5
SMALLEST_DRAWING = 2  # metres
LEVEL = re.compile(r"(level|floor|storey|story|ordinal)[_:]?(id|name|no|number|index|ref)?")


def read_floor(path: PathLike, options: ReadOptions | None = None) -> FloorPlan:
    """The walkable area: a polygon whose holes are obstacles, or several that join into one."""
    return read_described_floor(path, options or ReadOptions())[0]


def read_described_floor(path: PathLike, options: ReadOptions) -> tuple[FloorPlan, list[str]]:
    """The floor, and lines that say how it was read."""
    content = content_at(path)
    if content == "jupedsim":
        return jupedsim_floor(path), ["format: jupedsim, for its floor"]
    content = options.format if options.format in PLANS else content
    advice, crs, unit, obstacles = "an obstacle must be a hole", None, None, Polygons()
    if content == "geojson":
        areas, obstacles, crs = _parse_geojson(read_text(path), path, options)
        advice = 'give an obstacle the property "obstacle": true'
    elif content == "dxf":
        areas, unit = _drawing(path, options)
    elif content == "rings":
        areas, obstacles = _rings(path)
    else:
        content, areas = "wkt", parse_wkt(read_text(path), path)
    corners = shapely.get_coordinates(areas)
    if not np.isfinite(shapely.get_coordinates([*areas, *obstacles])).all():
        raise InputError(f"{path}: a coordinate is not a number")
    try:
        to_metres, understood = _conversion(corners, crs, unit, options, str(path))
        areas, obstacles = (list(shapely.transform(part, to_metres)) for part in (areas, obstacles))
    except BadCell as error:
        raise InputError(f"{path}: {error}") from None
    if content == "dxf":
        check_floor_size(shapely.total_bounds(areas), path)
        if (across := np.ptp(shapely.get_coordinates(areas), axis=0).max()) < SMALLEST_DRAWING:
            said = f"the drawing is only {across:.2g} m across, so its unit must be wrong"
            raise InputError(f"{path}: {said}; {_choose(path, '--unit m')}")
        areas = [enclosed(areas, path)]
    plan = floor_plan(areas, obstacles, path)
    warn_of_islands(areas, path, advice)
    return plan, [f"format: {content}, holding a floor", f"positions: {understood()}"]


def _choose(path: object, choice: str) -> str:
    command = f"ppl-abm convert {shlex.quote(str(path))} {choice} > floor.csv"
    return f"run {command}, and give floor.csv as the plan"


def _chosen(
    properties: Sequence[Mapping[str, str]], options: ReadOptions, path: object
) -> list[bool]:
    """Which parts of a plan pass `--keep` and `--drop`. One that lacks the property does."""
    passes = [True] * len(properties)
    for flag in ("keep", "drop"):
        for key, values in (parse_choice(flag, choice) for choice in getattr(options, flag)):
            held = [label(each[key]) if key in each else None for each in properties]
            listed = {label(value).casefold() for value in values}
            passes = [
                so_far and (own is None or (own.casefold() in listed) == (flag == "keep"))
                for so_far, own in zip(passes, held, strict=True)
            ]
            if not any(compress(held, passes)):
                has = ", ".join(dict.fromkeys(filter(None, held)))[:300] or "nothing"
                raise InputError(f"{path}: --{flag} leaves nothing; '{key}' holds {has}")
    return passes


def _drawing(path: PathLike, options: ReadOptions) -> tuple[list[shapely.Geometry], str | None]:
    """The lines on the chosen layers, and their unit."""
    drawn, unit = drawn_lines(path)
    passes = _chosen([{"layer": layer} for layer, _ in drawn], options, path) if drawn else []
    chosen = [each for _, each in compress(drawn, passes)]
    if kinds := ", ".join(sorted({each for each in chosen if isinstance(each, str)})):
        warn(f"{path}: what is drawn as {kinds} is not read; if it is a wall, explode it to lines")
    if not (lines := [each for each in chosen if not isinstance(each, str)]):
        raise InputError(f"{path}: the drawing has no lines")
    layers = Counter(layer for layer, each in drawn if not isinstance(each, str))
    if len(layers) > 1 and not (options.keep or options.drop):
        choice = f"--keep {shlex.quote(f'layer={layers.most_common(1)[0][0]}')}"
        said = f"the lines of all its layers ({', '.join(layers)[:300]}) are taken for walls"
        warn(f"{path}: {said}; to choose some, {_choose(path, choice)}")
    if not (unit or options.unit or options.homography):
        raise InputError(f"{path}: the drawing states no unit; {_choose(path, '--unit m')}")
    return lines, unit


def _rings(path: PathLike) -> tuple[Polygons, Polygons]:
    table, rings = read_table(path, ["ring", "x", "y"]), dict[str, list[Points]]()
    corners = np.column_stack([table.numbers(axis, table.style(["x", "y"])) for axis in "xy"])
    table.refuse(np.isnan(corners.sum(axis=1)), "a corner needs a number for x and for y")
    for ring, corner in zip(table.labels("ring"), corners, strict=True):
        rings.setdefault(ring.lower(), []).append(corner)
    if "outline" not in rings or min(map(len, rings.values())) < 3:
        raise InputError(f"{path}: it needs a ring named outline, and three corners in each ring")
    return [shapely.Polygon(rings.pop("outline"))], [*map(shapely.Polygon, rings.values())]


def _conversion(
    corners: Points, crs: str | None, stated: str | None, options: ReadOptions, name: str
) -> tuple[Callable[[Points], Points], Callable[[], str]]:
    if crs and len(corners) and parse_crs(crs).is_projected:
        target = Projection(options.crs) if options.crs else Projection.for_points(corners, crs)
        return partial(target.to_metres, source=crs), lambda: f"metres in {target}"
    if crs or (not stated and len(corners) and np.ptp(corners, axis=0).max() < NARROWEST):
        stated = None if options.unit or options.homography else DEGREES
    scale = Scale(stated, options, name)
    return scale.metres, lambda: scale.understood


def _parse_geojson(
    text: str, name: object, options: ReadOptions
) -> tuple[Polygons, Polygons, str | None]:
    """Areas, obstacles, and the coordinate system if the file names one."""
    features: list[tuple[dict[str, str], list[shapely.Geometry]]] = []
    try:
        document = json.loads(text)
        crs = (document.get("crs") or {}).get("properties", {}).get("name")
        for feature in document.get("features", [document]):
            if geometry := feature.get("geometry", feature):
                with np.errstate(invalid="ignore"):
                    parts = parts_of(shapely.geometry.shape(geometry))
                given = (feature.get("properties") or {}).items()
                features.append(
                    ({k.lower(): str(v).strip() for k, v in given if v is not None}, parts)
                )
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
    features = [*compress(features, _chosen([own for own, _ in features], options, name))]
    for key in dict.fromkeys(key for own, _ in features for key in own if LEVEL.fullmatch(key)):
        floors = (
            own for own, _ in features if not _is_obstacle(own) and ";" not in own.get(key, ";")
        )
        if len(levels := sorted({label(own[key]) for own in floors})) > 1:
            choice = f"--keep {shlex.quote(f'{key}={levels[0]}')}"
            said = f"'{key}' shows several storeys ({', '.join(levels)[:200]}), and a floor is one"
            raise InputError(f"{name}: {said}; to choose, {_choose(name, choice)}")
    found: dict[bool, list[shapely.Geometry]] = {False: [], True: []}
    for own, parts in features:
        found[_is_obstacle(own)] += parts
    areas, obstacles = ([p for p in parts if p.geom_type == "Polygon"] for parts in found.values())
    if others := sum(map(len, found.values())) - len(areas) - len(obstacles):
        warn(f"{name}: ignored {others} point(s) or line(s); a wall must be a polygon")
    if any(obstacle.interiors for obstacle in obstacles):
        raise InputError(f"{name}: an obstacle has a hole, which nobody could reach")
    return areas, obstacles, None if crs is None else str(crs)


def _is_obstacle(properties: Mapping[str, str]) -> bool:
    said = {key: value.lower() for key, value in properties.items()}
    kinds = [said.get(key) for key in ("type", "kind", "role", "name")]
    return said.get("obstacle") in ("true", "yes", "1") or "obstacle" in kinds
