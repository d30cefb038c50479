"""Behaviours in `concourse`: how each one moves, and the rates of switching between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat
from pyro.nn import PyroSample
from torch import Tensor

from inference import Choice, Finite
from ppl_abm.errors import InputError
from ppl_abm.models.parameters import Around
from ppl_abm.scene.schema import Settings


class Behaviour(Settings):
    """A way of moving. Velocity relaxes towards `pull` times the route's velocity, with noise."""

    pull: Annotated[NonNegativeFloat, PyroSample(Around(0.3))]
    memory: Annotated[PositiveFloat, PyroSample(Around(0.5))]
    """The seconds in which a departure from that velocity fades to 1/e."""
    spread: Annotated[PositiveFloat, PyroSample(Around(0.5))]
    """The standard deviation of such departures per axis, in metres a second."""
    share: Annotated[NonNegativeFloat, PyroSample(Around(0.7))] = 0.0
    """How many people start in it, relative to the other behaviours."""
    rethinking: NonNegativeFloat = 0.0
    """How often a person chooses their exit again, per second."""
    rates: Annotated[dict[str, NonNegativeFloat], PyroSample(Around(1.0))] = Field(
        default_factory=dict
    )
    """The rate of switching to each other behaviour, per second."""


@dataclass(frozen=True)
class SwitchRates:
    """Each agent's rates of switching from its `current` behaviour to the others."""

    names: Sequence[str]
    current: Tensor
    rates: Sequence[Tensor]
    """One `[particles, agents]` tensor for each name."""

    def boost(self, name: str, by: Tensor | float, where: Tensor | None = None) -> SwitchRates:
        """Multiply the rate of switching to one behaviour."""
        if name not in self.names:
            raise InputError(f"no behaviour '{name}'; there is {', '.join(self.names)}")
        rates, index = list(self.rates), self.names.index(name)
        boosted = rates[index] * by
        rates[index] = boosted if where is None else torch.where(where, boosted, rates[index])
        return SwitchRates(self.names, self.current, rates)

    def over(self, dt: float) -> Tensor:
        """Probabilities `[particles, agents, behaviours]` after `dt`, with one switch at most."""
        probabilities, stays = switch_probabilities(torch.stack(list(self.rates)), dt, dim=0)
        return probabilities.scatter_add_(0, self.current.unsqueeze(0), stays).movedim(0, -1)


class Switch(Choice):
    """The behaviour after `dt`. Its chances are worked out only if they are needed, since a filter
    often fixes it."""

    def __init__(self, rates: SwitchRates, dt: float) -> None:
        Finite.__init__(self, rates.current.shape, len(rates.names))
        self.rates, self.dt = rates, dt

    @cached_property
    def probs(self) -> Tensor:  # type: ignore[override]
        return self.rates.over(self.dt)


def switch_probabilities(rates: Tensor, dt: Tensor | float, dim: int) -> tuple[Tensor, Tensor]:
    """For rates that compete along `dim`: the chance that each is first, and that none fires."""
    total = rates.sum(dim, keepdim=True).clamp(min=1e-300)
    stays = (-dt * total).exp()
    return rates * ((1 - stays) / total), stays


def with_learned(table: Tensor, values: Sequence[object]) -> Tensor:
    """The `table`, `[behaviours]`, with each learned value, `[particles, 1]`, as its column."""
    for index, value in enumerate(values):
        if isinstance(value, Tensor):
            table = torch.where(torch.arange(table.shape[-1]) == index, value, table)
    return table


def of_each(table: Tensor, behaviour: Tensor) -> Tensor:
    """Look up each agent's behaviour in a table `[behaviours]` or `[particles, behaviours]`."""
    if table.dim() == 1:
        return table.take(behaviour)
    return table.expand(len(behaviour), -1).gather(1, behaviour)


def relaxation(memory: Tensor, spread: Tensor, dt: Tensor | float) -> tuple[Tensor, Tensor]:
    """The share of its velocity that an Ornstein-Uhlenbeck process keeps over `dt`, and the
    standard deviation of what it gains."""
    lost = torch.expm1(memory.reciprocal() * -dt)  # below zero
    kept = lost + 1
    return kept, spread * torch.addcmul(lost, lost, kept).neg().sqrt()
