"""A reading weighs the many points of a step whose result is not normal.

That gives the true mean and covariance of the field that is read, where a Kalman update would not:
at a bound, say. The other fields follow by regression, so none thins out as in a particle filter.
"""

import math

import torch
from torch import Tensor

from inference.kalman.mixture import Mixture
from inference.numerics.conditioning import Conditioned
from inference.numerics.constants import LOG_TWO_PI
from inference.numerics.resampling import effective_size

FEWEST = 3.0  # the Kalman update counts as this many of the effective points


def weighed(
    belief: Mixture, found: Conditioned, span: range, noise: Tensor, values: Tensor
) -> Conditioned:
    """In place of `found`, the result of `condition` for the same arguments."""
    if belief.samples is None:
        return found
    read = slice(span.start, span.stop)
    points, before = belief.samples[..., read], belief.covariance[..., read, read]
    misses = points - values.unsqueeze(-2)
    squares = (misses @ torch.linalg.inv(noise) * misses).sum(-1)
    logs = -(squares + noise.logdet().unsqueeze(-1) + len(span) * LOG_TWO_PI) / 2
    weights = logs.softmax(-1)
    sizes = effective_size(weights.movedim(-1, 0)).nan_to_num()
    mean = (weights.unsqueeze(-2) @ points).squeeze(-2)
    offsets = points - mean.unsqueeze(-2)
    after = (offsets.mT * weights.unsqueeze(-2)) @ offsets
    slope = belief.covariance[..., read] @ torch.linalg.pinv(before, hermitian=True)
    shift = slope @ (mean - belief.mean[..., read]).unsqueeze(-1)
    evidence = logs.logsumexp(-1) - math.log(logs.shape[-1])
    # A difference from the Kalman update that a few points could make by chance is not taken up.
    kalman = found.covariance.diagonal(0, -2, -1)[..., read] + 1e-300
    gaps = (mean - found.mean[..., read]).square() / kalman
    gaps = gaps + (after.diagonal(0, -2, -1) / kalman).sqrt().sub(1).square()
    surprise = sizes * (gaps.sum(-1) + (evidence - found.log_density).square())
    share = (1 - (FEWEST / sizes).maximum(len(span) ** 2 / surprise)).nan_to_num().clamp(min=0)
    share = share * (found.used > 0)

    def blend(usual: Tensor, own: Tensor) -> Tensor:
        part = share.view(*share.shape, *[1] * (own.dim() - 2))
        return torch.where(part > 0, torch.lerp(usual, own, part), usual)

    return found._replace(
        mean=blend(found.mean, belief.mean + shift.squeeze(-1)),
        covariance=blend(found.covariance, belief.covariance + slope @ (after - before) @ slope.mT),
        log_density=blend(found.log_density, evidence),
    )
