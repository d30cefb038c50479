"""A small file with a run's progress, which exists only while the run is being written."""

import json
import math
import os
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ppl_abm.runs.layout import STATUS

STATUS_BYTES = 512  # it is rewritten in place by one small write


@contextmanager
def reporting(folder: Path, feed: Callable[[], Any]) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with each time, once all its rows are written."""
    writer = {"process": os.getpid(), "host": platform.node()}

    def report(time: float) -> None:
        status = writer | {"time": float(time) if math.isfinite(time) else None, "feed": feed()}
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
        return status if status.keys() == {"process", "host", "time", "feed"} else {}
    return {}


def has_died(status: dict[str, Any]) -> bool:
    """Whether the run's process is known to be gone. Windows is not asked: there, asking kills."""
    if os.name == "posix" and status["host"] == platform.node():
        try:
            os.kill(status["process"], 0)
        except OSError as error:
            return isinstance(error, ProcessLookupError)
    return False
