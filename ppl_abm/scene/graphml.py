"""Road graphs as GraphML, the way OSMnx saves them.

Only `x`, `y`, `length` and `crs` are read. NetworkX would convert every attribute by its declared
type, and so refuse a file over a `street_count` of "3.0" that nothing here needs.
"""

import math
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from numpy.typing import NDArray

from ppl_abm.errors import InputError
from ppl_abm.files.labels import label
from ppl_abm.files.projection import WGS84, Projection, parse_crs
from ppl_abm.files.text import PathLike, read_text
from ppl_abm.scene.roads import RoadGraph, spans

NAMESPACE = "http://graphml.graphdrawing.org/xmlns"
SHORTEST_STREET = 1e-3
# A degree is about 100 km, so streets this much longer than their ends are apart are in degrees.
METRES_A_DEGREE_AT_LEAST = 1e4


def read_roads(path: PathLike) -> RoadGraph:
    """Read a road graph. Every street is two-way, and of parallel streets the shortest is kept."""
    text = read_text(path).lstrip()
    try:
        return _graph(ElementTree.fromstring(text))
    except ElementTree.ParseError as error:
        raise InputError(f"{path}, line {error.position[0]}: not valid GraphML: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_roads(graph: RoadGraph, path: Path | BinaryIO) -> None:
    root = Element("graphml", xmlns=NAMESPACE)
    for name, owner in (("crs", "graph"), ("x", "node"), ("y", "node"), ("length", "edge")):
        kind = "string" if name == "crs" else "double"
        SubElement(root, "key", {"id": name, "for": owner, "attr.name": name, "attr.type": kind})
    body = SubElement(root, "graph", edgedefault="undirected")
    if graph.crs:
        SubElement(body, "data", key="crs").text = graph.crs
    for name, point in zip(graph.names, graph.points.tolist(), strict=True):
        node = SubElement(body, "node", id=name)
        for axis, value in zip("xy", point, strict=True):
            SubElement(node, "data", key=axis).text = repr(value)
    for (one, other), length in zip(graph.edges, graph.lengths.tolist(), strict=True):
        edge = SubElement(body, "edge", source=graph.names[one], target=graph.names[other])
        SubElement(edge, "data", key="length").text = repr(length)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _graph(root: Element) -> RoadGraph:
    keys = {key.get("id"): key.get("attr.name") for key in root.iterfind("{*}key")}

    def values(element: Element) -> dict[str | None, str]:
        found = element.iterfind("{*}data")
        return {keys.get(data.get("key")): (data.text or "").strip() for data in found}

    body = root.find("{*}graph")
    if body is None:
        raise InputError("not GraphML, since it has no <graph>")
    points: dict[str, list[float]] = {}
    for node in body.iterfind("{*}node"):
        name, given = label(node.get("id", "").strip()), values(node)
        if not name or name in points:
            raise InputError(f"two nodes are named '{name}'" if name else "a node has no id")
        points[name] = [_number(given.get(axis), f"the {axis} of node {name}") for axis in "xy"]
    index = {name: number for number, name in enumerate(points)}
    ends, lengths = [], []
    for edge in body.iterfind("{*}edge"):
        pair = [label(edge.get(end, "").strip()) for end in ("source", "target")]
        street, length = f"the street from {pair[0]} to {pair[1]}", values(edge).get("length")
        if strange := set(pair) - index.keys():
            raise InputError(f"{street} names '{min(strange)}', which is no node")
        if pair[0] != pair[1]:
            ends.append(sorted(index[name] for name in pair))
            lengths.append(_number(length, f"the length of {street}", 0) if length else math.nan)
    if not ends:
        raise InputError("the graph has no streets")
    edges, stated = np.array(ends), np.array(lengths)
    places = np.array(list(points.values()))
    places, crs = _in_metres(places, values(body).get("crs") or _guess_crs(places, edges, stated))
    measured = np.where(np.isnan(stated), spans(places, edges), stated).clip(min=SHORTEST_STREET)
    by_length = np.argsort(measured, kind="stable")
    edges, shortest = np.unique(edges[by_length], axis=0, return_index=True)
    return RoadGraph(list(points), places, edges, measured[by_length][shortest], crs)


def _number(text: str | None, what: str, least: float = -math.inf) -> float:
    if not text:
        raise InputError(f"{what} is missing")
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or value < least:
        raise InputError(f"{what} is '{text}', not a number{' of zero or more' * (least == 0)}")
    return value


def _guess_crs(
    points: NDArray[np.float64], edges: NDArray[np.int64], lengths: NDArray[np.float64]
) -> str | None:
    stretched = lengths > METRES_A_DEGREE_AT_LEAST * spans(points, edges)
    return WGS84 if stretched.mean() > 0.5 and np.ptp(points, axis=0).any() else None


def _in_metres(
    points: NDArray[np.float64], crs: str | None
) -> tuple[NDArray[np.float64], str | None]:
    if crs is None:
        return points, None
    system = parse_crs(crs.removeprefix("+init="))
    if system.is_geographic:
        projection = Projection.for_points(points)
        return projection.to_metres(points), projection.crs
    unit = system.axis_info[0].unit_conversion_factor
    return points * unit, crs if unit == 1 else None
