"""What bodies do to each other: the crowd that someone sees ahead, and the room that each takes."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numba import prange
from torch import Tensor

from inference import Array, compiled, squared_length
from ppl_abm.space.cells import add_to_cell, clear_cells, find_near, table_side

AHEAD, RADIUS = 0.5, 1.2  # metres: the centre and the size of the patch that someone watches
PEAK = 3 / (math.pi * RADIUS**2)  # of the quartic kernel over that patch, which sums to one
ONCOMING = 0.5  # what someone who comes the other way counts for: two streams slip past each other
OWN_WEIGHT = 0.1  # of one's own velocity in the stream, so that it has one with nobody near
SWEEPS = 4  # of pushing overlapping bodies apart


class CrowdAhead(NamedTuple):
    density: Tensor
    """`[particles, agents]`: other people a square metre."""
    oncoming: Tensor
    """`[particles, agents]`: the share of that density that comes the other way."""
    company: Tensor
    """`[particles, agents]`: the density of those who neither come this way nor cross it."""
    slope: Tensor
    """`[particles, agents, 2]`: the gradient of that density."""
    stream: Tensor
    """`[particles, agents, 2]`: the mean velocity of that company, above all of those in front."""


def crowd_ahead(position: Tensor, velocity: Tensor, heading: Tensor, present: Tensor) -> CrowdAhead:
    """Smooth in every input. A `heading` is a unit vector, or shorter for someone with no aim."""
    scalars = (compiled.empty(*present.shape) for _ in range(3))
    ahead = CrowdAhead(*scalars, compiled.empty(*position.shape), compiled.empty(*position.shape))  # type: ignore[call-arg]
    crowd = compiled.arrays(position, velocity, heading, present, *ahead)
    _crowd_ahead(*crowd, table_side(present.shape[1]))
    return ahead


@compiled.kernel
def _crowd_ahead(
    position: Array,
    velocity: Array,
    heading: Array,
    present: Array,
    densities: Array,
    oncomers: Array,
    companies: Array,
    slope: Array,
    stream: Array,
    side: int,
) -> None:
    particles, agents = present.shape
    for p in prange(particles):
        first, here = np.empty((side, side), np.int32), position[p]
        following, found = np.empty(agents, np.int32), np.empty(agents + 1, np.int32)
        clear_cells(first)
        for i in range(agents):
            if present[p, i]:
                add_to_cell(i, here, RADIUS, first, following)
        for i in range(agents):
            east, north = heading[p, i, 0], heading[p, i, 1]
            x, y = here[i, 0] + AHEAD * east, here[i, 1] + AHEAD * north
            density = oncoming = company = slope_x = slope_y = 0.0
            weight, stream_x, stream_y = (
                OWN_WEIGHT,
                OWN_WEIGHT * velocity[p, i, 0],
                OWN_WEIGHT * velocity[p, i, 1],
            )
            near = find_near(x, y, i, here, RADIUS, first, following, found) if present[p, i] else 0
            for k in range(near):
                j = found[k]
                dx, dy = here[j, 0] - x, here[j, 1] - y
                nearness = 1 - (dx * dx + dy * dy) / RADIUS**2
                against = max(0.0, -east * heading[p, j, 0] - north * heading[p, j, 1])
                counted = PEAK * nearness * (1 - (1 - ONCOMING) * against)
                density += counted * nearness
                oncoming += counted * nearness * against
                slope_x += counted * dx
                slope_y += counted * dy
                leading = min(max(0.5 + (dx * east + dy * north) / (2 * AHEAD), 0.0), 1.0)
                across = east * heading[p, j, 1] - north * heading[p, j, 0]
                along = (nearness * (1 - against) * (1 - across * across)) ** 2
                company += PEAK * along
                along *= leading
                weight += along
                stream_x += along * velocity[p, j, 0]
                stream_y += along * velocity[p, j, 1]
            densities[p, i], companies[p, i] = density, company
            oncomers[p, i] = oncoming / (density + 1e-9)
            slope[p, i, 0], slope[p, i, 1] = 4 / RADIUS**2 * slope_x, 4 / RADIUS**2 * slope_y
            scale = present[p, i] / weight
            stream[p, i, 0], stream[p, i, 1] = stream_x * scale, stream_y * scale


def crowd_ahead_twin(
    position: Tensor, velocity: Tensor, heading: Tensor, present: Tensor
) -> CrowdAhead:
    offset = position.unsqueeze(1) - (position + AHEAD * heading).unsqueeze(2)
    nearness = (1 - squared_length(offset) / RADIUS**2).clamp(min=0) * _pairs(present)
    against = (-heading @ heading.mT).clamp(min=0)
    counted = PEAK * nearness * (1 - (1 - ONCOMING) * against)
    slope = 4 / RADIUS**2 * (counted.unsqueeze(-1) * offset).sum(2)
    leading = (0.5 + (offset * heading.unsqueeze(2)).sum(-1) / (2 * AHEAD)).clamp(0, 1)
    across = heading[..., :1] @ heading[..., 1:].mT - heading[..., 1:] @ heading[..., :1].mT
    along = (nearness * (1 - against) * (1 - across.square())).square()
    company = PEAK * along.sum(2)
    along = along * leading + OWN_WEIGHT * torch.eye(present.shape[1]).double()
    stream = along @ velocity / along.sum(2, keepdim=True) * present.unsqueeze(-1)
    density = (counted * nearness).sum(2)
    oncoming = (counted * nearness * against).sum(2) / (density + 1e-9)
    return CrowdAhead(density, oncoming, company, slope, stream)


def make_room(position: Tensor, present: Tensor, width: Tensor | float) -> Tensor:
    """The shifts `[particles, agents, 2]` that part bodies which overlap.

    `width` is a body's, in metres: a number, or `[particles, 1]`.
    """
    widths, shift = compiled.by_particle(len(present), width), compiled.empty(*position.shape)
    _make_room(*compiled.arrays(position, present, shift), widths, table_side(present.shape[1]))
    return shift


@compiled.kernel
def _make_room(position: Array, present: Array, shift: Array, widths: Array, side: int) -> None:
    for p in prange(len(present)):
        _part(position[p], present[p], widths[p, 0], shift[p], side)


@compiled.light_kernel
def _part(here: Array, present: Array, width: float, shift: Array, side: int) -> None:
    """One particle's. It is apart from the parallel loop, in which no array may grow."""
    agents, count, reach = len(present), 0, 2 * width + 1e-9
    first, pairs = np.full((side, side), -1, np.int32), np.empty((agents, 2), np.int32)
    following, found = np.empty(agents, np.int32), np.empty(agents + 1, np.int32)
    for i in range(agents):
        if not present[i]:
            continue
        near = find_near(here[i, 0], here[i, 1], i, here, reach, first, following, found)
        add_to_cell(i, here, reach, first, following)
        if count + near > len(pairs):
            pairs = np.concatenate((pairs, pairs))
        for k in range(near):
            pairs[count + k, 0], pairs[count + k, 1] = i, found[k]
        count += near
    pushes, shift[:] = np.empty((count, 2)), 0.0
    for _ in range(SWEEPS):
        for k in range(count):
            i, j = pairs[k, 0], pairs[k, 1]
            # The tiny offset parts two who are at the very same point.
            x = here[i, 0] + shift[i, 0] - here[j, 0] - shift[j, 0] + 1e-9
            y = here[i, 1] + shift[i, 1] - here[j, 1] - shift[j, 1]
            share = max(0.0, width / math.sqrt(x * x + y * y + 1e-300) - 1) / 2
            pushes[k, 0], pushes[k, 1] = share * x, share * y
        for k in range(count):
            for axis in range(2):
                shift[pairs[k, 0], axis] += pushes[k, axis]
                shift[pairs[k, 1], axis] -= pushes[k, axis]


def make_room_twin(position: Tensor, present: Tensor, width: Tensor | float) -> Tensor:
    width = torch.as_tensor(width, dtype=torch.float64).unsqueeze(-1)
    offset = position.unsqueeze(2) - position.unsqueeze(1)
    near = _pairs(present) & (offset.norm(dim=-1) <= 2 * width + 1e-9)
    slots, shift = torch.arange(present.shape[1]), torch.zeros_like(position)
    offset[..., 0] += 1e-9 * (slots.unsqueeze(1) - slots).sign().double()
    for _ in range(SWEEPS):
        apart = offset + shift.unsqueeze(2) - shift.unsqueeze(1)
        share = (width / (squared_length(apart) + 1e-300).sqrt() - 1).clamp(min=0) / 2
        shift = shift + ((share * near).unsqueeze(-1) * apart).sum(2)
    return shift


def admitted(inside: Tensor, arriving: Tensor, clearance: float) -> Tensor:
    """Which points of `arriving`, `[count, 2]`, taken in order, are `clearance` metres from all
    of `inside`, `[people, 2]`, and from those admitted before them."""
    points = torch.cat([inside, arriving])
    clear = torch.ones(len(points), dtype=torch.bool)
    _admitted(*compiled.arrays(points, clear), len(inside), clearance, table_side(len(points)))
    return clear[len(inside) :]


@compiled.light_kernel
def _admitted(points: Array, clear: Array, inside: int, clearance: float, side: int) -> None:
    first = np.full((side, side), -1, np.int32)
    following, found = np.empty(len(points), np.int32), np.empty(len(points) + 1, np.int32)
    for i in range(len(points)):
        x, y = points[i, 0], points[i, 1]
        clear[i] = i < inside or not find_near(x, y, i, points, clearance, first, following, found)
        if clear[i]:
            add_to_cell(i, points, clearance, first, following)


def admitted_twin(inside: Tensor, arriving: Tensor, clearance: float) -> Tensor:
    clear = torch.zeros(len(arriving), dtype=torch.bool)
    for index, point in enumerate(arriving):
        clear[index] = (
            (torch.cat([inside, arriving[clear]]) - point).norm(dim=-1) > clearance
        ).all()
    return clear


def _pairs(present: Tensor) -> Tensor:
    others = ~torch.eye(present.shape[1], dtype=torch.bool)
    return present.unsqueeze(2) & present.unsqueeze(1) & others
