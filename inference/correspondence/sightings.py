"""The c-domain of Lueck 2019: which counters a unit may be at, and with what chance.

A unit is an agent, or a group of agents who depend on each other. Units are independent. Each of
a unit's options says how many of its members are at each counter.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from inference.compiled import Array, light_kernel
from inference.numerics.segments import draw_within

UNSEEN = -1
# Totals less likely than this count as impossible, which keeps their laws short.
NEGLIGIBLE = 1e-50


@dataclass(frozen=True)
class Sightings:
    first: Array
    """`[units + 1]`: unit `u` has the options from `first[u]` up to `first[u + 1]`."""
    keys: Array
    """`[options]`, rising within a unit. Options with equal keys look alike to the counters.
    Where units are groups, a key is the sum of its members' keys."""
    prior: Array
    """`[options]`, above zero, and summing to one within a unit."""
    heads: sparse.csr_array
    """`[options, counters]`."""
    agents: int
    """The largest total that a counter can have."""
    rivals: Array = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    """`[pairs, 2]`: the units between which swaps are tried. If there are none, any two."""

    @classmethod
    def of_agents(cls, chances: Array) -> Sightings:
        """From equation 10's table `[agents, 1 + counters]`, whose first column is no counter."""
        agents, width = chances.shape
        keys = np.tile(np.arange(width), agents)
        heads = _heads(np.arange(len(keys)), keys - 1, (len(keys), width - 1))
        first = np.arange(agents + 1) * width
        return cls(first, keys, chances.ravel().clip(min=1e-300), heads, agents)

    @property
    def units(self) -> Array:
        """The unit of each option."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """Correspondence vectors `[count, units]` from the prior, equation 9."""
        units = np.tile(np.arange(len(self.first) - 1), (count, 1))
        return draw_within(self.prior, self.first, units, random.random(units.shape))

    def totals(self, vectors: Array) -> Array:
        """`[count, counters]`: the true totals under vectors `[count, units]`."""
        draws = np.repeat(np.arange(len(vectors)), vectors.shape[1])
        taken = _heads(draws, vectors.ravel(), (len(vectors), len(self.keys)))
        totals: Array = (taken @ self.heads).toarray()
        return totals

    def total_laws(self) -> Array:
        """`[counters, agents + 1]`: the prior law of each counter's true total, equation 7."""
        laws = np.zeros((self.heads.shape[1], self.agents + 1))
        columns = self.heads.tocsc()
        options = columns.indices
        entries = (self.units[options], self.prior[options], columns.data)
        _total_laws(columns.indptr.astype(np.int64), *entries, laws)
        return laws


@dataclass(frozen=True)
class Sorted:
    """Weighted particles of each unit, sorted by the option that they amount to."""

    sightings: Sightings
    rows: Array
    """`[units, particles]`: the particles in that order."""
    weights: Array
    """In the same order."""
    edges: Array
    """`[options + 1]`: where each option's particles start in the flattened order."""

    @classmethod
    def by_option(cls, seen: sparse.csr_array, units: Array, weights: Array) -> Sorted:
        """`seen` is `[particles * agents, counters]`. `weights` is `[units, particles]`."""
        (unit_count, particles), agents = weights.shape, len(units)
        members = _heads(units, np.arange(agents), (unit_count, agents))
        # A sum of random codes tells apart the ways to spread a unit over the counters.
        codes = np.random.default_rng(0).integers(1, 2**44, seen.shape[1])
        keys = members @ (seen @ codes).reshape(particles, agents).T
        rows = np.argsort(keys, axis=1)
        keys, weights = (np.take_along_axis(values, rows, 1) for values in (keys, weights))
        starts = np.flatnonzero(np.diff(keys, axis=1, prepend=-1))
        unit, example = starts // particles, rows.ravel()[starts]
        option, agent = members[unit].nonzero()
        heads = (
            _heads(option, example[option] * agents + agent, (len(starts), seen.shape[0])) @ seen
        )
        first = np.searchsorted(unit, np.arange(unit_count + 1))
        sightings = Sightings(
            first,
            keys=keys.ravel()[starts],
            prior=np.add.reduceat(weights.ravel(), starts),
            heads=heads.sorted_indices(),
            agents=agents * int(seen.data.max(initial=1)),
        )
        return cls(sightings, rows, weights, np.append(starts, rows.size))

    def reweighted(self, chances: Array) -> Array:
        """Weights `[units, particles]`, in the first order, that give options these chances."""
        factors = np.repeat(chances / self.sightings.prior, np.diff(self.edges))
        weights = np.empty_like(self.weights)
        np.put_along_axis(weights, self.rows, self.weights * factors.reshape(weights.shape), 1)
        return weights

    def particles(self, options: Array, random: np.random.Generator) -> Array:
        """A particle within each of `options`, drawn by its weight."""
        drawn = draw_within(self.weights.ravel(), self.edges, options, random.random(options.shape))
        chosen: Array = self.rows.ravel()[drawn]
        return chosen


def _heads(rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    """How often each pair occurs, leaving out the unseen."""
    seen = columns != UNSEEN
    return sparse.csr_array((np.ones(seen.sum(), np.int64), (rows[seen], columns[seen])), shape)


@light_kernel
def _total_laws(starts: Array, units: Array, prior: Array, heads: Array, laws: Array) -> None:
    """Convolves, counter by counter, the head counts of the units that may be there."""
    own, before = np.zeros(laws.shape[1]), np.zeros(laws.shape[1])
    for counter in range(len(laws)):
        law, low, high, most = laws[counter], 0, 1, 0
        law[0] = 1.0
        for entry in range(starts[counter], starts[counter + 1]):
            own[heads[entry]] += prior[entry]
            most = max(most, heads[entry])
            if entry + 1 < starts[counter + 1] and units[entry + 1] == units[entry]:
                continue
            away = 1 - own[: most + 1].sum()
            own[0] = away if away > 1e-12 else 0.0
            for total in range(low, high):
                before[total], law[total] = law[total], 0.0
            for added in range(most + 1):
                chance, own[added] = own[added], 0.0
                source, target = before[low:high], law[low + added : high + added]
                for index in range(high - low):
                    target[index] += chance * source[index]
            high, most = high + most, 0
            while law[high - 1] < NEGLIGIBLE:
                law[high - 1], high = 0.0, high - 1
            while law[low] < NEGLIGIBLE:
                law[low], low = 0.0, low + 1
