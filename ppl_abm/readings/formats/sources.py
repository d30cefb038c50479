"""Opens delimited text or a pandas table as named columns with a layout."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_scalar

from ppl_abm.files.cells import NUMBER, BadCell
from ppl_abm.files.options import ReadOptions
from ppl_abm.limits import ROWS
from ppl_abm.readings.choosing import FEW, NO_ID, is_grouping, may_group, passing
from ppl_abm.readings.clocks import is_clock_time
from ppl_abm.readings.columns import PLACING
from ppl_abm.readings.kinds import no_entry
from ppl_abm.readings.layouts import FileLayout, named_layout, wide_layout, with_units_row
from ppl_abm.readings.losses import MALFORMED, Losses
from ppl_abm.readings.splitting import (
    Cells,
    Column,
    Dialect,
    lines_of,
    offset_of_line,
    split_by_line,
    split_clean,
    split_line,
)
from ppl_abm.readings.tables import LONGEST_LINE, Place, Table, on_line, split_table

if TYPE_CHECKING:
    from ppl_abm.scene.schema import FloorPlan

TABLE = "the table"
NUMERIC = ("frame", *PLACING)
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

    def anonymous_if_untracked(self) -> RawTable:
        """Rows of which none has an id are detections."""
        for rule in self.layout.rules if len(self.table.lines) else ():
            if rule.mark and rule.values == NO_ID and not passing(self.table, rule).any():
                return replace(self, layout=self.layout.without_ids())
        return self


def from_rows(text: str, layout: FileLayout, name: str) -> RawTable:
    below = next(lines_of(text, offset_of_line(text, layout.dialect.start)), "")
    layout = with_units_row(layout, below, name) or layout
    return RawTable(split_as(layout, text, name), layout)


def from_some_rows(lines: list[str], first: int, layout: FileLayout, losses: Losses) -> RawTable:
    """Open a part of a feed, whose first line has the number `first`."""

    def skip(line: int, error: BadCell) -> None:
        losses.add(MALFORMED, first - 1 + line, error)

    text, dialect = "\n".join(lines), replace(layout.dialect, start=0)
    wanted = wanted_columns(layout, [name for name in layout.unused if not is_grouping(name)])
    numeric = _numeric(layout, split_line(lines[0], dialect.delimiter) if lines else [])
    columns, numbers = split_clean(text, dialect, wanted, numeric) or split_by_line(
        text, dialect, wanted, skip
    )
    places: Any = np.fromiter(numbers, np.intp) + (first - 1)
    table = Table(losses.name, columns, places, dialect.delimiter)
    return RawTable(table.of_feed(losses), layout)


def _numeric(layout: FileLayout, row: list[str]) -> list[str]:
    return layout.columns(
        *NUMERIC,
        *["time"]
        * (not any(is_clock_time(c) for c in row if len(c) > 13 or not NUMBER.fullmatch(c))),
    )


def split_as(layout: FileLayout, text: str, name: str, place: Place = on_line) -> Table:
    dialect = layout.dialect
    lines = islice(lines_of(text, offset_of_line(text, dialect.start)), SAMPLED)
    sample = [split_line(line[:LONGEST_LINE], dialect.delimiter) for line in lines]
    numeric = _numeric(layout, sample[0] if sample else [])
    varied = {
        column
        for at, column in enumerate(dialect.names)
        if len({row[at] for row in sample if at < len(row)}) > 2 * FEW and not is_grouping(column)
    }
    return split_table(name, text, dialect, wanted_columns(layout, varied), numeric, place)


def wanted_columns(layout: FileLayout, varied: Collection[str] = ()) -> list[str]:
    """The columns with a role or a rule, and those that may split the rows into groups."""
    names = layout.dialect.names
    # The other columns of a known format are known to be measurements.
    could = may_group if layout.format in ("csv", "jsonl", "frames") else is_grouping
    others = [n for n in layout.unused if could(n) and n not in varied and names.count(n) == 1]
    ruled = (rule.column for rule in layout.rules)
    wanted = dict.fromkeys([*layout.roles.values(), *layout.counted, *ruled, *others, *layout.also])
    return [name for name in wanted if name in names]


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
        for column in wanted_columns(layout, varied)
    }
    return RawTable(Table(name, columns, range(len(table)), place=lambda row: f"row {row}"), layout)


def by_source(opened: RawTable, options: ReadOptions) -> dict[str, RawTable]:
    """The rows of each source that a column names."""
    table = opened.table
    labels = np.array(table.labels(opened.layout.roles["source"]), object)
    table.warn_of(labels == "", "skipped {} row(s) that name no source")
    parts = {}
    for source in filter(None, dict.fromkeys(labels.tolist())):
        if source in options.sources:
            parts[source] = replace(opened, table=table.only(labels == source))
        else:
            table.refuse(labels == source, no_entry(source))
    return parts


def melted(table: Table, layout: FileLayout) -> Table:
    """The table in long form: a row for each count, with the columns `sensor` and `count`."""
    counts = layout.counts
    others = {name: column for name, column in table.columns.items() if name not in counts}
    naming = {name: table.cells(name) for name in layout.counted if name in others}
    kinds = np.zeros(len(table.lines), dtype=np.int64)  # rows of one kind name the same sensors
    for cells in naming.values():
        kinds = pd.factorize(kinds * len(cells.distinct) + cells.codes)[0]
    sensors = np.full((kinds.max(initial=-1) + 1, len(counts)), "", dtype=object)
    for kind, first in enumerate(np.unique(kinds, return_index=True)[1].tolist()):
        row = {name: cells.distinct[cells.codes[first]] for name, cells in naming.items()}
        try:
            sensors[kind] = [
                *(layout.doors.channels(row) if layout.doors else layout.sensors.values())
            ]
        except BadCell as error:
            table.refuse(kinds == kind, error)
    texts = np.column_stack(
        [np.array(c.distinct, object)[c.codes] for c in map(table.cells, counts)]
    )
    given = (texts != "") | (layout.format != "jsonl")  # a message need not hold every count
    table.warn_of(~given.any(1), "skipped {} message(s) with no count")
    long = replace(table, columns=others).only(np.nonzero(given)[0])
    long.columns["count"] = Cells.of_text(texts[given].tolist())
    long.columns["sensor"] = Cells.of_text(sensors[kinds][given].tolist())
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
