"""Clean rows, and the rules that compare one row with another."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppl_abm.readings.intervals import not_seen_again, ticks
from ppl_abm.readings.tables import Table

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Batch:
    """Rows in seconds and metres. One whose first value is NaN says only that its time was read."""

    kind: str
    times: Floats
    names: NDArray[np.object_]
    """Ids or sensors. Those of detections are empty."""
    values: Floats
    """A column of counts, or `x`, `y` and any scores."""
    places: Indices
    """Where each came from: a file's row, or a feed's line."""
    near: float = 0.0
    """How far apart two rows of one name and time may be, and still be merged."""

    @property
    def arrays(self) -> tuple[Floats, NDArray[np.object_], Floats, Indices]:
        return self.times, self.names, self.values, self.places

    def counts(self) -> Iterator[tuple[float, str, float]]:
        """The time, sensor and count of each row that has them."""
        rows = zip(self.times.tolist(), self.names, self.values[:, 0].tolist(), strict=True)
        return (row for row in rows if not math.isnan(row[2]))

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: NDArray[Any] | slice) -> Batch:
        own = self.times[rows], self.names[rows], self.values[rows], self.places[rows]
        return Batch(self.kind, *own, self.near)

    @staticmethod
    def joined(parts: Sequence[Batch]) -> Batch:
        if len(parts) == 1:
            return parts[0]
        arrays = zip(*(part.arrays for part in parts), strict=True)
        times, names, values, places = map(np.concatenate, arrays)
        return Batch(parts[0].kind, times, names, values, places, parts[0].near)


def settled(
    batch: Batch,
    interval: float | None,
    origins: Callable[[Indices], Table],
    advice: Callable[[Table], str] = lambda _: "",
) -> Batch:
    """The rows that have values, each once and sorted by time.

    `origins` gives the table of the rows at some places, to which faults are reported. `advice`
    is added to the refusal of two rows that clash.
    """
    if (nobody := np.isnan(batch.values[:, 0])).any():
        batch = batch[~nobody]
    if batch.kind != "detections" and len(set(batch.names.tolist())) < len(batch):
        batch = _merged(batch, bool(interval), origins, advice)
    if (batch.times[1:] < batch.times[:-1]).any():
        batch = batch[np.argsort(batch.times, kind="stable")]
    return batch


def on_one_clock(batch: Batch, interval: float) -> Batch:
    """Each person's latest position in each interval, from rows that are `settled`."""
    tick = ticks(batch.times, interval)
    if batch.kind == "tracks":
        latest = ~_keys(tick, batch.names).duplicated(keep="last")
    else:
        latest = not_seen_again(batch.times, tick, batch.values[:, :2])
    return replace(batch, times=tick)[latest]


def _keys(times: Floats, names: NDArray[np.object_]) -> pd.Index:
    return pd.Index(pd.factorize(times)[0] * len(names) + pd.factorize(names)[0])


def _merged(
    batch: Batch, always: bool, origins: Callable[[Indices], Table], advice: Callable[[Table], str]
) -> Batch:
    """One name's rows at one time become their mean if they are near, or `always`."""
    keys, firsts = _keys(batch.times, batch.names), dict[int, int]()
    if not len(shared := np.flatnonzero(keys.duplicated(keep=False))):
        return batch
    seen: dict[int, list[list[float]]] = {}
    repeats, merged, clashes = np.zeros((3, len(batch)), dtype=bool)
    for row, key, own in zip(
        shared.tolist(), keys[shared].tolist(), batch.values[shared].tolist(), strict=True
    ):
        others = seen.setdefault(first := firsts.setdefault(key, row), [])
        if own in others:
            repeats[row] = True
        elif not others or always or math.dist(own, others[0]) <= batch.near:
            merged[row] = bool(others)
            others.append(own)
        else:
            clashes[row], pair = True, origins(batch.places[[first, row]])
            cause = _clash(batch, row) + advice(pair)
            pair.refuse(np.array([False, True]), cause)
    for rows, what in (
        (repeats, "skipped {} row(s) that repeat another"),
        (merged & (not always), "merged {} row(s) with a near one of the same id and time"),
    ):
        if rows.any():
            origins(batch.places[rows]).warn_of(rows[rows], what)
    values = batch.values.copy()
    for first, others in seen.items():
        values[first] = [sum(each) / len(others) for each in zip(*others, strict=True)]
    return replace(batch, values=values)[~(repeats | merged | clashes)]


def _clash(batch: Batch, row: int) -> str:
    name, time = batch.names[row], batch.times[row]
    if batch.kind == "tracks":
        return f"id {name} is at two different places at time {time}"
    return f"sensor {name} has two different counts at time {time}"
