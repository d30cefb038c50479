"""The best linear estimate of the numbers at all places, given counts at some.

It conditions on the counts together, so an agent who is counted many times is evidence only once.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from inference.compiled import Array
from inference.counts.response import noise_at
from inference.counts.traffic import STRAYS, Points, Traffic
from inference.occupancy import Numbers

NUGGET = 1e-6  # of a count's variance, so that exact counters may share a place and disagree
LEAST_SHARE = 0.05  # of the expected number, below which only a count can take an estimate


@dataclass(frozen=True)
class Counts(Points):
    counters: Array
    values: Array
    """Each count, corrected to an unbiased estimate of the true number."""
    noise: Array
    """`[counts, 3]`: that estimate's variance, as in a `Response`."""
    least: Array
    """The fewest agents that could have given it."""
    followed: Array
    """`[counts, 2]`: the mean and variance of how many there were followed by other means."""

    @staticmethod
    def none() -> Counts:
        real, whole = np.zeros(0), np.zeros(0, np.int64)
        return Counts(real, whole, whole, real, np.zeros((0, 3)), real, np.zeros((0, 2)))

    def select(self, rows: Array) -> Counts:
        return Counts(*(values[rows] for values in vars(self).values()))

    def join(self, later: Counts) -> Counts:
        pairs = zip(vars(self).values(), vars(later).values(), strict=True)
        return Counts(*map(np.concatenate, pairs))

    def followed_covariance(self, points: Points) -> Array:
        """The errors about followed agents are taken to be unrelated across places and times."""
        same = (self.times[:, None] == points.times) & (self.places[:, None] == points.places)
        covariance: Array = same * self.followed[:, 1:]
        return covariance


@dataclass(frozen=True)
class LinearEstimate:
    """The belief at `time`, given counts up to then."""

    time: float
    counts: Counts
    busy: float
    """Roughly, the present numbers over the usual ones."""
    root: Array
    """Cholesky's, of the counts' covariance."""
    residuals: Array

    @staticmethod
    def given(traffic: Traffic, counts: Counts, time: float) -> LinearEstimate:
        usual, unknown = traffic.means[counts.places], counts.values - counts.followed[:, 0]
        busy = _how_busy(traffic, counts, time, unknown)
        covariance = traffic.covariance(counts, counts, busy) + counts.followed_covariance(counts)
        errors = noise_at(counts.noise, busy * (usual + STRAYS) + counts.followed[:, 0])
        covariance[np.diag_indices(len(errors))] += errors + NUGGET * covariance.diagonal()
        root = linalg.cholesky(covariance, lower=True, check_finite=False)
        return LinearEstimate(time, counts, busy, root, _whiten(root, unknown - usual))

    def numbers(self, traffic: Traffic, time: float, followed: Numbers) -> Numbers:
        """At each place, now or later. `followed` are those there who are known by other means."""
        usual, counts = traffic.means, self.counts
        targets = Points(np.full(len(usual), time), np.arange(len(usual)))
        cross = traffic.covariance(counts, targets, self.busy) + counts.followed_covariance(targets)
        gain = _whiten(self.root, cross)
        prior = traffic.covariance(targets, targets, self.busy).diagonal() + followed.variance
        variance = np.maximum(prior - np.square(gain).sum(0), 0.0)
        mean = usual + followed.mean + self.residuals @ gain

        least, now = np.zeros(len(usual)), counts.times == time
        np.maximum.at(least, counts.places[now], counts.least[now])
        # A linear estimate can fall below what is possible.
        expected = self.busy * (usual + STRAYS) + followed.mean
        mean = np.maximum(mean, least + np.minimum(LEAST_SHARE * expected, variance))
        # Its variance is right on average, but a place that is fuller is also less certain.
        return Numbers(followed.places, mean, variance * (1 + mean / expected) / 2, least)

    def rates(self, traffic: Traffic) -> tuple[Array, Array]:
        """The mean and variance of the present arrival rate at each source."""
        gain = _whiten(self.root, traffic.rate_covariance(self.time, self.counts, self.busy).T)
        mean = np.maximum(traffic.rates + self.residuals @ gain, 0.0)
        return mean, np.maximum(traffic.rate_variance(self.busy) - np.square(gain).sum(0), 0.0)


def _how_busy(traffic: Traffic, counts: Counts, time: float, unknown: Array) -> float:
    """A ratio of recent averages, with one imagined agent so that it is never zero."""
    if not (traffic.arrivals.level or traffic.arrivals.surges):
        return 1.0
    weights = (1 + (time - counts.times) / traffic.arrivals.burst_time) ** -2
    weights /= np.bincount(counts.counters, weights)[counts.counters]
    usual = traffic.means[counts.places]
    return float((1 + max(float(weights @ unknown), 0.0)) / (1 + weights @ usual))


def _whiten(root: Array, values: Array) -> Array:
    if not len(values):  # older versions of SciPy refuse this
        return values
    white: Array = linalg.solve_triangular(root, values, lower=True, check_finite=False)
    return white
