"""Decides which of a feed's times are complete, which are late, and which are on a wrong clock."""

import math
import statistics
from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from time import monotonic
from typing import NamedTuple

from ppl_abm.limits import TIME_SPAN, YEAR
from ppl_abm.readings.batches import Batch

# A leap is over this many seconds, and over this many of the usual gaps between times.
LEAP_SECONDS, LEAP_GAPS = 30.0, 20
LEAPS_KEPT = 4  # the latest, which can still be taken back
FIRST_TIMES = 100  # so many can be outvoted by a longer run on an earlier clock


@dataclass
class Instant:
    time: float
    line: int
    """The number of the line of its first row."""
    parts: list[tuple[str, Batch]] = field(default_factory=list)
    """Its rows, with the source of each batch."""
    size: int = 0
    lines: int = 0
    """How many rows it has, and on how many lines."""
    began: float = math.inf
    """The seconds that had been spent waiting for the feed when its first row came."""
    given: bool = False
    came: float = field(default_factory=monotonic)


class Placed(NamedTuple):
    instant: Instant | None
    """The time that the row belongs to. None if a later time has begun."""
    complete: list[Instant]
    stray: Instant | None
    late: Sequence[Instant] = ()
    """Times that were held in case a wrong clock was being put right, and are now late."""
    withdrawn: int = 0
    """The number of rows on a clock that proved wrong. `complete` then starts before them."""


class Leap(NamedTuple):
    start: float
    end: float
    rows_before: int


def is_leap(gap: float, gaps: Collection[float], first: float = LEAP_SECONDS) -> bool:
    return gap > (max(LEAP_SECONDS, LEAP_GAPS * statistics.median(gaps)) if gaps else first)


class Timeline:
    """Orders a feed's times. A leap ahead is believed only once the next time confirms it.

    Otherwise one row from a wrong clock would make every later row late. A believed leap is undone
    when two times in a row are where the old clock would be by now.
    """

    def __init__(self, wait: float) -> None:
        self._wait = wait
        self.first_leap = LEAP_SECONDS
        """The gap in seconds that counts as a leap, until the usual gaps are known."""
        self.now: Instant | None = None
        self.first = math.inf
        """The first time that was complete."""
        self._doubted: Instant | None = None
        self._gaps: deque[float] = deque(maxlen=5)
        self._leaps: deque[Leap] = deque(maxlen=LEAPS_KEPT)
        self._behind: list[Instant] = []
        self._times = self._rows = 0

    def place(self, time: float, line: int) -> Placed:
        behind = self._behind
        if time - self.first > TIME_SPAN.most * YEAR:
            return Placed(stray := Instant(time, line), [], stray)
        if behind and time == behind[-1].time:
            return Placed(behind[-1], [], None)
        if self._may_be_real(time):
            if behind and time < behind[-1].time:
                return Placed(None, [], None)
            behind.append(Instant(time, line))
            leap = self._leap_undone_by(behind[0].time)
            if len(behind) > (1 if leap else self._times + 1):
                return self._come_back(leap)
            return Placed(behind[-1], [], None)
        placed = self._place_ahead(time, line)
        return placed._replace(late=self.held()) if behind and placed.instant else placed

    def held(self) -> list[Instant]:
        """Give up the times that were waiting for the clock to come back."""
        behind, self._behind = self._behind, []
        return behind

    def _may_be_real(self, time: float) -> bool:
        if not (self.now and self._times and self._is_leap(self.now.time - time)):
            return False
        at_the_start = self._times < FIRST_TIMES and self._is_leap(self.first - time)
        return at_the_start or self._leap_undone_by(time) is not None

    def _leap_undone_by(self, time: float) -> Leap | None:
        elapsed, until = 0.0, self.now.time if self.now else math.nan
        for leap in reversed(self._leaps):
            elapsed, until = elapsed + until - leap.end, leap.start
            if time > leap.start and not self._is_leap(abs(time - leap.start - elapsed)):
                return leap
        return None

    def _come_back(self, leap: Leap | None) -> Placed:
        """Undo a `leap`. If there is none, it was the feed's first times that were wrong."""
        before = leap.rows_before if leap else 0
        unsent = sum(each.size for each in (self.now, self._doubted) if each)
        withdrawn, self._rows, self._doubted = self._rows - before + unsent, before, None
        behind = self.held()
        while self._leaps and self._leaps[-1].end > behind[0].time:
            self._leaps.pop()
        self._gaps.clear()
        complete = [self._move_on(*pair) for pair in pairwise(behind)]
        return Placed(self.now, complete, None, withdrawn=withdrawn)

    def _place_ahead(self, time: float, line: int) -> Placed:
        now = self.now = self.now or Instant(time, line)
        for instant in (now, self._doubted):
            if instant and instant.time == time:
                return Placed(instant, [], None)
        complete, stray = [], None
        begun = self.first < math.inf  # until then, it may be the first row that is the stray
        if (doubted := self._doubted) and (time > now.time or not begun):
            self._doubted = None
            if abs(time - now.time) < abs(time - doubted.time):
                stray = doubted
            elif not (begun or 0 < doubted.time - now.time < TIME_SPAN.most * YEAR):
                stray, self.now = now, doubted
            else:
                complete.append(self._believe(now, doubted))
            now = self.now
        gap, instant = time - now.time, Instant(time, line)
        if self._is_leap(gap if self._times else abs(gap)):
            self._doubted = instant
        elif time > now.time:
            complete.append(self._move_on(now, instant))
        else:
            return Placed(None, complete, stray)
        return Placed(instant, complete, stray)

    def rest(self) -> list[Instant]:
        """The times still open when the feed ends. Any doubted leap is then believed."""
        return sorted(filter(None, (self.now, self._doubted)), key=lambda instant: instant.time)

    def overdue(self, waited: float) -> list[Instant]:
        """The times that a silence completes. A leap is believed once that long has passed."""
        now, doubted, complete = self.now, self._doubted, []
        if now and doubted and 0 < doubted.time - now.time < waited - now.began + LEAP_SECONDS:
            complete.append(self._believe(now, doubted))
        return [*complete, self.now] if self.now else []

    def _believe(self, now: Instant, doubted: Instant) -> Instant:
        self._doubted = None
        self._move_on(now, doubted)
        self._leaps.append(Leap(now.time, doubted.time, self._rows))
        return now

    def _is_leap(self, gap: float) -> bool:
        return gap > self._wait and is_leap(gap, self._gaps, self.first_leap)

    def _move_on(self, now: Instant, following: Instant) -> Instant:
        self._gaps.append(following.time - now.time)
        self._times, self._rows = self._times + 1, self._rows + now.size
        self.now, self.first = following, min(self.first, now.time)
        return now
