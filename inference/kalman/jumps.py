"""Proposals of new discrete values, and the Metropolis-Hastings chain that judges them."""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from inference.compiled import Array, arrays, empty, light_kernel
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
    weights: Tensor, chances: Tensor, start: Tensor, uniform: Tensor
) -> tuple[Tensor, Tensor]:
    """Each agent's visits `[jumps, agents]` to the rows of `weights`, and how many jumps it took.

    A row is proposed by its `chances`, and accepted by Clay 2021's equations 1 and 3. `uniform` is
    `[agents, jumps, 2]`, for the one and the other.
    """
    odds, ends = torch.where(weights > 0, weights / chances, 0.0), chances.cumsum(0)
    visits, accepted = empty(*uniform.shape[:2], dtype=np.int64), torch.zeros_like(start)
    _run_chain(*arrays(odds.T, (ends / ends[-1]).T, start, uniform, visits, accepted))
    return visits.T, accepted


@light_kernel
def _run_chain(
    odds: Array, ends: Array, start: Array, uniform: Array, visits: Array, accepted: Array
) -> None:
    for a in range(len(start)):
        current = start[a]
        for jump in range(uniform.shape[1]):
            proposed, span = 0, ends.shape[1]
            while span > 1:  # bisection, with no branch to mispredict
                half = span // 2
                proposed += half * (ends[a, proposed + half - 1] <= uniform[a, jump, 0])
                span -= half
            if uniform[a, jump, 1] * odds[a, current] < odds[a, proposed]:
                current = proposed
                accepted[a] += 1
            visits[a, jump] = current
