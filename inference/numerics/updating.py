"""Covariances after a linear map that changes only a few directions, as a Kalman update does."""

import numpy as np
from numba import prange
from torch import Tensor

from inference.compiled import BLOCK, Array, arrays, empty, fixed, summing_kernel


def joseph(covariance: Tensor, gain: Tensor, reads: Tensor, noise: Tensor, share: Tensor) -> Tensor:
    """`(1 - share) P + share (I - K H) P (I - K H)' + K noise K'`, for each covariance P.

    The `gain` K is `[..., size, axes]`, and `reads`, H, is `[..., axes, size]`. All broadcast.
    """
    *batch, size, _ = covariance.shape
    axes, found = noise.shape[-1], empty(*covariance.shape)
    shapes = (size, size), (size, axes), (axes, size), (axes, axes), (), (size, size)
    given = zip((covariance, gain, reads, noise, share, found), shapes, strict=True)
    stacks = (each.expand(*batch, *shape).reshape(-1, *shape) for each, shape in given)
    if found.numel():
        _joseph(fixed(size), fixed(axes), *arrays(*stacks))
    return found


@summing_kernel
def _joseph(
    components: tuple[int, ...],
    read: tuple[int, ...],
    covariance: Array,
    gain: Array,
    reads: Array,
    noise: Array,
    share: Array,
    found: Array,
) -> None:
    for block in prange((len(found) + BLOCK - 1) // BLOCK):
        size, axes = len(components), len(read)
        cross, left, rest = np.empty((axes, size)), np.empty(size), np.empty(axes)
        for m in range(block * BLOCK, min((block + 1) * BLOCK, len(found))):
            for k in range(axes):
                for j in range(size):
                    entry = 0.0
                    for i in range(size):
                        entry += reads[m, k, i] * covariance[m, j, i]
                    cross[k, j] = entry
            for i in range(size):
                for j in range(size):
                    entry = covariance[m, i, j]
                    for k in range(axes):
                        entry -= gain[m, i, k] * cross[k, j]
                    left[j] = entry
                for k in range(axes):
                    entry = 0.0
                    for j in range(size):
                        entry -= share[m] * left[j] * reads[m, k, j]
                    for j in range(axes):
                        entry += gain[m, i, j] * noise[m, j, k]
                    rest[k] = entry
                for j in range(i + 1):
                    entry = (1 - share[m]) * covariance[m, i, j] + share[m] * left[j]
                    for k in range(axes):
                        entry += rest[k] * gain[m, j, k]
                    found[m, i, j] = found[m, j, i] = entry
