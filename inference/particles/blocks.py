"""Blocks of agents who share one weight, and are resampled together: a block particle filter."""

import torch
from torch import Tensor


def block_numbers(groups: Tensor, copies: int) -> Tensor:
    """Each agent's block, from 0. An agent whose group is NaN is alone, and no block reaches from
    one copy of the crowd into another."""
    slots = torch.arange(len(groups))
    alone, copy = groups.isnan(), slots * copies // max(len(groups), 1)
    keys = torch.stack([copy, alone * (slots + 1), groups.nan_to_num()], 1)
    numbers: Tensor = torch.unique(keys, dim=0, return_inverse=True)[1]
    return numbers


def block_weights(log_weights: Tensor, blocks: Tensor) -> Tensor:
    """For each agent, its block's log weights. `log_weights`, `[particles, agents]`, are what each
    agent has added to equal weights, which sum to one."""
    equal = -torch.tensor(len(log_weights)).log()
    return (
        torch.zeros_like(log_weights).index_add_(1, blocks, log_weights - equal)[:, blocks] + equal
    )
