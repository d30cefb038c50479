"""How readily people leave, at their gate and elsewhere, and how often they change exit."""

from __future__ import annotations

import numpy as np
import pyro
import pyro.distributions as dist

from inference.compiled import Array
from inference.distributions import real
from ppl_abm.fitting.gates import FoundGates
from ppl_abm.fitting.motion import Motion, figure
from ppl_abm.fitting.optimise import most_probable
from ppl_abm.fitting.walks import LONGEST_GAP, Walks
from ppl_abm.models.behaviours import relaxation
from ppl_abm.models.concourse import chance_of_leaving
from ppl_abm.models.concourse_scenes import ConcourseParameters
from ppl_abm.space.gates import distance_to_gate

STEPS = 150
CHANGE_RATES = np.geomspace(0.001, 0.1, 9)
MOST_WALKS, LONGEST_WALK = 1000, 100


def learn_leaving(walks: Walks, found: FoundGates) -> dict[str, float]:
    """Each row is a trial: did the track end there?"""
    distance, ended = np.empty(len(walks.time)), np.zeros(len(walks.time))
    for index, gate in enumerate(gate for gate in found.gates if gate.role == "exit"):
        rows = found.exit[walks.person] == index
        distance[rows] = distance_to_gate(walks.position[rows], gate)
    ended[:-1] = (np.diff(walks.time) >= LONGEST_GAP) & (np.diff(walks.person) == 0)
    ended[walks.last[found.left]] = 1
    # Trials at the same distance are pooled, which leaves a few hundred terms.
    distances, group = np.unique(distance.clip(max=20).round(1), return_inverse=True)
    trials, ends = real(np.bincount(group)), real(np.bincount(group, ended))
    usual = ConcourseParameters()

    def program() -> None:
        rate, reach, vanishing = (
            pyro.sample(name, dist.LogNormal(real(getattr(usual, name)).log(), 1.0))
            for name in ("leaving_rate", "leaving_reach", "vanishing_rate")
        )
        chance = chance_of_leaving(real(distances), rate, reach, vanishing, walks.step)
        with pyro.plate("distances", len(distances)):
            pyro.sample("ended", dist.Binomial(trials, chance), obs=ends)

    return {name: figure(value) for name, value in most_probable(program, STEPS).items()}


def learn_exit_change_rate(walks: Walks, found: FoundGates, routes: Array, motion: Motion) -> float:
    """The likeliest rate in a hidden Markov model of the exit, whose last value is known.

    `routes` is `[rows, exits, 2]`: the velocity that each exit would ask for at each row.
    """
    last = walks.last[found.took_exit]
    last = last[:: -(-len(last) // MOST_WALKS)]
    people = walks.person[last]
    popularity = np.bincount(found.exit[found.took_exit]) / found.took_exit.sum()
    redraws = -np.expm1(-CHANGE_RATES * walks.step)[:, None, None]
    # Backwards from the exit that was taken; the chain is the same in both directions.
    belief = np.tile(np.eye(len(popularity))[found.exit[people]], (len(CHANGE_RATES), 1, 1))
    evidence = np.zeros(len(CHANGE_RATES))
    for back in range(LONGEST_WALK):
        rows = (last - back).clip(min=2)
        usable = (walks.person[rows] == people) & (walks.stretch[rows - 2] == walks.stretch[rows])
        usable &= last - back >= 2
        belief[:, usable] *= _step_density(walks, rows[usable], routes, motion)
        total = belief.sum(-1, keepdims=True)
        evidence += np.log(total).sum((1, 2))
        belief = (1 - redraws) * belief / total + redraws * popularity
    return figure(CHANGE_RATES[evidence.argmax()])


def _step_density(walks: Walks, rows: Array, routes: Array, motion: Motion) -> Array:
    """`[rows, exits]`: the density of the step that led to each row, in any behaviour."""
    now, before = (
        (walks.read[at] - walks.read[at - 1]) / (walks.time[at] - walks.time[at - 1])[:, None]
        for at in (rows, rows - 1)
    )
    density = np.full((len(rows), routes.shape[1]), 1e-6)
    for kind in motion.behaviours.values():
        kept, gained = map(float, relaxation(real(kind.memory), real(kind.spread), walks.step))
        variance = gained**2 + 2 * (1 + kept + kept**2) * (motion.noise / walks.step) ** 2
        miss = (now - kept * before)[:, None] - (1 - kept) * kind.pull * routes[rows - 1]
        density += kind.share * np.exp(-0.5 * (miss**2).sum(-1) / variance) / variance
    return density
