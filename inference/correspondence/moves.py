"""The Metropolis-Hastings moves on a correspondence vector: flips, swaps and trades.

A vector holds one option for each unit; `inference.correspondence.sightings` says what those are.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from inference.compiled import Array, helper, light_kernel
from inference.correspondence.sightings import Sightings

NEGLIGIBLE = 40.0  # nats below the best option, which spares an exponential


class Target(NamedTuple):
    """The numerator of Lueck 2019, equation 12, as a kernel takes it."""

    first: Array
    keys: Array
    log_prior: Array
    starts: Array
    """Option `o` has `heads[e]` members at `counters[e]`, for `e` from `starts[o]` to the next."""
    counters: Array
    heads: Array
    log_likelihood: Array
    """`[counters, true totals]`, finite."""
    free: Array
    """The units with more than one option."""
    groups: Array
    """Those of them that may have several members at counters."""
    rivals: Array

    @classmethod
    def of(cls, sightings: Sightings, log_likelihood: Array) -> Target:
        first, heads = sightings.first, sightings.heads
        entries = (part.astype(np.int64) for part in (heads.indptr, heads.indices, heads.data))
        starts, counters, numbers = entries
        free, log_prior = np.flatnonzero(np.diff(first) > 1), np.log(sightings.prior)
        groups = np.intersect1d(free, sightings.units[heads.sum(1) > 1])
        options = first, sightings.keys, log_prior, starts, counters, numbers
        return cls(*options, log_likelihood, free, groups, sightings.rivals)


class Moves(NamedTuple):
    """What is tried between one draw and the next."""

    flips: int
    swaps: int
    informed: bool
    """Whether units take turns to be redrawn from their conditionals, or get the paper's flip."""
    hastings: bool
    trades: int = 0
    """Swaps of some of a group's members, without which exact counts would hold a group still."""


class Walk(NamedTuple):
    """What a chain leaves behind. The kernel fills it in."""

    vectors: Array
    """`[draws, units]`."""
    totals: Array
    """`[draws, counters]`."""
    conditionals: Array
    """`[options]`, summed over the informed flips."""
    changes: Array
    """`[1]`: how many moves changed the vector."""

    @classmethod
    def blank(cls, target: Target, draws: int) -> Walk:
        vectors = np.zeros((draws, len(target.first) - 1), np.int64)
        totals = np.zeros((draws, len(target.log_likelihood)), np.int64)
        return cls(vectors, totals, np.zeros(len(target.keys)), np.zeros(1, np.int64))


def walk(
    target: Target, moves: Moves, start: Array, draws: int, random: np.random.Generator
) -> Walk:
    found = Walk.blank(target, draws)
    _walk(target, moves, start.copy(), random, found)
    return found


@light_kernel
def _walk(
    target: Target, moves: Moves, vector: Array, random: np.random.Generator, found: Walk
) -> None:
    totals, chances = np.zeros(len(target.log_likelihood), np.int64), np.empty(len(target.keys))
    free, groups = target.free, target.groups
    for option in vector:
        _count(target, option, 1, totals)
    for draw in range(len(found.vectors)):
        for turn in range(moves.flips if len(free) else 0):
            unit = free[turn % len(free) if moves.informed else int(random.random() * len(free))]
            low, high, old = target.first[unit], target.first[unit + 1], vector[unit]
            _count(target, old, -1, totals)
            if moves.informed:
                new = _redraw(target, low, high, totals, random.random(), chances, found)
            else:
                new, log_hastings = _flip(low, high, old, random.random())
                log_ratio = _gain(target, new, totals) - _gain(target, old, totals)
                if not _accepted(log_ratio + moves.hastings * log_hastings, random.random()):
                    new = old
            _count(target, new, 1, totals)
            vector[unit] = new
            found.changes[0] += new != old
        for _ in range(moves.swaps if len(free) else 0):
            if len(target.rivals):
                pair = int(random.random() * len(target.rivals))
                one, other = target.rivals[pair, 0], target.rivals[pair, 1]
            else:
                one = free[int(random.random() * len(free))]
                other = free[int(random.random() * len(free))]
            key = target.keys[vector[other]]
            found.changes[0] += _exchanged(target, vector, one, other, key, random.random())
        for _ in range(moves.trades if len(groups) else 0):
            one = groups[int(random.random() * len(groups))]
            other = free[int(random.random() * len(free))]
            low, high = target.first[one], target.first[one + 1]
            key = target.keys[low + int(random.random() * (high - low))]
            found.changes[0] += _exchanged(target, vector, one, other, key, random.random())
        for unit in range(len(vector)):
            found.vectors[draw, unit] = vector[unit]
        for counter in range(len(totals)):
            found.totals[draw, counter] = totals[counter]


@helper
def _flip(low: int, high: int, old: int, uniform: float) -> tuple[int, float]:
    """The flip of section 3.4, and the log of its Hastings factor, which the paper leaves out.

    Leaving a counter is certain, but joining one of L has the chance 1/L.
    """
    counters = high - low - 1
    if old == low:
        return low + 1 + int(uniform * counters), math.log(counters)
    return low, -math.log(counters)


@helper
def _accepted(log_ratio: float, uniform: float) -> bool:
    """Equation 15."""
    return log_ratio >= 0 or uniform < math.exp(log_ratio)


@helper
def _redraw(
    target: Target, low: int, high: int, totals: Array, uniform: float, chances: Array, found: Walk
) -> int:
    """A draw from the unit's conditional, whose Hastings factor cancels the rest of the ratio."""
    best, mass, chosen = -math.inf, 0.0, low
    for option in range(low, high):
        chances[option] = _gain(target, option, totals)
        best = max(best, chances[option])
    for option in range(low, high):
        below = chances[option] - best
        chances[option] = 0.0 if below < -NEGLIGIBLE else math.exp(below) if below else 1.0
        mass += chances[option]
    for option in range(low, high):
        found.conditionals[option] += chances[option] / mass
        uniform -= chances[option] / mass
        chosen += uniform >= 0
    return min(chosen, high - 1)


@helper
def _gain(target: Target, option: int, totals: Array) -> float:
    """What an option adds to the log target, given the totals of the other units."""
    gain: float = target.log_prior[option]
    for entry in range(target.starts[option], target.starts[option + 1]):
        counter = target.counters[entry]
        gain += target.log_likelihood[counter, totals[counter] + target.heads[entry]]
        gain -= target.log_likelihood[counter, totals[counter]]
    return gain


@helper
def _count(target: Target, option: int, sign: int, totals: Array) -> None:
    for entry in range(target.starts[option], target.starts[option + 1]):
        totals[target.counters[entry]] += sign * target.heads[entry]


@helper
def _exchanged(
    target: Target, vector: Array, one: int, other: int, key: int, uniform: float
) -> bool:
    """One unit takes its option with this key, and the other makes up the difference.

    The counters cannot tell, and the way back is as likely, so only the prior judges it.
    """
    held, offered, keys, prior = vector[one], vector[other], target.keys, target.log_prior
    if one == other or key == keys[held]:
        return False
    taken = _with_key(target, one, key)
    given = -1 if taken < 0 else _with_key(target, other, keys[held] + keys[offered] - key)
    if given < 0:
        return False
    if not _accepted(prior[taken] + prior[given] - prior[held] - prior[offered], uniform):
        return False
    vector[one], vector[other] = taken, given
    return True


@helper
def _with_key(target: Target, unit: int, key: int) -> int:
    """The unit's own option, or -1."""
    for own in range(target.first[unit], target.first[unit + 1]):
        if target.keys[own] == key:
            return own
    return -1
