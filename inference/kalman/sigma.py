"""Scaled sigma points (Clay 2020, after van der Merwe), and roots that survive a bad covariance."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from inference.compiled import Array, arrays, light_kernel

LARGEST_LOOPED = 8  # for larger vectors, torch's matrix product beats the kernel


@dataclass(frozen=True)
class Spread:
    offsets: Tensor
    """`[points, ..., size]`. The centre comes first, and the rest share one weight."""
    for_mean: Tensor
    for_covariance: Tensor


@dataclass(frozen=True)
class SigmaPoints:
    """The papers use `alpha=0.3`. That gives the centre a large negative weight, which magnifies
    every jump in a model with collisions; the default has none."""

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.alpha < math.inf and math.isfinite(self.beta + self.kappa)):
            raise ValueError(f"sigma points need alpha above zero and finite settings, not {self}")

    def about(self, covariance: Tensor) -> Spread:
        """Components that are certain in every covariance get no points."""
        uncertain = (covariance.diagonal(0, -2, -1) > 0).flatten(0, -2).any(0)
        size = int(uncertain.sum())
        reach = self.alpha**2 * (size + self.kappa) if size else 1.0
        if reach <= 0:
            raise ValueError(f"kappa must be above {-size}, minus the number of components")
        columns = root(covariance, uncertain).movedim(-1, 0) * math.sqrt(reach)
        for_mean = torch.full((2 * size + 1,), 0.5 / reach, dtype=torch.float64)
        for_mean[0] = 1 - size / reach
        for_covariance = for_mean.clone()
        for_covariance[0] += 1 - self.alpha**2 + self.beta
        centre = covariance.new_zeros(1, *covariance.shape[:-1])
        return Spread(torch.cat([centre, columns, -columns]), for_mean, for_covariance)


def root(covariance: Tensor, among: Tensor | None = None) -> Tensor:
    """A matrix whose product with its transpose is `covariance`: Cholesky's, if there is one.

    Otherwise negative eigenvalues count as zero. With `among`, a mask of all the components that
    have any variance, it has only that many columns.
    """
    if among is not None and not among.all():
        rows = covariance.new_zeros(*covariance.shape[:-1], int(among.sum()))
        rows[..., among, :] = root(covariance[..., among, :][..., among])
        return rows
    certain = covariance.diagonal(0, -2, -1) <= 0
    factor, failed = torch.linalg.cholesky_ex(covariance + torch.diag_embed(certain.double()))
    if failed.any():
        values, vectors = torch.linalg.eigh(covariance[failed > 0].nan_to_num())
        factor[failed > 0] = vectors * values.clamp(min=0).sqrt().unsqueeze(-2)
    exact: Tensor = factor * ~certain.unsqueeze(-1)
    return exact


def weighted_products(weights: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The sum over the first axis of weights times outer products."""
    (*batch, rows), columns = first.shape[1:], second.shape[-1]
    if max(rows, columns) > LARGEST_LOOPED or first.shape[:-1] != second.shape[:-1]:
        return weighted_products_twin(weights, first, second)
    count = math.prod(batch)
    sums = torch.empty((count, rows, columns), dtype=torch.float64)
    left, right = (each.reshape(len(each), count, each.shape[-1]) for each in (first, second))
    _weighted_products(*arrays(weights, left, right, sums))
    return sums.view(*batch, rows, columns)


@light_kernel
def _weighted_products(weights: Array, first: Array, second: Array, sums: Array) -> None:
    for block in range(len(sums)):
        for i in range(first.shape[2]):
            for j in range(second.shape[2]):
                total = 0.0
                for point in range(len(weights)):
                    total += weights[point] * first[point, block, i] * second[point, block, j]
                sums[block, i, j] = total


def weighted_products_twin(weights: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return (first.movedim(0, -1) * weights) @ second.movedim(0, -2)


def weighted_mean(weights: Tensor, points: Tensor) -> Tensor:
    # Taken about the first point, so that a component that is certain stays exactly so.
    shift: Tensor = torch.tensordot(weights, points - points[0], dims=1)
    return points[0] + shift


def as_blocks(per_agent: Tensor, joint: bool) -> Tensor:
    """`[..., agents, size]` as `[..., blocks, size]`: a block for each agent, or one for all."""
    return per_agent.flatten(-2).unsqueeze(-2) if joint else per_agent


def as_block_matrices(per_agent: Tensor, joint: bool) -> Tensor:
    """The same for `[..., agents, size, size]`, with nothing between agents."""
    if not joint:
        return per_agent
    apart = torch.diag_embed(per_agent.movedim(-3, -1), dim1=-4, dim2=-2)
    return apart.flatten(-2).flatten(-3, -2).unsqueeze(-3)
