"""From a file's columns to the clean table: seconds, metres, and one row for each reading."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppl_abm import limits
from ppl_abm.errors import InputError, warn
from ppl_abm.files.cells import NO_NAME, BadCell, BadRow, Numbers, is_missing, looks_grouped
from ppl_abm.files.clocks import DAY, Calendar, Stopwatch, date_and_time, is_clock_time
from ppl_abm.files.columns import KINDS
from ppl_abm.files.layouts import Layout
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.scales import Points, Scale
from ppl_abm.files.splitting import Cells
from ppl_abm.files.tables import Table
from ppl_abm.labels import label

Floats = NDArray[np.float64]
NUMERIC = ("frame", "x", "y", "width", "height")
MOT_PEOPLE = (-1, 1, 2, 7)  # unlabelled, walking, riding and still


def positions(layout: Layout, x: Floats, y: Floats, *box: Floats) -> Points:
    """`[n, 2]` in the file's unit. A person stands at the middle of the foot of their box."""
    points = np.column_stack([x + box[0] / 2, y + box[1]] if box else [x, y])
    if layout.format == "mot" and not box:
        points[(points == -1).all(axis=1)] = np.nan
    return points


def describe(layout: Layout, clock: Stopwatch | Calendar | None, scale: Scale | None) -> list[str]:
    used = [role if role == name else f"{role}={name}" for role, name in layout.roles.items()]
    unused = [name for name in layout.dialect.names if name and name not in layout.roles.values()]
    return [
        f"format: {layout.format}, holding {layout.kind}",
        f"columns: {', '.join(used)}" + (f"; not used: {', '.join(unused)}" if unused else ""),
        *([f"times: {clock.understood}"] if clock else []),
        *([f"positions: {scale.understood}"] if scale else []),
    ]


def warn_of_unused_fps(layout: Layout, options: ReadOptions, name: str) -> None:
    if options.fps and "frame" not in layout.roles:
        column = layout.columns("time", "date")[0]
        advice = f"if '{column}' holds them, give --columns 'frame={column}'"
        warn(f"{name}: --fps is not used, since there are no frame numbers; {advice}")


def read_times(
    source: Table, layout: Layout, options: ReadOptions, style: Numbers
) -> tuple[Floats, Stopwatch | Calendar]:
    """Seconds for each row, and the clock that gave them."""
    name = layout.columns("frame", "time", "hour", "date")[0]
    column = source.columns[name]
    cells = column.distinct if isinstance(column, Cells) else []
    first = next((cell for cell in cells if not is_missing(cell)), "")
    if "frame" in layout.roles or ("time" in layout.roles and not is_clock_time(first)):
        watch = Stopwatch(layout, options, source.path)
        with np.errstate(over="ignore"):
            seconds = watch.seconds(source.numbers(name, style))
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


def _clock_cells(source: Table, layout: Layout) -> Cells:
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
    """Times that fall back by over half a `period`, and leave that much empty, are in the next."""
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


def read_values(source: Table, layout: Layout, scale: Scale | None, style: Numbers) -> pd.DataFrame:
    """The clean columns but time. NaN stands for what is missing, and names are categories."""
    values: dict[str, Any] = {
        role: _names(source.cells(layout.roles[role]))
        for role in ("id", "sensor")
        if role in layout.roles
    }
    if scale is None:
        _warn_of_alike(values["sensor"].categories, source.path)
        name = layout.roles["count"]
        counts = source.cells(name)
        values["count"] = source.apply(source.style([name]).count, counts, name)
        return pd.DataFrame(values)
    numbers = [source.numbers(name, style) for name in layout.columns("x", "y", "width", "height")]
    try:
        values["x"], values["y"] = scale.metres(positions(layout, *numbers)).T
    except BadRow as error:
        raise source.fault(error.row, error) from None
    except InputError as error:
        raise InputError(f"{source.path}: {error}") from None
    if "class" in layout.roles:  # which only MOT has
        others = ~np.isin(source.numbers(layout.roles["class"]), MOT_PEOPLE)
        _warn_of_rows(source, others, "kept {} row(s) whose class is not a person")
    return pd.DataFrame(values, copy=False)


def _names(cells: Cells) -> pd.Categorical:
    named = str if looks_grouped(cells.distinct) else label  # after 999, the id 1.000 is not 1
    labels = [None if cell.lower() in NO_NAME else named(cell) for cell in cells.distinct]
    codes, names = pd.factorize(np.array(labels, dtype=object))
    return pd.Categorical.from_codes(codes[cells.codes], pd.Index(names, dtype=object))


def _warn_of_alike(sensors: Iterable[str], name: str) -> None:
    seen: dict[str, str] = {}
    for sensor in sensors:
        if (twin := seen.setdefault(re.sub(r"\s|\.$", "", sensor.casefold()), sensor)) != sensor:
            warn(f"{name}: '{twin}' and '{sensor}' are taken to be two sensors")


def tidy(table: pd.DataFrame, source: Table, kind: str) -> tuple[pd.DataFrame, int]:
    """The complete rows, each once and sorted by time, and how many were skipped."""
    table = table[list(KINDS[kind])]
    skip = table.isna().any(axis=1).to_numpy()
    _warn_of_rows(source, skip, "skipped {} row(s) with a missing value")
    if kind != "detections":
        skip = skip | _repeats(table, skip, source)
    rows = np.flatnonzero(~skip)
    rows = rows[np.argsort(table["time"].to_numpy()[rows], kind="stable")]
    clean = {name: column.to_numpy()[rows] for name, column in table.items()}
    if kind == "counts":
        clean["count"] = clean["count"].astype(np.int64)
    return pd.DataFrame(clean, copy=False), int(skip.sum())


def _repeats(
    table: pd.DataFrame, incomplete: NDArray[np.bool_], source: Table
) -> NDArray[np.bool_]:
    key = list(table.columns[:2])
    shared = table[table.duplicated(key, keep=False).to_numpy() & ~incomplete]
    same = shared.duplicated()
    if len(clashes := shared.index[shared.duplicated(key) & ~same]):
        raise source.fault(clashes[0], _clash(key[1], *table.loc[clashes[0], key]))
    repeats = np.zeros(len(table), dtype=bool)
    repeats[shared.index[same]] = True
    _warn_of_rows(source, repeats, "skipped {} row(s) that repeat another")
    return repeats


def _clash(role: str, time: float, name: str) -> str:
    if role == "id":
        return f"id {name} is at two different places at time {time}"
    return f"sensor {name} has two different counts at time {time}"


def check_size(times: Floats, of_rows: Floats, name: str) -> None:
    """`times` are distinct and `of_rows` are not; both are sorted."""
    limits.TIME_SPAN.check((times[-1] - times[0]) / limits.YEAR, name)
    ends = np.searchsorted(of_rows, times, side="right")
    limits.PEOPLE_AT_ONCE.check(np.diff(ends, prepend=0).max(), name)


def check_column_order(table: pd.DataFrame, layout: Layout, name: str) -> None:
    """`frame id` and `id frame` look alike, but only one makes people take short steps."""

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


def _warn_of_rows(source: Table, rows: NDArray[np.bool_], message: str) -> None:
    if count := int(rows.sum()):
        first = source.where(int(rows.argmax()))
        warn(f"{source.path}: {message.format(count)}, the first on {first}")
