"""How far each particle is from the next ones of its agent, for `[particles, agents, axes]`."""

import math

import numpy as np
import torch
from numba import prange
from torch import Tensor

from inference.compiled import Array, arrays, kernel

# Distances are taken to this many particles only, so that the cost is linear in their number.
COMPARED = 128


def spacing(values: Tensor) -> Tensor:
    """The distance to the second nearest other particle; zero if there is none."""
    distance = torch.empty((values.shape[1], len(values)), dtype=torch.float64)
    _spacing(*arrays(values.permute(1, 2, 0), distance), COMPARED)
    return distance.T * _thinning(values)


@kernel
def _spacing(values: Array, distance: Array, compared: int) -> None:
    agents, axes, particles = values.shape
    for a in prange(agents):
        nearest, second = np.full(particles, np.inf), np.full(particles, np.inf)
        squared = np.empty(particles)
        for other in range(min(particles, compared)):
            squared[:] = 0.0
            for axis in range(axes):
                line, there = values[a, axis], values[a, axis, other]
                for p in range(particles):
                    squared[p] += (line[p] - there) ** 2
            squared[other] = np.inf
            for p in range(particles):
                second[p] = min(second[p], max(nearest[p], squared[p]))
                nearest[p] = min(nearest[p], squared[p])
        for p in range(particles):
            distance[a, p] = math.sqrt(second[p]) if second[p] < np.inf else 0.0


def _thinning(values: Tensor) -> float:
    """Neighbours among all the particles are nearer, by this factor, than among those compared."""
    return math.pow(min(1.0, COMPARED / len(values)), 1 / values.shape[2])
