"""Opens text, JSON messages or a pandas table as named columns with a layout."""

from __future__ import annotations

import re
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_scalar

from ppl_abm.errors import InputError
from ppl_abm.files.cells import BadCell
from ppl_abm.files.options import ReadOptions
from ppl_abm.limits import ROWS
from ppl_abm.readings.choosing import FEW, is_grouping, may_group
from ppl_abm.readings.cleaning import NUMERIC
from ppl_abm.readings.clocks import is_clock_time
from ppl_abm.readings.kinds import by_kind
from ppl_abm.readings.layouts import (
    FileLayout,
    message_layout,
    named_layout,
    recognise,
    wide_layout,
    with_units_row,
)
from ppl_abm.readings.messages import MOST_FIELDS, parse_message, records
from ppl_abm.readings.splitting import Cells, Column, Dialect, lines_of, offset_of_line, split_line
from ppl_abm.readings.tables import LONGEST_LINE, Place, Table, on_line, split_table

if TYPE_CHECKING:
    from ppl_abm.scene.schema import FloorPlan

TABLE = "the table"
SAMPLED = 100  # rows that show whether an unused column has few enough values to be worth reading


@dataclass(frozen=True, eq=False)
class RawTable:
    table: Table
    layout: FileLayout
    frames: NDArray[np.float64] | None = None
    """Every frame that was recorded, if some may have no rows."""
    floor: FloorPlan | None = None
    notes: list[str] = field(default_factory=list)
    others: dict[str, RawTable] = field(default_factory=dict)
    """The messages of other kinds that were among its own, by kind."""

    def named(self, format: str) -> RawTable:
        return replace(self, layout=replace(self.layout, format=format))


def from_text(text: str, options: ReadOptions, name: str) -> RawTable:
    if re.match(r"\s*\[\s*\{", text):
        with suppress(BadCell):  # else each line may be a list
            whole = parse_message(text)
            return from_messages(lambda: enumerate(whole, start=1), options, name, "item")
    layout = recognise(lines_of(text), options, name)
    if layout.format == "jsonl":
        own, *others = (
            from_messages(partial(_messages, lines, layout.dialect.start, name), options, name)
            for lines in by_kind(text, options)
        )
        return replace(
            own, others={"doors" if each.layout.doors else "counts": each for each in others}
        )
    below = next(lines_of(text, offset_of_line(text, layout.dialect.start)), "")
    layout = with_units_row(layout, below, name) or layout
    return RawTable(split_as(layout, text, name), layout)


def split_as(layout: FileLayout, text: str, name: str, place: Place = on_line) -> Table:
    dialect, numeric = layout.dialect, layout.columns(*NUMERIC)
    lines = islice(lines_of(text, offset_of_line(text, dialect.start)), SAMPLED)
    sample = [split_line(line[:LONGEST_LINE], dialect.delimiter) for line in lines]
    if not any(map(is_clock_time, sample[0] if sample else ())):
        numeric += layout.columns("time")
    varied = {
        column
        for at, column in enumerate(dialect.names)
        if len({row[at] for row in sample if at < len(row)}) > 2 * FEW and not is_grouping(column)
    }
    return split_table(name, text, dialect, _wanted(layout, varied), numeric, place)


def _wanted(layout: FileLayout, varied: Collection[str] = ()) -> list[str]:
    """The columns with a role or a rule, and those that may split the rows into groups."""
    names = layout.dialect.names
    # The other columns of a known format are known to be measurements.
    could = may_group if layout.format in ("csv", "jsonl", "frames") else is_grouping
    others = [n for n in layout.unused if could(n) and n not in varied and names.count(n) == 1]
    ruled = (rule.column for rule in layout.rules)
    wanted = dict.fromkeys([*layout.roles.values(), *layout.counted, *ruled, *others])
    return [name for name in wanted if name in names]


def _messages(text: str, start: int, name: str) -> Iterator[tuple[int, Any]]:
    for number, line in islice(enumerate(lines_of(text), start=1), start, None):
        if line.strip() and not line.lstrip().startswith(("#", "//")):
            try:
                yield number, parse_message(line)
            except BadCell as error:
                raise InputError(f"{name}, line {number}: {error}") from None


def from_messages(
    numbered: Callable[[], Iterable[tuple[int, Any]]],
    options: ReadOptions,
    name: str,
    place: str = "line",
) -> RawTable:
    """Open numbered JSON objects as a table. A field that an object lacks is an empty cell."""
    layout = message_layout((message for _, message in numbered()), options, name)
    cells: dict[str, list[str]] = {column: [] for column in layout.dialect.names}
    lines, along, sensors = array("i"), layout.along, dict(layout.sensors)
    for number, message in numbered():
        try:
            found = records(message, along)
        except BadCell as error:
            raise InputError(f"{name}, {place} {number}: {error}") from None
        for record in found:
            for key, cell in record.items():
                if sensors and key.lower() not in cells:
                    sensors[key.lower()] = key
                column = cells.setdefault(key.lower(), [])
                if len(column) > len(lines):
                    raise InputError(f"{name}, {place} {number}: the field '{key}' appears twice")
                column += [""] * (len(lines) - len(column)) + [cell]
            lines.append(number)
        ROWS.check(len(lines), name)
        if len(cells) > MOST_FIELDS:
            raise InputError(f"{name}: over {MOST_FIELDS} fields; give people as a list of objects")
    dialect = Dialect(",", tuple(cells), 0)
    if sensors:
        layout = replace(layout, dialect=dialect, sensors=sensors)
    elif dialect.names != layout.dialect.names:  # an id may first come with a later message
        layout = replace(named_layout(dialect, options, name), format="jsonl")
    layout = layout.ruled(options, name)
    columns: dict[str, Column] = {
        key: Cells.of(np.array(cells[key] + [""] * (len(lines) - len(cells[key])), dtype=object))
        for key in _wanted(layout)
    }
    return RawTable(Table(name, columns, lines, place=lambda number: f"{place} {number}"), layout)


def from_pandas(table: pd.DataFrame, options: ReadOptions, name: str = TABLE) -> RawTable:
    ROWS.check(len(table), name)
    if levels := [level for level in table.index.names if level and level not in table.columns]:
        table = table.reset_index(levels)
    written = tuple(str(column).strip() for column in table.columns)
    names = tuple(map(str.lower, written))
    dialect, head = Dialect(",", names, 0, written=written), table.head(SAMPLED)
    sample = [Cells.of(column.map(str, na_action="ignore")).distinct for _, column in head.items()]
    first = [cells[0] for cells in sample if cells]
    layout = wide_layout(dialect, first, options, name) or named_layout(dialect, options, name)
    layout = layout.ruled(options, name)
    numeric, clock = layout.columns("time", *NUMERIC), layout.clock_columns
    varied = {
        column
        for column, cells, (_, values) in zip(names, sample, head.items(), strict=True)
        if (len(cells) > 2 * FEW and not is_grouping(column)) or not all(map(is_scalar, values))
    }
    columns = {
        column: _column(table.iloc[:, names.index(column)], column in numeric, column in clock)
        for column in _wanted(layout, varied)
    }
    return RawTable(Table(name, columns, range(len(table)), place=lambda row: f"row {row}"), layout)


def melted(table: Table, layout: FileLayout) -> Table:
    """The table in long form: a row for each count, with the columns `sensor` and `count`."""
    counts = [name for name in layout.counts if name in table.columns]
    others = {name: column for name, column in table.columns.items() if name not in counts}
    naming = {name: table.cells(name) for name in layout.counted if name in others}
    kinds = np.zeros(len(table.lines), dtype=np.int64)  # rows of one kind name the same sensors
    for cells in naming.values():
        kinds = pd.factorize(kinds * len(cells.distinct) + cells.codes)[0]
    sensors = np.empty((kinds.max(initial=-1) + 1, len(counts)), dtype=object)
    for kind, first in enumerate(np.unique(kinds, return_index=True)[1].tolist()):
        row = {name: cells.distinct[cells.codes[first]] for name, cells in naming.items()}
        try:
            sensors[kind] = [name for name, _ in layout.channels(row | dict.fromkeys(counts, ""))]
        except BadCell as error:
            raise table.fault(first, error) from None
    long = replace(table, columns=others).only(np.arange(len(kinds)).repeat(len(counts)))
    texts = [np.array(each.distinct, dtype=object)[each.codes] for each in map(table.cells, counts)]
    long.columns["count"] = Cells.of(np.column_stack(texts).ravel())
    long.columns["sensor"] = Cells.of(sensors[kinds].ravel())
    return long


def _column(values: pd.Series, numeric: bool, of_times: bool) -> Column:
    if of_times and values.dtype == np.float32:  # so that 0.1 is the 0.1 of any other file
        times, rows = np.unique(values, return_inverse=True)
        values = pd.Series(times.astype(str).astype(float)[rows])
    if values.dtype.kind == "m":
        values = values.dt.total_seconds()
    if numeric and values.dtype.kind in "iuf":
        numbers: NDArray[np.float64] = values.to_numpy(dtype=float, na_value=np.nan)
        if not np.isinf(numbers).any():  # else the rules for text name the row
            return numbers
    return Cells.of(values)
