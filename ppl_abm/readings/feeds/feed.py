"""Readings from a live stream, each given as soon as its time is complete."""

from __future__ import annotations

import codecs
import math
import re
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, count, islice, tee
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from ppl_abm import limits
from ppl_abm.errors import InputError, warn
from ppl_abm.files.cells import NO_NAME, BadCell, Unsettled, is_missing
from ppl_abm.files.contents import content_of, refuse_xml
from ppl_abm.files.labels import label
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.text import NOT_UTF8, UNDECODED, WINDOWS, encoding_of
from ppl_abm.readings import cleaning
from ppl_abm.readings.clocks import SECOND, Calendar, Stopwatch, date_and_time, is_clock_time
from ppl_abm.readings.doors import Totals
from ppl_abm.readings.feeds.instants import Instant, Timeline
from ppl_abm.readings.feeds.lines import LONGEST_MESSAGE, LineReader, named
from ppl_abm.readings.feeds.silences import Patience, Silence, silences
from ppl_abm.readings.intervals import not_seen_again, ticks
from ppl_abm.readings.kinds import COUNTED, POSITIONS, kind_of_layout, kind_of_line
from ppl_abm.readings.layouts import FileLayout, recognise
from ppl_abm.readings.messages import Record
from ppl_abm.readings.reader import as_reading, together

if TYPE_CHECKING:
    from inference import Reading

CHUNK = 65_536
FIRST_TIMES = 4
COUNTERS_LEAP = 7200.0  # seconds; many that give clock times report by the hour
APART = "\0"  # between a source and a name; no line may hold it
LINE_END = re.compile(r"\r*\n|\r")

Together = tuple[int, float, Sequence[str | None], list[list[float]]]
"""Consecutive lines with one time: the first line's number, the time on the feed's clock, the rows'
names, and their values as `Feed._add` takes them."""


class Feed:
    """The readings of a stream. Making one waits for the header. Bad lines are counted and skipped.

    Times increase, except when a wrong clock is put right: that withdraws the readings since.
    """

    def __init__(
        self, stream: BinaryIO, options: ReadOptions | None = None, name: str = "standard input"
    ) -> None:
        self.name, self._options = name, options or ReadOptions()
        self._faults: Counter[str] = Counter()
        head, ahead, lines, first = tee(self._decoded(stream), 4)
        layout = recognise(_only_text(head), self._options, name)
        self._lines = _numbered(lines, layout.dialect.start)
        self._rows = LineReader(layout, self._options, name)
        self._rows.look_ahead(islice(_only_text(ahead), layout.dialect.start, None))
        self.kind, self.doors = self._rows.layout.kind, layout.doors
        self._totals = layout.doors and Totals(layout.doors.totals, name)
        self._readers = {kind_of_layout(layout): self._rows}
        """By the kind of message."""
        sent = next(each for each in first if isinstance(each, list) and each) * (
            layout.format == "jsonl"
        )
        self.mixed = len({self._kind_of(line) for line in sent} | {*self._readers}) > 1
        """Whether the messages that had come at the start were of several kinds."""
        self.sources: dict[str, str] = {}
        """Each one's kind, once `fuse` has been called."""
        self.scored = "score" in self._rows.layout.roles
        cleaning.warn_of_unused_fps(layout, self._options, name)
        cleaning.warn_of_doubts(layout, self._options, name)
        self._interval = None if self.kind == "counts" else self._options.interval
        self._tick_zero: float | None = None
        self._clock: Stopwatch | Calendar | None = None
        if "frame" in layout.roles:
            self._clock = Stopwatch(layout, self._options, name)
        self._timeline, self._sensors = Timeline(), cleaning.SensorNames(name)
        self._first_times: list[float] = []
        self._timing = next(r for r in ("frame", "time", "hour", "date") if r in layout.roles)
        self._last_time: tuple[object, float] = (None, math.nan)

    @property
    def names_sources(self) -> bool:
        return "source" in self._rows.layout.roles

    @property
    def may_mix(self) -> bool:
        return self._rows.layout.format == "jsonl"

    def fuse(self, only: str) -> None:
        """Give readings by source. Positions that name no source are of the `only` one."""
        layout, self._only = self._rows.layout, only
        if layout.kind == "counts":  # whether its positions name their source has yet to show
            self.sources = dict.fromkeys([*self._options.sources, only], "tracks")
        else:
            self.sources = dict.fromkeys(
                self._options.sources if self.names_sources else [only], layout.kind
            )
        if self.may_mix:
            self.sources |= {kind: kind for kind in COUNTED}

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

    def skip_late(self, time: float, rows: int) -> None:
        """Count rows that came after a resumed run had taken in their time."""
        cause = f"the run had already taken in time {time:.15g}"
        self._skip("late", None, cause, rows)

    @property
    def origin(self) -> str | None:
        """The clock time of time 0, once a row has come."""
        return self._clock.origin if isinstance(self._clock, Calendar) else None

    @property
    def understood(self) -> list[str]:
        return cleaning.describe(self._rows.layout, self._clock, self._rows.scale)

    def __iter__(self) -> Iterator[Reading]:
        timeline, patience = self._timeline, Patience()
        for row in self._each_row():
            if isinstance(row, Silence):
                if patience.runs_out(row):
                    yield from self._give(timeline.overdue(patience.clock))
                continue
            number, time, names, values = row
            if math.isnan(time):
                self._skip("incomplete or repeated", number, "a value is missing", len(names))
                continue
            instant, complete, stray, late, withdrawn = timeline.place(time, number)
            self._skip_held(late)
            if withdrawn:
                self._faults["malformed"] += withdrawn
                warn(
                    f"{self.name}, line {complete[0].line}: the clock has come back from a wrong "
                    f"time; the {withdrawn} row(s) before this on that clock are malformed"
                )
            if stray:
                cause = "its time is far from those before and after it"
                self._skip("malformed", stray.line, cause, max(1, len(stray.rows)))
            yield from self._give(complete)
            if instant is None:
                self._skip("late", number, "a later time has already begun", len(names))
                continue
            patience.hear(time)
            instant.began = min(instant.began, patience.clock)
            if instant.given:
                cause = "the feed had gone quiet, so its time was complete"
                self._skip("late", number, cause, len(names))
            elif len(names) == 1 or not _added_at_once(instant, names, values):
                for line, name, own in zip(count(number), names, values):
                    self._add(instant, line, name, own)
        yield from self._give(timeline.rest())
        self._skip_held(timeline.held())

    def _give(self, instants: Iterable[Instant]) -> Iterator[Reading]:
        for instant in (each for each in instants if not each.given):
            instant.given = True
            yield self._reading(instant)

    def _skip_held(self, late: Iterable[Instant]) -> None:
        for held in late:
            self._skip("late", held.line, "a later time has already begun", len(held.rows))

    def _add(self, instant: Instant, number: int, name: str | None, values: list[float]) -> None:
        """Add a row. Its `values` end with its own time and the number of rows merged in it."""
        if self.sources and name:  # a source that lists nobody has still been read
            instant.sources[name.partition(APART)[0]] = None
            name = None if name.endswith(APART) else name
        if name is None or any(map(math.isnan, values[:2])):
            may_be_empty = self._rows.layout.format == "jsonl" or self.sources
            if not may_be_empty or not all(map(math.isnan, values[:-2])):
                self._skip("incomplete or repeated", number, "a value is missing")
        elif (held := instant.rows.get(name)) is None or held[-2] < values[-2]:
            instant.rows[name] = values
            limits.PEOPLE_AT_ONCE.check(len(instant.rows), f"{self.name}, line {number}")
        elif held[-2] > values[-2]:
            return  # the interval has a later row
        elif held[:-2] == values[:-2]:
            self._skip("incomplete or repeated", number, "it repeats another row")
        elif self._interval or math.dist(held[:-2], values[:-2]) <= cleaning.near(self._rows.scale):
            held[-1] += 1
            held[:2] = (held[at] + (values[at] - held[at]) / held[-1] for at in (0, 1))
            if not self._interval:
                self._skip("incomplete or repeated", number, "it is merged with a near row")
        else:
            self._skip("malformed", number, f"{name} already has another value at this time")

    def _reading(self, instant: Instant) -> Reading:
        self._warn_of_days(time := instant.time)
        if isinstance(self._clock, Calendar):
            microseconds = float(round(time * SECOND))
            time = self._clock.seconds(microseconds, microseconds)
        if not self.sources:
            return self._of_one(time, instant.rows, self._rows.layout)
        by_source: dict[str, dict[str, list[float]]] = {source: {} for source in instant.sources}
        for key, row in instant.rows.items():
            source, _, name = key.partition(APART)
            by_source.setdefault(source, {})[name] = row
        parts = [
            replace(
                self._of_one(time, rows, self._readers[s if s in COUNTED else POSITIONS].layout),
                source=s,
            )
            for s, rows in sorted(by_source.items())
        ]
        return together(time, parts)

    def _of_one(self, time: float, rows: dict[str, list[float]], layout: FileLayout) -> Reading:
        if layout.kind == "counts":
            self._sensors.meet(rows)
        if layout.doors and self._totals:
            counts = {name: self._totals.count(name, row[0]) for name, row in rows.items()}
            rows = {name: [n, 0, 0] for name, n in counts.items() if not math.isnan(n)}
        width = 3 if layout.kind == "counts" else 4 + ("score" in layout.roles)
        values = np.fromiter(chain.from_iterable(rows.values()), float).reshape(-1, width)
        if self._interval and layout.kind == "detections":
            values = values[np.argsort(values[:, -2], kind="stable")]
            values = values[not_seen_again(values[:, -2], np.zeros(len(values)), values[:, :2])]
        return as_reading(layout.kind, time, list(rows), values[:, :-2])

    def _warn_of_days(self, time: float) -> None:
        """Warn if times look like day numbers. A file is refused, but a feed has shown too few."""
        if isinstance(self._clock, Stopwatch) and len(self._first_times) < FIRST_TIMES:
            self._first_times.append(time)
            if len(self._first_times) == FIRST_TIMES:
                try:
                    self._clock.check_not_days(np.array(self._first_times), self.kind == "counts")
                except Unsettled as doubt:
                    warn(f"{self.name}: {doubt}")

    def _each_row(self) -> Iterator[Together | Silence]:
        for batch in self._lines:
            if isinstance(batch, Silence):
                yield batch
                continue
            first, lines = batch
            for start, alike in self._rows.alike(lines):
                # The first goes through every rule, and the others then fare as it did.
                row = yield from self._rows_of(first + start, lines[start])
                if row and len(alike) > 1 and (rest := self._like(row, first + start, alike[1:])):
                    yield rest
                else:
                    for at in range(start + 1, start + len(alike)):
                        yield from self._rows_of(first + at, lines[at])
        kept, left_out = self._rows.kept, self._rows.left_out
        if any(rule.mark or not kept for rule in left_out):
            by = ", ".join(f"{rows} by '{rule.column}'" for rule, rows in left_out.items())
            warn(f"{self.name}: read {kept} row(s), and left out {by}")

    def _rows_of(self, number: int, line: str) -> Generator[Together, None, Record | None]:
        """Yield each row of a line, and return the last one that could be read."""
        try:
            kind = self._turn_to(line) if self._rows.layout.format == "jsonl" else POSITIONS
            rows, last = self._rows.of(line, f"{self.name}, line {number}"), None
        except BadCell as error:
            self._skip("malformed", number, error)
            return None
        for place, row in enumerate(rows):
            try:
                values, time, last = self._rows.values(row), self._time(row), row
            except BadCell as error:
                self._refuse(number, error)
                continue
            # No two detections are the same.
            name = row["id"] if "id" in row else row.get("sensor", f"{number} {place}")
            known = None if name.lower() in NO_NAME else label(name)
            if self.sources:
                known = self._lead(row, kind) + (known or "")
            values += [cleaning.score_of(row["score"])] if "score" in row else []
            yield number, self._tick(time), [known], [[*values, time, 1]]
        return last

    def _kind_of(self, line: str) -> str | None:
        return kind_of_line(
            line,
            self._options,
            self._readers[POSITIONS].layout if POSITIONS in self._readers else None,
        )

    def _turn_to(self, line: str) -> str:
        """Take up the reader for a message's kind, and give that kind."""
        kind = self._kind_of(line) or kind_of_layout(self._rows.layout)
        if kind not in self._readers:
            if not self.sources:
                advice = "to use several kinds, name the source of positions under [sources]"
                raise BadCell(f"is a message of {kind}, unlike the first; {advice}")
            try:
                layout = recognise([line], self._options, self.name)
            except InputError as error:
                raise BadCell(error) from None
            own = self._options if "source" in layout.roles else self._options.of_source(self._only)
            self._readers[kind] = LineReader(layout, own, self.name)
            self._totals = self._totals or (layout.doors and Totals(layout.doors.totals, self.name))
        self._rows = self._readers[kind]
        return kind

    def _lead(self, row: Record, kind: str) -> str:
        """What keeps one source's names apart from another's."""
        return (label(row.get("source", self._only)) if kind == POSITIONS else kind) + APART

    def _like(self, row: Record, number: int, alike: list[tuple[str, ...]]) -> Together | None:
        """Read at once the lines after `row` that are like it. None if any needs its own check."""
        try:
            time = self._time(row)
            ids, values = self._rows.at_once(alike)
        except (BadCell, InputError):
            return None
        names = ids or [f"{number + 1 + at} 0" for at in range(len(alike))]
        if self.sources:
            names = [self._lead(row, POSITIONS) + name for name in names]
        ends = np.full((len(alike), 2), [time, 1])
        return number + 1, self._tick(time), names, np.hstack([values, ends]).tolist()

    def _refuse(self, number: int, error: BadCell) -> None:
        if self._timeline.now is None:
            if isinstance(error, Unsettled):  # every row would go the same way
                raise InputError(f"{self.name}, line {number}: {error}") from None
            self._clock = self._clock if self._timing == "frame" else None
        self._skip("malformed", number, error)

    def _tick(self, time: float) -> float:
        """With `--interval`, the end of the interval, counted from the origin as in a file."""
        if not self._interval or math.isnan(time):
            return time
        if self._tick_zero is None:
            dated = self._clock if isinstance(self._clock, Calendar) else None
            self._tick_zero = dated.zero(time * SECOND) / SECOND if dated else 0.0
        return self._tick_zero + float(ticks(time - self._tick_zero, self._interval))

    def _time(self, row: dict[str, str]) -> float:
        """A row's time. The rows of a crowd share it, so it is parsed only once."""
        cells = row[self._timing], row.get("date")
        now = self._timeline.now
        if not (now and self._last_time == (cells, now.time)):
            self._last_time = cells, self._read_time(row)
        return self._last_time[1]

    def _read_time(self, row: dict[str, str]) -> float:
        cell = row[self._timing]
        if is_missing(cell):
            return math.nan
        if self._clock is None and "time" in row and not is_clock_time(cell):
            self._clock = Stopwatch(self._rows.layout, self._options, self.name)
        self._clock = self._clock or Calendar(self._rows.layout, self._options)
        if isinstance(self._clock, Stopwatch):
            time = self._clock.seconds(named("time", self._rows.numbers.number, cell))
            self._clock.check(time)
        else:
            if "date" in row and ("time" in row or "hour" in row):
                cell = date_and_time(row["date"], cell, "hour" in row)
            time = self._clock_time(self._clock, cell)
            if self.kind == "counts":
                self._timeline.first_leap = COUNTERS_LEAP
        if time - self._timeline.first > limits.TIME_SPAN.most * limits.YEAR:
            raise BadCell(f"its time is over {limits.TIME_SPAN.most} years after the first")
        return time

    def _clock_time(self, calendar: Calendar, cell: str) -> float:
        """Seconds since 1970. The origin waits for the first time that is not a stray."""
        calendar.learn([cell])
        instant = named("time", calendar.instant, cell)
        now = self._timeline.now
        if now and not calendar.has_dates and not math.isnan(instant):
            latest, period = now.time * SECOND, calendar.period
            instant += period * max(0, math.ceil((latest - instant) / period - 0.5))
            if instant - latest > period * 23 / 24:  # from just before midnight
                instant -= period
        return instant / SECOND

    def _skip(self, fault: str, number: int | None, cause: object, rows: int = 1) -> None:
        self._faults[fault] += rows
        if self._faults[fault] == rows:
            where = self.name if number is None else f"{self.name}, line {number}"
            warn(f"{where}: {cause}; {fault} rows are counted and skipped")

    def _decoded(self, stream: BinaryIO) -> Iterator[list[str] | Silence]:
        warned = False
        for lines in _lines(_text(stream, self.name)):
            text = "" if isinstance(lines, Silence) else "".join(lines)
            if isinstance(lines, Silence) or (text.isascii() and "\x1a" not in text):
                yield lines
                continue
            if UNDECODED.search(text):
                lines = [line.translate(WINDOWS) for line in lines]
                if not warned:
                    warn(f"{self.name} {NOT_UTF8}")
                warned = True
            yield [line.lstrip("\ufeff").rstrip("\x1a") for line in lines]


def _added_at_once(
    instant: Instant, names: Sequence[str | None], values: list[list[float]]
) -> bool:
    """Add all the rows if each name is new and there is room. Otherwise add none, and say so."""
    new = dict(zip(filter(None, names), values, strict=True))
    room = len(instant.rows) + len(new) <= limits.PEOPLE_AT_ONCE.most
    if fits := room and len(new) == len(names) and instant.rows.keys().isdisjoint(new):
        instant.rows |= new
    return fits


def _only_text(batches: Iterable[list[str] | Silence]) -> Iterator[str]:
    return chain.from_iterable(lines for lines in batches if isinstance(lines, list))


def _numbered(
    batches: Iterable[list[str] | Silence], skipped: int
) -> Iterator[tuple[int, list[str]] | Silence]:
    """The lines below the first `skipped`, with the number of the first of each batch."""
    number = 0
    for lines in batches:
        if isinstance(lines, Silence):
            yield lines
        else:
            yield max(number, skipped) + 1, lines[max(0, skipped - number) :]
            number += len(lines)


def _text(stream: BinaryIO, name: str) -> Iterator[str | Silence]:
    """Decode a stream as its bytes arrive, without waiting for a buffer to fill."""
    read = getattr(stream, "read1", stream.read)
    data = b""
    while len(data) < 4 and (more := read(CHUNK)):
        data += more
    if content_of(data, name) in ("archive", "jupedsim", "parquet", "xlsx"):
        raise InputError(f"{name}: a feed is lines of text; give this file by its name")
    encoding = encoding_of(data)
    refuse_xml(data.decode(encoding, errors="ignore").lstrip("\ufeff"), name)
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    while data:
        yield decoder.decode(data)
        yield from silences(stream)
        data = read(CHUNK)
    yield decoder.decode(b"", final=True)


def _lines(pieces: Iterator[str | Silence]) -> Iterator[list[str] | Silence]:
    """The whole lines in each piece. An overlong line is cut, but stays long enough to refuse."""
    rest, after_return = "", False
    for piece in filter(None, pieces):
        if isinstance(piece, Silence):
            yield piece._replace(mid_line=bool(rest))
            continue
        ends_in_return = piece.endswith("\r")
        text = rest + (piece.removeprefix("\n") if after_return else piece)
        *lines, rest = LINE_END.split(text) if "\r" in text else text.split("\n")
        yield lines
        rest, after_return = rest[: LONGEST_MESSAGE + 1], ends_in_return
    if rest:
        yield [rest]
