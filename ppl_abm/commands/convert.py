"""`convert` prints any supported file as clean CSV, and `to_pedpy` passes tracks to PedPy."""

from __future__ import annotations

import io
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppl_abm.errors import InputError, lacking_extra, require_range
from ppl_abm.files.contents import PLANS, content_at
from ppl_abm.files.csv_writing import print_table
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.text import PathLike
from ppl_abm.readings.floor_plans import read_described_floor
from ppl_abm.readings.reader import Readings, read_readings, read_tracks
from ppl_abm.readings.tracks import resampled, warn_of_implausible_speed
from ppl_abm.runs.run import Run
from ppl_abm.scene.graphml import read_roads

if TYPE_CHECKING:
    import pedpy

Converted = tuple[pd.DataFrame, list[str]]

OFF_THE_BEAT = 0.05  # of a frame: rounded times may be this far from a regular clock
LONGEST_BRIDGED = 5.0  # seconds without a reading, across which a straight line is drawn


def convert(source: PathLike | pd.DataFrame, read: ReadOptions | None = None) -> None:
    """Print the file `source` as clean CSV, and on standard error what was understood.

    `read` says what the file does not, such as its unit.
    """
    table, understood = _converted(source, read or ReadOptions())
    print(*understood, sep="\n", file=sys.stderr)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # whatever the locale, as in every other table
    print_table(table, sys.stdout)


def _converted(source: PathLike | pd.DataFrame, options: ReadOptions) -> Converted:
    if not isinstance(source, pd.DataFrame):
        content = options.format or content_at(source)
        if content in PLANS:
            return _floor(source, options)
        if content == "graphml":
            return _roads(source)
    readings = read_readings(source, options)
    warn_of_implausible_speed(readings.table, readings.name)
    table = readings.table
    if readings.kind == "detections" and len(empty := np.setdiff1d(readings.times, table["time"])):
        # That nobody was seen is itself a reading.
        table = pd.concat([table, pd.DataFrame(dict.fromkeys(table, "") | {"time": empty})])
        table = table.sort_values("time", kind="stable")
    return table, readings.understood


def _floor(path: PathLike, options: ReadOptions) -> Converted:
    plan, understood = read_described_floor(path, options)
    rings = {f"obstacle {number}": ring for number, ring in enumerate(plan.obstacles, start=1)}
    rows = [(name, *at) for name, ring in {"outline": plan.outline, **rings}.items() for at in ring]
    size = f"read: {plan.walkable().area:,.6g} square metres, with {len(rings)} obstacle(s)"
    return pd.DataFrame(rows, columns=["ring", "x", "y"]), [*understood, size]


def _roads(path: PathLike) -> Converted:
    graph = read_roads(path)
    names, table = np.array(graph.names, dtype=object), pd.DataFrame({"length": graph.lengths})
    for place, (end, nodes) in enumerate(zip(("from", "to"), graph.edges.T, strict=True)):
        table.insert(place, end, names[nodes])
        table[[f"{end}_x", f"{end}_y"]] = graph.points[nodes]
    return table, [
        "format: graphml, holding roads",
        f"positions: metres{f' in {graph.crs}' if graph.crs else ', by default'}",
        f"read: {len(names):,} nodes and {len(table):,} two-way streets, "
        f"{graph.lengths.sum():,.0f} m in all",
    ]


def to_pedpy(
    tracks: Run | Readings | pd.DataFrame | PathLike, fps: float | None = None
) -> pedpy.TrajectoryData:
    """Convert tracks, or a run's estimates, to PedPy's `TrajectoryData`.

    With `fps`, positions are interpolated to that many frames a second; irregular times need it.
    PedPy's ids are whole numbers, so any others are numbered from 0 as they first appear.
    """
    require_range("fps", fps, 1e-6)
    try:
        import pedpy
    except ImportError:
        raise lacking_extra("to_pedpy needs PedPy", "pedpy") from None
    table = _tracks_of(tracks)
    table = table.assign(id=_whole_ids(table["id"]))
    if fps is None:
        times, row = np.unique(table["time"], return_inverse=True)
        frames, fps = _regular_frames(times)
        table = table.assign(frame=frames[row])
    else:
        table = resampled(table, fps, "to_pedpy", LONGEST_BRIDGED)
        table = table.assign(frame=np.rint(table["time"] * fps).astype(np.int64))
    return pedpy.TrajectoryData(data=table[["id", "frame", "x", "y"]], frame_rate=fps)


def _tracks_of(tracks: Any) -> pd.DataFrame:
    if isinstance(tracks, str | Path) and Path(tracks, "run.json").is_file():
        tracks = Run(tracks)
    if isinstance(tracks, Run):
        if (estimates := tracks.estimates()).empty:
            raise InputError(f"{tracks.folder}: the run follows nobody, so it has no tracks")
        return estimates
    return read_tracks(tracks).table


def _whole_ids(ids: pd.Series) -> NDArray[np.int64]:
    codes, names = pd.factorize(ids)
    plain = names.str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all()
    whole: NDArray[np.int64] = np.array(names.tolist(), np.int64)[codes] if plain else codes
    return whole


def _regular_frames(times: NDArray[np.float64]) -> tuple[NDArray[np.int64], float]:
    """The frame of each time, and the frame rate. Every gap must be a multiple of the shortest."""
    if len(times) > 1:
        gaps = np.diff(times)
        shortest = gaps[gaps < 1.5 * gaps.min()].mean()
        steps = np.append(0, np.cumsum(np.rint(gaps / shortest)))
        fps = float(f"{steps[-1] / np.ptp(times):.9g}")
        if np.abs((times - times[0]) * fps - steps).max() < OFF_THE_BEAT:
            return (steps + np.rint(times[0] * fps)).astype(np.int64), fps
    raise InputError("the times are not on a regular clock; give fps, to interpolate them to one")
