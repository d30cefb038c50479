"""Resampling, column by column: a column is one agent's particles, or the whole crowd's."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


def effective_size(weights: Tensor) -> Tensor:
    """Kish's effective sample size of each column of `[particles, columns]`."""
    return weights.sum(0).square() / weights.square().sum(0)


def offspring_counts(weights: Tensor, offsets: Tensor, draws: int) -> Tensor:
    """How many of `draws` evenly spaced points fall to each particle (Malleson 2020, eq. 5, 6).

    `offsets` holds one uniform number for each column.
    """
    cumulative = weights.cumsum(0)
    below = (cumulative / cumulative[-1] * draws + offsets).floor().clamp(max=draws).long()
    return below.diff(dim=0, prepend=torch.zeros_like(below[:1]))


def systematic(weights: Tensor, offsets: Tensor, draws: int) -> Tensor:
    """The chosen particles in order, `[draws, columns]`."""
    return _repeated(offspring_counts(weights, offsets, draws)).reshape(-1, draws).T


def systematic_in_place(weights: Tensor, offsets: Tensor) -> Tensor:
    """As `systematic`, but a survivor keeps its row, and copies fill the rows of the dead.

    Neighbours interact within a row, so this keeps as much of their dependence as it can.
    """
    particles, columns = weights.shape
    counts = offspring_counts(weights, offsets, particles)
    ancestors = torch.arange(particles).repeat(columns, 1)
    ancestors.masked_scatter_(counts.T == 0, _repeated((counts - 1).clamp(min=0)))
    return ancestors.T


def stratum_masses(weights: Tensor, strata: Tensor) -> Tensor:
    """For each particle, the total weight of those in its column that share its stratum."""
    totals = weights.new_zeros(int(strata.max()) + 1, weights.shape[1])
    return totals.scatter_add_(0, strata, weights).gather(0, strata)


def _repeated(counts: Tensor) -> Tensor:
    """Each particle's index, as often as it is counted, one column after another."""
    particles, columns = counts.shape
    indices = np.tile(np.arange(particles), columns)
    return torch.from_numpy(np.repeat(indices, counts.T.flatten().numpy()))
