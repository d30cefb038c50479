"""Weighted draws from segments of one array. Segment `s` runs from `edges[s]` up to the next."""

import numpy as np

from inference.compiled import Array, light_kernel


def draw_within(weights: Array, edges: Array, segments: Array, uniform: Array) -> Array:
    """An index into `weights` for each of `segments`, at the quantile that `uniform` gives."""
    drawn, below = np.empty(segments.shape, np.int64), np.append(0, np.cumsum(weights))
    indices = (np.ascontiguousarray(each, np.int64).ravel() for each in (edges, segments))
    _draw_within(below, *indices, uniform.ravel(), drawn.ravel())
    return drawn


@light_kernel
def _draw_within(below: Array, edges: Array, segments: Array, uniform: Array, drawn: Array) -> None:
    """Searches the segment alone, so that a draw costs the same however many others there are."""
    for row in range(len(drawn)):
        low, high = edges[segments[row]], edges[segments[row] + 1]
        point, left = below[low] + uniform[row] * (below[high] - below[low]), high - low
        while left > 1:
            half = left >> 1
            low += half * (below[low + half] <= point)
            left -= half
        drawn[row] = low
