"""Kernel shrinkage (Liu and West): spreads resampled copies apart, keeping means and covariances.

Each copy is drawn towards the mean of its stratum, and given noise with the stratum's covariance.
A stratum's mean is itself in error, by more the fewer particles it rests on, and the noise can be
widened to cover that. As the particles grow in number the widening vanishes, the move leaves a
normal posterior unchanged, and it fades.
Shapes: `values` and `noise` are `[agents, particles, axes]`, the rest `[agents, particles]`.
"""

import math

import numpy as np
import torch
from numba import prange
from torch import Tensor

from inference.compiled import Array, arrays, fixed, helper, kernel

# A stratum's covariance borrows this many particles' worth from the average of all strata.
BORROWED = 5.0
# A stratum with this many copies has its mean restored exactly; fewer would lose their spread.
ENOUGH_TO_CENTRE = 8
# A stratum of n effective particles gains this much of its variance, over n. Independent draws
# would need 2: they understate the variance by 1/n, and their mean errs by as much. Copies are not
# independent; this value is from `experiments/benchmarks/calibration.py`.
DOUBT = 5.0
# With so few effective particles in all, a cloud borrows its spread, and is widened no further.
COLLAPSED = 10.0


def bandwidth(particles: int, axes: int) -> float:
    """Silverman's rule, as a share of the cloud's spread."""
    return min(1.0, math.pow(4 / (particles * (axes + 2)), 1 / (axes + 4)))


def shrink(
    values: Tensor,
    weights: Tensor,
    strata: Tensor,
    ancestors: Tensor,
    noise: Tensor,
    width: float,
    widest: Tensor,
) -> Tensor:
    """New values for the particles `ancestors` of a weighted cloud.

    An axis is widened only up to its variance in `widest`, `[axes]`. Otherwise a value on which no
    reading bears would spread without end.
    """
    moved = torch.empty(values.shape, dtype=torch.float64)
    inputs = arrays(values, weights, strata, ancestors, noise, widest, moved)
    _shrink(*inputs, fixed(values.shape[2]), int(strata.max()) + 1, width)
    return moved


@kernel
def _shrink(
    values: Array,
    weights: Array,
    strata: Array,
    ancestors: Array,
    noise: Array,
    widest: Array,
    moved: Array,
    each_axis: tuple[int, ...],
    count: int,
    width: float,
) -> None:
    axes = len(each_axis)
    for a in prange(len(values)):
        sums, vectors = np.empty((3, count)), np.empty((2, count, axes))
        matrices = np.empty((count + 1, axes, axes))
        _describe(values[a], weights[a], strata[a], sums, vectors[0], matrices, each_axis)
        concentration = 0.0
        for p in range(weights.shape[1]):  # a threaded kernel cannot take an array expression
            concentration += weights[a, p] * weights[a, p]
        health = max(0.0, 1 - COLLAPSED * concentration)
        _widen(matrices, sums[1], widest, width, health, each_axis)
        _scatter(
            values[a], strata[a], ancestors[a], noise[a], moved[a],
            sums[2], vectors, matrices, width, each_axis,
        )  # fmt: skip


@helper
def _describe(
    values: Array,
    weights: Array,
    strata: Array,
    sums: Array,
    means: Array,
    roots: Array,
    each_axis: tuple[int, ...],
) -> None:
    """Fill in each stratum's mean, and the Cholesky factor of its covariance."""
    particles, axes, count = len(values), len(each_axis), len(means)
    mass, squares, pooled = sums[0], sums[1], roots[count]
    sums[:], means[:], roots[:] = 0.0, 0.0, 0.0
    for p in range(particles):
        mass[strata[p]] += weights[p]
    concentration = 0.0
    for p in range(particles):
        s = strata[p]
        share = weights[p] / mass[s]
        squares[s] += share * share
        concentration += weights[p] * weights[p]
        for i in range(axes):
            means[s, i] += share * values[p, i]
    for p in range(particles):
        s = strata[p]
        share, in_pool = weights[p] / mass[s], weights[p] + concentration / particles
        for i in range(axes):
            for j in range(i + 1):
                product = (values[p, i] - means[s, i]) * (values[p, j] - means[s, j])
                roots[s, i, j] += share * product
                pooled[i, j] += in_pool * product
    for s in range(count):
        if mass[s] == 0:
            continue
        own = 1 / (1 + BORROWED * squares[s])
        for i in range(axes):
            for j in range(i + 1):
                entry = own * roots[s, i, j] + (1 - own) * pooled[i, j]
                if i == j:
                    entry = entry * (1 + 1e-9) + 1e-30
                for k in range(j):
                    entry -= roots[s, i, k] * roots[s, j, k]
                roots[s, i, j] = math.sqrt(max(entry, 1e-30)) if i == j else entry / roots[s, j, j]


@helper
def _widen(
    roots: Array,
    squares: Array,
    widest: Array,
    width: float,
    health: float,
    each_axis: tuple[int, ...],
) -> None:
    """Scale each stratum's Cholesky factor to that of its noise."""
    for s in range(len(squares)):
        if squares[s] == 0:
            continue
        for i in range(len(each_axis)):
            variance = 0.0
            for j in range(i + 1):
                variance += roots[s, i, j] ** 2
            room = 1 - variance / widest[i] if variance < widest[i] else 0.0
            scale = math.sqrt(width * width + DOUBT * squares[s] * room * health)
            for j in range(i + 1):
                roots[s, i, j] *= scale


@helper
def _scatter(
    values: Array,
    strata: Array,
    ancestors: Array,
    noise: Array,
    moved: Array,
    copies: Array,
    vectors: Array,
    roots: Array,
    width: float,
    each_axis: tuple[int, ...],
) -> None:
    particles, axes = len(values), len(each_axis)
    means, drift, kept = vectors[0], vectors[1], math.sqrt(1 - width * width)
    drift[:] = 0.0
    for p in range(particles):
        ancestor = ancestors[p]
        s = strata[ancestor]
        copies[s] += 1
        for i in range(axes):
            deviation = kept * (values[ancestor, i] - means[s, i])
            for j in range(i + 1):
                deviation += roots[s, i, j] * noise[p, j]
            moved[p, i] = deviation
            drift[s, i] += deviation
    for p in range(particles):
        s = strata[ancestors[p]]
        centring = 1 / copies[s] if copies[s] >= ENOUGH_TO_CENTRE else 0.0
        for i in range(axes):
            moved[p, i] += means[s, i] - centring * drift[s, i]
