"""A multiple-try jump between the values of an agent's fixed attributes. A value is a family of
`Combinations`, and tables are `[values, agents]`."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from inference.distributions import unit_uniform
from inference.errors import ModelError
from inference.kalman.mixture import Mixture
from inference.kalman.probing import probe
from inference.method import Problem
from inference.state import State


class Tries(NamedTuple):
    chances: Tensor
    """Each value's expected number of tries, which is at most 1."""
    values: Tensor
    """`[tries, agents]`: one from each stratum of those chances."""
    strata: Tensor
    """The try that each value would have been."""


def effects(problem: Problem, *beliefs: Mixture) -> Tensor:
    """`[agents, values, features]`: where a step with no noise would take a lone agent under each
    value, from its likeliest state in each of the `beliefs`."""
    layout, combinations = beliefs[0].layout, beliefs[0].combinations
    best = State.concatenate([each.centres().map(lambda v: v[:1]) for each in beliefs], dim=0)
    numbers = combinations.families[:, :1]
    rows = best.map(lambda v: v.flatten(0, 1).repeat_interleave(len(numbers), 0).unsqueeze(1))
    own = {name: rows[name] for name in layout.redrawn} | {"present": rows.present | True}
    rows = combinations.assigned(rows, numbers.repeat(best.present.numel(), 1)).replace(**own)
    ends = torch.zeros(*rows.shape, layout.size)
    with suppress(ModelError):  # a model may need its whole crowd; all values then look alike
        still = dict.fromkeys(layout.noise, torch.tensor(0.0))
        ends = probe(problem, layout, rows, still).nan_to_num()
    ends = ends.view(*best.shape, -1, layout.size).movedim(0, -2).flatten(2)
    return (ends - ends[:, :1]) / (ends.std(1, keepdim=True) + 1e-9)


def nearby(features: Tensor, weights: Tensor, chances: Tensor, possible: Tensor) -> Tensor:
    """A proposal of values that act like the heavy ones. One that was kept by a small chance stands
    for many others, so its proposals reach further."""
    weights, held = weights.T.topk(int((weights > 0).sum(0).max()))
    apart = torch.cdist(features.take_along_dim(held.unsqueeze(-1), 1), features, p=1)
    apart = apart.masked_fill(~possible.T.unsqueeze(1), torch.inf)
    ranks = torch.searchsorted(apart.sort().values, apart, right=True)  # ties share a rank
    shares = apart.isfinite() / (1 + (ranks * chances.T.gather(1, held).unsqueeze(-1) / 2) ** 4)
    return torch.einsum("ah,ahv->va", weights / shares.sum(-1), shares)


def tries_of(proposal: Tensor, count: int) -> Tries:
    """A stratified sample of a proposal, in which its likeliest values are certain to be."""
    tails = proposal.sort(0).values.cumsum(0).flip(0)[:count]
    scale = (torch.arange(count, 0, -1).unsqueeze(1) / tails).amax(0)
    chances = (scale * proposal).nan_to_num().clamp(max=1)
    order = (chances < 1).long().argsort(dim=0, stable=True)  # so that each of those is a stratum
    ends = chances.gather(0, order).cumsum(0)
    points = torch.arange(count) + unit_uniform((proposal.shape[1], count))
    places = torch.searchsorted(ends.T.contiguous(), points).T.clamp(max=len(ends) - 1)
    own = ends.scatter(0, order, ends) - chances * (1 - unit_uniform(chances.shape))
    return Tries(chances, order.gather(0, places), own.long().clamp(0, count - 1))


def accepted(weights: Tensor, target: Tensor, tries: Tries) -> Tensor:
    """The `weights`, after each value has shared its own by its chances of staying and of moving.

    Its odds of a move are the Hastings ratio: the try's `target` over its own, times its own chance
    of being tried over the try's. It replaces the try of its own stratum, so that the reverse move
    would choose among the same values.
    """
    odds = torch.where(target > 0, target / tries.chances, 0.0)
    elsewhere = tries.strata != torch.arange(len(tries.values)).view(-1, 1, 1)
    offers = odds.gather(0, tries.values).unsqueeze(1) * elsewhere
    rates = torch.where(weights > 0, weights / (odds + offers.sum(0)), 0.0)
    return (rates * odds).scatter_add(0, tries.values, (rates * offers).sum(1))
