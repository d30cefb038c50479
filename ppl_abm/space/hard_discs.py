"""The movement rule of `grand-central` (Clay 2021, appendix C): walk, sidestep or stand.

All discs decide at once. One whose straight path would hit something within the step tries a
sidestep instead. A move is then made only if it ends clear of the walls, of the obstacle, and
of where every other disc is and means to go, so discs that start apart never overlap. Discs
that do overlap, as after a filter's jitter, may move apart.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numba import prange
from torch import Tensor

from inference import Array, compiled, squared_length
from ppl_abm.space.cells import add_to_cell, clear_cells, find_near, table_side

WALKED, SIDESTEPPED, STOOD = 0, 1, 2
BLOCK = 16  # particles that share one working space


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
    inputs = compiled.arrays(position, target, stride, sidestep, present)
    _move_discs(*inputs, arena, table_side(present.shape[1]), *compiled.arrays(moved, action))
    return moved, action


@compiled.helper
def _collides(x: float, y: float, vx: float, vy: float, contact: float) -> bool:
    """Whether the collision time of equation 14 is within one step, for a relative position
    and velocity. The test is multiplied through, so that it needs no root or division."""
    closing, speed2 = -(x * vx + y * vy), vx * vx + vy * vy
    discriminant = closing * closing - speed2 * (x * x + y * y - contact * contact)
    soon = (closing <= speed2) | ((closing - speed2) ** 2 <= discriminant)
    return (closing > 0) & (discriminant > 0) & soon


@compiled.helper
def _hits_wall(x: float, y: float, vx: float, vy: float, arena: Arena) -> bool:
    """Whether the collision time of equation 15 is within one step."""
    across = ((vx < 0) & (x + vx < arena.left)) | ((vx > 0) & (x + vx > arena.right))
    along = ((vy < 0) & (y + vy < arena.bottom)) | ((vy > 0) & (y + vy > arena.top))
    return across | along


@compiled.helper
def _intrudes(x: float, y: float, old_x: float, old_y: float, contact: float) -> bool:
    """Whether a relative position is an overlap, and a deeper one than before."""
    return x * x + y * y < min(contact * contact, old_x * old_x + old_y * old_y)


class Crowd(NamedTuple):
    """One particle's discs, and the kernel's working space for them."""

    here: Array
    present: Array
    velocity: Array
    wish: Array
    action: Array
    unsure: Array
    """Whether a disc's wish needs checking: most walk on with nobody near."""
    first: Array
    following: Array
    found: Array


@compiled.kernel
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
    for block in prange(math.ceil(particles / BLOCK)):
        first, links = np.empty((side, side), np.int32), np.empty((2, agents + 1), np.int32)
        velocity, flags = np.empty((agents, 2)), np.empty((2, agents), np.bool_)
        for p in range(block * BLOCK, min(particles, (block + 1) * BLOCK)):
            crowd = Crowd(
                position[p], present[p], velocity, moved[p], action[p],
                flags[0], first, links[0], links[1],
            )  # fmt: skip
            reach = arena.diameter + 2 * _aim(crowd, target[p], stride[p], arena)
            _find_blocked(crowd, arena, reach)
            _wish(crowd, stride[p], sidestep[p], flags[1])
            _stop_near_others(crowd, arena, reach)
            _stop_sidesteps_that_meet(crowd, flags[1], arena)
            for i in range(agents):
                if action[p, i] == STOOD:
                    moved[p, i, 0], moved[p, i, 1] = position[p, i, 0], position[p, i, 1]


@compiled.helper
def _aim(crowd: Crowd, target: Array, stride: Array, arena: Arena) -> float:
    """Head each disc for its target (equation 13), and return the longest stride."""
    longest = 0.0
    for i in range(len(stride)):
        x, y = crowd.here[i, 0], crowd.here[i, 1]
        east, north = target[i, 0] - x, target[i, 1] - y
        scale = stride[i] / max(math.sqrt(east * east + north * north), 1e-12)
        vx, vy = east * scale, north * scale
        blocked = _hits_wall(x, y, vx, vy, arena) | _collides(
            x - arena.obstacle_x, y - arena.obstacle_y, vx, vy, arena.clearance
        )
        crowd.velocity[i, 0], crowd.velocity[i, 1], crowd.unsure[i] = vx, vy, blocked
        crowd.action[i] = (SIDESTEPPED if blocked else WALKED) if crowd.present[i] else STOOD
        longest = max(longest, stride[i])
    return longest


@compiled.helper
def _find_blocked(crowd: Crowd, arena: Arena, reach: float) -> None:
    here, velocity = crowd.here, crowd.velocity
    clear_cells(crowd.first)
    for i in range(len(here)):
        if not crowd.present[i]:
            continue
        # The cells hold only earlier discs, so each pair is met once.
        for k in range(_near(crowd, here, i, here, reach)):
            j = crowd.found[k]
            crowd.unsure[i] = crowd.unsure[j] = True
            x, y = here[i, 0] - here[j, 0], here[i, 1] - here[j, 1]
            vx, vy = velocity[i, 0] - velocity[j, 0], velocity[i, 1] - velocity[j, 1]
            if _collides(x, y, vx, vy, arena.diameter):
                crowd.action[i] = crowd.action[j] = SIDESTEPPED
        add_to_cell(i, here, reach, crowd.first, crowd.following)


@compiled.helper
def _wish(crowd: Crowd, stride: Array, sidestep: Array, sidesteps: Array) -> None:
    for i in range(len(stride)):
        vx, vy = crowd.velocity[i, 0], crowd.velocity[i, 1]
        sidesteps[i] = crowd.action[i] == SIDESTEPPED
        if sidesteps[i]:
            scale = sidestep[i] / stride[i]
            vx, vy = -vy * scale, vx * scale
        crowd.wish[i, 0], crowd.wish[i, 1] = crowd.here[i, 0] + vx, crowd.here[i, 1] + vy


@compiled.helper
def _stop_near_others(crowd: Crowd, arena: Arena, reach: float) -> None:
    here, wish, ox, oy = crowd.here, crowd.wish, arena.obstacle_x, arena.obstacle_y
    for i in range(len(here)):
        if not (crowd.unsure[i] and crowd.present[i]):
            continue
        x, y, new_x, new_y = here[i, 0], here[i, 1], wish[i, 0], wish[i, 1]
        if _hits_wall(x, y, new_x - x, new_y - y, arena) or _intrudes(
            new_x - ox, new_y - oy, x - ox, y - oy, arena.clearance
        ):
            crowd.action[i] = STOOD
        for k in range(_near(crowd, wish, i, here, reach)):
            j = crowd.found[k]
            if _ends_too_near(crowd, i, j, here, arena):
                crowd.action[i] = STOOD
            if _ends_too_near(crowd, i, j, wish, arena):
                crowd.action[i] = crowd.action[j] = STOOD


@compiled.helper
def _stop_sidesteps_that_meet(crowd: Crowd, sidesteps: Array, arena: Arena) -> None:
    """Two long sidesteps can end together from further apart than the first search reaches."""
    clear_cells(crowd.first)
    for i in range(len(sidesteps)):
        if sidesteps[i]:
            for k in range(_near(crowd, crowd.wish, i, crowd.wish, arena.diameter)):
                if _ends_too_near(crowd, i, crowd.found[k], crowd.wish, arena):
                    crowd.action[i] = crowd.action[crowd.found[k]] = STOOD
            add_to_cell(i, crowd.wish, arena.diameter, crowd.first, crowd.following)


@compiled.helper
def _near(crowd: Crowd, centres: Array, i: int, points: Array, radius: float) -> int:
    x, y = centres[i, 0], centres[i, 1]
    return find_near(x, y, i, points, radius, crowd.first, crowd.following, crowd.found)


@compiled.helper
def _ends_too_near(crowd: Crowd, i: int, j: int, points: Array, arena: Arena) -> bool:
    x, y = crowd.wish[i, 0] - points[j, 0], crowd.wish[i, 1] - points[j, 1]
    old_x, old_y = crowd.here[i, 0] - crowd.here[j, 0], crowd.here[i, 1] - crowd.here[j, 1]
    return _intrudes(x, y, old_x, old_y, arena.diameter)


def move_discs_twin(
    position: Tensor,
    target: Tensor,
    stride: Tensor,
    sidestep: Tensor,
    present: Tensor,
    arena: Arena,
) -> tuple[Tensor, Tensor]:
    """The same rule, with every pair of discs as dense torch tensors."""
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
