"""The movement rule of `grand-central` (Clay 2021, appendix C): walk, sidestep or stand.

All discs decide at once. One whose straight path would hit something within the step tries a
sidestep instead. A move is then made only if it ends clear of the walls, of the obstacle, and
of where every other disc is and means to go, so discs that start apart never overlap. Discs
that do overlap, as after a filter's jitter, may move apart.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from numba import prange
from torch import Tensor

from inference.compiled import Array, arrays, helper, kernel
from inference.state import squared_length
from ppl_abm.space.cells import fill_cells, find_near, table_side

WALKED, SIDESTEPPED, STOOD = 0, 1, 2


class Arena(NamedTuple):
    """The bounds are those of a disc's centre; `clearance` is its least distance to the
    obstacle's centre."""

    left: float
    bottom: float
    right: float
    top: float
    obstacle_x: float
    obstacle_y: float
    clearance: float
    diameter: float


def move_discs(
    position: Tensor,
    target: Tensor,
    stride: Tensor,
    sidestep: Tensor,
    present: Tensor,
    arena: Arena,
) -> tuple[Tensor, Tensor]:
    """New positions, and what each disc did. `stride` is the distance walked in one step, and
    `sidestep` the distance to the left that is tried when the way is blocked."""
    moved = torch.empty(position.shape, dtype=torch.float64)
    action = torch.empty(present.shape, dtype=torch.long)
    inputs = arrays(position, target, stride, sidestep, present)
    _move_discs(*inputs, arena, table_side(present.shape[1]), *arrays(moved, action))
    return moved, action


@helper
def _collides(x: float, y: float, vx: float, vy: float, contact: float) -> bool:
    """Whether the collision time of equation 14 is within one step, for a relative position
    and velocity. The test is multiplied through, so that it needs no root or division."""
    closing, speed2 = -(x * vx + y * vy), vx * vx + vy * vy
    discriminant = closing * closing - speed2 * (x * x + y * y - contact * contact)
    soon = closing <= speed2 or (closing - speed2) ** 2 <= discriminant
    return closing > 0 and discriminant > 0 and soon


@helper
def _hits_wall(x: float, y: float, vx: float, vy: float, arena: Arena) -> bool:
    """Whether the collision time of equation 15 is within one step."""
    across = (vx < 0 and x + vx < arena.left) or (vx > 0 and x + vx > arena.right)
    along = (vy < 0 and y + vy < arena.bottom) or (vy > 0 and y + vy > arena.top)
    return across or along


@helper
def _intrudes(x: float, y: float, old_x: float, old_y: float, contact: float) -> bool:
    """Whether a relative position is an overlap, and a deeper one than before."""
    return x * x + y * y < min(contact * contact, old_x * old_x + old_y * old_y)


@kernel
def _move_discs(
    position: Array,
    target: Array,
    stride: Array,
    sidestep: Array,
    present: Array,
    arena: Arena,
    side: int,
    moved: Array,
    action: Array,
) -> None:
    particles, agents = present.shape
    for p in prange(particles):
        cells, links = np.empty((2, side, side), np.int32), np.empty((3, agents + 1), np.int32)
        scratch = np.empty((2, agents, 2))
        _move_crowd(
            position[p], target[p], stride[p], sidestep[p], present[p], arena,
            cells, links, scratch[0], scratch[1], moved[p], action[p],
        )  # fmt: skip


@helper
def _move_crowd(
    here: Array,
    target: Array,
    stride: Array,
    sidestep: Array,
    present: Array,
    arena: Arena,
    cells: Array,
    links: Array,
    velocity: Array,
    wish: Array,
    moved: Array,
    action: Array,
) -> None:
    agents, found, longest = len(here), links[2], 0.0
    for i in range(agents):
        east, north = target[i, 0] - here[i, 0], target[i, 1] - here[i, 1]
        scale = stride[i] / max(math.sqrt(east * east + north * north), 1e-12)
        velocity[i, 0], velocity[i, 1] = east * scale, north * scale
        moved[i, 0], moved[i, 1], action[i] = here[i, 0], here[i, 1], STOOD
        longest = max(longest, stride[i])
    reach = arena.diameter + 2 * longest
    fill_cells(here, present, reach, cells[0], links[0])

    for i in range(agents):
        if not present[i]:
            continue
        x, y, vx, vy = here[i, 0], here[i, 1], velocity[i, 0], velocity[i, 1]
        blocked = _hits_wall(x, y, vx, vy, arena) or _collides(
            x - arena.obstacle_x, y - arena.obstacle_y, vx, vy, arena.clearance
        )
        for k in range(find_near(x, y, i, here, reach, cells[0], links[0], found)):
            j = found[k]
            apart_x, apart_y = x - here[j, 0], y - here[j, 1]
            if _collides(
                apart_x, apart_y, vx - velocity[j, 0], vy - velocity[j, 1], arena.diameter
            ):
                blocked = True
        if blocked:
            scale = sidestep[i] / stride[i]
            vx, vy = -vy * scale, vx * scale
        wish[i, 0], wish[i, 1], action[i] = x + vx, y + vy, SIDESTEPPED if blocked else WALKED
    fill_cells(wish, present, arena.diameter, cells[1], links[1])

    for i in range(agents):
        if not present[i]:
            continue
        x, y, new_x, new_y = here[i, 0], here[i, 1], wish[i, 0], wish[i, 1]
        ox, oy = arena.obstacle_x, arena.obstacle_y
        taken = _hits_wall(x, y, new_x - x, new_y - y, arena) or _intrudes(
            new_x - ox, new_y - oy, x - ox, y - oy, arena.clearance
        )
        for which in range(2):
            points, radius = (here, reach) if which == 0 else (wish, arena.diameter)
            count = find_near(new_x, new_y, i, points, radius, cells[which], links[which], found)
            for k in range(count):
                j = found[k]
                apart_x, apart_y = new_x - points[j, 0], new_y - points[j, 1]
                if _intrudes(apart_x, apart_y, x - here[j, 0], y - here[j, 1], arena.diameter):
                    taken = True
        if taken:
            action[i] = STOOD
        else:
            moved[i, 0], moved[i, 1] = new_x, new_y


def move_discs_twin(
    position: Tensor,
    target: Tensor,
    stride: Tensor,
    sidestep: Tensor,
    present: Tensor,
    arena: Arena,
) -> tuple[Tensor, Tensor]:
    low, high = position.new_tensor(arena[:2]), position.new_tensor(arena[2:4])
    obstacle = position.new_tensor(arena[4:6])
    pairs = present.unsqueeze(1) & ~torch.eye(present.shape[1], dtype=torch.bool)

    def between(first: Tensor, second: Tensor) -> Tensor:
        return first.unsqueeze(2) - second.unsqueeze(1)

    def hits_wall(move: Tensor) -> Tensor:
        end = position + move
        return (((move < 0) & (end < low)) | ((move > 0) & (end > high))).any(-1)

    def intrudes(apart: Tensor, before: Tensor, contact: float) -> Tensor:
        return squared_length(apart) < before.clamp(max=contact**2)

    heading = target - position
    velocity = heading * (stride / squared_length(heading).sqrt().clamp(min=1e-12)).unsqueeze(-1)
    apart = between(position, position)
    meets = collision_time(apart, between(velocity, velocity), arena.diameter) <= 1
    blocked = (meets & pairs).any(-1) | hits_wall(velocity)
    blocked |= collision_time(position - obstacle, velocity, arena.clearance) <= 1

    left = torch.stack([-velocity[..., 1], velocity[..., 0]], -1) * (sidestep / stride)[..., None]
    wish = position + torch.where(blocked.unsqueeze(-1), left, velocity)
    gaps = squared_length(apart)
    crowded = intrudes(between(wish, position), gaps, arena.diameter)
    crowded |= intrudes(between(wish, wish), gaps, arena.diameter)
    stands = (crowded & pairs).any(-1) | hits_wall(wish - position) | ~present
    stands |= intrudes(wish - obstacle, squared_length(position - obstacle), arena.clearance)
    action = torch.where(stands, STOOD, torch.where(blocked, SIDESTEPPED, WALKED))
    return torch.where(stands.unsqueeze(-1), position, wish), action


def collision_time(apart: Tensor, velocity: Tensor, contact: float) -> Tensor:
    """Equation 14, in steps; infinite for discs that do not meet."""
    closing = -(apart[..., 0] * velocity[..., 0] + apart[..., 1] * velocity[..., 1])
    speed2 = squared_length(velocity)
    discriminant = closing.square() - speed2 * (squared_length(apart) - contact**2)
    time = (closing - discriminant.clamp(min=0).sqrt()) / speed2
    return torch.where((closing > 0) & (discriminant > 0), time, torch.inf)
