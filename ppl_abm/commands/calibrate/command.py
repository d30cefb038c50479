"""`calibrate`: the posterior of a model's shared parameters, given readings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import inference
from ppl_abm.commands.calibrate.outputs import POSTERIOR, REPORT, SCENE
from ppl_abm.errors import InputError, require_range
from ppl_abm.estimation.job import Job
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.outputs import refuse_non_files, refuse_to_replace_inputs
from ppl_abm.files.text import PathLike
from ppl_abm.parallel.workers import Workers
from ppl_abm.readings.reader import Readings, read_readings
from ppl_abm.readings.scenes import as_scene
from ppl_abm.readings.tables import read_table
from ppl_abm.scene.schema import Scene
from ppl_abm.scene.storage import scene_sources

if TYPE_CHECKING:
    import pandas as pd

    from inference import Likelihood, Method, Model
    from ppl_abm.commands.calibrate.stages import Calibration


def calibrate(
    readings: PathLike | pd.DataFrame | Likelihood,
    out: PathLike | None = None,
    *,
    model: str | type[Model] | None = None,
    scene: Scene | PathLike | None = None,
    noise: float | None = None,
    known: PathLike | None = None,
    learn: Sequence[str] = (),
    method: str | Method[Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    chains: int = 4,
    draws: int = 200,
    seed: int = 0,
    read: ReadOptions | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    predictive: bool = True,
) -> Any:
    """Learn each `PyroSample` that has no value, and each parameter of `learn`, from tracks.

    From zone counts or door counts it learns the `arrival_rate` and the mean `stay` instead.

    It returns what ArviZ takes, with the groups of `inference.calibrate`. Arguments that are not
    listed are as for `track`.

    Args:
        readings: Tracks, counts or, for any other model or readings, an `inference.Likelihood`.
        out: A folder for `posterior.nc`, `scene.toml` and `report.html`. After a stop, the same
            call skips the finished stages.
        method: `ukf` or `smc`. By default the UKF, wherever it honours the model.
        predictive: Whether to replicate the readings, which costs a filter for each draw.
        chains: Independent runs of the sampler.
        draws: Effective draws in each chain.
    """
    require_range("chains", chains, 1, 100)
    require_range("draws", draws, 10, 100_000)
    inputs = [readings, model, method, known, *scene_sources(scene)]
    if out is not None:
        outputs = [Path(out, name) for name in (POSTERIOR, SCENE, REPORT)]
        refuse_to_replace_inputs(outputs, *inputs)
        refuse_non_files(outputs)
    apart = Workers(0 if workers is None and scheduler is None else workers, scheduler)
    given = model, scene, noise, known, learn, method, settings
    calibration = _calibration(readings, given, seed, read, None if out is None else Path(out))
    with apart:
        tree = calibration.posterior(chains, draws, seed, apart, progress, predictive)
    if out is not None:
        calibration.save(tree, inputs)
    return inference.for_arviz(tree)


def log_likelihood(
    readings: PathLike | pd.DataFrame,
    *,
    model: str | type[Model] | None = None,
    scene: Scene | PathLike | None = None,
    noise: float | None = None,
    known: PathLike | None = None,
    learn: Sequence[str] = (),
    method: str | Method[Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    read: ReadOptions | None = None,
) -> Likelihood:
    """The function that `calibrate` weighs values by, for a sampler of your own.

    Call it as `function({"relaxation": [0.4, 0.5], "repulsion": [2.0, 2.0]})`, to get a log
    likelihood for each pair. Many values at once cost little more than one.

    The arguments are as for `calibrate`.
    """
    given = model, scene, noise, known, learn, method, settings
    return _calibration(readings, given, seed, read, None).likelihood


def _calibration(
    readings: Any, given: tuple[Any, ...], seed: int, read: ReadOptions | None, folder: Path | None
) -> Calibration:
    # Torch takes seconds to import, so all that can be refused without it comes first.
    if hasattr(readings, "of_bank"):
        if read or any(given):
            raise InputError("a Likelihood has its own model, readings and method; give no others")
        from ppl_abm.commands.calibrate.stages import Calibration

        return Calibration(readings, folder)
    job, file = _job(readings, *given, seed, read)  # type: ignore[call-arg]
    from ppl_abm.commands.calibrate.counts import CountCalibration
    from ppl_abm.commands.calibrate.scenes import SceneCalibration

    return (SceneCalibration if file.kind == "tracks" else CountCalibration)(job, file, folder)


def _job(
    readings: PathLike | pd.DataFrame,
    model: str | type[Model] | None,
    scene: Scene | PathLike | None,
    noise: float | None,
    known: PathLike | None,
    learn: Sequence[str],
    method: str | Method[Any] | None,
    settings: Mapping[str, Any] | None,
    seed: int,
    read: ReadOptions | None,
) -> tuple[Job, Readings]:
    require_range("noise", noise, 0)
    require_range("seed", seed, 0)
    file = read_readings(readings, read or ReadOptions())
    if file.kind == "detections":
        cause = "their filter commits to one matching, so its evidence is no likelihood"
        raise InputError(f"{file.name} has detections: {cause}; calibrate on tracks or counts")
    job = Job(
        file.kind,
        as_scene(scene),
        model,
        method,
        settings=dict(settings or {}),
        known=None if known is None else read_table(known, ["id"]),
        noise=noise,
        seed=seed,
        source=file.name,
        preview=file.table,
        learn=[learn] if isinstance(learn, str) else list(learn),
    )
    return job, file
