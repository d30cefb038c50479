"""Behaviours, their rates, avoidance and sensor noise, estimated with Pyro.

Given a person's exit and speed, `concourse` is a linear system that switches with behaviour.
An interacting-multiple-model filter sums out velocity and behaviour, which leaves a likelihood
that can be differentiated, and that tells a sensor's noise from a walker's.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from inference import Array, real
from ppl_abm.fitting.optimise import most_probable
from ppl_abm.fitting.walks import Walks
from ppl_abm.models.behaviours import Behaviour, relaxation, switch_probabilities
from ppl_abm.models.concourse_scenes import USUAL_BEHAVIOURS
from ppl_abm.space.avoidance import avoidance

WINDOW = 24  # rows of a stretch that are filtered together
BATCH = 384
STEPS = 200
NOISE_FLOOR = 0.01
# Rounded coordinates make some people stand perfectly still, which no noise could explain.
LEAST_SPREAD = 0.03
NAMES = list(USUAL_BEHAVIOURS)


@dataclass(frozen=True)
class Motion:
    behaviours: dict[str, Behaviour]
    avoidance: float
    noise: float


@dataclass(frozen=True)
class Windows:
    """Each is `[rows, ..., windows]`, with axes as `[2, 1]` and scalars as `[1]` between."""

    read: Tensor
    route: Tensor
    push: Tensor
    waiting: Tensor
    dt: Tensor
    real: Tensor

    def take(self, index: Tensor) -> Windows:
        return Windows(*(value[..., index] for value in vars(self).values()))


def learn_motion(
    walks: Walks,
    route: Array,
    waiting: Array,
    noise: float | None,
    count: Callable[[range], Iterable[int]],
) -> Motion:
    """`route` is the velocity that each row's exit and speed ask for."""
    program = partial(_program, _windows(walks, route, waiting), noise, walks.noise)
    found = most_probable(program, STEPS, count)
    behaviours = {
        name: Behaviour(
            pull=figure(found["pull"][k]),
            memory=figure(found["memory"][k]),
            spread=figure(found["spread"][k] + LEAST_SPREAD),
            share=figure(found["share"][k]),
            rates={to: figure(found["rates"][k, j]) for j, to in enumerate(NAMES) if j != k},
        )
        for k, name in enumerate(NAMES)
    }
    noise = NOISE_FLOOR + (float(found["noise"]) if noise is None else max(0, noise - NOISE_FLOOR))
    return Motion(behaviours, figure(found["avoidance"]), figure(noise))


def figure(value: Any) -> float:
    """Four significant figures: as many as a person reading a scene wants."""
    return float(f"{float(value):.4g}")


def _program(windows: Windows, given_noise: float | None, noise_guess: float) -> None:
    def near(name: str, usual: Any, log_sd: Any) -> Tensor:
        prior = dist.LogNormal(real(usual).log(), real(log_sd))
        value: Tensor = pyro.sample(name, prior.to_event(len(prior.batch_shape)))
        return value

    usual = USUAL_BEHAVIOURS.values()
    pull = near("pull", [max(kind.pull, 0.01) for kind in usual], 0.3)
    memory = near("memory", [kind.memory for kind in usual], 0.5)
    spread = near("spread", [kind.spread for kind in usual], 0.5) + LEAST_SPREAD
    rates = near("rates", [[kind.rates.get(to, 0.001) for to in NAMES] for kind in usual], 1.0)
    share = pyro.sample("share", dist.Dirichlet(1.5 + 10 * real([kind.share for kind in usual])))
    strength = near("avoidance", 0.5, 1.0)
    if given_noise is None:
        noise = near("noise", max(noise_guess, NOISE_FLOOR), 1.0) + NOISE_FLOOR
    else:
        noise = real(max(given_noise, NOISE_FLOOR))
    count = windows.dt.shape[-1]
    with pyro.plate("windows", count, subsample_size=min(count, BATCH)) as index:
        batch = windows.take(index)
        wish = pull[:, None] * batch.route + strength * batch.push
        pyro.factor("tracks", _log_likelihood(batch, wish, memory, spread, rates, share, noise))


def _log_likelihood(
    data: Windows,
    wish: Tensor,
    memory: Tensor,
    spread: Tensor,
    rates: Tensor,
    share: Tensor,
    noise: Tensor,
) -> Tensor:
    """One value a window. Means are `[2, behaviours, windows]`; both axes share one covariance."""
    kept, gained = relaxation(memory[:, None], spread[:, None], data.dt)
    identity = torch.eye(len(NAMES))[..., None]
    boost = torch.where(real([to == "waiting" for to in NAMES])[:, None] > 0, data.waiting, 1.0)
    # [rows, from, to, windows]
    leaving = (rates[..., None] * (1 - identity)) * boost.unsqueeze(1)
    switches, stays = switch_probabilities(leaving, data.dt.unsqueeze(1), dim=2)
    transition = switches + stays * identity

    chance = share[:, None].expand(-1, data.dt.shape[-1])
    x, v = data.read[0].expand_as(wish[0]), wish[0]
    xx, xv, vv = noise**2 + 0 * chance, 0 * chance, spread[:, None] ** 2 + 0 * chance
    total = torch.zeros(chance.shape[1])
    rows = zip(
        transition, kept, gained**2, wish, data.dt, data.read[1:], data.real[1:], strict=False
    )
    for switch, a, q, desired, dt, read, real_row in rows:
        joint = chance.unsqueeze(1) * switch
        chance = joint.sum(0)
        x, v, xx, xv, vv = _mix(joint / chance, x, v, xx, xv, vv)

        v, vv = desired + a * (v - desired), a * a * vv + q
        x, xx, xv = x + dt * v, xx + 2 * dt * a * xv + dt * dt * vv, a * xv + dt * vv

        miss, variance = read - x, xx + noise**2
        log_density = -0.5 * miss.square().sum(0) / variance - (2 * math.pi * variance).log()
        # A floor under the density, so that one wild reading cannot pull the whole fit.
        posterior = chance * (log_density.exp() + 1e-6)
        total = total + real_row[0] * posterior.sum(0).log()
        chance = posterior / posterior.sum(0)
        gain_x, gain_v = xx / variance, xv / variance
        x, v = x + gain_x * miss, v + gain_v * miss
        xx, xv, vv = xx * (1 - gain_x), xv * (1 - gain_x), vv - gain_v * xv
    return total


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


def _windows(walks: Walks, route: Array, waiting: Array) -> Windows:
    place = np.arange(len(walks.stretch)) - np.searchsorted(walks.stretch, walks.stretch)
    starts = np.flatnonzero((place % (WINDOW - 1) == 0) & walks.continues)
    wanted = starts + np.arange(WINDOW)[:, None]
    rows = np.minimum(wanted, walks.ahead(WINDOW)[starts])
    dt = np.where(walks.continues, np.diff(walks.time, append=0), walks.step)

    def vectors(values: Array) -> Tensor:
        return real(values[rows]).permute(0, 2, 1).unsqueeze(2)

    def scalars(values: Array) -> Tensor:
        return real(values).unsqueeze(1)

    return Windows(
        vectors(walks.read),
        vectors(route),
        vectors(_pushes(walks)),
        scalars(waiting[rows]),
        scalars(dt[rows]),
        scalars(rows == wanted),
    )


def _pushes(walks: Walks) -> Array:
    """The model's urge to avoid at each row, among those read in the same step."""
    frame = np.round((walks.time - walks.time.min()) / walks.step)
    # Bring everyone to the frame's own instant; a person has one row in it, or is near enough.
    lag = walks.time - walks.time.min() - frame * walks.step
    position = real(walks.position - lag[:, None] * walks.velocity)
    velocity, pushes = real(walks.velocity), np.zeros_like(walks.position)
    order = np.argsort(frame, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(frame[order])) + 1):
        present = torch.ones((1, len(rows)), dtype=torch.bool)
        pushes[rows] = avoidance(position[None, rows], velocity[None, rows], present)[0].numpy()
    return pushes
