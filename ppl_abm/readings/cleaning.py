"""Turns columns into rows in seconds and metres: a whole file's, or each part of a feed's."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppl_abm.errors import InputError
from ppl_abm.files.cells import NO_NAME, BadCell, BadRows, NumberReader, is_missing, looks_grouped
from ppl_abm.files.labels import label
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.scales import Points, Scale
from ppl_abm.readings.batches import Batch, Floats
from ppl_abm.readings.choosing import chosen_rows, warn_of_groups, warn_of_new_groups
from ppl_abm.readings.clocks import Calendar, Stopwatch, clock_for
from ppl_abm.readings.columns import PLACING
from ppl_abm.readings.doubts import SensorNames
from ppl_abm.readings.formats.sources import NUMERIC, RawTable, melted
from ppl_abm.readings.layouts import FileLayout
from ppl_abm.readings.splitting import Cells
from ppl_abm.readings.tables import Table

MOT_PEOPLE = (-1, 1, 2, 7)  # unlabelled, walking, riding and still
# Metres between two fixes that may be one person's at one time, by satellite and by other sensors.
NEAR_FIXES, NEAR = 15.0, 0.5
# A fix is a spike if it is this many metres from its neighbours, beyond a drive at this speed.
SPIKE, DRIVING = 200.0, 30.0


class Cleaner:
    """Keeps what one source's rows have shown of its clock, its numbers and its place on Earth.

    A row that cannot be read is for its table to refuse. Only a whole table is judged as a whole.
    """

    def __init__(self, layout: FileLayout, options: ReadOptions, name: str) -> None:
        self.options, self.name = options, name
        self.scale = None if layout.kind == "counts" else Scale(layout.unit, options, name)
        self.clock: Stopwatch | Calendar | None = None
        self.notes: list[str] = []
        """On the rows that were left out of the last table."""
        self.skipped = 0
        self._blank: list[str] | None = []
        """The columns that are empty, until a row has been whole."""
        self.latest = -math.inf
        """The instant that an earlier feed had come to."""
        self._numbers, self._counts = (NumberReader(layout.dialect.delimiter) for _ in range(2))
        self._sensors, self._groups = SensorNames(name), dict[str, set[str]]()

    def chosen(self, source: RawTable) -> Table:
        """The rows that the rules let pass, with one for each count."""
        rows, layout = source.table, source.layout
        if layout.sensors:
            rows = melted(rows, layout)
        nobody = np.zeros(len(rows.lines), dtype=bool)
        if layout.format == "jsonl" and self.scale:  # such a message is still a time
            cells = rows.cells(layout.along)
            nobody = cells.codes == (cells.distinct.index("") if "" in cells.distinct else -1)
        rows, self.notes = chosen_rows(rows, layout.rules, nobody)
        if self.scale and rows.losses:
            warn_of_new_groups(rows, layout.roles, layout.rules, self._groups)
        elif self.scale:
            warn_of_groups(rows, layout.roles, layout.rules)
        # A door's rows are chosen first, since a column of theirs may be named `sensor`.
        return melted(rows, layout) if layout.doors else rows

    def rows(self, table: Table, layout: FileLayout, allow_nobody: bool) -> Batch:
        """The rows that have a time, in their own order. Dates are seconds since 1970."""
        style = table.style(layout.columns("time", *NUMERIC), self._numbers)
        named = layout.columns("id", "sensor")
        names = _names(table.cells(named[0])) if named else np.full(len(table.lines), "", object)
        self.clock = self.clock or clock_for(table, layout, self.options, self.latest)
        if isinstance(self.clock, Calendar):
            times = self.clock.read(table, None if self.scale else names)
        else:
            times = self.clock.read(table, style) if self.clock else np.full(len(names), np.nan)
        if self.scale:
            values, wild = self._positions(table, layout, self.scale, names, times)
        else:
            values, wild = self._counted(table, layout, names), np.zeros(len(names), dtype=bool)
        timeless = np.isnan(times)
        others = [
            *[names == ""] * len(named),
            np.isnan(values[:, 0] + values[:, 1 % values.shape[1]]),
        ]
        if self._blank is not None:  # counts may all be missing, and so may positions if allowed
            needed = others[:-1] if self.scale is None else [] if allow_nobody else others
            self._note_blanks(table, layout, np.any([timeless, *needed], 0).all())
        if (skip := timeless | others[0] | others[-1]).any():
            # A message may list nobody.
            empty = np.all(others, 0) & ~timeless & (layout.format == "jsonl" or allow_nobody)
            what = "" if self.scale else " or a negative count"
            table.warn_of(skip & ~wild & ~empty, f"skipped {{}} row(s) with a missing value{what}")
            self.skipped += int((skip & ~empty).sum())
            values[skip] = np.nan
        near = 0.0 if self.scale is None else NEAR_FIXES if self.scale.in_degrees else NEAR
        places = np.asarray(table.lines) if table.losses else np.arange(len(names))
        batch = Batch(layout.kind, times, names, values, places, near)
        return batch[~unusable] if (unusable := timeless | table.spoiled).any() else batch

    def require_readings(self) -> None:
        """Refuse rows of which none was whole."""
        if self._blank is not None:
            cause = "only a header or incomplete rows"
            cause = f"since '{self._blank[-1]}' is empty in every row" if self._blank else cause
            raise InputError(f"{self.name}: the file has no readings, {cause}")

    def _note_blanks(self, table: Table, layout: FileLayout, none_whole: bool) -> None:
        used = [c for c in (*layout.roles.values(), *layout.counted) if c in table.columns]
        used = used if none_whole and len(table.lines) else []
        blank = [column for column in used if all(map(is_missing, table.cells(column).distinct))]
        self._blank = (blank or self._blank) if none_whole else None
        if not table.losses:
            self.require_readings()
        elif blank and not (layout.format == "jsonl" and self.scale):
            table.losses.say("blank", table.lines[0], f"the column '{blank[-1]}' is empty")

    def _counted(self, table: Table, layout: FileLayout, names: NDArray[np.object_]) -> Floats:
        self._sensors.meet(filter(None, dict.fromkeys(names.tolist())))
        style = table.style([column := layout.roles["count"]], self._counts)
        rule = style.total if layout.doors else style.count
        return table.apply(rule, table.cells(column), column)[:, None]

    def _positions(
        self, table: Table, layout: FileLayout, scale: Scale, ids: Any, times: Floats
    ) -> tuple[Floats, NDArray[np.bool_]]:
        """In metres, with any scores, and which are wild."""
        roles = layout.roles
        points = _feet(
            layout, {r: table.numbers(roles[r], self._numbers) for r in PLACING if r in roles}
        )
        wild = scale.wild(points) if scale.in_degrees else np.zeros(len(points), dtype=bool)
        points[wild | table.spoiled] = np.nan
        points = _in_metres(table, scale, points)
        if scale.in_degrees and "id" in roles and not table.losses:
            wild |= _spikes(
                pd.DataFrame({"time": times, "id": ids, "x": points[:, 0], "y": points[:, 1]})
            )
            points[wild] = np.nan
        table.warn_of(wild, "skipped {} wild fix(es), at 0, 0 or far from the rest")
        if layout.format == "mot" and "class" in table.columns and not table.losses:
            others = ~np.isin(table.numbers("class"), MOT_PEOPLE)
            if others.all():  # else the warning of groups has said so
                table.warn_of(others, "kept {} row(s) whose class is not a person")
        if name := roles.get("score", ""):
            points = np.column_stack([points, table.apply(_score, table.cells(name), name)])
        return points, wild


def _in_metres(table: Table, scale: Scale, points: Points) -> Points:
    while True:
        try:
            return scale.metres(points)
        except BadRows as error:
            table.refuse(error.rows, error)
            points[error.rows] = np.nan
        except InputError as error:
            if not table.losses:
                raise InputError(f"{table.path}: {error}") from None
            table.refuse(np.ones(len(points), dtype=bool), BadCell(error))
            points[:] = np.nan


def _feet(layout: FileLayout, columns: Mapping[str, Floats]) -> Points:
    """Points `[n, 2]` in the file's unit, from the columns of `PLACING`.

    A person stands at the middle of the foot of their box, and y runs down an image.
    """
    at = columns
    if "left" in at:
        x = (at["left"] + at["right"]) / 2 if "right" in at else at["left"] + at["width"] / 2
        return np.column_stack([x, at["bottom"] if "bottom" in at else at["top"] + at["height"]])
    points = np.column_stack([at["x"], at["y"] + at["height"] / 2 if "height" in at else at["y"]])
    if layout.format == "mot":
        points[(points == -1).all(axis=1)] = np.nan
    return points


def _score(cell: str) -> float:
    """A detection's score, or NaN if it is no number: the detection is still useful without it."""
    try:
        return score if math.isfinite(score := float(cell.replace(",", "."))) else math.nan
    except ValueError:
        return math.nan


def _names(cells: Cells) -> NDArray[np.object_]:
    """Each row's id or name, which is empty if it has none."""
    labels = cells.distinct
    if not "".join(labels).isdigit():
        named = str if looks_grouped(labels) else label  # after 999, the id 1.000 is not 1
        labels = ["" if cell.lower() in NO_NAME else named(cell) for cell in labels]
    return np.array(labels, dtype=object).take(cells.codes)


def _spikes(table: pd.DataFrame) -> NDArray[np.bool_]:
    """Which GPS fixes are too far from the median of the same person's five nearest in time."""
    rows = table[table["id"] != ""].dropna().sort_values("time", kind="stable")
    person = rows.groupby("id", observed=True)[["time", "x", "y"]]
    near = np.stack([person.shift(by).to_numpy() for by in range(-2, 3)])
    middle = np.nanmedian(near[..., 1:], axis=0)
    span = np.nanmax(np.abs(near[..., 0] - near[2, :, 0]), axis=0, initial=0)
    far = np.hypot(*(near[2, :, 1:] - middle).T) > SPIKE + DRIVING * span
    return np.asarray(table.index.isin(rows.index[far & (np.isfinite(near[..., 0]).sum(0) > 2)]))
