"""Opening whatever holds readings, as columns with a layout."""

from __future__ import annotations

import re
from bisect import bisect_left
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppl_abm.errors import InputError, warn
from ppl_abm.files.cleaning import NUMERIC
from ppl_abm.files.clocks import is_clock_time
from ppl_abm.files.layouts import Layout, named_layout, recognise
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.splitting import Cells, Column, Dialect, lines_of, offset_of_line, split_line
from ppl_abm.files.tables import LONGEST_LINE, Place, Table, on_line, split_table
from ppl_abm.files.text import decoded
from ppl_abm.limits import ROWS

if TYPE_CHECKING:
    from ppl_abm.scene import FloorPlan

TABLE = "the table"
NUMBERED = re.compile(r"(.*?)(?<![0-9])([0-9]{1,15}(?:\.[0-9]+)?)((?:\.[A-Za-z]\w*)|[^0-9/]*)")
FRAME = "the file's name"


@dataclass(frozen=True, eq=False)
class Source:
    table: Table
    layout: Layout
    frames: NDArray[np.float64] | None = None
    """Every frame that was recorded, if some may have no rows."""
    floor: FloorPlan | None = None
    notes: list[str] = field(default_factory=list)


def from_text(text: str, options: ReadOptions, name: str) -> Source:
    layout = recognise(lines_of(text), options, name)
    return Source(split_as(layout, text, name), layout)


def split_as(layout: Layout, text: str, name: str, place: Place = on_line) -> Table:
    dialect, numeric = layout.dialect, layout.columns(*NUMERIC)
    first = next(lines_of(text, offset_of_line(text, dialect.start)), "")[:LONGEST_LINE]
    if not any(map(is_clock_time, split_line(first, dialect.delimiter))):
        numeric += layout.columns("time")
    wanted = list(dict.fromkeys(layout.roles.values()))
    return split_table(name, text, dialect, wanted, numeric, place)


def from_pandas(table: pd.DataFrame, options: ReadOptions, name: str = TABLE) -> Source:
    ROWS.check(len(table), name)
    if levels := [level for level in table.index.names if level and level not in table.columns]:
        table = table.reset_index(levels)
    names = tuple(str(column).strip().lower() for column in table.columns)
    layout = named_layout(Dialect(",", names, 0), options, name)
    numeric = layout.columns("time", *NUMERIC)
    columns = {
        column: _column(table.iloc[:, names.index(column)], column in numeric)
        for column in layout.roles.values()
    }
    return Source(Table(name, columns, range(len(table)), place=lambda row: f"row {row}"), layout)


def _column(values: pd.Series, numeric: bool) -> Column:
    if values.dtype.kind == "m":
        values = values.dt.total_seconds()
    if numeric and values.dtype.kind in "iuf":
        numbers: NDArray[np.float64] = values.to_numpy(dtype=float, na_value=np.nan)
        if not np.isinf(numbers).any():  # else the rules for text name the row
            return numbers
    return Cells.of(values)


def from_frames(files: Mapping[str, bytes], options: ReadOptions, name: str) -> Source:
    """A file for each frame, with the frame's number in its name.

    The files are joined and split as one. A frame with no rows is still a time.
    """
    frames = _frame_numbers(files, name)
    texts = {file: decoded(files[file], f"{name}, {file}") for file in frames}
    fullest = max(texts, key=lambda file: len(texts[file]))
    layout = recognise(lines_of(texts[fullest]), options, f"{name}, {fullest}", timed=False)
    head = texts[fullest][: offset_of_line(texts[fullest], layout.dialect.start)]
    starts, bodies = [], []
    for file, text in texts.items():
        starts.append(_start(text, head, layout, options, f"{name}, {file}"))
        rows = text[offset_of_line(text, starts[-1]) :].rstrip("\n")
        bodies.append(rows and rows + "\n")
    ends, order = list(accumulate(body.count("\n") for body in bodies)), list(frames)

    def place(line: int) -> str:
        at = bisect_left(ends, line)
        return f"{order[at]}, line {line - (ends[at - 1] if at else 0) + starts[at]}"

    layout = replace(layout, format="frames", dialect=replace(layout.dialect, start=0))
    table = split_as(layout, "".join(bodies), name, place)
    notes = [f"files: {len(order):,}, from {order[0]} to {order[-1]}"]
    if layout.columns("frame", "time", "date"):
        return Source(table, layout, notes=notes)
    numbers = np.array(list(frames.values()))
    of_rows = numbers[np.searchsorted(ends, np.asarray(table.lines))]
    table = replace(table, columns={**table.columns, FRAME: of_rows})
    return Source(
        table, replace(layout, roles={"frame": FRAME, **layout.roles}), numbers, notes=notes
    )


def _start(text: str, head: str, layout: Layout, options: ReadOptions, where: str) -> int:
    """The number of lines above a file's rows."""
    if text.startswith(head):
        return layout.dialect.start
    if all(not line.strip() or line.lstrip().startswith("#") for line in lines_of(text)):
        return text.count("\n") + 1
    own = recognise(lines_of(text), options, where, timed=False)
    if replace(own, dialect=replace(own.dialect, start=layout.dialect.start)) != layout:
        raise InputError(f"{where}: its columns or units are not those of the other files")
    return own.dialect.start


def _frame_numbers(files: Collection[str], name: str) -> dict[str, float]:
    """The numbered files, in order."""
    numbered = {file: found for file in sorted(files) if (found := NUMBERED.fullmatch(file))}
    if not numbered:
        raise InputError(
            f"{name}: holds no file with a frame number in its name, such as frame_12.txt"
        )
    series = list({(found[1], found[3].lower()): file for file, found in numbered.items()}.values())
    if len(series) > 1:
        raise InputError(
            f"{name}: {series[0]} and {series[1]} differ in more than a frame number; "
            "keep one series of files"
        )
    if others := sorted(set(files) - set(numbered)):
        warn(f"{name}: ignored {len(others)} file(s) with no frame number, such as {others[0]}")
    by_number: dict[float, str] = {}
    for file, found in numbered.items():
        if (twin := by_number.setdefault(float(found[2]), file)) != file:
            raise InputError(f"{name}: {twin} and {file} are the same frame")
    return {by_number[number]: number for number in sorted(by_number)}
