"""Forecasts of the number of people in each zone.

Those who are there now are counted along the paths of their own forecasts. Newcomers are the
learned arrival rates, times the time that a simulated newcomer spends in the zone. The sum and its
variance are then corrected by the errors of the run's earlier forecasts.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from inference import Array, Cloud, Estimate, Numbers, holding, roll_forward, run_start, seeded
from ppl_abm.estimation.arrivals import ArrivalRates, source_of
from ppl_abm.estimation.summary import middle_values
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.scene.zones import Zones

WALKS, AGES, WALK_STREAM = 4096, 48, 104
# Of a passing error and of a lasting one, in seconds. These were tuned on a railway concourse.
MEMORIES = np.array([10.0, 900.0])
PASSING_TRUST, LASTING_TRUST, SPREAD_TRUST = 30.0, 150.0, 20.0  # seconds that the model is worth
GATELESS_TRUST = 10.0  # with no gates, the model does not know where people come in
MOST_PENDING = 32  # forecasts of one horizon that wait for their time
JAM_PEOPLE, JAM_DRAWS = 12, 32  # the first is for each metre of an exit
TINY = 1e-9


class Pending(NamedTuple):
    due: float
    weight: float
    """The seconds of the run that this forecast stands for."""
    modelled: Array
    mean: Array
    variance: Array
    """The forecast's variance before its correction."""


@dataclass(frozen=True)
class Hindsight:
    """The errors of a run's past forecasts at one horizon."""

    sums: Array
    """Fading sums, `[5, memories, places]`, of the time, the modelled number on the whole floor,
    the model's error, the stated variance, and the squared error."""
    time: float = -math.inf
    pending: tuple[Pending, ...] = ()

    def after(self, time: float, now: Numbers, slack: float) -> Hindsight:
        """Add the errors of the forecasts that are due, unless they are over `slack` late."""
        sums = self.sums * np.exp((self.time - time) / MEMORIES)[:, None]
        due = [each for each in self.pending if each.due <= time + 1e-6]
        for each in (each for each in due if time - each.due <= slack):
            square = (now.mean - each.mean) ** 2 + now.variance
            terms = 1.0, each.modelled.max(), now.mean - each.modelled, each.variance, square
            sums = sums + each.weight * np.array(np.broadcast_arrays(*terms))[:, None]
        return Hindsight(sums, time, self.pending[len(due) :])

    def shift(self, crowd: float, trust: float) -> Array:
        """The correction of the mean, `[places]`. It shrinks with the modelled `crowd`."""
        seconds, crowds, errors = self.sums[:3]
        passing, lasting = errors / (np.maximum(seconds, crowds / (crowd + TINY)) + TINY)
        lasting = lasting * seconds[1] / (seconds[1] + trust)
        shift: Array = lasting + (passing - lasting) * seconds[0] / (seconds[0] + PASSING_TRUST)
        return shift

    def widening(self) -> Array:
        """The factor on the variance, `[places]`. It stays near one at places that were empty."""
        seconds, _, _, stated, squares = self.sums[:, 1]
        prior = SPREAD_TRUST * np.maximum(stated / (seconds + TINY), 1.0)
        factor: Array = (squares + prior) / (stated + prior)
        return factor

    def awaiting(self, horizon: float, *forecast: Array) -> Hindsight:
        due = self.time + horizon
        since = due - self.pending[-1].due if self.pending else horizon
        if since < horizon / MOST_PENDING:
            return self
        latest = Pending(due, min(since, MEMORIES[0]), *forecast)
        return replace(self, pending=(*self.pending, latest))


class NumberForecaster:
    def __init__(self, model: CrowdModel, horizons: Sequence[float], seed: int) -> None:
        self._model, self._zones, self._seed = model, Zones(model.scene.zones), seed
        blank = Hindsight(np.zeros((5, len(MEMORIES), len(self._zones.names))))
        self._hindsight = dict.fromkeys(horizons, blank)
        self.rates = ArrivalRates.at_first(model)
        self._assumed: dict[str, torch.Tensor] = {}
        """The values of the shared latents with which newcomers are simulated."""
        self._updates = 0

    def learn(self, estimate: Estimate) -> None:
        self.rates = self.rates.after(self._model, estimate)
        if estimate.shared and not self._updates & (self._updates + 1):  # ever more seldom
            self._assumed = middle_values(estimate)
            vars(self).pop("_time_spent", None)
        self._updates += 1

    def snapshot(self) -> Any:
        spent = {n: each for n, each in vars(self).items() if n == "_time_spent"}  # routes change
        return dict(self._hindsight), self.rates, self._assumed, self._updates, spent

    def restore(self, snapshot: Any) -> None:
        hindsight, self.rates, self._assumed, self._updates, spent = snapshot
        self._hindsight = dict(hindsight)
        vars(self).pop("_time_spent", None)
        vars(self).update(spent)

    def forecasts(
        self, estimate: Estimate, ahead: Mapping[float, Cloud]
    ) -> Iterator[tuple[float, Numbers]]:
        """The numbers at each horizon. `ahead` has the forecast of the people who are there now."""
        model, cloud, rates = self._model, estimate.cloud, self.rates
        now = self._numbers(cloud, 1.0)
        if ahead and self._jams(cloud):
            free = roll_forward(model, cloud, estimate.known, [*ahead], JAM_DRAWS, staying=False)
            ahead = dict(zip(ahead, free, strict=True))
        parts, misfit = [(cloud, ahead)], np.zeros(1)
        if estimate.fused and estimate.numbers:
            if (rest := estimate.fused.remainder).state.shape[1]:
                later = roll_forward(model, rest, {}, [*self._hindsight], JAM_DRAWS)
                parts.append((rest, dict(zip(self._hindsight, later, strict=True))))
            misfit, now = (estimate.numbers.variance - now.variance).clip(min=0), estimate.numbers
        trust = LASTING_TRUST if model.scene.gates else GATELESS_TRUST
        for horizon, past in self._hindsight.items():
            past = past.after(estimate.time, now, max(horizon / 4, model.time_step))
            staying = [self._staying(each, then.get(horizon, each)) for each, then in parts]
            (rate, watched), spent = rates.over(model, horizon), self._time_spent[horizon]
            modelled = sum(each.mean for each in staying) + rate @ spent
            mean = (modelled + past.shift(modelled.max(), trust)).clip(min=0)
            variance = sum(each.variance for each in staying) + misfit
            variance = variance + rate @ (spent + spent**2 / watched)
            variance = variance + (mean - modelled).clip(min=0)
            if rates.watched.any():  # a forecast from before then says nothing of the later ones
                past = past.awaiting(horizon, modelled, mean, variance)
            self._hindsight[horizon] = past
            yield horizon, replace(now, mean=mean, variance=variance * past.widening())

    def _staying(self, now: Cloud, then: Cloud) -> Numbers:
        return self._numbers(then, 1.0 if then.survival is None else now.presence * then.survival)

    def _jams(self, cloud: Cloud) -> bool:
        """Whether an exit is so busy that paths which keep everyone inside would block it."""
        exits = self._model.exits
        if not len(exits) or "exit" not in cloud.centres.state:
            return False
        bound = cloud.presence @ cloud.probabilities("exit", len(exits))
        return bool((bound > JAM_PEOPLE * (2 * exits.half.norm(dim=-1)).clamp(min=1)).any())

    def _numbers(self, cloud: Cloud, share: torch.Tensor | float) -> Numbers:
        """The numbers in each zone, with each person counted independently, weighted by `share`."""
        cloud = cloud if self._model.scene.zones else cloud.centres  # the place does not matter
        weights = (cloud.weights * cloud.state.present * share).numpy()
        inside = self._zones.holding(cloud.state.position.numpy())
        chances = np.einsum("pa,paz->az", weights, inside).clip(0, 1)
        mean, variance = chances.sum(0), (chances * (1 - chances)).sum(0)
        return Numbers(self._zones.names, mean, variance, np.zeros_like(mean))

    @cached_property
    def _time_spent(self) -> dict[float, Array]:
        """By horizon, the seconds `[sources, places]` that a lone newcomer spends in each place
        between arriving and that horizon."""
        model, horizons = self._model, list(self._hindsight)
        steps = np.linspace(0, np.array(horizons) / model.time_step, AGES).round()
        ages = np.union1d(steps * model.time_step, [0.0])
        with (
            seeded(self._seed, WALK_STREAM),
            holding({n: v[None, None] for n, v in self._assumed.items()}),
        ):
            entering = Cloud(run_start(model, (WALKS, 1)), torch.full((WALKS, 1), 1 / WALKS))
            clouds = roll_forward(model, entering, {}, ages.tolist(), WALKS, staying=False)
        sources = source_of(model, clouds[0].state.position[:, 0].numpy())
        members = np.eye(max(len(model.entrances), 1))[sources].T
        members[~members.any(1)] = 1.0  # the scene expects nobody there, so take the average walk
        visits = []
        for cloud in clouds:
            state, weights = cloud.state, members * cloud.weights.numpy().T
            inside = self._zones.holding(state.position[:, 0].numpy()) & state.present.numpy()
            visits.append(weights @ inside / weights.sum(1, keepdims=True).clip(min=1e-300))
        # Each simulated age stands for the ages that are nearest to it.
        edges = np.concatenate([[0.0], (ages[1:] + ages[:-1]) / 2, [np.inf]])
        return {h: np.tensordot(np.diff(edges.clip(max=h)), visits, 1) for h in horizons}
