"""The movement rule of `station`: in turn, each agent takes the fastest speed that is free."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numba import prange
from torch import Tensor

from inference import Array, compiled, squared_length
from ppl_abm.space.cells import add_to_cell, find_near, table_side


class Rules(NamedTuple):
    """Speeds are distances per step."""

    left: float
    bottom: float
    right: float
    top: float
    separation: float
    slowest: float
    slowdown: float


def overtake(
    position: Tensor, target: Tensor, speed: Tensor, shift: Tensor, present: Tensor, rules: Rules
) -> tuple[Tensor, Tensor, Tensor]:
    """The new positions, the number of speeds that were blocked, and whether all were.

    An agent with every speed blocked moves by `shift` in y.
    """
    moved = position.clone(memory_format=torch.contiguous_format)
    blocked = torch.zeros(present.shape, dtype=torch.long)
    stuck = torch.zeros(present.shape, dtype=torch.bool)
    inputs = compiled.arrays(position, target, speed, shift, present)
    _overtake(*inputs, rules, table_side(present.shape[1]), *compiled.arrays(moved, blocked, stuck))
    return moved, blocked, stuck


@compiled.kernel
def _overtake(
    position: Array,
    target: Array,
    speed: Array,
    shift: Array,
    present: Array,
    rules: Rules,
    side: int,
    moved: Array,
    blocked: Array,
    stuck: Array,
) -> None:
    particles, agents = present.shape
    for p in prange(particles):
        first = np.full((side, side), -1, np.int32)
        following, found = np.empty(agents, np.int32), np.empty(agents + 1, np.int32)
        before = position[p]
        for i in range(agents):
            if present[p, i]:
                add_to_cell(i, before, rules.separation, first, following)
        for i in range(agents):
            if not present[p, i]:
                continue
            east, north = target[p, i, 0] - before[i, 0], target[p, i, 1] - before[i, 1]
            distance = max(math.sqrt(east * east + north * north), 1e-12)
            tries, free = 0, False
            while not free:
                pace = speed[p, i] - tries * rules.slowdown
                if tries > 0 and pace <= rules.slowest:
                    break
                x, y = before[i, 0] + pace * east / distance, before[i, 1] + pace * north / distance
                free = rules.left <= x <= rules.right and rules.bottom <= y <= rules.top
                for k in range(
                    find_near(x, y, i, before, rules.separation, first, following, found)
                ):
                    free = free and moved[p, found[k], 0] < x
                if free:
                    moved[p, i, 0], moved[p, i, 1] = x, y
                else:
                    tries += 1
            blocked[p, i], stuck[p, i] = tries, not free
            if not free:
                moved[p, i, 1] += shift[p, i]


def overtake_twin(
    position: Tensor, target: Tensor, speed: Tensor, shift: Tensor, present: Tensor, rules: Rules
) -> tuple[Tensor, Tensor, Tensor]:
    moved, blocked = position.clone(), torch.zeros(present.shape, dtype=torch.long)
    stuck = present.clone()
    low, high = position.new_tensor(rules[:2]), position.new_tensor(rules[2:4])
    for i in range(present.shape[1]):
        others = present & (torch.arange(present.shape[1]) != i)
        heading = target[:, i] - position[:, i]
        distance = squared_length(heading).sqrt().clamp(min=1e-12).unsqueeze(-1)
        trying, tries = present[:, i], 0
        while trying.any():
            pace = speed[:, i] - tries * rules.slowdown
            point = position[:, i] + pace.unsqueeze(-1) * heading / distance
            near = squared_length(position - point.unsqueeze(1)) <= rules.separation**2
            in_the_way = (others & near & (moved[..., 0] >= point[:, :1])).any(1)
            free = trying & ~in_the_way & ((low <= point) & (point <= high)).all(-1)
            moved[free, i], stuck[free, i] = point[free], False
            blocked[:, i] += trying & ~free
            tries += 1
            trying = trying & ~free & (speed[:, i] - tries * rules.slowdown > rules.slowest)
        moved[:, i, 1] += shift[:, i] * stuck[:, i]
    return moved, blocked, stuck
