"""The online loop for counts of an open population: which counts are kept, and which believed."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from inference.compiled import Array
from inference.counts.kriging import Counting, Counts, Kriging, Numbers
from inference.counts.traffic import Traffic

WILD = 8.0  # standard deviations from its forecast, at which a count is not explained
SURE = 1e-6  # the least variance that an error is measured against
MOST_KEPT, FEWEST_EACH = 1024, 4  # counts in all, and for each counter however many there are


@dataclass(frozen=True)
class Window:
    """Each counter keeps up to `counts` of those within `span`, the older ones further apart."""

    counts: int = 32
    span: float = math.inf


@dataclass(frozen=True)
class Checked:
    forecast: Numbers
    """Of the new counts, from the earlier ones."""
    statistics: dict[str, float]
    """`surprise` is their mean squared error in standard deviations, which should average one."""


class CountFilter:
    """Estimates and forecasts the numbers at all places. Its cost does not depend on any gap.

    `most` is the number that each place can hold. A count above that is never used. A wild count
    is set aside; a second in a row replaces all that its counter said before.
    """

    def __init__(self, traffic: Traffic, counting: Counting, window: Window, most: Array) -> None:
        self.traffic, self._counting, self._window, self._most = traffic, counting, window, most
        self.restore((Counts.none(), np.zeros(0, np.int64), -math.inf))

    def update(
        self,
        time: float,
        counters: Array,
        places: Array,
        values: Array,
        followed: Numbers | None = None,
    ) -> Checked:
        """Take in the counts of one time, which may be none.

        `counters` are small whole numbers that name them. `followed` are the agents at each
        place who are known by other means: they are counted too, but not estimated here.
        """
        if not self.belief.time < time < math.inf:
            raise ValueError(f"times must increase, but {time} follows {self.belief.time}")
        followed = followed or Numbers.nobody(len(self._most))
        known = followed.mean[places], followed.variance[places]
        new = Counts(np.full(len(places), time), places, counters, values, *known)
        kept = self._kept.select(self._kept.times >= time - self._window.span)

        ahead = self.numbers(time, followed)
        expected, variance = self._counting.moments(ahead.mean[places], ahead.variance[places])
        impossible = values > self._most[places] + self._counting.false_alarms
        # One is added so that no small change is wild, even where nothing was expected.
        far = np.abs(values - expected) > WILD * np.sqrt(variance + 1)
        wild = far & ~impossible & np.isin(counters, kept.counters)
        again = wild & np.isin(counters, self._doubted)
        used = ~impossible & (~wild | again)
        doubted = np.union1d(np.setdiff1d(self._doubted, counters), counters[wild & ~again])
        kept = kept.select(~np.isin(kept.counters, counters[again])).join(new.select(used))
        self.restore((self._thinned(kept, time), doubted, time))

        ordinary = used & ~far
        squares = np.square((values - expected)[ordinary]) / variance[ordinary].clip(min=SURE)
        statistics = {
            "surprise": float(squares.mean()) if len(squares) else math.nan,
            "unexplained": int((wild | impossible).sum()),
            "busy": self.belief.busy,
        }
        return Checked(Numbers(expected, variance, np.zeros(len(places))), statistics)

    def numbers(self, time: float, followed: Numbers | None = None) -> Numbers:
        """At each place, at the time of the latest update or later."""
        found = self.belief.numbers(time, followed or Numbers.nobody(len(self._most)))
        mean = np.minimum(found.mean, np.maximum(self._most, found.least))
        return Numbers(mean, np.minimum(found.variance, self._most**2), found.least)

    def snapshot(self) -> tuple[Any, ...]:
        return self._kept, self._doubted, self.belief.time

    def restore(self, snapshot: tuple[Any, ...]) -> None:
        self._kept, self._doubted, time = snapshot
        self.belief = Kriging(self.traffic, self._counting, self._kept, time)

    def _thinned(self, counts: Counts, time: float) -> Counts:
        """Drop the count whose loss leaves the smallest gap for its age, until few enough stay."""
        counters = np.unique(counts.counters)
        limit = min(self._window.counts, max(FEWEST_EACH, MOST_KEPT // max(1, len(counters))))
        keep = np.ones(len(counts.times), bool)
        for counter in counters:
            while len(rows := np.flatnonzero(keep & (counts.counters == counter))) > limit:
                times = counts.times[rows]
                gaps = (times[2:] - times[:-2]) / (time - times[1:-1])
                keep[rows[1 + gaps.argmin() if len(gaps) else 0]] = False
        return counts.select(keep)
