"""The estimator of Lueck 2019: each agent has its own particles, which are kernels on a graph."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from scipy import sparse

from inference.compiled import Array
from inference.contract import READING, Observation
from inference.correspondence.groups import Correspondence, Groups, counts_likelihood
from inference.correspondence.sampler import PrintedSampler, Sampler, random_source
from inference.correspondence.sightings import Sightings
from inference.counts.census import Nodes, counted_places
from inference.errors import ModelError
from inference.method import Problem, Update
from inference.numerics.segments import draw_within
from inference.settings import setting

SPIKE = 10.0
# A kernel is cut off where its exponent passes this.
FAINTEST = 18.0
PAPER_PARTICLES = 50


def kernel(neighbours: sparse.csr_array, rolloff: float) -> sparse.csr_array:
    """Equation 4, with a row for each mode. Distance is counted in hops."""
    ring = reached = density = sparse.eye_array(neighbours.shape[0], format="csr")
    for hops in range(1, int(np.sqrt(2 * FAINTEST) / rolloff) + 1):
        ring = ((ring @ neighbours > 0) > reached).astype(float)
        reached, density = reached + ring, density + np.exp(-0.5 * (rolloff * hops) ** 2) * ring
    return sparse.csr_array(density / density.sum(1)[:, None])


@dataclass(frozen=True, eq=False)
class KernelCorrespondence(Correspondence):
    """The estimator as Lueck 2019 has it. Its sensor's census must be `Nodes` of the graph."""

    particles: int = setting(Correspondence.particles, offered={"ge": 8, "le": 10_000})
    neighbours: sparse.csr_array = field(kw_only=True)
    """The graph's adjacency matrix."""
    rolloff: float = setting(2.0, kw_only=True, offered={"ge": 0.5, "le": 10})
    """The kernels' inverse width, in hops. The paper gives no value."""
    printed: bool = setting(False, kw_only=True)
    """Whether to use the sampler of section 3.4 as published, in place of `sampler`."""

    @classmethod
    def sized_for(cls, agents: int) -> dict[str, int]:
        """As for `Correspondence`, but with the paper's number of particles."""
        return super().sized_for(agents) | {"particles": PAPER_PARTICLES}

    def init(self, problem: Problem) -> Groups:
        self._counted(problem)
        return super().init(problem)

    def update(self, problem: Problem, belief: Groups, observation: Observation) -> Update[Groups]:
        nodes, random, state = self._counted(problem), random_source(), belief.state
        counted, counters = np.unique(nodes.values[observation.seen.numpy()], return_inverse=True)

        def likelihood(totals: Array) -> Array:
            fit = np.zeros(totals.shape)  # two channels may watch one node
            each = counts_likelihood(problem.sensor, observation, state.time, totals[:, counters])
            np.add.at(fit.T, counters, each.T)
            return fit

        (particles, agents), places = state.shape, self.neighbours.shape[0]
        spiked = np.zeros(state.shape, bool)
        if belief.spiked is not None:
            spiked = belief.spiked
        shapes = state[nodes.field].numpy() + places * spiked
        chances = self._to_c_domain(counted)[shapes]
        sightings = Sightings.of_agents(chances.mean(0))
        sampler: Sampler = PrintedSampler(draws=particles) if self.printed else self.sampler
        found = sampler.sample(sightings, likelihood, random)
        vectors = sightings.keys[found.vectors].reshape(-1, agents)
        # The new particles are draws spread evenly along the chains.
        kept = vectors[np.arange(particles) * len(vectors) // particles]
        parents, place = self._to_x_domain(shapes, chances, kept, counted, random)
        if found.starts is None:
            moved = state.gather(torch.from_numpy(parents))
            spiked = np.take_along_axis(spiked, parents, 0)
        else:
            # As printed, a row keeps its behaviour and roll-off, whichever kernel its new place
            # came from, and only a flip away from a counter undoes a spike.
            moved, spiked = state, spiked & (sightings.keys[found.starts[0]] == 0)
        moved = moved.replace(**{nodes.field: torch.from_numpy(place)})
        # Every chain must show as many draws, so a few may be shown twice.
        shown = -(-particles // len(found.acceptance)) * len(found.acceptance)
        crowds = np.broadcast_to((np.arange(shown) * particles // shown)[:, None], (shown, agents))
        belief = replace(belief, state=moved, spiked=spiked | (kept > 0), crowds=crowds.copy())
        return self._reported(problem, belief, observation, sightings, found, counters)

    def _counted(self, problem: Problem) -> Nodes:
        counted = counted_places(problem.sensor, "KernelCorrespondence")
        if problem.beside or not isinstance(counted, Nodes):
            raise ModelError(
                f"the paper's estimator needs the site '{READING}' to count all who are at a node, "
                "and no other sensor; use Correspondence, which is the default"
            )
        return counted

    @cached_property
    def _kernels(self) -> sparse.csr_array:
        both = [kernel(self.neighbours, self.rolloff), kernel(self.neighbours, SPIKE)]
        return sparse.vstack(both, format="csr")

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
        uncounted = np.ones(self.neighbours.shape[0])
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
