"""How far some rates are from their profiles, as dynamic Poisson models with a log link.

The log of each ratio is a sum of three Ornstein-Uhlenbeck processes: a burst, a drift and a base.
A bank of filters covers their sizes and time scales, and the size of the parties in which agents
come. Each filter is updated as in West, Harrison and Migon (1985).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import gammaln

from inference.compiled import Array

# Each is a time in seconds, and a standard deviation.
BURSTS = ((60.0, 0.02), *product((15.0, 50.0, 150.0, 500.0, 3000.0), (0.3, 0.55, 0.95)))
DRIFTS = ((1800.0, 0.03), (1800.0, 0.4), (21_600.0, 0.4))
BASE = (30 * 86_400.0, 0.3)
PARTIES = (1.0, 2.0, 6.0)
_BANK = [*product(BURSTS, DRIFTS, PARTIES)]
TIMES, SPREADS = np.array([(burst, drift, BASE) for burst, drift, _ in _BANK]).T
"""`[3, bank]`."""
PARTY = np.array([party for *_, party in _BANK])
RENEWAL = 1e-4  # the chance at each count that another filter of the bank has become the right one
FARTHEST = 3.0  # standard deviations, since a log-normal tail would swamp the mean of the draws
LEAST, ONES = 1e-9, np.ones(3)


@dataclass(frozen=True)
class Levels:
    mean: Array
    """`[series, 3, bank]`."""
    covariance: Array
    """`[series, 3, 3, bank]`."""
    weights: Array
    """`[series, bank]`."""
    times: Array
    """`[series]`: when each was last counted, or NaN."""

    @staticmethod
    def at_first(series: int, spread: float) -> Levels:
        """Ratios near one, whose logarithms are in doubt by `spread`."""
        variances = np.vstack([SPREADS[:2] ** 2, np.full(len(PARTY), spread**2)])
        parts = (
            -variances / 2 * [[0], [0], [1]],
            np.eye(3)[..., None] * variances,
            np.full(len(PARTY), 1 / len(PARTY)),
            np.array(np.nan),
        )
        return Levels(*(np.repeat(part[None], series, 0) for part in parts))

    def where(self, chosen: Array, other: Levels) -> Levels:
        """With the `chosen` series taken from `other`."""
        pairs = zip(vars(other).values(), vars(self).values(), strict=True)
        return Levels(*(np.where(chosen, new.T, old.T).T for new, old in pairs))

    def ahead(self, time: float, spans: Array) -> Predicted:
        """Each ratio's mean over the last `spans` seconds up to `time`."""
        gaps = np.nan_to_num(time - spans - self.times).clip(min=0)
        start = self._after(gaps) if gaps.max() > 1e-6 else self
        kept, share, own, joint = _averaging(spans[:, None, None] / TIMES)
        towards = np.einsum("sijb,sjb->sib", start.covariance, share)
        # The mean of a quick burst's exponential is not the exponential of its mean.
        lost = SPREADS**2 * (1 - share**2 - own)
        centre = (share * start.mean + (lost - SPREADS**2 * [[1], [1], [0]]) / 2).sum(1)
        variance = (share * towards + SPREADS**2 * own).sum(1)
        moved = replace(start._after(spans), times=np.full(len(spans), time))
        return Predicted(moved, centre, variance, kept * towards + SPREADS**2 * joint)

    def _after(self, seconds: Array) -> Levels:
        kept = np.exp(-seconds[:, None, None] / TIMES)
        fresh = np.eye(3)[..., None] * (SPREADS**2 * (1 - kept**2))[:, None]
        covariance = kept[:, None] * self.covariance * kept[:, :, None] + fresh
        return replace(self, mean=kept * self.mean, covariance=covariance)

    @property
    def party(self) -> Array:
        """`[series]`: the variance of a count over its mean, given its rate."""
        return np.asarray(self.weights @ PARTY)

    def draw(self, edges: Array, draws: int, random: np.random.Generator) -> Array:
        """`[bins, draws, series]`: each ratio's mean between each two `edges`. The draws come in
        antithetic pairs."""
        now = self._after(np.nan_to_num(edges[0] - self.times).clip(min=0))
        count, half = len(self.times), -(-draws // 2)
        marks = random.permuted(np.tile((np.arange(half) + 0.5) / half, (count, 1)), axis=1)
        members = (marks[..., None] > self.weights.cumsum(1)[:, None, :-1]).sum(-1).T
        series, spreads = np.arange(count), SPREADS.T[members]
        roots = np.linalg.cholesky(np.moveaxis(now.covariance, -1, 1) + LEAST * np.eye(3))
        shocks = random.standard_normal((len(edges), half, count, 3)).clip(-FARTHEST, FARTHEST)
        off = np.einsum("dsij,dsj->dsi", roots[series, members], shocks[0])
        centre = now.mean[series, :, members]
        kept, share, own, _ = _averaging(np.diff(edges)[:, None, None] / TIMES.T)
        # One shock serves for a bin's mean and for its end, which it moves by their covariance.
        lost = SPREADS.T**2 * (1 - share**2 - own - [1, 1, 0]) / 2
        tables = np.stack([kept, share, own**0.5, np.sqrt(1 - kept**2), lost], 1)
        logs = np.empty((len(edges) - 1, 2, half, count))
        for (keeps, shares, means, ends, lost), shock, log in zip(
            tables[:, :, members], shocks[1:] * spreads, logs, strict=True
        ):
            middle, away = (shares * centre + lost) @ ONES, (shares * off + means * shock) @ ONES
            log[0], log[1] = middle + away, middle - away
            centre, off = keeps * centre, keeps * off + ends * shock
        return np.exp(logs).reshape(len(logs), -1, count)[:, :draws]


@dataclass(frozen=True)
class Predicted:
    """The levels before some counts. `centre` and `variance` are of each count's log ratio."""

    levels: Levels
    centre: Array
    variance: Array
    cross: Array
    """The covariance of the state with that log ratio."""

    def _gamma(self, usual: Array) -> tuple[Array, Array]:
        """The shape and the mean of the gamma law that has the moments of this log-normal one."""
        mean = np.exp(self.centre + self.variance / 2) * usual[:, None] + LEAST
        return 1 / np.expm1(self.variance), mean

    def moments(self, usual: Array) -> tuple[Array, Array]:
        """The mean and variance of each count, where the profile expects `usual`."""
        (shape, mean), weights = self._gamma(usual), self.levels.weights
        first = (weights * mean).sum(1)
        return first, (weights * (PARTY * mean + mean**2 * (1 + 1 / shape))).sum(1) - first**2

    def given(self, counts: Array, usual: Array) -> Levels:
        (shape, mean), before = self._gamma(usual), self.levels
        logs = log_chance(counts[:, None], mean, PARTY * mean + mean**2 / shape)
        weights = before.weights * np.exp(logs - logs.max(1, keepdims=True))
        weights = (1 - RENEWAL) * weights / weights.sum(1, keepdims=True) + RENEWAL / len(PARTY)
        after = shape + counts[:, None] / PARTY
        narrowed = self.variance - np.log1p(1 / after)
        shift = np.log(after / (shape + mean / PARTY)) + narrowed / 2
        gain = self.cross / self.variance[:, None]
        covariance = before.covariance - gain[:, None] * (gain * narrowed[:, None])[:, :, None]
        return Levels(before.mean + gain * shift[:, None], covariance, weights, before.times)


def log_chance(count: Array | float, mean: Array, variance: Array) -> Array:
    """Of a negative binomial law, without the term that depends on the count alone."""
    excess = (variance / mean - 1).clip(min=1e-6)
    size = mean / excess
    ways = gammaln(count + size) - gammaln(size)
    return np.asarray(ways + count * np.log(excess) - (count + size) * np.log1p(excess))


def _averaging(span: Array) -> tuple[Array, Array, Array, Array]:
    """For a process of unit variance and time, over a `span`: the shares of its start that its end
    and its mean keep, the fresh variance of that mean, and its fresh covariance with the end."""
    span = span.clip(min=LEAST)
    kept, share = np.exp(-span), -np.expm1(-span) / span
    own = np.where(span < 1e-3, 2 * span / 3, 2 * (1 - share) / span - share**2)
    return kept, share, own, share * (1 - kept)
