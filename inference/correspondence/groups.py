"""The method for counts of a closed population: weighted particles for each group of agents.

Agents of one group depend on each other, so they share a weight and are resampled together.
The correspondence sampler ties the groups together at each reading; afterwards each keeps its
own marginal, and they are taken to be independent again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from inference.cloud import Cloud
from inference.compiled import Array
from inference.contract import Model, Observation, Sensor
from inference.correspondence.sampler import Sampled, Sampler, random_source
from inference.correspondence.sightings import Sightings, Sorted
from inference.counts.census import Nodes, Places, counted_places, log_likelihoods
from inference.distributions import unit_uniform
from inference.errors import ModelError, blaming
from inference.filtering.forecast import Paths
from inference.filtering.predictive import DRAWS
from inference.method import Known, Leg, Problem, Update
from inference.numerics.resampling import effective_size, systematic
from inference.occupancy import Numbers
from inference.refusals import refuse_weights
from inference.settings import setting
from inference.state import State
from inference.tracing.handlers import Know
from inference.tracing.program import run_start

RESAMPLE_BELOW = 0.5
LEAST_WEIGHT = 1e-100
# The chance that an agent who is read by name is somewhere the model did not expect.
ASTRAY = 1e-3
# A model that has not come to rest after so many steps without a reading is left as it is.
LONGEST_GAP = 2000
# The cloud of a large crowd holds only some of the draws. Its numbers come from them all.
CLOUD_CELLS, FEWEST_DRAWS = 100_000, 8
# `sized_for` keeps particles times agents, and sweeps times agents, near the first of these.
USUAL_CELLS, FEWEST_PARTICLES = 1_000_000, 100
USUAL_MOVES, LEAST_THINNING, MOST_THINNING = 100_000, 8, 256


@dataclass(frozen=True)
class Groups:
    state: State
    groups: Array
    """`[agents]`, numbered from zero."""
    weights: Array
    """`[groups, particles]`; rows sum to one."""
    fresh: bool = True
    """Whether the particles are still as `start` drew them."""
    spiked: Array | None = None
    """`[particles, agents]`, in the paper's estimator: whether a particle's kernel is a spike."""
    crowds: Array | None = None
    """`[draws, agents]`, chain after chain: which particle each agent is, in the latest draws of
    the whole population."""

    def weighted(self, weights: Array) -> Groups:
        weights = (weights / weights.sum(1, keepdims=True)).clip(min=LEAST_WEIGHT)
        return Groups(self.state, self.groups, weights, fresh=False)

    def resampled(self) -> Groups:
        """Only the groups whose weight has gathered on few particles."""
        weights = self.weights
        columns, particles = torch.from_numpy(weights).T, self.state.shape[0]
        worn = effective_size(columns) < RESAMPLE_BELOW * particles
        if not worn.any():
            return replace(self, crowds=None)
        rows = torch.arange(particles).unsqueeze(-1).repeat(1, len(worn))
        rows[:, worn] = systematic(columns[:, worn], unit_uniform((int(worn.sum()),)), particles)
        even = np.where(worn.numpy()[:, None], 1 / particles, weights)
        return Groups(self.state.gather(rows[:, self.groups]), self.groups, even, fresh=False)


@dataclass(frozen=True, eq=False)
class Correspondence:
    """Follows a known number of agents through counts, by Lueck 2019's correspondence sampler.

    It needs a `CountingSensor`. Agents move in whole steps, so a reading between two steps sees the
    earlier one. Known values are set, not conditioned on, so they do not inform other sites.
    """

    particles: int = setting(1000, offered={"ge": 8, "le": 1_000_000})
    """The number of particles for each group."""
    sampler: Sampler = field(default_factory=Sampler)
    places: Places | None = None
    """Where to report. By default, at the sensor's channels. A sensor `beside` needs `Nodes`."""
    together: str = "group"
    """The attribute whose known values group agents who depend on each other. An agent with no
    known value is resampled alone."""
    possible: Array | None = None
    """Where an agent may be moved to, `[places]`, if it is read where no particle has it."""
    settle: Callable[[State], State] | None = None
    """Makes the other fields of an agent who was moved agree with its new place."""
    even_start: bool = False
    """Whether all `possible` places are equally likely starts, so a first reading can pick one."""

    local: ClassVar[bool] = False

    @classmethod
    def sized_for(cls, agents: int) -> dict[str, int]:
        """The `particles`, and the sampler's `most_thinning`, that keep a crowd affordable.

        Small crowds mix slowly, but they are cheap, so they get the most thinning.
        """
        return {
            "particles": min(max(USUAL_CELLS // agents, FEWEST_PARTICLES), cls.particles),
            "most_thinning": min(max(USUAL_MOVES // agents, LEAST_THINNING), MOST_THINNING),
        }

    def init(self, problem: Problem) -> Groups:
        refuse_weights(problem, "Correspondence")
        counted_places(problem.sensor, "Correspondence")
        if problem.beside and not isinstance(self.places, Nodes):
            raise ModelError("with a sensor beside the counts, Correspondence needs `Nodes`")
        state = problem.structure.empty.map(lambda v: v.expand(self.particles, *v.shape[1:]))
        return Groups(state, np.zeros(0, np.int64), np.zeros((0, self.particles)))

    def admit(
        self, problem: Problem, belief: Groups, count: int, known: Known, sight: Observation | None
    ) -> Groups:
        if sight is not None:
            raise ValueError("Correspondence follows a closed crowd, but a reading names another")
        with Know(known):
            arrivals = run_start(problem.model, (self.particles, count))
        labels = known[self.together].numpy() if self.together in known else np.full(count, np.nan)
        different, groups = np.unique(labels, return_inverse=True, equal_nan=False)
        even = np.full((len(different), self.particles), 1 / self.particles)
        return Groups(
            State.concatenate([belief.state, arrivals], dim=1),
            np.append(belief.groups, groups + len(belief.weights)),
            np.vstack([belief.weights, even]),
            fresh=not len(belief.groups),
        )

    def select(self, belief: Groups, slots: Tensor) -> Groups:
        kept, groups = np.unique(belief.groups[slots.numpy()], return_inverse=True)
        spiked = None if belief.spiked is None else belief.spiked[:, slots.numpy()]
        return Groups(
            belief.state.select(slots), groups, belief.weights[kept], belief.fresh, spiked
        )

    def predict(self, problem: Problem, belief: Groups, leg: Leg) -> Groups:
        belief = belief.resampled()
        state = _in_whole_steps(problem.model, belief.state, leg.start, leg.end)
        return replace(belief, state=state, fresh=belief.fresh and leg.start == leg.end)

    def update(self, problem: Problem, belief: Groups, observation: Observation) -> Update[Groups]:
        if not len(belief.groups):
            raise ValueError("Correspondence needs someone to have entered by the first reading")
        random, moved = random_source(), 0
        if problem.beside and observation.beside and observation.beside.seen.any():
            belief, moved = self._locate(problem.beside, belief, observation.beside, random)
        seen = np.flatnonzero(observation.seen.numpy())
        members = counted_places(problem.sensor, "Correspondence").members(belief.state)[:, seen]
        sorted_ = Sorted.by_option(members, belief.groups, belief.weights)
        likelihood = partial(counts_likelihood, problem.sensor, observation, belief.state.time)
        found = self.sampler.sample(sorted_.sightings, likelihood, random)
        # Group by group, so that the search stays in the cache.
        drawn = sorted_.particles(np.ascontiguousarray(found.vectors.transpose(2, 0, 1)), random)
        crowds = drawn.reshape(len(drawn), -1).astype(np.int32)[belief.groups].T
        belief = replace(belief.weighted(sorted_.reweighted(found.chances)), crowds=crowds)
        counters = np.arange(len(seen))
        update = self._reported(problem, belief, observation, sorted_.sightings, found, counters)
        return replace(update, statistics={"restarts": moved, **found.statistics})

    def numbers_ahead(
        self, problem: Problem, update: Update[Groups], horizons: Sequence[float]
    ) -> list[Numbers]:
        """The numbers at the places, at each of the rising `horizons` after an `update`."""
        state, crowds = update.belief.state, update.belief.crowds
        assert crowds is not None
        found, places = [], self._places(problem)
        for end in (update.cloud.state.time + horizon for horizon in horizons):
            state = _in_whole_steps(problem.model, state, state.time, end)
            found.append(Numbers.drawn(places.names, places.among(state, crowds)[None]))
        return found

    def _places(self, problem: Problem) -> Places:
        return self.places or counted_places(problem.sensor, "Correspondence")

    def _reported(
        self,
        problem: Problem,
        belief: Groups,
        observation: Observation,
        prior: Sightings,
        found: Sampled,
        counters: Array,
    ) -> Update[Groups]:
        """`counters` gives the sampler's counter for each channel that was read."""
        places, chains, rows = self._places(problem), len(found.acceptance), belief.crowds
        assert rows is not None
        people = places.among(belief.state, rows).reshape(chains, -1, len(places.names))
        shown = rows[:: min(-(-rows.size // CLOUD_CELLS), len(rows) // FEWEST_DRAWS or 1)]
        crowds = belief.state.gather(torch.from_numpy(shown).long())
        weights = torch.full((crowds.shape[0], 1), 1 / crowds.shape[0], dtype=torch.float64)
        names = [*compress(problem.sensor.channels or (), observation.seen.tolist())]
        expected = prior.totals(prior.draw(DRAWS, random_source()))[None, :, counters]
        return Update(
            belief,
            Cloud(crowds, weights),
            found.statistics,
            chains=[{"acceptance_rate": rate} for rate in found.acceptance],
            numbers=Numbers.drawn(places.names, people),
            expected=Numbers.drawn(names, expected) if names else None,
            set_aside=[*compress(names, found.set_aside[counters])],
        )

    def _locate(
        self, sensor: Sensor, belief: Groups, read: Observation, random: np.random.Generator
    ) -> tuple[Groups, int]:
        """Take in the readings that name agents. An agent may have gone astray, so one that no
        particle expected is moved to its reading. Also returns how many probably were."""
        assert isinstance(self.places, Nodes)
        name, values = self.places.field, torch.from_numpy(self.places.values)
        values = values if self.possible is None else values[self.possible]
        slots = read.seen.nonzero().flatten()
        holders = belief.state.select(slots)
        anywhere = holders.gather(torch.zeros((len(values), 1), dtype=torch.long))
        anywhere = anywhere.replace(**{name: values[:, None].expand(anywhere.shape)})
        with blaming(sensor, "distribution"):
            here, there = (
                sensor.distribution(state).log_prob(read.values[slots])
                for state in (holders, anywhere)
            )
        peak = there.amax(0).maximum(here.amax(0))
        here, there = ((each - peak).exp().T.numpy() for each in (here, there))
        unknown = (holders[name].amax(0) > holders[name].amin(0)).numpy()
        astray = np.where(unknown & belief.fresh & self.even_start, 1.0, ASTRAY)
        elsewhere = (astray * there.mean(1))[:, None]
        fit = (1 - astray[:, None]) * here + elsewhere
        moved = random.random(fit.shape) * fit < elsewhere
        afresh = values[(torch.from_numpy(there) + 1e-300).multinomial(self.particles, True)]
        place = belief.state[name].clone()
        place[:, slots] = torch.where(torch.from_numpy(moved), afresh, holders[name].T).T
        state = belief.state.replace(**{name: place})

        log_weights, groups = np.log(belief.weights), belief.groups[slots.numpy()]
        np.add.at(log_weights, groups, np.log(fit.clip(min=1e-300)))
        weights = np.exp(log_weights - log_weights.max(1, keepdims=True))
        lost = (np.average(moved, 1, weights[groups]) > 0.5) & (astray < 1)
        located = replace(belief, state=self.settle(state) if self.settle else state)
        return located.weighted(weights).resampled(), int(lost.sum())


def counts_likelihood(sensor: Sensor, read: Observation, time: float, totals: Array) -> Array:
    """For true `totals`, `[rows, channels that were read]`, the log chance of each count."""
    seen = read.seen.numpy()
    every = np.zeros((len(totals), len(seen)))
    every[:, seen] = totals
    return log_likelihoods(sensor, read.values, every, time)[:, seen]


def _in_whole_steps(model: Model, state: State, start: float, end: float) -> State:
    first, last = (math.floor(time / model.time_step + 1e-9) for time in (start, end))
    paths = Paths(model, state.at(first * model.time_step), {})
    return paths.run(model.time_step, min(max(last - first, 0), LONGEST_GAP)).at(end)
