"""Which detection is whose, as a problem for the correspondence sampler of Lueck 2019.

A detection is a counter that holds one agent at most, and an agent can be at only the few near it.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from inference.compiled import Array
from inference.correspondence.sampler import Sampler
from inference.correspondence.sightings import Sightings

MISSED = -1
# How much more often a swap is tried on two agents who want the same detection, than on two who
# could barely share one.
KEENEST_RIVALRY = 20
FEW_DETECTIONS = 10  # up to this many, summing over every matching is quicker than sampling


class Candidates(NamedTuple):
    """`[agents, candidates]`. A matching gives each agent one of its own or none, and no detection
    twice. Its probability is in proportion to the product of the odds of those given."""

    rows: Array
    """Rows of the frame, all different for one agent wherever the odds are above zero."""
    odds: Array
    """Against the agent being missed, and the row being nobody's."""


@dataclass(frozen=True)
class Matchings:
    chances: Array
    """`[agents, candidates]`."""
    spare: Array
    """`[detections]`: the chance that no agent has it."""
    best: Array
    """`[agents]`: each one's row in the most probable matching, or `MISSED`."""
    statistics: dict[str, float]
    acceptance: list[float]
    """For each chain."""


def weigh_matchings(
    sampler: Sampler, candidates: Candidates, detections: int, random: np.random.Generator
) -> Matchings:
    """Exactly if the frame is small, and then the sampler has no statistics."""
    if not candidates.odds.any():
        chances = np.zeros(candidates.odds.shape)
    elif detections <= FEW_DETECTIONS:
        chances = exact_chances(candidates, detections)
    else:
        return sample_matchings(sampler, candidates, detections, random)
    spare = _spare(candidates.rows, chances, detections)
    idle = {"r_hat": math.nan, "ess_bulk": math.nan, "sweeps": 0.0, "unmixed": 0.0}
    return Matchings(chances, spare, likeliest(candidates), idle, [math.nan] * sampler.chains)


def exact_chances(candidates: Candidates, detections: int) -> Array:
    """By the forward-backward algorithm over agents, whose state is the set of rows taken."""
    rows, odds = candidates.rows.clip(max=detections - 1), candidates.odds
    without, added = _subsets(detections)
    missed = 1 / (1 + odds.sum(1))
    odds, chances = odds * missed[:, None], np.zeros(odds.shape)
    forward, backward = np.zeros((len(odds) + 1, without.shape[1])), np.ones(without.shape[1])
    forward[0, 0], backward[-1] = 1, 0
    for agent, (own, before) in enumerate(zip(rows, forward, strict=False)):
        forward[agent + 1] = missed[agent] * before + odds[agent] @ before[without[own]]
    for agent in reversed(range(len(odds))):
        taking = backward[added[rows[agent]]]
        chances[agent] = odds[agent] * (taking @ forward[agent])
        backward = missed[agent] * backward + odds[agent] @ taking
    shares: Array = chances / backward[0]
    return shares


@cache
def _subsets(detections: int) -> tuple[Array, Array]:
    """`[rows, sets + 1]`: each set of rows, as bits, less a row and plus it. The last place
    stands for a set that cannot be made so."""
    sets, bits = np.arange(none := 2**detections), 2 ** np.arange(detections)[:, None]
    both = np.where(sets & bits, sets - bits, none), np.where(sets & bits, none, sets + bits)
    without, added = (np.column_stack([each, np.full(detections, none)]) for each in both)
    return without, added


def _spare(rows: Array, chances: Array, detections: int) -> Array:
    spare: Array = 1 - np.bincount(rows.ravel(), chances.ravel(), detections)[:detections]
    return spare.clip(min=0)


def sample_matchings(
    sampler: Sampler, candidates: Candidates, detections: int, random: np.random.Generator
) -> Matchings:
    chances, best = np.zeros(candidates.odds.shape), likeliest(candidates)
    sightings, columns = as_sightings(candidates, detections)
    run = sampler.run(sightings, at_most_one(sightings), random)
    seen = columns != MISSED
    chances[sightings.units[seen], columns[seen]] = run.chances[seen]
    spare = (run.totals == 0).mean((0, 1))
    return Matchings(chances, spare, best, run.statistics(), run.acceptance)


def committed(matchings: Matchings, candidates: Candidates, share: float) -> Matchings:
    """The chances moved by `share` towards a world in which the best matching settled every
    contest. An agent with one candidate that nobody else wants keeps its exact chance.

    A filter that keeps each agent apart forgets that two cannot have had the same detection. With
    the exact chances, neighbours' beliefs merge and their names are soon lost.
    """
    rows, odds = candidates
    best = matchings.best[:, None]
    uncontested = matchings.chances * (best == MISSED) * ~np.isin(rows, best)
    settled = (rows == best) * odds / (1 + odds) + uncontested
    spare = _spare(rows, settled, len(matchings.spare))
    return replace(
        matchings,
        chances=(1 - share) * matchings.chances + share * settled,
        spare=(1 - share) * matchings.spare + share * spare,
    )


def as_sightings(candidates: Candidates, detections: int) -> tuple[Sightings, Array]:
    """The sampler's options, and the column of `candidates` that each one is, or `MISSED`."""
    before = ((0, 0), (1, 0))
    odds = np.pad(candidates.odds, before, constant_values=1)
    rows = np.pad(candidates.rows, before, constant_values=MISSED)
    agents, columns = np.nonzero(odds)
    order = np.lexsort((rows[agents, columns], agents))
    agents, columns = agents[order], columns[order]
    rows, prior = rows[agents, columns], odds[agents, columns] / odds.sum(1)[agents]

    seen = np.flatnonzero(rows != MISSED)
    ones = np.ones(len(seen), np.int64)
    heads = sparse.csr_array((ones, (seen, rows[seen])), shape=(len(rows), detections))
    wishes = sparse.csr_array((prior[seen], (agents[seen], rows[seen])))
    clashes = sparse.triu(wishes @ wishes.T, 1)
    turns = np.ceil(KEENEST_RIVALRY * clashes.data).astype(int)
    rivals = np.column_stack([clashes.row, clashes.col]).astype(np.int64).repeat(turns, 0)
    first = np.searchsorted(agents, np.arange(len(odds) + 1))
    return Sightings(first, rows + 1, prior, heads, len(odds), rivals), columns - 1


def at_most_one(sightings: Sightings) -> Array:
    """The log likelihood of each detection, by the number of agents who have it."""
    claims = sightings.heads.sum(0)
    return np.tile(np.where(np.arange(claims.max() + 1) > 1, -np.inf, 0.0), (len(claims), 1))


def likeliest(candidates: Candidates) -> Array:
    """Each agent's row in the most probable matching, or `MISSED`."""
    count, (agents, columns) = len(candidates.odds), np.nonzero(candidates.odds > 1)
    if not len(agents):
        return np.full(count, MISSED)
    favourites = candidates.rows[np.arange(count), candidates.odds.argmax(1)]
    if len(set(wanted := favourites[keen := candidates.odds.max(1) > 1])) == len(wanted):
        return np.where(keen, favourites, MISSED)
    # Each agent has a place of its own for being missed. The solver takes zero for no edge,
    # and can cycle on the rounding errors of real weights.
    places, own = count + candidates.rows[agents, columns], np.arange(count)
    gains = np.round(1000 * np.log(candidates.odds[agents, columns]))
    edges = np.append(agents, own), np.append(places, own)
    graph = sparse.csr_array((np.append(gains, np.zeros(count)) + 1, edges))
    best: Array = min_weight_full_bipartite_matching(graph, maximize=True)[1] - count
    return best.clip(min=MISSED)
