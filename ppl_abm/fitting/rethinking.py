"""How often people choose their exit again, and how much their heading decides the choice.

Exit and behaviour form a hidden Markov chain, of which the steps and the last exit are seen.
"""

from __future__ import annotations

import itertools

import numpy as np
import torch
from torch import Tensor

from inference import Array, real
from ppl_abm.fitting.gates import FoundGates
from ppl_abm.fitting.motion import Motion, figure
from ppl_abm.fitting.walks import Walks
from ppl_abm.models.behaviours import Behaviour, relaxation, switch_probabilities
from ppl_abm.models.concourse_scenes import USUAL_BEHAVIOURS, ConcourseParameters
from ppl_abm.models.exit_choice import Chooser, exits_ahead
from ppl_abm.space.gates import Gates

# Tried on the usual rates and the usual bias, each with a log-normal prior of sd 1.
RATE_FACTORS, BIAS_FACTORS = (0.03, 0.1, 0.3, 0.6, 1.0, 2.0), (0.5, 1.0, 2.0)
# Metres. In noisier tracks single steps are mostly noise, and every rate seems high.
NOISIEST = 0.1
MOST_WALKS, LONGEST_WALK = 1000, 60


def learn_rethinking(
    walks: Walks, found: FoundGates, routes: Array, motion: Motion, network: Chooser | None
) -> tuple[dict[str, Behaviour], float]:
    """The behaviours with their rates of rethinking, and the heading bias.

    `routes` is `[rows, exits, 2]`: the velocity that each exit would ask for at each row. The rates
    suit the `network` if there is one, since the model will choose by it. The bias is fitted all
    the same, for a scene whose exits are changed later.
    """
    tried = itertools.product(RATE_FACTORS, BIAS_FACTORS) if motion.noise <= NOISIEST else [(1, 1)]
    factors = real(list(tried))
    rates = factors[:, :1] * real([USUAL_BEHAVIOURS[name].rethinking for name in motion.behaviours])
    biases = factors[:, 1] * ConcourseParameters().heading_bias
    centres = Gates(found.exits).centre

    def rule(position: Tensor, velocity: Tensor) -> Tensor:
        return exits_ahead(position, biases[:, None, None] * velocity, found.shares, centres)

    def likeliest(among: Tensor, chooser: Chooser, first_exits: Tensor) -> Tensor:
        evidence = _log_evidence(walks, found, routes, motion, rates[among], chooser, first_exits)
        return among[(evidence - 0.5 * factors[among].log().square().sum(-1)).argmax()]

    candidates = torch.arange(len(factors))
    best = likeliest(candidates, rule, found.shares.expand(len(walks.last), -1))
    if network is not None:
        # The network knows where those who set out from a place go. Unless it also gives the first
        # exit, high rates win only because they let that knowledge in sooner.
        rows = np.maximum(walks.last - LONGEST_WALK, walks.ahead(1)[walks.first])
        first_exits = network(real(walks.position[rows]), real(walks.velocity[rows]))
        best = likeliest(candidates[biases == biases[best]], network, first_exits)
    behaviours = {
        name: kind.model_copy(update={"rethinking": figure(rate)})
        for (name, kind), rate in zip(motion.behaviours.items(), rates[best], strict=True)
    }
    return behaviours, figure(biases[best])


def _log_evidence(
    walks: Walks,
    found: FoundGates,
    routes: Array,
    motion: Motion,
    rates: Tensor,
    chooser: Chooser,
    first_exits: Tensor,
) -> Tensor:
    """One value for each candidate. Beliefs are `[candidates, walks, behaviours, exits]`.

    `first_exits` is `[people, exits]`: the chances at the start of each walk.
    """
    last = walks.last[found.took_exit]
    last = last[:: -(-len(last) // MOST_WALKS)]
    kinds = motion.behaviours
    switching = real([[kind.rates.get(to, 0.0) for to in kinds] for kind in kinds.values()])
    switches, stays = switch_probabilities(switching, walks.step, dim=1)
    into = (switches + stays * torch.eye(len(kinds))).T
    redraw = -torch.expm1(-rates * walks.step)[:, None, :, None]

    first = real([[kind.share] for kind in kinds.values()]) * first_exits[walks.person[last], None]
    belief, evidence = first.repeat(len(rates), 1, 1, 1), torch.zeros(len(rates))
    for back in reversed(range(LONGEST_WALK)):
        rows = (last - back).clip(min=2)
        usable = (last - back >= 2) & (walks.person[rows] == walks.person[last])
        usable &= walks.stretch[rows - 2] == walks.stretch[rows]
        rows, held = rows[usable], belief[:, usable]
        fresh = chooser(real(walks.position[rows - 1]), real(walks.velocity[rows - 1]))
        held = (1 - redraw) * held + redraw * held.sum(-1, keepdim=True) * fresh.unsqueeze(-2)
        held = into @ held * _step_density(walks, rows, routes, motion)
        total = held.sum((2, 3), keepdim=True)
        belief[:, usable], evidence = held / total, evidence + total.log().sum((1, 2, 3))
    taken = belief.sum(2)[:, np.arange(len(last)), found.exit[walks.person[last]]]
    # The floor allows for tracks that were lost near a gate that they did not take.
    return evidence + (taken + 1e-3).log().sum(1)


def _step_density(walks: Walks, rows: Array, routes: Array, motion: Motion) -> Tensor:
    """`[rows, behaviours, exits]`: the density of the step that led to each row."""
    now, before = (
        real((walks.read[at] - walks.read[at - 1]) / (walks.time[at] - walks.time[at - 1])[:, None])
        for at in (rows, rows - 1)
    )
    densities = []
    for kind in motion.behaviours.values():
        kept, gained = relaxation(real(kind.memory), real(kind.spread), walks.step)
        variance = gained**2 + 2 * (1 + kept + kept**2) * (motion.noise / walks.step) ** 2
        miss = (now - kept * before)[:, None] - (1 - kept) * kind.pull * real(routes[rows - 1])
        densities.append((-0.5 * miss.square().sum(-1) / variance).exp() / variance)
    return torch.stack(densities, dim=1) + 1e-6
