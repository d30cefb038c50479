"""How readily people leave, at their gate and elsewhere."""

from __future__ import annotations

import numpy as np
import pyro
import pyro.distributions as dist

from inference import real
from ppl_abm.fitting.gates import FoundGates
from ppl_abm.fitting.motion import figure
from ppl_abm.fitting.optimise import most_probable
from ppl_abm.fitting.walks import LONGEST_GAP, Walks
from ppl_abm.models.concourse import chance_of_leaving
from ppl_abm.models.concourse_scenes import ConcourseParameters
from ppl_abm.space.gates import distance_to_gate

STEPS = 150


def learn_leaving(walks: Walks, found: FoundGates) -> dict[str, float]:
    """Each row is a trial: did the track end there?"""
    distance, ended = np.empty(len(walks.time)), np.zeros(len(walks.time))
    for index, gate in enumerate(found.exits):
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
