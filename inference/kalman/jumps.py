"""Proposals of new discrete values, and the Metropolis-Hastings chain that judges them."""

from typing import Protocol

import torch
from torch import Tensor

from inference.compiled import Array, arrays, light_kernel
from inference.errors import ModelError
from inference.kalman.layout import Combinations
from inference.state import State
from inference.tracing.guide_programs import has_chance, log_density, trace_guide
from inference.tracing.program import plates


class JumpGuide(Protocol):
    """A proposal for the RJUKF: a Pyro program `guide(now, earlier)` that samples discrete sites.

    Its arguments are the estimates, `[1, agents, ...]`, at this jump and at the one before.
    """

    def __call__(self, now: State, earlier: State) -> None:
        """A Pyro program that samples discrete sites, by the model's names for them, from the
        estimates now and at the previous jump. Each value needs some chance, or no move that
        leaves it could be reversed. A site that it does not sample is proposed evenly."""


def even_guide(now: State, earlier: State) -> None:
    """Proposes every value alike."""


def proposal_chances(
    guide: JumpGuide, combinations: Combinations, now: State, earlier: State, possible: Tensor
) -> Tensor:
    """`[combinations, agents]`, over those that are `possible`."""
    with plates(*now.shape):
        offers, _ = trace_guide(guide, {"now": now, "earlier": earlier}, combinations.options)
    chances = possible.double()
    for name, offer in offers.items():
        by_option = log_density(offer, combinations.options[name].reshape(-1, 1, 1))[:, 0]
        if (possible & ~combinations.spread(name, has_chance(by_option))).any():
            raise ModelError(f"the guide gives no chance to values of '{name}' that may be true")
        chances = chances * combinations.spread(name, by_option.exp())
    chances = torch.where(chances.sum(0) > 0, chances, possible.double())
    return chances / chances.sum(0)


def run_chain(
    odds: Tensor, start: Tensor, proposed: Tensor, uniform: Tensor
) -> tuple[Tensor, Tensor]:
    """Each agent's visits `[jumps, agents]`, and which proposals were accepted.

    `odds` is `[options, agents]`: the target over the proposal's chance, so that their ratio
    between two options holds the Hastings factor (Clay 2021, equations 1 and 3).
    """
    visits, accepted = torch.empty_like(proposed), torch.empty(proposed.shape, dtype=torch.bool)
    _run_chain(*arrays(odds, start, proposed, uniform, visits, accepted))
    return visits, accepted


@light_kernel
def _run_chain(
    odds: Array, start: Array, proposed: Array, uniform: Array, visits: Array, accepted: Array
) -> None:
    for a in range(len(start)):
        current = start[a]
        for jump in range(len(proposed)):
            accepted[jump, a] = uniform[jump, a] * odds[current, a] < odds[proposed[jump, a], a]
            if accepted[jump, a]:
                current = proposed[jump, a]
            visits[jump, a] = current
