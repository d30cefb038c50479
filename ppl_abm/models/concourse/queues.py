"""Queues at the exits of `concourse`: how fast a gate lets people out, and who turns to another."""

import math

import numpy as np
import torch
from numba import prange
from torch import Tensor

from inference import Array, State, compiled, real
from ppl_abm.models.concourse.behaviours import switch_probabilities
from ppl_abm.space.gates import Gates

NARROWEST = 0.5  # metres: a gate that is drawn narrower still lets a single file through
PATIENCE = 5.0  # seconds that another exit must save before anyone turns to it
RINGS = 128  # of distance from a gate, by which the people in a queue are ranked
FARTHEST = 40.0  # reaches from a gate, beyond which the chance of leaving by it is lost in rounding

Setting = Tensor | float
"""A number, or `[particles, 1]`."""


def widths(gates: Gates) -> Tensor:
    width: Tensor = (2 * gates.half.norm(dim=-1)).clamp(min=NARROWEST)
    return width


def leaving_twin(
    state: State, to_gate: Tensor, rate: Setting, reach: Setting, places: Tensor
) -> Tensor:
    chance = -torch.expm1(-rate * (-to_gate / reach).clamp(min=-100).exp())
    demand = _by_exit(chance, state, places.shape[-1])
    return chance * (places / demand.clamp(min=1e-12)).clamp(max=1).gather(1, state.exit)


def leaving(state: State, to_gate: Tensor, rate: Setting, reach: Setting, places: Tensor) -> Tensor:
    """Each person's chance of leaving in a step. The `rate` falls by a factor of e for each `reach`
    metres from the gate, and is capped so that no gate expects more than its `places`."""
    if compiled.any_gradient(to_gate, rate, reach, places):
        return leaving_twin(state, to_gate, rate, reach, places)
    chance, places = compiled.empty(*state.shape), places.expand(state.shape[0], -1)
    given = compiled.arrays(state.exit, state.present, to_gate, places, chance)
    _leaving(compiled.by_particle(len(chance), rate, reach), *given)
    return chance


@compiled.kernel
def _leaving(
    settings: Array, exit: Array, present: Array, to_gate: Array, places: Array, chance: Array
) -> None:
    for p in prange(len(chance)):
        rate, reach = settings[p]
        demand = np.zeros(places.shape[1])
        for a in range(chance.shape[1]):
            far = to_gate[p, a] / reach
            chance[p, a] = 0.0 if far > FARTHEST else -math.expm1(-rate * math.exp(-far))
            demand[exit[p, a]] += chance[p, a] * present[p, a]
        for a in range(chance.shape[1]):
            if demand[exit[p, a]] > places[p, exit[p, a]]:
                chance[p, a] *= places[p, exit[p, a]] / demand[exit[p, a]]


def anyone_queues(state: State, capacity: Tensor) -> bool:
    """Whether any exit has more people bound for it than it lets out in `PATIENCE`."""
    bound = _by_exit(torch.ones_like(state.speed), state, capacity.shape[-1])
    return bool((bound > PATIENCE * capacity).any())


def turning_twin(
    state: State, distances: Tensor, capacity: Tensor, rate: Setting, allowed: Tensor
) -> Tensor:
    exit, exits = state.exit.unsqueeze(-1), distances.shape[-1]
    ring = (RINGS * distances / (distances + 20)).long() + RINGS * torch.arange(exits)
    bound = distances.new_zeros(len(exit), exits * RINGS)
    bound.scatter_add_(1, ring.gather(2, exit)[..., 0], state.present.double())
    rings = bound.view(-1, exits, RINGS)
    nearer = (rings.cumsum(-1) - rings).flatten(1).gather(1, ring.flatten(1)).view_as(ring)
    walk = distances / state.speed.unsqueeze(-1)
    seconds = torch.maximum(walk, nearer / capacity.unsqueeze(-2))
    own = seconds.gather(2, exit) + 1e-9
    saved = (1 - (seconds.maximum(walk.gather(2, exit)) + PATIENCE) / own).clamp(min=0)
    return switch_probabilities(real(rate)[..., None] * saved * allowed[state.exit], 1.0, dim=-1)[0]


def turning(
    state: State, distances: Tensor, capacity: Tensor, rate: Setting, allowed: Tensor
) -> Tensor:
    """`[particles, agents, exits]`: the chances of turning to each `allowed` exit in a step. Each
    draws people at `rate` a step, times the share of the time to get out that it would save.

    That time is the walk's, or the time to serve all who are nearer, if longer. Only queueing
    counts: nobody turns to an exit just because it is near. `distances` are in metres, in the
    shape of the result, and `capacity` is in people a second, `[..., exits]`.
    """
    if compiled.any_gradient(state.speed, capacity, rate):
        return turning_twin(state, distances, capacity, rate, allowed)
    chances, capacity = compiled.empty(*distances.shape), capacity.expand(state.shape[0], -1)
    people = compiled.arrays(state.exit, state.present, state.speed, distances)
    rates = compiled.by_particle(len(chances), rate)
    _turning(*people, rates, *compiled.arrays(capacity, allowed, chances))
    return chances


@compiled.helper
def _ring(distance: float) -> int:
    return min(max(int(RINGS * distance / (distance + 20)), 0), RINGS - 1)


@compiled.kernel
def _turning(
    exit: Array,
    present: Array,
    speed: Array,
    distances: Array,
    rates: Array,
    capacity: Array,
    allowed: Array,
    chances: Array,
) -> None:
    particles, agents, exits = chances.shape
    for p in prange(particles):
        waits = np.zeros((exits, RINGS + 1))
        for a in range(agents):
            waits[exit[p, a], 1 + _ring(distances[p, a, exit[p, a]])] += present[p, a]
        for e in range(exits):
            for ring in range(RINGS):
                waits[e, ring + 1] = waits[e, ring] + waits[e, ring + 1] / capacity[p, e]
        for a in range(agents):
            mine, slowness, total = exit[p, a], 1 / speed[p, a], 0.0
            walk = distances[p, a, mine] * slowness
            own = max(walk, waits[mine, _ring(distances[p, a, mine])]) + 1e-9
            for e in range(exits):
                chances[p, a, e] = 0.0
            if own <= walk + PATIENCE:
                continue
            for e in range(exits):
                distance = distances[p, a, e]
                seconds = max(distance * slowness, waits[e, _ring(distance)], walk)
                chances[p, a, e] = max(own - seconds - PATIENCE, 0.0) * allowed[mine, e]
                total += chances[p, a, e]
            if total:
                share = -math.expm1(-rates[p, 0] * total / own) / total
                for e in range(exits):
                    chances[p, a, e] *= share


def alternatives(entrances: Gates, exits: Gates, exit_table: Tensor) -> Tensor:
    """Whether people bound for one exit may turn to another, `[exits, exits]`. They do not turn to
    the way by which most of them came in."""
    apart = (entrances.centre.unsqueeze(1) - exits.centre).norm(dim=-1)
    same_place = apart < (widths(entrances).unsqueeze(1) + widths(exits)) / 2
    trips = entrances.share.unsqueeze(1) * exit_table
    allowed: Tensor = trips.T @ same_place.double() < 0.5 * trips.sum(0).unsqueeze(1)
    return allowed


def _by_exit(values: Tensor, state: State, exits: int) -> Tensor:
    """Sums `[particles, exits]` over the people who are present and bound for each exit."""
    totals = values.new_zeros(len(values), exits)
    return totals.scatter_add(1, state.exit, torch.where(state.present, values, 0.0))
