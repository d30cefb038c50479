"""`fit`: learn a `concourse` scene from past tracks."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from ppl_abm import zoning
from ppl_abm.errors import InputError, require_range
from ppl_abm.files.floors import read_floor
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.outputs import refuse_to_replace_inputs
from ppl_abm.files.readings import read_tracks
from ppl_abm.files.scenes import save_scene
from ppl_abm.files.text import PathLike
from ppl_abm.files.tracks import warn_of_implausible_speed
from ppl_abm.limits import check_floor_size
from ppl_abm.scene import Scene


def fit(
    tracks: PathLike | pd.DataFrame,
    out: PathLike | None = None,
    *,
    floor: PathLike | None = None,
    noise: float | None = None,
    zones: str | None = None,
    read: ReadOptions | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Scene:
    """Learn a scene, and save it if `out` is given. The arguments are those of `ppl-abm fit`.

    Without a `floor`, one that the tracks' file holds is used.
    """
    require_range("noise", noise, 0)
    require_range("seed", seed, 0)
    if zones is not None:
        zoning.grid_size(zones)
    read = read or ReadOptions()
    readings = read_tracks(tracks, read)
    # The tracks' scale is not the floor's, but the two must be on one map.
    plan = readings.floor if floor is None else read_floor(floor, ReadOptions(crs=read.crs))
    if out is not None:
        refuse_to_replace_inputs([Path(out)], tracks, floor, read.homography)
        if Path(out).is_dir():
            raise InputError(f"{out} is a folder; name a scene file, such as scene.toml")
    if plan is None:
        points = readings.table[["x", "y"]]
        check_floor_size((*points.quantile(0.01), *points.quantile(0.99)), readings.name)
    warn_of_implausible_speed(readings.table, readings.name)

    # Torch takes seconds to import, so all that can be refused without it comes first.
    from ppl_abm.fitting.learning import learn_scene

    try:
        scene = learn_scene(readings.table, plan, noise, seed, progress)
    except InputError as error:
        raise InputError(f"{readings.name}: {error}") from None
    if zones is not None:
        scene = zoning.grid_zones(scene, zones)
    if out is not None:
        save_scene(scene, out, "fit", [tracks, floor, read.homography])
    return scene
