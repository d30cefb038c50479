"""A floor from a drawing in DXF: the largest space that its lines enclose."""

import io
import logging
import re
from collections.abc import Iterator
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import shapely

from ppl_abm.errors import InputError, lacking_extra, warn
from ppl_abm.files.text import PathLike, read_bytes
from ppl_abm.limits import DRAWN_PARTS

Drawn: TypeAlias = shapely.LineString | str
"""A line, or the kind of something that is not read."""

DRAWN = {"LINE", "LWPOLYLINE", "POLYLINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE", "HATCH"}
DRAWN |= {"SOLID", "TRACE"}
READ = {*DRAWN, "MLINE", "INSERT"}
# What is never a wall.
NOTES = re.compile(r".*(TEXT|DIMENSION|LEADER|TABLE)|ATTDEF|TOLERANCE|POINT|XLINE|RAY|WIPEOUT")
# Metres to the unit, by the header's $INSUNITS.
UNITS = {1: "0.0254", 2: "ft", 4: "mm", 5: "cm", 6: "m", 7: "km", 10: "0.9144", 14: "0.1"}
# Simple exporters leave out a polyline's two marks of its class, without which ezdxf refuses it.
UNMARKED = re.compile(
    rb"(\nLWPOLYLINE\r?)((?:\n *(?:5|6|8|62|330)\r?\n.*)*)(?=\n *(?:90|70|10)\r?\n)"
)
SNAP, THIN_WALL = 0.01, 0.1  # metres: ends that nearly meet, and a wall drawn as one line
HALL = 100  # square metres: an obstacle as large may be the hall itself
CHORDS = 200  # a curve strays from its chords by its size over this


def drawn_lines(path: PathLike) -> tuple[list[tuple[str, Drawn]], str | None]:
    """What is shown, each with its layer, and the unit if the drawing states one."""
    try:
        from ezdxf import recover
        from ezdxf.filemanagement import readfile
    except ImportError:
        raise lacking_extra(f"{path}: DXF needs ezdxf", "dxf") from None
    logging.getLogger("ezdxf").setLevel(logging.CRITICAL)
    data = read_bytes(path)
    try:
        marked = io.BytesIO(UNMARKED.sub(rb"\1\n100\nAcDbEntity\2\n100\nAcDbPolyline", data))
        drawing = readfile(path) if data.startswith(b"AutoCAD") else recover.read(marked)[0]
        return [*_shown(drawing, path)], UNITS.get(drawing.units)
    except InputError:
        raise
    except Exception as error:  # ezdxf passes on whatever a damaged entity raises
        raise InputError(f"{path}: cannot be read as DXF: {error or 'it is cut short'}") from None


def _shown(drawing: Any, path: PathLike) -> Iterator[tuple[str, Drawn]]:
    """A frozen layer hides all of a block. One that is off hides only its parts on layer 0."""
    frozen = {each.dxf.name.lower() for each in drawing.layers if each.is_frozen()}
    off = {each.dxf.name.lower() for each in drawing.layers if each.is_off()}

    def visible(entities: Any, usual: str) -> Iterator[tuple[str, Any]]:
        for each in (each for each in entities if not NOTES.fullmatch(each.dxftype())):
            own = each.dxf if each.dxf.is_supported("layer") else None  # else of an unknown kind
            layer = own.layer if own and own.layer != "0" else usual
            if layer.lower() not in frozen and not (own and own.invisible):
                yield layer, each

    @cache
    def size(block: str, usual: str, depth: int) -> int:
        return (
            sum(
                each.mcount * size(each.dxf.name, layer, depth + 1) if _opens(each, depth) else 1
                for layer, each in visible(drawing.blocks[block], usual)
            )
            or 1
        )

    def exploded(entities: Any, usual: str, depth: int) -> Iterator[tuple[str, Drawn]]:
        for layer, each in visible(entities, usual):
            if _opens(each, depth):
                for copy in each.multi_insert() if each.mcount > 1 else [each]:
                    yield from exploded(copy.virtual_entities(), layer, depth + 1)
                # ezdxf drops what it cannot move, so the kinds that are not read are found here.
                unread = (part for part in each.block() if part.dxftype() not in READ)
                yield from exploded(unread, layer, depth + 1)
            elif layer.lower() not in off:
                yield from ((layer, line) for line in _lines(each))

    DRAWN_PARTS.check(size(drawing.modelspace().block_record_name, "0", 0), path)
    return exploded(drawing.modelspace(), "0", 0)


def _opens(entity: Any, depth: int) -> bool:
    """Whether it is a block whose parts are in this file."""
    block = entity.block() if entity.dxftype() == "INSERT" and depth < 10 else None
    return block is not None and not block.block_record.is_xref


def _lines(entity: Any) -> list[Drawn]:
    from ezdxf import path as curves

    if (kind := entity.dxftype()) == "MLINE":
        across = [
            [at.location + at.miter_direction * offsets[0] for offsets in at.line_params if offsets]
            for at in entity.vertices
        ]
        along: list[Any] = [*zip(*across, *across[: entity.is_closed], strict=False)]
        runs = along if entity.is_closed else [*along, *across[:1], *across[-1:]]
    elif kind == "POLYLINE" and (entity.is_poly_face_mesh or entity.is_polygon_mesh):
        return ["mesh"]
    elif kind in DRAWN:
        runs = [
            [*part.flattening(curves.bbox([part], fast=True).size.magnitude / CHORDS or 1)]
            for part in curves.make_path(entity).sub_paths()
        ]
    else:
        return ["XREF" if kind == "INSERT" else kind]
    return [shapely.LineString([(at.x, at.y) for at in run]) for run in runs if len(run) > 1]


def enclosed(lines: list[shapely.Geometry], name: object) -> shapely.Polygon:
    """The lines are in metres. Those that stand free within the space are thin walls."""
    network = _joined(lines)
    spaces = sorted(shapely.get_parts(shapely.polygonize([network])), key=shapely.area)
    rooms = shapely.union_all([shapely.Polygon(each.exterior) for each in spaces if _is_room(each)])
    # Lines that bound no room, but go most of the way round a larger space, are an open outline.
    loose = network.difference(rooms.buffer(2 * SNAP))
    around = loose.convex_hull if loose.length > 0.6 * loose.convex_hull.length else rooms
    unclosed, area = around.difference(rooms), spaces[-1].area if spaces else 0
    larger = [unclosed] if unclosed.area > area + SNAP else []
    if area <= network.convex_hull.area / 20 or (larger and around.intersects(spaces[-1])):
        raise InputError(
            f"{name}: its lines enclose no floor; draw the outline closed, across any doorways, "
            "and leave out the lines that lie far outside it"
        )
    space = spaces.pop()
    walls = shapely.intersection(network, space.buffer(-2 * SNAP)).buffer(THIN_WALL / 2, 1)
    *cut_off, floor = sorted(shapely.get_parts(space - walls), key=shapely.area) or [space]
    others = [*spaces, *cut_off, *larger]
    if left := [*filter(_is_room, shapely.difference(others, shapely.Polygon(floor.exterior)))]:
        warn(
            f"{name}: the floor is the largest space that its lines enclose; {len(left)} more, of "
            f"{sum(shapely.area(left)):.0f} square metres, are left out"
        )
    sheet, island = space.envelope, max([0, *(shapely.Polygon(r).area for r in space.interiors)])
    if island > max(min(HALL, sheet.area / 4), sheet.area / 50) and network.covers(sheet.exterior):
        warn(
            f"{name}: the floor is a rectangle around an obstacle of {island:.0f} square metres; "
            "if that rectangle is the sheet's border, erase it, or convert with --drop layer=NAME"
        )
    return floor


def _is_room(space: shapely.Geometry) -> bool:
    return not space.buffer(-0.4).is_empty


def _joined(lines: list[shapely.Geometry]) -> shapely.Geometry:
    """The lines on a grid. Rounding may part ends that nearly meet, so each gets a bridge."""
    network = shapely.union_all(lines, grid_size=SNAP)
    points, line = shapely.get_coordinates(shapely.get_parts(network), return_index=True)
    pairs = np.stack([points[:-1], points[1:]], axis=1)[line[:-1] == line[1:]]
    nodes, uses = np.unique(pairs.reshape(-1, 2), axis=0, return_counts=True)
    ends, edges = shapely.points(nodes[uses == 1]), shapely.linestrings(pairs)
    end, edge = shapely.STRtree(edges).query(ends, "dwithin", 1.5 * SNAP)
    bridges = [each for each in shapely.shortest_line(ends[end], edges[edge]) if each.length]
    return shapely.union_all([network, *bridges], grid_size=SNAP) if bridges else network
