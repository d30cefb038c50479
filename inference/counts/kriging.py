"""The best linear estimate of the numbers at all places, given counts at some.

It conditions on the counts together, so an agent who is counted many times is evidence only once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy import linalg

from inference.compiled import Array
from inference.counts.laws import count_chances
from inference.counts.traffic import STRAYS, Points, Traffic

NUGGET = 1e-6  # of a count's variance, so that exact counters may share a place and disagree
LEAST_SHARE = 0.05  # of the expected number, below which only a count can take an estimate


@dataclass(frozen=True)
class Counting:
    """Each agent is counted with the chance `detection`, and a Poisson number is added."""

    detection: float = 1.0
    false_alarms: float = 0.0

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Those of a count, from those of the true number."""
        expected = self.detection * mean + self.false_alarms
        return expected, expected + self.detection**2 * (variance - mean)


@dataclass(frozen=True)
class Numbers:
    """Means and variances, and what each number is sure to reach."""

    mean: Array
    variance: Array
    least: Array

    @classmethod
    def nobody(cls, places: int) -> Self:
        return cls(*np.zeros((3, places)))

    @classmethod
    def pool(cls, chains: Sequence[Self]) -> Self:
        """An equal mixture."""
        means = np.array([chain.mean for chain in chains])
        within = np.mean([chain.variance for chain in chains], 0)
        return cls(means.mean(0), within + means.var(0), np.min([c.least for c in chains], 0))

    def chances(self) -> list[Array]:
        """For each number, the probabilities of 0, 1, 2..."""
        columns = self.mean.tolist(), self.variance.tolist(), self.least.astype(int).tolist()
        return list(map(count_chances, *columns))


@dataclass(frozen=True)
class Counts(Points):
    """Readings, with the moments of how many agents then there were followed by other means."""

    counters: Array
    values: Array
    followed: Array
    followed_variance: Array

    @classmethod
    def none(cls) -> Self:
        real, whole = np.zeros(0), np.zeros(0, np.int64)
        return cls(real, whole, whole, real, real, real)

    def select(self, rows: Array) -> Self:
        return type(self)(*(getattr(self, each.name)[rows] for each in fields(self)))

    def join(self, later: Self) -> Self:
        names = [each.name for each in fields(self)]
        return type(self)(*(np.append(getattr(self, n), getattr(later, n)) for n in names))


class Kriging:
    """The belief at `time`, given counts up to then."""

    def __init__(self, traffic: Traffic, counting: Counting, counts: Counts, time: float) -> None:
        self.time, self._traffic, self._counting, self._counts = time, traffic, counting, counts
        detection, usual = counting.detection, traffic.means[counts.places]
        unknown = (counts.values - counting.false_alarms) / detection - counts.followed
        self.busy = self._how_busy(unknown, usual)
        """Roughly, the present numbers over the usual ones."""

        covariance = traffic.covariance(counts, counts, self.busy)
        covariance += self._with_followed(counts)
        there = self.busy * (usual + STRAYS) + counts.followed
        errors = counting.moments(there, np.zeros_like(there))[1] / detection**2
        covariance[np.diag_indices(len(errors))] += errors + NUGGET * covariance.diagonal()
        self._root = linalg.cholesky(covariance, lower=True, check_finite=False)
        self._residuals = self._whiten(unknown - usual)

    def numbers(self, time: float, followed: Numbers) -> Numbers:
        """At each place, now or later. `followed` are those there who are known by other means."""
        traffic, counts = self._traffic, self._counts
        usual = traffic.means
        targets = Points(np.full(len(usual), time), np.arange(len(usual)))
        cross = traffic.covariance(counts, targets, self.busy) + self._with_followed(targets)
        gain = self._whiten(cross)
        prior = traffic.covariance(targets, targets, self.busy).diagonal() + followed.variance
        variance = np.maximum(prior - np.square(gain).sum(0), 0.0)
        mean = usual + followed.mean + self._residuals @ gain

        least = np.zeros(len(usual))
        if not self._counting.false_alarms:
            now = counts.times == time
            np.maximum.at(least, counts.places[now], np.floor(counts.values[now]))
        # A linear estimate can fall below what is possible.
        expected = self.busy * (usual + STRAYS) + followed.mean
        mean = np.maximum(mean, least + np.minimum(LEAST_SHARE * expected, variance))
        # Its variance is right on average, but a place that is fuller is also less certain.
        return Numbers(mean, variance * (1 + mean / expected) / 2, least)

    def rates(self) -> tuple[Array, Array]:
        """The mean and variance of the present arrival rate at each source."""
        traffic = self._traffic
        gain = self._whiten(traffic.rate_covariance(self.time, self._counts, self.busy).T)
        mean = np.maximum(traffic.rates + self._residuals @ gain, 0.0)
        return mean, np.maximum(traffic.rate_variance(self.busy) - np.square(gain).sum(0), 0.0)

    def _how_busy(self, unknown: Array, usual: Array) -> float:
        """A ratio of recent averages, with one imagined agent so that it is never zero."""
        arrivals, counts = self._traffic.arrivals, self._counts
        if not (arrivals.level or arrivals.surges):
            return 1.0
        weights = (1 + (self.time - counts.times) / arrivals.burst_time) ** -2
        weights /= np.bincount(counts.counters, weights)[counts.counters]
        return float((1 + max(float(weights @ unknown), 0.0)) / (1 + weights @ usual))

    def _with_followed(self, points: Points) -> Array:
        """Doubt about where the followed agents were is taken to be new at each time."""
        counts = self._counts
        same = (counts.times[:, None] == points.times) & (counts.places[:, None] == points.places)
        covariance: Array = same * counts.followed_variance[:, None]
        return covariance

    def _whiten(self, values: Array) -> Array:
        if not len(values):  # older versions of SciPy refuse this
            return values
        white: Array = linalg.solve_triangular(self._root, values, lower=True, check_finite=False)
        return white
