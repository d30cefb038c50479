"""Converts times to seconds: from frame numbers, other units, dates and clock times."""

from __future__ import annotations

import math
import re
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppl_abm.errors import InputError, warn
from ppl_abm.files.cells import BadCell, NumberReader, Unsettled, is_missing, is_number
from ppl_abm.files.labels import label
from ppl_abm.files.options import SECONDS, ReadOptions, zone_named
from ppl_abm.limits import LATEST
from ppl_abm.readings.batches import Floats
from ppl_abm.readings.layouts import FileLayout
from ppl_abm.readings.local_time import (
    DAY,
    EPOCH,
    GIVE_ZONE,
    HOUR,
    SECOND,
    RepeatedHour,
    clock_change_in,
    in_zone,
    running_on,
    unwrapped,
)
from ppl_abm.readings.splitting import Cells
from ppl_abm.readings.tables import Table

Values = TypeVar("Values", float, NDArray[np.float64])

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*"
DATE = re.compile(
    rf"(?:[a-z]{{3,9}},? )??([0-9]{{1,4}}|{MONTH})([-/. ])([0-9]{{1,2}}|{MONTH})(?:\2|, )"
    r"([0-9]{4}|[0-9]{1,2})(?:$|t|,? +|_)"
)
TIME_OF_DAY = re.compile(
    r"([0-9]{1,3}):([0-5][0-9])(?::([0-5][0-9]))?([.,][0-9]+)? *([ap]m)?"
    r" *(z|utc|gmt|[+-][0-9]{2}(?::?[0-9]{2})?)?"
)
ABBREVIATED = re.compile(r"(.+:.*[0-9](?: *[AaPp][Mm])?) +(?!UTC|GMT)([A-Z][A-Za-z]{1,3}[A-Z])")
ISO = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}:[0-9]{2}")
COMPACT = re.compile(r"((?:19|20)[0-9]{2})([01][0-9])([0-3][0-9])(?:[T_ -]?([0-9]{6})(.*))?")
# A spreadsheet counts days from here. These are its numbers for the years 1982 to 2119.
SHEET_EPOCH, SHEET_DAYS = datetime(1899, 12, 30), (30_000, 80_000)
SERIAL = re.compile(r"[0-9]{5}([.,][0-9]+)?")
FIRST_TIMES = 4  # of a feed, that show whether they are days
YOUNG = 100  # lines of a feed, within which two clocks that disagree are no stray
USUAL_RATES = {
    "eth": ". ETH/UCY and TrajNet files are taken as 25 by convention, which is 10 frames in "
    "0.4 s, though the ETH scene itself has 15",
    "petrack": ", and --unit cm or m if it does not state that either",
    "obsmat": ". The ETH scene has 15, and the hotel scene 25",
    "mot": ". It is frameRate in the sequence's seqinfo.ini",
    "sdd": ". The Stanford Drone videos have 30",
    "TrajNet++": ". Its scenes' fps counts rows, so give that times the frames between two rows",
}


def clock_for(
    table: Table, layout: FileLayout, options: ReadOptions, latest: float = -math.inf
) -> Stopwatch | Calendar | None:
    """By the first time that can be read. None if a feed has yet to send one."""
    if "frame" in layout.roles:
        return Stopwatch(layout, options, table.path)
    if "time" not in layout.roles:
        return Calendar(layout, options, latest)
    column = table.columns[name := layout.roles["time"]]
    cells = column.distinct if isinstance(column, Cells) else map(str, column[:YOUNG].tolist())
    first = next((cell for cell in cells if is_clock_time(cell) or is_number(cell)), None)
    if first is None and table.losses:
        table.numbers(name)  # which counts them as malformed
        return None
    days = SECONDS.get(options.time_unit or "") == DAY / SECOND and options.time_zone
    if first and (is_clock_time(first) or (days and is_clock_time(_with_marks(first)))):
        return Calendar(layout, options, latest)
    return Stopwatch(layout, options, table.path)


def is_clock_time(cell: str) -> bool:
    if len(cell) >= len("20240314080000") and cell[5] not in ".,":  # else it may be seconds
        cell = _with_marks(cell)
    return bool(DATE.match(cell.lower()) or TIME_OF_DAY.fullmatch(cell.lower()))


def _with_marks(cell: str) -> str:
    """Rewrite 20240314T080000, or a spreadsheet's day number, as an ISO date."""
    if SERIAL.fullmatch(cell) and SHEET_DAYS[0] <= int(cell[:5]) < SHEET_DAYS[1]:
        since = timedelta(milliseconds=round(float(cell.replace(",", ".")) * DAY / 1e3))
        return (SHEET_EPOCH + since).isoformat()
    if not (found := COMPACT.fullmatch(cell)):
        return cell
    year, month, day, time, rest = found.groups()
    return f"{year}-{month}-{day}" + (f" {time[:2]}:{time[2:4]}:{time[4:]}{rest}" if time else "")


def _date_and_time(day: str, time: str, hourly: bool) -> str:
    """Join a date's cell and a time's cell. An `hourly` time may be a bare hour."""
    if DATE.match(time.lower()):
        return time
    if is_missing(day) or is_missing(time):
        return ""
    day = _with_marks(label(day))
    if found := DATE.match(day.lower()):  # a spreadsheet adds 00:00 to a date
        day = day[: found.end(4)]
    return f"{day} {label(time)}:00" if hourly and ":" not in time else f"{day} {time}"


class Stopwatch:
    """Reads times that are plain numbers: frames, seconds or another unit."""

    def __init__(self, layout: FileLayout, options: ReadOptions, name: str) -> None:
        if "frame" in layout.roles:
            fps = options.fps or layout.fps
            form = "TrajNet++" if layout.roles["frame"] == "track.f" else layout.format
            if fps is None:
                raise InputError(
                    f"{name}: times are frame numbers (read as {form}), and the file does "
                    "not say how many make a second; give --fps" + USUAL_RATES.get(form, "")
                )
            if layout.fps and not math.isclose(fps, layout.fps):
                warn(f"{name} states {layout.fps:g} frames a second; using --fps {fps:g}")
            self.unit, self.understood = 1 / Fraction(fps), f"frames at {fps:g} a second"
            self.understood += "" if options.fps else ", as the file states"
        else:
            unit = options.time_unit or layout.time_unit or "s"
            self.unit, self.understood = SECONDS[unit], "seconds" if unit == "s" else f"in {unit}"
        self.assumed = not ("frame" in layout.roles or options.time_unit or layout.time_unit)
        self.dated = layout.roles["time"] if {"date", "time"} <= set(layout.roles) else None
        self.in_parts = self.assumed and {"year", "month"} <= set(layout.dialect.names)
        self._layout, self._first = layout, np.zeros(0)

    def read(self, table: Table, style: NumberReader) -> Floats:
        """Seconds for each row."""
        numbers = table.numbers(name := self._layout.columns("frame", "time")[0], style)
        if self._layout.format == "mot" and self._layout.guessed:
            advice = "name the columns, as in --columns time,id,x,y"
            table.refuse(
                numbers % 1 > 0, f"{name} is no frame number, so this is not MOT; {advice}"
            )
        with np.errstate(over="ignore"):
            seconds = self.seconds(numbers)
        while not math.isnan(largest := np.fmax.reduce(np.abs(seconds), initial=math.nan)):
            try:
                self._check(largest)
                break
            except BadCell as error:
                table.refuse(rows := np.abs(seconds) == largest, error)
                seconds[rows] = np.nan
        if self.assumed and len(self._first) < FIRST_TIMES:
            self._first = np.union1d(self._first, seconds[~np.isnan(seconds)])
            self._check_not_days(table, self._first)
        return seconds

    def seconds(self, values: Values) -> Values:
        if self.unit >= 1:
            return values * float(self.unit)
        return values / float(1 / self.unit)  # so that frame 3 at 10 a second is exactly 0.3

    def _check(self, seconds: float) -> None:
        """Refuses a time that is probably not what it seems."""
        if abs(seconds) > LATEST:
            raise Unsettled(
                f"the time {seconds:g} is too large for seconds; give --time-unit ms, us or ns"
            )
        if self.in_parts and seconds <= 24:
            raise Unsettled(
                "the time is a number beside a year and a month; save the date in one column, or "
                "give --time-unit h for the hours of one day"
            )
        if self.dated and seconds < 1e9:  # a Unix time needs no date
            raise Unsettled(
                f"'{self.dated}' is a number beside a date; give --columns 'hour={self.dated}' if "
                "it is the hour, or --columns date=none if it runs on from day to day"
            )

    def _check_not_days(self, table: Table, times: Floats) -> None:
        """Refuse times that look like a spreadsheet's day numbers, and too close for seconds."""
        sure = bool(self._layout.doors or not table.losses)
        if (
            len(times) < (2 if sure else FIRST_TIMES)
            or not SHEET_DAYS[0] <= times[0] < SHEET_DAYS[1]
        ):
            return
        # As days: a day, over an hour, and 43 s. Thirds of a second are rare too.
        quickest = 1 if self._layout.doors else 0.05 if self._layout.kind == "counts" else 5e-4
        minutes, thousandths = (np.abs((times * n + 0.5) % 1 - 0.5).max() for n in (1440, 1000))
        if self._layout.kind == "counts" and minutes < 0.01 < thousandths:
            quickest = 1
        if np.median(np.diff(times)) < quickest:
            doubt = (
                f"{table.path}: the time {times[0]:.10g} looks like a spreadsheet's date; give "
                "--time-unit d if it is, or --time-unit s if not"
            )
            if sure:
                raise InputError(doubt)
            warn(doubt)


class Calendar:
    """Reads dates and clock times. All must have the form of the first, and one day order."""

    def __init__(self, layout: FileLayout, options: ReadOptions, latest: float) -> None:
        self.order = options.dates
        # Counters report by the minute, but for people 12:30 could as well be minutes and seconds.
        usual = "min" if layout.kind == "counts" else None
        self.last_field = SECONDS.get(options.time_unit or usual or "")
        self.form: tuple[bool, bool] | None = None
        """Whether the times have a date, and a time zone."""
        self.start: float | None = None
        self.given = options.origin
        self.period = DAY
        """The period after which times without a date wrap round."""
        self.zone = zone_named(options.time_zone) if options.time_zone else None
        self.repeated_hour, self._layout = RepeatedHour(latest), layout
        self._later: dict[str, float] = {}
        self._recent, self._last = deque[float](maxlen=3), np.zeros(0)

    def read(self, table: Table, sensors: Any) -> Floats:
        """Seconds since 1970 for each row. `sensors` names the counter of each, if they count."""
        cells, columns = self._cells(table), " and ".join(self._layout.clock_columns)
        if not table.losses:
            self._check_year_order(cells.distinct, table.path)
        self._learn(cells.distinct)
        self._later = {}
        instants = table.apply(self._instant, cells, columns)
        if not self.has_dates:
            if table.losses:
                return running_on(instants, self.period, self._recent) / SECOND
            return unwrapped(instants, self.period, table.path) / SECOND
        if self.zone:
            if self.given and self.start is None and self.zero(0) in instants[:1]:
                self.repeated_hour = RepeatedHour(-math.inf)  # a resumed feed has begun again
            later = np.array([self._later.get(cell, 0.0) for cell in cells.distinct])[cells.codes]
            instants = self.repeated_hour.resolved(instants, later, sensors, not table.losses)
        elif self.form == (True, False):
            if change := clock_change_in(recent := np.append(self._last, instants)):
                warn(f"{table.path}: {change}")
            self._last = pd.unique(recent[::-1])[:2][::-1]
        return np.asarray(instants / SECOND)

    def _cells(self, table: Table) -> Cells:
        day, *rest = (table.cells(name) for name in self._layout.columns("date", "time", "hour"))
        if not rest:
            return day
        time, hourly = rest[0], "hour" in self._layout.roles
        codes, pairs = pd.factorize(day.codes.astype(np.int64) * len(time.distinct) + time.codes)
        places = (divmod(pair, len(time.distinct)) for pair in pairs.tolist())
        return Cells(
            codes, [_date_and_time(day.distinct[d], time.distinct[t], hourly) for d, t in places]
        )

    def _check_year_order(self, cells: Iterable[str], name: str) -> None:
        """In 24-03-14, 24-03-15 it is probably the day that changes, and not the year."""
        short = (DATE.match(cell.lower()) for cell in cells if not ISO.match(cell))
        ends = {(at[1], at[4]) for at in short if at and len(at[1]) == len(at[4]) == 2}
        if not self.order and len({first for first, _ in ends}) < len({last for _, last in ends}):
            raise InputError(f"{name}: dates may have the year first; give --dates ymd, dmy or mdy")

    def _learn(self, cells: Iterable[str]) -> None:
        for cell in cells:
            if self.order:
                return
            found = None if ISO.match(cell) else DATE.match(cell.lower())
            if found and found[1].isdigit() and found[3].isdigit() and len(found[1]) < 3:
                first, second = int(found[1]), int(found[3])
                self.order = (
                    "dmy" if first > 12 >= second else "mdy" if second > 12 >= first else None
                )

    def _instant(self, cell: str) -> float:
        if is_missing(cell):
            return math.nan
        instant, form = self._in_zone(cell)
        self.form = self.form or form
        for ours, theirs, part in zip(form, self.form, ("date", "time zone"), strict=True):
            if ours != theirs:
                cause = (
                    f"is '{cell}', which has {'a' if ours else 'no'} {part}, unlike the first time"
                )
                if part == "date":
                    raise BadCell(cause)
                raise Unsettled(f"{cause}; for those that state none, {GIVE_ZONE}", YOUNG)
        return instant

    def _in_zone(self, cell: str) -> tuple[float, tuple[bool, bool]]:
        found = ABBREVIATED.fullmatch(cell) if cell[-2:].isalpha() else None
        time, name = found.groups() if found else (cell, "")
        instant, form = self._parse(time)
        if name and not (self.zone or form[1]):
            raise Unsettled(f"is '{cell[:80]}', and {name} may mean several zones; {GIVE_ZONE}")
        if self.zone and form == (True, False):
            instant, self._later[cell] = in_zone(instant, self.zone, cell, name)
            return instant, (True, True)
        return instant, form

    def seconds(self, times: Values, earliest: float) -> Values:
        """Seconds since the origin. The first call sets that to `earliest`, unless it is given."""
        if self.start is None:
            self.start = self.zero(round(earliest * SECOND))
        return (np.rint(times * SECOND) - self.start) / SECOND  # type: ignore[no-any-return]

    def zero(self, earliest: float) -> float:
        return earliest if self.given is None else self._given_start(self.given)

    @property
    def has_dates(self) -> bool:
        return bool(self.form and self.form[0])

    @property
    def origin(self) -> str | None:
        if self.start is None or self.form is None:
            return None
        moment = EPOCH + timedelta(microseconds=self.start)
        text = moment.isoformat() if self.has_dates else moment.time().isoformat()
        return text + ("Z" if self.form[1] else "")

    @property
    def understood(self) -> str:
        order = {"dmy": ", day first", "mdy": ", month first"}.get(self.order or "", "")
        zone = f" in {self.zone}" if self.zone else ""
        return f"clock times{zone}{order}, as seconds from {self.origin}"

    def _given_start(self, origin: str) -> float:
        try:
            start, form = self._in_zone(origin)
        except BadCell as error:
            raise InputError(f"--origin {error}") from None
        if form != self.form:
            cause = "must have a date and a time zone if the readings do, and not otherwise"
            raise InputError(f"--origin is '{origin}', but {cause}")
        return start

    def _parse(self, cell: str) -> tuple[float, tuple[bool, bool]]:
        if ISO.match(cell := _with_marks(cell)):
            with suppress(ValueError):  # the usual form, several times faster
                moment = datetime.fromisoformat(cell)
                since = moment - (EPOCH.replace(tzinfo=UTC) if moment.tzinfo else EPOCH)
                return since / timedelta(microseconds=1), (True, moment.tzinfo is not None)
        day = DATE.match(cell.lower())
        rest = cell.lower()[day.end() if day else 0 :]
        clock = TIME_OF_DAY.fullmatch(rest or "0:00:00")
        if not clock:
            raise BadCell(f"is '{cell[:80]}', which is not a date or a clock time")
        midnight = self._days(day, cell) * DAY if day else 0.0
        return midnight + self._time_of_day(clock, cell, bool(day)), (bool(day), bool(clock[6]))

    def _days(self, found: re.Match[str], cell: str) -> int:
        first, mark, second, last = found.groups()
        if first.isdigit() and len(first) == 4:
            year, month, day = first, second, last
        elif self.order == "ymd" and first.isdigit():
            year, month, day = _full_year(first), second, last
        else:
            order = self.order or ("dmy" if mark == "." or first == second else None)
            if not (first.isdigit() and second.isdigit()):
                order = "dmy" if first.isdigit() else "mdy"
            if order is None:
                raise Unsettled(
                    f"is '{cell}', which could have the day or the month first; "
                    "give --dates dmy or --dates mdy"
                )
            day, month = (first, second) if order == "dmy" else (second, first)
            year = _full_year(last)
        try:
            number = int(month) if month.isdigit() else MONTHS.index(month[:3]) + 1
            return (date(int(year), number, int(day)) - EPOCH.date()).days
        except ValueError:
            order = f" in the order {self.order}" if self.order else ""
            raise BadCell(f"is '{cell}', which is not a date{order}") from None

    def _time_of_day(self, found: re.Match[str], cell: str, dated: bool) -> float:
        first, second, third, fraction, half, zone = found.groups()
        hours, minutes, seconds = int(first), int(second), int(third or 0)
        if third is None and not (dated or half or zone):
            if fraction or self.last_field == 1:
                hours, minutes, seconds, self.period = 0, hours, minutes, HOUR
            elif self.last_field != 60:
                raise Unsettled(
                    f"is '{cell}'; give --time-unit s if that is minutes and seconds, or "
                    "--time-unit min if it is hours and minutes"
                )
        elif hours > (12 if half else 47 if dated else math.inf) or (fraction and not third):
            raise BadCell(f"is '{cell}', which is not a time of day")
        if half:
            hours = hours % 12 + (12 if half == "pm" else 0)
        if zone and zone[0] in "+-":
            digits = zone[1:].replace(":", "")
            minutes -= int(f"{zone[0]}1") * (60 * int(digits[:2]) + int(digits[2:] or 0))
        micro = int((fraction or ".")[1:7].ljust(6, "0"))
        return (3600 * hours + 60 * minutes + seconds) * SECOND + micro


def _full_year(year: str) -> str:
    return year if len(year) == 4 else str(1969 + (int(year) - 69) % 100)
