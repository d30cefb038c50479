"""A distribution over whole numbers that has a given mean and variance."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammaln, xlogy

from inference.compiled import Array

TAIL = 12  # standard deviations that are kept above the mean
ALMOST_POISSON = 1e-6
NOBODY = 1e-100  # the square of a much smaller mean is zero


def count_chances(mean: float, variance: float, least: int = 0) -> Array:
    """The probabilities of 0, 1, 2..., with none below `least`.

    Above Poisson's variance it is negative binomial. Below, it is some who are sure, one in doubt
    and a Poisson number more, which is exact where a count has missed some of a Poisson crowd.
    """
    mean = max(mean - least, 0.0)
    values = np.arange(math.ceil(mean + TAIL * (math.sqrt(variance) + 1)))
    if mean > NOBODY and variance > mean * (1 + ALMOST_POISSON):
        chances = _negative_binomial(values, mean, variance)
    else:
        sure, remainder = divmod(max(mean - variance, 0.0), 1)
        doubtful = min(math.sqrt(remainder), mean - sure)
        more = max(mean - sure - doubtful, 0.0)
        poisson = np.exp(xlogy(values, more) - more - gammaln(values + 1))
        chances, least = np.convolve(poisson, [1 - doubtful, doubtful]), least + int(sure)
    return np.concatenate([np.zeros(least), chances / chances.sum()])


def _negative_binomial(values: Array, mean: float, variance: float) -> Array:
    success, size = mean / variance, mean**2 / (variance - mean)
    ways = gammaln(values + size) - gammaln(size) - gammaln(values + 1)
    chances: Array = np.exp(ways + size * math.log(success) + values * math.log1p(-success))
    return chances
