"""The particle filter as the paper prints it, sections 3.8 to 3.13."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from pyro import poutine
from torch import Tensor

from inference import Reading, State
from inference.distributions import real, standard_normal, unit_uniform
from inference.numerics.resampling import systematic
from inference.tracing.program import run_start, run_step
from ppl_abm.models import Station

Weighting = Callable[[Tensor, float], Tensor]
"""From each particle's distance and the sensor's noise to its weight."""


@dataclass(frozen=True)
class Filter:
    weighting: Weighting | None
    """Without one nothing is resampled, which is the benchmark of section 4.6."""
    particles: int
    jitter: float


@dataclass(frozen=True)
class Window:
    """The positions `[particles, agents read, 2]` at a reading, before and after resampling."""

    reading: Reading
    before: Tensor
    weights: Tensor
    after: Tensor


def distances(positions: Tensor, read: Tensor) -> Tensor:
    """Each particle's distance from the whole vector of readings (eq. 3)."""
    return (positions - read).square().sum((1, 2)).sqrt()


def inverse_distance(distance: Tensor, noise: float) -> Tensor:
    """The weight of section 3.11. It is not a likelihood, and ignores the noise."""
    weights = 1 / (1e-9 + distance)
    return weights / weights.sum()


def likelihood(distance: Tensor, noise: float) -> Tensor:
    """The weight that the sensor of eq. 2 implies."""
    return (-0.5 * (distance / noise).square()).softmax(0)


def mean_error(positions: Tensor, read: Tensor) -> float:
    """The mean of the particles' distances (eq. 4)."""
    return float(distances(positions, read).mean())


def estimate(window: Window) -> Tensor:
    """The weighted sum of the particles (eq. 7)."""
    return torch.einsum("p,pad->ad", window.weights, window.before)


def outside(state: State) -> State:
    return state.replace(present=torch.zeros_like(state.present))


def step_and_admit(
    model: Station, state: State, entry_steps: Tensor, jitter: Tensor | None = None
) -> State:
    """Those whose step has come enter last, and move from the next. `jitter`: `[particles]`."""
    state = run_step(model, state, model.time_step)
    if jitter is not None:
        blurred = state.position + jitter[:, None, None] * standard_normal(state.position.shape)
        # An agent pushed through a wall would find every step blocked.
        inside = blurred.clamp(*real(model.bounds).reshape(2, 2))
        state = state.replace_where_present(position=inside)
    return state.replace(present=state.present | (entry_steps == state.time))


def resample(
    own: Filter, positions: Tensor, reading: Reading, noise: float
) -> tuple[Window, Tensor]:
    """Equations 5 and 6. Also gives the particles that were chosen, as `[particles, 1]`."""
    weights, chosen = real(1 / own.particles).expand(own.particles), torch.arange(own.particles)
    if own.weighting:
        weights = own.weighting(distances(positions, reading.values), noise)
        chosen = systematic(weights[:, None], unit_uniform((1,)), own.particles).flatten()
    return Window(reading, positions, weights, positions[chosen]), chosen[:, None]


def run_filters(
    model: Station,
    known: Mapping[str, Mapping[str, float]],
    readings: Iterable[Reading],
    filters: Sequence[Filter],
) -> Iterator[list[Window]]:
    """Independent filters side by side on the particle axis, which shares a step's fixed cost."""
    sizes, ids = [own.particles for own in filters], list(known)
    jitter = real([own.jitter for own in filters]).repeat_interleave(torch.tensor(sizes))
    given = {name: real([known[agent][name] for agent in ids]) for name in known[ids[0]]}
    entry_steps = given.pop("entry_time")
    given |= {name: given[name].long() for name in ("entry", "exit")}
    sites = {name: value.expand(sum(sizes), -1) for name, value in given.items()}
    state = outside(poutine.condition(run_start, sites)(model, (sum(sizes), len(ids))))
    for reading in readings:
        while state.time < reading.time:
            state = step_and_admit(model, state, entry_steps, jitter)
        read = [ids.index(agent) for agent in reading.ids]
        windows, survivors = [], []
        for own, rows in zip(filters, torch.split(torch.arange(sum(sizes)), sizes), strict=True):
            positions = state.position[rows][:, read]
            window, chosen = resample(own, positions, reading, model.scene.sensor.noise)
            windows.append(window)
            survivors.append(rows[chosen])
        state = state.gather(torch.cat(survivors))
        yield windows

        # Someone who has left, both in every particle and in the readings, need not be stepped.
        needed = state.present.any(0) | (entry_steps > state.time)
        needed[read] = True
        slots = needed.nonzero().flatten()
        ids, entry_steps, state = [ids[s] for s in slots], entry_steps[slots], state.select(slots)
