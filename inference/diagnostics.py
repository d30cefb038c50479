"""A filter's output as an ArviZ tree, of bounded size however many agents pass through."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray

from inference.estimate import Estimate
from inference.method import Problem
from inference.errors import blaming

if TYPE_CHECKING:
    import xarray

DRAWS = 100
MOST_ROWS = 200
# Particles are not a Markov chain, and ArviZ cannot know that.
CAUTION = (
    "Draws are shuffled particles: judge them by sample_stats, not by autocorrelation ESS. "
    "R-hat compares independent runs, so it needs two or more chains."
)


@dataclass(frozen=True)
class Row:
    """One agent at one time. Draws are `[chains, draws, ...]`."""

    priority: float
    time: float
    id: str
    draws: dict[str, NDArray[Any]]
    reading: NDArray[Any] | None
    replicates: NDArray[Any] | None


class Recorder:
    """Keeps every update's statistics, and draws for a uniform sample of (time, agent) rows.

    The sample is of agents that were read; or, if readings name no agents, of those present.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._rows: list[Row] = []
        self._times: list[float] = []
        self._statistics: dict[str, list[list[float]]] = defaultdict(list)

    def add(self, estimate: Estimate) -> None:
        self._times.append(estimate.time)
        for name in estimate.statistics[0]:
            self._statistics[name].append([chain[name] for chain in estimate.statistics])
        self._statistics["restarts"].append([len(estimate.restarted)] * len(estimate.chains))

        named = self._problem.sensor.channels is None
        eligible = estimate.observation.seen if named else estimate.cloud.presence > 0.5
        priorities = torch.rand(len(eligible), dtype=torch.float64)
        cutoff = self._rows[-1].priority if len(self._rows) == MOST_ROWS else 1.0
        slots = (eligible & (priorities < cutoff)).nonzero().flatten()
        if len(slots):
            slots = slots[priorities[slots].argsort()[:MOST_ROWS]]
            self._rows += self._draw_rows(estimate, slots, priorities)
            self._rows = sorted(self._rows, key=lambda row: row.priority)[:MOST_ROWS]

    def to_tree(self) -> xarray.DataTree:
        import xarray  # slow to import, and needed only at the end of a run

        rows = sorted(self._rows, key=lambda row: (row.time, row.id))
        statistics = {
            name: (("chain", "time"), np.array(values).T)
            for name, values in self._statistics.items()
        }
        groups = {"sample_stats": xarray.Dataset(statistics, coords={"time": self._times})}
        if rows:
            draws = {name: [row.draws[name] for row in rows] for name in rows[0].draws}
            groups["posterior"] = _dataset(rows, draws, ("chain", "draw"))
            groups["posterior"].attrs["note"] = CAUTION
            for name, labels in self._problem.model.labels().items():
                if name in draws:
                    groups["posterior"][name].attrs["labels"] = ",".join(labels)
        if rows and rows[0].reading is not None:
            groups["observed_data"] = _dataset(rows, {"reading": [r.reading for r in rows]}, ())
            replicates = {"reading": [row.replicates for row in rows]}
            groups["posterior_predictive"] = _dataset(rows, replicates, ("chain", "draw"))
        return xarray.DataTree.from_dict(groups)

    def _draw_rows(
        self, estimate: Estimate, slots: torch.Tensor, priorities: torch.Tensor
    ) -> list[Row]:
        sensor = self._problem.sensor
        chains = [cloud.select(slots).draw(DRAWS) for cloud in estimate.chains]
        fields = {
            name: torch.stack([state[name] for state in chains]).numpy()
            for name in chains[0]
            if name != "present"
        }
        replicates = None
        if sensor.channels is None:
            with blaming(sensor, "distribution"):
                replicates = torch.stack([sensor.distribution(s).sample() for s in chains]).numpy()
        return [
            Row(
                float(priorities[slot]),
                estimate.time,
                estimate.ids[slot],
                {name: values[:, :, column].copy() for name, values in fields.items()},
                None if replicates is None else estimate.observation.values[slot].numpy().copy(),
                None if replicates is None else replicates[:, :, column].copy(),
            )
            for column, slot in enumerate(slots.tolist())
        ]


def _dataset(
    rows: list[Row], variables: dict[str, list[Any]], leading: tuple[str, ...]
) -> xarray.Dataset:
    """Stack each variable's rows along a flat `row` axis, labelled `id@time`."""
    import xarray

    data = {}
    for name, values in variables.items():
        stacked = np.stack(values, axis=len(leading))
        trailing = (f"{name}_dim_{axis}" for axis in range(stacked.ndim - len(leading) - 1))
        data[name] = ((*leading, "row", *trailing), stacked)
    dataset = xarray.Dataset(data)
    return dataset.assign_coords(
        {dim: np.arange(size) for dim, size in dataset.sizes.items()}
        | {
            "row": [f"{row.id}@{row.time:.15g}" for row in rows],
            "time": ("row", [row.time for row in rows]),
            "id": ("row", [row.id for row in rows]),
        }
    )
