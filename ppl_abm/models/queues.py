"""Queues at the exits of `concourse`: how fast a gate lets people out, and who turns to another."""

from __future__ import annotations

import torch
from torch import Tensor

from inference import State
from ppl_abm.space.gates import Gates

NARROWEST = 0.5  # metres: a gate that is drawn narrower still lets a single file through
PATIENCE = 5.0  # seconds that another exit must save before anyone turns to it
RINGS = 128  # of distance from a gate, by which the people in a queue are ranked


def widths(gates: Gates) -> Tensor:
    width: Tensor = (2 * gates.half.norm(dim=-1)).clamp(min=NARROWEST)
    return width


def rationed(chance: Tensor, state: State, places: Tensor) -> Tensor:
    """Chances of leaving, cut so that no gate expects more than its `places`, `[..., exits]`."""
    demand = _by_exit(chance, state, places.shape[-1])
    return chance * (places / demand.clamp(min=1e-12)).clamp(max=1).gather(1, state.exit)


def anyone_queues(state: State, capacity: Tensor) -> bool:
    """Whether any exit has more people bound for it than it lets out in `PATIENCE`."""
    bound = _by_exit(torch.ones_like(state.speed), state, capacity.shape[-1])
    return bool((bound > PATIENCE * capacity).any())


def savings(state: State, distances: Tensor, capacity: Tensor) -> Tensor:
    """`[particles, agents, exits]`: the share of the time to get out that each exit would save.

    That time is the walk's, or the time to serve all who are nearer, if longer. Only queueing
    counts: nobody turns to an exit just because it is near. `distances` are in metres, in the
    shape of the result, and `capacity` is in people a second, `[..., exits]`.
    """
    exit, exits = state.exit.unsqueeze(-1), distances.shape[-1]
    ring = (RINGS * distances / (distances + 20)).long() + RINGS * torch.arange(exits)
    bound = distances.new_zeros(len(exit), exits * RINGS)
    bound.scatter_add_(1, ring.gather(2, exit)[..., 0], state.present.double())
    rings = bound.view(-1, exits, RINGS)
    nearer = (rings.cumsum(-1) - rings).flatten(1).gather(1, ring.flatten(1)).view_as(ring)
    walk = distances / state.speed.unsqueeze(-1)
    seconds = torch.maximum(walk, nearer / capacity.unsqueeze(-2))
    own = seconds.gather(2, exit) + 1e-9
    return (1 - (seconds.maximum(walk.gather(2, exit)) + PATIENCE) / own).clamp(min=0)


def alternatives(entrances: Gates, exits: Gates, exit_table: Tensor) -> Tensor:
    """`[exits, exits]`: whether the second will do for those bound for the first.

    It will not if it is the way by which most of them came in.
    """
    apart = (entrances.centre.unsqueeze(1) - exits.centre).norm(dim=-1)
    same_place = apart < (widths(entrances).unsqueeze(1) + widths(exits)) / 2
    trips = entrances.share.unsqueeze(1) * exit_table
    allowed: Tensor = trips.T @ same_place.double() < 0.5 * trips.sum(0).unsqueeze(1)
    return allowed


def _by_exit(values: Tensor, state: State, exits: int) -> Tensor:
    """`[particles, exits]`: sums over those present who are bound for each."""
    totals = values.new_zeros(len(values), exits)
    return totals.scatter_add(1, state.exit, torch.where(state.present, values, 0.0))
