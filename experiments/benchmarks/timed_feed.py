"""`track` on a live feed, in a new process, with the time of every update."""

from __future__ import annotations

import io
import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

import ppl_abm
from experiments.benchmarks.memory import peak_gigabytes

TITLES = ("In all", "Median update", "99th percentile", "Peak memory")


@dataclass(frozen=True)
class Timing:
    seconds: float
    """From starting the process to its last file."""
    updates: list[float]
    """With parsing, writing and checkpoints. The first, in which all arrive, is left out."""
    gigabytes: float

    def cells(self) -> list[str]:
        updates = (f"{1000 * each:.0f} ms" for each in np.quantile(self.updates, [0.5, 0.99]))
        return [f"{self.seconds:.1f} s", *updates, f"{self.gigabytes:.2f} GB"]


def timed_track(readings: Path, out: Path, **options: Any) -> Timing:
    """`readings` is a clean CSV in order of time."""
    started = time.perf_counter()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        updates, gigabytes = process.submit(_track, readings, out, options).result()
        return Timing(time.perf_counter() - started, updates, gigabytes)


def _track(readings: Path, out: Path, options: dict[str, Any]) -> tuple[list[float], float]:
    feed = _Feed(readings)
    ppl_abm.track(cast(BinaryIO, feed), out, overwrite=True, **options)
    return np.diff(feed.asked[3:]).tolist(), peak_gigabytes()


class _Feed(io.RawIOBase):
    """Gives one time's rows at each read, and notes when it was asked."""

    def __init__(self, path: Path) -> None:
        self.asked: list[float] = []
        self._pieces = _by_time(path)

    def read(self, _size: int = -1) -> bytes:
        self.asked.append(time.perf_counter())
        return next(self._pieces, b"")


def _by_time(path: Path) -> Iterator[bytes]:
    with path.open("rb") as lines:
        for _, rows in groupby(lines, lambda line: line.partition(b",")[0]):
            yield b"".join(rows)
