"""The calibration of a scene's model on a file of tracks."""

from __future__ import annotations

import hashlib
import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from inference import Evaluated, Learning, Likelihood
from ppl_abm.commands.calibrate.outputs import SCENE
from ppl_abm.commands.calibrate.stages import BY, Bank, Calibration
from ppl_abm.errors import InputError
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.methods import LEARNING
from ppl_abm.estimation.setups import setup_for
from ppl_abm.files.users_code import users_files
from ppl_abm.models.base import variant_name
from ppl_abm.models.loading import model_class
from ppl_abm.models.parameters import with_values
from ppl_abm.readings.reader import Readings
from ppl_abm.runs.checkpoints import code_hash
from ppl_abm.scene.schema import PosteriorDraws
from ppl_abm.scene.storage import scene_files

if TYPE_CHECKING:
    import xarray


class SceneCalibration(Calibration):
    def __init__(self, job: Job, readings: Readings, folder: Path | None) -> None:
        self.job, self.readings = job, readings
        if online := job.settings.keys() & LEARNING.keys():
            raise InputError(f"{min(online)} is a setting of track --learn, not of calibrate")
        self.setup = setup = setup_for(job)
        if isinstance(method := setup.method, Learning):
            adapt = isinstance(job.method, str | None) and "particles" not in job.settings
            given = {"method": method.method, "seed": job.seed, "adapt": adapt, **setup.options}
            likelihood = Likelihood(setup.model, setup.sensor, readings, **given)
        if not (isinstance(method, Learning) and likelihood.names):
            raise InputError(
                f"{setup.settings['model']} has nothing to learn: name a parameter with --learn, "
                "or declare one with PyroSample and give it no value in the scene"
            )
        super().__init__(likelihood, folder)
        self.source = Path(readings.name).name
        self.settings = {k: v for k, v in setup.settings.items() if k not in (*LEARNING, "chains")}

    def _further_files(self, tree: xarray.DataTree) -> Mapping[str, Any]:
        assert self.folder
        model, posterior = self.setup.model, tree["posterior"].to_dataset()
        draws = {str(n): v.values.reshape(-1, *v.shape[2:]) for n, v in posterior.items()}
        scene = with_values(model.scene, model, {n: _middle(each) for n, each in draws.items()})
        try:
            type(model)(scene)
        except ValueError:  # the medians of parameters that constrain each other
            scene = with_values(scene, model, {n: torch.tensor(v[0]) for n, v in draws.items()})
        variant = variant_name(type(model))
        scene = scene.model_copy(update={"draws": PosteriorDraws(draws), "variant": variant})
        return scene_files(scene, self.folder / SCENE, BY)

    def _for_workers(self) -> Callable[..., Evaluated]:
        job = replace(self.job, preview=None)
        if users_files(job.model):  # a worker is sent the code itself, since its files may differ
            job = replace(job, model=model_class(job.model, job.scene))
        return partial(evaluate_bank, job, self.readings)

    def _recipe(self) -> bytes | None:
        job, kind = self.job, type(self.setup.model)
        if self.folder is None or not isinstance(job.method, str | None):
            return None
        try:
            own = [] if isinstance(job.model, str) else [Path(inspect.getfile(kind))]
            code = code_hash(*users_files(job.model, job.method), *own)
        except (OSError, TypeError):  # a class with no file
            return None
        scene = b"".join(scene_files(self.setup.model.scene, self.folder / SCENE, BY).values())
        facts = code, self.settings, job.seed, self.readings.digest, self.setup.options
        return hashlib.sha256(repr(facts).encode() + scene).digest()


def evaluate_bank(job: Job, readings: Readings, values: Bank) -> Evaluated:
    """The likelihood of a bank of values, on a worker, which builds its own model."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they have been given once
        return SceneCalibration(job, readings, None).likelihood.of_bank(values)


def _middle(draws: Any) -> Tensor:
    """The draw nearest to the median. Unlike a median of vectors, it meets their constraints."""
    values = torch.from_numpy(draws)
    offsets = (values - values.median(0).values).reshape(len(values), -1).double()
    return values[offsets.norm(dim=1).argmin()]
