"""What a run on zone counts keeps for ArviZ. It draws from torch's stream."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from inference.compiled import Array
from inference.counts.filter import Checked
from inference.counts.kriging import Numbers
from inference.diagnostics import DRAWS, Reservoir, Snapshot, StatisticsLog
from inference.distributions import real

if TYPE_CHECKING:
    import xarray

NOTES = {
    "posterior": "Each row is drawn on its own: sums and differences of rows are not meaningful.",
    "posterior_predictive": "Each count as forecast from the earlier counts alone.",
}
TINY = 1e-9


@dataclass(frozen=True)
class ByChain:
    """Numbers at one time, by name, as each chain has them."""

    time: float
    names: Sequence[str]
    chains: Sequence[Numbers]
    observed: Array | None = None

    def draws(self) -> Snapshot:
        drawn = np.array([[_draw(each) for each in chain.chances()] for chain in self.chains])
        drawn = drawn.swapaxes(1, 2)
        groups = {"posterior": {"people": drawn}}
        if self.observed is not None:
            groups = {"posterior_predictive": {"reading": drawn}}
            groups["observed_data"] = {"reading": self.observed}
        return Snapshot(self.time, list(self.names), groups)


class ZoneRecord:
    def __init__(self) -> None:
        self._statistics = StatisticsLog(summed=("unexplained",))
        self._reservoirs = [Reservoir(), Reservoir()]
        self._latest: list[ByChain | None] = [None, None]

    def add(self, people: ByChain, counts: ByChain, checked: Sequence[Checked]) -> None:
        self._statistics.add(people.time, [chain.statistics for chain in checked])
        for index, numbers in enumerate((people, counts)):
            if numbers.names:
                self._latest[index] = numbers
                self._reservoirs[index].offer(numbers.draws)

    def to_tree(self, entrances: Sequence[str], rates: Sequence[Array]) -> xarray.DataTree:
        """`rates` has each chain's means and variances for the entrances, at the last time."""
        import xarray  # slow to import

        groups = {"sample_stats": self._statistics.to_dataset()}
        for reservoir, latest in zip(self._reservoirs, self._latest, strict=True):
            if latest is not None:
                groups |= reservoir.to_datasets(latest.draws())
        if "posterior" in groups:
            mean, variance = real(np.array(rates)).clamp(min=TINY).unbind(1)
            drawn = torch.distributions.Gamma(mean**2 / variance, mean / variance).sample((DRAWS,))
            groups["posterior"]["arrival_rate"] = xarray.DataArray(
                drawn.transpose(0, 1).numpy(),
                dims=("chain", "draw", "entrance"),
                coords={"entrance": list(entrances)},
            )
        for name in NOTES.keys() & groups.keys():
            groups[name].attrs["note"] = NOTES[name]
        return xarray.DataTree.from_dict(groups)

    def snapshot(self) -> tuple[Any, ...]:
        reservoirs = [reservoir.copy() for reservoir in self._reservoirs]
        return self._statistics.snapshot(), reservoirs, list(self._latest)

    def restore(self, snapshot: tuple[Any, ...]) -> None:
        statistics, reservoirs, latest = snapshot
        self._statistics.restore(statistics)
        self._reservoirs, self._latest = [each.copy() for each in reservoirs], list(latest)


def _draw(chances: Array) -> Array:
    return torch.multinomial(real(chances), DRAWS, replacement=True).numpy()
