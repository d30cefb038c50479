"""Runs the filters of a calibration, here or on workers, and stores each stage until the end."""

from __future__ import annotations

import hashlib
import inspect
import io
import json
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from torch import Tensor

import inference
from inference import Evaluated, Likelihood
from ppl_abm.commands.calibrate.outputs import POSTERIOR, REPORT
from ppl_abm.files.outputs import UNFINISHED, write_files
from ppl_abm.parallel.netcdf import tree_bytes
from ppl_abm.parallel.workers import Workers
from ppl_abm.report.parameters import calibration_page
from ppl_abm.runs.checkpoints import DAMAGE, code_hash

if TYPE_CHECKING:
    import xarray

BY, STAGES = "calibrate", "unfinished-stages.npz"
NOTE = b"""This calibration is running, or was stopped. Any results here may be of an earlier one.
Repeat the same command to finish it: it skips the stages that are done.
"""
EFFICIENCY = 0.4  # effective draws for each value, until a stage has shown better
STORE_EVERY = 5.0  # seconds, and at the end of each stage
Bank = Mapping[str, Tensor]


class Calibration:
    """Of any `likelihood`. With a `folder`, it can go on after a stop."""

    def __init__(self, likelihood: Likelihood, folder: Path | None) -> None:
        self.likelihood, self.folder = likelihood, folder
        self.source = f"{len(likelihood.readings):,} readings"
        model, method = type(likelihood.model).__name__, type(likelihood.method).__name__
        self.settings: dict[str, Any] = {"model": model, "method": method}

    def posterior(
        self,
        chains: int,
        draws: int,
        seed: int,
        workers: Workers,
        shown: bool,
        predictive: bool,
    ) -> xarray.DataTree:
        recipe = self._recipe() if self.folder else None
        finished = self._stored() if recipe else {}
        if self.folder:  # a kill leaves no time to say so
            write_files(self.folder, {UNFINISHED: NOTE}, BY)

        def run(banks: Sequence[Bank]) -> list[Evaluated]:
            keys = [_key(recipe or b"", bank) for bank in banks]
            due = {key: bank for key, bank in zip(keys, banks, strict=True) if key not in finished}
            pace.begin(due.values())
            stored_at = time.monotonic()
            try:
                for key, found in self._evaluated(due, workers):
                    finished[key] = found
                    pace.advance(len(found.failed))
                    bar.update(task, description=f"Calibrating{pace.time_left}")
                    if recipe and time.monotonic() > stored_at + STORE_EVERY:
                        self._store(finished)
                        stored_at = time.monotonic()
            finally:
                if recipe and pace.done:
                    self._store(finished)
            return [finished[key] for key in keys]

        def on_stage(number: int, share: float) -> None:
            pace.reach(share)
            bar.update(task, completed=0.8 * share if predictive else share)
            if shown and not bar.console.is_terminal:
                particles = getattr(self.likelihood.method, "particles", 0)
                each = f" ({particles:,} particles)" if particles else ""
                bar.console.print(f"Stage {number}{each}: {share:.0%} of the draws{pace.time_left}")

        columns, pace = (
            (*Progress.get_default_columns()[:3], TimeElapsedColumn()),
            Pace(chains * draws),
        )
        sizes: dict[str, Any] = {"chains": chains, "draws": draws, "seed": seed}
        with Progress(*columns, console=Console(stderr=True), disable=not shown) as bar:
            task = bar.add_task("Calibrating", total=1)
            data = inference.calibrate(
                self.likelihood, **sizes, runner=run, on_stage=on_stage, predictive=predictive
            )
            bar.update(task, completed=1, description="Calibrated")
        tree: xarray.DataTree = data.to_datatree() if hasattr(data, "to_datatree") else data
        tree["posterior"].attrs["settings"] = json.dumps(self.settings | sizes)
        return tree

    def save(self, tree: xarray.DataTree, inputs: Iterable[object]) -> None:
        assert self.folder
        read = (
            each.values.isfinite().unsqueeze(-1).flatten(1) for each in self.likelihood.readings
        )
        rows = sum(int(each.any(1).sum()) for each in read)
        page = calibration_page(tree, self.source, rows).encode(errors="replace")
        files = {POSTERIOR: tree_bytes(tree), REPORT: page, **self._further_files(tree)}
        write_files(self.folder, {**files, STAGES: None, UNFINISHED: None}, BY, inputs)

    def _further_files(self, tree: xarray.DataTree) -> Mapping[str, Any]:
        return {}

    def _for_workers(self) -> Callable[..., Evaluated]:
        """A function of a bank's `values` that can be sent to a worker."""
        return self.likelihood.of_bank

    def _evaluated(self, banks: dict[str, Bank], workers: Workers) -> Iterable[tuple[str, Any]]:
        if workers.here:
            yield from ((key, self.likelihood.of_bank(bank)) for key, bank in banks.items())
            return
        calls = [{"values": bank} for bank in banks.values()]
        for outcome in workers.as_finished(self._for_workers(), calls):
            if outcome.error:
                raise outcome.error
            yield list(banks)[outcome.index], outcome.value

    def _recipe(self) -> bytes | None:
        """A hash of all that decides a likelihood, apart from the values. None if there is none.

        A model's tables may come from anywhere, so its likelihood of a few values stands for them.
        """
        likelihood, files = self.likelihood, list[Path]()
        for part in (likelihood.model, likelihood.sensor):
            with suppress(OSError, TypeError):  # a class with no file
                files += filter(Path.is_file, [Path(inspect.getfile(type(part)))])
        with inference.seeded(0):
            drawn = inference.draw_shared(likelihood.model, 4)
        probed = likelihood.of_bank({name: drawn[name] for name in likelihood.names}).log_likelihood
        read = [(r.time, [*r.ids], r.values.tolist()) for r in likelihood.readings]
        return hashlib.sha256(repr((code_hash(*files), probed.tolist(), read)).encode()).digest()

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


class Pace:
    """The time that is left, from the speed of the latest filters and the draws that they won."""

    def __init__(self, draws: int) -> None:
        self.draws, self.share, self.efficiency = draws, 0.0, EFFICIENCY
        self.in_stage = self.done = self.due = 0
        self.began = self.seconds_a_value = 0.0

    def begin(self, banks: Iterable[Bank]) -> None:
        self.began, self.done = time.monotonic(), 0
        self.due = sum(len(next(iter(bank.values()))) for bank in banks)

    def advance(self, values: int) -> None:
        self.done, self.in_stage = self.done + values, self.in_stage + values
        self.seconds_a_value = (time.monotonic() - self.began) / self.done

    def reach(self, share: float) -> None:
        won = (share - self.share) * self.draws / max(self.in_stage, 1)
        self.share, self.in_stage, self.efficiency = share, 0, max(won, EFFICIENCY / 2)

    @property
    def time_left(self) -> str:
        """After the sampling, each draw is run once more for its replicates."""
        sampling = (1 - self.share) * self.draws / self.efficiency - self.in_stage
        values = max(sampling, self.due - self.done) + self.draws * (
            self.share < 1 or not self.in_stage
        )
        left = timedelta(seconds=round(values * self.seconds_a_value))
        return f", about {left} left" if self.seconds_a_value else ""


def _key(recipe: bytes, bank: Bank) -> str:
    values = b"".join(value.numpy().tobytes() for value in bank.values())
    return hashlib.sha256(
        recipe + values + repr(getattr(bank, "__dict__", "")).encode()
    ).hexdigest()
