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
        keys = {source: {*_keys(rows)} for source, rows in new.items()}
        again = {
            s: np.array([k in keys.get(s, ()) for k in _keys(rows)]) for s, rows in old.items()
        }
        self._resent |= any(map(np.any, again.values()))
        joined = dict(new)
        for source, rows in old.items():
            if len(rest := rows[~again[source] & ~(self._resent & (rows.places == CUT))]):
                joined[source] = Batch.joined([rest, new[source]]) if source in new else rest
        return joined


def _keys(rows: Batch) -> list[Any]:
    own = map(repr, rows.values.tolist()) if rows.kind == "detections" else rows.names
    return [*zip(rows.times.tolist(), own, strict=True)]
