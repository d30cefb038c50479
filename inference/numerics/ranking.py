"""The largest few of each column of weights."""

import numpy as np
from numba import prange
from torch import Tensor

from inference.compiled import Array, arrays, empty, helper, kernel


def heaviest(weights: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The rows and weights of each column's largest. A spare place repeats the first row."""
    shape = min(most, len(weights)), weights.shape[1]
    rows, kept = empty(*shape, dtype=np.int64), empty(*shape)
    _heaviest(*arrays(weights, rows, kept))
    needed = max(1, int(kept.numpy().any(1).sum()))
    return rows[:needed], kept[:needed]


@kernel
def _heaviest(weights: Array, rows: Array, kept: Array) -> None:
    for a in prange(weights.shape[1]):
        rank(weights[:, a], rows[:, a], kept[:, a])


@helper
def rank(weights: Array, rows: Array, kept: Array) -> None:
    """One column of `heaviest`, by insertion: the order seldom changes much."""
    last = len(kept) - 1
    for place in range(len(kept)):
        rows[place], kept[place] = 0, 0.0
    for row in range(len(weights)):
        weight, place = weights[row], min(row, last)
        if weight <= kept[last]:
            continue
        while place and weight > kept[place - 1]:
            rows[place], kept[place] = rows[place - 1], kept[place - 1]
            place -= 1
        rows[place], kept[place] = row, weight
    for place in range(len(kept)):
        if kept[place] == 0:
            rows[place] = rows[0]
