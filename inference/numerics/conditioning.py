"""The Kalman update of many small normals, each read directly in some of its components."""

import math
from typing import NamedTuple

import numpy as np
from numba import prange
from torch import Tensor

from inference.compiled import BLOCK, Array, arrays, empty, fixed, summing_kernel
from inference.numerics.constants import LOG_TWO_PI
from inference.numerics.matrices import DETERMINED, factorise, substitute


class Conditioned(NamedTuple):
    """Shapes start with `[hypotheses, agents]`."""

    mean: Tensor
    covariance: Tensor
    squared: Tensor
    """The residual's squared standard length."""
    log_density: Tensor
    used: Tensor
    """How many values were taken in."""


def condition(
    mean: Tensor,
    covariance: Tensor,
    span: range,
    noise: Tensor,
    values: Tensor,
    seen: Tensor,
    limit: float,
) -> Conditioned:
    """The agents that were `seen` gave `values`, `[agents, axes]`, for the components in `span`,
    with the covariance `noise`. A reading over `limit` standard deviations off is not used."""
    scores = (empty(*mean.shape[:2]) for _ in range(3))
    found = Conditioned(empty(*mean.shape), empty(*covariance.shape), *scores)
    given = arrays(mean, covariance, noise, values, seen, *found)
    _condition(fixed(mean.shape[2]), fixed(len(span)), span.start, limit, *given)
    return found


@summing_kernel
def _condition(
    components: tuple[int, ...],
    read: tuple[int, ...],
    start: int,
    limit: float,
    mean: Array,
    covariance: Array,
    noise: Array,
    values: Array,
    seen: Array,
    new_mean: Array,
    new_covariance: Array,
    squared: Array,
    log_density: Array,
    used: Array,
) -> None:
    hypotheses, agents = used.shape
    for block in prange((agents + BLOCK - 1) // BLOCK):
        size, axes, first = len(components), len(read), np.uint64(start)
        factor, residual = np.empty((axes, axes)), np.empty(axes)
        gain, left = np.empty((size + 1, axes)), np.empty((size, size))
        for h in range(hypotheses):
            for a in range(block * BLOCK, min((block + 1) * BLOCK, agents)):
                distance = 0.0
                for i in range(axes):
                    row = first + np.uint64(i)
                    residual[i] = gain[size, i] = values[a, i] - mean[h, a, row]
                    for j in range(axes):
                        factor[i, j] = covariance[h, a, row, first + np.uint64(j)] + noise[a, i, j]
                    for j in range(size):
                        gain[j, i] = covariance[h, a, row, j]
                    distance += residual[i] ** 2 / factor[i, i]
                if not seen[a] or distance > limit**2:
                    squared[h, a] = log_density[h, a] = used[h, a] = 0.0
                    for i in range(size):
                        new_mean[h, a, i] = mean[h, a, i]
                        for j in range(size):
                            new_covariance[h, a, i, j] = covariance[h, a, i, j]
                    continue
                inverse_volume = factorise(factor, axes, DETERMINED)
                substitute(factor, gain, size + 1, axes)
                distance = 0.0 if inverse_volume else math.nan
                for i in range(axes):
                    distance += residual[i] * gain[size, i]
                squared[h, a], used[h, a] = distance, axes
                log_density[h, a] = math.log(inverse_volume) - 0.5 * (distance + axes * LOG_TWO_PI)
                # Joseph's form, in which an error of rounding in the gain does no harm.
                for i in range(size):
                    shift = 0.0
                    for k in range(axes):
                        shift += gain[i, k] * residual[k]
                    new_mean[h, a, i] = mean[h, a, i] + shift
                    for j in range(size):
                        entry = covariance[h, a, i, j]
                        for k in range(axes):
                            entry -= gain[i, k] * covariance[h, a, first + np.uint64(k), j]
                        left[i, j] = entry
                    for k in range(axes):
                        residual_of_gain = -left[i, first + np.uint64(k)]
                        for j in range(axes):
                            residual_of_gain += gain[i, j] * noise[a, j, k]
                        gain[size, k] = residual_of_gain
                    for j in range(i + 1):
                        entry = left[i, j]
                        for k in range(axes):
                            entry += gain[size, k] * gain[j, k]
                        new_covariance[h, a, i, j] = new_covariance[h, a, j, i] = entry
