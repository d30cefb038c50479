"""Kernel shrinkage (Liu and West): spreads resampled copies apart, keeping means and covariances.

Each copy is drawn towards the mean of its stratum, and given noise with the stratum's covariance.
The move leaves a normal posterior unchanged, and fades as the particles grow in number.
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


def bandwidth(particles: int, axes: int) -> float:
    """Silverman's rule, as a share of the cloud's spread."""
    return min(1.0, math.pow(4 / (particles * (axes + 2)), 1 / (axes + 4)))


def shrink(
    values: Tensor, weights: Tensor, strata: Tensor, ancestors: Tensor, noise: Tensor, width: float
) -> Tensor:
    """New values for the particles `ancestors` of a weighted cloud."""
    moved = torch.empty(values.shape, dtype=torch.float64)
    inputs = arrays(values, weights, strata, ancestors, noise, moved)
    _shrink(*inputs, fixed(values.shape[2]), int(strata.max()) + 1, width)
    return moved


@kernel
def _shrink(
    values: Array,
    weights: Array,
    strata: Array,
    ancestors: Array,
    noise: Array,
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
                deviation += width * roots[s, i, j] * noise[p, j]
            moved[p, i] = deviation
            drift[s, i] += deviation
    for p in range(particles):
        s = strata[ancestors[p]]
        centring = 1 / copies[s] if copies[s] >= ENOUGH_TO_CENTRE else 0.0
        for i in range(axes):
            moved[p, i] += means[s, i] - centring * drift[s, i]
