"""`fit`: learn a scene of `concourse`, or a model's own numbers, from past tracks."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ppl_abm.commands.progress import with_progress
from ppl_abm.errors import InputError, require_range
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.outputs import refuse_to_replace_inputs
from ppl_abm.files.text import PathLike
from ppl_abm.limits import check_floor_size
from ppl_abm.readings.floor_plans import read_floor
from ppl_abm.readings.reader import read_tracks
from ppl_abm.readings.scenes import read_scene
from ppl_abm.readings.tracks import warn_of_implausible_speed
from ppl_abm.scene.schema import Scene
from ppl_abm.scene.storage import save_scene
from ppl_abm.scene.zones import grid_size

if TYPE_CHECKING:
    from inference import Model


def fit(
    tracks: PathLike | pd.DataFrame | list[PathLike | pd.DataFrame],
    out: PathLike | None = None,
    *,
    model: str | type[Model] | None = None,
    gates: PathLike | Scene | None = None,
    floor: PathLike | None = None,
    noise: float | None = None,
    zones: PathLike | None = None,
    read: ReadOptions | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Scene:
    """Learn a scene from past tracks, as `ppl-abm fit` does.

    Args:
        tracks: A file or a table of `time, id, x, y`. A list is of separate recordings of a place.
        out: The scene file to write, if any.
        model: A variant of `concourse`, or any crowd model that declares a `PyroSample`, as a
            class or as `file.py:Name`.
        gates: A scene, or its file, whose gates to keep, with all else in it that is not fitted.
        floor: A plan in WKT, GeoJSON or DXF. By default that of `gates`, or of the first file.
        noise: The tracks' standard deviation per axis, in metres. By default it is learned.
        zones: A grid such as `4x4`, or a scene file whose zones to take.
        read: How to read the tracks, as for `--fps`, `--unit` and the like.
        seed: Decides every random draw.
        progress: Show a bar on standard error.
    """
    require_range("noise", noise, 0)
    require_range("seed", seed, 0)
    read, gates_file = read or ReadOptions(), None if isinstance(gates, Scene) else gates
    site = gates if isinstance(gates, Scene) else Scene() if gates is None else read_scene(gates)
    if gates is not None and not site.gates:
        raise InputError(f"{gates_file or 'the scene'} has no gates to keep; leave out --gates")
    if zones is not None and str(zones).lower().endswith(".toml"):
        site, zones = site.model_copy(update={"zones": site.zones | read_scene(zones).zones}), None
    elif zones is not None:
        grid_size(str(zones))
    sources = list(tracks) if isinstance(tracks, list | tuple) else [tracks]
    if not sources:
        raise InputError("give at least one file of tracks")
    every = [read_tracks(source, read) for source in sources]
    inputs = [*sources, gates_file, floor, read.homography]
    # The tracks' scale is not the floor's, but the two must be on one map.
    plan = read_floor(floor, ReadOptions(crs=read.crs)) if floor else site.floor or every[0].floor
    if out is not None:
        refuse_to_replace_inputs([Path(out)], *inputs)
        if Path(out).is_dir():
            raise InputError(f"{out} is a folder; name a scene file, such as scene.toml")
    name = ", ".join(readings.name for readings in every)
    if plan is None:
        points = [readings.table[["x", "y"]].quantile([0.01, 0.99]) for readings in every]
        check_floor_size((*pd.concat(points).min(), *pd.concat(points).max()), name)
    for readings in every:
        warn_of_implausible_speed(readings.table, readings.name)

    # Torch takes seconds to import, so all that can be refused without it comes first.
    from ppl_abm.commands.fit_numbers import fit_numbers
    from ppl_abm.models.concourse.fit.mending import one_id_each
    from ppl_abm.models.concourse.fit.stages import fitted_class, learn_site
    from ppl_abm.models.loading import model_class
    from ppl_abm.models.parameters import own_numbers

    def count(steps: range) -> Iterator[int]:
        return with_progress(steps, "Fitting", progress, len(steps))

    kind, site = fitted_class(model_class(model, None)), site.model_copy(update={"floor": plan})
    if "noise" in site.sensor.model_fields_set:  # the fitted one is the tracks', not the cameras'
        stated = {
            n: s.model_copy(update={"noise": site.source(n).noise}) for n, s in site.sources.items()
        }
        site = site.model_copy(update={"sources": stated}) if stated else site
    tables = [one_id_each(readings.table, readings.name) for readings in every]
    grid = None if zones is None else str(zones)
    try:
        scene = learn_site(kind, tables, site, grid, noise, seed, count)
        for _ in count(range(1)) if own_numbers(kind) else ():  # a bar shows that it is busy
            scene = fit_numbers(kind, scene, max(tables, key=len), seed)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if out is not None:
        save_scene(scene, out, "fit", inputs)
    return scene
