"""How far the network for exits can be trusted about a choice that is yet to be made."""

from dataclasses import replace

import numpy as np
import torch

from inference import State, real
from ppl_abm.models.concourse.exit_choice import ExitNetwork
from ppl_abm.models.concourse.final_exits import final_exits, later_choice
from ppl_abm.models.concourse.fit.exit_network import learn_exit_network
from ppl_abm.models.concourse.fit.gates import FoundGates
from ppl_abm.models.concourse.fit.likelihood import Crowds
from ppl_abm.models.concourse.fit.motion import Fold
from ppl_abm.models.concourse.fit.rethinking import HeadingChain
from ppl_abm.models.concourse.model import Concourse

FORESIGHTS = [number / 20 for number in range(21)]
MOST_WALKS, LONGEST_WALK = 1000, 1000  # whole walks, since those who linger are the least sure


def learn_foresight(
    model: Concourse, folds: list[Fold], crowds: Crowds, found: FoundGates, noise: float
) -> dict[str, float]:
    """The `foresight` that best predicts the exits of held-out walks. Empty if they cannot tell.

    Demand changes with time, so each half of the recording is judged by a network from the other.
    """
    walks, chain = crowds.walks, HeadingChain(crowds, found.took_exit, MOST_WALKS, LONGEST_WALK)
    if model.exit_network is None or not chain.prepare(model, folds, noise):
        return {}
    rows, belief = chain.rows, chain.forward(model)[1].double()
    person, began = walks.person[rows], walks.time[walks.first]
    # As read, since a smoothed velocity knows the steps to come.
    position, seconds = real(walks.read[rows]), real(walks.time[rows] - walks.time[rows - 1])
    velocity = (position - real(walks.read[rows - 1])) / seconds[:, None]
    late, now = began > np.median(began), torch.zeros_like(belief[:, 0])
    for half in (late, ~late):
        others = replace(found, took_exit=found.took_exit & ~half)
        with torch.enable_grad():
            arrays = learn_exit_network(walks, others)
        if not arrays:
            return {}
        own = torch.from_numpy(half[person])
        now[own] = ExitNetwork(arrays)(position[own], velocity[own])

    _, behaviour, exit = torch.from_numpy(np.indices(belief.shape)).flatten(2)
    speed = real(crowds.speed[person]) * model.parameters.speed_median
    places = position[:, None].expand(*exit.shape, 2)
    state = State(position=places, speed=speed[:, None], exit=exit, behaviour=behaviour)
    kept = (belief * model.keeps_exit(state).view_as(belief)).sum(1)

    def score(foresight: float) -> float:
        chances = final_exits(kept, later_choice(now, foresight))
        return float(chances[np.arange(len(rows)), found.exit[person]].log().sum())

    return {"foresight": max(FORESIGHTS, key=score)}
