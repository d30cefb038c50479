"""Where there are no gates: how earlier people turned, and where they left, learned as they go.

This is kernel regression over place and heading, in a table of a fixed size. A turn is a complex
number: the velocity over the next few seconds, relative to the heading and to the person's pace.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from inference import Array, Cloud, State
from ppl_abm.scene.schema import RouteTallies

# A floor wider than CELLS * CELL metres wraps round, so that far-apart places share their tallies.
CELLS, HEADINGS, CELL = RouteTallies.SHAPE[0], RouteTallies.SHAPE[2], 2.0
TURN_X, TURN_Y, WEIGHT, ENDS, SECONDS = range(5)
# These were tuned on a railway concourse.
BANDWIDTHS = np.array([1.5 / CELL, 1.5 / CELL, 0.15 * HEADINGS / math.tau])  # in cells
AHEAD, FRAME = 3.2, 0.75  # seconds: over which a turn is measured, and between kept frames
AIMLESS = 0.3  # metres a second, below which a velocity gives no clear heading
STRAIGHT_WORTH, USUAL_LEAVING_WORTH = 1.5, 2.0  # in cases, and in seconds
MOST_SECONDS = 2000.0  # in a cell; beyond it, the oldest cases fade
AROUND = np.array(list(product((-1, 0, 1), repeat=3)))
NEWCOMERS_KEPT, NEWCOMER_REACH = 300, 1.5  # the second is a bandwidth, in metres
USUAL_PACE_WORTH, ANY_HEADING_WORTH = 3.0, 1.0  # in newcomers
LEAST_DEVIATION = 0.2  # metres a second


class CrowdMotion(NamedTuple):
    time: float
    ids: list[str]
    motion: Array
    """`[people, 5]`: position, velocity and pace."""


class Newcomers(NamedTuple):
    """Where the latest people were first seen, and their velocities from there, both complex."""

    places: Array = np.zeros(0, complex)
    velocities: Array = np.zeros(0, complex)

    def joined(self, before: CrowdMotion, first: CrowdMotion, now: CrowdMotion) -> "Newcomers":
        """With those who were new in the `first` frame, and are still there `now`."""
        new = sorted(set(first.ids).difference(before.ids).intersection(now.ids))
        start, end = (f.motion[[*map(f.ids.index, new)], :2] @ [1, 1j] for f in (first, now))
        cases = zip(self, (start, (end - start) / (now.time - first.time)), strict=True)
        return Newcomers(*(np.append(*each)[-NEWCOMERS_KEPT:] for each in cases))

    def log_pace(self, usual: Tensor) -> Tensor:
        speeds = abs(self.velocities)
        logs = np.log(speeds[speeds > 2 * AIMLESS])
        return (usual.log() * USUAL_PACE_WORTH + float(logs.sum())) / (USUAL_PACE_WORTH + len(logs))

    def velocity(self, position: Tensor, usual: Tensor) -> tuple[Tensor, Tensor]:
        """Its mean, and its deviation on each axis, for someone who is first seen at `position`."""
        # To half a metre, so that a person's particles share the work.
        rounded = (2 * position.detach()).round().numpy() @ [0.5, 0.5j]
        spots, each = np.unique(rounded, return_inverse=True)
        weights = np.exp(-0.5 * abs((spots[:, None] - self.places) / NEWCOMER_REACH) ** 2)
        squares, moves = abs(self.velocities) ** 2, self.velocities
        cases = np.column_stack([moves.real, moves.imag, squares, np.ones(len(moves))])
        sums = torch.from_numpy((weights @ cases)[each.reshape(position.shape[:-1])])
        anywhere = (usual**2 * USUAL_PACE_WORTH + squares.sum()) / (USUAL_PACE_WORTH + len(moves))
        worth = sums[..., 3] + ANY_HEADING_WORTH
        mean = sums[..., :2] / worth.unsqueeze(-1)
        square = (sums[..., 2] + ANY_HEADING_WORTH * anywhere) / worth
        return mean, ((square - mean.square().sum(-1)) / 2 + LEAST_DEVIATION**2).sqrt()


class LearnedRoutes:
    def __init__(self, tallies: RouteTallies | None) -> None:
        self._frames: list[CrowdMotion]
        # Each recent change: its time, its cells, and the sums that they do not have at present.
        self._changes: list[tuple[float, Array, Array]]
        self._by_time = False
        self.newcomers: Newcomers
        self.restore((tallies, [], [], Newcomers()))

    @contextmanager
    def as_they_were(self, readings: int) -> Iterator[None]:
        """In this block a state meets the routes of its own time, up to so many `readings` ago."""
        recent = sorted({time for time, _, _ in self._changes})[-readings:]
        self._changes = [change for change in self._changes if change[0] >= recent[0]]
        self._made, self._by_time = len(self._changes), True
        try:
            yield
        finally:
            self._by_time = False
            self._wind(math.inf)

    def flow(self, state: State) -> Tensor:
        """`[particles, agents, 2]`, in units of a person's own speed."""
        sums = self._at(state)
        turn = torch.complex(sums[..., TURN_X] + STRAIGHT_WORTH, sums[..., TURN_Y])
        velocity = torch.view_as_complex(state.velocity.contiguous())
        scale = (state.velocity.square().sum(-1) + AIMLESS**2).rsqrt()
        return torch.view_as_real(turn * velocity * (scale / (sums[..., WEIGHT] + STRAIGHT_WORTH)))

    def leaving_rate(self, state: State, usual: Tensor | float) -> Tensor:
        sums = self._at(state)
        ends = sums[..., ENDS] + usual * USUAL_LEAVING_WORTH
        return ends / (sums[..., SECONDS] + USUAL_LEAVING_WORTH)

    def learn(self, time: float, ids: Sequence[str], cloud: Cloud, slots: list[int]) -> None:
        """From the estimates of those in `slots`, which show what became of earlier ones."""
        if self._frames and time - self._frames[-1].time < FRAME:
            return
        motion = np.zeros((0, 5))
        if slots:
            means = [cloud.centres.mean(name)[slots] for name in ("position", "velocity", "speed")]
            motion = torch.column_stack(means).numpy()
        self._frames = [
            *self._frames,
            now := CrowdMotion(time, [ids[slot] for slot in slots], motion),
        ]
        if len(self._frames) > 3:  # a velocity is taken over two frames, for less noise
            self.newcomers = self.newcomers.joined(self._frames[-4], self._frames[-3], now)
        while time - (then := self._frames[0]).time > AHEAD - 1e-6:
            self._frames = self._frames[1:]
            if time - then.time < 2 * AHEAD and then.ids:  # else the feed has had a gap
                self._tally(then, now)

    def tallies(self) -> RouteTallies:
        cells = np.flatnonzero(self._sums[:, SECONDS])
        return RouteTallies(cells, self._sums[cells])

    def snapshot(self) -> Any:
        return self.tallies(), self._frames, list(self._changes), self.newcomers

    def restore(self, snapshot: Any) -> None:
        tallies, self._frames, self._changes, self.newcomers = snapshot
        self._sums = np.zeros((CELLS * CELLS * HEADINGS, 5), np.float32)
        if tallies:
            self._sums[tallies.cells] = tallies.sums

    def _wind(self, time: float) -> None:
        """Undo the changes that came after `time`, and make those up to it."""
        wanted = bisect_right(self._changes, time, key=lambda change: change[0])
        for number in (*range(self._made, wanted), *reversed(range(wanted, self._made))):
            when, cells, other = self._changes[number]
            self._changes[number], self._sums[cells] = (when, cells, self._sums[cells]), other
        self._made = wanted

    def _at(self, state: State) -> Tensor:
        if self._by_time:
            self._wind(state.time)
        motion = (each.detach().nan_to_num().numpy() for each in (state.position, state.velocity))
        return torch.from_numpy(self._sums[_cells(_coordinates(*motion).round())]).double()

    def _tally(self, then: CrowdMotion, now: CrowdMotion) -> None:
        position, velocity, pace = then.motion[:, :2], then.motion[:, 2:4], then.motion[:, 4]
        places = {person: row for row, person in enumerate(now.ids)}
        later = np.array([places.get(person, -1) for person in then.ids])
        stayed = later >= 0
        went = np.zeros_like(position)
        went[stayed] = now.motion[later[stayed], :2] - position[stayed]
        heading = velocity @ [1, 1j] / np.sqrt((velocity**2).sum(1) + AIMLESS**2) * stayed
        turn = went @ [1, 1j] / ((now.time - then.time) * pace) * heading.conj()
        seen_again = {person for frame in self._frames for person in frame.ids}
        ended = [person not in seen_again for person in then.ids]
        seconds = np.full(len(ended), self._frames[0].time - then.time)
        cases = np.column_stack([turn.real, turn.imag, abs(heading) ** 2, ended, seconds])

        centre = _coordinates(position, velocity)[:, None]
        near = centre.round() + AROUND
        weights = np.exp(-0.5 * (((near - centre) / BANDWIDTHS) ** 2).sum(-1))
        changed = np.unique(cells := _cells(near).ravel())
        self._changes = [*self._changes, (now.time, changed, self._sums[changed])]
        np.add.at(
            self._sums, cells, (weights[..., None] * cases[:, None]).reshape(-1, 5).astype("f")
        )
        self._sums[cells] /= (self._sums[cells, SECONDS:] / MOST_SECONDS).clip(min=1)


def _coordinates(position: Array, velocity: Array) -> Array:
    """`[..., 3]`, in cells."""
    heading = np.arctan2(velocity[..., 1:], velocity[..., :1]) * (HEADINGS / math.tau)
    return np.concatenate([position.clip(-1e12, 1e12) / CELL, heading], -1)


def _cells(coordinates: Array) -> Array:
    indices = tuple(np.moveaxis(coordinates.astype(np.int64), -1, 0))
    return np.asarray(np.ravel_multi_index(indices, RouteTallies.SHAPE, mode="wrap"))
