"""`fit`: learn a `concourse` scene from past tracks."""

from __future__ import annotations

from pathlib import Path

from ppl_abm.errors import InputError, require_range
from ppl_abm.files.floors import read_floor
from ppl_abm.files.scenes import write_scene
from ppl_abm.files.text import PathLike, refuse_to_replace_inputs
from ppl_abm.files.tracks import read_tracks
from ppl_abm.scene import Scene


def fit(
    tracks: PathLike,
    out: PathLike | None = None,
    *,
    floor: PathLike | None = None,
    noise: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Scene:
    """Learn a scene, and save it if `out` is given. The arguments are those of `ppl-abm fit`."""
    require_range("noise", noise, 0)
    require_range("seed", seed, 0)
    table = read_tracks(tracks).table
    plan = None if floor is None else read_floor(floor)
    if out is not None:
        refuse_to_replace_inputs([Path(out)], tracks, floor)
        if Path(out).is_dir():
            raise InputError(f"{out} is a folder; name a scene file, such as scene.toml")

    # Torch takes seconds to import, so all that can be refused without it comes first.
    from ppl_abm.fitting.learning import learn_scene

    try:
        scene = learn_scene(table, plan, noise, seed, progress)
    except InputError as error:
        raise InputError(f"{tracks}: {error}") from None
    if out is not None:
        write_scene(scene, out)
    return scene
