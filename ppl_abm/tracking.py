"""`track`: check the settings, read the files, run the filter and keep its output."""

from __future__ import annotations

import hashlib
import json
import platform
import warnings
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ppl_abm.errors import InputError, InputWarning, require_range
from ppl_abm.files import runs
from ppl_abm.files.scenes import as_scene
from ppl_abm.files.tables import read_table
from ppl_abm.files.text import PathLike, refuse_to_replace_inputs, staged
from ppl_abm.files.tracks import read_tracks
from ppl_abm.method_settings import MOST_PARTICLES, method_settings
from ppl_abm.scene import Scene

if TYPE_CHECKING:
    from ppl_abm.models.crowd import CrowdModel

MOST_CHAINS, LONGEST_LAG = 1000, 100
SAMPLED_LAG = 5  # beyond it, too few distinct pasts survive in a sample
LONGEST_FORECAST_STEPS = 100_000
LEAST_NOISE = 1e-6
LIBRARIES = ("ppl-abm", "pyro-ppl", "torch", "numba", "numpy", "xarray")


def track(
    readings: PathLike,
    out: PathLike,
    *,
    scene: Scene | PathLike | None = None,
    model: str | type[CrowdModel] | None = None,
    method: str | None = None,
    joint: bool = False,
    known: PathLike | None = None,
    particles: int | None = None,
    chains: int = 1,
    noise: float | None = None,
    forecast: Sequence[float] = (),
    guide: str | None = None,
    jitter: float | None = None,
    settings: Mapping[str, Any] | None = None,
    lag: int = 0,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = False,
) -> runs.Run:
    """Follow the people in a track file, and write a run folder.

    The arguments are the options of `ppl-abm track`, with `settings` for `--set`. On any failure
    `out` is left as it was.
    """
    method = method or "smc"
    require_range("noise", noise, LEAST_NOISE)
    require_range("particles", particles, 1, MOST_PARTICLES)
    require_range("chains", chains, 1, MOST_CHAINS)
    require_range("lag", lag, 0, LONGEST_LAG)
    if particles is not None and method in ("ukf", "rjukf"):
        warnings.warn(f"{method} has no particles; that option is ignored", InputWarning, 2)
        particles = None
    if lag > SAMPLED_LAG and method in ("smc", "enkf"):
        message = f"at a lag above {SAMPLED_LAG}, {method} smooths overconfidently; use ukf"
        warnings.warn(message, InputWarning, stacklevel=2)
    flags = {"particles": particles, "guide": guide, "jitter": jitter}
    given = {name: value for name, value in flags.items() if value is not None}
    chosen = method_settings(method, joint, {**(settings or {}), **given})
    require_range("seed", seed, 0)
    for horizon in forecast:
        require_range("forecast", horizon, 0)
    horizons = sorted({float(horizon) for horizon in forecast})
    tracks, given_scene = read_tracks(readings, allow_nobody=known is not None), as_scene(scene)
    known_table = None if known is None else read_table(known, ["id"])

    # Torch takes seconds to import, so all that can be refused without it comes first.
    from inference import Smoother, Tracker
    from ppl_abm.filtering import checked_inputs, write_run, write_smoothed
    from ppl_abm.methods import build_method
    from ppl_abm.models.loading import build_model, model_class

    crowd = build_model(model_class(model, given_scene), given_scene, noise)
    require_range("the scene's noise (or --noise)", crowd.scene.sensor.noise, LEAST_NOISE)
    for horizon in horizons:
        require_range("a forecast's horizon", horizon, 0, LONGEST_FORECAST_STEPS * crowd.time_step)
    sensor, attributes = checked_inputs(crowd, tracks, known_table)
    problem = (crowd, sensor, build_method(chosen, joint, crowd))
    tracker = Tracker(*problem, seed=seed, known=attributes, chains=chains)
    smoother = Smoother(*problem, lag, seed=seed, known=attributes, chains=chains) if lag else None
    refuse_to_replace_inputs([Path(out, name) for name in runs.FILES], readings, known)
    if not overwrite and (taken := [name for name in runs.FILES if Path(out, name).exists()]):
        raise InputError(f"{out} already holds {taken[-1]}; give --overwrite, or another --out")

    used = {
        "model": model if isinstance(model, str) else _model_name(crowd),
        "method": method,
        "joint": joint,
        "chains": chains,
        "noise": crowd.scene.sensor.noise,
        "forecast": horizons,
        "lag": lag,
        **chosen.model_dump(),
    }
    record = _record(used, seed, {"readings": readings, "scene": scene, "known": known})
    with staged(out, runs.FILES) as scratch:
        record |= write_run(scratch, crowd, tracker, tracks, horizons, progress)
        if smoother:
            write_smoothed(scratch, smoother, tracks, progress)
        (scratch / "run.json").write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
    return runs.Run(out)


def _model_name(model: CrowdModel) -> str:
    shipped = type(model).__module__.startswith("ppl_abm.")
    return model.name if shipped else type(model).__name__


def _record(
    settings: dict[str, Any], seed: int, inputs: dict[str, Scene | PathLike | None]
) -> dict[str, Any]:
    return {
        "format_version": runs.FORMAT_VERSION,
        "settings": settings,
        "seed": seed,
        "versions": {"python": platform.python_version()} | {n: version(n) for n in LIBRARIES},
        "inputs": {
            role: {"path": str(path), "sha256": hashlib.sha256(Path(path).read_bytes()).hexdigest()}
            for role, path in inputs.items()
            if path is not None and not isinstance(path, Scene)
        },
    }
