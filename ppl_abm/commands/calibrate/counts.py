"""The calibration of a site's arrivals and stays on counts, at its doors or in its zones."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from inference import Array, CountLikelihood, seeded, simulate_walks
from ppl_abm.commands.calibrate.outputs import SCENE
from ppl_abm.commands.calibrate.stages import BY, Calibration
from ppl_abm.errors import InputError, warn
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.sources import nearest_of
from ppl_abm.models.base import build_model
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.loading import model_class
from ppl_abm.readings.reader import Readings
from ppl_abm.scene.schema import WHOLE_FLOOR, CounterSettings
from ppl_abm.scene.storage import scene_files
from ppl_abm.scene.zones import NEEDS_ZONES, Zones
from ppl_abm.sensors.counts import gates_of_doors, place_of, require_known_sensors, zone_places

if TYPE_CHECKING:
    import xarray

FEWEST_TIMES, FEWEST_PEOPLE, MOST_TIMES = 16, 20, 20_000
MOST_ZONES, WALKS = 12, 2048  # the busiest are used
MOST_FILLED = 0.1  # of the counts, beyond which filling them in is named
LEARNED = ("arrival_rate", "stay")


class CountCalibration(Calibration):
    likelihood: CountLikelihood

    def __init__(self, job: Job, readings: Readings, folder: Path | None) -> None:
        kind, self._name = model_class(job.model, job.scene), readings.name
        if not issubclass(kind, CrowdModel):
            raise InputError(f"{self._name} has counts on roads, which give no sound evidence")
        if job.method or job.settings or job.known or set(job.learn) - {*LEARNED}:
            raise InputError(
                f"counts teach only {' and '.join(LEARNED)}, and take no --method, --set or "
                "--known; calibrate a model's other parameters on tracks"
            )
        self._model = build_model(kind, job.scene, None)
        self._counters = self._model.scene.counters or CounterSettings()
        self._shares: dict[str | None, float] = {}
        counts, gap, walks = (
            self._at_doors(readings.table)
            if readings.kind == "doors"
            else self._in_zones(readings.table, job.seed)
        )
        likelihood = CountLikelihood(counts, gap, self._counters.detection, walks, list(readings))
        super().__init__(likelihood, folder)
        self.source, self.settings = (
            Path(self._name).name,
            {"model": kind.name, "method": "Whittle"},
        )

    def _at_doors(self, table: pd.DataFrame) -> tuple[Array, float, None]:
        times, gap = self._grid(table, "gate")
        gates = gates_of_doors([*table["gate"].unique()], self._model.scene, self._name)
        counts, filled = np.zeros((2, len(times) - 1)), 0
        for door, rows in table.groupby("gate"):
            self._shares[gates[door]] = self._shares.get(gates[door], 0) + float(rows["in"].sum())
            spans = rows["time"].diff()
            for total, way in zip(counts, ("in", "out"), strict=True):
                rates = rows[way].astype(float) / spans
                filled += int(rates[1:].isna().sum())
                passed = (rates.interpolate(limit_direction="both") * spans).fillna(0).cumsum()
                total += np.diff(np.interp(times, rows["time"], passed))
        if (least := counts.sum(1).min()) < FEWEST_PEOPLE:
            cause = f"at least {FEWEST_PEOPLE} people in and out, and one way has {least:.0f}"
            raise InputError(f"{self._name}: calibrating needs {cause}")
        self._warn_if_many(filled / (2 * len(table)))
        return counts, gap, None

    def _in_zones(self, table: pd.DataFrame, seed: int) -> tuple[Array, float, Any]:
        model, zones = self._model, Zones(self._model.scene.zones)
        if not model.scene.zones:
            raise InputError(f"the scene has no zones for the counters; counts need {NEEDS_ZONES}")
        model.require_arrivals()
        require_known_sensors(table, self._name, [*self._counters.places, *zones.names])
        table = table[table["count"] >= 0]
        times, gap = self._grid(table, "sensor")
        series = {
            place_of(name, self._counters, zones.names): rows.set_index("time")["count"]
            for name, rows in table.groupby("sensor")
        }
        series = dict(sorted(series.items(), key=lambda item: -item[1].mean())[:MOST_ZONES])
        counts = np.array(
            [each.reindex(times, method="nearest") for each in series.values()], float
        )
        # A crowd that is followed until it has gone ends with a few stragglers.
        busy = np.flatnonzero(counts.sum(0) > 0.2 * counts.sum(0).mean())
        counts = (
            counts[:, busy.min(initial=len(times)) : busy.max(initial=0) + 1]
            - self._counters.false_alarms
        )
        if counts.sum() < FEWEST_PEOPLE or counts.shape[1] < FEWEST_TIMES:
            raise InputError(f"{self._name}: too few people are counted to calibrate on")
        self._warn_if_many(1 - sum(map(len, series.values())) / len(series) / len(times))
        places = zone_places(zones, dict(enumerate([WHOLE_FLOOR, *series])))  # type: ignore[arg-type]
        source = nearest_of(model.scene.entrances).locate if model.scene.gates else None
        with seeded(seed):
            walks = simulate_walks(model, places.locate, 1e-9, WALKS, source)
        if not walks.visits[..., 1:].any():
            raise InputError(f"{self._name}: the model's people never reach a zone that is counted")
        return counts, gap, walks

    def _grid(self, table: pd.DataFrame, counter: str) -> tuple[Array, float]:
        """Regular times, as far apart as the slowest counter's usually are."""
        gap = float(table.groupby(counter)["time"].diff().groupby(table[counter]).median().max())
        count = int(np.ptp(table["time"]) / gap + 1e-6) if gap > 0 else 0
        if count < FEWEST_TIMES:
            raise InputError(f"{self._name}: calibrating needs at least {FEWEST_TIMES} reports")
        return table["time"].max() - gap * np.arange(min(count, MOST_TIMES), -1, -1), gap

    def _warn_if_many(self, filled: float) -> None:
        if filled > MOST_FILLED:
            warn(f"{self._name}: {filled:.0%} of the counts are missing, which may bias the stay")

    def _recipe(self) -> None:
        """It is so quick that no stage is stored."""

    def _further_files(self, tree: xarray.DataTree) -> Mapping[str, Any]:
        assert self.folder
        posterior, scene = tree["posterior"].to_dataset(), self._model.scene
        middle = {str(name): torch.tensor(float(each.median())) for name, each in posterior.items()}
        learned: dict[str, Any] = {"stays": self.likelihood.stays(middle)}
        if hasattr(self._model.parameters, "arrival_rate"):
            rate = float(f"{middle['arrival_rate']:.4g}")
            learned["parameters"] = scene.parameters | {"arrival_rate": rate}
        if None not in self._shares and any(self._shares.get(g.name) for g in scene.entrances):
            shares = [{"share": self._shares.get(gate.name, 0.0)} for gate in scene.gates]
            learned["gates"] = [
                g.model_copy(update=s) for g, s in zip(scene.gates, shares, strict=True)
            ]
        return scene_files(scene.model_copy(update=learned), self.folder / SCENE, BY)
