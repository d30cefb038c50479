"""`track` on a live feed, with the time of every update. `speed.py` runs it under either code.

It takes the readings, the run's folder and `track`'s options as JSON, and prints JSON.
"""

from __future__ import annotations

import gc
import io
import json
import sys
import time
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np

import ppl_abm
from experiments.benchmarks.memory import peak_gigabytes


class TimedFeed(io.RawIOBase):
    """Gives one time's rows of a clean CSV at each read, and notes when it was asked."""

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


if __name__ == "__main__":
    readings, out, options = sys.argv[1:]
    gc.set_threshold(200_000)  # as the command does
    feed = TimedFeed(Path(readings))
    ppl_abm.track(cast(BinaryIO, feed), out, overwrite=True, **json.loads(options))
    first, *updates = np.diff(feed.asked[2:]).tolist()  # in the first, everybody arrives
    print(json.dumps({"first": first, "updates": updates, "gigabytes": peak_gigabytes()}))
