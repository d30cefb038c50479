"""A run's diagnostics by time, in a size that is bounded however long the run."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from inference.compiled import Array

if TYPE_CHECKING:
    import xarray

MOST_TIMES = 20_000
SUMMED = (
    "log_evidence",
    "restarts",
    "unmixed",
    "unexplained",
    "surprising",
    "gaps",
    "renewals",
    "failures",
)


class StatisticsLog:
    """Statistics by chain and time. Past `limit` times, an even number, neighbours are merged.

    A merged entry has the last of its times, the total of each `SUMMED` statistic, and the mean
    of the others.
    """

    def __init__(self, limit: int | None = None) -> None:
        self._limit = limit or MOST_TIMES
        self._names: list[str] = []
        self._times: list[float] = []
        # For each time, `[2, statistics, chains]`: the total and the number of values not NaN.
        # One array with room to spare, since small ones that last would fragment the heap.
        self._entries: Array = np.zeros(0)
        self._span, self._updates = 1, 0

    def add(self, time: float, chains: Sequence[Mapping[str, float]]) -> None:
        """Every update must name the same statistics."""
        self._names = self._names or list(chains[0])
        values = np.array([[chain[name] for chain in chains] for name in self._names], float)
        given = ~np.isnan(values)
        entry = np.stack([np.where(given, values, 0), given])
        if len(self._times) == self._limit and self._updates % self._span == 0:
            self._entries = self._entries[: self._limit : 2] + self._entries[1 : self._limit : 2]
            self._times, self._span = self._times[1::2], 2 * self._span
        count = len(self._times)
        if self._updates % self._span:
            self._times[-1] = time
            self._entries[count - 1] += entry
        else:
            if count == len(self._entries):
                self._entries = np.resize(self._entries, (2 * count + 1, *entry.shape))
            self._times.append(time)
            self._entries[count] = entry
        self._updates += 1

    def forget_before(self, time: float) -> None:
        """The last entry stays, since the next update may be merged into it."""
        old = bisect_left(self._times[:-1], time)
        self._times, self._entries = self._times[old:], self._entries[old : len(self._times)].copy()

    def to_dataset(self) -> xarray.Dataset:
        """The `sample_stats` group."""
        import xarray  # slow to import, and needed only at the end of a run

        variables = {}
        for row, name in enumerate(self._names):
            total, given = np.moveaxis(self._entries[: len(self._times), :, row], 0, -1)
            divisor = given.clip(max=1) if name in SUMMED else given
            variables[name] = (("chain", "time"), total / np.where(given, divisor, np.nan))
        return xarray.Dataset(variables, coords={"time": self._times})

    def snapshot(self) -> tuple[Any, ...]:
        times, entries = np.array(self._times), self._entries[: len(self._times)].copy()
        return list(self._names), times, entries, self._span, self._updates

    def restore(self, snapshot: tuple[Any, ...]) -> None:
        names, times, entries, self._span, self._updates = snapshot
        self._names, self._times, self._entries = list(names), times.tolist(), entries.copy()
