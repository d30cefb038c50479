"""Kernels' rules in plain torch or NumPy, where only tests need them."""

import math

import numpy as np
import torch
from torch import Tensor

from inference.compiled import Array
from inference.kalman.sharing import LIGHTEST, WIDEST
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


def heaviest_twin(weights, most):
    needed = max(1, min(most, int((weights > 0).sum(0).max())))
    kept, rows = (each[:needed] for each in weights.sort(dim=0, descending=True, stable=True))
    return torch.where(kept > 0, rows, rows[:1]), kept


def mix_twin(table, columns, allowed, weights, mean, covariance, most):
    flows = table[..., columns].prod(-1).movedim(-1, 0) * weights * allowed.unsqueeze(1)
    numbers, masses = heaviest_twin(flows.sum(1), most)
    shares = flows.gather(0, numbers.unsqueeze(1).expand(-1, *weights.shape))
    shares = shares / shares.sum(1, keepdim=True)
    merged = torch.einsum("kha,hai->kai", shares, mean)
    offsets = mean - merged.unsqueeze(1)
    spread = torch.einsum("kha,khai,khaj->kaij", shares, offsets, offsets)
    spread = spread + torch.einsum("kha,haij->kaij", shares, covariance)
    return (numbers, masses, shares.argmax(1), merged, spread, flows.sum((0, 1)))


def condition_twin(mean, covariance, span, noise, values, seen, limit):
    reads = torch.eye(mean.shape[2], dtype=mean.dtype)[[*span]]
    residual, spread = values - mean @ reads.T, reads @ covariance @ reads.T + noise
    used = seen & ((residual.square() / spread.diagonal(0, -2, -1)).sum(-1) <= limit**2)
    gain = covariance @ reads.T @ spread.inverse() * used[..., None, None]
    squared = (residual * torch.linalg.solve(spread, residual)).sum(-1) * used
    log_density = -0.5 * (squared + used * (spread.logdet() + len(span) * math.log(2 * math.pi)))
    moments = mean + (gain @ residual[..., None])[..., 0], covariance - gain @ reads @ covariance
    return (*moments, squared, log_density, used * float(len(span)))


def group_twin(kinds, weights, most):
    firsts = (kinds.unsqueeze(1) == kinds).long().argmax(1)
    lends = firsts == torch.arange(len(kinds)).unsqueeze(1)
    groups = (lends.cumsum(0) - 1).gather(0, firsts)
    lenders = torch.zeros(int(groups.max()) + 1, kinds.shape[1], dtype=torch.long)
    light = weights < LIGHTEST * weights.gather(0, firsts)
    starts = torch.where(light, firsts, torch.arange(len(kinds)).unsqueeze(1))
    return lenders.scatter(0, groups, firsts), groups, starts


def lend_twin(loans, before, centres, mean, covariance, cross):
    agents = torch.arange(mean.shape[1])
    own, lender = (loans.groups, agents), (loans.lenders[loans.groups, agents], agents)
    precision = torch.linalg.pinv(before[lender], hermitian=True)
    share = WIDEST * mean.shape[2] / (precision * before).sum((-2, -1), keepdim=True)
    slope = cross[own] @ precision
    added = slope @ (share.clamp(max=1) * before - before[lender]) @ slope.mT
    return mean[own] + centres - centres[lender], covariance[own] + added


def scatter_twin(factors, rows, normals):
    vectors = normals.repeat_interleave(len(rows) // len(normals), 0).unsqueeze(-1)
    return (factors[rows, torch.arange(factors.shape[1])] @ vectors).squeeze(-1)


def mixture_moments_twin(means, covariances, weights, span):
    means, covariances = means[..., [*span]], covariances[..., [*span], :][..., [*span]]
    offsets = means - (mean := torch.einsum("ha,hai->ai", weights, means))
    squares = covariances + offsets.unsqueeze(-1) * offsets.unsqueeze(-2)
    return mean, torch.einsum("ha,haij->aij", weights, squares)


def copy_columns_twin(source, first, target, start, count):
    target[..., start : start + count] = source[..., first : first + count]


def nearest_values_twin(table, grid, position):
    return torch.from_numpy(table[grid.nearest(position.numpy())])
