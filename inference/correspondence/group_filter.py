"""A filter for counts that keeps weighted particles for each group of agents.

Agents of one group depend on each other, so they share a weight and are resampled together.
The correspondence sampler ties the groups together at each reading; afterwards each keeps its
own marginal, and they are taken to be independent again.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from inference.compiled import Array
from inference.correspondence.sampler import Correspondence, Counts, Sampler
from inference.correspondence.sightings import UNSEEN, Sorted
from inference.distributions import unit_uniform
from inference.numerics.resampling import effective_size, systematic
from inference.state import State

RESAMPLE_BELOW = 0.5
LEAST_WEIGHT = 1e-100
# The chance that an agent who is read by name is somewhere the model did not expect.
ASTRAY = 1e-3


@dataclass(frozen=True)
class Groups:
    state: State
    groups: Array
    """`[agents]`, numbered from zero."""
    weights: Array
    """`[groups, particles]`; rows sum to one."""

    @classmethod
    def evenly(cls, state: State, labels: Array) -> Groups:
        different, groups = np.unique(labels, return_inverse=True)
        return cls(state, groups, np.full((len(different), state.shape[0]), 1 / state.shape[0]))

    def weighted(self, weights: Array) -> Groups:
        weights = (weights / weights.sum(1, keepdims=True)).clip(min=LEAST_WEIGHT)
        return replace(self, weights=weights)

    def resampled(self) -> Groups:
        """Only the groups whose weight has gathered on few particles."""
        weights, particles = torch.from_numpy(self.weights).T, self.state.shape[0]
        worn = effective_size(weights) < RESAMPLE_BELOW * particles
        if not worn.any():
            return self
        rows = torch.arange(particles).unsqueeze(-1).repeat(1, len(worn))
        rows[:, worn] = systematic(weights[:, worn], unit_uniform((int(worn.sum()),)), particles)
        even = np.where(worn.numpy()[:, None], 1 / particles, self.weights)
        return Groups(self.state.gather(rows[:, self.groups]), self.groups, even)


@dataclass(frozen=True)
class Crowds:
    """Draws of the whole population, in the order of the sampler's chains."""

    state: State
    rows: Array
    """`[chains, draws, agents]`: which particle of `state` each agent is."""
    correspondence: Correspondence

    def occupancy(self, place: torch.Tensor, places: int) -> Array:
        """`[chains, draws, places]`, for a field of `state` or of a state that follows from it."""
        chains, draws, agents = self.rows.shape
        where = place.numpy()[self.rows, np.arange(agents)].reshape(chains * draws, agents)
        where += places * np.arange(chains * draws)[:, None]
        # In the order of memory: transposing would cost more than counting.
        totals = np.bincount(where.ravel("K"), minlength=chains * draws * places)
        return totals.reshape(chains, draws, places)


@dataclass(frozen=True)
class GroupFilter:
    field: str
    """The field of the state that holds each agent's place."""
    places: int
    sampler: Sampler

    def update(
        self, belief: Groups, counts: Counts, random: np.random.Generator
    ) -> tuple[Groups, Crowds]:
        counter_at = np.full(self.places, UNSEEN)
        counter_at[counts.places] = np.arange(len(counts.places))
        seen_by = counter_at[np.ascontiguousarray(belief.state[self.field].numpy().T)]
        sorted_ = Sorted.by_option(seen_by, len(counts.places), belief.groups, belief.weights)
        found = self.sampler.sample(sorted_.sightings, counts, random)
        # Group by group, so that the search stays in the cache.
        rows = sorted_.particles(np.ascontiguousarray(found.vectors.transpose(2, 0, 1)), random)
        crowds = Crowds(belief.state, rows[belief.groups].transpose(1, 2, 0), found)
        return belief.weighted(sorted_.reweighted(found.chances)).resampled(), crowds

    def locate(
        self,
        belief: Groups,
        agents: Array,
        log_likelihood: Array,
        astray: Array,
        settle: Callable[[State], State],
        random: np.random.Generator,
    ) -> tuple[Groups, int]:
        """Take in readings that name `agents`, with a likelihood `[agents, places]`.

        With the chance `astray` an agent is at any place alike, so one that no particle expected
        is moved to its reading. `settle` puts the other fields in line with that. Also returns
        how many agents were probably moved, of those that were not sure to be.
        """
        likelihood = np.exp(log_likelihood - log_likelihood.max(1, keepdims=True))
        place = belief.state[self.field].numpy().copy()
        expected = (1 - astray[:, None]) * np.take_along_axis(likelihood, place[:, agents].T, 1)
        elsewhere = (astray * likelihood.mean(1))[:, None]
        fit = expected + elsewhere
        moved = random.random(fit.shape) * fit < elsewhere
        afresh = torch.multinomial(torch.from_numpy(likelihood), len(place), replacement=True)
        place[:, agents] = np.where(moved, afresh.numpy(), place[:, agents].T).T
        log_weights = np.log(belief.weights)
        np.add.at(log_weights, belief.groups[agents], np.log(fit))
        state = settle(belief.state.replace(**{self.field: torch.from_numpy(place)}))
        weights = np.exp(log_weights - log_weights.max(1, keepdims=True))
        located = replace(belief, state=state).weighted(weights)
        lost = ((moved * located.weights[belief.groups[agents]]).sum(1) > 0.5) & (astray < 1)
        return located.resampled(), int(lost.sum())
