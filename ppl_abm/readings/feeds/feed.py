"""Readings from a live stream, each given as soon as its time is complete."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from ppl_abm import limits
from ppl_abm.errors import warn
from ppl_abm.files.options import ReadOptions
from ppl_abm.readings import doubts
from ppl_abm.readings.batches import Batch, Indices, on_one_clock, settled
from ppl_abm.readings.clocks import Calendar
from ppl_abm.readings.counters import Counters
from ppl_abm.readings.feeds.instants import Instant, Timeline
from ppl_abm.readings.feeds.opening import opening
from ppl_abm.readings.feeds.silences import Patience
from ppl_abm.readings.feeds.text import Lines
from ppl_abm.readings.feeds.unfinished import CUT, BySource, Unfinished
from ppl_abm.readings.feeds.waiting import OpenTimes
from ppl_abm.readings.intervals import ticks
from ppl_abm.readings.kinds import COUNTED
from ppl_abm.readings.local_time import SECOND
from ppl_abm.readings.losses import LATE, LEFT_OUT, MALFORMED, Losses
from ppl_abm.readings.reader import as_reading, together
from ppl_abm.readings.tables import Table

if TYPE_CHECKING:
    from inference import Reading

COUNTERS_LEAP = 7200.0  # seconds; many that give clock times report by the hour
FRAMES = 100  # of the largest crowd, that one interval may hold


class Feed:
    """The readings of a stream. Making one waits for the header. Bad lines are counted and skipped.

    Times increase, except when a wrong clock is put right: that withdraws the readings since.
    """

    def __init__(
        self,
        stream: BinaryIO,
        options: ReadOptions | None = None,
        name: str = "standard input",
        wait: float | None = None,
    ) -> None:
        options, self.name, self.losses = options or ReadOptions(), name, Losses(name)
        layout, self.mixed, self._parts, self._lines = opening(stream, options, self.losses)
        self.kind, self.doors, self.scored = layout.kind, layout.doors, "score" in layout.roles
        self.names_sources, self.may_mix = "source" in layout.roles, layout.format == "jsonl"
        self.sources: dict[str, str] = {}
        """Each one's kind, once `fuse` has been called."""
        doubts.warn_of_unused_fps(layout, options, name)
        doubts.warn_of_doubts(layout, options, name)
        self._interval = None if self.kind == "counts" else options.interval
        self._tick_zero: float | None = None
        self._timeline, self._open = Timeline(wait or 0), OpenTimes(wait)
        self._patience = Patience()
        self.counters = Counters(layout.doors.totals if layout.doors else None, name)
        self._arrived, self._complete, self._kept = deque[Instant](), deque[Instant](), Unfinished()
        self._ending: dict[str, Any] | None = None
        self._cut_line, self._resumed = 0, False
        self.came = 0.0
        """When the last given time's first row was read, by `time.monotonic`."""
        self.between: Callable[[], None] = lambda: None
        """Called after each silence and each piece of text, whether or not it gave a reading."""

    def fuse(self, only: str) -> None:
        """Give readings by source. Positions that name no source are of the `only` one."""
        self._parts.only, named = only, self._parts.options.sources
        if self.kind == "counts":  # whether its positions name their source has yet to show
            self.sources = dict.fromkeys([*named, only], "tracks")
        else:
            self.sources = dict.fromkeys(named if self.names_sources else [only], self.kind)
        if self.may_mix:
            self.sources |= {kind: kind for kind in COUNTED}

    @property
    def origin(self) -> str | None:
        """The clock time of time 0, once a row has come."""
        return clock.origin if isinstance(clock := self._parts.clock, Calendar) else None

    def memory(self, stopping: bool = False) -> dict[str, Any]:
        """What a feed that follows this one must `recall`, to go on after the last reading.

        If this one is `stopping`, or has `ended`, that includes the rows of its open times.
        """
        if self._ending:
            return self._ending
        kept, clock = Unfinished(self._kept.plain()), self._parts.clock
        held = self._open_instants() if stopping else []
        for instant in sorted(held, key=lambda each: each.time):  # the first may set the origin
            kept.add(*self._by_source(instant))
        return {
            "open": kept.plain(),
            "counters": self.counters.snapshot(),
            "needs": [*self._open.needs],
            "dates": clock.order if isinstance(clock, Calendar) else None,
            "latest": max([self._open.closed, *(instant.time for instant in held)]),
        }

    def _open_instants(self) -> list[Instant]:
        held = [*self._complete, *self._open.held.values(), *self._timeline.rest(), *self._arrived]
        return [instant for instant in held if instant.parts]

    def recall(self, memory: dict[str, Any]) -> None:
        self._kept, self._open.needs = Unfinished(memory["open"]), memory["needs"]
        self.counters.restore(memory["counters"])
        self._resumed = True
        options, self._parts.latest = self._parts.options, memory["latest"] * SECOND
        self._parts.options = replace(options, dates=options.dates or memory["dates"])

    def __iter__(self) -> Iterator[Reading]:
        timeline, waiting = self._timeline, self._open
        for lines in self._lines:
            if isinstance(lines, Lines):
                self._cut_line = lines.first if lines.cut else 0
                self._arrived += self._runs(lines)
            elif self._patience.runs_out(lines, waiting.wait):
                self._complete += waiting.due(timeline.overdue(self._patience.clock))
            yield from self._give()
            while self._arrived:
                self._place(self._arrived.popleft())
                yield from self._give()
            self.between()
        if timeline.now and not (self.may_mix or self.names_sources or self._resumed):
            next(iter(self._parts.cleaners.values())).require_readings()
        self._ending = self.memory(stopping=True) | {"ended": True}
        self._complete += waiting.due(timeline.rest())
        yield from self._give()
        yield from (self._reading(*each) for each in self._kept.before())
        for held in timeline.held():
            self._too_late(held)
        if self.losses.counts[LEFT_OUT] and timeline.now is None:
            warn(f"{self.name}: --keep, --drop or the rows' own marks left out every row")

    def _runs(self, lines: Lines) -> Iterator[Instant]:
        """Each run of consecutive rows that have one time, in the order in which they came."""
        if not (found := [*self._parts.batches(lines)]):
            return
        if isinstance(self._parts.clock, Calendar) and self.kind == "counts":
            self._timeline.first_leap = COUNTERS_LEAP
        for source, rows in found if self.counters.totals is None else ():
            if source == "doors" and (doors := self._parts.layouts[source].doors):
                self.counters.totals = doors.totals
                self.counters.look_ahead(rows, ended=False)
        places = np.concatenate([rows.places for _, rows in found])
        order = np.argsort(places, kind="stable")
        times = self._ticks(np.concatenate([rows.times for _, rows in found])[order])
        owners = np.arange(len(found)).repeat([len(rows) for _, rows in found])[order]
        places, used = places[order], [0] * len(found)
        changes = (times[1:] != times[:-1]).nonzero()[0] + 1
        for start, end in pairwise([0, *changes.tolist(), len(times)]):
            run = Instant(float(times[start]), int(places[start]), size=end - start)
            run.lines = len({*places[start:end].tolist()})
            for at, size in enumerate(np.bincount(owners[start:end]).tolist()):
                if size:
                    run.parts.append((found[at][0], found[at][1][used[at] : used[at] + size]))
                    used[at] += size
            yield run

    def _ticks(self, times: Any) -> Any:
        """With `--interval`, the ends of the intervals, counted from the origin as in a file."""
        if not self._interval:
            return times
        if self._tick_zero is None:
            dated = self._parts.clock if isinstance(self._parts.clock, Calendar) else None
            self._tick_zero = dated.zero(times[0] * SECOND) / SECOND if dated else 0.0
        return self._tick_zero + ticks(times - self._tick_zero, self._interval)

    def _place(self, run: Instant) -> None:
        timeline, waiting = self._timeline, self._open
        instant, passed, stray, late, withdrawn = timeline.place(run.time, run.line)
        for held in late:
            self._too_late(held)
        if withdrawn:
            waiting.go_back(passed[0].time)
            self.counters.go_back(self._on_runs_clock(passed[0].time))
            self.losses.counts[MALFORMED] += withdrawn
            cause = f"the {withdrawn} row(s) before this on that clock are malformed"
            where = f"{self.name}, line {passed[0].line}"
            warn(f"{where}: the clock has come back from a wrong time; {cause}")
        newest = timeline.now.time if timeline.now else run.time
        if passed:
            self._complete += waiting.due(passed, newest)
        if instant is None:
            instant = waiting.behind(run.time, run.line, newest)
        elif newest <= instant.time and instant is not stray:
            self._patience.hear(run.time, instant.lines + run.lines)
        if instant is None or instant.given:
            self._too_late(run, quiet=instant is not None)
        else:
            instant.parts += run.parts
            instant.size, instant.lines = instant.size + run.size, instant.lines + run.lines
            instant.began = min(instant.began, self._patience.clock)
            if instant.size > limits.PEOPLE_AT_ONCE.most * (FRAMES if self._interval else 1):
                limits.PEOPLE_AT_ONCE.check(instant.size, f"{self.name}, line {instant.line}")
        if stray:
            cause = "its time is far from those before and after it"
            self.losses.add(MALFORMED, stray.line, cause, max(1, stray.size))

    def _too_late(self, late: Instant, quiet: bool = False) -> None:
        behind = (self._timeline.now.time if self._timeline.now else late.time) - late.time
        cause = f"a time {behind:.5g} s later has already begun; to wait for such rows, give --wait"
        cause = "the feed had gone quiet, so its time was complete" if quiet else cause
        self.losses.add(LATE, late.line, cause, late.size)
        for rows in (rows for source, rows in late.parts if source == "doors"):
            self.counters.carry(replace(rows, times=self._on_runs_clock(rows.times)))

    def _give(self) -> Iterator[Reading]:
        while self._complete:
            instant = self._complete[0]
            for time, sources in self._kept.until(*self._by_source(instant)):
                if time == self._on_runs_clock(instant.time):
                    self._complete.popleft().parts = []
                self.came = instant.came
                yield self._reading(time, sources)

    def _on_runs_clock(self, times: Any) -> Any:
        clock = self._parts.clock
        return clock.seconds(times, np.min(times)) if isinstance(clock, Calendar) else times

    def _by_source(self, instant: Instant) -> tuple[float, BySource]:
        time, sources = float(self._on_runs_clock(instant.time)), {}
        for source in dict.fromkeys(source for source, _ in instant.parts):
            rows = Batch.joined([rows for own, rows in instant.parts if own == source])
            if self._cut_line:
                rows = replace(
                    rows, places=np.where(rows.places == self._cut_line, CUT, rows.places)
                )
            sources[source] = replace(rows, times=self._on_runs_clock(rows.times))
        return time, sources

    def _reading(self, time: float, sources: BySource) -> Reading:
        parts = {source: self._of_one(time, source, sources[source]) for source in sorted(sources)}
        if not self.sources:
            return next(iter(parts.values()))
        return together(time, [replace(part, source=source) for source, part in parts.items()])

    def _of_one(self, time: float, source: str, rows: Batch) -> Reading:
        interval = None if rows.kind == "counts" else self._interval
        rows = settled(rows, interval, self._lines_at)
        rows = on_one_clock(rows, interval) if interval else rows
        names, values = rows.names.tolist(), rows.values
        if source == "doors":
            counts = self.counters.counts(
                time, dict(zip(names, values[:, 0].tolist(), strict=True))
            )
            names, values = [*counts], np.array([*counts.values()], float)[:, None]
        return as_reading(rows.kind, time, names, values)

    def _lines_at(self, places: Indices) -> Table:
        lines = [self._cut_line if line == CUT else line for line in places.tolist()]
        return Table(self.name, {}, lines).of_feed(self.losses)
