"""SMC's trajectories: particles of the last reading, each with the line of its ancestors.

Lines merge as they go back, so the particles are raised until enough of them reach the start. Only
the ancestors' rows are stored. A second pass, with the same seed, collects their states.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from inference.contract import Reading
from inference.errors import Approximation
from inference.filtering.estimate import Estimate
from inference.method import Problem
from inference.particles.smc import SMC, Particles
from inference.state import State
from inference.tracking.tracker import Tracker
from inference.wrapping import Extended

PARENT = "parent row"
DISTINCT, GROWTH = 0.5, 8  # the share of the draws that must be distinct, and the largest rise
MOST_CELLS, MOST_STORED = 4_000_000, 100_000_000  # particles times agents, and ancestors' rows
FEW, PLENTY = 0.1, 100  # below this share it warns; with so many particles a draw it may give up


class Generation(NamedTuple):
    """The particles after one reading. A unit is the agents who are resampled as one."""

    units: list[Any]
    """Of each agent."""
    parents: dict[Any, Tensor]
    """By unit, each particle's row in the generation before. A new unit has none."""
    last_drawn: dict[Any, Tensor]
    """By unit, rows that are drawn by weight, in case this is its last reading."""


def traced_back(
    problem: Problem,
    method: SMC,
    readings: Sequence[Reading],
    draws: int,
    options: Mapping[str, Any],
) -> list[tuple[Sequence[str], State]]:
    """For each reading, the ids and their states `[draws, agents]`."""
    # A move would break the line from a particle to its parent.
    method = replace(method, move=False, particles=max(method.particles, 2 * draws))
    while True:
        passes = _filtered(problem, method, readings, {**options, "audit": False})
        generations = [_generation(method, now, belief, draws) for now, belief in passes]
        rows, distinct = _lines(generations, draws)
        slots = max(len(each.units) for each in generations)
        stored = sum(len(each.last_drawn) for each in generations)
        most = min(MOST_CELLS // max(slots, 1), MOST_STORED // max(stored, 1))
        hopeless = method.particles >= PLENTY * draws and distinct < FEW * draws / 3
        if distinct >= DISTINCT * draws or hopeless or most < 1.5 * method.particles:
            break
        wanted = method.particles * min(1.5 * draws / distinct, GROWTH)
        method = replace(method, particles=min(int(wanted), most))
    if distinct < FEW * draws:
        said = (
            f"the start of the {draws} trajectories is worth only {distinct:.0f} distinct ones, "
            f"with {method.particles:,} particles; use fewer readings or agents, or the UKF"
        )
        Approximation("ancestors", "particles", None, said).warn()
    again = zip(_filtered(problem, method, readings, options), rows, strict=True)
    return [(now.ids, belief.state.gather(own).at(now.time)) for (now, belief), own in again]


def _filtered(
    problem: Problem, method: SMC, readings: Sequence[Reading], options: Mapping[str, Any]
) -> Iterator[tuple[Estimate, Particles]]:
    model = Extended(problem.model, [PARENT], lambda state: torch.full(state.shape, -1).int())
    empty = problem.structure.empty
    structure = replace(problem.structure, empty=empty.replace(**{PARENT: model.blank(empty)}))
    tracker = Tracker(model, problem.sensor, method, structure=structure, **options)
    for reading in readings:
        now, snapshot = tracker.update(reading), tracker.snapshot()
        yield now, (belief := snapshot["beliefs"][0])
        own = torch.arange(method.particles).int().unsqueeze(1).repeat(1, len(now.ids))
        stamped = replace(belief, state=belief.state.replace(**{PARENT: own}))
        tracker.restore(snapshot | {"beliefs": [stamped]})


def _generation(method: SMC, now: Estimate, belief: Particles, draws: int) -> Generation:
    units: list[Any] = [*now.ids] if method.local else [None] * len(now.ids)
    if belief.groups is not None:  # an agent whose group is NaN is alone
        units = [g if g == g else a for a, g in zip(units, belief.groups.tolist(), strict=True)]
    old = (belief.state[PARENT][0] >= 0).tolist()
    parents = {unit: slot for slot, unit in enumerate(units) if old[slot]}
    weights = belief.log_weights.softmax(0).expand(belief.state.shape)
    return Generation(
        units,
        {unit: belief.state[PARENT][:, slot].clone() for unit, slot in parents.items()},
        {
            unit: weights[:, slot].multinomial(draws, replacement=True)
            for unit, slot in {unit: slot for slot, unit in enumerate(units)}.items()
        },
    )


def _lines(generations: Sequence[Generation], draws: int) -> tuple[list[Tensor], float]:
    """Each generation's rows `[draws, agents]`, and how many distinct lines a usual unit has where
    it begins. They count by Kish's measure, since a few may have most of the draws."""
    rows, carried, worths = [], dict[Any, Tensor](), []
    for units, parents, last_drawn in reversed(generations):
        own = last_drawn | carried
        rows.append(torch.stack([torch.zeros(draws).long(), *(own[u] for u in units)], 1)[:, 1:])
        carried = {unit: parents[unit][own[unit]].long() for unit in parents}
        counts = (own[unit].bincount() for unit in own.keys() - parents.keys())
        worths += [draws**2 / float(each.square().sum()) for each in counts]
    return rows[::-1], sorted(worths)[len(worths) // 10] if worths else draws
