"""Shared states that switch: a few of their histories are kept, each with a filter of its own.

As in an interacting-multiple-model filter, no state loses its chance. But a history that is
dropped gives its weight to the best one that ends in its state, so beliefs need never be merged.
"""

import math
from functools import reduce

import torch
from torch import Tensor

from inference.shared import Values, switching


def first_histories(model: object, most: int) -> tuple[dict[str, Tensor], Tensor]:
    """Each switching state's value in each history, and the histories' log chances."""
    if not (chains := switching(model)):
        return {}, torch.zeros(1)
    first = reduce(torch.kron, [chain.first for chain in chains.values()])
    numbers = torch.arange(max(most, 2 * len(first)))
    chances = torch.where(numbers < len(first), first[numbers % len(first)].log(), -math.inf)
    return _states(model, numbers % len(first)), chances


def branch(
    model: object, values: Values, log_weights: Tensor, span: float
) -> tuple[Tensor, dict[str, Tensor], Tensor]:
    """The histories a while later: the member that each continues, its states, and its weight."""
    chains, (count, most) = switching(model), log_weights.shape
    moves = reduce(torch.kron, [chain.over(span) for chain in chains.values()]).log()
    now = torch.zeros(count, most, dtype=torch.long)
    for name, chain in chains.items():
        now = now * len(chain.first) + values[name].view(count, most)
    children = log_weights.unsqueeze(-1) + moves[now]
    best = torch.zeros_like(children, dtype=torch.bool).scatter(1, children.argmax(1, True), True)
    ranks = children.masked_fill(best & (children > -math.inf), math.inf)
    kept = ranks.flatten(1).topk(most, dim=1).indices
    dropped = children.flatten(1).scatter(1, kept, -math.inf).view_as(children).logsumexp(1, True)
    weights = torch.where(best, children.logaddexp(dropped), children).flatten(1).gather(1, kept)
    parents = kept // len(moves) + most * torch.arange(count).unsqueeze(1)
    return parents.flatten(), _states(model, kept.reshape(-1, 1) % len(moves)), weights


def _states(model: object, numbers: Tensor) -> dict[str, Tensor]:
    states = {}
    for name, chain in reversed(switching(model).items()):
        states[name], numbers = numbers % len(chain.first), numbers // len(chain.first)
    return states
