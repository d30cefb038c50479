"""Readings from a live stream, each given as soon as its time is complete."""

from __future__ import annotations

import codecs
import math
import re
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator
from itertools import chain
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from ppl_abm import limits
from ppl_abm.errors import InputError, InputWarning
from ppl_abm.files import cleaning
from ppl_abm.files.cells import NO_NAME, BadCell, Numbers, Unsettled, is_missing, label
from ppl_abm.files.clocks import DAY, Calendar, Stopwatch, date_and_time, is_clock_time
from ppl_abm.files.layouts import recognise
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.readings import as_reading
from ppl_abm.files.scales import BadPoint, Scale
from ppl_abm.files.splitting import split_line
from ppl_abm.files.tables import LONGEST_LINE
from ppl_abm.files.text import encoding_of

if TYPE_CHECKING:
    from inference import Reading

CHUNK = 65_536
LINE_END = re.compile(r"\r*\n|\r")
UNDECODED = re.compile("[\udc80-\udcff]")


class Feed:
    """Making one waits for the header. A line that cannot be used is counted and skipped."""

    def __init__(
        self, stream: BinaryIO, options: ReadOptions | None = None, name: str = "standard input"
    ) -> None:
        self.name, self._options = name, options or ReadOptions()
        self._faults: Counter[str] = Counter()
        self._lines = enumerate(self._decoded(stream), start=1)
        last: deque[tuple[int, str]] = deque(maxlen=1)
        self._layout = layout = recognise(self._remembering(last), self._options, name)
        self._first = [row for row in last if row[0] > layout.dialect.start]
        self.kind = layout.kind
        cleaning.warn_of_unused_fps(layout, self._options, name)
        self._places = {role: layout.dialect.names.index(c) for role, c in layout.roles.items()}
        self._numbers = Numbers(layout.dialect.delimiter)
        self._counts = Numbers(layout.dialect.delimiter)
        self._scale = None if self.kind == "counts" else Scale(layout.unit, self._options, name)
        self._clock: Stopwatch | Calendar | None = None
        if "frame" in layout.roles:
            self._clock = Stopwatch(layout, self._options, name)
        self._start: float | None = None
        self._latest_instant = -math.inf

    @property
    def malformed(self) -> int:
        return self._faults["malformed"]

    @property
    def late(self) -> int:
        """Rows that came after a later time had begun."""
        return self._faults["late"]

    @property
    def skipped(self) -> int:
        """Rows with a missing value, or that repeat another."""
        return self._faults["incomplete or repeated"]

    @property
    def origin(self) -> str | None:
        """The clock time of time 0, once a row has come."""
        return self._clock.origin if isinstance(self._clock, Calendar) else None

    @property
    def understood(self) -> list[str]:
        return cleaning.describe(self._layout, self._clock, self._scale)

    def __iter__(self) -> Iterator[Reading]:
        now = -math.inf
        held: dict[str, list[float]] = {}
        for number, line in chain(self._first, self._lines):
            if (row := self._row(number, line)) is None:
                continue
            time, name, values = row
            if time < now:
                self._skip("late", number, f"time {time:.10g} comes after {now:.10g}")
                continue
            if time > now:
                if now > -math.inf:
                    yield self._reading(now, held)
                now, held = time, {}
            if name is None or math.isnan(time) or any(map(math.isnan, values)):
                self._skip("incomplete or repeated", number, "a value is missing")
            elif name not in held:
                held[name] = values
                limits.PEOPLE_AT_ONCE.check(len(held), f"{self.name}, line {number}")
            elif held[name] == values:
                self._skip("incomplete or repeated", number, "it repeats another row")
            else:
                role = "id" if self.kind == "tracks" else "sensor"
                self._skip("malformed", number, cleaning.clash(role, time, name))
        if now > -math.inf:
            yield self._reading(now, held)

    def _reading(self, time: float, held: dict[str, list[float]]) -> Reading:
        return as_reading(self.kind, time, list(held), np.array(list(held.values()), dtype=float))

    def _row(self, number: int, line: str) -> tuple[float, str | None, list[float]] | None:
        try:
            if len(line) > LONGEST_LINE or "\0" in line:
                raise BadCell("is not a line of text")
            cells = split_line(line, self._layout.dialect.delimiter)
            if not self._layout.dialect.is_row(cells):
                return None
            row = {role: cells[place] for role, place in self._places.items()}
            self._numbers.learn(row[role] for role in ("time", *cleaning.NUMERIC) if role in row)
            values = self._values(row)
            name = row.get("id", row.get("sensor", str(number)))  # no two detections are the same
            return self._time(row), None if name.lower() in NO_NAME else label(name), values
        except (BadCell, BadPoint) as error:
            if self._start is None:
                if isinstance(error, Unsettled):  # every row would go the same way
                    raise InputError(f"{self.name}, line {number}: {error}") from None
                self._clock = self._clock if "frame" in self._places else None
            self._skip("malformed", number, error)
            return None

    def _values(self, row: dict[str, str]) -> list[float]:
        if self._scale is None:
            self._counts.learn([row["count"]])
            return [_named("count", self._counts.count, row["count"])]
        roles = [role for role in ("x", "y", "width", "height") if role in row]
        numbers = np.array([[_named(role, self._numbers.number, row[role])] for role in roles])
        try:
            point: list[float] = self._scale.metres(cleaning.positions(self._layout, *numbers))[
                0
            ].tolist()
        except InputError as error:
            raise BadCell(error) from None
        return point

    def _time(self, row: dict[str, str]) -> float:
        cell = next(row[role] for role in ("frame", "time", "hour", "date") if role in row)
        if is_missing(cell):
            return math.nan
        if self._clock is None and "time" in row and not is_clock_time(cell):
            self._clock = Stopwatch(self._layout, self._options, self.name)
        self._clock = self._clock or Calendar(self._layout, self._options)
        if isinstance(self._clock, Stopwatch):
            time = self._clock.seconds(_named("time", self._numbers.number, cell))
            self._clock.check(time)
        else:
            if "date" in row and ("time" in row or "hour" in row):
                cell = date_and_time(row["date"], cell, "hour" in row)
            time = self._clock_time(self._clock, cell)
        if self._start is None and not math.isnan(time):
            self._start = time
        if self._start is not None and time - self._start > limits.TIME_SPAN.most * limits.YEAR:
            raise BadCell(f"time {time:g} is over {limits.TIME_SPAN.most} years after the first")
        return time

    def _clock_time(self, calendar: Calendar, cell: str) -> float:
        calendar.learn([cell])
        instant = _named("time", calendar.instant, cell)
        if math.isnan(instant):
            return instant
        if not calendar.has_dates and calendar.start is not None:
            instant += DAY * max(0, math.ceil((self._latest_instant - instant) / DAY - 0.5))
            if instant - self._latest_instant > DAY * 23 / 24:  # from just before midnight
                instant -= DAY
        self._latest_instant = max(self._latest_instant, instant)
        return calendar.seconds(instant, instant)

    def _skip(self, fault: str, number: int, cause: object) -> None:
        self._faults[fault] += 1
        if self._faults[fault] == 1:
            message = f"{self.name}, line {number}: {cause}; {fault} rows are counted and skipped"
            warnings.warn(message, InputWarning, stacklevel=2)

    def _remembering(self, last: deque[tuple[int, str]]) -> Iterator[str]:
        # Not `yield from`, which would close the stream's lines when this is dropped.
        for row in self._lines:
            last.append(row)
            yield row[1]

    def _decoded(self, stream: BinaryIO) -> Iterator[str]:
        warned = False
        for line in _lines(_text(stream)):
            if UNDECODED.search(line):
                line = line.encode(errors="surrogateescape").decode("cp1252", errors="replace")
                if not warned:
                    message = f"{self.name} is not UTF-8; read as Windows-1252"
                    warnings.warn(message, InputWarning, stacklevel=2)
                warned = True
            yield line.lstrip("\ufeff").rstrip("\x1a")


def _named(role: str, rule: Callable[[str], float], cell: str) -> float:
    try:
        return rule(cell)
    except BadCell as error:
        raise type(error)(f"{role} {error}") from None


def _text(stream: BinaryIO) -> Iterator[str]:
    """Whatever has arrived, without waiting for a buffer to fill."""
    read = getattr(stream, "read1", stream.read)
    data = b""
    while len(data) < 4 and (more := read(CHUNK)):
        data += more
    encoding = encoding_of(data)
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    while data:
        yield decoder.decode(data)
        data = read(CHUNK)
    yield decoder.decode(b"", final=True)


def _lines(pieces: Iterator[str]) -> Iterator[str]:
    """Lines with any kind of end. One that is too long is cut, but stays too long."""
    rest, after_return = "", False
    for piece in filter(None, pieces):
        ends_in_return = piece.endswith("\r")
        *lines, rest = LINE_END.split(rest + (piece.removeprefix("\n") if after_return else piece))
        yield from lines
        rest, after_return = rest[: LONGEST_LINE + 1], ends_in_return
    if rest:
        yield rest
