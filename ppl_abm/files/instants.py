"""Which of a feed's times are complete, late, or strays from a clock that slipped."""

from __future__ import annotations

import math
import statistics
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from ppl_abm.limits import TIME_SPAN, YEAR

# A leap is over this many seconds, and over this many of the usual gaps between times.
LEAP_SECONDS, LEAP_GAPS = 30.0, 20


@dataclass
class Instant:
    time: float
    line: int
    """Where its first row is."""
    rows: dict[str, list[float]] = field(default_factory=dict)


class Placed(NamedTuple):
    instant: Instant | None
    """Where the row belongs. None if it is late."""
    complete: list[Instant]
    stray: Instant | None


class Timeline:
    """A time that leaps ahead is believed only once the next time is there too.

    Else one row from a wrong clock would make every row after it late.
    """

    def __init__(self) -> None:
        self.first_leap = LEAP_SECONDS
        """The seconds that make a leap until some gaps are known."""
        self.now: Instant | None = None
        self.first = math.inf
        """The first time that was complete."""
        self._doubted: Instant | None = None
        self._gaps: deque[float] = deque(maxlen=5)

    def place(self, time: float, line: int) -> Placed:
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
                complete.append(self._move_on(now, doubted))
            now = self.now
        leap, instant = self._leap(), Instant(time, line)
        if time - now.time > leap or (self.first == math.inf and now.time - time > leap):
            self._doubted = instant
        elif time > now.time:
            complete.append(self._move_on(now, instant))
        else:
            return Placed(None, complete, stray)
        return Placed(instant, complete, stray)

    def rest(self) -> list[Instant]:
        """At the end there is nothing left to speak against a leap."""
        return sorted(filter(None, (self.now, self._doubted)), key=lambda instant: instant.time)

    def _leap(self) -> float:
        if not self._gaps:
            return self.first_leap
        return max(LEAP_SECONDS, LEAP_GAPS * statistics.median(self._gaps))

    def _move_on(self, now: Instant, following: Instant) -> Instant:
        self._gaps.append(following.time - now.time)
        self.now, self.first = following, min(self.first, now.time)
        return now
