"""Where a program's agents spend their stay, measured by simulating it.

A place is any yes-or-no property of an agent, so places may overlap and need not cover everyone.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from inference.compiled import Array
from inference.contract import Model
from inference.simulation import draw_agents, walk
from inference.state import State

Locate = Callable[[State], Tensor]
"""Whether each agent is at each place, `[particles, agents, places]`."""

ARRIVING_STEPS = 200  # for which each simulated crowd is fed
LONGEST_STAY = 2000  # steps


@dataclass(frozen=True)
class WalkAverages:
    """Averages over walks. Ages and lags are in steps."""

    time_step: float
    shares: Array
    """`[sources]`: the chance that a walk begins there."""
    visits: Array
    """`[sources, ages, places]`: the chance that it begins there, and at that age is there."""
    revisits: Array
    """`[lags, places, places]`: its steps at the first place with the second that much later."""
    unfinished: float
    """The share of walks that were cut off."""


def simulate_walks(
    model: Model,
    locate: Locate,
    rate: float,
    walks: int,
    source: str | Locate | None = None,
    longest: int = LONGEST_STAY,
) -> WalkAverages:
    """About `walks` walks, of at most the `longest` steps, and where they are at each age.

    They are grouped by `source`: a discrete site of `start`, or which place each begins at.

    They are split into separate crowds, each fed at `rate` agents a unit of time, so that an
    agent meets as many others as it would in earnest however many walks are asked for.
    """
    each_step = rate * model.time_step
    agents = int(np.clip(each_step * ARRIVING_STEPS, 1, walks))
    entering, sites = draw_agents(model, agents, particles=round(walks / agents))
    sources = sites[source] if isinstance(source, str) else torch.zeros(entering.shape)
    sources = source(entering).long().argmax(-1) if callable(source) else sources
    entry_steps = (torch.arange(agents) / each_step).long()
    moves = np.concatenate(list(_moves(model, locate, entering, entry_steps, longest)), axis=1)
    places = locate(entering).shape[-1]
    return _averages(moves, sources.long().flatten().numpy(), places, model.time_step, longest)


def _moves(
    model: Model, locate: Locate, entering: State, entry_steps: Tensor, longest: int
) -> Iterator[Array]:
    """Columns of walk, age, place, and +1 for coming into it or -1 for going out."""
    latest = torch.zeros_like(locate(entering))
    crowds = walk(model, entering, entry_steps, longest_stay=longest)
    for step, (agents, state) in enumerate(crowds):
        now = locate(state) & state.present.unsqueeze(-1)
        crowd, slot, place = (now != latest[:, agents]).nonzero().T
        agent, came = agents[slot], now[crowd, slot, place]
        latest[crowd, agent, place] = came
        number = crowd * len(entry_steps) + agent
        yield torch.stack([number, step - entry_steps[agent], place, 2 * came - 1]).numpy()


def _averages(
    moves: Array, sources: Array, places: int, time_step: float, longest: int
) -> WalkAverages:
    """A walk has far fewer moves than steps, so sum over moves, and then integrate."""
    walk, age, place, sign = moves
    walks, ages = len(sources), int(age.max(initial=0)) + 1
    shares = np.bincount(sources) / walks
    changes = np.zeros((len(shares), ages, places))
    np.add.at(changes, (sources[walk], age, place), sign)

    by_walk = sparse.csr_array((sign, (walk, age * places + place)), (walks, ages * places))
    pairs = (by_walk.T @ by_walk).tocoo()
    first_age, first = np.divmod(pairs.row, places)
    second_age, second = np.divmod(pairs.col, places)
    lag = second_age - first_age
    later = lag > 0
    # Products of moves are minus the second difference, along the lag, of products of presence.
    curvature = np.zeros((ages, places, places))
    np.add.at(curvature, (lag[later] - 1, first[later], second[later]), -pairs.data[later])
    revisits = curvature[::-1].cumsum(0).cumsum(0)[::-1]

    unfinished = len(np.unique(walk[age == longest])) / walks
    return WalkAverages(time_step, shares, changes.cumsum(1) / walks, revisits / walks, unfinished)
