"""How many agents are at each of some places."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import gammaln, xlogy

from inference.compiled import Array

TAIL = 12  # standard deviations that are kept above the mean
ALMOST_POISSON = 1e-6
NOBODY = 1e-100  # the square of a much smaller mean is zero


@dataclass(frozen=True)
class Numbers:
    """A belief about the number of agents at each place. The arrays are `[places]`."""

    places: Sequence[str]
    mean: Array
    variance: Array
    least: Array
    """A lower bound on each number."""
    draws: Array | None = None
    """`[chains, draws, places]`, if the method drew all the numbers together."""

    @staticmethod
    def drawn(places: Sequence[str], draws: Array) -> Numbers:
        """The belief that these draws of whole numbers, `[chains, draws, places]`, represent."""
        return Numbers(places, draws.mean((0, 1)), draws.var((0, 1)), draws.min((0, 1)), draws)

    @staticmethod
    def pool(chains: Sequence[Numbers]) -> Numbers:
        """The equal mixture of several chains' beliefs."""
        draws = [chain.draws for chain in chains if chain.draws is not None]
        means = np.array([chain.mean for chain in chains])
        variance = np.mean([chain.variance for chain in chains], 0) + means.var(0)
        least = np.min([chain.least for chain in chains], 0)
        return Numbers(
            chains[0].places,
            means.mean(0),
            variance,
            least,
            np.concatenate(draws) if draws else None,
        )

    def select(self, rows: Array, names: Sequence[str]) -> Numbers:
        """The belief at the places `rows`, under new `names`. It drops any draws."""
        return Numbers(names, self.mean[rows], self.variance[rows], self.least[rows])

    def chances(self) -> list[Array]:
        """For each place, the probabilities of 0, 1, 2..."""
        if self.draws is not None:
            by_place = np.moveaxis(self.draws, -1, 0)
            return [np.bincount(draws.ravel()) / draws.size for draws in by_place]
        columns = self.mean.tolist(), self.variance.tolist(), self.least.astype(int).tolist()
        return list(map(count_chances, *columns))

    def sample(self, count: int) -> Array:
        """Draws `[chains, draws, places]`: the stored ones, or else `count` independent ones."""
        if self.draws is not None:
            return self.draws
        drawn = [torch.from_numpy(law).multinomial(count, True) for law in self.chances()]
        return torch.stack(drawn, -1).unsqueeze(0).numpy()


def count_chances(mean: float, variance: float, least: int = 0) -> Array:
    """The probabilities of 0, 1, 2..., with this mean and variance and none below `least`.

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
