"""How far a live run is behind its feed."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from inference import Reading
    from ppl_abm.readings.feeds.feed import Feed


SECONDS_BETWEEN_LINES = 5.0
DRIFT = 1e-3  # two clocks may part by this share of the time, with nothing being late
# A wait is remembered for so many times its length. One alone is an outage, except at the start.
REMEMBERED, FIRST_TIMES = 10, 10


@dataclass
class LagMeter:
    """Measures lag: the seconds from when a time's first row was read until its rows were written.

    Lines that wait in the pipe are late before they are even read. That delay is reported as
    `behind`: how far the feed's clock trails the wall clock, less the least it has ever trailed.
    """

    shown: bool
    feed: Feed | None = None
    count: int = 0
    total: float = 0.0
    worst: float = 0.0
    _closest: float = math.inf
    _last_line: float = -math.inf
    _behind: float = 0.0
    _came: float = math.nan
    _written: float | None = None
    _waits: list[tuple[float, float]] = field(default_factory=list)

    def timing(self, moments: Iterable[Reading]) -> Iterator[Reading]:
        last, elapsed = math.inf, 0.0
        for moment in moments:
            arrived, when = time.monotonic(), moment.time
            before, self._came = self._came, self.feed.came if self.feed else arrived
            closest, idle = math.inf, arrived - (self._written or arrived)
            if when > last:  # else it is the first, or back from a wrong clock
                closest = self._closest + DRIFT * (when - last)
                # A backlog comes at once, and a replay may be slow, so both clocks count.
                wait = max(when - last, min(idle, self._came - before))
                elapsed += wait
                self._waits = [each for each in self._waits if each[1] > elapsed]
                self._waits.append((wait, elapsed + REMEMBERED * wait))
            self._closest, last, self._written = min(closest, self._came - when), when, None
            self._behind = self._came - when - self._closest
            yield moment
            self._written = time.monotonic()
            lag = self._written - self._came
            self.count, self.total = self.count + 1, self.total + lag
            self.worst = max(self.worst, lag)
            if self.shown and arrived - self._last_line >= SECONDS_BETWEEN_LINES:
                self._last_line, behind = arrived, self._behind
                line = f"time {when:.15g}: lag {lag:.2f} s, {behind:.1f} s behind the feed's clock"
                print(line, file=sys.stderr, flush=True)

    def latest(self) -> dict[str, float]:
        """The latest `lag` and `behind`, and the usual `wait` between two times, in seconds."""
        if math.isnan(self._came):
            return {}
        values = {"lag": (self._written or time.monotonic()) - self._came, "behind": self._behind}
        if waits := sorted(wait for wait, _ in self._waits):
            values["wait"] = waits[-2 if self.count > FIRST_TIMES and waits[1:] else -1]
        return {name: round(value, 3) for name, value in values.items()}

    def totals(self) -> dict[str, float]:
        mean = self.total / max(self.count, 1)
        return {"mean_lag": round(mean, 4), "worst_lag": round(self.worst, 4)}
