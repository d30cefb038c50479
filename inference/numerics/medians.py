"""Each agent's geometric median: the point with the least expected distance from its values.

Weiszfeld's iteration, from the mean. `values` is `[particles, agents, axes]`.
"""

import math

from torch import Tensor

from inference.compiled import Array, arrays, light_kernel

ITERATIONS = 12
# Of the mean distance. It rounds the cusp at each point, on which the iteration would stick.
SOFTENING = 0.05
TINY = 1e-100


def medians(values: Tensor, weights: Tensor, means: Tensor) -> Tensor:
    centres = means.clone()
    _medians(*arrays(values, weights, centres))
    return centres


@light_kernel
def _medians(values: Array, weights: Array, centres: Array) -> None:
    particles, agents, axes = values.shape
    pulls = weights[:, 0].copy() if agents else weights.ravel()
    for a in range(agents):
        for _ in range(ITERATIONS):
            usual, total = 0.0, 0.0
            for p in range(particles):
                square = 0.0
                for i in range(axes):
                    square += (values[p, a, i] - centres[a, i]) ** 2
                pulls[p] = math.sqrt(square)
                usual += weights[p, a] * pulls[p]
            for p in range(particles):
                pulls[p] = weights[p, a] / (pulls[p] + SOFTENING * usual + TINY)
                total += pulls[p]
            for i in range(axes):
                shift = 0.0
                for p in range(particles):
                    shift += pulls[p] * (values[p, a, i] - centres[a, i])
                centres[a, i] += shift / total
