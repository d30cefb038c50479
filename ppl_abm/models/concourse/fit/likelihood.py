"""The likelihood of tracks under a model, in a form that can be differentiated.

The model takes one step from every row at once, among the neighbours of that moment. About those
steps a walk is a linear system that switches with behaviour. An interacting-multiple-model filter
sums out velocity and behaviour, and so tells a sensor's noise from a walker's.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from inference import Array, State, real
from ppl_abm.models.concourse.fit.forcing import (
    chances,
    endings,
    first_laws,
    per_axis,
    state_at,
    stride,
    switches,
)
from ppl_abm.models.concourse.fit.walks import LONGEST_GAP, Walks
from ppl_abm.models.concourse.model import Concourse

SPAN = 20  # frames that are filtered together
UNLIKELY = 1e-6  # a floor under each chance, so that one wild row cannot pull the whole fit


@dataclass(frozen=True, eq=False)
class Crowds:
    """Walks, with what is taken as known of each person."""

    walks: Walks
    exit: Array
    speed: Array
    """Each person's speed, as a share of the median."""
    left: Array

    @cached_property
    def frame(self) -> Array:
        """For each row, the nearest whole number of steps since the first."""
        steps: Array = (self.walks.time - self.lag - self.walks.time.min()) / self.walks.step
        return np.floor(steps + 1e-3).astype(int)

    @cached_property
    def lag(self) -> Array:
        """The seconds by which each row is later than its frame."""
        steps: Array = (self.walks.time - self.walks.recorded[0]) / self.walks.step
        return np.asarray((steps - steps.round()) * self.walks.step)

    @cached_property
    def ended(self) -> Array:
        """Whether each row is the last before its person left."""
        walks = self.walks
        ended = np.append((np.diff(walks.time) >= LONGEST_GAP) & (np.diff(walks.person) == 0), 0)
        ended[walks.last[self.left]] = 1
        return ended

    def spans(self) -> list[Array]:
        """The rows of each span of frames, in order of time."""
        span = self.frame // SPAN
        order = np.argsort(span, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(span[order])) + 1)

    def framed(self, model: Concourse, rows: Array) -> tuple[State, Tensor]:
        """A state `[frames, people]` of these rows, and the place of each in it when flattened."""
        walks, frame = self.walks, np.unique(self.frame[rows], return_inverse=True)[1]
        order, slot = np.argsort(frame, kind="stable"), np.empty_like(frame)
        slot[order] = np.arange(len(rows)) - np.searchsorted(frame[order], frame[order])
        at = np.full((frame.max() + 1, slot.max() + 1), -1)
        at[frame, slot] = rows
        person = walks.person[at]
        # Someone with two rows in a frame is there once, and everyone is brought to its instant.
        present = (at >= 0) & (np.diff(person, prepend=-1) != 0)
        position = walks.position[at] - self.lag[at, None] * walks.velocity[at]
        speed = real(self.speed[person]) * model.parameters.speed_median
        state = state_at(position, walks.velocity[at], self.exit[person], speed, present)
        return state, torch.from_numpy(frame * at.shape[1] + slot)


def log_likelihood(model: Concourse, crowds: Crowds, rows: Array, noise: Tensor) -> Tensor:
    """The log likelihood of the step from each row. The `rows` are sorted, and are whole spans."""
    walks, kinds = crowds.walks, len(model.behaviours)
    state, place = crowds.framed(model, rows)
    step = stride(model, state)

    def of_rows(values: Tensor) -> Tensor:
        return values.reshape(-1, kinds, state.present.numel())[..., place].float()

    goes_on, after = walks.continues[rows], np.minimum(rows + 1, len(walks.time) - 1)
    dt = real(np.where(goes_on, walks.time[after] - walks.time[rows], walks.step)).float()
    drift = step.velocity - step.kept.unsqueeze(-1) * state.velocity
    switch = switches(step, state)
    ended = torch.from_numpy(crowds.ended[rows])
    terms = [
        *_stretched(
            dt / walks.step,
            *map(of_rows, (switch, drift.movedim(-1, 0), step.kept, step.variance)),
        ),
        (1 - ended - of_rows(endings(step))[0]).abs() + UNLIKELY,
        real(walks.read[after] - walks.read[rows]).T.unsqueeze(1).float(),
        dt,
        torch.from_numpy(goes_on),
    ]
    # A window is a stretch's rows within a span. The longest come first, so none needs padding.
    breaks = (np.diff(walks.stretch[rows]) != 0) | (np.diff(crowds.frame[rows] // SPAN) != 0)
    starts = np.flatnonzero(np.append(True, breaks))
    lengths = np.diff(starts, append=len(rows))
    starts = starts[np.argsort(-lengths, kind="stable")]
    counts = [int((lengths > row).sum()) for row in range(lengths.max())]
    order = np.concatenate([starts[:count] + row for row, count in enumerate(counts)])
    laws = first_laws(model, state.map(lambda value: value.flatten(0, 1)[place[starts]][None]))
    shape = (kinds, len(starts))
    first = (
        chances(laws["behaviour"], kinds)[:, 0].expand(shape),
        laws["velocity"].mean.expand(*shape, 2).movedim(-1, 0),
        per_axis(laws["velocity"]).expand(shape),
    )
    by_row = [torch.split(term[..., order], counts, -1) for term in terms]
    return _filtered([each.float() for each in first], by_row, noise.float() ** 2)


def _stretched(
    steps: Tensor, switch: Tensor, drift: Tensor, kept: Tensor, variance: Tensor
) -> tuple[Tensor, ...]:
    """Each term repeated for a number of `steps`, where rows are not one step apart."""
    if (steps - 1).abs().max() < 1e-3:
        return switch, drift, kept[0], variance[0]
    same, fade = torch.eye(len(switch)).float().unsqueeze(-1), kept[0].clamp(1e-3, 1 - 1e-3)
    stays = (switch * same).sum(0).clamp(1e-3, 1 - 1e-5)
    switch = same * stays**steps + (1 - same) * switch * (1 - stays**steps) / (1 - stays)
    gain, spread = ((1 - each**steps) / (1 - each) for each in (fade, fade**2))
    return switch, gain * drift, 1 - gain * (1 - kept[0]), spread * variance[0]


def _filtered(first: list[Tensor], terms: list[tuple[Tensor, ...]], noise: Tensor) -> Tensor:
    """Run the interacting-multiple-model filter. Means are `[2, behaviours, windows]`, with `x`
    from the last reading. Both axes share one covariance. `noise` is a variance."""
    chance, v, vv = first
    x, xx, xv = 0 * v, noise + 0 * vv, 0 * vv
    evidence = []
    for switch, drift, a, q, outcome, moved, dt, goes_on in zip(*terms, strict=True):
        chance, *moments = (each[..., : len(dt)] for each in (chance, x, v, xx, xv, vv))
        joint = chance.unsqueeze(1) * switch.transpose(0, 1) + 1e-12
        chance = joint.sum(0)
        x, v, xx, xv, vv = _mix(joint / chance, *moments)

        v, vv = drift + a * v, a * a * vv + q
        x, xx, xv = x + dt * v, xx + 2 * dt * a * xv + dt * dt * vv, a * xv + dt * vv

        miss, variance = moved - x, xx + noise
        power = (-0.5 * miss.square().sum(0) / variance).clamp(min=-30)
        density = power.exp() / (2 * math.pi * variance) + UNLIKELY
        posterior = chance * outcome * torch.where(goes_on, density, 1.0)
        evidence.append(posterior.sum(0))
        chance, doubt = posterior / evidence[-1], noise / variance
        gain = xv / variance
        x, v, xx, xv, vv = -doubt * miss, v + gain * miss, xx * doubt, xv * doubt, vv - gain * xv
    return torch.cat(evidence).double().log().sum()


def _mix(
    came_from: Tensor, x: Tensor, v: Tensor, xx: Tensor, xv: Tensor, vv: Tensor
) -> tuple[Tensor, ...]:
    """One normal for each new behaviour, with the moments of those that lead to it."""
    mean_x, mean_v = ((came_from * value.unsqueeze(2)).sum(1) for value in (x, v))
    dx, dv = x.unsqueeze(2) - mean_x.unsqueeze(1), v.unsqueeze(2) - mean_v.unsqueeze(1)
    moments = (
        (came_from * (own.unsqueeze(1) + (first * second).mean(0))).sum(0)
        for own, first, second in ((xx, dx, dx), (xv, dx, dv), (vv, dv, dv))
    )
    return mean_x, mean_v, *moments
