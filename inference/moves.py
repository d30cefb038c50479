"""A move step for fixed continuous attributes, which resampling alone would thin to one value.

It is the kernel shrinkage of Liu and West, made conditional: an attribute is moved about its
regression on the agent's other real fields and its stratum. The cloud keeps its means and
covariances, and the move is exact where the posterior is normal.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from inference.distributions import standard_normal
from inference.inspection import SiteInfo
from inference.resampling import stratum_masses
from inference.state import State

# The share of its unexplained deviation that an attribute keeps in one move.
PERSISTENCE = 0.9
EDGE = 1e-9


def resample_and_move(
    state: State,
    weights: Tensor,
    strata: Tensor,
    ancestors: Tensor,
    attributes: Mapping[str, SiteInfo],
) -> State:
    """The particles `ancestors` of a weighted cloud, with `attributes` renewed."""
    resampled = state.gather(ancestors)
    ancestors = ancestors.expand(state.shape)
    weights = weights.expand(state.shape)
    for name, site in attributes.items():
        # A known attribute is the same in every particle, and must stay exactly so.
        uncertain = state[name].amax(0) > state[name].amin(0)
        if not uncertain.any():
            continue
        free = _unbounded(state[name], site)
        others = [value for key, value in state.items() if key != name and value.is_floating_point()]
        residual = _unexplained(free, others, weights, strata)
        # With few effective particles the weighted variance is too small; the rest make it up.
        variance = (weights * residual.square()).sum(0)
        variance += weights.square().sum(0) * residual.square().mean(0)
        shrunk = (free - (1 - PERSISTENCE) * residual).gather(0, ancestors)
        noise = standard_normal(shrunk.shape) * ((1 - PERSISTENCE**2) * variance).sqrt()
        moved = _bounded(shrunk + noise, site)
        moved = torch.where(uncertain & resampled.present, moved, resampled[name])
        resampled = resampled.replace(**{name: moved})
    return resampled


def _unexplained(target: Tensor, others: list[Tensor], weights: Tensor, strata: Tensor) -> Tensor:
    """The residual of a weighted least-squares fit with an intercept for each stratum."""
    masses = stratum_masses(weights, strata).clamp(min=1e-300)
    columns = [axis for value in others for axis in value.reshape(*target.shape, -1).unbind(-1)]
    target, *columns = (
        column - stratum_masses(weights * column, strata) / masses for column in (target, *columns)
    )
    if not columns:
        return target
    design = torch.stack(columns).permute(2, 0, 1).contiguous()  # [agents, columns, particles]
    weighted = design * weights.T.unsqueeze(1)
    gram = weighted @ design.mT
    # A ridge of one effective particle's worth stops a thin cloud from fitting itself.
    ridge = design.square().mean(-1) * weights.square().sum(0).unsqueeze(-1) + 1e-12
    slopes: Tensor = torch.linalg.solve(
        gram + torch.diag_embed(ridge), weighted @ target.T.unsqueeze(-1)
    )
    return target - (slopes.mT @ design).squeeze(1).T


def _unbounded(values: Tensor, site: SiteInfo) -> Tensor:
    if math.isfinite(site.low) and math.isfinite(site.high):
        share = ((values - site.low) / (site.high - site.low)).clamp(EDGE, 1 - EDGE)
        quantile: Tensor = torch.special.ndtri(share)
        return quantile
    if math.isfinite(site.low):
        return (values - site.low).clamp(min=EDGE).log()
    if math.isfinite(site.high):
        return (site.high - values).clamp(min=EDGE).log()
    return values


def _bounded(values: Tensor, site: SiteInfo) -> Tensor:
    if math.isfinite(site.low) and math.isfinite(site.high):
        share: Tensor = torch.special.ndtr(values)
        return site.low + (site.high - site.low) * share
    if math.isfinite(site.low):
        return site.low + values.exp()
    if math.isfinite(site.high):
        return site.high - values.exp()
    return values
