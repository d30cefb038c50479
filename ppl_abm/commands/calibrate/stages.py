"""Runs the filters of a calibration, here or on workers, and stores each stage until the end."""

from __future__ import annotations

import hashlib
import inspect
import io
import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from torch import Tensor

import inference
from inference import Evaluated, Learning, Likelihood
from ppl_abm.commands.calibrate.outputs import POSTERIOR, REPORT, SCENE
from ppl_abm.errors import InputError
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.methods import LEARNING
from ppl_abm.estimation.setups import setup_for
from ppl_abm.files.outputs import write_files
from ppl_abm.files.users_code import users_files
from ppl_abm.models.base import variant_name
from ppl_abm.models.loading import model_class
from ppl_abm.models.parameters import with_values
from ppl_abm.parallel.netcdf import tree_bytes
from ppl_abm.parallel.workers import Workers
from ppl_abm.readings.reader import Readings
from ppl_abm.report.parameters import calibration_page
from ppl_abm.runs.checkpoints import DAMAGE, code_hash
from ppl_abm.scene.schema import PosteriorDraws
from ppl_abm.scene.storage import scene_files

if TYPE_CHECKING:
    import xarray

BY, STAGES = "calibrate", "unfinished-stages.npz"
Bank = Mapping[str, Tensor]


class Calibration:
    def __init__(self, job: Job, readings: Readings, folder: Path | None) -> None:
        self.job, self.readings, self.folder = job, readings, folder
        if online := job.settings.keys() & LEARNING.keys():
            raise InputError(f"{min(online)} is a setting of track --learn, not of calibrate")
        self.setup = setup = setup_for(job)
        if isinstance(method := setup.method, Learning):
            given = {"method": method.method, "seed": job.seed, **setup.options}
            self.likelihood = Likelihood(setup.model, setup.sensor, readings, **given)
        if not (isinstance(method, Learning) and self.likelihood.names):
            raise InputError(
                f"{setup.settings['model']} has nothing to learn: name a parameter with --learn, "
                "or declare one with PyroSample and give it no value in the scene"
            )
        self.settings = {k: v for k, v in setup.settings.items() if k not in (*LEARNING, "chains")}

    def posterior(self, chains: int, draws: int, workers: Workers, shown: bool) -> xarray.DataTree:
        recipe = self._recipe()
        finished = self._stored() if recipe else {}

        def run(banks: Sequence[Bank]) -> list[Evaluated]:
            keys = [_key(recipe or b"", bank) for bank in banks]
            due = {key: bank for key, bank in zip(keys, banks, strict=True) if key not in finished}
            for key, found in self._evaluated(due, workers):
                finished[key] = found
                if recipe:
                    self._store(finished)
            return [finished[key] for key in keys]

        columns = *Progress.get_default_columns()[:3], TimeElapsedColumn()
        with Progress(*columns, console=Console(stderr=True), disable=not shown) as bar:
            task = bar.add_task("Calibrating", total=1)

            def on_stage(number: int, share: float) -> None:
                bar.update(task, completed=share, description=f"Calibrating, stage {number}")
                if shown and not bar.console.is_terminal:
                    bar.console.print(f"Stage {number}: {share:.0%} of the draws")

            sizes = {"chains": chains, "draws": draws, "seed": self.job.seed}
            tree = inference.calibrate(self.likelihood, **sizes, runner=run, on_stage=on_stage)
        tree["posterior"].attrs["settings"] = json.dumps(self.settings | sizes)
        return tree

    def save(self, tree: xarray.DataTree, inputs: Iterable[object]) -> None:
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
        page = calibration_page(tree, Path(self.readings.name).name, len(self.readings.table))
        files = {POSTERIOR: tree_bytes(tree), REPORT: page.encode(errors="replace")}
        files |= scene_files(scene, self.folder / SCENE, BY)
        write_files(self.folder, {**files, STAGES: None}, BY, inputs)

    def _evaluated(self, banks: dict[str, Bank], workers: Workers) -> Iterable[tuple[str, Any]]:
        if workers.here:
            yield from ((key, self.likelihood.of_bank(bank)) for key, bank in banks.items())
            return
        job = replace(self.job, preview=None)
        if users_files(job.model):  # a worker is sent the code itself, since its files may differ
            job = replace(job, model=model_class(job.model, job.scene))
        common = {"job": job, "readings": self.readings}
        calls = [{**common, "bank": bank} for bank in banks.values()]
        for outcome in workers.as_finished(evaluate_bank, calls):
            if outcome.error:
                raise outcome.error
            yield list(banks)[outcome.index], outcome.value

    def _recipe(self) -> bytes | None:
        """A hash of all that decides a likelihood, apart from the values. None if there is none."""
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

    def _stored(self) -> dict[str, Evaluated]:
        assert self.folder
        with suppress(*DAMAGE), np.load(self.folder / STAGES, allow_pickle=False) as arrays:
            parts = {key: [arrays[f"{key}.{n}"] for n in range(3)] for key in arrays["keys"]}
            return {
                str(key): Evaluated(torch.from_numpy(values), torch.from_numpy(failed), str(cause))
                for key, (values, failed, cause) in parts.items()
            }
        return {}

    def _store(self, finished: Mapping[str, Evaluated]) -> None:
        assert self.folder
        arrays: dict[str, Any] = {
            f"{key}.{n}": part for key, found in finished.items() for n, part in enumerate(found)
        }
        np.savez(buffer := io.BytesIO(), keys=list(finished), **arrays)
        write_files(self.folder, {STAGES: buffer.getvalue()}, BY)


def evaluate_bank(job: Job, readings: Readings, bank: Bank) -> Evaluated:
    """The likelihood of a bank of values, on a worker, which builds its own model."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they have been given once
        return Calibration(job, readings, None).likelihood.of_bank(bank)


def _key(recipe: bytes, bank: Bank) -> str:
    values = b"".join(value.numpy().tobytes() for value in bank.values())
    return hashlib.sha256(recipe + values).hexdigest()


def _middle(draws: Any) -> Tensor:
    """The draw nearest to the median. Unlike a median of vectors, it meets their constraints."""
    values = torch.from_numpy(draws)
    offsets = (values - values.median(0).values).reshape(len(values), -1).double()
    return values[offsets.norm(dim=1).argmin()]
