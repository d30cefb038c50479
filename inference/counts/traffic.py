"""The mean and covariance of the numbers at places, when agents arrive at rates that vary.

Given the rates, arrivals are a Poisson process, and each agent takes one of the simulated walks.
Campbell's theorem then gives the first two moments exactly, at any pair of places and times.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # which loads `fft` on first use

from inference.compiled import Array
from inference.counts.walks import WalkAverages
from inference.settings import setting

# So that a count is possible even where the program never goes, every place has this many agents
# of its own, who stay for this many steps.
STRAYS, STRAY_STEPS = 0.02, 10


@dataclass(frozen=True)
class Arrivals:
    """The prior of arrival rates, for `Kriging`. Times are in the model's unit.

    Spreads are standard deviations, as shares of the usual rate. With none, the rate is constant.
    """

    rate: float
    """The usual number of arrivals per unit of time, at all sources together."""
    level: float = setting(0.0, offered={"ge": 0, "le": 10})
    """The spread of slow changes that all sources share."""
    surges: float = setting(0.0, offered={"ge": 0, "le": 10})
    """The spread of quick changes that all sources share."""
    bursts: float = setting(0.0, offered={"ge": 0, "le": 10})
    """The spread of quick changes at one source, if it has an average share."""
    burst_time: float = setting(1.0, offered={"ge": 0.01, "le": 1e6})
    """The time for which surges and bursts keep 1/e of their correlation."""
    party: float = setting(1.0, offered={"ge": 1, "le": 100})
    """The size of the group in which the average agent arrives and stays."""
    misfit: float = setting(0.0, offered={"ge": 0, "le": 10})
    """The spread of the program's lasting error in the mean number at an average place."""
    slow_time: float = setting(math.inf, offered={"ge": 0.01, "le": 1e9})
    """As `burst_time`, for the level and the misfit."""


@dataclass(frozen=True)
class Points:
    """Places at times."""

    times: Array
    places: Array


class Traffic:
    """`busy` is the present rate over the usual one, which variances grow with."""

    def __init__(self, walks: WalkAverages, arrivals: Arrivals) -> None:
        self.arrivals, self.time_step = arrivals, walks.time_step
        self.rates = arrivals.rate * walks.shares
        """`[sources]`, the usual arrivals a unit of time."""
        each_step = arrivals.rate * walks.time_step
        by_source = each_step * walks.visits
        self.means: Array = by_source.sum((0, 1))
        """`[places]`, the usual numbers."""
        self._filling = walks.visits.sum(0).cumsum(0) * walks.time_step
        self._same_agents = arrivals.party * each_step * walks.revisits

        # A burst is as large at a quiet source as at a busy one, but rarer.
        used = walks.shares > 0
        own = np.diag(arrivals.bursts * used / np.sqrt(used.sum() * walks.shares + ~used))
        loadings = np.vstack([own, np.full(len(own), arrivals.surges)])
        responses = np.tensordot(loadings, by_source, 1)
        self._burst_steps = arrivals.burst_time / walks.time_step
        self._same_bursts = _filtered_covariance(responses, self._burst_steps)
        fading = np.exp(-np.arange(by_source.shape[1]) / self._burst_steps)
        self._with_bursts = loadings.T @ (fading @ responses)
        self._burst_variance = np.square(loadings).sum(0)

        together = each_step * walks.revisits[0]
        self._misfit = arrivals.misfit**2 * np.median(self.means) * together

    def covariance(self, first: Points, second: Points, busy: float) -> Array:
        """`[first, second]`."""
        after = second.times - first.times[:, None]
        rows, columns = first.places[:, None], second.places
        pairs = np.where(after < 0, columns, rows), np.where(after < 0, rows, columns)
        lags = np.abs(after) / self.time_step
        agents = _at_lags(self._same_agents, lags, *pairs)
        agents += STRAYS * (rows == columns) * np.exp(-lags / STRAY_STEPS)
        bursts = _at_lags(self._same_bursts, lags, *pairs, self._burst_steps)
        # These two change too slowly for the length of a stay to blur them.
        slow = self._level_variance(busy) * self.means[rows] * self.means[columns]
        slow += busy**2 * self._misfit[rows, columns]
        slow *= np.exp(-np.abs(after) / self.arrivals.slow_time)
        total: Array = busy * agents + busy**2 * bursts + slow
        return total

    def rate_covariance(self, time: float, earlier: Points, busy: float) -> Array:
        """`[sources, earlier]`: of the arrival rates at `time` with the numbers up to then."""
        ages, places = time - earlier.times, earlier.places
        bursts = busy**2 * self._with_bursts[:, places] * np.exp(-ages / self.arrivals.burst_time)
        level = self._level_variance(busy) * np.exp(-ages / self.arrivals.slow_time)
        total: Array = self.rates[:, None] * (bursts + level * self.means[places])
        return total

    def rate_variance(self, busy: float) -> Array:
        """`[sources]`."""
        total: Array = self.rates**2 * (busy**2 * self._burst_variance + self._level_variance(busy))
        return total

    def filled_after(self, span: float) -> Array:
        """`[places]`: the mean numbers who came within the last `span`, at a rate of one."""
        steps = min(round(span / self.time_step), len(self._filling))
        return self._filling[steps - 1] if steps else np.zeros_like(self.means)

    def _level_variance(self, busy: float) -> float:
        """It does not shrink when all is quiet, or the usual rate would pull the estimate up."""
        return (self.arrivals.level * max(1.0, busy)) ** 2


def _filtered_covariance(responses: Array, lifetime: float) -> Array:
    """`[lags, places, places]`, for `responses[inputs, ages, places]` to independent inputs.

    Each input has a variance of one, and a correlation of `exp(-lag / lifetime)`. Beyond the
    table's last lag, the result fades in the same way.
    """
    _, ages, places = responses.shape
    size = scipy.fft.next_fast_len(4 * ages, real=True)
    apart = np.minimum(np.arange(size), size - np.arange(size))
    power = scipy.fft.rfft(np.exp(-apart / lifetime)).real
    spectra = scipy.fft.rfft(responses, size, axis=1)
    table = np.empty((ages, places, places))
    for place in range(places):  # all at once would take eight times the memory
        cross = np.einsum("if,ifp->fp", power * spectra[..., place].conj(), spectra)
        table[:, place] = scipy.fft.irfft(cross, size, axis=0)[:ages]
    return table


def _at_lags(table: Array, lags: Array, first: Array, second: Array, fade: float = 1.0) -> Array:
    """Straight lines between whole lags keep a covariance valid. The last entry fades away."""
    last, places = len(table) - 1, table.shape[1]
    pair, whole = first * places + second, np.floor(lags)

    def at(lag: Array) -> Array:
        listed = np.minimum(lag, last)
        values: Array = table.take(listed.astype(np.int64) * places**2 + pair)
        return values * np.exp((listed - lag) / fade) if table[last].any() else values

    below = at(whole)
    between: Array = below + (lags - whole) * (at(whole + 1) - below)
    return between
