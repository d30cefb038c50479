"""Whittle likelihoods of the rate at which agents come and of their stays, from regular counts.

Each agent's path is independent, so the counts are a linear filter of the arrivals, with a noise
that Campbell's theorem gives. A factor on that noise, as from parties, is integrated out.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy  # which loads each of its parts on first use

from inference.compiled import Array
from inference.counts.walks import WalkAverages

Parameters = Mapping[str, float]
LINGERING = 6.0  # times the usual stay
LINGERERS, CHANCES = (0.0, 0.05, 0.12, 0.22, 0.35, 0.5), np.array([45, 15, 15, 12, 8, 5]) / 100
NEAR = 10.0  # the log likelihood that a grid spans
LAW_MISFIT = 0.035  # in the log of the mean stay, since real stays follow no such law exactly
BATCHES, BANDS, MOST_LAGS = 12, 96, 2048
MISFIT = 0.02  # of the departures that are foreseen, as a standard deviation


class Whittle(NamedTuple):
    log_likelihood: float
    power: Array
    """Of the residuals, over what was expected, from the lowest frequency up."""
    weights: Array
    """The degrees of freedom of each."""


def stay_law(values: Parameters, times: Array) -> tuple[Array, Array]:
    """The share who are still inside at each age, and the mean time that was spent by then.

    Most stays are gamma, with the relative spread `stay_spread`. A share `lingering` of all the
    time inside is spent by a few, whose stays are exponential and far longer.
    """
    long, shape = values["lingering"], values["stay_spread"] ** -2
    few = long / (long + LINGERING * (1 - long))
    usual = values["stay"] / (1 + few * (LINGERING - 1))
    staying, late = (
        scipy.special.gammaincc(shape, times * shape / usual),
        -times / (LINGERING * usual),
    )
    spent = times * staying + usual * scipy.special.gammainc(shape + 1, times * shape / usual)
    return (
        (1 - few) * staying + few * np.exp(late),
        (1 - few) * spent - few * LINGERING * usual * np.expm1(late),
    )


class DoorSpectra:
    """`counts` are `[2, times]`, in and out, in each `gap`. Each agent is counted with the chance
    `detection`. The arrivals may vary in any way, since the departures are taken given them."""

    def __init__(self, counts: Array, gap: float, detection: float) -> None:
        self._gap, self._detection, self._size = gap, detection, counts.shape[1]
        # A crowd that is followed until it has gone ends with a spell in which nobody comes.
        busy = np.trim_zeros(counts[0])
        self._arrivals = busy if (self._size - len(busy)) * busy.mean() > 5 else counts[0]
        self._counts, (self._means, (waves, self._out)) = counts, _transformed(counts)
        smooth = scipy.ndimage.uniform_filter1d(np.abs(waves) ** 2, 31)
        self._power = smooth.clip(min=self._means[0])
        self._stays, self._heights, self._shapes = self._tabulated()

    def __call__(self, values: Parameters) -> float:
        """With the shape of the stays integrated out."""
        rate = _log_student(self._arrivals, values["arrival_rate"] * self._gap * self._detection)
        blur = max(LAW_MISFIT, self._stays[1] - self._stays[0])
        apart = (np.log(values["stay"]) - self._stays) / blur
        return rate + float(scipy.special.logsumexp(self._heights - apart**2 / 2))

    def shaped(self, values: Parameters) -> Parameters:
        """With the likeliest `stay_spread` and `lingering` for their `stay`."""
        spread, lingering = self._shapes[np.abs(self._stays - np.log(values["stay"])).argmin()]
        return {**values, "stay_spread": spread, "lingering": lingering}

    def residuals(self, values: Parameters) -> Whittle:
        return self._of_departures(self.shaped(values))

    def _tabulated(self) -> tuple[Array, Array, Array]:
        """Log stays, their log likelihoods and their best shapes, from grids that close in."""
        stays, spreads = np.log([1.0, 86_400.0]), np.log([0.08, 2.0])
        for size, shares in ((96, LINGERERS[:1]), (32, LINGERERS), (32, LINGERERS)):
            stays, spreads = (
                np.linspace(stays[0], stays[-1], size),
                np.linspace(spreads[0], spreads[-1], 8),
            )
            shapes = [(float(np.exp(spread)), share) for spread in spreads for share in shares]
            names, grid = ("stay", "stay_spread", "lingering"), product(np.exp(stays), shapes)
            found = [
                self._of_departures(dict(zip(names, (a, *b), strict=True)))[0] for a, b in grid
            ]
            heights = np.reshape(found, (size, len(spreads), len(shares)))
            heights += np.log(CHANCES[: len(shares)]) - 2 * (spreads[:, None] - np.log(0.45)) ** 2
            flat = heights.reshape(size, -1)
            table = stays, scipy.special.logsumexp(flat, 1), np.array(shapes)[flat.argmax(1)]
            near = heights.max(2) > heights.max() - NEAR
            stays, spreads = _around(stays, near.any(1)), _around(spreads, near.any(0))
            stays[-1] += np.log(2) * (len(shares) == 1)  # those who linger add to the mean
        return table

    def _of_departures(self, values: Parameters) -> Whittle:
        (came, went), (entered, left), size = self._means, self._counts, self._size
        # The chances that someone who came in one gap is still inside after each later one.
        lags = int(min(size, 3 + 60 * values["stay"] / self._gap))
        inside = np.diff(stay_law(values, self._gap * np.arange(lags + 1))[1]) / self._gap
        leaving = -np.diff(inside, prepend=1)
        foreseen = scipy.signal.fftconvolve(entered, leaving)[:size]
        # Those who were inside at the start came at some rate that the first departures show.
        miss = (left - went / came * foreseen)[:lags]
        foreseen[:lags] += inside * max(inside @ miss / (inside @ inside + 1e-9), 0) * came / went
        (mean,), (waves,) = _transformed(foreseen[None])
        ratio, slope = went / mean, 1 - (1 - self._detection) * came / self._power
        gain = np.abs(ratio * scipy.fft.rfft(leaving, size)[1 : len(waves) + 1]) ** 2
        noise = went + gain * (self._power - came - slope**2 * self._power)
        noise = noise.clip(min=0.02 * went) + MISFIT**2 * gain * self._power
        power = np.abs(self._out - ratio * slope * waves) ** 2 / noise
        shape = -np.log(noise).sum() - len(power) * np.log(power.mean())
        return Whittle(shape, power, np.ones(len(power)))


class ZoneSpectra:
    """`counts` are `[places, times]`, one each `gap`, of those present. The `walks` say where they
    go, and `stay` stretches them in time. Their first place must hold everyone, and is not counted.
    The arrivals have bursts of the relative size `bursts`, which last for `burst_time`."""

    def __init__(self, counts: Array, gap: float, detection: float, walks: WalkAverages) -> None:
        self._gap, self._detection, self._total, step = (
            gap,
            detection,
            counts.sum(0),
            walks.time_step,
        )
        self._means, waves = _transformed(counts)
        starts = np.unique(np.geomspace(1, waves.shape[1] + 1, BANDS).astype(int))[:-1] - 1
        bands = np.split(waves, starts[1:], axis=1)
        self._products = np.array([band @ band.conj().T for band in bands])
        self._sizes = np.array([band.shape[1] for band in bands])
        self._angles = 2 * np.pi * (starts + (self._sizes + 1) / 2) / counts.shape[1]
        self._step, self.stay = step, float(walks.visits[..., 0].sum() - 0.5) * step
        """The walks' mean stay."""
        self._revisits = np.pad(walks.revisits[:, 1:, 1:] * step, ((0, 1), (0, 0), (0, 0)))
        # A burst is as large at a quiet source as at a busy one, but rarer.
        used = walks.shares > 0
        scale = step / np.sqrt(used.sum() * walks.shares[used])
        self._visits = walks.visits[used, :, 1:].swapaxes(0, 1) * scale[:, None]

    def __call__(self, values: Parameters) -> float:
        return self.residuals(values).log_likelihood

    def residuals(self, values: Parameters) -> Whittle:
        stretch, places, seen = values["stay"] / self.stay, len(self._means), self._detection
        rate, each = values["arrival_rate"] * stretch * seen, self._gap / stretch / self._step
        ages = each * np.arange(min(int((len(self._revisits) - 1) / each) + 1, MOST_LAGS))
        below, share = (
            np.minimum(ages.astype(int), len(self._revisits) - 2),
            ages[:, None, None] % 1,
        )
        lagged = self._revisits[below] * (1 - share) + self._revisits[below + 1] * share
        lagged[0] /= 2
        waves = np.exp(1j * np.outer(self._angles, np.arange(len(ages))))
        half = np.tensordot(waves * (1 - np.arange(len(ages)) / MOST_LAGS), lagged, 1)
        spectra = rate * seen * (half + half.conj().swapaxes(1, 2))
        phases = np.exp(-1j * np.outer(self._angles / each, np.arange(len(self._visits))))
        responses, lasting = np.tensordot(phases, self._visits, 1), values["burst_time"] / self._gap
        bursts = (rate * values["bursts"]) ** 2 * 2 * lasting / (1 + (lasting * self._angles) ** 2)
        spectra += bursts[:, None, None] * (responses.swapaxes(1, 2) @ responses.conj())
        # The walks' errors in each place's share are taken out, and leave some noise.
        usual = rate * self._revisits[0].diagonal()
        scale = np.sqrt((self._means + 0.02) / (usual + 0.02))
        scale *= np.sqrt(usual.sum() / self._means.sum())
        spectra = scale[:, None] * spectra * scale + np.diag((1.02 - seen) * self._means + 0.02)
        power = np.linalg.solve(spectra, self._products).trace(axis1=1, axis2=2).real
        freedom = places * self._sizes
        shape = -self._sizes @ np.linalg.slogdet(spectra)[1] - freedom.sum() * np.log(power.sum())
        return Whittle(shape + _log_student(self._total, usual.sum()), power / freedom, freedom)


def _around(axis: Array, chosen: Array) -> Array:
    """The ends of the `chosen` part of a grid, and one step more."""
    return np.asarray(axis[chosen][[0, -1]] + (axis[1] - axis[0]) * np.array([-1, 1]))


@lru_cache(1)
def _taper(size: int) -> Array:
    return np.asarray(scipy.signal.windows.tukey(size + 2, 0.2)[1:-1])


def _transformed(counts: Array) -> tuple[Array, Array]:
    """Each series' mean, and its tapered Fourier coefficients, whose squares are its spectrum."""
    taper = _taper(counts.shape[1])
    means = counts @ taper / taper.sum()
    waves = scipy.fft.rfft((counts - means[:, None]) * taper) / np.linalg.norm(taper)
    return means, waves[:, 1 : (counts.shape[1] + 1) // 2]


def _log_student(series: Array, mean: float) -> float:
    """Of the series' mean, whose error comes from the means of some batches, and is at least
    Poisson's."""
    batches = [each.mean() for each in np.array_split(series, min(BATCHES, len(series)))]
    variance = max(np.var(batches) / max(len(batches) - 1, 1), series.mean() / len(series))
    # In logarithms, so that a rate near zero is not held to be nearly as good.
    miss = np.log(mean / series.mean()) ** 2 * series.mean() ** 2 / variance
    return float(-BATCHES / 2 * np.log1p(miss / (BATCHES - 1)))
