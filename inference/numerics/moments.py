"""Each agent's weighted mean and covariance, for `values` `[particles, agents, axes]`.

To a `widened` covariance is added the unweighted spread about the mean, over the square of the
effective sample size.
"""

from numba import prange
from torch import Tensor

from inference.compiled import Array, arrays, empty, kernel, light_kernel


def moments(values: Tensor, weights: Tensor, widened: bool = True) -> tuple[Tensor, Tensor]:
    _, agents, axes = values.shape
    mean, covariance = values.new_empty(agents, axes), values.new_empty(agents, axes, axes)
    _moments(*arrays(values, weights, mean, covariance), widened)
    return mean, covariance


@light_kernel
def _moments(values: Array, weights: Array, mean: Array, covariance: Array, widened: bool) -> None:
    particles, agents, axes = values.shape
    for a in range(agents):
        concentration = 0.0
        for p in range(particles):
            concentration += weights[p, a] * weights[p, a]
        floor = widened * concentration * concentration / particles
        for i in range(axes):
            centre = 0.0
            for p in range(particles):
                centre += weights[p, a] * values[p, a, i]
            mean[a, i] = centre
            for j in range(i + 1):
                total, other = 0.0, mean[a, j]
                for p in range(particles):
                    product = (values[p, a, i] - centre) * (values[p, a, j] - other)
                    total += (weights[p, a] + floor) * product
                covariance[a, i, j] = covariance[a, j, i] = total


def mixture_moments(
    means: Tensor, covariances: Tensor, weights: Tensor, span: range
) -> tuple[Tensor, Tensor]:
    """The same for a `span` of the components of a mixture of normals, `[normals, agents, ...]`."""
    agents, axes = weights.shape[1], len(span)
    found = empty(agents, axes), empty(agents, axes, axes)
    _mixture_moments(span.start, *arrays(means, covariances, weights, *found))
    return found


@kernel
def _mixture_moments(
    start: int, means: Array, covariances: Array, weights: Array, mean: Array, covariance: Array
) -> None:
    for a in prange(len(mean)):
        for i in range(mean.shape[1]):
            row, centre = start + i, 0.0
            for h in range(len(means)):
                centre += weights[h, a] * means[h, a, row]
            mean[a, i] = centre
            for j in range(i + 1):
                total, column = 0.0, start + j
                for h in range(len(means)):
                    between = (means[h, a, row] - centre) * (means[h, a, column] - mean[a, j])
                    total += weights[h, a] * (between + covariances[h, a, row, column])
                covariance[a, i, j] = covariance[a, j, i] = total
