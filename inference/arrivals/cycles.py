"""Finds a cycle in one source's recent counts, such as a train every ten minutes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from inference.compiled import Array

SHORTEST = 3  # bins in a period
CELLS = 3  # for each bin, since the bins fall differently in each period
BLUR = (0.4, 1.0, 0.4)
SURE = 4.5  # standard errors by which counts a period apart must be correlated
KEPT = 0.65  # of that, for a cycle to be kept
NEARLY = 0.9  # of the best correlation, at which a shorter period is preferred
REMEMBERED = 24  # periods, over which a cycle's shape fades
FLAT_WORTH = 0.5  # agents in all, spread evenly, so that no phase is impossible


@dataclass(frozen=True)
class Cycle:
    """A function of time that repeats, and is constant in each of its equal cells."""

    start: float
    period: float
    values: Array

    def means(self, edges: Array) -> Array:
        """Its mean between each two `edges`."""
        turns, phases = np.divmod((edges - self.start) / self.period, 1)
        sums = np.append(0, self.values.cumsum()) / len(self.values)
        within = np.interp(phases, np.linspace(0, 1, len(sums)), sums)
        gained = np.diff(turns) * sums[-1] + np.diff(within)
        return np.asarray(gained * self.period / np.diff(edges).clip(min=1e-9)).clip(min=0)


def cycle_in(times: Array, counts: Array, usual: Array, had_one: bool = False) -> Cycle | None:
    """The cycle, with a mean of one, if there clearly is one. `counts` are running totals at the
    `times`, and `usual` are those that would be expected with no cycle."""
    if len(times) <= 3 * SHORTEST or not counts[-1] > counts[0]:
        return None
    width = float(np.median(np.diff(times)))
    bins = min(int((times[-1] - times[0]) / width + 1e-6), len(times))

    def binned(start: float, step: float, count: int) -> tuple[Array, Array]:
        edges = start + step * np.arange(count + 1)
        return np.diff(np.interp(edges, times, counts)), np.diff(np.interp(edges, times, usual))

    came, expected = binned(times[-1] - bins * width, width, bins)
    level = came.sum() / max(expected.sum(), 1e-300)
    # Blurred, so that a short pulse matches itself though it falls across two bins.
    roots = np.sqrt([np.convolve(each, BLUR, "valid") + 0.375 for each in (came, level * expected)])
    if not (lag := _repeating_lag(roots[0] - roots[1], SURE * (KEPT if had_one else 1))):
        return None

    cells = CELLS * lag

    def folded(period: float) -> tuple[Array, Array]:
        turns = min(int(np.ceil(bins / lag)), 2 * REMEMBERED)
        fading = np.exp((np.arange(turns) + 1 - turns) / REMEMBERED)
        parts = binned(times[-1] - turns * period, period / cells, turns * cells)
        came, expected = (fading @ part.reshape(turns, cells) for part in parts)
        return came + FLAT_WORTH / cells, expected + FLAT_WORTH / cells / level

    def sharpness(period: float) -> float:
        came, expected = folded(period)
        return float(came @ np.log(came / expected * expected.sum() / came.sum()) / came.sum())

    period = lag * width
    for step in width / np.array([4, 16, 64, 256]):
        period = max(period + step * np.array([0, -1, 1, -2, 2, -3, 3]), key=sharpness)
    shape = np.divide(*folded(period))
    return Cycle(float(times[-1]), float(period), shape / shape.mean())


def _repeating_lag(series: Array, sure: float) -> int:
    """The shortest lag at which the series repeats, early on as well as lately. Zero if none."""
    size = len(series)
    series = series - series.mean()
    products = np.correlate(series, series, "full")[size - 1 :]
    if not products[0] > 0:
        return 0
    # A slow change of level is correlated at short lags too. A cycle falls away and comes back.
    lags = np.arange(int(size / 2.2) + 2)
    squares = np.append(0, np.square(series).cumsum())
    early, late = squares[size - lags], squares[-1] - squares[lags]
    likeness = products[lags] / np.sqrt(early * late + 1e-300)
    rise = likeness - np.minimum.accumulate(likeness).clip(min=0)
    inner = rise[1:-1]
    peaks = lags[1:-1][(inner >= rise[:-2]) & (inner > rise[2:]) & (lags[1:-1] >= SHORTEST)]
    if not len(peaks) or not rise[peaks].max() > 0:
        return 0
    # A period that is no whole number of bins shares its peak between two lags.
    heights = rise[peaks] + np.abs(rise[peaks - 1] - rise[peaks + 1]) / 2
    lag = int(peaks[np.argmax(heights >= NEARLY * heights.max())])
    trough = int(likeness[: lag + 1].argmin())
    floor = max(likeness[trough], 0.0)
    near = ((likeness[1:trough] - floor) / (1 - floor)).clip(min=0)
    independent = (size - lag) / (1 + 2 * np.square(near).sum())  # by Bartlett's formula
    halves = np.array_split(np.stack([series[:-lag], series[lag:]]), 2, axis=1)
    least = min(_correlation(*half) for half in halves) - floor
    return lag * bool(np.arctanh(np.clip(least, 0, 0.999)) * independent**0.5 > sure)


def _correlation(first: Array, second: Array) -> float:
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second / np.sqrt((first @ first) * (second @ second) + 1e-300))
