"""Kernels' rules in plain torch or NumPy, where only tests need them."""

import math

import numpy as np
import torch
from torch import Tensor

from inference.compiled import Array
from inference.numerics.medians import ITERATIONS, SOFTENING, TINY
from inference.numerics.shrinkage import BORROWED, ENOUGH_TO_CENTRE
from inference.numerics.spacing import COMPARED, _thinning
from ppl_abm.space.gates import FARTHEST


def take_twin(field: Tensor, rows: Tensor, slots: Tensor) -> Tensor:
    return field[rows, slots]


def put_twin(field: Tensor, slots: Tensor, values: Tensor) -> Tensor:
    changed = field.clone()
    changed[:, slots] = values
    return changed


def medians_twin(values: Tensor, weights: Tensor, centres: Tensor) -> Tensor:
    for _ in range(ITERATIONS):
        distances = (values - centres).norm(dim=-1)
        pulls = weights / (distances + SOFTENING * (weights * distances).sum(0) + TINY)
        centres = torch.einsum("pa,pai->ai", pulls / pulls.sum(0), values)
    return centres


def moments_twin(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    mean = torch.einsum("pa,pai->ai", weights, values)
    padded = weights + weights.square().sum(0).square() / len(weights)
    return mean, torch.einsum("pa,pai,paj->aij", padded, values - mean, values - mean)


def systematic_twin(weights: Tensor, offsets: Tensor, draws: int) -> Tensor:
    particles, columns = weights.shape
    cumulative = weights.cumsum(0)
    below = (cumulative / cumulative[-1] * draws + offsets).floor().clamp(max=draws).long()
    counts = below.diff(dim=0, prepend=torch.zeros_like(below[:1])).T
    rows = torch.arange(particles).repeat(columns, 1)
    if draws != particles:
        return rows.flatten().repeat_interleave(counts.flatten()).reshape(columns, draws).T
    copies = rows.flatten().repeat_interleave((counts - 1).clamp(min=0).flatten())
    return rows.masked_scatter(counts == 0, copies).T


def draw_within_twin(weights: Array, edges: Array, segments: Array, uniform: Array) -> Array:
    below, low, high = np.append(0, np.cumsum(weights)), edges[segments], edges[segments + 1]
    points = below[low] + uniform * (below[high] - below[low])
    drawn: Array = (np.searchsorted(below, points, "right") - 1).clip(low, high - 1)
    return drawn


def shrink_twin(
    values: Tensor, weights: Tensor, strata: Tensor, ancestors: Tensor, noise: Tensor, width: float
) -> Tensor:
    together = strata.unsqueeze(2) == strata.unsqueeze(1)
    shares = together * weights.unsqueeze(1)
    shares = shares / shares.sum(-1, keepdim=True)
    means = shares @ values
    deviations = values - means
    products = deviations.unsqueeze(-1) * deviations.unsqueeze(-2)
    in_pool = weights + weights.square().mean(1, keepdim=True)
    pooled = torch.einsum("aq,aqij->aij", in_pool, products).unsqueeze(1)
    own = (1 / (1 + BORROWED * shares.square().sum(-1)))[..., None, None]
    covariances = own * torch.einsum("apq,aqij->apij", shares, products) + (1 - own) * pooled

    of_ancestor = (torch.arange(len(values)).unsqueeze(-1), ancestors)
    roots = torch.linalg.cholesky(covariances[of_ancestor])
    scattered = math.sqrt(1 - width**2) * deviations[of_ancestor]
    scattered = scattered + width * (roots @ noise.unsqueeze(-1)).squeeze(-1)
    fellows = (strata[of_ancestor].unsqueeze(2) == strata[of_ancestor].unsqueeze(1)).double()
    copies = fellows.sum(-1, keepdim=True)
    drift = fellows @ scattered / copies * (copies >= ENOUGH_TO_CENTRE)
    moved: Tensor = means[of_ancestor] + scattered - drift
    return moved


def spacing_twin(values: Tensor) -> Tensor:
    apart = (values.unsqueeze(1) - values[:COMPARED]).square().sum(-1).sqrt()
    apart.diagonal().fill_(torch.inf)
    padded = torch.cat([apart, torch.full_like(apart[:, :1], torch.inf)], dim=1)
    return padded.kthvalue(2, dim=1).values.nan_to_num(posinf=0.0) * _thinning(values)


def bumps_twin(position: Tensor, centres: Tensor, axes: Tensor, peaks: Tensor) -> Tensor:
    standard = torch.einsum("gij,...gj->...gi", axes, position.unsqueeze(-2) - centres)
    square = standard.square().sum(-1)
    return peaks * (-0.5 * square).exp() * (square < FARTHEST)
