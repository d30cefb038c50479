"""How far a live run is behind its feed."""

from __future__ import annotations

import math
import statistics
import sys
import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from inference import Reading


SECONDS_BETWEEN_LINES = 5.0


@dataclass
class LagMeter:
    """Measures lag: the seconds from when a time was complete until its rows were written.

    Lines that wait in the pipe are late before they are even read. That delay is reported as
    `behind`: how far the feed's clock trails the wall clock, less the least it has ever trailed.
    """

    shown: bool
    count: int = 0
    total: float = 0.0
    worst: float = 0.0
    _closest: float = math.inf
    _last_line: float = -math.inf
    _behind: float = 0.0
    _arrivals: deque[float] = field(default_factory=lambda: deque(maxlen=6))

    def timing(self, moments: Iterable[Reading]) -> Iterator[Reading]:
        last = -math.inf
        for moment in moments:
            arrived, when = time.monotonic(), moment.time
            closest = self._closest if when > last else math.inf  # back from a wrong clock
            self._closest, last = min(closest, arrived - when), when
            self._behind = arrived - when - self._closest
            self._arrivals.append(arrived)
            yield moment
            lag = time.monotonic() - arrived
            self.count, self.total = self.count + 1, self.total + lag
            self.worst = max(self.worst, lag)
            if self.shown and arrived - self._last_line >= SECONDS_BETWEEN_LINES:
                self._last_line, behind = arrived, self._behind
                line = f"time {when:.15g}: lag {lag:.2f} s, {behind:.1f} s behind the feed's clock"
                print(line, file=sys.stderr, flush=True)

    def latest(self) -> dict[str, float]:
        """The latest `lag` and `behind`, and the usual `wait` between two times, in seconds."""
        if not self._arrivals:
            return {}
        wait = statistics.median_low([b - a for a, b in pairwise(self._arrivals)] or [0.0])
        values = {"lag": time.monotonic() - self._arrivals[-1], "behind": self._behind}
        return {name: round(value, 3) for name, value in (values | {"wait": wait}).items()}

    def totals(self) -> dict[str, float]:
        mean = self.total / max(self.count, 1)
        return {"mean_lag": round(mean, 4), "worst_lag": round(self.worst, 4)}
