"""95% intervals over independent trials. Give them one value a trial, never one a row."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import stats

LEVEL = 0.95
TAIL = (1 - LEVEL) / 2


class Interval(NamedTuple):
    """Formats as `value (low to high)`, or as the value alone if the trials were too few."""

    value: float
    low: float = math.nan
    high: float = math.nan

    def __format__(self, form: str) -> str:
        value, low, high = (format(number, form) for number in self)
        return value if math.isnan(self.low) else f"{value} ({low} to {high})"


def mean(values: ArrayLike) -> Interval:
    """By Student's t."""
    sample = _sample(values)
    if len(sample) < 2:
        return Interval(float(sample[0]) if len(sample) else math.nan)
    centre = float(sample.mean())
    reach = float(stats.t.ppf(1 - TAIL, len(sample) - 1) * stats.sem(sample))
    return Interval(centre, centre - reach, centre + reach)


def mean_share(values: ArrayLike) -> Interval:
    """The mean of each trial's own share, with an interval that stays between 0 and 1."""
    return Interval(*np.clip(mean(values), 0, 1).tolist())


def geometric_mean(values: ArrayLike) -> Interval:
    """For ratios, and for positive values that are skewed."""
    return Interval(*map(math.exp, mean(np.log(_sample(values)))))


def median(values: ArrayLike) -> Interval:
    """By order statistics. Below six trials it is their range, which covers less than 95%."""
    sample = np.sort(_sample(values))
    if len(sample) < 2:
        return mean(sample)
    outside = max(int(stats.binom.ppf(TAIL, len(sample), 0.5)) - 1, 0)
    return Interval(float(np.median(sample)), float(sample[outside]), float(sample[-1 - outside]))


def share(outcomes: ArrayLike) -> Interval:
    """Of true values, by Wilson's score."""
    sample = _sample(outcomes)
    if not len(sample):
        return Interval(math.nan)
    ends = stats.binomtest(int(sample.sum()), len(sample)).proportion_ci(LEVEL, "wilson")
    return Interval(float(sample.mean()), float(ends.low), float(ends.high))


Estimator = Callable[[ArrayLike], Interval]


def summarise(
    rows: pd.DataFrame, by: str | Sequence[str], column: str, estimator: Estimator = mean
) -> pd.DataFrame:
    """`value`, `low`, `high` and `trials` of a column, indexed by group."""
    groups = rows.groupby(by if isinstance(by, str) else list(by))[column]
    counts = groups.count()
    found = [estimator(values) for _, values in groups]
    return pd.DataFrame(found, counts.index, Interval._fields).assign(trials=counts)


def formatted(summary: pd.DataFrame, form: str = ".2f") -> pd.Series:
    """A summary's intervals as text."""
    ends = summary[list(Interval._fields)].to_numpy()
    return pd.Series([format(Interval(*row), form) for row in ends], summary.index)


def _sample(values: ArrayLike) -> NDArray[np.float64]:
    sample = np.asarray(values, dtype=float).ravel()
    kept: NDArray[np.float64] = sample[~np.isnan(sample)]
    return kept
