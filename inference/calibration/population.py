"""Population Monte Carlo with tempered weights: an SMC sampler whose moves are independent draws.

Each stage draws points from a mixture that is fitted to the stage before, and weighs them by the
posterior over that mixture. So every run of a filter gives a fresh draw, and none is rejected.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from inference.numerics.constants import LOG_TWO_PI
from inference.numerics.resampling import systematic

# A proposal is fitted to weights that are worth at least this share of a stage.
TEMPERED_SHARE = 0.2
# The shares and widths of its parts: the whole cloud, its tails, and some neighbourhoods in it.
WHOLE, TAILS, LOCAL = (0.56, 1.1), (0.08, 2.5), (0.36, 1.3)
NEIGHBOURHOODS = 12


@dataclass(frozen=True)
class Stage:
    points: Tensor
    """`[count, axes]`."""
    log_weights: Tensor
    """`[count]`: the posterior's density, unnormalised, over the proposal's."""


def worth(log_weights: Tensor) -> float:
    """The effective sample size; zero if no point has any weight."""
    return float((1 / log_weights.softmax(0).square().sum()).nan_to_num(0))


def pooled(stages: Sequence[Stage]) -> Stage:
    """All the points, with each stage counted by its worth. The weights sum to the evidence."""
    shares = torch.tensor([worth(stage.log_weights) for stage in stages])
    # A stage that a single point carries says nothing, however heavy that point is.
    shares = (shares - 1).clamp(min=1e-9).square() / torch.tensor([len(s.points) for s in stages])
    weights = [
        stage.log_weights + (share / len(stage.points)).log()
        for stage, share in zip(stages, shares / shares.sum(), strict=True)
    ]
    return Stage(torch.cat([stage.points for stage in stages]), torch.cat(weights))


def tempered(log_weights: Tensor, least: float) -> Tensor:
    """The weights to the highest power, at most one, that leaves them worth `least` points."""
    low, high = -30.0, 0.0
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if worth(log_weights * 2**middle) >= least else (low, middle)
    return log_weights * math.pow(2, low)


def resampled(log_weights: Tensor, count: int, offset: float = 0.5) -> Tensor:
    """The rows of `count` evenly spaced draws."""
    weights = log_weights.softmax(0).unsqueeze(1)
    return systematic(weights, torch.tensor([offset], dtype=torch.float64), count)[:, 0]


def moments(points: Tensor, weights: Tensor, wider: Tensor) -> tuple[Tensor, Tensor]:
    """Means and covariances for weights `[..., count]`. Where those rest on very few points, the
    covariance leans on the `wider` one."""
    mean, crowding = weights @ points, weights.square().sum(-1)[..., None, None]
    offsets = points - mean.unsqueeze(-2)
    return mean, (weights.unsqueeze(-1) * offsets).mT @ offsets + crowding.square() * wider


@dataclass(frozen=True)
class Normals:
    """A mixture of normal distributions."""

    shares: Tensor
    means: Tensor
    factors: Tensor
    """Cholesky's, of each covariance."""

    @staticmethod
    def after(stages: Sequence[Stage]) -> Normals:
        """The next proposal. Some point of the stages must have a weight."""
        last, least = pooled(stages), TEMPERED_SHARE * len(stages[-1].points)
        newest = next(stage for stage in reversed(stages) if worth(stage.log_weights))
        if worth(last.log_weights) < least:
            last = Stage(newest.points, tempered(newest.log_weights, least))
        points, weights = last.points, last.log_weights.softmax(0)
        # By quartiles, since a prior may have no variance.
        reach = newest.points.quantile(0.75, 0) - newest.points.quantile(0.25, 0)
        mean, covariance = moments(points, weights, (reach.square() + 1e-18).diag())
        standard = torch.linalg.solve_triangular(_factor(covariance), points.T, upper=False).T
        centres = standard[resampled(last.log_weights, NEIGHBOURHOODS)]
        nearness = -2 * torch.cdist(centres, standard).square() / points.shape[1]
        means, near = moments(points, (last.log_weights + nearness).softmax(1), covariance)
        parts = [WHOLE, TAILS, *[(LOCAL[0] / NEIGHBOURHOODS, LOCAL[1])] * NEIGHBOURHOODS]
        shares, widths = torch.tensor(parts).T
        factors = _factor(torch.cat([covariance.expand(2, -1, -1), near]))
        return Normals(
            shares, torch.cat([mean.expand(2, -1), means]), factors * widths[:, None, None]
        )

    def draw(self, count: int) -> Tensor:
        """Scrambled Sobol points, which cover it more evenly than random ones."""
        seed, axes = int(torch.randint(2**31, ())), self.means.shape[1]
        sobol = torch.quasirandom.SobolEngine(axes, True, seed)  # type: ignore[no-untyped-call]
        normals = torch.special.ndtri(sobol.draw(count, dtype=torch.float64).clamp(min=1e-12))
        parts = resampled(self.shares.log(), count, float(torch.rand(())))
        points: Tensor = self.means[parts] + (self.factors[parts] @ normals.unsqueeze(-1))[..., 0]
        return points

    def log_prob(self, points: Tensor) -> Tensor:
        offsets = (points - self.means.unsqueeze(1)).mT
        standard = torch.linalg.solve_triangular(self.factors, offsets, upper=False)
        peaks = self.shares.log() - self.factors.diagonal(0, 1, 2).log().sum(1)
        parts: Tensor = peaks.unsqueeze(1) - 0.5 * (standard.square() + LOG_TWO_PI).sum(1)
        return parts.logsumexp(0)


def _factor(covariance: Tensor) -> Tensor:
    ridge = torch.diag_embed(1e-9 * covariance.diagonal(0, -2, -1))
    factor: Tensor = torch.linalg.cholesky(covariance + ridge)
    return factor
