"""Arrivals by a user's own Pyro program, in place of an `ArrivalProcess`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from inference.arrivals.events import Notice
from inference.arrivals.process import TICK, Expected
from inference.calibration.online import Learning
from inference.compiled import Array
from inference.contract import Model, Reading, Sensor
from inference.errors import ModelError
from inference.filtering.forecast import Paths
from inference.particles.smc import LocalSMC
from inference.runtime import seeded
from inference.simulation import draw_agents
from inference.state import State
from inference.tracing.inspection import structure_of
from inference.tracking.tracker import Tracker

WINDOW = 100  # counts that are replayed for new values of the parameters


class _Tally(Sensor):
    """Poisson counts, over each source's own span."""

    def __init__(self) -> None:
        self.spans: dict[float, Tensor] = {}
        """By time, for as long as a count may be replayed."""

    def distribution(self, state: State) -> dist.Poisson:
        nearest = min(self.spans, key=lambda time: abs(time - state.time), default=0.0)
        return dist.Poisson(state["rate"].clamp(min=1e-9) * self.spans.get(nearest, 1.0))


class ArrivalProgram:
    """Follows a `Model` whose agents are the `sources`, and whose state has a field `rate`: the
    arrivals per unit of time. It has the methods of an `ArrivalProcess`, and no timetable.

    SMC infers the state from the counts, with any `PyroSample`s. To keep long forecasts cheap, it
    takes each bin of a draw in one step, so `step` must suit any `dt`.
    """

    def __init__(self, model: Model, sources: int, seed: int = 0) -> None:
        structure = structure_of(model, sources)
        if "rate" not in structure.empty:
            raise ModelError(f"the state of {type(model).__name__} has no field 'rate'")
        self._model, self._sensor, self._waiting = model, _Tally(), np.zeros((2, sources))
        method = Learning(LocalSMC(64), window=WINDOW) if structure.shared else LocalSMC(1024)
        self._tracker = Tracker(
            model, self._sensor, method, seed=seed, agents=sources, bare_until={}, audit=False
        )

    def learn(self, time: float, counts: Array, spans: Array) -> list[Notice]:
        """As for an `ArrivalProcess`."""
        counts, spans = self._waiting = self._waiting + np.array([counts * (spans > 0), spans])
        latest, counted = self._tracker.latest, np.flatnonzero(spans)
        if len(counted) and not (latest and time < latest.time + TICK):
            kept, whole = [*self._sensor.spans.items()][-2 * WINDOW :], counts.round().clip(min=0)
            self._sensor.spans = dict(kept) | {time: torch.from_numpy(spans + 1e-9)}
            self._tracker.update(Reading(time, [*map(str, counted)], torch.tensor(whole[counted])))
            self._waiting = np.stack([counts - whole, 0 * spans])
        return []

    def draw(self, edges: Array, draws: int, random: np.random.Generator) -> Expected:
        """As for an `ArrivalProcess`."""
        latest, sources, rates = self._tracker.latest, self._waiting.shape[1], []
        with seeded(int(random.integers(2**62))):
            if latest:
                state = latest.cloud.draw(draws).at(latest.time)
            else:
                times = torch.tensor(edges[:1])
                state = draw_agents(self._model, sources, draws, times=times)[0].at(edges[0])
            paths = Paths(self._model, state, {})
            for middle in (edges[1:] + edges[:-1]) / 2:
                rates.append(
                    paths.run(float(middle - paths.state.time), 1)["rate"].detach().numpy()
                )
        means = np.array(rates).clip(min=0) * np.diff(edges)[:, None, None]
        return Expected(means, np.ones(sources))

    def snapshot(self) -> Any:
        """As for an `ArrivalProcess`."""
        return self._tracker.snapshot(), self._waiting, self._sensor.spans

    def restore(self, snapshot: Any) -> None:
        """As for an `ArrivalProcess`."""
        self._tracker.restore(snapshot[0])
        self._waiting, self._sensor.spans = snapshot[1:]
