"""A floor from a drawing in DXF: the largest space that its lines enclose."""

import io
import logging
import re
from collections.abc import Iterator
from typing import Any

import shapely

from ppl_abm.errors import InputError, lacking_extra, warn
from ppl_abm.files.text import PathLike, read_bytes

DRAWN = {"LINE", "LWPOLYLINE", "POLYLINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE", "HATCH"}
# Metres to the unit, by the header's $INSUNITS.
UNITS = {1: "0.0254", 2: "ft", 4: "mm", 5: "cm", 6: "m", 7: "km", 10: "0.9144", 14: "0.1"}
# Simple exporters leave out a polyline's two marks of its class, without which ezdxf refuses it.
UNMARKED = re.compile(
    rb"(\nLWPOLYLINE\r?)((?:\n *(?:5|6|8|62|330)\r?\n.*)*)(?=\n *(?:90|70|10)\r?\n)"
)
SNAP, THIN_WALL = 0.01, 0.1  # metres: ends that nearly meet, and a wall drawn as one line
CHORDS = 200  # a curve strays from its chords by its size over this


def drawn_lines(path: PathLike) -> tuple[list[tuple[str, shapely.LineString]], str | None]:
    """Each line with its layer, and the unit if the drawing states one. Hidden layers have none."""
    try:
        from ezdxf import path as curves
        from ezdxf import recover
        from ezdxf.filemanagement import readfile
    except ImportError:
        raise lacking_extra(f"{path}: DXF needs ezdxf", "dxf") from None
    logging.getLogger("ezdxf").setLevel(logging.CRITICAL)
    data, lines = read_bytes(path), []
    try:
        marked = io.BytesIO(UNMARKED.sub(rb"\1\n100\nAcDbEntity\2\n100\nAcDbPolyline", data))
        drawing = readfile(path) if data.startswith(b"AutoCAD") else recover.read(marked)[0]
        hidden = {each.dxf.name for each in drawing.layers if each.is_off() or each.is_frozen()}
        for layer, entity in _exploded(drawing.modelspace(), "0", 0):
            for part in curves.make_path(entity).sub_paths() if layer not in hidden else ():
                size = curves.bbox([part], fast=True).size.magnitude
                points = [(at.x, at.y) for at in part.flattening(size / CHORDS or 1)]
                lines += [(layer, shapely.LineString(points))] if len(points) > 1 else []
        return lines, UNITS.get(drawing.units)
    except Exception as error:  # ezdxf passes on whatever a damaged entity raises
        raise InputError(f"{path}: cannot be read as DXF: {error or 'it is cut short'}") from None


def _exploded(entities: Any, usual: str, depth: int) -> Iterator[tuple[str, Any]]:
    """A block's parts on layer 0 are on the layer of the block."""
    for entity in entities:
        layer = usual if entity.dxf.get("layer", "0") == "0" else entity.dxf.layer
        if entity.dxftype() in DRAWN:
            yield layer, entity
        elif entity.dxftype() == "INSERT" and depth < 10:
            for copy in entity.multi_insert() if entity.mcount > 1 else [entity]:
                yield from _exploded(copy.virtual_entities(), layer, depth + 1)


def enclosed(lines: list[shapely.Geometry], name: object) -> shapely.Polygon:
    """The lines are in metres. Those that stand free within the space are thin walls."""
    network = shapely.union_all(lines, grid_size=SNAP)
    spaces = sorted(shapely.get_parts(shapely.polygonize([network])), key=shapely.area)
    if not spaces or spaces[-1].area < network.convex_hull.area / 20:
        raise InputError(
            f"{name}: its lines enclose no floor; draw the outline closed, across any doorways"
        )
    floor = spaces.pop()
    outside = shapely.difference(spaces, shapely.Polygon(floor.exterior))
    if rooms := [each for each in outside if not each.buffer(-0.4).is_empty]:
        warn(
            f"{name}: the floor is the largest space that its lines enclose; {len(rooms)} more, of "
            f"{sum(shapely.area(rooms)):.0f} square metres, are left out"
        )
    walls = shapely.intersection(network, floor.buffer(-2 * SNAP)).buffer(THIN_WALL / 2, 1)
    return max(shapely.get_parts(floor.difference(walls)), key=shapely.area, default=floor)
