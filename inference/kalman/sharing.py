"""Hypotheses that share one statistical linearisation of a step.

Some discrete sites, such as where an agent is going, move the mean of a step and leave its noise
and its damping alone. Among hypotheses that differ only at such sites, the likeliest gets sigma
points. The others run only their means, and borrow its slope and its noise.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import prange
from torch import Tensor

from inference.compiled import BLOCK, Array, arrays, empty, fixed, kernel, summing_kernel
from inference.kalman.mixture import Mixture
from inference.numerics.matrices import DETERMINED, factorise, substitute

FEWEST_HYPOTHESES = 6  # below it, sharing saves too little to be worth any error
# A slope holds only near the points that found it. A hypothesis that is wider than its lender by
# more than this, on average over the lender's own axes, is narrowed to that.
WIDEST = 8.0
# For a hypothesis that is plainly wrong the slope can have the wrong sign, so that readings drive
# it ever further off. Below this share of its lender's weight, it takes its lender's place.
LIGHTEST = 1e-5


class Loans(NamedTuple):
    lenders: Tensor
    """`[groups, agents]`: the likeliest hypothesis of each group. A spare repeats the first."""
    groups: Tensor
    """`[hypotheses, agents]`."""
    starts: Tensor
    """`[hypotheses, agents]`: the hypothesis from whose mean each takes its step."""


def loans_of(belief: Mixture) -> Loans | None:
    """Which hypotheses lend their linearisation to which, or None if sharing would save nothing."""
    combinations, hypotheses = belief.combinations, len(belief.weights)
    if not belief.sharing or hypotheses < FEWEST_HYPOTHESES:
        return None
    kinds = combinations.count // math.prod(len(combinations.options[n]) for n in belief.sharing)
    numbers = combinations.number(belief.others, but=belief.sharing)
    loans = group(numbers, belief.weights, min(kinds, hypotheses))
    return loans if len(loans.lenders) < hypotheses else None


def group(kinds: Tensor, weights: Tensor, most: int) -> Loans:
    """Group each agent's hypotheses by `kinds`, `[hypotheses, agents]`. A group's first lends."""
    shapes = (most, kinds.shape[1]), kinds.shape, kinds.shape
    loans = Loans(*(empty(*shape, dtype=np.int64) for shape in shapes))
    _group(*arrays(kinds, weights, *loans))
    return loans._replace(lenders=loans.lenders[: int(loans.groups.max()) + 1])


@kernel
def _group(kinds: Array, weights: Array, lenders: Array, groups: Array, starts: Array) -> None:
    for a in prange(kinds.shape[1]):
        count = 0
        for g in range(len(lenders)):
            lenders[g, a] = 0
        for h in range(len(kinds)):
            g = 0
            while g < count and kinds[lenders[g, a], a] != kinds[h, a]:
                g += 1
            if g == count:
                lenders[g, a], count = h, count + 1
            groups[h, a], lender = g, lenders[g, a]
            starts[h, a] = lender if weights[h, a] < LIGHTEST * weights[lender, a] else h


def lend(
    loans: Loans, before: Tensor, centres: Tensor, mean: Tensor, covariance: Tensor, cross: Tensor
) -> tuple[Tensor, Tensor]:
    """Every hypothesis's mean and covariance after a step.

    `before` has their covariances before it, and `centres` is where it took their means. The rest
    are the lenders': their moments after it, and the covariance of after with before.
    """
    moments = empty(*centres.shape), empty(*before.shape)
    _lend(
        fixed(mean.shape[2]),
        *arrays(*loans, before, centres, mean, covariance, cross, *moments),
    )
    return moments


@summing_kernel
def _lend(
    components: tuple[int, ...],
    lenders: Array,
    groups: Array,
    starts: Array,
    before: Array,
    centres: Array,
    mean: Array,
    covariance: Array,
    cross: Array,
    new_mean: Array,
    new_covariance: Array,
) -> None:
    hypotheses, agents = groups.shape
    for block in prange((agents + BLOCK - 1) // BLOCK):
        size = len(components)
        factor, half = np.empty((size, size)), np.empty((size, size))
        both = np.empty((2 * size, size))  # the slope, above the lender's precision
        for a in range(block * BLOCK, min((block + 1) * BLOCK, agents)):
            for g in range(len(lenders)):
                lender = np.uint64(lenders[g, a])
                for i in range(size):
                    for j in range(size):
                        factor[i, j], both[i, j] = before[lender, a, i, j], cross[g, a, i, j]
                        both[size + i, j] = i == j
                factorise(factor, size, DETERMINED)
                substitute(factor, both, 2 * size, size)
                for h in range(hypotheses):
                    if groups[h, a] != g:
                        continue
                    if starts[h, a] == lender:
                        for i in range(size):
                            new_mean[h, a, i] = mean[g, a, i]
                            for j in range(size):
                                new_covariance[h, a, i, j] = covariance[g, a, i, j]
                        continue
                    width = 0.0
                    for i in range(size):
                        apart = centres[h, a, i] - centres[lender, a, i]
                        new_mean[h, a, i] = mean[g, a, i] + apart
                        for j in range(size):
                            width += both[size + i, j] * before[h, a, i, j]
                    share = WIDEST * size / max(width, WIDEST * size)
                    for i in range(size):
                        for j in range(size):
                            factor[i, j] = share * before[h, a, i, j] - before[lender, a, i, j]
                    for i in range(size):
                        for j in range(size):
                            entry = 0.0
                            for k in range(size):
                                entry += both[i, k] * factor[j, k]
                            half[i, j] = entry
                    for i in range(size):
                        for j in range(i + 1):
                            entry = covariance[g, a, i, j]
                            for k in range(size):
                                entry += half[i, k] * both[j, k]
                            new_covariance[h, a, i, j] = new_covariance[h, a, j, i] = entry
