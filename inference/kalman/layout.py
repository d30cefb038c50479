"""A state as a Gaussian filter sees it: one real vector, and one combination of discrete values."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from inference.compiled import empty
from inference.contract import LEAVES
from inference.errors import ModelError, UnsuitedError
from inference.numerics.indexing import copy_columns
from inference.state import State
from inference.tracing.inspection import SiteInfo, Structure
from inference.tracing.supports import bounded, unbounded, within

MOST_COMBINATIONS = 2000


@dataclass(frozen=True)
class VectorLayout:
    """How an agent's real fields are packed into one vector.

    A bounded latent, such as a speed, is transformed so that it can take any real value.
    """

    shapes: dict[str, tuple[int, ...]]
    """Of the fields in the vector, for one agent."""
    latents: dict[str, SiteInfo]
    lasting: dict[str, SiteInfo]
    """The discrete sites that the state keeps."""
    noise: dict[str, SiteInfo]
    """The sites of a step that are process noise."""
    redrawn: tuple[str, ...]
    """The lasting sites that a step draws again. The others are fixed for an agent's whole stay."""

    @staticmethod
    def of(structure: Structure) -> VectorLayout:
        latents = dict(structure.latents)
        lasting = {name: site for name, site in latents.items() if site.discrete}
        shapes = {
            name: tuple(value.shape[2:])
            for name, value in structure.empty.items()
            if value.is_floating_point() and name not in lasting
        }
        if not shapes:
            fields = ", ".join(f"'{name}'" for name in structure.empty)
            raise ModelError(f"a Kalman filter needs a real field, but has only {fields}; use SMC")
        for name in shapes.keys() & latents.keys():
            if not latents[name].boxed:
                if (latents[name].low, latents[name].high) == (-math.inf, math.inf):
                    raise ModelError(
                        f"the range of the site '{name}' cannot hold a normal; use SMC"
                    )
                del latents[name]  # bounds that vary give nothing to stretch
        noise = {
            name: site
            for name, site in structure.step_sites.items()
            if name not in lasting and name != LEAVES
        }
        redrawn = tuple(name for name in lasting if name in structure.step_sites)
        return VectorLayout(shapes, latents, lasting, noise, redrawn)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def pack(self, state: State) -> Tensor:
        """The state's real fields as vectors, `[particles, agents, size]`."""
        vectors = empty(*state.shape, self.size)
        for name, span in self._spans.items():
            site = self.latents.get(name)
            if site and not within(state[name], site):
                raise UnsuitedError(f"the field '{name}' has left the range of its site; use SMC")
            part = unbounded(state[name], site).reshape(*state.shape, len(span))
            copy_columns(part, 0, vectors, span.start, len(span))
        return vectors

    def unpack(self, vectors: Tensor) -> dict[str, Tensor]:
        fields, batch = {}, vectors.shape[:-1]
        for name, span in self._spans.items():
            copy_columns(vectors, span.start, part := empty(*batch, len(span)), 0, len(span))
            fields[name] = bounded(part, self.latents.get(name)).view(*batch, *self.shapes[name])
        return fields

    def components(self, field: str | None) -> Tensor:
        """`[size]`, true where the vector holds that field."""
        span = self._spans.get(field or "", ())
        return torch.tensor([component in span for component in range(self.size)])

    def plain_span(self, field: str) -> range | None:
        """Where the vector holds a field, if it holds it unstretched."""
        site = self.latents.get(field)
        return self._spans.get(field) if site is None or site.unbounded else None

    @cached_property
    def _spans(self) -> dict[str, range]:
        ends = [0, *itertools.accumulate(map(math.prod, self.shapes.values()))]
        return {name: range(*ends[n : n + 2]) for n, name in enumerate(self.shapes)}

    def others(self, state: State) -> State:
        """The fields that are not in the vector."""
        return State(time=state.time, **{k: v for k, v in state.items() if k not in self.shapes})


@dataclass(frozen=True)
class Combinations:
    """Every combination of values of the lasting discrete sites, numbered."""

    count: int
    options: dict[str, Tensor]
    values: dict[str, Tensor]
    """For each site, its value in each combination."""
    families: Tensor
    """`[families, combinations in each]`: those that agree at every fixed site are a family."""

    @staticmethod
    def of(layout: VectorLayout) -> Combinations:
        options = {}
        for name, site in layout.lasting.items():
            if not site.options:
                raise ModelError(
                    f"the values of the discrete site '{name}' cannot be listed; use SMC"
                )
            options[name] = torch.arange(int(site.low), int(site.high) + 1)
        count = math.prod(map(len, options.values()))
        if count > MOST_COMBINATIONS:
            raise ModelError(
                f"the sites {', '.join(options)} have {count} combinations, "
                f"over {MOST_COMBINATIONS}; use SMC"
            )
        table = torch.tensor(list(itertools.product(*map(Tensor.tolist, options.values()))))
        values = dict(zip(options, table.T.contiguous(), strict=True))
        return Combinations(count, options, values, families_of(options, layout.redrawn))

    @cached_property
    def columns(self) -> Tensor:
        """`[combinations, sites]`: where each value is, among all sites' options side by side."""
        return self.columns_but(None)

    def columns_but(self, site: str | None) -> Tensor:
        columns, start = [torch.zeros(self.count, 0, dtype=torch.long)], 0
        for name, options in self.options.items():
            if name != site:
                columns.append((self.values[name] - options[0] + start).unsqueeze(1))
                start += len(options)
        return torch.cat(columns, 1)

    def number(self, state: State, but: Collection[str] = ()) -> Tensor:
        """Of each row's combination or, `but` for some sites, of its values at the others."""
        number = torch.zeros(state.shape, dtype=torch.long)
        for name, options in self.options.items():
            if name not in but:
                number = number * len(options) + state[name].long() - options[0]
        return number

    def assigned(self, state: State, numbers: Tensor) -> State:
        values = {
            name: each.take(numbers).to(state[name].dtype) for name, each in self.values.items()
        }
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


def families_of(options: Mapping[str, Tensor], free: Collection[str]) -> Tensor:
    """The numbers of the combinations, with a row for those that differ only at `free` sites."""
    sizes = [*map(len, options.values())]
    axes = sorted(range(len(options)), key=lambda axis: [*options][axis] in free)
    numbers = torch.arange(math.prod(sizes)).view(sizes).permute(axes)
    return numbers.reshape(-1, math.prod(len(options[name]) for name in free))
