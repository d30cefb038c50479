"""Turns a file's columns into the clean table: seconds, metres, and one row for each reading."""

import math
import re
import shlex
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppl_abm import limits
from ppl_abm.errors import InputError, warn
from ppl_abm.files.cells import NO_NAME, BadCell, BadRow, NumberReader, is_missing, looks_grouped
from ppl_abm.files.labels import label
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.scales import Points, Scale
from ppl_abm.readings.choosing import telling_apart
from ppl_abm.readings.clocks import DAY, Calendar, Stopwatch, date_and_time, is_clock_time
from ppl_abm.readings.columns import CENTRES, KINDS, PLACING, candidates, parse_columns, role_of
from ppl_abm.readings.doors import UNKNOWN, warn_of_footfall
from ppl_abm.readings.layouts import FileLayout
from ppl_abm.readings.splitting import Cells
from ppl_abm.readings.tables import Table

Floats = NDArray[np.float64]
NUMERIC = ("frame", *PLACING)
ONE_WAY = re.compile(r"(?i)(?<!check)[ _](in|out)$")
MOT_PEOPLE = (-1, 1, 2, 7)  # unlabelled, walking, riding and still
# Metres between two fixes that may be one person's at one time, by satellite and by other sensors.
NEAR_FIXES, NEAR = 15.0, 0.5
# A fix is a spike if it is this many metres from its neighbours, beyond a drive at this speed.
SPIKE, DRIVING = 200.0, 30.0


def positions(layout: FileLayout, columns: Mapping[str, Floats]) -> Points:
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


def describe(
    layout: FileLayout, clock: Stopwatch | Calendar | None, scale: Scale | None
) -> list[str]:
    used = [role if role == name else f"{role}={name}" for role, name in layout.roles.items()]
    unused = layout.unused
    if layout.doors:
        used[-2:] = [f"doors and their counts from {', '.join(layout.counted)[:300]}"]
    elif layout.sensors:
        used[-2:] = [f"a count for each of {', '.join(layout.sensors.values())[:300]}"]
    elif "left" in layout.roles or "width" in layout.roles:
        used[-1] += ", as boxes that are read at their feet"
    return [
        f"format: {layout.format}, holding {'door ' * bool(layout.doors)}{layout.kind}",
        f"columns: {', '.join(used)}" + (f"; not used: {', '.join(unused)}" if unused else ""),
        *([f"times: {clock.understood}"] if clock else []),
        *([f"positions: {scale.understood}"] if scale else []),
    ]


def warn_of_unused_fps(layout: FileLayout, options: ReadOptions, name: str) -> None:
    if options.fps and "frame" not in layout.roles:
        column = layout.columns("time", "date")[0]
        advice = f"if '{column}' holds them, give --columns 'frame={column}'"
        warn(f"{name}: --fps is not used, since there are no frame numbers; {advice}")


def warn_of_doubts(layout: FileLayout, options: ReadOptions, name: str) -> None:
    """Warn of columns and options that may be misread, such as the ambiguous `x, y, w, h`."""
    if options.interval and layout.kind == "counts":
        warn(f"{name}: --interval is not used, since it is for tracks and detections")
    if layout.kind == "counts" and not layout.doors:
        warn_of_footfall(layout.roles["count"], layout.unused, name)
        if inward := next(filter(ONE_WAY.search, layout.sensors.values()), None):
            warn(f"{name}: '{inward}' is taken for the people present, since no door has both ways")
    found = candidates(layout.dialect.names, {})
    sized = {"x", "y", "width", "height"} <= set(found) and layout.kind != "counts"
    if not sized or set(parse_columns(options.columns)[0]) & set(PLACING[2:]):
        return
    x, y, width, height = (found[role][0] for role in ("x", "y", "width", "height"))
    centre = shlex.quote(f"x={x},y={y},width={width},height={height}")
    if role_of(layout.roles.get("left", "")) == "x":
        warn(
            f"{name}: '{x}' and '{y}' are taken for the top left corner of a box; if they are its "
            f"centre, give --columns {centre}, and if its foot, --columns width=none"
        )
    elif layout.roles.get("x") == x and "width" not in layout.roles:
        box = centre if CENTRES.search(x) else shlex.quote(f"left={x},top={y}")
        warn(
            f"{name}: '{width}' and '{height}' are left out; for boxes in an image, give their "
            f"--unit and --columns {box}, and otherwise --columns width=none"
        )


def read_times(
    source: Table, layout: FileLayout, options: ReadOptions, style: NumberReader
) -> tuple[Floats, Stopwatch | Calendar]:
    """Seconds for each row, and the clock that gave them."""
    name = layout.columns("frame", "time", "hour", "date")[0]
    column = source.columns[name]
    cells = column.distinct if isinstance(column, Cells) else []
    first = next((cell for cell in cells if not is_missing(cell)), "")
    if "frame" in layout.roles or ("time" in layout.roles and not is_clock_time(first)):
        watch = Stopwatch(layout, options, source.path)
        numbers = source.numbers(name, style)
        if layout.format == "mot" and layout.guessed and (parts := numbers % 1 > 0).any():
            cause = (
                "no frame number, so this is not MOT; name the columns, as in --columns time,id,x,y"
            )
            raise source.fault(int(parts.argmax()), f"{name} is {cause}")
        with np.errstate(over="ignore"):
            seconds = watch.seconds(numbers)
        if not np.isnan(seconds).all():
            row = int(np.nanargmax(np.abs(seconds)))
            try:
                watch.check(seconds[row])
                row = int(np.nanargmin(seconds))
                watch.check_not_days(seconds, layout.kind == "counts")
            except BadCell as error:
                raise source.fault(row, error) from None
        return seconds, watch
    calendar, times = Calendar(layout, options), _clock_cells(source, layout)
    try:
        calendar.check_year_order(times.distinct)
    except BadCell as error:
        raise InputError(f"{source.path}: {error}") from None
    calendar.learn(times.distinct)
    instants = source.apply(
        calendar.instant, times, " and ".join(layout.columns("date", "time", "hour"))
    )
    if np.isnan(instants).all():
        return instants, calendar
    if not calendar.has_dates:
        instants = _unwrapped(instants, calendar.period, source.path)
    return calendar.seconds(instants, float(np.nanmin(instants))), calendar


def _clock_cells(source: Table, layout: FileLayout) -> Cells:
    day, *rest = (source.cells(name) for name in layout.columns("date", "time", "hour"))
    if not rest:
        return day
    time, hourly = rest[0], "hour" in layout.roles
    codes, pairs = pd.factorize(day.codes.astype(np.int64) * len(time.distinct) + time.codes)
    places = (divmod(pair, len(time.distinct)) for pair in pairs.tolist())
    return Cells(
        codes, [date_and_time(day.distinct[d], time.distinct[t], hourly) for d, t in places]
    )


def _unwrapped(instants: Floats, period: float, name: str) -> Floats:
    """Add a `period` to times that have wrapped round, as clock times do at midnight."""
    read = instants[~np.isnan(instants)]
    times = np.unique(read)
    falls = np.diff(read) < -period / 2
    if not falls.any() or times[-1] > period:
        return instants
    lacking, turn = ("dates", "midnight") if period == DAY else ("hours", "the hour")
    if (gaps := np.diff(times)).max() > period / 2:
        warn(f"{name}: the times have no {lacking}, and are taken to run across {turn}")
        return np.where(instants <= times[gaps.argmax()], instants + period, instants)
    if not (np.diff(read)[~falls] < 0).any():
        warn(
            f"{name}: the times have no {lacking}, and begin again {falls.sum()} time(s); if the "
            f"readings run on past {turn}, save them with their {lacking}"
        )
    return instants


def read_values(
    source: Table, layout: FileLayout, scale: Scale | None, style: NumberReader
) -> pd.DataFrame:
    """All the clean columns except time. Missing values are NaN, and names are categories."""
    values: dict[str, Any] = {
        role: _names(source.cells(layout.roles[role]))
        for role in ("id", "sensor")
        if role in layout.roles
    }
    if scale is None:
        SensorNames(source.path).meet(values["sensor"].categories)
        name = layout.roles["count"]
        counts = source.cells(name)
        values["count"] = source.apply(source.style([name]).count, counts, name)
        if layout.doors:
            values["count"] = np.nan_to_num(values["count"], nan=UNKNOWN)
        return pd.DataFrame(values)
    placing = (role for role in PLACING if role in layout.roles)
    points = positions(
        layout, {role: source.numbers(layout.roles[role], style) for role in placing}
    )
    if scale.in_degrees:
        values["wild"] = scale.wild(points)
        points[values["wild"]] = np.nan
    try:
        values["x"], values["y"] = scale.metres(points).T
    except BadRow as error:
        raise source.fault(error.row, error) from None
    except InputError as error:
        raise InputError(f"{source.path}: {error}") from None
    if name := layout.roles.get("score", ""):
        values["score"] = source.apply(score_of, source.cells(name), name)
    if layout.format == "mot" and "class" in source.columns:
        others = ~np.isin(source.numbers("class"), MOT_PEOPLE)
        if others.all():  # else the warning of groups has said so
            source.warn_of(others, "kept {} row(s) whose class is not a person")
    return pd.DataFrame(values, copy=False)


def score_of(cell: str) -> float:
    """A detection's score, or NaN if it is no number: the detection is still useful without it."""
    try:
        return score if math.isfinite(score := float(cell.replace(",", "."))) else math.nan
    except ValueError:
        return math.nan


def _names(cells: Cells) -> pd.Categorical:
    named = str if looks_grouped(cells.distinct) else label  # after 999, the id 1.000 is not 1
    labels = [None if cell.lower() in NO_NAME else named(cell) for cell in cells.distinct]
    codes, names = pd.factorize(np.array(labels, dtype=object))
    return pd.Categorical.from_codes(codes[cells.codes], pd.Index(names, dtype=object))


class SensorNames:
    """Warns, once, of each name that differs from an earlier one only in how it is typed."""

    def __init__(self, source: str) -> None:
        self._source, self._met, self._spelled = source, set[str](), dict[str, str]()

    def meet(self, sensors: Iterable[str]) -> None:
        for sensor in (each for each in sensors if each not in self._met):
            self._met.add(sensor)
            plain = re.sub(r"\s|\.(?!\S)", "", unicodedata.normalize("NFKC", sensor).casefold())
            if (twin := self._spelled.setdefault(plain, sensor)) != sensor:
                warn(f"{self._source}: '{twin}' and '{sensor}' are taken to be two sensors")


def tidy(
    table: pd.DataFrame,
    source: Table,
    layout: FileLayout,
    scale: Scale | None,
    interval: float | None,
    allow_nobody: bool,
) -> tuple[pd.DataFrame, int]:
    """The complete rows, each once and sorted by time, and how many were skipped."""
    kind, wild = layout.kind, np.zeros(len(table), dtype=bool)
    if "wild" in table:
        wild = table["wild"].to_numpy() | (_spikes(table) if kind == "tracks" else False)
        source.warn_of(wild, "skipped {} wild fix(es), at 0, 0 or far from the rest")
    table, scores = table[list(KINDS[kind])], table.get("score")
    missing = table.isna().to_numpy()
    skip = missing.any(axis=1)
    # A message may list nobody.
    empty = missing[:, 1:].all(axis=1) & (layout.format == "jsonl" or allow_nobody)
    what = "a missing value" + (" or a negative count" if kind == "counts" else "")
    source.warn_of(skip & ~wild & ~empty, f"skipped {{}} row(s) with {what}")
    skip = skip | wild
    if kind != "detections":
        table, repeats = _merged(table, skip, source, layout, near(scale), bool(interval and scale))
        skip = skip | repeats
    rows = np.flatnonzero(~skip)
    rows = rows[np.argsort(table["time"].to_numpy()[rows], kind="stable")]
    clean = {name: column.to_numpy()[rows] for name, column in table.items()}
    # MOT's column is there even if the detector had no scores to put in it.
    if scores is not None and not (layout.format == "mot" and scores.isin([-1, 1]).all()):
        clean["score"] = scores.to_numpy()[rows]
    if kind == "counts":
        clean["count"] = clean["count"].astype(np.int64)
    return pd.DataFrame(clean, copy=False), int((skip & ~empty).sum())


def near(scale: Scale | None) -> float:
    """How far apart two rows of one id and time may be, and still be merged."""
    return 0.0 if scale is None else NEAR_FIXES if scale.in_degrees else NEAR


def _spikes(table: pd.DataFrame) -> NDArray[np.bool_]:
    """Which GPS fixes are too far from the median of the same person's five nearest in time."""
    rows = table.dropna().sort_values("time", kind="stable")
    person = rows.groupby("id", observed=True)[["time", "x", "y"]]
    near = np.stack([person.shift(by).to_numpy() for by in range(-2, 3)])
    middle = np.nanmedian(near[..., 1:], axis=0)
    span = np.nanmax(np.abs(near[..., 0] - near[2, :, 0]), axis=0, initial=0)
    far = np.hypot(*(near[2, :, 1:] - middle).T) > SPIKE + DRIVING * span
    return np.asarray(table.index.isin(rows.index[far & (np.isfinite(near[..., 0]).sum(0) > 2)]))


def _merged(
    table: pd.DataFrame,
    skip: NDArray[np.bool_],
    source: Table,
    layout: FileLayout,
    near: float,
    always: bool,
) -> tuple[pd.DataFrame, NDArray[np.bool_]]:
    """One id's rows at one time become their mean if they are `near`, or `always`.

    Returns the table with those means, and which rows are then repeats.
    """
    key, values = list(table.columns[:2]), list(table.columns[2:])
    shared = table[table.duplicated(key, keep=False).to_numpy() & ~skip]
    repeats, merged = np.zeros((2, len(table)), dtype=bool)
    repeats[shared.index[shared.duplicated()]] = True
    source.warn_of(repeats, "skipped {} row(s) that repeat another")
    shared = shared.drop_duplicates()
    if not (later := shared.duplicated(key)).any():
        return table, repeats
    groups = shared.groupby(key, observed=True)[values]
    far = np.linalg.norm(shared[values] - groups.transform("first"), axis=1) > near
    if far.any() and not always:
        row = shared.index[far][0]
        first = shared.index[(shared[key] == shared.loc[row, key]).all(axis=1)][0]
        otherwise = "; to merge them, give --interval SECONDS" if near else ""
        advice = next(telling_apart(source, layout.roles.values(), first, row), otherwise)
        raise source.fault(row, _clash(key[1], *table.loc[row, key]) + advice)
    merged[shared.index[later]] = True
    if not always:
        source.warn_of(merged, "merged {} row(s) with a near one of the same id and time")
    table = table.copy()
    table.loc[shared.index, values] = groups.transform("mean")
    return table, repeats | merged


def _clash(role: str, time: float, name: str) -> str:
    if role == "id":
        return f"id {name} is at two different places at time {time}"
    return f"sensor {name} has two different counts at time {time}"


def check_size(times: Floats, of_rows: Floats, name: str) -> None:
    """Refuse too long a span or too many rows at one time. Both arrays are sorted times."""
    limits.TIME_SPAN.check((times[-1] - times[0]) / limits.YEAR, name)
    ends = np.searchsorted(of_rows, times, side="right")
    limits.PEOPLE_AT_ONCE.check(np.diff(ends, prepend=0).max(), name)


def check_column_order(table: pd.DataFrame, layout: FileLayout, name: str) -> None:
    """Refuse `frame id` read as `id frame` or the reverse: the right order gives short steps."""

    def usual_step(person: str, time: str) -> float:
        steps = rows.sort_values(time).groupby(person)[["x", "y"]].diff().dropna()
        return float(np.hypot(steps["x"], steps["y"]).median())

    rows = table.head(100_000).assign(id=lambda rows: pd.to_numeric(rows["id"], errors="coerce"))
    ours, swapped = usual_step("id", "time"), usual_step("time", "id")
    if swapped < ours or (np.isnan(ours) and not np.isnan(swapped) and len(rows) > 20):
        order: Sequence[str] = ("frame", "id") if layout.format == "eth" else ("id", "frame")
        raise InputError(
            f"{name}: {layout.format} files start with {order[0]} and {order[1]}, but here these "
            f"look swapped; give --columns {order[1]},{order[0]},x,y if they are, or "
            f"--format {layout.format} if not"
        )
