"""Each column of weights in order, or an unbiased sample of it."""

import math

import numpy as np
import torch
from numba import prange
from torch import Tensor

from inference.compiled import Array, arrays, empty, helper, kernel, light_kernel

INSERTED = 300  # longer columns are quicker to sort than to insert
SLIGHT = 0.002  # of a family's weight: resampling at this level adds no noise that shows


def heaviest(weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's rows and weights, in falling order. A spare place repeats the first row."""
    if len(weights) > INSERTED:
        rows = torch.from_numpy(np.argsort(-weights.T.contiguous().numpy()).T).contiguous()
        kept = weights.gather(0, rows)
        rows = torch.where(kept > 0, rows, rows[:1])
    else:
        rows, kept = empty(*weights.shape, dtype=np.int64), empty(*weights.shape)
        _heaviest(*arrays(weights.T, rows, kept))
    needed = max(1, int(kept.numpy().any(1).sum()))
    return rows[:needed], kept[:needed]


@kernel
def _heaviest(weights: Array, rows: Array, kept: Array) -> None:
    for a in prange(len(weights)):
        rank(weights[a], rows[:, a], kept[:, a])


def pruned(
    weights: Tensor, families: Tensor, most: int, offsets: Tensor, fewest: int | None = None
) -> tuple[Tensor, Tensor]:
    """`weights`, `[rows, columns]`, with at most `most` left above zero in each family of rows, and
    how much of each column was resampled for lack of room.

    `families` is `[families, rows in each]`, and `offsets` has a uniform number for each column.
    A family keeps as few as `fewest`, if all its other rows are `SLIGHT`.
    """
    kept, light = weights[families].movedim(-1, 0).contiguous(), torch.zeros_like(offsets)
    _pruned(*arrays(kept, offsets, light), most, fewest or most)
    return torch.zeros_like(weights).index_copy_(0, families.flatten(), kept.flatten(1).T), light


@light_kernel
def _pruned(weights: Array, offsets: Array, light: Array, most: int, fewest: int) -> None:
    for column in range(len(weights)):
        for family in range(weights.shape[1]):
            light[column] += prune(weights[column, family], most, fewest, offsets[column])


@helper
def prune(weights: Array, room: int, fewest: int, offset: float) -> float:
    """One family of `pruned`, in place. Each weight keeps its expected value.

    Those above some level stay as they are. The rest are resampled, and survive at that level
    (Fearnhead and Clifford 2003).
    """
    level, light, alive, total, needed = math.inf, 0.0, 0, 0.0, 0.0
    for weight in weights:
        alive += weight > 0
        total += weight
    if alive <= fewest:
        return 0.0
    for weight in weights:
        needed += min(weight, SLIGHT * total)
    most = min(max(math.ceil(needed / (SLIGHT * total)), fewest), room)
    if alive <= most:
        return 0.0
    while True:
        heavy, light = 0, 0.0
        for weight in weights:
            heavy += weight >= level
            light += weight * (weight < level)
        if heavy >= most or light / (most - heavy) >= level:
            break
        level = light / (most - heavy)
    running = offset * level
    for row in range(len(weights)):
        if weights[row] < level:
            running += weights[row]
            weights[row] = level * (running >= level)
            running -= weights[row]
    return light if most == room else 0.0


@helper
def rank(weights: Array, rows: Array, kept: Array) -> None:
    """One column of `heaviest`. A row's place is the number ahead of it, which needs no branch."""
    for place in range(len(kept)):
        rows[place], kept[place] = 0, 0.0
    for row in range(len(weights)):
        weight = weights[row]
        if weight > 0:
            place = 0
            for other in range(len(weights)):
                place += (weights[other] > weight) | ((weights[other] == weight) & (other < row))
            if place < len(kept):
                rows[place], kept[place] = row, weight
    for place in range(len(kept)):
        if kept[place] == 0:
            rows[place] = rows[0]
