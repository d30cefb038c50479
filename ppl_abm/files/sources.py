"""Opening whatever holds readings, as columns with a layout."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppl_abm.files.cleaning import NUMERIC
from ppl_abm.files.clocks import is_clock_time
from ppl_abm.files.layouts import Layout, named_layout, recognise
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.splitting import Cells, Column, Dialect, lines_of, offset_of_line, split_line
from ppl_abm.files.tables import LONGEST_LINE, Place, Table, on_line, split_table
from ppl_abm.limits import ROWS

if TYPE_CHECKING:
    from ppl_abm.scene import FloorPlan

TABLE = "the table"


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
