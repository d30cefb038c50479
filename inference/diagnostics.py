"""A filter's output as an ArviZ tree, with a bounded number of draws however long the run."""

from __future__ import annotations

import json
from collections import defaultdict
from dataclasses import dataclass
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


class Recorder:
    """Keeps every update's statistics, and draws for a uniform sample of times and agents.

    The sample is of agents that were read; or, if readings name no agents, of those present.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._snapshots: list[Snapshot] = []
        self._candidates = 0
        self._latest: Estimate | None = None
        self._times: list[float] = []
        self._statistics: dict[str, list[list[float]]] = defaultdict(list)

    def add(self, estimate: Estimate) -> None:
        self._times.append(estimate.time)
        for name in estimate.statistics[0]:
            self._statistics[name].append([chain[name] for chain in estimate.statistics])
        self._statistics["restarts"].append([len(estimate.restarted)] * len(estimate.chains))
        if not self._eligible(estimate).any():
            return
        self._latest, self._candidates = estimate, self._candidates + 1
        # Reservoir sampling: each time so far is kept with the same chance.
        if len(self._snapshots) < PAST_TIMES:
            self._snapshots.append(self._snapshot(estimate, AGENTS_A_PAST_TIME))
        elif (place := int(torch.randint(self._candidates, ()))) < PAST_TIMES:
            self._snapshots[place] = self._snapshot(estimate, AGENTS_A_PAST_TIME)

    def to_tree(self) -> xarray.DataTree:
        import xarray  # slow to import, and needed only at the end of a run

        statistics = {
            name: (("chain", "time"), np.array(values).T)
            for name, values in self._statistics.items()
        }
        groups = {"sample_stats": xarray.Dataset(statistics, coords={"time": self._times})}
        if self._latest is not None:
            latest = self._snapshot(self._latest, AGENTS_NOW)
            by_time = {snapshot.time: snapshot for snapshot in (*self._snapshots, latest)}
            snapshots = [by_time[time] for time in sorted(by_time)]
            groups |= {group: _dataset(snapshots, group) for group in latest.groups}
            groups["posterior"].attrs["note"] = CAUTION
            for name, labels in self._problem.model.labels().items():
                if name in groups["posterior"]:
                    groups["posterior"][name].attrs["labels"] = json.dumps(list(labels))
        return xarray.DataTree.from_dict(groups)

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
