"""The mixing step of an interacting-multiple-model filter, with pruning, for each agent."""

from typing import NamedTuple

import numpy as np
from numba import prange
from torch import Tensor

from inference.compiled import BLOCK, Array, arrays, empty, summing_kernel
from inference.numerics.ranking import rank


class Mixed(NamedTuple):
    """Shapes start with `[kept, agents]`, heaviest first. A spare place repeats the first."""

    numbers: Tensor
    """Of the combinations that are kept."""
    masses: Tensor
    sources: Tensor
    """The hypothesis that gives each the most."""
    mean: Tensor
    covariance: Tensor
    total: Tensor
    """`[agents]`: the mass of all the allowed combinations, kept or not."""


def mix(
    table: Tensor,
    columns: Tensor,
    allowed: Tensor,
    weights: Tensor,
    mean: Tensor,
    covariance: Tensor,
    most: int,
) -> Mixed:
    """The `most` likely combinations, each a merger of the hypotheses that lead to it.

    The chance that a hypothesis leads to a combination is the product of that combination's
    `columns` of its row of `table`, `[hypotheses, agents, options]`. `allowed` is
    `[combinations, agents]`.
    """
    shape, size = (min(most, len(columns)), mean.shape[1]), mean.shape[2]
    numbers, sources = (empty(*shape, dtype=np.int64) for _ in range(2))
    moments, total = (empty(*shape, size), empty(*shape, size, size)), empty(shape[1])
    mixed = Mixed(numbers, empty(*shape), sources, *moments, total)
    _mix(*arrays(table, columns, allowed, weights, mean, covariance, *mixed))
    needed = max(1, int(mixed.masses.numpy().any(1).sum()))
    return mixed if needed == shape[0] else Mixed(*(part[:needed] for part in mixed[:-1]), total)  # type: ignore[call-arg]


@summing_kernel
def _mix(
    table: Array,
    columns: Array,
    allowed: Array,
    weights: Array,
    mean: Array,
    covariance: Array,
    numbers: Array,
    masses: Array,
    sources: Array,
    merged: Array,
    spread: Array,
    total: Array,
) -> None:
    hypotheses, agents, size = mean.shape
    count, sites = columns.shape
    most, terms = len(numbers), size * (size + 3) // 2
    for block in prange((agents + BLOCK - 1) // BLOCK):
        # Hypotheses are the last axis of each, so that every inner loop is a dot product.
        chances, flows = np.empty((table.shape[2], hypotheses)), np.empty((count, hypotheses))
        moments, sums, mass = np.empty((terms, hypotheses)), np.empty(terms), np.empty(count)
        prior, chosen, kept = np.empty(hypotheses), np.empty(most, np.int64), np.empty(most)
        for a in range(block * BLOCK, min((block + 1) * BLOCK, agents)):
            for h in range(hypotheses):
                prior[h] = weights[h, a]
                for option in range(len(chances)):
                    chances[option, h] = table[h, a, option]
                term = size
                for i in range(size):  # about the first mean, so that what is certain stays so
                    moments[i, h] = mean[h, a, i] - mean[0, a, i]
                    for j in range(i + 1):
                        moments[term, h] = covariance[h, a, i, j] + moments[i, h] * moments[j, h]
                        term += 1
            everything = 0.0
            for c in range(count):
                for h in range(hypotheses):
                    flows[c, h] = prior[h]
                for site in range(sites):
                    column = np.uint64(columns[c, site])
                    for h in range(hypotheses):
                        flows[c, h] *= chances[column, h]
                inflow = 0.0
                for h in range(hypotheses):
                    inflow += flows[c, h]
                mass[c] = inflow * allowed[c, a]
                everything += mass[c]
            total[a] = everything
            rank(mass, chosen, kept)
            for k in range(most):
                row, source, largest = np.uint64(chosen[k]), 0, 0.0
                for h in range(hypotheses):
                    if flows[row, h] > largest:
                        source, largest = h, flows[row, h]
                numbers[k, a], masses[k, a], sources[k, a] = chosen[k], kept[k], source
                scale = 1 / mass[row]
                for term in range(terms):
                    product = 0.0
                    for h in range(hypotheses):
                        product += flows[row, h] * moments[term, h]
                    sums[term] = product * scale
                term = size
                for i in range(size):
                    merged[k, a, i] = mean[0, a, i] + sums[i]
                    for j in range(i + 1):
                        spread[k, a, i, j] = spread[k, a, j, i] = sums[term] - sums[i] * sums[j]
                        term += 1
