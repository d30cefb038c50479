"""Tells apart the kinds of JSON message in one file or feed, by the names of their fields."""

import re
from functools import lru_cache

from ppl_abm.files.options import ReadOptions
from ppl_abm.readings.columns import candidates, lacking, parse_columns, role_of
from ppl_abm.readings.doors import counted_by
from ppl_abm.readings.layouts import FileLayout, door_layout
from ppl_abm.readings.splitting import Dialect, lines_of

POSITIONS, COUNTED = "positions", ("doors", "counts")
FIELD = re.compile(r'"([^"\\]{1,100})"\s*:')
PLACES = {"x", "lon", "left"}


def kind_of_layout(layout: FileLayout) -> str:
    return "doors" if layout.doors else "counts" if layout.kind == "counts" else POSITIONS


def kind_of_line(
    line: str, options: ReadOptions, positions: FileLayout | None = None
) -> str | None:
    """None if its fields do not say. One that holds a list, or the field that leads to the
    `positions`, may list nobody, and so is no count."""
    fields = tuple(dict.fromkeys(FIELD.findall(line)))
    if positions and positions.along.partition(".")[0] in map(str.lower, fields):
        return POSITIONS
    kind = _kind_of(fields, options)
    return None if kind != POSITIONS and re.search(r":\s*\[\s*\]", line) else kind


@lru_cache(maxsize=256)
def _kind_of(fields: tuple[str, ...], options: ReadOptions) -> str | None:
    names = tuple(map(str.lower, fields))
    found = candidates(names, {})
    chosen = {
        name.rpartition(".")[2]
        for r, name in parse_columns(options.columns)[0].items()
        if r in PLACES
    }
    if (
        PLACES & found.keys()
        or chosen & {*names}
        or {"position", "pos", "xy", "box", "bbox", "xyxy"} & {*names}
    ):
        return POSITIONS
    if door_layout(Dialect(",", names, 0, written=fields), ReadOptions()):
        return "doors"
    return "counts" if {"count", "sensor"} <= found.keys() and not lacking(found) else None


def by_kind(text: str, options: ReadOptions) -> list[str]:
    """The text once for each kind of message, positions first, with the others' lines blank."""
    fields = set(FIELD.findall(text))
    if not (any(map(counted_by, fields)) or {"count", "sensor"} <= set(map(role_of, fields))):
        return [text]
    lines = [line.rstrip("\n") for line in lines_of(text)]
    kinds = [kind_of_line(line, options) for line in lines]
    found = [kind for kind in (POSITIONS, *COUNTED) if kind in kinds]
    if len(found) < 2:
        return [text]
    return [
        "\n".join(
            line * ((own or found[0]) == kind) for line, own in zip(lines, kinds, strict=True)
        )
        for kind in found
    ]


def no_entry(source: str) -> str:
    return (
        f"the source '{source[:80]}' has no entry in the scene; add [sources.{source[:80]}] to it"
    )
