"""The end of a table that is growing, at a cost that does not depend on its length.

Nothing is remembered between calls, so a table may be cut back or replaced at any moment.
"""

from __future__ import annotations

import csv
import io
import os
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import pandas as pd

from ppl_abm.files.runs import TABLES, TEXT_COLUMNS
from ppl_abm.files.tables import escaped
from ppl_abm.labels import label
from ppl_abm.running.growing import encoded

FIRST_BYTES, MOST_BYTES, HISTORY_BYTES = 2**14, 2**26, 2**21
ROW = re.compile(rb"\n(-?[0-9][0-9.]*(?:e[+-][0-9]+)?),")


def last_time(path: Path) -> float | None:
    times = ROW.findall(_tail(path, FIRST_BYTES)[0])
    return float(times[-1]) if times else None


def rows_at(path: Path, time: float) -> pd.DataFrame:
    """`time` must be at or near the table's end."""
    size = FIRST_BYTES
    while True:
        text, whole = _tail(path, size)
        first = ROW.search(text)
        if whole or size >= MOST_BYTES or (first and float(first[1]) < time):
            break
        size *= 4
    start = next((row.start() for row in ROW.finditer(text) if float(row[1]) >= time), len(text))
    rows = _parsed(path, text[start:])
    return rows[rows["time"] == time]


def history(path: Path, place: str, until: float, most: int) -> pd.DataFrame:
    """A place's latest rows, as far back as a bounded tail of the table goes."""
    name = re.escape(encoded([(escaped(place),)]).removesuffix(b"\n"))
    lines = re.findall(rb"\n[^,\n]+," + name + rb",[^\n]*", _tail(path, HISTORY_BYTES)[0])
    rows = _parsed(path, b"".join(lines[-most:]))
    return rows[rows["time"] <= until]


def alerts(path: Path, most: int) -> dict[str, list[dict[str, str | float]]]:
    """Those that stand, and the latest rows. An alert may be old, so all the table is read."""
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


def _parsed(path: Path, text: bytes) -> pd.DataFrame:
    columns = TABLES[path.name]
    numeric = [name for name in columns[1:] if name not in TEXT_COLUMNS]
    rows = pd.read_csv(
        io.BytesIO(encoded([columns]) + text),
        dtype={name: float if name in numeric else str for name in columns},
        keep_default_na=False,
        na_values={name: ["", "nan"] for name in numeric},
    )
    rows["time"] = rows["time"].map(float).astype(float)  # pandas may be off in the last digit
    return rows.assign(place=rows["place"].map(label)) if "place" in columns else rows
