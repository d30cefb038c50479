"""Linear algebra on many small matrices, for which torch spends more on each call than on sums."""

from __future__ import annotations

import math

import numpy as np
import torch
from numba import prange
from torch import Tensor

from inference.compiled import Array, arrays, empty, fixed, helper, light_kernel, summing_kernel

LARGEST_LOOPED = 8  # for larger matrices, torch beats the kernels
DETERMINED = 1e-12  # the share of a variance below which what is left of it is rounding


def cholesky(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factors of `[..., size, size]`, and which of the matrices have none."""
    if not 0 < matrices.shape[-1] <= LARGEST_LOOPED:
        return cholesky_twin(matrices)
    stack = _stacked(matrices)
    factors = torch.zeros(stack.shape, dtype=torch.float64)
    failed = torch.zeros(len(stack), dtype=torch.bool)
    _cholesky(*arrays(stack, factors, failed))
    return factors.view(matrices.shape), failed.view(matrices.shape[:-2])


@light_kernel
def _cholesky(matrices: Array, factors: Array, failed: Array) -> None:
    for m in range(len(matrices)):
        for i in range(matrices.shape[1]):
            for j in range(i + 1):
                rest = matrices[m, i, j]
                for k in range(j):
                    rest -= factors[m, i, k] * factors[m, j, k]
                if j < i:
                    factors[m, i, j] = rest / factors[m, j, j]
                elif rest > 0:
                    factors[m, i, i] = math.sqrt(rest)
                else:
                    failed[m] = True


def cholesky_twin(matrices: Tensor) -> tuple[Tensor, Tensor]:
    factors, faults = torch.linalg.cholesky_ex(matrices)
    return factors, faults > 0


def solve(factors: Tensor, right: Tensor) -> Tensor:
    """The inverse of the matrices that have these lower factors, times `right`."""
    if not 0 < factors.shape[-1] <= LARGEST_LOOPED or factors.shape[:-1] != right.shape[:-1]:
        return solve_twin(factors, right)
    solved = right.clone(memory_format=torch.contiguous_format)
    _solve(*arrays(_stacked(factors), _stacked(solved)))
    return solved


@light_kernel
def _solve(factors: Array, solved: Array) -> None:
    size = factors.shape[1]
    for m in range(len(factors)):
        for c in range(solved.shape[2]):
            for i in range(size):
                for k in range(i):
                    solved[m, i, c] -= factors[m, i, k] * solved[m, k, c]
                solved[m, i, c] /= factors[m, i, i]
            for i in range(size - 1, -1, -1):
                for k in range(i + 1, size):
                    solved[m, i, c] -= factors[m, k, i] * solved[m, k, c]
                solved[m, i, c] /= factors[m, i, i]


def solve_twin(factors: Tensor, right: Tensor) -> Tensor:
    return torch.cholesky_solve(right, factors)


@helper
def factorise(matrix: Array, size: int) -> float:
    """Overwrite a matrix with its lower Cholesky factor, whose diagonal is inverted, and return the
    product of that diagonal. A component that the earlier ones determine gets a zero there."""
    product = 1.0
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest * matrix[j, j]
            else:
                matrix[i, i] = 1 / math.sqrt(rest) if rest > DETERMINED * abs(matrix[i, i]) else 0.0
                product *= matrix[i, i]
    return product


@helper
def substitute(factor: Array, rows: Array, count: int, size: int) -> None:
    """Multiply some `rows` by the inverse of the matrix that `factorise` made into `factor`."""
    for r in range(count):
        for i in range(size):
            rest = rows[r, i]
            for k in range(i):
                rest -= factor[i, k] * rows[r, k]
            rows[r, i] = rest * factor[i, i]
        for back in range(size):
            i = size - 1 - back
            rest = rows[r, i]
            for k in range(i + 1, size):
                rest -= factor[k, i] * rows[r, k]
            rows[r, i] = rest * factor[i, i]


def weighted_products(weights: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The sum over the first axis of weights times outer products."""
    (*batch, rows), columns = first.shape[1:], second.shape[-1]
    if max(rows, columns) > LARGEST_LOOPED or first.shape[:-1] != second.shape[:-1]:
        return weighted_products_twin(weights, first, second)
    count = math.prod(batch)
    sums = empty(count, rows, columns)
    left, right = (each.reshape(len(each), count, each.shape[-1]) for each in (first, second))
    _weighted_products(fixed(rows), fixed(columns), *arrays(weights, left, right, sums))
    return sums.view(*batch, rows, columns)


@summing_kernel
def _weighted_products(
    rows: tuple[int, ...],
    columns: tuple[int, ...],
    weights: Array,
    first: Array,
    second: Array,
    sums: Array,
) -> None:
    for block in prange(len(sums)):
        for i in range(len(rows)):
            for j in range(len(columns)):
                sums[block, i, j] = 0.0
        for point in range(len(weights)):
            for i in range(len(rows)):
                weighted = weights[point] * first[point, block, i]
                for j in range(len(columns)):
                    sums[block, i, j] += weighted * second[point, block, j]


def weighted_products_twin(weights: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return (first.movedim(0, -1) * weights) @ second.movedim(0, -2)


def scatter(factors: Tensor, rows: Tensor, normals: Tensor) -> Tensor:
    """Each agent's factor in each of some `rows`, times a vector: `[draws, agents, size]`.

    `factors` is `[count, agents, size, size]`. `rows` is `[draws, agents]` or `[draws, 1]`, and
    `normals` is `[vectors, agents, size]`, each of which serves an equal run of the draws.
    """
    offsets = empty(len(rows), *normals.shape[1:])
    _scatter(fixed(factors.shape[-1]), *arrays(factors, rows, normals, offsets))
    return offsets


@summing_kernel
def _scatter(
    components: tuple[int, ...], factors: Array, rows: Array, normals: Array, offsets: Array
) -> None:
    run = len(rows) // len(normals)
    for d in prange(len(rows)):
        for a in range(offsets.shape[1]):
            row, vector = np.uint64(rows[d, min(a, rows.shape[1] - 1)]), np.uint64(d // run)
            for i in range(len(components)):
                offset = 0.0
                for j in range(len(components)):
                    offset += factors[row, a, i, j] * normals[vector, a, j]
                offsets[d, a, i] = offset


def _stacked(matrices: Tensor) -> Tensor:
    return matrices.reshape(math.prod(matrices.shape[:-2]), *matrices.shape[-2:])
