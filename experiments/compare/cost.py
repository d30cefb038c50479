"""The processor time and the memory that a block of code takes."""

from __future__ import annotations

import ctypes
import gc
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

LOOK_EVERY_SECONDS = 0.02


@contextmanager
def measured() -> Iterator[dict[str, float]]:
    """Filled in when the block ends. `megabytes` is the most by which the process grew."""
    _return_free_memory()
    process, finished = psutil.Process(), threading.Event()
    sizes, watching = [process.memory_info().rss], []

    def watch() -> None:
        while not finished.wait(LOOK_EVERY_SECONDS):
            sizes.append(process.memory_info().rss)
        # It grows with the wall time, and so with whatever else the machine is doing.
        watching.append(time.thread_time())

    cost: dict[str, float] = {}
    watcher, start = threading.Thread(target=watch), time.process_time()
    watcher.start()
    try:
        yield cost
    finally:
        finished.set()
        watcher.join()
    cost["cpu_seconds"] = time.process_time() - start - watching[0]
    cost["megabytes"] = (max(sizes) - sizes[0]) / 1e6


def _return_free_memory() -> None:
    """Or the block would reuse, unseen, what earlier work had freed. Only glibc offers this."""
    gc.collect()
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)
