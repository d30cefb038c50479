"""Sorts evaluated points into the hills of a log density, however unequal their heights."""

import math
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor

# Two peaks are apart if the density dips by this many nats between them, or if the gap between
# them is this many times the size of the lower one's neighbourhood.
VALLEY, GAP = 3.0, 4.0
TOP, MOST_ROUGH = 20, 3.0
# A summit may lie above the best point so far by this many times the fall to its neighbours.
CLIMB = 4.0
CLOSE = 0.03  # of the prior's width


class Hill(NamedTuple):
    rows: Tensor
    """Its points, with the peak first."""
    around: Tensor
    """The rows of the peak's nearest neighbours, on any hill."""
    hope: float
    """A generous guess at the log density of its summit."""


def hills(points: Tensor, heights: Tensor, noisy: bool = False) -> list[Hill]:
    """Each point `[count, axes]` joins its nearest higher one, unless it is a peak: higher than
    its neighbours, and parted from that point by a valley. Impossible points join no hill.

    `noisy` heights are unbiased estimates, of which any one may be far too low. A valley is then
    judged by the means of neighbourhoods.
    """
    order = heights.argsort(descending=True, stable=True)
    points, heights, (count, axes) = points[order], heights[order], points.shape
    tree, rows = KDTree(points.numpy()), torch.arange(count)
    radii, near = map(torch.as_tensor, tree.query(tree.data, min(3 + 3 * axes, count)))
    higher, possible = near < rows.unsqueeze(1), heights > -math.inf
    parents = torch.where(higher.any(1), near[rows, higher.int().argmax(1)], rows)
    ground = heights[near].logsumexp(1) - math.log(near.shape[1]) if noisy else heights
    # A jagged likelihood has valleys everywhere. It shows between the highest points and the next.
    rough = (heights[:TOP] - heights[near[:TOP, 1]]).abs().nanmedian()
    valley = VALLEY * (1 + min(float(rough), MOST_ROUGH))
    for row in rows[(parents == rows) & possible][1:].tolist():
        gap, nearest = (points[:row] - points[row]).norm(dim=1).min(0)
        way = points[row].lerp(points[nearest], torch.linspace(0.1, 0.9, 9).unsqueeze(1))
        offsets, beside = tree.query(way.numpy())
        # A lucky point is far from any higher one, so only an empty stretch is a gap.
        gap = 2 * float(offsets.max()) if noisy else gap
        if ground[beside].min() > ground[row] - valley and gap < GAP * radii[row, -1]:
            parents[row] = nearest
    for _ in range(count.bit_length()):
        parents = parents[parents]
    found = []
    for peak in torch.unique(parents[possible]).tolist():
        fall = heights[peak] - heights[near[peak][possible[near[peak]]]].quantile(0.5)
        # Far from the posterior, noise alone makes steep falls between points that all but touch.
        fall = fall * (not noisy or radii[peak, -1] > CLOSE * axes**0.5)
        own = order[(parents == peak) & possible]
        found.append(Hill(own, order[near[peak]], float(heights[peak] + CLIMB * fall)))
    return found
