"""Reads the end of a growing table, at a cost that does not depend on its length.

Nothing is remembered between calls, so a table may be cut back or replaced at any moment.
"""

import csv
import io
import math
import os
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_abm.files.csv_writing import escaped
from ppl_abm.files.labels import label
from ppl_abm.runs.blocks import encoded
from ppl_abm.runs.layout import TABLES, TEXT_COLUMNS

Columns = dict[str, NDArray[Any]]
FIRST_BYTES, MOST_BYTES, HISTORY_BYTES = 2**14, 2**26, 2**21
ROW = re.compile(rb"\n(-?[0-9][0-9.]*(?:e[+-][0-9]+)?),")


def last_time(path: Path) -> float | None:
    times = ROW.findall(_tail(path, FIRST_BYTES)[0])
    return float(times[-1]) if times else None


def rows_at(path: Path, until: float, span: float = 0) -> Columns:
    """The rows at `until`, which must be near the end of the table, and in the `span` before."""
    size, time = FIRST_BYTES, until - span
    while True:
        text, whole = _tail(path, size)
        first = ROW.search(text)
        if whole or size >= MOST_BYTES or (first and float(first[1]) < time):
            break
        size *= 4
    start = next((row.start() for row in ROW.finditer(text) if float(row[1]) >= time), len(text))
    return _parsed(path, text[start:], time, until)


def history(path: Path, place: str, until: float, most: int) -> Columns:
    """A place's latest rows, as far back as a bounded tail of the table goes."""
    name = re.escape(encoded([(escaped(place),)]).removesuffix(b"\n"))
    lines = re.findall(rb"\n[^,\n]+," + name + rb",[^\n]*", _tail(path, HISTORY_BYTES)[0])
    return _parsed(path, b"".join(lines[-most:]), -math.inf, until)


def alerts(path: Path, most: int) -> dict[str, list[dict[str, str | float]]]:
    """The alerts in force, and the latest rows. It reads the whole table, to find old alerts."""
    standing, latest = {}, deque[dict[str, str | float]](maxlen=most)
    for cells in _whole_rows(path):
        named = zip(TABLES[path.name], cells, strict=True)
        row = {name: label(cell) if name in TEXT_COLUMNS else float(cell) for name, cell in named}
        standing[row["place"]] = row
        latest.appendleft(row)
    return {"standing": [r for r in standing.values() if r["state"] != "clear"], "log": [*latest]}


def _whole_rows(path: Path) -> Iterator[list[str]]:
    with suppress(FileNotFoundError), path.open(encoding="utf-8", newline="") as file:
        file.readline()
        yield from csv.reader(line for line in file if line.endswith("\n"))


def _tail(path: Path, size: int) -> tuple[bytes, bool]:
    """About `size` bytes, without a half-written last line, and whether that is the whole file."""
    try:
        with path.open("rb") as file:
            start = file.seek(max(0, file.seek(0, os.SEEK_END) - size))
            text = file.read(size)
    except FileNotFoundError:  # a run has only the tables that suit it
        return b"", True
    return text[: text.rfind(b"\n") + 1], start == 0


def _parsed(path: Path, text: bytes, least: float, most: float) -> Columns:
    """The rows between two times, by column. For so few rows, pandas is several times slower."""
    names, lines = TABLES[path.name], csv.reader(io.StringIO(text.decode(), newline=""))
    rows = [row for row in lines if len(row) == len(names) and least <= float(row[0]) <= most]
    columns: Columns = {}
    for at, name in enumerate(names):
        cells = [row[at] for row in rows]
        if name in TEXT_COLUMNS:
            named = name in ("place", "source", "gate")
            columns[name] = np.array([*map(label, cells)] if named else cells, object)
        else:
            columns[name] = np.array([float(cell or "nan") for cell in cells])
    return columns
