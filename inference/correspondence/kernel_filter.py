"""The estimator of Lueck 2019: each agent has its own particles, which are kernels on a graph."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse

from inference.compiled import Array
from inference.correspondence.group_filter import Crowds
from inference.correspondence.sampler import Counts, Sampler
from inference.correspondence.sightings import Sightings
from inference.numerics.segments import draw_within
from inference.state import State

SPIKE = 10.0
# A kernel is cut off where its exponent passes this.
FAINTEST = 18.0


@dataclass(frozen=True)
class Kernels:
    state: State
    """Its place field holds each kernel's mode."""
    spiked: Array
    """`[particles, agents]`: whether the kernel has the roll-off `SPIKE`, or the usual one."""

    @classmethod
    def broad(cls, state: State) -> Kernels:
        return cls(state, np.zeros(state.shape, bool))


def kernel(neighbours: sparse.csr_array, rolloff: float) -> sparse.csr_array:
    """Equation 4, with a row for each mode. Distance is counted in hops."""
    ring = reached = density = sparse.eye_array(neighbours.shape[0], format="csr")
    for hops in range(1, int(np.sqrt(2 * FAINTEST) / rolloff) + 1):
        ring = ((ring @ neighbours > 0) > reached).astype(float)
        reached, density = reached + ring, density + np.exp(-0.5 * (rolloff * hops) ** 2) * ring
    return sparse.csr_array(density / density.sum(1)[:, None])


class KernelFilter:
    """`neighbours` is the graph's adjacency matrix, and `field` holds each agent's node."""

    def __init__(
        self, field: str, neighbours: sparse.csr_array, rolloff: float, sampler: Sampler
    ) -> None:
        self.field, self.sampler, self._places = field, sampler, neighbours.shape[0]
        both = [kernel(neighbours, rolloff), kernel(neighbours, SPIKE)]
        self._kernels = sparse.vstack(both, format="csr")

    def update(
        self, belief: Kernels, counts: Counts, random: np.random.Generator
    ) -> tuple[Kernels, Crowds]:
        particles, agents = belief.state.shape
        shapes = belief.state[self.field].numpy() + self._places * belief.spiked
        chances = self._to_c_domain(counts.places)[shapes]
        sightings = Sightings.of_agents(chances.mean(0))
        found = self.sampler.sample(sightings, counts, random)
        vectors = sightings.keys[found.vectors]
        chains, draws, _ = vectors.shape
        # The new particles are draws spread evenly along the chains.
        kept = vectors.reshape(-1, agents)[np.arange(particles) * chains * draws // particles]
        parents, place = self._to_x_domain(shapes, chances, kept, counts.places, random)
        if found.starts is None:
            state = belief.state.gather(torch.from_numpy(parents))
            spiked = np.take_along_axis(belief.spiked, parents, 0)
        else:
            # As printed, a row keeps its behaviour and roll-off, whichever kernel its new place
            # came from, and only a flip away from a counter undoes a spike.
            state, spiked = belief.state, belief.spiked & (sightings.keys[found.starts[0]] == 0)
        state = state.replace(**{self.field: torch.from_numpy(place)})
        rows = np.broadcast_to(np.arange(particles)[None, :, None], (1, particles, agents))
        return Kernels(state, spiked | (kept > 0)), Crowds(state, rows, found)

    def _to_c_domain(self, counted: Array) -> Array:
        """Equation 10 for each kernel: the chance of being at no counter, then at each."""
        at_counters = self._kernels[:, counted].toarray()
        return np.column_stack([(1 - at_counters.sum(1)).clip(min=0), at_counters])

    def _to_x_domain(
        self,
        shapes: Array,
        chances: Array,
        vectors: Array,
        counted: Array,
        random: np.random.Generator,
    ) -> tuple[Array, Array]:
        """Equation 13: a kernel of the agent's mixture and a place, given its correspondence."""
        agents = np.arange(shapes.shape[1])
        parents = np.stack([_pick(chances[:, agents, vector], random) for vector in vectors])
        uncounted = np.ones(self._places)
        uncounted[counted] = 0
        away = self._draw_places(shapes[parents, agents], uncounted, random)
        return parents, np.where(vectors > 0, np.append(0, counted)[vectors], away)

    def _draw_places(self, shapes: Array, allowed: Array, random: np.random.Generator) -> Array:
        kernels = self._kernels
        weights, uniform = kernels.data * allowed[kernels.indices], random.random(shapes.shape)
        entries = draw_within(weights, kernels.indptr, shapes, uniform)
        places: Array = kernels.indices[entries].astype(np.int64)
        return places


def _pick(weights: Array, random: np.random.Generator) -> Array:
    """A row for each column."""
    below = weights.cumsum(0)
    rows: Array = (below[:-1] <= random.random(below.shape[1]) * below[-1]).sum(0)
    return rows
