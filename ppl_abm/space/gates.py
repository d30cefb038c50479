"""A scene's gates as tensors, indexed by a model's `entry` and `exit` sites."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from inference.compiled import Array
from inference.distributions import real
from ppl_abm.scene import Gate
from ppl_abm.space.targets import points_along, points_along_twin


class Gates:
    def __init__(self, gates: Sequence[Gate], compiled: bool = True) -> None:
        self._points = points_along if compiled else points_along_twin
        self.names = [gate.name for gate in gates]
        ends = real([gate.ends for gate in gates]).reshape(-1, 2, 2)
        self.centre = ends.mean(1)
        self.half = (ends[:, 1] - ends[:, 0]) / 2
        """From the centre to the second end."""
        self.depth = real([gate.depth for gate in gates])
        shares = real([gate.share for gate in gates])
        self.share = shares / shares.sum()
        angle = torch.atan2(self.half[:, 1], self.half[:, 0])
        self.along = torch.stack([angle.cos(), angle.sin()], -1)
        self.across = torch.stack([-angle.sin(), angle.cos()], -1)

    def __len__(self) -> int:
        return len(self.names)

    def point(self, gate: Tensor, offset: Tensor | None = None) -> Tensor:
        """The point at `offset` along each gate, from -1 at one end to 1 at the other."""
        if offset is None:
            return torch.nn.functional.embedding(gate, self.centre)  # a fast `self.centre[gate]`
        return self._points(self.centre, self.half, gate, offset)


def exit_table(entrances: Sequence[Gate], exits: Sequence[Gate], allowed: Tensor) -> Tensor:
    """Exit probabilities `[entrances, exits]`: the scene's, or else even over those `allowed`."""
    rows = [
        real([entrance.exits.get(gate.name, 0.0) for gate in exits]) if entrance.exits else default
        for entrance, default in zip(entrances, allowed.double(), strict=True)
    ]
    table = torch.stack(rows)
    table[table.sum(-1) == 0] = 1.0
    return table / table.sum(-1, keepdim=True)


def distance_to_gate(points: Array, gate: Gate) -> Array:
    first, second = np.array(gate.ends)
    span = second - first
    along = np.clip((points - first) @ span / max(span @ span, 1e-12), 0, 1)
    distance: Array = np.linalg.norm(points - first - along[..., None] * span, axis=-1)
    return distance
