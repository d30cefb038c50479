"""The state of a population: named tensors shaped `[particles, agents, ...]`."""

from __future__ import annotations

from collections.abc import Callable, ItemsView, Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from inference.numerics.indexing import taking


class State(Mapping[str, Tensor]):
    """An immutable set of fields at one time. `state.speed` is `state["speed"]`.

    Each field is a tensor `[particles, agents, ...]`, and `time` is in the model's unit.
    """

    __slots__ = ("_fields", "time")

    def __init__(self, *, time: float = 0.0, **fields: Tensor) -> None:
        self._fields = fields
        self.time = time

    def __getitem__(self, name: str) -> Tensor:
        return self._fields[name]

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._fields:
            raise AttributeError(f"the state has no field '{name}'; it has {', '.join(self)}")
        return self._fields[name]

    def __contains__(self, name: object) -> bool:
        return name in self._fields

    def items(self) -> ItemsView[str, Tensor]:
        """Each field's name and tensor."""
        return self._fields.items()

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}={list(value.shape)}" for name, value in self.items())
        return f"State(time={self.time:g}, {shapes})"

    @property
    def shape(self) -> tuple[int, int]:
        """The number of particles and of agents."""
        particles, agents = self._fields["present"].shape
        return particles, agents

    def replace(self, **fields: Tensor) -> State:
        """A copy with these fields changed or added."""
        return State(time=self.time, **{**self._fields, **fields})

    def replace_where_present(self, **fields: Tensor) -> State:
        """As `replace`, but those who have left keep their values."""
        left = torch.from_numpy(np.flatnonzero(~self.present.numpy()))
        if len(left):
            fields = {name: _frozen(new, self[name], left) for name, new in fields.items()}
        return self.replace(**fields)

    def at(self, time: float) -> State:
        """The same fields at another `time`."""
        return State(time=time, **self._fields)

    def map(self, change: Callable[[Tensor], Tensor]) -> State:
        """A state with the function `change` applied to every field."""
        return State(time=self.time, **{name: change(value) for name, value in self.items()})

    def select(self, agents: Tensor) -> State:
        """The agents in these slots, in this order."""
        return self.gather(torch.arange(self.shape[0]).unsqueeze(-1), agents)

    def gather(self, particles: Tensor, agents: Tensor | None = None) -> State:
        """Pick particles by an index `[draws, agents]`, or `[draws, 1]` for whole crowds."""
        return self.map(taking(self.shape, particles, agents))

    @staticmethod
    def concatenate(states: Sequence[State], dim: int) -> State:
        """Join along particles (0) or agents (1)."""
        fields = {name: torch.cat([state[name] for state in states], dim) for name in states[0]}
        return State(time=states[0].time, **fields)


def _frozen(new: Tensor, old: Tensor, left: Tensor) -> Tensor:
    if new is old:
        return new
    rows = old.flatten(0, 1).index_select(0, left).to(new.dtype)
    return new.flatten(0, 1).index_copy(0, left, rows).view(new.shape)


def squared_length(vectors: Tensor) -> Tensor:
    """Sum of squares over the last axis; torch's own sum is far slower on so short an axis."""
    first, *others = vectors.unbind(-1)
    total = first * first
    for component in others:
        total = torch.addcmul(total, component, component)
    return total
