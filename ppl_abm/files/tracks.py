"""Readings that must be tracks."""

from __future__ import annotations

import pandas as pd

from ppl_abm.errors import InputError
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.readings import Readings, read_readings
from ppl_abm.files.text import PathLike


def read_tracks(
    source: PathLike | pd.DataFrame | Readings,
    options: ReadOptions | None = None,
    *,
    allow_nobody: bool = False,
) -> Readings:
    """As `read_readings`, but anything other than `time, id, x, y` is refused."""
    readings = read_readings(source, options, allow_nobody)
    if readings.kind != "tracks":
        raise InputError(
            f"{readings.name}: holds {readings.kind}, but tracks are needed: time, id, x, y"
        )
    return readings
