"""Converts times to seconds: from frame numbers, other units, dates and clock times."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ppl_abm.errors import InputError, warn
from ppl_abm.files.cells import BadCell, Unsettled, is_missing
from ppl_abm.files.labels import label
from ppl_abm.files.options import SECONDS, ReadOptions
from ppl_abm.limits import LATEST
from ppl_abm.readings.layouts import FileLayout

Values = TypeVar("Values", float, NDArray[np.float64])

# Instants are microseconds since 1970, which a float holds exactly.
SECOND, HOUR, DAY = 1e6, 3600e6, 86_400e6
EPOCH = datetime(1970, 1, 1)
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
ISO = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}:[0-9]{2}")
COMPACT = re.compile(r"((?:19|20)[0-9]{2})([01][0-9])([0-3][0-9])(?:[T_ -]?([0-9]{6})(.*))?")
# A spreadsheet counts days from here. These are its numbers for the years 1982 to 2119.
SHEET_EPOCH, SHEET_DAYS = date(1899, 12, 30), (30_000, 80_000)
USUAL_RATES = {
    "eth": ". ETH/UCY and TrajNet files are taken as 25 by convention, which is 10 frames in "
    "0.4 s, though the ETH scene itself has 15",
    "petrack": ", and --unit cm or m if it does not state that either",
    "obsmat": ". The ETH scene has 15, and the hotel scene 25",
    "mot": ". It is frameRate in the sequence's seqinfo.ini",
    "sdd": ". The Stanford Drone videos have 30",
    "TrajNet++": ". Its scenes' fps counts rows, so give that times the frames between two rows",
}


def is_clock_time(cell: str) -> bool:
    if len(cell) >= len("20240314080000"):  # a shorter one may be a number of seconds
        cell = _with_marks(cell)
    return bool(DATE.match(cell.lower()) or TIME_OF_DAY.fullmatch(cell.lower()))


def _with_marks(cell: str) -> str:
    """Rewrite 20240314T080000, or a spreadsheet's day number, as an ISO date."""
    if cell.isdecimal() and len(cell) == 5 and SHEET_DAYS[0] <= int(cell) < SHEET_DAYS[1]:
        return (SHEET_EPOCH + timedelta(days=int(cell))).isoformat()
    if not (found := COMPACT.fullmatch(cell)):
        return cell
    year, month, day, time, rest = found.groups()
    return f"{year}-{month}-{day}" + (f" {time[:2]}:{time[2:4]}:{time[4:]}{rest}" if time else "")


def date_and_time(day: str, time: str, hourly: bool) -> str:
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

    def seconds(self, values: Values) -> Values:
        if self.unit >= 1:
            return values * float(self.unit)
        return values / float(1 / self.unit)  # so that frame 3 at 10 a second is exactly 0.3

    def check(self, seconds: float) -> None:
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

    def check_not_days(self, seconds: NDArray[np.float64], counts: bool) -> None:
        """Refuse times that look like a spreadsheet's day numbers, and too close for seconds."""
        times = np.unique(seconds[~np.isnan(seconds)])
        if self.assumed and len(times) > 1 and SHEET_DAYS[0] <= times[0] < SHEET_DAYS[1]:
            quickest = 0.05 if counts else 5e-4  # over an hour, and 43 s, as days
            if np.median(np.diff(times)) < quickest:
                raise Unsettled(
                    f"the time {times[0]:.10g} looks like a spreadsheet's date; give --time-unit d "
                    "if it is, or --time-unit s if not"
                )


class Calendar:
    """Reads dates and clock times. All must have the form of the first, and one day order."""

    def __init__(self, layout: FileLayout, options: ReadOptions) -> None:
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

    def check_year_order(self, cells: Iterable[str]) -> None:
        """In 24-03-14, 24-03-15 it is probably the day that changes, and not the year."""
        short = (DATE.match(cell.lower()) for cell in cells if not ISO.match(cell))
        ends = {(at[1], at[4]) for at in short if at and len(at[1]) == len(at[4]) == 2}
        if not self.order and len({first for first, _ in ends}) < len({last for _, last in ends}):
            raise Unsettled("dates may have the year first; give --dates ymd, dmy or mdy")

    def learn(self, cells: Iterable[str]) -> None:
        for cell in cells:
            if self.order:
                return
            found = None if ISO.match(cell) else DATE.match(cell.lower())
            if found and found[1].isdigit() and found[3].isdigit() and len(found[1]) < 3:
                first, second = int(found[1]), int(found[3])
                self.order = (
                    "dmy" if first > 12 >= second else "mdy" if second > 12 >= first else None
                )

    def instant(self, cell: str) -> float:
        if is_missing(cell):
            return math.nan
        instant, form = self._parse(cell)
        self.form = self.form or form
        for ours, theirs, part in zip(form, self.form, ("date", "time zone"), strict=True):
            if ours != theirs:
                has = f"a {part}, unlike" if ours else f"no {part}, unlike"
                raise BadCell(f"is '{cell}', which has {has} the first time")
        return instant

    def seconds(self, instants: Values, earliest: float) -> Values:
        """Seconds since the origin. The first call sets that to `earliest`, unless it is given."""
        if self.start is None:
            self.start = self.zero(earliest)
        return (instants - self.start) / SECOND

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
        return f"clock times{order}, as seconds from {self.origin}"

    def _given_start(self, origin: str) -> float:
        try:
            start, form = self._parse(origin)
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
        elif hours > (12 if half else 24 if dated else math.inf) or (fraction and not third):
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
