"""How a crowd sets someone's velocity: they follow the stream, keep a time gap, and in a jam edge
towards more room. `follow_stream_twin` states the rule."""

import math
from typing import NamedTuple

import torch
from numba import prange
from torch import Tensor

from inference import Array, compiled, squared_length
from ppl_abm.space.crowding import CrowdAhead

LANE = 0.5  # metres: the width of a file of walkers, which turns an area each into a gap ahead
AIMLESS = 0.15  # metres a second, below which a wish to move gives no clear heading
SQUEEZE = 0.3  # metres of gap that people make for someone who comes the other way
SIDEWAYS = 0.6  # how much the stream's drift across one's way counts, against its pace along it


class Manners(NamedTuple):
    """The parameters of `concourse` by these names: numbers, or `[particles, 1]`."""

    crowd_density: Tensor | float
    following: Tensor | float
    jam_density: Tensor | float
    time_gap: Tensor | float
    spreading: Tensor | float


def heading_of(wish: Tensor) -> Tensor:
    """Nearly a unit vector, or shorter for someone who hardly wishes to move."""
    return wish * (squared_length(wish) + AIMLESS**2).rsqrt().unsqueeze(-1)


def follow_stream_twin(wish: Tensor, ahead: CrowdAhead, given: Manners) -> tuple[Tensor, Tensor]:
    # Those who cross or oppose count only in a crush, where they leave no room to dawdle.
    felt = torch.maximum(ahead.company, ahead.density / 2) / given.crowd_density
    crowded = 1 - (-(felt**4)).exp()
    lag, way = ahead.stream - wish, heading_of(wish)
    lag = torch.lerp(way * (lag * way).sum(-1, keepdim=True), lag, SIDEWAYS)
    wish = wish + lag * (given.following * crowded).unsqueeze(-1)
    gap = (1 / (ahead.density + 1e-9) - 1 / given.jam_density).clamp(min=1e-9) / LANE
    gap = gap + SQUEEZE * ahead.oncoming
    haste = (squared_length(wish).sqrt() * given.time_gap / gap).clamp(min=1e-9)
    wish = wish * (haste.tanh() / haste).unsqueeze(-1)
    pressed = (ahead.density / given.jam_density).clamp(max=1) ** 4
    return wish - (given.spreading * pressed).unsqueeze(-1) * ahead.slope, crowded


def follow_stream(wish: Tensor, ahead: CrowdAhead, given: Manners) -> tuple[Tensor, Tensor]:
    """The velocity that each person aims at, and how far they move as one of a crowd, 0 to 1."""
    if compiled.any_gradient(wish, *given):
        return follow_stream_twin(wish, ahead, given)
    found = compiled.empty(*wish.shape), compiled.empty(*ahead.density.shape)
    _follow_stream(compiled.by_particle(len(wish), *given), *compiled.arrays(wish, *ahead, *found))
    return found


@compiled.kernel
def _follow_stream(
    manners: Array,
    wish: Array,
    densities: Array,
    oncoming: Array,
    company: Array,
    slope: Array,
    stream: Array,
    target: Array,
    crowding: Array,
) -> None:
    for p in prange(len(wish)):
        crowd_density, following, jam_density, time_gap, spreading = manners[p]
        for a in range(wish.shape[1]):
            x, y, density = wish[p, a, 0], wish[p, a, 1], densities[p, a]
            if not density:
                target[p, a, 0], target[p, a, 1], crowding[p, a] = x, y, 0.0
                continue
            felt = max(company[p, a], density / 2) / crowd_density
            crowding[p, a] = crowded = 1 - math.exp(-(felt**4))
            lag_x, lag_y = stream[p, a, 0] - x, stream[p, a, 1] - y
            along = (1 - SIDEWAYS) * (lag_x * x + lag_y * y) / (x * x + y * y + AIMLESS**2)
            x += following * crowded * (along * x + SIDEWAYS * lag_x)
            y += following * crowded * (along * y + SIDEWAYS * lag_y)
            gap = max(1 / (density + 1e-9) - 1 / jam_density, 1e-9) / LANE
            haste = math.sqrt(x * x + y * y) * time_gap / (gap + SQUEEZE * oncoming[p, a])
            slowed = 1 - haste**2 / 3
            if haste > 1e-3:
                slowed = (2 / (1 + math.exp(-2 * haste)) - 1) / haste
            pressed = spreading * min(density / jam_density, 1.0) ** 4
            target[p, a, 0] = x * slowed - pressed * slope[p, a, 0]
            target[p, a, 1] = y * slowed - pressed * slope[p, a, 1]
