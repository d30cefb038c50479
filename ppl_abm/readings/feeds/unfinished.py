"""The rows of times that were still open when a feed stopped, for the feed that follows it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ppl_abm.readings.batches import Batch

BySource = dict[str, Batch]
CUT = -1  # in place of a row's line, if the stream ended within it


class Unfinished:
    """Times are on the run's clock. The next feed may send some of these rows again, or none."""

    def __init__(self, saved: Iterable[Any] = ()) -> None:
        self._rows: dict[float, BySource] = {}
        self._resent = False
        for time, source, kind, times, names, values, places, near in saved:
            arrays = np.array(times), np.array(names, object), np.array(values), np.array(places)
            self.add(time, {source: Batch(kind, *arrays, near)})

    def plain(self) -> list[Any]:
        """What the constructor takes, as JSON can hold it."""
        return [
            [time, source, rows.kind, *(each.tolist() for each in rows.arrays), rows.near]
            for time, sources in self._rows.items()
            for source, rows in sources.items()
        ]

    def add(self, time: float, sources: BySource) -> None:
        self._rows[time] = self._joined(self._rows.get(time, {}), sources)

    def until(self, time: float, sources: BySource) -> Iterator[tuple[float, BySource]]:
        """Those before a time of the new feed, and then that time with both feeds' rows."""
        if self._rows:
            self._resent |= time < max(self._rows)
            sources = self._joined(self._rows.get(time, {}), sources)
            yield from self.before(time)
            self._rows.pop(time, None)
        yield time, sources

    def before(self, time: float = math.inf) -> Iterator[tuple[float, BySource]]:
        for earlier in sorted(each for each in self._rows if each < time):
            if sources := self._joined(self._rows.pop(earlier), {}):
                yield earlier, sources

    def _joined(self, old: BySource, new: BySource) -> BySource:
        joined = dict(new)
        for source, rows in old.items():
            sent, cut = {*_keys(new[source])} if source in new else set(), rows.places == CUT
            again = np.array([key in sent for key in _keys(rows)])
            self._resent |= bool(again.any()) or (source in new and _ends(rows[cut], new[source]))
            if len(rest := rows[~again & ~(self._resent & cut)]):
                joined[source] = Batch.joined([rest, new[source]]) if source in new else rest
        return joined


def _keys(rows: Batch) -> list[tuple[float, str, str]]:
    values = map(repr, rows.values.tolist())  # so that NaN equals itself
    return [*zip(rows.times.tolist(), rows.names, values, strict=True)]


def _ends(cut: Batch, new: Batch) -> bool:
    """Whether a new row seems to be the whole of one that was cut."""
    if cut.kind == "detections":
        return bool(np.isin(cut.values, new.values).any())
    starts = tuple(name.removesuffix(" in") for name in cut.names)  # a door's names end in a way
    return any(name.startswith(starts) for name in new.names)
