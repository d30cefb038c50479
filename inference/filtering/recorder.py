"""What a tracker keeps for ArviZ: every update's statistics, and a bounded sample of draws."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from inference.contract import Observation, Reading, Sensor
from inference.errors import blaming
from inference.filtering.estimate import Estimate
from inference.filtering.predictive import (
    DRAWS,
    TRAILING,
    Replicates,
    from_cloud,
    from_numbers,
    from_prediction,
    predictive_rows,
)
from inference.filtering.roster import align
from inference.filtering.statistics_log import StatisticsLog
from inference.filtering.trees import GroupPart, datasets
from inference.method import Problem, Update
from inference.shared import bare, holding, typical

if TYPE_CHECKING:
    import xarray

PAST_TIMES, ROWS_A_PAST_TIME, ROWS_NOW = 25, 20, 100
# ArviZ cannot know what kind of draws it is given.
PARTICLES = (
    "Draws are resampled particles, whose copies lie together. Their ESS is an upper bound. "
    "R-hat compares independent runs, so it needs two or more chains."
)
CHAINS = "Draws are the sampler's Markov chains, in order."
APART = "Each row is drawn on its own: sums and differences of rows are not meaningful."
NOTES = {
    "posterior_predictive": "Each reading as forecast from the earlier readings alone.",
    "log_likelihood": (
        "The one-step-ahead predictive log density, the same in every draw. Its sum is a "
        "leave-future-out score, and needs no importance sampling."
    ),
}
Updates = Sequence[Update[Any]]
Shared = Mapping[str, tuple[str, Sequence[str], Tensor]]


class Recorder:
    """Draws are kept for a uniform sample of times. It draws from torch's stream."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._statistics = problem, StatisticsLog()
        self._kept: list[list[GroupPart]] = []
        self._offered = 0
        self._latest: tuple[Estimate, Updates] | None = None
        self._last_read = Reading(0.0, [], torch.zeros(0))

    def add(
        self, before: Estimate | None, now: Estimate, updates: Updates, sensor: Sensor | None = None
    ) -> None:
        """`sensor` is the one that made the observation, if there are several."""
        self._problem = replace(self._problem, sensor=sensor) if sensor else self._problem
        if (read := now.observation).missing is not None:  # only whole rows have replicates
            now = replace(now, observation=replace(read, seen=read.complete, missing=None))
        restarts = len(now.restarted)
        self._statistics.add(now.time, [{"restarts": restarts, **own} for own in now.statistics])
        last = self._remember(now)
        if not (now.numbers or self._worth_showing(now).any()):
            return
        self._latest = now, [replace(update, belief=None, predicted=None) for update in updates]
        self._offered += 1
        place = len(self._kept)
        if place == PAST_TIMES:
            place = int(torch.randint(self._offered, ()))
        if place < PAST_TIMES:
            agents = _some(self._worth_showing(now), ROWS_A_PAST_TIME)
            read_by_name = self._named and not now.fused
            slots = agents if read_by_name else _some(now.observation.seen, ROWS_A_PAST_TIME)
            rows = [self._posterior(now, updates, agents, ROWS_A_PAST_TIME)]
            if before is not None and len(slots := slots[last.seen[slots]]):
                with holding(updates[0].held or {}):
                    rows += self._predictive(before, now, updates, slots, last.values[slots])
            self._kept[place : place + 1] = [rows]

    def to_tree(self, shared: Sequence[Shared]) -> xarray.DataTree:
        """`shared` is what the method gives by that name, for each chain."""
        import xarray  # slow to import

        groups = {"sample_stats": self._statistics.to_dataset()}
        if self._latest is None:
            return xarray.DataTree.from_dict(groups)
        now, updates = self._latest
        last = self._posterior(now, updates, _some(self._worth_showing(now), ROWS_NOW), ROWS_NOW)
        groups |= datasets([*(rows for kept in self._kept for rows in kept), last])
        for name in NOTES.keys() & groups.keys():
            groups[name].attrs["note"] = NOTES[name]
        posterior, drawn = groups["posterior"], now.numbers and now.numbers.draws is not None
        posterior.attrs["note"] = CHAINS if drawn else APART if now.numbers else PARTICLES
        for name, labels in self._problem.model.labels().items():
            if name in posterior:
                posterior[name].attrs["labels"] = json.dumps(list(labels))
        for name, (axis, labels, _) in shared[0].items() if shared else ():
            draws = np.stack([chain[name][2] for chain in shared])
            axes, of = ["chain", "draw", *[axis] * bool(axis)], name.removesuffix("_over_time")
            axes += [f"{of}_dim_{number}" for number in range(draws.ndim - len(axes))]
            posterior[name] = xarray.DataArray(draws, {axis: labels} if axis else None, axes)
        return xarray.DataTree.from_dict(groups)

    def forget_before(self, time: float) -> None:
        self._statistics.forget_before(time)
        kept = [rows for rows in self._kept if rows[0].time >= time]
        self._kept, self._offered = kept, self._offered * len(kept) // max(len(self._kept), 1)

    def snapshot(self) -> tuple[Any, ...]:
        draws = list(self._kept), self._offered, self._latest
        return self._statistics.snapshot(), *draws, self._last_read

    def restore(self, snapshot: tuple[Any, ...]) -> None:
        statistics, kept, self._offered, self._latest, self._last_read = snapshot
        self._statistics.restore(statistics)
        self._kept = list(kept)

    @property
    def _named(self) -> bool:
        return self._problem.sensor.channels is None

    def _slot_names(self, now: Estimate) -> Sequence[str]:
        channels = self._problem.sensor.channels
        return now.ids if channels is None else channels

    def _worth_showing(self, now: Estimate) -> Tensor:
        """The agents that were read or, unless one sensor names them all, those present."""
        return now.observation.seen if self._named and not now.fused else now.cloud.presence > 0.5

    def _remember(self, now: Estimate) -> Observation:
        """Keep each slot's latest reading and a trailing mean of them, `[slots, 2, ...]`, and
        return the two as they were before."""
        names, read = self._slot_names(now), now.observation
        last = align(self._last_read, names)
        values, ever = torch.stack([read.values, read.values], 1), read.seen | last.seen
        if (again := read.seen & last.seen).any():
            values[again, 1] = torch.lerp(last.values[again, 1], read.values[again], TRAILING)
        if (silent := last.seen & ~read.seen).any():
            values = values if read.seen.any() else last.values.clone()
            values[silent] = last.values[silent]
        self._last_read = Reading(now.time, [*compress(names, ever.tolist())], values[ever])
        return last

    def _posterior(self, now: Estimate, updates: Updates, agents: Tensor, most: int) -> GroupPart:
        """The numbers at the places that were counted, and then the fullest; or else the agents."""
        if now.numbers:
            read = set(compress(self._slot_names(now), now.observation.seen.tolist()))
            unread = np.array([place not in read for place in now.numbers.places])
            rows = np.sort(np.lexsort((-now.numbers.mean, unread))[:most])
            people = [each.numbers.sample(DRAWS)[..., rows] for each in updates if each.numbers]
            places = [now.numbers.places[row] for row in rows]
            return GroupPart("posterior", now.time, places, {"people": np.concatenate(people)})
        model, known = self._problem.model, {k: v[agents] for k, v in now.known.items()}
        with blaming(model, "reported"), holding(typical(now.cloud.centres.state)):
            clouds = [cloud.select(agents) for cloud in now.chains]
            # Left in their order, a particle's copies lie together, where an ESS will see them.
            ordered = [c if c.exact or now.shared else replace(c, chain=True) for c in clouds]
            chains = [model.reported(cloud, bare(cloud.draw(DRAWS)), known) for cloud in ordered]
        fields = {name: np.stack([c[name] for c in chains]) for name in chains[0]}
        del fields["present"]
        return GroupPart("posterior", now.time, [now.ids[slot] for slot in agents.tolist()], fields)

    def _predictive(
        self, before: Estimate, now: Estimate, updates: Updates, slots: Tensor, last: Tensor
    ) -> list[GroupPart]:
        """For some slots that were read, and had been before."""
        names = self._slot_names(now)
        ids, read, columns = [names[slot] for slot in slots.tolist()], now.observation.values, slots
        if expected := [update.expected for update in updates if update.expected]:
            chains = [from_numbers(self._problem, numbers, now) for numbers in expected]
        elif self._named and len(chains := self._at_hand(updates, slots)) == len(updates):
            columns = torch.arange(len(slots))
        elif self._named or (before.ids and set(now.ids) <= set(before.ids)):
            if self._named:
                columns = torch.tensor([before.ids.index(agent) for agent in ids])
                read = align(Reading(now.time, ids, read[slots]), before.ids).values
            chains = [from_cloud(self._problem, c, before, now.time, read) for c in before.chains]
        else:  # the channels read someone who had not yet entered
            return []
        for number, (update, (draws, fit)) in enumerate(zip(updates, chains, strict=True)):
            exact = update.log_densities  # a hundred draws give only a rough one
            fit = fit[:, columns] if exact is None else exact[slots].expand(len(draws), -1)
            chains[number] = draws[:, columns], fit
        return predictive_rows(now.time, ids, now.observation.values[slots], last, chains)

    def _at_hand(self, updates: Updates, slots: Tensor) -> list[Replicates]:
        return [*filter(None, (from_prediction(self._problem, each, slots) for each in updates))]


def _some(eligible: Tensor, most: int) -> Tensor:
    slots = eligible.nonzero().flatten()
    return slots[torch.randperm(len(slots))[:most]].sort().values
