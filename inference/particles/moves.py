"""The move step: renews the real-valued latents that resampling has just duplicated.

Fixed attributes have no noise of their own, so without it they would thin to a single value.
They are moved together with the other latents, which keeps their correlations.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from inference.distributions import standard_normal
from inference.inspection import SiteInfo
from inference.numerics.shrinkage import bandwidth, shrink
from inference.state import State
from inference.supports import bounded, unbounded


def resample_and_move(
    state: State, weights: Tensor, ancestors: Tensor, latents: Mapping[str, SiteInfo]
) -> State:
    """The particles `ancestors` of a weighted cloud, with the real ones of `latents` moved."""
    resampled = state.gather(ancestors)
    # A known attribute is the same in every particle, and must stay exactly so.
    uncertain = {
        name: state[name].amax(0) > state[name].amin(0)
        for name, site in latents.items()
        if site.boxed and not site.discrete
    }
    names = [name for name, agents in uncertain.items() if agents.any()]
    if not names:
        return resampled
    blocks = [unbounded(state[name], latents[name]).reshape(*state.shape, -1) for name in names]
    values = torch.cat([block.transpose(0, 1) for block in blocks], dim=-1)
    moved = shrink(
        values,
        weights.expand(state.shape).T.clamp(min=1e-300),
        strata(state, latents).T,
        ancestors.expand(state.shape).T,
        standard_normal(values.shape),
        bandwidth(*values.shape[1:]),
    ).transpose(0, 1)
    sizes, fields = [block.shape[-1] for block in blocks], {}
    for name, block in zip(names, torch.split(moved, sizes, dim=-1), strict=True):
        old = resampled[name]
        new = bounded(block, latents[name]).reshape(old.shape)
        fields[name] = new if uncertain[name].all() else torch.where(uncertain[name], new, old)
    return resampled.replace_where_present(**fields)


def strata(state: State, sites: Mapping[str, SiteInfo]) -> Tensor:
    """A number `[particles, agents]` for each combination of presence and the discrete sites."""
    numbers = state.present.long()
    for name, site in sites.items():
        if site.discrete and not site.event_shape and math.isfinite(site.high - site.low):
            options = int(site.high - site.low + 1)
            numbers = torch.add(state[name].long() - int(site.low), numbers, alpha=options)
    return numbers
