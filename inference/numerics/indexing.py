"""Copy particles between rows and slots. Torch's own indexing is slow along the agents axis."""

from __future__ import annotations

import torch
from torch import Tensor


def take(field: Tensor, rows: Tensor, slots: Tensor) -> Tensor:
    """`field[rows, slots]`, for `slots` `[agents]` and `rows` `[draws, agents]` or `[draws, 1]`."""
    places = rows.numpy() * field.shape[1] + slots.numpy()
    return torch.from_numpy(field.flatten(0, 1).numpy().take(places, axis=0))


def take_slots(field: Tensor, slots: Tensor) -> Tensor:
    return torch.from_numpy(field.numpy().take(slots.numpy(), axis=1))


def put(field: Tensor, slots: Tensor, values: Tensor) -> Tensor:
    """A copy of `field` with `field[:, slots] = values`."""
    return field.index_copy(1, slots, values.to(field.dtype))
