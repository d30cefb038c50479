"""Copy particles between rows and slots. Torch's own indexing is slow along the agents axis."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from inference.compiled import Array, arrays, light_kernel


def take(field: Tensor, rows: Tensor, slots: Tensor) -> Tensor:
    """`field[rows, slots]`, for `slots` `[agents]` and `rows` `[draws, agents]` or `[draws, 1]`."""
    taken = field.new_empty((len(rows), len(slots), *field.shape[2:]))
    if taken.numel():
        _take(_as_integers(field), *arrays(rows, slots), _as_integers(taken))
    return taken


def take_slots(field: Tensor, slots: Tensor) -> Tensor:
    return take(field, torch.arange(len(field)).unsqueeze(-1), slots)


def put(field: Tensor, slots: Tensor, values: Tensor) -> Tensor:
    """A copy of `field` with `field[:, slots] = values`."""
    changed = field.clone(memory_format=torch.contiguous_format)
    if values.numel():
        _put(_as_integers(changed), *arrays(slots), _as_integers(values.to(field.dtype)))
    return changed


def take_twin(field: Tensor, rows: Tensor, slots: Tensor) -> Tensor:
    return field[rows, slots]


def put_twin(field: Tensor, slots: Tensor, values: Tensor) -> Tensor:
    return field.index_copy(1, slots, values)


def _as_integers(field: Tensor) -> Array:
    """Bits are only copied, so two compiled versions serve every type of field."""
    flat = np.ascontiguousarray(field.numpy()).reshape(*field.shape[:2], -1)
    return flat.view(np.int64 if flat.itemsize == 8 else np.uint8)


@light_kernel
def _take(field: Array, rows: Array, slots: Array, taken: Array) -> None:
    for p in range(len(taken)):
        for k in range(taken.shape[2]):
            # Unsigned indices spare Numba's test for negative ones.
            if rows.shape[1] == 1:
                row = np.uint64(rows[p, 0])
                for a in range(len(slots)):
                    taken[p, a, k] = field[row, np.uint64(slots[a]), k]
            else:
                for a in range(len(slots)):
                    taken[p, a, k] = field[np.uint64(rows[p, a]), np.uint64(slots[a]), k]


@light_kernel
def _put(field: Array, slots: Array, values: Array) -> None:
    for p in range(len(field)):
        for k in range(field.shape[2]):
            for a in range(len(slots)):
                field[p, slots[a], k] = values[p, a, k]
