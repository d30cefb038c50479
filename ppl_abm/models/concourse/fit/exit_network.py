"""A small network for the exit that someone will take, from where they are and how they move."""

import itertools
import math

import torch
from torch import Tensor

from inference import Array, Choice, real
from ppl_abm.models.concourse.exit_choice import INPUTS, LAYERS, ExitNetwork, exits_ahead
from ppl_abm.models.concourse.fit.gates import FoundGates
from ppl_abm.models.concourse.fit.walks import Walks
from ppl_abm.space.gates import Gates

WIDTH, BATCH = 48, 512
STEPS, STEPS_A_ROUND = 2000, 100
FIRST_RATE, LAST_RATE, WEIGHT_DECAY = 0.01, 0.001, 0.05
FEWEST_WALKS, HELD_OUT = 100, 5  # one walk in so many
HEADING_BIASES = (1.0, 2.0, 3.0, 5.0, 8.0, 12.0)


def learn_exit_network(walks: Walks, found: FoundGates) -> dict[str, Array]:
    """The arrays of an `ExitNetwork`, as they were when it did best on held-out walks.

    Empty unless it beats the rule `exits_ahead` on them.
    """
    exits = Gates(found.exits)
    if found.took_exit.sum() < FEWEST_WALKS or len(exits) < 2:
        return {}
    rows = found.took_exit[walks.person]
    position, velocity = real(walks.position[rows]), real(walks.velocity[rows])
    taken = torch.from_numpy(found.exit[walks.person[rows]])
    held = torch.from_numpy(walks.person[rows] % HELD_OUT == 0)
    teaching, unseen = (~held).nonzero().flatten(), (position[held], velocity[held])
    network = _untrained(torch.cat([position, velocity], dim=-1), len(exits))

    def score(chances: Tensor) -> float:
        return float(Choice(chances).log_prob(taken[held]).mean())

    shares = taken.bincount(minlength=len(exits)) / len(taken)
    rules = (exits_ahead(unseen[0], b * unseen[1], shares, exits.centre) for b in HEADING_BIASES)
    best_score, best = max(map(score, rules)), {}
    optimiser = torch.optim.Adam(network.parameters(), weight_decay=WEIGHT_DECAY, fused=True)
    for step in range(1, STEPS + 1):
        optimiser.param_groups[0]["lr"] = FIRST_RATE * (LAST_RATE / FIRST_RATE) ** (step / STEPS)
        batch = teaching[torch.randint(len(teaching), (BATCH,))]
        fit = Choice(network(position[batch], velocity[batch])).log_prob(taken[batch]).sum()
        optimiser.zero_grad()
        torch.autograd.backward(-fit)
        optimiser.step()
        with torch.no_grad():
            if step % STEPS_A_ROUND == 0 and (now := score(network(*unseen))) > best_score:
                best_score, best = now, network.arrays()
    return best


def _untrained(inputs: Tensor, exits: int) -> ExitNetwork:
    arrays = {"centre": inputs.mean(0), "spread": inputs.std(0).clamp(min=1e-3)}
    sizes = [INPUTS, *[WIDTH] * (LAYERS - 1), exits]
    for layer, (before, after) in enumerate(itertools.pairwise(sizes)):
        arrays[f"weight{layer}"] = torch.randn(after, before) / math.sqrt(before)
        arrays[f"bias{layer}"] = torch.zeros(after)
    return ExitNetwork(arrays)
