"""Whether Markov chains have mixed (Vehtari et al. 2021), cheap enough to ask at every update."""

import math

import numpy as np
from scipy.special import ndtri

from inference.compiled import Array

GOOD_R_HAT, GOOD_ESS = 1.05, 100


def has_mixed(r_hat: float, ess: float) -> bool:
    return r_hat <= GOOD_R_HAT and ess >= GOOD_ESS


def mixing(draws: Array) -> tuple[float, float]:
    """The worst split R-hat and the least bulk ESS of `[chains, draws, series]`.

    A series that never varies says nothing; if none varies, the chains are taken at their word.
    """
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    varied = [series for series in np.moveaxis(split, -1, 0) if np.ptp(series)]
    if not varied:
        return 1.0, float(len(split) * half)
    scores = np.stack([_normal_scores(series) for series in varied])
    centred = scores - scores.mean(-1, keepdims=True)
    power = np.abs(np.fft.rfft(centred, 2 * half)) ** 2
    autocovariance = np.fft.irfft(power.mean(1))[:, :half] / half
    within = autocovariance[:, 0] * half / (half - 1)
    pooled = autocovariance[:, 0] + scores.mean(-1).var(-1, ddof=1)
    # Chains stuck apart have no variance within: a large R-hat, and not a division by zero.
    r_hat = np.sqrt(pooled / np.maximum(within, 1e-6 * pooled))
    correlation = 1 - (within[:, None] - autocovariance) / pooled[:, None]
    correlation[:, 0] = 1
    total = len(split) * half
    longest = max(_correlation_time(correlation).max(), 1 / math.log10(total))
    return float(r_hat.max()), float(total / longest)


def _normal_scores(series: Array) -> Array:
    """Each value's rank among all the chains, as a normal quantile. Ties share a rank."""
    _, which, ties = np.unique(series.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    scores: Array = ndtri((ranks - 3 / 8) / (series.size + 1 / 4))
    return scores[which].reshape(series.shape)


def _correlation_time(correlation: Array) -> Array:
    """Geyer's initial monotone sequence, for each row of autocorrelations."""
    pairs = correlation[:, :-1:2] + correlation[:, 1::2]
    times: Array = 2 * np.minimum.accumulate(pairs, axis=1).clip(min=0).sum(1) - 1
    return times
