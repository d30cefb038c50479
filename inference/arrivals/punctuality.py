"""What a source's past events say of its next: their delays, their spreads and their sizes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from inference.compiled import Array

DELAYS = np.arange(-1800.0, 2405.0, 5.0)  # seconds
REMEMBERED, OTHER_SOURCES = 256, 0.3  # events; and what all of the other sources' are worth
# A pulse's form says when each of these shares has come: evenly, or early with a tail.
SHARES = np.array([0, 0.05, 0.25, 0.55, 0.8, 0.95, 1])
LENGTHS = 15 * 1.3 ** np.arange(22.0)  # seconds
TAILED = np.array([0, 0.08, 0.2, 0.34, 0.5, 0.7, 1])
KNOTS = np.vstack([np.outer(LENGTHS, SHARES), np.outer(LENGTHS, TAILED)])
# The prior is worth so many events. These are its delay and the scale of that, the mean of a long
# delay, the shares of events that have one or are cancelled, and the length of a pulse.
WORTH, DELAY, SCALE, LONG_DELAY, LATE, CANCELLED, LENGTH = 1.5, 20.0, 30.0, 300.0, 0.2, 0.05, 120.0
EARLY = 0.05  # the chance that the first events are far from their times, as before a show
UNKNOWN_SIZE = (0.7, 0.7 / 80)  # a gamma's shape and rate
SIZE_SPREAD, STATED_SPREAD, SIZE_MEMORY = 0.3, 0.15, 24  # the last is in events


class Scheduled(NamedTuple):
    """An event of a timetable: at about this `time`, some `agents` come by a `source`."""

    time: float
    source: int
    agents: float | None = None


class Outturn(NamedTuple):
    event: Scheduled
    delay: float
    """Infinite if it was cancelled."""
    agents: float
    forms: Array


class Punctuality:
    """Of one `source`, from the `outturns` at all, in order."""

    def __init__(self, source: int, outturns: Sequence[Outturn]) -> None:
        own = np.array([each.event.source == source for each in outturns], bool)
        weights = np.where(own, 1, OTHER_SOURCES / max(len(own) - own.sum(), 1))
        delays = np.array([each.delay for each in outturns])
        came = np.isfinite(delays)
        self.cancelled = float((weights @ ~came + 10 * CANCELLED) / (weights.sum() + 10))
        known = [each for each, arrived in zip(outturns, came, strict=True) if arrived]
        delays, weights = delays[came], weights[came]
        self._begun = (1 - self.cancelled) * _delay_law(delays, weights)
        low, median = np.interp(np.array([0.25, 0.5]) * self._begun[-1], self._begun, DELAYS)
        self.latest = float(median + max(3 * (median - low), 45))
        """The delay beyond which an event is late."""
        self.earliest = float(np.interp(0.002, self._begun, DELAYS))

        usual = np.tile(np.exp(-0.5 * (np.log(LENGTHS / LENGTH) / 1.5) ** 2), 2)
        forms = usual / usual.sum() / (1 + weights.sum())
        for outturn, weight in zip(known, weights, strict=True):
            rows = outturn.forms.reshape(2, -1)
            forms += weight * np.ravel([np.convolve(row, [0.1, 0.8, 0.1], "same") for row in rows])
        self.forms: Array = forms / forms.sum()

        weights = weights * np.exp((weights.cumsum() - weights.sum()) / SIZE_MEMORY)
        sizes, stated = np.array([(o.agents, o.event.agents or 0) for o in known]).reshape(-1, 2).T
        listed = stated > 0
        ratios = np.append(sizes[listed] / stated[listed], 1.0)
        self._ratio = _gamma_of(ratios, np.append(weights[listed], 1.0), STATED_SPREAD)
        self._size = _gamma_of(sizes, weights, SIZE_SPREAD) if known else UNKNOWN_SIZE

    def begun_by(self, delay: Array | float) -> Array:
        """The chance that an event has begun with at most this delay."""
        return np.asarray(np.interp(delay, DELAYS, self._begun))

    def delay_at(self, chance: Array) -> Array:
        """The inverse of `begun_by`. It is infinite for an event that is cancelled."""
        return np.asarray(np.interp(chance, self._begun, DELAYS, right=np.inf))

    def size_of(self, event: Scheduled) -> tuple[float, float]:
        """The shape and rate of a gamma law."""
        if event.agents is None:
            return self._size
        return self._ratio[0], self._ratio[1] / max(event.agents, 1e-6)


def as_planned(time: float, agents: float | None, random: np.random.Generator) -> Array:
    """The times at which an event's agents come, if it is punctual and its pulse is a usual one."""
    count = random.poisson(UNKNOWN_SIZE[0] / UNKNOWN_SIZE[1]) if agents is None else round(agents)
    return np.asarray(time + LENGTH * np.interp(random.random(count), SHARES, TAILED))


def share_come(starts: Array, forms: Array, time: float) -> Array:
    """Of each pulse, by `time`."""
    ages, tailed = (
        (time - starts) / LENGTHS[forms.astype(int) % len(LENGTHS)],
        forms >= len(LENGTHS),
    )
    return np.asarray(np.where(tailed, np.interp(ages, TAILED, SHARES), ages.clip(0, 1)))


def _delay_law(delays: Array, weights: Array) -> Array:
    """The cumulative chances at `DELAYS`: a kernel estimate, and a prior about its median."""
    seen = weights.sum()
    middle = _quantile(np.append(delays, DELAY), np.append(weights, 1.01), 0.45)
    spread = _quantile(np.abs(delays - middle), weights, 0.4) * 1.25 if seen >= 3 else 0.0
    scale = math.sqrt((seen * spread**2 + SCALE**2) / (seen + 1))
    off, early = DELAYS - middle, EARLY * 0.5**seen
    late = -np.expm1(-off.clip(min=0) / LONG_DELAY)
    prior = (1 - LATE - early) * expit(off / scale) + LATE * late + early * expit(off / 600)
    # A delay that is far from the others says less of exactly where the next will be.
    widths = np.maximum(0.5 * scale * (1 + seen) ** -0.2, 0.2 * np.abs(delays - middle)) + 1
    law = (WORTH + 0.1 * seen) * prior + expit((DELAYS[:, None] - delays) / widths) @ weights
    law += 1e-9 * np.arange(len(law))  # so that it has an inverse
    return np.asarray((law - law[0]) / (law[-1] - law[0]))


def _quantile(values: Array, weights: Array, level: float) -> float:
    return float(np.quantile(values, level, weights=weights, method="inverted_cdf"))


def _gamma_of(values: Array, weights: Array, spread: float) -> tuple[float, float]:
    """The law of the next value, if with no values their `spread` were this share of the mean."""
    mean, seen = max(weights @ values / weights.sum(), 1e-6), weights.sum()
    square = (weights @ (values / mean - 1) ** 2 + 2 * spread**2) / (seen + 1) * (1 + 1 / seen)
    return float(1 / square), float(1 / square / mean)
