"""Copy particles between rows and slots. Torch's own indexing is slow along the agents axis."""

from collections.abc import Callable

import numpy as np
import torch
from numba import prange
from torch import Tensor

from inference.compiled import Array, arrays, kernel


def taking(
    shape: tuple[int, ...], rows: Tensor, slots: Tensor | None = None
) -> Callable[[Tensor], Tensor]:
    """A function that gives `field[rows, slots]` of fields that start with `shape`.

    `rows` is `[draws, agents]` or `[draws, 1]`, and `slots` is `[agents]`, or all of them.
    """
    indices = rows.numpy(), np.arange(shape[1]) if slots is None else slots.numpy()
    for index, size in zip(indices, shape, strict=False):
        if index.size and not 0 <= index.min() <= index.max() < size:
            raise IndexError(f"an index is outside a state of shape {tuple(shape)}")
    places = indices[0] * shape[1] + indices[1]
    return lambda field: torch.from_numpy(field.flatten(0, 1).numpy().take(places, axis=0))


def take_slots(field: Tensor, slots: Tensor) -> Tensor:
    return torch.from_numpy(field.numpy().take(slots.numpy(), axis=1))


def put(field: Tensor, slots: Tensor, values: Tensor) -> Tensor:
    """A copy of `field` with `field[:, slots] = values`."""
    return field.index_copy(1, slots, values.to(field.dtype))


def copy_columns(source: Tensor, first: int, target: Tensor, start: int, count: int) -> None:
    """Copy `count` components of the last axis, from the `first` on, to `start` on in a contiguous
    `target`. Torch is slow along so short an axis."""
    _copy_columns(
        *(a.reshape(-1, a.shape[-1]) for a in arrays(source, target)), first, start, count
    )


@kernel
def _copy_columns(source: Array, target: Array, first: int, start: int, count: int) -> None:
    for row in prange(len(target)):
        for column in range(count):
            target[row, np.uint64(start + column)] = source[row, np.uint64(first + column)]
