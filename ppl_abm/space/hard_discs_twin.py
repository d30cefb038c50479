"""The rule of `hard_discs`, with every pair of discs as dense torch tensors."""

from __future__ import annotations

import torch
from torch import Tensor

from inference.state import squared_length
from ppl_abm.space.hard_discs import SIDESTEPPED, STOOD, WALKED, Arena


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
