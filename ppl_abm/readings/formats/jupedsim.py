"""JuPedSim's SQLite output. Version 2 let the floor change, and 3 dropped orientations."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ppl_abm.errors import InputError, warn
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.text import PathLike
from ppl_abm.limits import ROWS
from ppl_abm.readings.formats.sources import Source, from_pandas
from ppl_abm.scene.polygons import floor_plan, parse_wkt
from ppl_abm.scene.schema import FloorPlan

VERSIONS = ("1", "2", "3")
ROWS_AT_ONCE = 100_000


def from_jupedsim(path: PathLike, options: ReadOptions) -> Source:
    with _opened(path) as (database, tables):
        metadata = dict(database.execute("SELECT key, value FROM metadata"))
        ROWS.check(database.execute("SELECT count(*) FROM trajectory_data").fetchone()[0], path)
        query = "SELECT frame, id, pos_x, pos_y FROM trajectory_data"
        rows = pd.concat(pd.read_sql_query(query, database, chunksize=ROWS_AT_ONCE))
        frames = None
        if "frame_data" in tables:
            query = "SELECT frame FROM frame_data WHERE typeof(frame) = 'integer'"
            frames = np.array(database.execute(query).fetchall(), dtype=float).ravel()
    if (version := str(metadata.get("version"))) not in VERSIONS:
        warn(f"{path}: JuPedSim schema version {version} is not known; read as {VERSIONS[-1]}")
    notes = [f"schema version: {version}"]
    try:
        floor = jupedsim_floor(path)
        notes.append(f"floor: {floor.walkable().area:,.6g} square metres, from the file")
    except InputError as error:
        floor = None
        warn(f"{error}; the tracks are read without their floor")
    source = from_pandas(rows, options, str(path))
    fps = float(pd.to_numeric(metadata.get("fps", ""), errors="coerce"))
    stated = fps if 1e-6 <= fps <= 1e9 else None
    layout = replace(source.layout, format="jupedsim", fps=stated, unit="m")
    return Source(source.table, layout, frames, floor, notes)


def jupedsim_floor(path: PathLike) -> FloorPlan:
    """Everywhere that could be walked at any time."""
    with _opened(path) as (database, tables):
        if "geometry" not in tables:
            raise InputError(f"{path}: the file has no geometry")
        texts = [str(text) for (text,) in database.execute("SELECT wkt FROM geometry")]
    return floor_plan([part for text in texts for part in parse_wkt(text, path)], [], path)


@contextmanager
def _opened(path: PathLike) -> Iterator[tuple[sqlite3.Connection, set[str]]]:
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
