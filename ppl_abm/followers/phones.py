"""The few people whose positions are read beside the counts, and how many are in each place."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from inference import Estimate, LocalSMC, Reading, State, Tracker
from inference.counts.kriging import Numbers
from inference.counts.traffic import Traffic
from inference.counts.walks import Locate
from inference.errors import blaming
from inference.program import run_step, split_time
from inference.runtime import one_torch_thread
from ppl_abm.errors import require_range
from ppl_abm.followers import summaries
from ppl_abm.followers.plausibility import warn_of_poor_fit
from ppl_abm.followers.protocol import Rows
from ppl_abm.limits import LEAST_NOISE
from ppl_abm.models.crowd import CrowdModel

PHONE_TABLES = ("estimates.csv", "forecasts.csv")
PARTICLES, FORECAST_PARTICLES = 256, 64
JOINING_TIME = 120.0  # seconds over which the rate of new phones is averaged


@dataclass(frozen=True)
class Tally:
    rows: int = 0
    restarts: int = 0
    contradictions: int = 0
    joining: float = 0.0
    """New phones a second."""


class Phones:
    """Each is followed by the local particle filter, as if there were no counts."""

    def __init__(self, model: CrowdModel, locate: Locate, chains: int, seed: int) -> None:
        require_range("the scene's noise (or --noise)", model.scene.sensor.noise, LEAST_NOISE)
        with blaming(model, "sensor"):
            sensor = model.sensor()
        self._model, self._locate = model, locate
        self._tracker = Tracker(model, sensor, LocalSMC(PARTICLES), seed=seed, chains=chains)
        self._estimate: Estimate | None = None
        self._tally = Tally()

    def update(self, time: float, reading: Reading | None, horizons: Sequence[float]) -> Rows:
        reading = reading or Reading(time, (), torch.zeros(0, 2))
        before, now = self._estimate, self._tracker.update(reading)
        joining = 0.0
        if before is not None:
            kept = math.exp((before.time - time) / JOINING_TIME)
            new = len(set(now.ids) - set(before.ids))
            joining = kept * self._tally.joining + (1 - kept) * new / (time - before.time)
        self._estimate = now
        self._tally = Tally(
            self._tally.rows + len(reading.ids),
            self._tally.restarts + len(now.restarted),
            self._tally.contradictions + now.contradictions,
            joining,
        )
        if not now.ids:
            return {}
        ahead = zip(horizons, self._tracker.forecasts(horizons) if horizons else [], strict=True)
        with one_torch_thread():
            forecasts = [row for each in ahead for row in summaries.forecast_rows(now, *each)]
            estimates = list(summaries.estimate_rows(self._model, now))
        return {"estimates.csv": estimates, "forecasts.csv": forecasts}

    def numbers(self) -> Numbers:
        assert self._estimate is not None
        return self._numbers(self._estimate.cloud.state, self._estimate.cloud.weights)

    def forecasts(self, horizons: Sequence[float], traffic: Traffic) -> list[Numbers]:
        """For increasing horizons. They include those who will have come with a phone by then."""
        assert self._estimate is not None
        cloud, found, reached = self._estimate.cloud, [], 0.0
        state, weights = cloud.state, cloud.weights
        if self._estimate.ids:
            state, weights = cloud.draw(FORECAST_PARTICLES), cloud.presence / FORECAST_PARTICLES
        for horizon in horizons:
            steps, dt = split_time(horizon - reached, self._model.time_step)
            for _ in range(steps):
                if not state.present.any():
                    break
                state = run_step(self._model, state, dt)
            here, reached = self._numbers(state, weights), horizon
            coming = self._tally.joining * traffic.filled_after(horizon)
            found.append(replace(here, mean=here.mean + coming, variance=here.variance + coming))
        return found

    def finish(self) -> dict[str, Any]:
        warn_of_poor_fit(self._tally.restarts, self._tally.contradictions, self._tally.rows)
        return {"restarts": self._tally.restarts}

    def snapshot(self) -> tuple[Any, ...]:
        return self._tracker.snapshot(), self._estimate, self._tally

    def restore(self, snapshot: tuple[Any, ...]) -> None:
        tracker, self._estimate, self._tally = snapshot
        self._tracker.restore(tracker)

    def _numbers(self, state: State, weights: Tensor) -> Numbers:
        inside = self._locate(state) * (weights * state.present).unsqueeze(-1)
        chances = inside.numpy().sum(0).clip(max=1.0)
        mean = chances.sum(0)
        return Numbers(mean, (chances * (1 - chances)).sum(0), 0 * mean)
