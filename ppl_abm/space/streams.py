"""How a crowd sets someone's velocity: they follow the stream, steer towards more room, and keep a
time gap. `follow_stream_twin` states the rule."""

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
FEW = 0.05  # the share of oncomers that has half the effect of `counterflow`
SIDEWAYS = 0.6  # how much the stream's drift across one's way counts, against its pace along it


class Manners(NamedTuple):
    """The parameters of `concourse` by these names: numbers, or `[particles, 1]`."""

    crowd_density: Tensor | float
    following: Tensor | float
    jam_density: Tensor | float
    time_gap: Tensor | float
    spreading: Tensor | float
    sidestepping: Tensor | float
    gap_in_rooms: Tensor | float
    counterflow: Tensor | float


def heading_of(wish: Tensor) -> Tensor:
    """Nearly a unit vector, or shorter for someone who hardly wishes to move."""
    return wish * (squared_length(wish) + AIMLESS**2).rsqrt().unsqueeze(-1)


def follow_stream_twin(
    wish: Tensor, ahead: CrowdAhead, in_a_room: Tensor, given: Manners
) -> tuple[Tensor, Tensor]:
    # Those who cross or oppose count only in a crush, where they leave no room to dawdle.
    felt = torch.maximum(ahead.company, ahead.density / 2) / given.crowd_density
    crowded = 1 - (-(felt**4)).exp()
    lag, way = ahead.stream - wish, heading_of(wish)
    lag = torch.lerp(way * (lag * way).sum(-1, keepdim=True), lag, SIDEWAYS)
    wish = wish + lag * (given.following * crowded).unsqueeze(-1)
    aside = ahead.slope - way * (ahead.slope * way).sum(-1, keepdim=True)
    keenness = given.sidestepping * crowded * (1 - ahead.oncoming) / (1 + ahead.density)
    wish = wish - (keenness * wish.norm(dim=-1)).unsqueeze(-1) * aside
    gap = (1 / (ahead.density + 1e-9) - 1 / given.jam_density).clamp(min=1e-9) / LANE
    gap = gap + SQUEEZE * ahead.oncoming
    time_gap = given.time_gap * (1 + in_a_room * (given.gap_in_rooms - 1))
    time_gap = time_gap * (1 + given.counterflow * ahead.oncoming / (ahead.oncoming + FEW))
    haste = squared_length(wish) * (time_gap / gap) ** 2
    wish = wish * ((1 + haste**2) ** -0.25).unsqueeze(-1)
    pressed = (ahead.density / given.jam_density).clamp(max=1) ** 4
    return wish - (given.spreading * pressed).unsqueeze(-1) * ahead.slope, crowded


def follow_stream(
    wish: Tensor, ahead: CrowdAhead, in_a_room: Tensor, given: Manners
) -> tuple[Tensor, Tensor]:
    """The velocity that each person aims at, and how far they move as one of a crowd, 0 to 1."""
    if compiled.any_gradient(wish, *given):
        return follow_stream_twin(wish, ahead, in_a_room, given)
    found = compiled.empty(*wish.shape), compiled.empty(*ahead.density.shape)
    arrays = compiled.arrays(wish, *ahead, in_a_room, *found)
    _follow_stream(compiled.by_particle(len(wish), *given), *arrays)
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
    in_a_room: Array,
    target: Array,
    crowding: Array,
) -> None:
    for p in prange(len(wish)):
        crowd_density, following, jam_density, time_gap = manners[p, :4]
        spreading, sidestepping, gap_in_rooms, counterflow = manners[p, 4:]
        for a in range(wish.shape[1]):
            x, y, density = wish[p, a, 0], wish[p, a, 1], densities[p, a]
            if not density:
                target[p, a, 0], target[p, a, 1], crowding[p, a] = x, y, 0.0
                continue
            felt = max(company[p, a], density / 2) / crowd_density
            crowding[p, a] = crowded = 1 - math.exp(-(felt**4))
            lag_x, lag_y = stream[p, a, 0] - x, stream[p, a, 1] - y
            square, slope_x, slope_y = x * x + y * y + AIMLESS**2, slope[p, a, 0], slope[p, a, 1]
            along = (1 - SIDEWAYS) * (lag_x * x + lag_y * y) / square
            rise = (slope_x * x + slope_y * y) / square
            aside_x, aside_y = slope_x - rise * x, slope_y - rise * y
            x += following * crowded * (along * x + SIDEWAYS * lag_x)
            y += following * crowded * (along * y + SIDEWAYS * lag_y)
            keenness = sidestepping * crowded * (1 - oncoming[p, a]) / (1 + density)
            keenness *= math.sqrt(x * x + y * y)
            x, y = x - keenness * aside_x, y - keenness * aside_y
            gap = max(1 / (density + 1e-9) - 1 / jam_density, 1e-9) / LANE
            kept = time_gap * (1 + in_a_room[p, a] * (gap_in_rooms - 1))
            kept *= 1 + counterflow * oncoming[p, a] / (oncoming[p, a] + FEW)
            haste = (x * x + y * y) * (kept / (gap + SQUEEZE * oncoming[p, a])) ** 2
            slowed = 1 / math.sqrt(math.sqrt(1 + haste**2))
            pressed = spreading * min(density / jam_density, 1.0) ** 4
            target[p, a, 0] = x * slowed - pressed * slope_x
            target[p, a, 1] = y * slowed - pressed * slope_y
