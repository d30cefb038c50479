"""Sensors that count agents at places, and what the methods for counts need to know of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from inference.compiled import Array
from inference.contract import READING, Sensor, law_given
from inference.errors import ModelError, blaming
from inference.state import State

if TYPE_CHECKING:
    pass

ROWS_AT_ONCE = 50_000  # of a dense table of agents by places


class Places:
    """Named yes-or-no properties of an agent. They may overlap, and need not cover everyone.

    `locate(state)` says whether each agent is at each place, `[particles, agents, places]`.
    Calling it on a state is a census: the number present at each, `[particles, places]`.
    """

    def __init__(self, names: Sequence[str], locate: Callable[[State], Tensor]) -> None:
        self.names, self.locate = names, locate

    def __call__(self, state: State) -> Tensor:
        return (self.locate(state) * state.present.unsqueeze(-1)).sum(1)

    def among(self, state: State, rows: Array) -> Array:
        """The census of `state.gather(rows)`."""
        parts = torch.split(torch.from_numpy(rows).long(), max(1, ROWS_AT_ONCE // state.shape[1]))
        return torch.cat([self(state.gather(part)) for part in parts]).numpy()

    def members(self, state: State) -> sparse.csr_array:
        """What each agent adds to the number at each place, `[particles * agents, places]`."""
        parts = torch.split(torch.arange(state.shape[0]), max(1, ROWS_AT_ONCE // state.shape[1]))
        states = (state.gather(rows.unsqueeze(-1)) for rows in parts)
        tables = (self.locate(each) * each.present.unsqueeze(-1) for each in states)
        return sparse.vstack([sparse.csr_array(t.flatten(0, 1).long()) for t in tables], "csr")


class Nodes(Places):
    """Places that are values of one discrete field, such as the nodes of a graph."""

    def __init__(self, field: str, values: Mapping[str, int]) -> None:
        self.field, self.values = field, np.array(list(values.values()), np.int64)
        super().__init__(list(values), lambda s: s[field][..., None] == torch.tensor(self.values))

    def __call__(self, state: State) -> Tensor:
        return torch.from_numpy(self._totals(self._nodes(state).numpy()))

    def among(self, state: State, rows: Array) -> Array:
        return self._totals(self._nodes(state).numpy()[rows, np.arange(state.shape[1])])

    def members(self, state: State) -> sparse.csr_array:
        places, size = np.arange(len(self.values)), self.values.max(initial=0) + 2
        table = sparse.csr_array((np.ones_like(places), (self.values, places)), (size, len(places)))
        return table[self._nodes(state).flatten().numpy()]

    def _totals(self, nodes: Array) -> Array:
        size = self.values.max(initial=0) + 2
        nodes += size * np.arange(len(nodes))[:, None]
        # In the order of memory: transposing would cost more than counting.
        totals = np.bincount(nodes.ravel("K"), minlength=size * len(nodes))
        return totals.reshape(len(nodes), size)[:, self.values]

    def _nodes(self, state: State) -> Tensor:
        """One value past the last place stands for all others, and for having left."""
        elsewhere = int(self.values.max(initial=0)) + 1
        return state[self.field].long().clamp(max=elsewhere).masked_fill(~state.present, elsewhere)


class CountingSensor(Sensor):
    """Each channel reads a number of agents. `distribution` sees the state through `census` alone.

    `Correspondence` and `Kriging` need this form, so as to ask for the law of a count given a
    number. Every other joint method takes any sensor with channels.
    """

    channels: Sequence[str]
    census: Callable[[State], Tensor]
    """The true number at each channel, `[particles, channels]`: a sum over the agents."""
    watches: Mapping[str, str] = MappingProxyType({})
    """The place that each channel counts, if their names differ. A checked hint for speed."""


def counted_places(sensor: Sensor, method: str) -> Places:
    """Whom each channel counts. Refuses a sensor that does more than count."""
    if not isinstance(sensor, CountingSensor) or type(sensor).observe is not Sensor.observe:
        raise ModelError(
            f"{method} needs the site '{READING}' of {type(sensor).__name__} to read a number of "
            "agents: extend CountingSensor, and leave `observe` alone; or else use "
            f"{'Association' if sensor.channels is None else 'JointSMC'}"
        )
    law_given(sensor, torch.zeros(1, len(sensor.channels)), 0.0)
    if isinstance(sensor.census, Places):
        return sensor.census
    return Places(sensor.channels, partial(_one_by_one, sensor))


def channel_numbers(sensor: Sensor, names: Sequence[str]) -> Array:
    numbers = {name: number for number, name in enumerate(sensor.channels or ())}
    if lacking := [name for name in names if name not in numbers]:
        raise ModelError(f"{type(sensor).__name__} has no channel '{lacking[0]}'")
    return np.array([numbers[name] for name in names], np.int64)


def log_likelihoods(sensor: Sensor, counts: Tensor, totals: Array, time: float) -> Array:
    """Of each channel's count under `totals`, `[rows, channels]`."""
    law = law_given(sensor, torch.from_numpy(totals).double(), time)
    fit: Array = law.log_prob(counts.flatten()).numpy()
    return np.where(fit < np.inf, fit, -np.inf)  # outside its support, a law may give NaN


def _one_by_one(sensor: CountingSensor, state: State) -> Tensor:
    """Takes the census of each agent as a crowd of its own."""
    with blaming(sensor, "census"):
        alone = sensor.census(state.map(lambda value: value.flatten(0, 1).unsqueeze(1)))
        shares = alone.reshape(*state.shape, len(sensor.channels)).long()
        whole = sensor.census(state)
    if (shares.sum(1) != whole).any() or (shares < 0).any():
        raise ModelError(
            f"the site '{READING}' of {type(sensor).__name__} has a census that is not a sum of "
            "whole numbers over the agents; use JointSMC"
        )
    return shares
