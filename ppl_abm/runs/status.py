"""A small file with a run's progress, which exists only while the run is being written."""

import json
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ppl_abm.files.outputs import Ledger, write_files
from ppl_abm.runs.layout import LOCK, REPORT, STATUS

STATUS_BYTES = 512  # it is rewritten in place by one small write
JUST_NOW = 2.0  # seconds
STALE = b'<p class="banner bad">Out of date: the run was resumed. Repeat ppl-abm report.</p>'


@contextmanager
def reporting(folder: Path, feed: Callable[[], Any]) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with each time, once all its rows are written."""

    def report(time: float) -> None:
        status = {"time": float(time) if math.isfinite(time) else None, "feed": feed()}
        file.seek(0)
        file.write(json.dumps(status).ljust(STATUS_BYTES).encode())

    (folder / STATUS).unlink(missing_ok=True)
    try:
        with (folder / STATUS).open("xb", buffering=0) as file:
            yield report
    finally:
        (folder / STATUS).unlink(missing_ok=True)


def read_status(path: Path) -> dict[str, Any]:
    """A run's status, or an empty dict if there is none or it is half written."""
    with suppress(OSError, ValueError, TypeError), path.open("rb") as file:
        status = dict(json.loads(file.read(STATUS_BYTES)))
        return status if status.keys() >= {"time", "feed"} else {}
    return {}


def changed_at(folder: Path, *names: str) -> float:
    """When the last of these files was written. 0 if there is none."""
    times = [0.0]
    for name in names:
        with suppress(OSError):
            times.append((folder / name).stat().st_mtime)
    return max(times)


def is_being_written(folder: Path) -> bool:
    """Whether `track` holds the folder's lock, which every system frees when a process dies."""
    try:
        with (folder / LOCK).open("rb") as file:
            if sys.platform == "win32":
                import msvcrt

                for mode in (msvcrt.LK_NBLCK, msvcrt.LK_UNLCK):
                    msvcrt.locking(file.fileno(), mode, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, FileNotFoundError | NotADirectoryError)
    # Another machine's lock may not show here, but its writing does.
    return abs(time.time() - changed_at(folder, LOCK, STATUS)) < JUST_NOW


def mark_report_stale(folder: Path) -> None:
    """A page cannot see that its run has gone on, so that is written into it."""
    ours = Ledger(folder).shows(REPORT, "report")
    if ours and STALE not in (page := (folder / REPORT).read_bytes()):
        write_files(folder, {REPORT: page.replace(b"</h1>", b"</h1>" + STALE, 1)}, "report")
