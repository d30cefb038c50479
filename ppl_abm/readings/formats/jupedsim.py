"""Opens the tracks in JuPedSim's SQLite output, of schema versions 1 to 3."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ppl_abm.errors import InputError, warn
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.text import PathLike
from ppl_abm.limits import ROWS
from ppl_abm.readings.formats.sources import RawTable, from_pandas
from ppl_abm.scene.jupedsim import jupedsim_floor, opened_database

VERSIONS = ("1", "2", "3")
ROWS_AT_ONCE = 100_000


def from_jupedsim(path: PathLike, options: ReadOptions) -> RawTable:
    with opened_database(path) as (database, tables):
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
    return RawTable(source.table, layout, frames, floor, notes)
