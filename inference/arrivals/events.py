"""A timetable's events at one source, each of which sends a pulse of agents in after some delay.

A hypothesis says which of the events now due have begun, when, and with what spread. The size of
each pulse is a gamma variable. Hypotheses branch at each count, and are then thinned.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from inference.arrivals.levels import log_chance
from inference.arrivals.punctuality import (
    KNOTS,
    SHARES,
    Outturn,
    Punctuality,
    Scheduled,
    share_come,
)
from inference.compiled import Array

HYPOTHESES, PARENTS, STARTS = 128, 12, 4  # the last is for each count
MOST_DUE = 12  # events at once
MISFIT = 0.03  # the squared share by which a pulse's count may differ from its form's
UNLISTED = 1e-4  # the chance of a count that neither the events nor the usual flow explain
ALL_BUT = 0.99  # the share of a pulse that has come when it is over
GIVEN_UP, SURE = 0.7, 0.95  # the chances at which an event is called cancelled, and is dropped
START, FORM, SHAPE, RATE, CAME = range(5)
LATE, ARRIVED, CANCELLED = "late", "arrived", "cancelled"


class Notice(NamedTuple):
    """A change in what is known of a timetable's event."""

    event: Scheduled
    state: str
    """`late`, `arrived` or `cancelled`."""
    delay: float
    """So far, if it has not come."""
    agents: float
    """NaN if it has not come."""


class Count(NamedTuple):
    """So many `agents` came from `start` to `end`. With no event, that has this law."""

    start: float
    end: float
    agents: float
    mean: float
    variance: float


@dataclass(frozen=True)
class Pulses:
    due: tuple[Scheduled, ...] = ()
    states: tuple[str, ...] = ()
    pulses: Array = field(default_factory=lambda: np.zeros((1, 0, 5)))
    """`[hypotheses, due, 5]`: the start, which is infinite until then; the form; the gamma of
    the size; and the agents so far."""
    log_weights: Array = field(default_factory=lambda: np.zeros(1))
    time: float = -np.inf
    """Of the last count."""

    @property
    def begun(self) -> Array:
        """Whether each event that is due has probably begun."""
        return np.asarray(np.exp(self.log_weights) @ np.isfinite(self.pulses[..., START]) > 0.5)

    def expecting(self, events: list[Scheduled], habits: Punctuality) -> Pulses:
        """With these `events` due as well."""
        events = events[: MOST_DUE - len(self.due)]
        pulses = _with_awaited(self.pulses, events, habits)
        states = self.states + ("",) * len(events)
        return replace(self, due=(*self.due, *events), states=states, pulses=pulses)

    def without(self, going: Array) -> Pulses:
        """With the hypotheses merged that differed only in the events that are `going`."""
        if not going.any():
            return self
        pulses = self.pulses[:, ~going]
        keys = pulses[..., :SHAPE].reshape(len(pulses), -1)
        _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        weights = np.bincount(which.ravel(), np.exp(self.log_weights)) + 1e-300
        due, states = tuple(compress(self.due, ~going)), tuple(compress(self.states, ~going))
        return Pulses(due, states, pulses[first], np.log(weights / weights.sum()), self.time)

    def after(self, counted: Count, habits: Punctuality) -> tuple[Pulses, float]:
        """Take in a count. It also gives the share of it that the events explain."""
        (start, end, count, *usual), pulses, logs = counted, self.pulses, self.log_weights
        since = self.time if np.isfinite(self.time) else start
        for column, event in enumerate(self.due):
            pulses, logs = _branched(pulses, logs, column, event, (since, end), habits)
        parts = share_come(pulses[..., START], pulses[..., FORM], end)
        parts -= share_come(pulses[..., START], pulses[..., FORM], start)
        sent = parts * pulses[..., SHAPE] / pulses[..., RATE]
        mean = usual[0] + sent.sum(1)
        variance = usual[1] + (sent + sent**2 * (MISFIT + 1 / pulses[..., SHAPE])).sum(1)
        wide = np.array(10 * (usual[0] + 1))
        unlisted = np.log(UNLISTED) + log_chance(count, wide, wide + 2 * wide**2)
        logs = logs + np.logaddexp(log_chance(count, mean, variance), unlisted)
        rows, logs = _thinned(logs - logsumexp(logs), HYPOTHESES, 0.5)
        pulses, parts, sent, logs = pulses[rows], parts[rows], sent[rows], logs - logsumexp(logs)
        shares = sent / mean[rows, None]
        trust = 1 / (1 + MISFIT * np.maximum(count * shares, sent))
        pulses[..., SHAPE] += trust * count * shares
        pulses[..., RATE] += trust * parts
        pulses[..., CAME] += count * shares
        explained = float(np.exp(logs) @ shares.sum(1))
        return replace(self, pulses=pulses, log_weights=logs, time=end), explained

    def judged(self, habits: Punctuality) -> tuple[Pulses, list[Notice], list[Outturn]]:
        """Without the events that are over, whose outturns it gives, and with what has changed."""
        weights, notices, outturns = np.exp(self.log_weights), [], []
        states, over = list(self.states), np.zeros(len(self.due), bool)
        for column, event in enumerate(self.due):
            starts, forms, *_, agents = self.pulses[:, column].T
            come, waited = share_come(starts, forms, self.time), self.time - event.time
            begun, done = np.isfinite(starts), come > ALL_BUT
            awaited, lost = weights @ ~begun, habits.cancelled / (1 - habits.begun_by(waited))
            # Later counts seldom tell whose a pulse was, so the likelier reading is kept.
            if weights @ done > 0.5 and weights @ (begun & ~done) < 0.25:
                state, over[column], weights = ARRIVED, True, weights * begun / (weights @ begun)
                delay, size = weights @ np.where(begun, starts - event.time, 0), weights @ agents
                chances = np.bincount(forms.astype(int), weights, len(KNOTS))
                outturns.append(Outturn(event, float(delay), float(size), chances))
            elif awaited > 0.5 and lost > GIVEN_UP:
                state, over[column] = CANCELLED, lost > SURE
                outturns += [Outturn(event, np.inf, 0.0, np.zeros(0))] * bool(over[column])
            else:
                state = states[column] or LATE * bool(awaited > 0.8 and waited > habits.latest)
            if state != states[column]:
                facts = (delay, size) if state == ARRIVED else (waited, np.nan)
                notices.append(Notice(event, state, *map(float, facts)))
            states[column] = state
        kept = replace(self, states=tuple(states), log_weights=np.log(weights + 1e-300))
        return kept.without(over), notices, outturns

    def draw(
        self,
        later: list[Scheduled],
        habits: Punctuality,
        edges: Array,
        draws: int,
        random: np.random.Generator,
    ) -> Array:
        """`[bins, draws]`: the agents whom the events now due, and the `later` ones, will send."""
        events, shape = [*self.due, *later], (len(self.due) + len(later), draws)

        def evenly() -> Array:
            return random.permuted(np.broadcast_to((np.arange(draws) + 0.5) / draws, shape), axis=1)

        rows = np.exp(self.log_weights).cumsum()[:-1].searchsorted((np.arange(draws) + 0.5) / draws)
        starts, forms, shapes, rates, _ = _with_awaited(self.pulses[rows], later, habits).T
        times, awaited = np.array([event.time for event in events])[:, None], np.isinf(starts)
        passed = habits.begun_by(self.time - times)
        starts = np.where(
            awaited, times + habits.delay_at(passed + (1 - passed) * evenly()), starts
        )
        forms = np.where(awaited, habits.forms.cumsum()[:-1].searchsorted(evenly()), forms)
        knots = KNOTS[forms.astype(int)]
        rises = (random.gamma(shapes) / rates)[..., None] * np.diff(SHARES) / np.diff(knots)
        # The running total is a sum of ramps, each of which starts at a knot.
        slopes = np.diff(rises, prepend=0, append=0)
        knots = (starts[..., None] + knots - edges[0]).clip(max=edges[-1] - edges[0])
        cells = (edges - edges[0]).searchsorted(knots) * draws + np.arange(draws)[:, None]
        slope, offset = (
            np.bincount(cells.ravel(), each.ravel(), len(edges) * draws)
            .reshape(-1, draws)
            .cumsum(0)
            for each in (slopes, slopes * knots)
        )
        return np.asarray(np.diff(slope * (edges - edges[0])[:, None] - offset, axis=0).clip(min=0))


def _with_awaited(pulses: Array, events: list[Scheduled], habits: Punctuality) -> Array:
    new = np.reshape([(np.inf, 0, *habits.size_of(event), 0) for event in events], (-1, 5))
    return np.hstack([pulses, np.tile(new, (len(pulses), 1, 1))])


def _branched(
    pulses: Array,
    logs: Array,
    column: int,
    event: Scheduled,
    span: tuple[float, float],
    habits: Punctuality,
) -> tuple[Array, Array]:
    """Add the hypotheses in which an event began within the `span`."""
    begun = habits.begun_by(np.linspace(*span, STARTS + 1) - event.time)
    hazards, awaiting = np.diff(begun) / (1 - begun[0]), np.isinf(pulses[:, column, START])
    if not awaiting.any() or hazards.sum() < 1e-9:
        return pulses, logs
    rows, own = _thinned(logs[awaiting], PARENTS, 1.0)
    chances = np.outer(hazards, habits.forms)
    start, form = (chances > 1e-4 * chances.max()).nonzero()
    children = np.repeat(pulses[awaiting][rows, None], len(start), 1)
    delays = habits.delay_at((begun[:-1] + begun[1:]) / 2)
    children[..., column, START], children[..., column, FORM] = event.time + delays[start], form
    born = own[:, None] + np.log(chances[start, form])
    return (
        np.concatenate([pulses, children.reshape(-1, *pulses.shape[1:])]),
        np.concatenate([logs + awaiting * np.log1p(-hazards.sum()), born.ravel()]),
    )


def _thinned(logs: Array, most: int, power: float) -> tuple[Array, Array]:
    """About `most` rows, and their log weights, after Fearnhead and Clifford (2003). A `power`
    below one favours light rows, which later counts may yet bear out."""
    if len(logs) <= most:
        return np.arange(len(logs)), logs
    sizes = np.exp(power * (logs - logs.max())) + 1e-300
    ordered = np.sort(sizes)[::-1]
    rests = ordered[::-1].cumsum()[::-1][:most]
    chances = (sizes * ((most - np.arange(most)) / rests).max()).clip(max=1)
    rows = np.flatnonzero(np.diff(np.floor(chances.cumsum() + 0.5), prepend=0))
    return rows, logs[rows] - np.log(chances[rows])
