"""How people in `concourse` steer clear of each other: away from where they would pass closest.

Only neighbours who are closing in count, so companions who walk side by side do not repel.
"""

import math

import numpy as np
from numba import prange
from torch import Tensor

from inference import Array, compiled, squared_length
from ppl_abm.space.cells import add_to_cell, find_near, table_side

SIGHT = 2.0  # metres within which a neighbour is noticed
BERTH = 0.5  # metres by which people like to miss each other


def avoidance(position: Tensor, velocity: Tensor, present: Tensor) -> Tensor:
    """The sideways urge on each agent, `[particles, agents, 2]`, in metres a second."""
    push = compiled.empty(*position.shape)
    _avoidance(*compiled.arrays(position, velocity, present, push), table_side(present.shape[1]))
    return push


@compiled.kernel
def _avoidance(position: Array, velocity: Array, present: Array, push: Array, side: int) -> None:
    particles, agents = present.shape
    for p in prange(particles):
        first = np.full((side, side), -1, np.int32)
        following, found = np.empty(agents, np.int32), np.empty(agents + 1, np.int32)
        here = position[p]
        for i in range(agents):
            push[p, i, 0] = push[p, i, 1] = 0.0
            if not present[p, i]:
                continue
            # The cells hold only earlier agents, so each pair is met once. Its urges are opposite.
            near = find_near(here[i, 0], here[i, 1], i, here, SIGHT, first, following, found)
            add_to_cell(i, here, SIGHT, first, following)
            for k in range(near):
                j = found[k]
                x, y = here[i, 0] - here[j, 0], here[i, 1] - here[j, 1]
                vx, vy = (
                    velocity[p, i, 0] - velocity[p, j, 0],
                    velocity[p, i, 1] - velocity[p, j, 1],
                )
                closing = -(x * vx + y * vy)
                if closing <= 0:
                    continue
                time = closing / (vx * vx + vy * vy)
                miss_x, miss_y = (x + time * vx) / BERTH, (y + time * vy) / BERTH
                nearness = 1 - (x * x + y * y) / SIGHT**2
                urge = closing / SIGHT * nearness * math.exp(-0.5 * (miss_x**2 + miss_y**2))
                push[p, i, 0] += urge * miss_x
                push[p, i, 1] += urge * miss_y
                push[p, j, 0] -= urge * miss_x
                push[p, j, 1] -= urge * miss_y


def avoidance_twin(position: Tensor, velocity: Tensor, present: Tensor) -> Tensor:
    apart = position.unsqueeze(2) - position.unsqueeze(1)
    relative = velocity.unsqueeze(2) - velocity.unsqueeze(1)
    closing = -(apart * relative).sum(-1).clamp(max=0)
    time = closing / squared_length(relative).clamp(min=1e-300)
    miss = (apart + time.unsqueeze(-1) * relative) / BERTH
    nearness = (1 - squared_length(apart) / SIGHT**2).clamp(min=0)
    urge = closing / SIGHT * nearness * (-0.5 * squared_length(miss)).exp()
    both = present.unsqueeze(2) & present.unsqueeze(1)
    return ((urge * both).unsqueeze(-1) * miss).sum(2)
