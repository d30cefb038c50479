"""Resampling, column by column: a column is one agent's particles, or the whole crowd's.

Weights are `[particles, columns]`, and `offsets` holds one uniform number for each column.
"""

import numpy as np
import torch
from torch import Tensor

from inference.compiled import Array, arrays, light_kernel


def effective_size(weights: Tensor) -> Tensor:
    """Kish's effective sample size of each column."""
    return weights.sum(0).square() / weights.square().sum(0)


def stratum_masses(weights: Tensor, strata: Tensor) -> Tensor:
    """For each particle, the total weight of those in its column that share its stratum."""
    totals = weights.new_zeros(int(strata.max()) + 1, weights.shape[1])
    return totals.scatter_add_(0, strata, weights).gather(0, strata)


def systematic(weights: Tensor, offsets: Tensor, draws: int) -> Tensor:
    """The particles `[draws, columns]` under evenly spaced points (Malleson 2020, eq. 5 and 6).

    With as many draws as particles, a survivor keeps its row and copies fill the rows of the
    dead. Neighbours interact within a row, so this keeps as much of their dependence as it can.
    """
    chosen = torch.empty((weights.shape[1], draws), dtype=torch.long)
    _systematic(*arrays(weights.T, offsets, chosen))
    return chosen.T


@light_kernel
def _systematic(weights: Array, offsets: Array, chosen: Array) -> None:
    particles, draws = weights.shape[1], chosen.shape[1]
    for column in range(len(weights)):
        counts, total, running, below = np.empty(particles, np.int64), 0.0, 0.0, 0
        for p in range(particles):
            total += weights[column, p]
        for p in range(particles):
            running += weights[column, p]
            edge = running / total * draws + offsets[column]
            reached = int(edge) if 0 <= edge < draws else draws  # NaN too stays in bounds
            counts[p] = max(reached - below, 0)
            below += counts[p]
        kept, source = int(draws == particles), 0
        spare = counts[0] - kept
        for row in range(draws):
            if kept and counts[row] > 0:
                chosen[column, row] = row
                continue
            while spare <= 0 and source < particles - 1:
                source += 1
                spare = counts[source] - kept
            chosen[column, row] = source
            spare -= 1
