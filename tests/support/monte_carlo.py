"""Tolerances that come from the spread of independent runs.

Noisy runs would agree with anything, so each caller also says `within` what distance a bias has to
show: one number, or one for each value.
"""

import numpy as np
from scipy import stats

# The chance that a right method fails one comparison, whatever the number of values in it.
FALSE_ALARM = 1e-3


class Disagreement(AssertionError):
    pass


class TooNoisy(AssertionError):
    """It is no `Disagreement`, so noise cannot pass for the catching of a wrong method."""


def assert_unbiased(runs, exact, what, *, within):
    """`runs` is `[runs, ...]`. Each mean must be within Student's bound of `exact`."""
    runs = np.asarray(runs, dtype=float)
    error = runs.std(0, ddof=1) / np.sqrt(len(runs))
    _judge(runs.mean(0) - np.asarray(exact), error, len(runs) - 1, what, within)


def assert_same_mean(first, second, what, *, within):
    """Two sets of runs, `[runs, ...]` each."""
    first, second = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    error = np.sqrt(first.var(0, ddof=1) / len(first) + second.var(0, ddof=1) / len(second))
    _judge(first.mean(0) - second.mean(0), error, min(len(first), len(second)) - 1, what, within)


def assert_same_mean_as_published(runs, mean, sd, count, what, *, within):
    runs = np.asarray(runs, dtype=float)
    error = np.sqrt(runs.var(0, ddof=1) / len(runs) + np.square(sd) / count)
    _judge(runs.mean(0) - np.asarray(mean), error, min(len(runs), count) - 1, what, within)


def _judge(difference, error, freedom, what, within):
    bound = stats.t.isf(FALSE_ALARM / 2 / np.size(difference), freedom)
    errors = np.abs(difference) / (error + 1e-12)
    if not np.all(errors <= bound):
        raise Disagreement(f"{what}: {np.max(errors):.1f} standard errors off, over {bound:.1f}")
    if not np.all((hidden := bound * error / np.asarray(within)) <= 1):
        raise TooNoisy(f"{what}: a bias of {np.max(hidden):.2f} times `within` could pass")
