"""The move step: renews the real-valued latents that resampling has just duplicated.

Fixed attributes have no noise of their own, so without it they would thin to a single value.
They are moved together with the other latents, which keeps their correlations.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from inference.distributions import standard_normal
from inference.numerics.resampling import effective_size
from inference.numerics.shrinkage import bandwidth, shrink
from inference.state import State
from inference.tracing.inspection import SiteInfo, Structure
from inference.tracing.supports import bounded, unbounded, within

MOST_STRATA = 10_000
NEGLIGIBLE, FEW_SURVIVORS = 1e-12, 10


def movable(structure: Structure, measured: str | None) -> Mapping[str, SiteInfo]:
    """The latents to stratify by, and to move: all the real ones that the state keeps, or none.

    An angle, a field with no fixed range, or one that is computed from others, cannot be moved as a
    point on a line. To move the others without it would loosen their dependence on it.
    """
    sites, latents = structure.sites, dict(structure.latents)
    if measured in sites and measured not in latents:  # a sensor reads it as such a point
        latents[measured] = replace(sites[measured], low=-math.inf, high=math.inf, boxed=True)
    listed = {name: site for name, site in latents.items() if site.options}
    if math.prod(site.options for site in listed.values()) > MOST_STRATA:
        return {}
    real = {name for name, site in latents.items() if site.boxed and not site.discrete}
    computed = set(structure.uncertain) - set(structure.discrete)
    others = (sites.keys() & structure.empty.keys() | computed) - real - listed.keys()
    return listed if others or any(site.angle for site in sites.values()) else latents


def resample_and_move(
    state: State,
    weights: Tensor,
    ancestors: Tensor,
    latents: Mapping[str, SiteInfo],
    guided: bool,
    structure: Structure,
) -> State:
    """The particles `ancestors` of a weighted cloud, with the real ones of `latents` moved.

    The move borrows some spread from particles of no weight, to rescue a cloud with few survivors.
    Unless they were `guided` to the reading, those may be spread over a whole prior, so they then
    count only where a rescue is needed.
    """
    resampled = state.gather(ancestors)
    # A known attribute is the same in every particle, and must stay exactly so.
    uncertain = {
        name: state[name].amax(0) > state[name].amin(0)
        for name, site in latents.items()
        if not site.discrete
    }
    names = [name for name, agents in uncertain.items() if agents.any()]
    if not names or not all(within(state[name], latents[name]) for name in names):
        return resampled
    blocks = [unbounded(state[name], latents[name]).reshape(*state.shape, -1) for name in names]
    values = torch.cat([block.transpose(0, 1) for block in blocks], dim=-1)
    if not guided:
        spare = (weights < NEGLIGIBLE) & (effective_size(weights) > FEW_SURVIVORS)
        best = values[torch.arange(len(values)), weights.argmax(0)].unsqueeze(1)
        values = torch.where(spare.T.unsqueeze(-1), best, values)
    moved = shrink(
        values,
        weights.expand(state.shape).T.clamp(min=1e-300),
        strata(state, latents).T,
        ancestors.expand(state.shape).T,
        standard_normal(values.shape),
        bandwidth(*values.shape[1:]),
        torch.cat([_widest(structure, name, latents[name]) for name in names]),
    ).transpose(0, 1)
    sizes, fields = [block.shape[-1] for block in blocks], {}
    for name, block in zip(names, torch.split(moved, sizes, dim=-1), strict=True):
        old = resampled[name]
        new = bounded(block, latents[name]).reshape(old.shape)
        fields[name] = new if uncertain[name].all() else torch.where(uncertain[name], new, old)
    return resampled.replace_where_present(**fields)


def _widest(structure: Structure, name: str, site: SiteInfo) -> Tensor:
    """The variance of each axis of a latent in the prior; zero if `step` changes it."""
    draws = unbounded(structure.trial[name], site).flatten(0, 1).double()
    return draws.reshape(len(draws), -1).var(0) * (name in structure.attributes)


def strata(state: State, sites: Mapping[str, SiteInfo]) -> Tensor:
    """A number `[particles, agents]` for each combination of presence and the discrete sites."""
    numbers = state.present.long()
    for name, site in sites.items():
        if site.discrete:
            option = (state[name].long() - int(site.low)).clamp_(0, site.options - 1)
            numbers = torch.add(option, numbers, alpha=site.options)
    return numbers
