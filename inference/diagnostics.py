"""A filter's output as an ArviZ tree, with a bounded number of draws however long the run."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from inference.compiled import Array
from inference.errors import blaming
from inference.estimate import Estimate
from inference.method import Problem

if TYPE_CHECKING:
    import xarray

DRAWS = 100
PAST_TIMES, AGENTS_A_PAST_TIME, AGENTS_NOW = 25, 8, 100
MOST_TIMES = 20_000
SUMMED = ("log_evidence", "restarts")
# Particles are not a Markov chain, and ArviZ cannot know that.
CAUTION = (
    "Draws are shuffled particles: judge them by sample_stats, not by autocorrelation ESS. "
    "R-hat compares independent runs, so it needs two or more chains."
)


@dataclass(frozen=True)
class Snapshot:
    """Some agents at one time. Arrays are `[chains, draws, agents, ...]`, or `[agents, ...]`."""

    time: float
    ids: list[str]
    groups: dict[str, dict[str, Array]]


class StatisticsLog:
    """Statistics by chain and time. Past `limit` times, an even number, neighbours are merged.

    A merged entry has the last of its times, the total of each `summed` statistic, and the mean
    of the others.
    """

    def __init__(self, summed: Sequence[str] = SUMMED, limit: int | None = None) -> None:
        self._summed, self._limit = summed, limit or MOST_TIMES
        self._names: list[str] = []
        self._times: list[float] = []
        # For each time, `[2, statistics, chains]`: the total and the number of values not NaN.
        # One array with room to spare, since small ones that last would fragment the heap.
        self._entries: Array = np.zeros(0)
        self._span, self._updates = 1, 0

    def add(self, time: float, chains: Sequence[Mapping[str, float]]) -> None:
        """Every update must name the same statistics."""
        self._names = self._names or list(chains[0])
        values = np.array([[chain[name] for chain in chains] for name in self._names], float)
        given = ~np.isnan(values)
        entry = np.stack([np.where(given, values, 0), given])
        if len(self._times) == self._limit and self._updates % self._span == 0:
            self._entries = self._entries[: self._limit : 2] + self._entries[1 : self._limit : 2]
            self._times, self._span = self._times[1::2], 2 * self._span
        count = len(self._times)
        if self._updates % self._span:
            self._times[-1] = time
            self._entries[count - 1] += entry
        else:
            if count == len(self._entries):
                self._entries = np.resize(self._entries, (2 * count + 1, *entry.shape))
            self._times.append(time)
            self._entries[count] = entry
        self._updates += 1

    def to_dataset(self) -> xarray.Dataset:
        """The `sample_stats` group."""
        import xarray  # slow to import, and needed only at the end of a run

        variables = {}
        for row, name in enumerate(self._names):
            total, given = np.moveaxis(self._entries[: len(self._times), :, row], 0, -1)
            divisor = given.clip(max=1) if name in self._summed else given
            variables[name] = (("chain", "time"), total / np.where(given, divisor, np.nan))
        return xarray.Dataset(variables, coords={"time": self._times})

    def snapshot(self) -> tuple[Any, ...]:
        times, entries = np.array(self._times), self._entries[: len(self._times)].copy()
        return list(self._names), times, entries, self._span, self._updates

    def restore(self, snapshot: tuple[Any, ...]) -> None:
        names, times, entries, self._span, self._updates = snapshot
        self._names, self._times, self._entries = list(names), times.tolist(), entries.copy()


@dataclass
class Reservoir:
    """Snapshots of a uniform sample of the times so far. It draws from torch's stream."""

    kept: list[Snapshot] = field(default_factory=list)
    offered: int = 0

    def offer(self, take: Callable[[], Snapshot]) -> None:
        self.offered += 1
        if len(self.kept) < PAST_TIMES:
            self.kept.append(take())
        elif (place := int(torch.randint(self.offered, ()))) < PAST_TIMES:
            self.kept[place] = take()

    def to_datasets(self, latest: Snapshot) -> dict[str, xarray.Dataset]:
        """ArviZ's groups for the times that were kept, and for `latest`."""
        by_time = {snapshot.time: snapshot for snapshot in (*self.kept, latest)}
        snapshots = [by_time[time] for time in sorted(by_time)]
        return {group: _dataset(snapshots, group) for group in latest.groups}

    def copy(self) -> Reservoir:
        return Reservoir(list(self.kept), self.offered)


class Recorder:
    """Keeps each update's statistics, and draws for a uniform sample of times and agents.

    The sample is of agents that were read; or, if readings name no agents, of those present.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._statistics, self._reservoir = StatisticsLog(), Reservoir()
        self._latest: Estimate | None = None

    def add(self, estimate: Estimate) -> None:
        restarts = {"restarts": len(estimate.restarted)}
        self._statistics.add(estimate.time, [{**own, **restarts} for own in estimate.statistics])
        if self._eligible(estimate).any():
            self._latest = estimate
            self._reservoir.offer(lambda: self._snapshot(estimate, AGENTS_A_PAST_TIME))

    def to_tree(self) -> xarray.DataTree:
        import xarray

        groups = {"sample_stats": self._statistics.to_dataset()}
        if self._latest is not None:
            groups |= self._reservoir.to_datasets(self._snapshot(self._latest, AGENTS_NOW))
            groups["posterior"].attrs["note"] = CAUTION
            for name, labels in self._problem.model.labels().items():
                if name in groups["posterior"]:
                    groups["posterior"][name].attrs["labels"] = json.dumps(list(labels))
        return xarray.DataTree.from_dict(groups)

    def snapshot(self) -> tuple[Any, ...]:
        return self._statistics.snapshot(), self._reservoir.copy(), self._latest

    def restore(self, snapshot: tuple[Any, ...]) -> None:
        statistics, reservoir, self._latest = snapshot
        self._statistics.restore(statistics)
        self._reservoir = reservoir.copy()

    def _eligible(self, estimate: Estimate) -> torch.Tensor:
        named = self._problem.sensor.channels is None
        return estimate.observation.seen if named else estimate.cloud.presence > 0.5

    def _snapshot(self, estimate: Estimate, agents: int) -> Snapshot:
        sensor, eligible = self._problem.sensor, self._eligible(estimate).nonzero().flatten()
        slots = eligible[torch.randperm(len(eligible))[:agents]].sort().values
        chains = [cloud.select(slots).draw(DRAWS) for cloud in estimate.chains]
        fields = [name for name in chains[0] if name != "present"]
        groups = {"posterior": {name: np.stack([c[name] for c in chains]) for name in fields}}
        if sensor.channels is None:
            with blaming(sensor, "distribution"):
                replicates = [sensor.distribution(state).sample() for state in chains]
            groups["posterior_predictive"] = {"reading": np.stack(replicates)}
            groups["observed_data"] = {"reading": estimate.observation.values[slots].numpy()}
        return Snapshot(estimate.time, [estimate.ids[slot] for slot in slots.tolist()], groups)


def for_arviz(tree: xarray.DataTree) -> Any:
    """ArviZ 1 takes the tree as it is; earlier versions need an `InferenceData`."""
    import arviz  # slow to import

    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def _dataset(snapshots: list[Snapshot], group: str) -> xarray.Dataset:
    """Join the snapshots along a flat `row` axis, labelled `id@time`."""
    import xarray

    leading = () if group == "observed_data" else ("chain", "draw")
    variables = {}
    for name in snapshots[0].groups[group]:
        values = np.concatenate([shot.groups[group][name] for shot in snapshots], len(leading))
        trailing = (f"{name}_dim_{axis}" for axis in range(values.ndim - len(leading) - 1))
        variables[name] = ((*leading, "row", *trailing), values)
    dataset = xarray.Dataset(variables)
    rows = [(shot.time, agent) for shot in snapshots for agent in shot.ids]
    coordinates: dict[Any, Any] = {dim: np.arange(size) for dim, size in dataset.sizes.items()}
    coordinates["row"] = [f"{agent}@{time:.15g}" for time, agent in rows]
    coordinates["time"] = ("row", [time for time, _ in rows])
    coordinates["id"] = ("row", [agent for _, agent in rows])
    return dataset.assign_coords(coordinates)
