"""Each source's rate by the time of day and the day of the week. Like days share their counts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from inference.compiled import Array

DAY, CELLS = 86_400.0, 96
CELL, WEEK = DAY / CELLS, 7 * CELLS
WEEKS = 12  # over which a count fades
BLOCKS, ALIKE = 8, 0.05  # days are compared in so many parts, by a squared Hellinger distance
UNLIKE = 0.01  # the weight of a working day for a weekend, until both have been seen
WEEKEND = np.isin(np.arange(7), (2, 3))  # 1970 began on a Thursday
SITE_WORTH, FLAT_WORTH = 3.0, 0.1  # agents, in a cell of one source and of all


@dataclass(frozen=True)
class Week:
    """Times are seconds since 1970 on the local clock."""

    counts: Array
    """`[cells, sources]`."""
    seconds: Array
    """For how long each cell was watched, as if no cycle had sped or slowed the arrivals."""

    @staticmethod
    def blank(sources: int) -> Week:
        return Week(np.zeros((WEEK, sources)), np.zeros((WEEK, sources)))

    def after(self, time: float, counts: Array, spans: Array, cycle: Array) -> Week:
        """Spread each count evenly over its span, which ends at `time`."""
        first = int((time - min(spans.max(), 7 * DAY - CELL)) // CELL)
        cells = np.arange(first, int(time // CELL) + 1)
        starts = np.maximum(CELL * cells[:, None], time - spans)
        overlap = (np.minimum(CELL * (cells[:, None] + 1), time) - starts).clip(min=0)
        kept, cells = np.exp(-overlap / (CELL * WEEKS)), cells % WEEK
        new = replace(self, counts=self.counts.copy(), seconds=self.seconds.copy())
        new.counts[cells] = kept * new.counts[cells] + overlap * counts / spans.clip(min=1e-9)
        new.seconds[cells] = kept * new.seconds[cells] + overlap * cycle
        return new

    def rates(self, dated: bool) -> Array:
        """`[cells, sources]`. With no date, nothing says in advance which days are a weekend."""
        weights = self._likeness(dated)
        counts, seconds = (
            (weights @ each.reshape(7, -1)).reshape(WEEK, -1)
            for each in (self.counts, self.seconds)
        )
        own = (counts.sum(0) + FLAT_WORTH) / (seconds.sum(0) + CELL)
        own *= seconds.any(0)
        shape = (counts.sum(1) + FLAT_WORTH) / (seconds @ own + FLAT_WORTH)
        usual = np.outer(shape, own)
        return np.asarray(usual * (counts + SITE_WORTH) / (usual * seconds + SITE_WORTH))

    def _likeness(self, dated: bool) -> Array:
        """`[7, 7]`: how much one day of the week says of another."""
        counts, seconds = (
            each.reshape(7, BLOCKS, CELLS // BLOCKS, -1).sum(2)
            for each in (self.counts, self.seconds)
        )
        days = seconds.max(-1) / (DAY / BLOCKS)
        roots = np.sqrt(counts.sum(-1) / days.clip(min=0.5))
        noise, totals = (0.25 / days.clip(min=0.5)).sum(1), np.square(roots).sum(1)
        apart = np.square(roots[:, None] - roots).sum(-1) - noise - noise[:, None]
        learned = np.exp(-apart.clip(min=0) / (totals + totals[:, None] + 1) / ALIKE)
        expected = np.where(dated & (WEEKEND[:, None] != WEEKEND), UNLIKE, 1.0)
        seen = (days > 0.5).all(1)
        return np.where(seen & seen[:, None], learned.clip(min=1e-6), expected)
