"""Draws of those who are yet to come, and the laws of the numbers that they make."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from inference import Array, Numbers
from ppl_abm.estimation.visits import Visits

ZONE_MISFIT = 0.15  # the least error of the walks in a zone, as a share of its number
REPEATS, MOST_PEOPLE = 4, 1e6

Law = tuple[Array, Array]
"""A mixture of counts: the mean of each draw, and the variance about it, `[..., draws, places]`."""


class Coming:
    """`means` and `party` are as an `ArrivalProcess` draws them. `edges` are seconds from now."""

    def __init__(
        self, edges: Array, means: Array, party: Array, random: np.random.Generator
    ) -> None:
        self._edges, self._means, self._party = edges, means, party
        self._misfit = np.outer([1, -1], random.standard_normal(means.shape[1] // 2)).reshape(-1, 1)

    def inside(
        self, visits: Visits, horizons: Array, places: Any, scale: Array | float, misfit: float
    ) -> Law:
        """The numbers at `places`, at each horizon. `misfit` is the walks' error on the floor."""
        chances = scale * visits.chances(self._edges, horizons, places)
        usual, flat = self._means.mean(1), (len(horizons), -1, chances.shape[-1])
        means = self._means.swapaxes(0, 1).reshape(len(self._misfit), -1) @ chances.reshape(flat)
        # A party comes together, and then spreads over the zones.
        more = (usual * (self._party - 1)).ravel() @ np.square(chances).reshape(flat)
        spread = np.where(np.arange(visits.spent.shape[-1]), max(ZONE_MISFIT, misfit), misfit)[
            places
        ]
        widening = 1 + more / means.mean(1).clip(min=1e-9)
        return means * np.exp(spread * self._misfit - spread**2 / 2), means * widening[:, None]

    def by(self, horizon: float) -> Law:
        """The numbers who have come by then, at each entrance and then at all."""
        means = self._means[: self._edges.searchsorted(horizon + 1e-9) - 1].sum(0)
        return np.c_[means, means.sum(1)], np.c_[self._party * means, means @ self._party]


def mixture(
    names: Sequence[str], means: Array, variances: Array, random: np.random.Generator
) -> Numbers:
    """Each draw is a Poisson number, made wider by a gamma or narrower by scaling."""
    mean, variance = means.mean(0).clip(min=0), means.var(0) + variances.mean(0)
    means = means.clip(1e-12, MOST_PEOPLE)
    ratio = (variances / means).clip(0, MOST_PEOPLE)
    excess = (ratio - 1).clip(min=1e-9)
    drawn = random.poisson(random.gamma(means / excess, excess, (REPEATS, *means.shape)))
    drawn = (means + (drawn - means) * np.sqrt(ratio.clip(max=1))).round().clip(0, MOST_PEOPLE)
    return Numbers(names, mean, variance, 0 * mean, drawn.astype(int).reshape(1, -1, len(mean)))
