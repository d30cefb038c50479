"""What each of a site's sources would send: its own part of the floor, ids and coordinates."""

import re
from collections.abc import Iterable
from fractions import Fraction

import numpy as np
import pandas as pd
import shapely

from inference import Array
from ppl_abm.errors import InputError
from ppl_abm.files.options import parse_unit
from ppl_abm.scene.schema import ONLY_SOURCE, Scene, SensorSettings, SourceSettings


def cameras_of(scene: Scene) -> list[str]:
    """The sources of positions, unless there is only the usual sensor, which sees everything."""
    return [*scene.sources, *[ONLY_SOURCE] * bool(scene.sensor.view)]


def in_view(rows: pd.DataFrame, source: SensorSettings) -> pd.DataFrame:
    if not source.view:
        return rows
    return rows[shapely.contains_xy(shapely.Polygon(source.view), rows["x"], rows["y"])]


def as_sent(rows: pd.DataFrame, times: Array, name: str, source: SourceSettings) -> pd.DataFrame:
    """Rows in metres, with the source's own ids and coordinates."""
    if rows.empty:  # `track` refuses a header alone
        return pd.DataFrame({"time": times}).reindex(columns=rows.columns, fill_value="")
    if "id" in rows:
        frame = pd.Series(np.searchsorted(times, rows["time"]), rows.index)
        found = frame.groupby(rows["id"]).diff() != 1  # whoever comes back is new to it
        rows = rows.assign(id=found.cumsum().where(found).groupby(rows["id"]).ffill())
        rows = rows.astype({"id": int}).astype({"id": str})
    points = rows[["x", "y"]].to_numpy(float)
    if source.homography:
        seen = np.column_stack([points, np.ones(len(points))]) @ np.linalg.inv(source.homography).T
        points = seen[:, :2] / seen[:, 2:]
        if len({*np.sign(seen[:, 2])}) > 1:
            raise InputError(f"by its homography, '{name}' would see behind itself; cut its view")
    elif isinstance(metres := parse_unit(source.unit or "m"), Fraction):
        points = points / float(metres)
    else:
        raise InputError(f"the source '{name}' is in {source.unit}; simulate needs a scale for it")
    return rows.assign(x=points[:, 0].round(6), y=points[:, 1].round(6)).reset_index(drop=True)


def file_names(sources: Iterable[str]) -> dict[str, str]:
    """A name may be any text, and some systems take no heed of case."""
    files: dict[str, str] = {}
    for name in sources:
        stem = re.sub(r"[^\w-]", "_", name.lower())[:60]
        while (file := f"source-{stem}.csv") in files.values():
            stem += "_"
        files[name] = file
    return files
