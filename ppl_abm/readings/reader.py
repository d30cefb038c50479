"""Reads tracks, anonymous detections or counts, from any supported file or from pandas."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppl_abm.errors import InputError, warn
from ppl_abm.files.archives import in_archive, in_folder
from ppl_abm.files.contents import NOT_READINGS, content_of, refuse_xml
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.scales import Scale
from ppl_abm.files.text import PathLike, decoded, read_bytes
from ppl_abm.readings import cleaning
from ppl_abm.readings.choosing import NO_ID, chosen_rows, passing, warn_of_groups
from ppl_abm.readings.clocks import Calendar, Stopwatch
from ppl_abm.readings.doors import as_channels, door_table, without_footfall
from ppl_abm.readings.formats.binary import from_parquet, from_workbook
from ppl_abm.readings.formats.folders import from_files
from ppl_abm.readings.formats.jupedsim import from_jupedsim
from ppl_abm.readings.formats.sources import RawTable, from_pandas, from_text, melted
from ppl_abm.readings.intervals import on_one_clock, ticks
from ppl_abm.readings.layouts import FileLayout
from ppl_abm.readings.tables import Table
from ppl_abm.readings.tracks import resampled

if TYPE_CHECKING:
    from inference import Reading
    from ppl_abm.scene.schema import FloorPlan


@dataclass(frozen=True, eq=False)
class Readings:
    """A file's clean readings. Iterating gives a `Reading` for each time, in order."""

    table: pd.DataFrame
    """`time, id, x, y`, `time, x, y`, `time, sensor, count` or `time, gate, in, out`, by time.
    Detections may also have a `score`."""
    times: NDArray[np.float64]
    """Every reading time, including those at which each value was missing."""
    name: str = "the table"
    floor: FloorPlan | None = None
    origin: str | None = None
    """The clock time of time 0. As `ReadOptions.origin`, it puts another file on this clock."""
    understood: list[str] = field(default_factory=list)

    @property
    def kind(self) -> str:
        if "gate" in self.table:
            return "doors"
        if "count" in self.table:
            return "counts"
        return "tracks" if "id" in self.table else "detections"

    @property
    def scored(self) -> bool:
        return "score" in self.table

    @property
    def digest(self) -> str:
        """A SHA-256 hash of what was read, whatever form it came in."""
        rows = pd.util.hash_pandas_object(self.table, index=False).to_numpy()
        return hashlib.sha256(rows.tobytes() + self.times.tobytes()).hexdigest()

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Reading]:
        table, kind = self.table, self.kind
        if kind == "doors":
            table, kind = as_channels(table), "counts"
        names = np.empty(0) if kind == "detections" else table.iloc[:, 1].to_numpy()
        columns = ["count"] if kind == "counts" else ["x", "y", *["score"] * self.scored]
        values = table[columns].to_numpy(float)
        start = 0
        ends = np.searchsorted(table["time"].to_numpy(), self.times, side="right")
        for time, end in zip(self.times, ends, strict=True):
            yield as_reading(kind, float(time), names[start:end].tolist(), values[start:end])
            start = end


def as_reading(
    kind: str, time: float, names: Sequence[str], values: NDArray[np.float64]
) -> Reading:
    """One time's `Reading`. `values` has a column of counts, or `x`, `y` and any scores."""
    import torch  # not at the top: a bad file is refused without waiting for it

    from inference import Reading

    read = torch.from_numpy(
        np.array(values[:, 0] if kind == "counts" else values[:, :2], order="C")
    )
    scores = torch.tensor(values[:, 2]) if values.shape[1] > 2 else None
    return Reading(time, () if kind == "detections" else names, read, scores=scores)


def together(time: float, parts: Sequence[Reading]) -> Reading:
    """One `Reading` of what some sources, or none, read at a time."""
    from inference import Reading

    return (
        Reading.together(parts) if parts else as_reading("detections", time, (), np.zeros((0, 2)))
    )


def read_readings(
    source: PathLike | pd.DataFrame | Readings,
    options: ReadOptions | None = None,
    allow_nobody: bool = False,
) -> Readings:
    """Read tracks, detections or counts, in seconds and metres.

    Rows may come in any order. Those with a missing value are skipped, with a warning.

    Args:
        source: A file, a folder, an archive or a pandas table.
        options: What the file does not say itself, such as its frame rate or unit.
        allow_nobody: Accept times with no positions. Counts may always be all missing.
    """
    if isinstance(source, Readings):
        return source
    options = options or ReadOptions()
    opened = open_table(source, options)
    for kind, other in opened.others.items():
        first = other.table.where(0)
        warn(f"{other.table.path}: left out the messages of {kind}, the first on {first}")
    found = cleaned(opened, options, allow_nobody)
    return replace(found, table=without_footfall(found.table, found.name))


def cleaned(opened: RawTable, options: ReadOptions, allow_nobody: bool) -> Readings:
    try:
        return clean(opened, options, allow_nobody)
    except InputError as error:
        if not opened.layout.sensors:
            raise
        advice = "if they are positions, give --columns x=NAME,y=NAME"
        raise InputError(f"{error}. Each column was taken for a sensor; {advice}") from None


def open_table(source: PathLike | pd.DataFrame, options: ReadOptions) -> RawTable:
    if isinstance(source, pd.DataFrame):
        return from_pandas(source, options)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"readings must be a path or a pandas table, not {type(source).__name__}")
    name = str(source)
    if Path(source).is_dir():
        return _from_many(in_folder(source), options, name)
    data = read_bytes(source)
    content = content_of(data, name)
    if content == "jupedsim" or options.format == "jupedsim":
        return from_jupedsim(source, options)
    if content == "archive":
        files = in_archive(data, name)
        if len(files) != 1 or options.format == "frames":
            return _from_many(files, options, name)
        data = files.popitem()[1]
        content = content_of(data, name)
        if content in ("jupedsim", "archive"):
            raise InputError(f"{name}: holds a database or another archive; unpack it first")
    elif options.format == "frames":
        raise InputError(f"{name}: --format frames needs a folder or an archive")
    if content == "parquet":
        return from_parquet([data], options, name)
    if content == "xlsx":
        return from_workbook(data, options, name)
    if other := NOT_READINGS.get(options.format or content):
        raise InputError(f"{name}: this is {other}, but readings are needed")
    text = decoded(data, name)
    del data
    refuse_xml(text, name)
    return from_text(text, options, name)


def _from_many(files: dict[str, bytes], options: ReadOptions, name: str) -> RawTable:
    if not files:
        raise InputError(f"{name}: holds no file, and the folders within a folder are not read")
    # Spark and Dask leave files such as `_SUCCESS` and `_metadata` beside a table's parts.
    parts = [files[file] for file in sorted(files) if not Path(file).name.startswith("_")]
    if parts and all(data.startswith(b"PAR1") for data in parts):
        return from_parquet(parts, options, name)
    return from_files(files, options, name)


def _chosen(source: RawTable) -> tuple[Table, FileLayout, list[str]]:
    rows, layout = source.table, source.layout
    if layout.doors:  # rows are chosen first, since a column of theirs may be named `sensor`
        rows, notes = chosen_rows(rows, layout.rules, np.zeros(len(rows.lines), dtype=bool))
        return melted(rows, layout), layout, notes
    if layout.sensors:
        rows = melted(rows, layout)
    for rule in layout.rules:
        if rule.mark and rule.values == NO_ID and len(rows.lines) and not passing(rows, rule).any():
            layout = layout.without_ids()
    nobody = np.zeros(len(rows.lines), dtype=bool)
    if layout.format == "jsonl" and layout.kind != "counts":  # such a message is still a time
        nobody = rows.apply(lambda cell: not cell, rows.cells(layout.along), layout.along, bool)
    rows, notes = chosen_rows(rows, layout.rules, nobody)
    if layout.kind != "counts":
        warn_of_groups(rows, layout.roles, layout.rules)
    return rows, layout, notes


def clean(source: RawTable, options: ReadOptions, allow_nobody: bool = False) -> Readings:
    (rows, layout, left_out), name = _chosen(source), source.table.path
    style = rows.style(layout.columns("time", *cleaning.NUMERIC))
    seconds, clock = cleaning.read_times(rows, layout, options, style)
    scale = None if layout.kind == "counts" else Scale(layout.unit, options, name)
    values = cleaning.read_values(rows, layout, scale, style).assign(time=seconds)
    times = np.unique(seconds[~np.isnan(seconds)])
    if source.frames is not None and isinstance(clock, Stopwatch):
        times = np.union1d(times, clock.seconds(source.frames))
    may_be_empty = len(times) and (allow_nobody or layout.kind == "counts")
    if not may_be_empty and values.drop(columns="score", errors="ignore").isna().any(axis=1).all():
        raise InputError(f"{name}: the file has no readings, only a header or incomplete rows")
    table, skipped = cleaning.tidy(values, rows, layout, scale, options.interval, allow_nobody)
    if layout.guessed and layout.kind == "tracks" and layout.format in ("eth", "petrack"):
        cleaning.check_column_order(table, layout, name)
    understood = [*cleaning.describe(layout, clock, scale), *source.notes, *left_out]
    if layout.format == "vadere" and options.fps and len(table):
        table = resampled(table, options.fps, name)
        if not len(times := np.unique(table["time"])):
            raise InputError(f"{name}: nobody is there at any frame; give a higher --fps")
        understood.append(f"footsteps: interpolated to {options.fps:g} frames a second")
    else:
        cleaning.warn_of_unused_fps(layout, options, name)
    cleaning.warn_of_doubts(layout, options, name)
    if options.interval and scale:
        table = on_one_clock(table, options.interval)
        times = np.unique(ticks(times, options.interval))
        understood.append(f"clock: everyone's latest position, every {options.interval:g} s")
    cleaning.check_size(times, table["time"].to_numpy(), name)
    if layout.doors and len(table):
        table, notes = door_table(table, layout.doors, name)
        understood += notes
    understood += _summary(table, times, skipped)
    origin = clock.origin if isinstance(clock, Calendar) else None
    return Readings(table, times, name, source.floor, origin, understood)


def _summary(table: pd.DataFrame, times: NDArray[np.float64], skipped: int) -> list[str]:
    read = f"read: {len(table):,} rows"
    for column, noun in (("id", "people"), ("sensor", "sensors"), ("gate", "doors")):
        read += f" of {table[column].nunique():,} {noun}" if column in table else ""
    read += f" at {len(times):,} times, from {times[0]:.10g} to {times[-1]:.10g} s"
    lines = [read + (f"; {skipped:,} more skipped" if skipped else "")]
    if "x" in table and len(table):
        spans = (f"{axis} {table[axis].min():.2f} to {table[axis].max():.2f}" for axis in "xy")
        lines.append(f"extent: {', '.join(spans)} m")
    return lines


def read_tracks(
    source: PathLike | pd.DataFrame | Readings,
    options: ReadOptions | None = None,
    *,
    allow_nobody: bool = False,
) -> Readings:
    """As `read_readings`, but anything other than `time, id, x, y` is refused."""
    readings = read_readings(source, options, allow_nobody)
    if readings.kind != "tracks":
        raise InputError(
            f"{readings.name}: holds {readings.kind}, but tracks are needed: time, id, x, y"
        )
    return readings
