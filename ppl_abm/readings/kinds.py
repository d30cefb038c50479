"""Tells apart the kinds of JSON message in one file or feed, by the names of their fields."""

from functools import lru_cache

from ppl_abm.files.options import ReadOptions
from ppl_abm.readings.columns import candidates, lacking, parse_columns
from ppl_abm.readings.layouts import FileLayout, door_layout
from ppl_abm.readings.messages import EMPTY_LIST
from ppl_abm.readings.splitting import Dialect

POSITIONS, COUNTED = "positions", ("doors", "counts")
PLACES = {"x", "lon", "left"}
VECTORS = {"position", "pos", "xy", "box", "bbox", "xyxy"}


def kind_of_layout(layout: FileLayout) -> str:
    return "doors" if layout.doors else "counts" if layout.kind == "counts" else POSITIONS


@lru_cache(maxsize=256)
def kind_of_message(fields: tuple[str, ...], options: ReadOptions, lead: str = "") -> str | None:
    """None if its fields do not say. `lead` is the field that is known to lead to positions."""
    written = tuple(field for field in dict.fromkeys(fields) if field != EMPTY_LIST)
    names = tuple(map(str.lower, written))
    found, chosen = candidates(names, {}), parse_columns(options.columns)[0]
    placing = {name.rpartition(".")[2] for role, name in chosen.items() if role in PLACES}
    if PLACES & found.keys() or {*placing, *VECTORS, lead or "x"} & {*names}:
        return POSITIONS
    if door_layout(Dialect(",", names, 0, written=written), ReadOptions()):
        return "doors"
    if EMPTY_LIST in fields or options.format in ("doors", "totals"):  # it may list nobody
        return None
    return "counts" if {"count", "sensor"} <= found.keys() and not lacking(found) else None


def no_entry(source: str) -> str:
    return (
        f"the source '{source[:80]}' has no entry in the scene; add [sources.{source[:80]}] to it"
    )
