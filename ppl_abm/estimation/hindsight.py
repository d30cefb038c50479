"""Corrects forecasts of numbers by the errors of a run's earlier ones."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from inference import Array, Numbers

# Of a passing error and of a lasting one, in seconds. These were tuned on a railway concourse.
MEMORIES = np.array([10.0, 900.0])
PASSING_TRUST, LASTING_TRUST, SPREAD_TRUST = 30.0, 150.0, 60.0  # seconds that the model is worth
CHANGE_TRUST = 30.0
GATELESS_TRUST = 10.0  # with no gates, the model does not know where people come in
MOST_PENDING = 32  # forecasts of one horizon that wait for their time
TINY = 1e-9


class Pending(NamedTuple):
    due: float
    weight: float
    """The seconds of the run that this forecast stands for."""
    modelled: Array
    mean: Array
    variance: Array
    """The forecast's variance before its correction."""
    start: Array
    """The numbers when it was made."""
    change: Array
    """From those to the shifted forecast."""


@dataclass(frozen=True)
class Hindsight:
    """The errors of a run's past forecasts at one horizon."""

    sums: Array
    """Fading sums, `[7, memories, places]`, of the time, the modelled number on the whole floor,
    the model's error, the stated variance, the squared error, and the change that was forecast
    times itself and times the real one."""
    time: float = -math.inf
    pending: tuple[Pending, ...] = ()

    @staticmethod
    def blank(places: int) -> Hindsight:
        return Hindsight(np.zeros((7, len(MEMORIES), places)))

    def after(self, time: float, now: Numbers, slack: float) -> Hindsight:
        """Add the errors of the forecasts that are due, unless they are over `slack` late."""
        sums = self.sums * np.exp((self.time - time) / MEMORIES)[:, None]
        due = [each for each in self.pending if each.due <= time + 1e-6]
        for each in (each for each in due if time - each.due <= slack):
            square = (now.mean - each.mean) ** 2 + now.variance
            terms = 1.0, each.modelled.max(), now.mean - each.modelled, each.variance, square
            changes = each.change**2, each.change * (now.mean - each.start)
            sums = sums + each.weight * np.array(np.broadcast_arrays(*terms, *changes))[:, None]
        return Hindsight(sums, time, self.pending[len(due) :])

    def shift(self, crowd: float, trust: float) -> Array:
        """The correction of the mean, `[places]`. It shrinks with the modelled `crowd`."""
        seconds, crowds, errors = self.sums[:3]
        passing, lasting = errors / (np.maximum(seconds, crowds / (crowd + TINY)) + TINY)
        lasting = lasting * seconds[1] / (seconds[1] + trust)
        shift: Array = lasting + (passing - lasting) * seconds[0] / (seconds[0] + PASSING_TRUST)
        return shift

    def damping(self) -> Array:
        """The share of a forecast change that has come about, `[places]`."""
        seconds, _, _, stated, _, squares, products = self.sums[:, 1]
        prior = CHANGE_TRUST * stated / (seconds + TINY) + TINY
        return np.asarray((products + prior) / (squares + prior)).clip(0, 1)

    def widening(self) -> Array:
        """The factor on the variance, `[places]`. It stays near one at places that were empty."""
        seconds, _, _, stated, squares = self.sums[:5, 1]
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
