"""A state as a Gaussian filter sees it: one real vector, and one combination of discrete values."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping

import torch
from torch import Tensor

from inference.contract import LEAVES
from inference.errors import ModelError
from inference.inspection import Structure
from inference.state import State
from inference.supports import bounded, unbounded


class Layout:
    """Bounded latents, such as a speed, are stretched over the whole line."""

    def __init__(self, structure: Structure) -> None:
        self._latents = structure.latents
        self.lasting = {name: site for name, site in structure.latents.items() if site.discrete}
        """The discrete sites that the state keeps."""
        self._shapes = {
            name: value.shape[2:]
            for name, value in structure.empty.items()
            if value.is_floating_point() and name not in self.lasting
        }
        for name in self._shapes.keys() & self._latents.keys():
            if not self._latents[name].boxed:
                raise ModelError(f"the range of the site '{name}' cannot hold a normal; use SMC")
        self.size = sum(shape.numel() for shape in self._shapes.values())
        self.noise = {
            name: site
            for name, site in structure.step_sites.items()
            if name not in self.lasting and name != LEAVES
        }
        """The sites of a step that are process noise."""

    def pack(self, state: State) -> Tensor:
        """`[particles, agents, size]`."""
        parts = [
            unbounded(state[name], self._latents.get(name)).reshape(*state.shape, shape.numel())
            for name, shape in self._shapes.items()
        ]
        return torch.cat(parts, dim=-1)

    def unpack(self, vectors: Tensor) -> dict[str, Tensor]:
        parts = torch.split(vectors, [shape.numel() for shape in self._shapes.values()], dim=-1)
        return {
            name: bounded(part, self._latents.get(name)).reshape(*vectors.shape[:-1], *shape)
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }

    def components(self, field: str) -> Tensor:
        """`[size]`, true where the vector holds that field."""
        names = [name for name, shape in self._shapes.items() for _ in range(shape.numel())]
        return torch.tensor([name == field for name in names])

    def others(self, state: State) -> State:
        """The fields that are not in the vector."""
        return State(time=state.time, **{k: v for k, v in state.items() if k not in self._shapes})


class Combinations:
    """Every combination of values of the lasting discrete sites, numbered."""

    MOST = 2000

    def __init__(self, layout: Layout) -> None:
        self.options: dict[str, Tensor] = {}
        for name, site in layout.lasting.items():
            if site.event_shape or not math.isfinite(site.high - site.low):
                raise ModelError(f"the values of the discrete site '{name}' cannot be listed")
            self.options[name] = torch.arange(int(site.low), int(site.high) + 1)
        self.count = math.prod(len(options) for options in self.options.values())
        if self.count > self.MOST:
            sites = ", ".join(self.options)
            raise ModelError(f"the sites {sites} have {self.count} combinations, over {self.MOST}")
        table = torch.tensor(list(itertools.product(*map(Tensor.tolist, self.options.values()))))
        self.values = dict(zip(self.options, table.T, strict=True))
        """For each site, its value in each combination."""

    def number(self, state: State) -> Tensor:
        number = torch.zeros(state.shape, dtype=torch.long)
        for name, options in self.options.items():
            number = number * len(options) + state[name].long() - options[0]
        return number

    def assigned(self, state: State, numbers: Tensor) -> State:
        values = {name: each[numbers].to(state[name].dtype) for name, each in self.values.items()}
        return state.replace(**values)

    def allowed(self, known: Mapping[str, Tensor], agents: int) -> Tensor:
        """`[combinations, agents]`: whether each agrees with what is known."""
        allowed = torch.ones((self.count, agents), dtype=torch.bool)
        for name in self.values.keys() & known.keys():
            allowed &= known[name].isnan() | (known[name] == self.values[name].unsqueeze(-1))
        return allowed

    def spread(self, site: str, by_option: Tensor) -> Tensor:
        """From `[options, ...]` of one site to `[combinations, ...]`."""
        return by_option[self.values[site] - self.options[site][0]]
