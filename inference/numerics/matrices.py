"""Linear algebra on stacks of small matrices, where the overhead of torch's calls dominates."""

import math

import numpy as np
import torch
from numba import prange
from torch import Tensor

from inference.compiled import Array, arrays, empty, fixed, helper, light_kernel, summing_kernel

LARGEST_LOOPED = 8  # for larger matrices, torch beats the kernels
DETERMINED = 1e-12  # a smaller share of a variance is only rounding error


def cholesky(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The lower Cholesky factors of `[..., size, size]`, and which are not positive definite."""
    if not 0 < matrices.shape[-1] <= LARGEST_LOOPED:
        return cholesky_twin(matrices)
    factors = _stacked(matrices).double().tril().contiguous()
    failed = torch.zeros(len(factors), dtype=torch.bool)
    _cholesky(*arrays(factors, failed))
    return factors.view(matrices.shape), failed.view(matrices.shape[:-2])


@light_kernel
def _cholesky(factors: Array, failed: Array) -> None:
    size = factors.shape[1]
    for m in range(len(factors)):
        factor = factors[m]
        factorise(factor, size, 0.0)
        for i in range(size):
            failed[m] |= factor[i, i] == 0
            factor[i, i] = 1 / factor[i, i] if factor[i, i] else 0.0


def cholesky_twin(matrices: Tensor) -> tuple[Tensor, Tensor]:
    factors, faults = torch.linalg.cholesky_ex(matrices)
    return factors, faults > 0


def solve(factors: Tensor, right: Tensor) -> Tensor:
    """Solve `A x = right` for each matrix `A`, given its lower Cholesky factor."""
    if not 0 < factors.shape[-1] <= LARGEST_LOOPED or factors.shape[:-1] != right.shape[:-1]:
        return solve_twin(factors, right)
    solved = right.clone(memory_format=torch.contiguous_format)
    _solve(*arrays(_stacked(factors), _stacked(solved)))
    return solved


@light_kernel
def _solve(factors: Array, solved: Array) -> None:
    size = factors.shape[1]
    factor = np.empty((size, size))
    for m in range(len(factors)):
        for i in range(size):
            for j in range(i):
                factor[i, j] = factors[m, i, j]
            factor[i, i] = 1 / factors[m, i, i]
        substitute(factor, solved[m].T, solved.shape[2], size)


def solve_twin(factors: Tensor, right: Tensor) -> Tensor:
    return torch.cholesky_solve(right, factors)


@helper
def factorise(matrix: Array, size: int, least: float) -> float:
    """Overwrite the lower triangle of a matrix with its Cholesky factor, for `substitute`.

    The diagonal holds the reciprocals of the factor's, and their product is returned. It holds zero
    for a component with under the share `least` of its variance left, given the earlier ones.
    """
    product = 1.0
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest * matrix[j, j]
            else:
                matrix[i, i] = 1 / math.sqrt(rest) if rest > least * abs(matrix[i, i]) else 0.0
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
    """Turn standard normals into draws with given covariance factors, `[draws, agents, size]`.

    `factors` is `[count, agents, size, size]`. `rows`, `[draws, agents]` or `[draws, 1]`, picks the
    factor of each draw. Each of `normals`, `[vectors, agents, size]`, serves equally many draws.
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
