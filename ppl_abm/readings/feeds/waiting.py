"""Keeps times open for rows that come out of order."""

import math
from collections.abc import Iterable

from ppl_abm.readings.feeds.instants import Instant

LONGEST_LEARNED, MARGIN = 5.0, 1.25
LATELY = 600.0  # seconds on the feed's clock


class OpenTimes:
    """`wait` is in seconds on the feed's clock. None learns it from the rows that needed one."""

    def __init__(self, wait: float | None) -> None:
        self._stated, self.held, self.closed = wait, dict[float, Instant](), -math.inf
        self.needs: list[tuple[float, float]] = []
        """When a row came behind, and by how much. Each need is greater than the later ones."""

    @property
    def wait(self) -> float:
        learned = min(MARGIN * self.needs[0][1], LONGEST_LEARNED) if self.needs else 0.0
        return learned if self._stated is None else self._stated

    def behind(self, time: float, line: int, newest: float) -> Instant | None:
        """The time of a row that comes after a `newest` one, or None if it has been closed."""
        if (need := newest - time) < LATELY:  # else it is an old message, sent again
            self.needs = [*(each for each in self.needs if each[1] > need), (newest, need)]
        return self.held.setdefault(time, Instant(time, line)) if time > self.closed else None

    def due(self, passed: Iterable[Instant], newest: float = math.inf) -> list[Instant]:
        """Hold the times that the feed has `passed`, and close those that have waited enough."""
        self.held |= {each.time: each for each in passed if not each.given}
        while self.needs and math.inf > newest > self.needs[0][0] + LATELY:
            del self.needs[0]
        until = newest - self.wait
        found = [self.held.pop(time) for time in sorted(self.held) if time < until]
        for instant in found:
            instant.given, self.closed = True, instant.time
        return found

    def go_back(self, time: float) -> None:
        """Forget the times from this one on, which were on a wrong clock."""
        self.held = {at: instant for at, instant in self.held.items() if at < time}
        self.closed, self.needs = min(self.closed, math.nextafter(time, -math.inf)), []
