"""Scaled sigma points (Clay 2020, after van der Merwe), and roots that survive a bad covariance."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from inference.numerics.matrices import cholesky
from inference.settings import Configurable, setting


@dataclass(frozen=True)
class Spread:
    offsets: Tensor
    """`[points, ..., size]`. The centre comes first, and the rest share one weight."""
    for_mean: Tensor
    for_covariance: Tensor


@dataclass(frozen=True)
class SigmaPoints(Configurable):
    """Scaled sigma points: `alpha` and `kappa` set their spread, and `beta` adds to the centre's
    weight in a covariance.

    The papers use `alpha=0.3`. That gives the centre a large negative weight, which magnifies every
    jump in a model with collisions; the default has none.
    """

    alpha: float = setting(1.0, gt=0, offered={"ge": 1e-4, "le": 10})
    beta: float = setting(2.0, ge=-math.inf, offered={"ge": 0, "le": 100})
    kappa: float = setting(0.0, gt=-math.inf, offered={"gt": -1, "le": 100})

    def about(self, covariance: Tensor) -> Spread:
        """Offsets `[points, ..., size]` and weights, for a `covariance` `[..., size, size]`.

        Components that are certain in every covariance get no points.
        """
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
    factor, failed = cholesky(covariance + torch.diag_embed(certain.double()))
    if failed.any():
        values, vectors = torch.linalg.eigh(covariance[failed].nan_to_num())
        factor[failed] = vectors * values.clamp(min=0).sqrt().unsqueeze(-2)
    exact: Tensor = factor * ~certain.unsqueeze(-1)
    return exact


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
