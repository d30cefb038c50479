"""The floor plan in JuPedSim's SQLite output."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import pandas as pd

from ppl_abm.errors import InputError
from ppl_abm.files.text import PathLike
from ppl_abm.scene.polygons import floor_plan, parse_wkt
from ppl_abm.scene.schema import FloorPlan


def jupedsim_floor(path: PathLike) -> FloorPlan:
    """The floor in a JuPedSim file: everywhere that could be walked at any time of its run."""
    with opened_database(path) as (database, tables):
        if "geometry" not in tables:
            raise InputError(f"{path}: the file has no geometry")
        texts = [str(text) for (text,) in database.execute("SELECT wkt FROM geometry")]
    return floor_plan([part for text in texts for part in parse_wkt(text, path)], [], path)


@contextmanager
def opened_database(path: PathLike) -> Iterator[tuple[sqlite3.Connection, set[str]]]:
    try:
        with closing(
            sqlite3.connect(f"{Path(path).resolve().as_uri()}?mode=ro", uri=True)
        ) as found:
            names = found.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
            tables = {name for (name,) in names}
            if missing := {"trajectory_data", "metadata"} - tables:
                raise InputError(f"{path}: not JuPedSim output; it has no table {max(missing)}")
            yield found, tables
    except (sqlite3.Error, pd.errors.DatabaseError) as error:
        raise InputError(f"{path}: cannot be read as JuPedSim output: {error}") from None
