"""Copy particles between rows and slots. Torch's own indexing is slow along the agents axis."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor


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
