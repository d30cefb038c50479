"""Reads tracks, anonymous detections or counts, from any supported file or from pandas."""

from __future__ import annotations

import hashlib
import os
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppl_abm import limits
from ppl_abm.errors import InputError, warn
from ppl_abm.files.archives import in_archive, in_folder
from ppl_abm.files.contents import NOT_READINGS, content_of, refuse_xml
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.text import PathLike, decoded, read_bytes
from ppl_abm.readings import doubts
from ppl_abm.readings.batches import Batch, on_one_clock, settled
from ppl_abm.readings.choosing import telling_apart
from ppl_abm.readings.cleaning import Cleaner
from ppl_abm.readings.clocks import Calendar, Stopwatch
from ppl_abm.readings.columns import KINDS
from ppl_abm.readings.counters import Counters
from ppl_abm.readings.doors import as_channels, door_table, without_footfall
from ppl_abm.readings.formats.binary import from_parquet, from_workbook
from ppl_abm.readings.formats.folders import from_files
from ppl_abm.readings.formats.json_lines import from_json, unindented
from ppl_abm.readings.formats.jupedsim import from_jupedsim
from ppl_abm.readings.formats.sources import RawTable, from_pandas, from_rows
from ppl_abm.readings.intervals import ticks
from ppl_abm.readings.layouts import FileLayout, recognise
from ppl_abm.readings.local_time import GIVE_ZONE, SECOND, may_be_clock_change
from ppl_abm.readings.messages import ARRAY
from ppl_abm.readings.splitting import lines_of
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
        return from_parquet({"": data}, options, name)
    if content == "xlsx":
        return from_workbook(data, options, name)
    if other := NOT_READINGS.get(options.format or content):
        raise InputError(f"{name}: this is {other}, but readings are needed")
    text = decoded(data, name)
    del data
    refuse_xml(text, name)
    if ARRAY.match(text := unindented(text)):
        return from_json(text, options, name, 0)
    layout = recognise(lines_of(text), options, name)
    if layout.format == "jsonl":
        return from_json(text, options, name, layout.dialect.start)
    return from_rows(text, layout, name)


def _from_many(files: dict[str, bytes], options: ReadOptions, name: str) -> RawTable:
    if not files:
        raise InputError(f"{name}: holds no file, and the folders within a folder are not read")
    # Spark and Dask leave files such as `_SUCCESS` and `_metadata` beside a table's parts.
    parts = {file: files[file] for file in sorted(files) if not Path(file).name.startswith("_")}
    if parts and all(data.startswith(b"PAR1") for data in parts.values()):
        return from_parquet(parts, options, name)
    if any("=" in folder for file in parts for folder in file.split("/")[:-1]):
        raise InputError(f"{name}: folders such as date=... are read only if they hold Parquet")
    return from_files(files, options, name)


def clean(source: RawTable, options: ReadOptions, allow_nobody: bool = False) -> Readings:
    source = source.anonymous_if_untracked()
    layout, name = source.layout, source.table.path
    cleaner = Cleaner(layout, options, name)
    rows = cleaner.chosen(source)
    batch, clock = cleaner.rows(rows, layout, allow_nobody), cleaner.clock
    instants = batch.times
    if isinstance(clock, Calendar):
        batch = replace(batch, times=clock.seconds(instants, instants.min()))
    times, interval = np.unique(batch.times), options.interval if cleaner.scale else None
    if source.frames is not None and isinstance(clock, Stopwatch):
        times = np.union1d(times, clock.seconds(source.frames))
    given = int((~np.isnan(batch.values[:, 0])).sum())
    batch = settled(batch, interval, rows.only, partial(_telling_apart, cleaner, layout))
    skipped, table = cleaner.skipped + given - len(batch), _table(batch, layout)
    if layout.guessed and layout.kind == "tracks" and layout.format in ("eth", "petrack"):
        doubts.check_column_order(table, layout, name)
    understood = [*doubts.describe(layout, clock, cleaner.scale), *source.notes, *cleaner.notes]
    if layout.format == "vadere" and options.fps and len(table):
        table = resampled(table, options.fps, name)
        if not len(times := np.unique(table["time"])):
            raise InputError(f"{name}: nobody is there at any frame; give a higher --fps")
        understood.append(f"footsteps: interpolated to {options.fps:g} frames a second")
        columns = (table[each].to_numpy() for each in ("time", "id", ["x", "y"]))
        batch = Batch("tracks", *columns, np.arange(len(table)))  # type: ignore[call-arg]
    else:
        doubts.warn_of_unused_fps(layout, options, name)
    doubts.warn_of_doubts(layout, options, name)
    if interval:
        table, times = (
            _table(on_one_clock(batch, interval), layout),
            np.unique(ticks(times, interval)),
        )
        understood.append(f"clock: everyone's latest position, every {interval:g} s")
    limits.TIME_SPAN.check((times[-1] - times[0]) / limits.YEAR, name)
    ends = np.searchsorted(table["time"].to_numpy(), times, side="right")
    limits.PEOPLE_AT_ONCE.check(np.diff(ends, prepend=0).max(), name)
    if layout.doors:
        table, notes = _door_counts(batch, Counters(layout.doors.totals, name))
        understood += notes
    understood += _summary(table, times, skipped)
    origin = clock.origin if isinstance(clock, Calendar) else None
    return Readings(table, times, name, source.floor, origin, understood)


def _table(batch: Batch, layout: FileLayout) -> pd.DataFrame:
    named, values = [batch.names] * (batch.kind != "detections"), [*batch.values.T]
    if batch.kind == "counts":
        values = [values[0].clip(-1e18, 1e18).astype(np.int64)]
    # MOT's column is there even if the detector had no scores to put in it.
    elif layout.format == "mot" and np.isin(values[2:], [-1, 1]).all():
        del values[2:]
    columns = zip((*KINDS[batch.kind], "score"), (batch.times, *named, *values), strict=False)
    return pd.DataFrame(dict(columns), copy=False)


def _telling_apart(cleaner: Cleaner, layout: FileLayout, pair: Table) -> str:
    """Advice for two rows that clash."""
    clock = cleaner.clock
    local = clock if isinstance(clock, Calendar) and clock.form == (True, False) else None
    if local and may_be_clock_change(local.read(pair, None)[0] * SECOND):
        return f"; if the clocks went back then, {GIVE_ZONE}"
    otherwise = ""
    if cleaner.scale:
        drop = shlex.quote(f"{layout.roles['id']}={pair.cells(layout.roles['id']).distinct[0]}")
        otherwise = (
            f"; to merge them, give --interval SECONDS, and if it is nobody's, --drop {drop}"
        )
    return next(telling_apart(pair, layout.roles.values()), otherwise)


def _door_counts(batch: Batch, counters: Counters) -> tuple[pd.DataFrame, list[str]]:
    counters.look_ahead(batch, ended=True)
    table = door_table(
        (time, counters.counts(time, {name: value for _, name, value in same}))
        for time, same in groupby(batch.counts(), itemgetter(0))
    )
    notes = ["counts: running totals, read as the rise since each door's last"] * bool(
        counters.totals
    )
    return table, notes + [
        f"mended: {n:,} time(s) a count {how}" for how, n in counters.mended.items()
    ]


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
