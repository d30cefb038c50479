"""The model of arrivals: a profile, times a level, plus the pulses of a timetable."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from inference.arrivals.cycles import Cycle, cycle_in
from inference.arrivals.days import DAY, Week
from inference.arrivals.events import Count, Notice, Pulses
from inference.arrivals.levels import Levels
from inference.arrivals.punctuality import DELAYS, REMEMBERED, Outturn, Punctuality, Scheduled
from inference.compiled import Array

TICK = 3.0  # seconds for which counts are gathered before they are taken in
FINEST, KNOTS = 6.0, 2048  # seconds between the counts that are kept to find a cycle; how many
SEARCH_GROWTH = 1 / 16  # of those, after which the search is made again
UNKNOWN_LEVEL, FITTED_LEVEL = 0.7, 0.15  # deviations of its logarithm, at first and with a profile
FAR_TOO_LOW = 5.0


class Expected(NamedTuple):
    """Draws of the mean numbers who come. The numbers themselves vary about these."""

    means: Array
    """`[bins, draws, sources]`."""
    party: Array
    """`[sources]`: a number's variance over its mean, which is one if agents come singly."""

    def in_parties(self, random: np.random.Generator) -> Array:
        """Means with the further spread of the parties, about which the numbers are Poisson."""
        excess = (self.party - 1).clip(min=1e-9)
        return np.asarray(random.gamma(self.means / excess, excess))


@dataclass(frozen=True)
class Recent:
    """One source's running totals `[3, knots]`: of seconds, of agents, and of the agents that its
    profile expected with no cycle."""

    totals: Array
    cycle: Cycle | None = None
    unsearched: int = 0


@dataclass(frozen=True)
class Learned:
    usual: Array
    """`[sources]`: the rates that stand for the profile until a day has been seen."""
    levels: Levels
    """Of each source, and then of their sum."""
    recent: tuple[Recent, ...]
    pulses: tuple[Pulses, ...]
    week: Week
    waiting: Array
    """`[2, sources]`: the counts and spans that have not been taken in."""
    daily: Array | None = None
    """The week's rates, as they were at the last midnight."""
    outturns: tuple[Outturn, ...] = ()
    past: tuple[Scheduled, ...] = ()
    """The events that are over, for as long as they could be taken for new ones."""
    has_begun: bool = False
    """Whether anyone has come."""
    first: float = math.nan
    time: float = -math.inf


class ArrivalProcess:
    """Learns when agents come by each source from counts of them, and draws what is to come.

    A source's rate is its profile times a level, which drifts and has bursts. The profile is the
    time of day and the kind of day, times any shorter cycle that is found. Each event of the
    `timetable` adds a pulse, whose delay, spread and size are learned. Times are in seconds.

    Args:
        rates: Rough arrivals a second at each source.
    """

    def __init__(self, rates: Sequence[float] | Array) -> None:
        count = len(rates)
        self.timetable: Sequence[Scheduled] = ()
        """In order of time. It may be replaced at any moment."""
        self.clock: Callable[[float], float] | None = None
        """Gives a time as seconds since 1970 on the local clock, if times have dates."""
        self._now = Learned(
            np.array(rates, float).clip(min=1e-12),
            Levels.at_first(count + 1, UNKNOWN_LEVEL),
            (Recent(np.zeros((3, 0))),) * count,
            (Pulses(),) * count,
            Week.blank(count),
            np.zeros((2, count)),
        )
        self._habits: dict[int, Punctuality] = {}

    @property
    def periods(self) -> list[float | None]:
        """The period of the cycle that has been found at each source."""
        return [each.cycle.period if each.cycle else None for each in self._now.recent]

    def learn(self, time: float, counts: Array, spans: Array) -> list[Notice]:
        """Take in that `counts` came in the last `spans` seconds. Both are `[sources]`, and a span
        of zero says that a source was not counted. It gives what has been noticed of events."""
        waiting = self._now.waiting + np.array([counts * (spans > 0), spans])
        self._now = replace(self._now, waiting=waiting)
        if time < self._now.time + TICK or not waiting[1].any():
            return []
        self._begin(time)
        now, (counts, spans), today = self._now, waiting, self._local(time) // DAY
        days, cycles = self._profile_over(time, spans)
        usual = days * cycles * spans
        ahead = now.levels.ahead(time, np.append(spans, min(time - now.time, spans.max())))
        explained, notices = np.zeros(len(spans)), []
        if self._has_events:
            moments = np.transpose(ahead.moments(np.append(usual, 0)))
            for source in np.flatnonzero(spans).tolist():
                count = Count(time - spans[source], time, counts[source], *moments[source])
                explained[source], noticed = self._follow_events(source, count)
                notices += noticed
        # While a pulse is coming in, a count says little of the usual flow.
        seen = (spans > 0) & (explained < 0.5)
        counts = np.where(seen, counts * (1 - explained), 0)
        levels = ahead.given(np.append(counts, counts.sum()), np.append(usual, usual @ seen))
        self._now = replace(
            self._now,
            levels=now.levels.where(np.append(seen, seen.any()), levels),
            week=now.week.after(self._local(time), counts, spans * seen, cycles),
            waiting=0 * waiting,
            time=time,
        )
        self._look_for_cycles(np.where(seen, counts, usual), days, spans)
        if time - self._now.first >= DAY and (
            now.daily is None or today != self._local(now.time) // DAY
        ):
            self._now = replace(self._now, daily=self._now.week.rates(self.clock is not None))
            self._start_afresh(np.full(len(spans), now.daily is None))
        return notices

    def draw(self, edges: Array, draws: int, random: np.random.Generator) -> Expected:
        """Who comes between each two `edges`, which are rising times from the last count on."""
        now, widths = self._now, np.diff(edges)[:, None]
        profile = np.transpose([np.prod(self._profile(s, edges), 0) for s in range(len(now.usual))])
        if (heard := np.isfinite(now.levels.times[:-1])).any():
            profile *= heard  # a source that is never counted is taken to be unused
        levels = now.levels.draw(edges, draws, random)
        means = levels[..., :-1] * (profile * widths)[:, None]
        if len(now.usual) > 1:  # the sum's own filter knows how the sources rise and fall together
            total = levels[..., -1] * (profile * widths).sum(1, keepdims=True)
            means *= (total / means.sum(-1).clip(min=1e-300))[..., None]
        for source in range(len(now.usual) * self._has_events):
            pulses, later = self._events(source, edges[0], edges[-1])
            if later or pulses.due:
                habits = self._habits_of(source)
                means[..., source] += pulses.draw(later, habits, edges, draws, random)
        return Expected(means, now.levels.party[:-1])

    def snapshot(self) -> Any:
        """What has been learned, as plain data of bounded size that later counts do not change."""
        return self._now

    def restore(self, snapshot: Any) -> None:
        """Go on exactly from a `snapshot` of a process with the same sources."""
        self._now, self._habits = snapshot, {}

    @property
    def _has_events(self) -> bool:
        return bool(self.timetable) or any(each.due for each in self._now.pulses)

    def _begin(self, time: float) -> None:
        """Rates that were given far too low would take long to outweigh, so the first agents to
        come replace them."""
        now, (counts, spans) = self._now, self._now.waiting
        if math.isnan(now.first):
            self._now = now = replace(now, first=time - spans.max())
        if not (now.has_begun or self._has_events) and counts.any():
            short = counts.sum() / (now.usual.sum() * (time - now.first))
            if short > FAR_TOO_LOW:
                fresh = Levels.at_first(len(spans) + 1, UNKNOWN_LEVEL)
                now = replace(now, usual=short * now.usual, levels=fresh)
            self._now = replace(now, has_begun=True)

    def _local(self, time: float) -> float:
        return self.clock(time) if self.clock else time

    def _profile(self, source: int, edges: Array) -> tuple[Array, Array]:
        """Between each two `edges`: the mean rate by the day alone, and the cycle's factor."""
        now, ones = self._now, np.ones(len(edges) - 1)
        days, cycle = now.usual[source] * ones, now.recent[source].cycle
        if now.daily is not None:
            week = Cycle(edges[-1] - self._local(edges[-1]), 7 * DAY, now.daily[:, source])
            days = week.means(edges) + 1e-12
        return days, cycle.means(edges) if cycle else ones

    def _profile_over(self, time: float, spans: Array) -> Array:
        now = self._now
        found = np.stack([now.usual, np.ones(len(spans))])
        for source in np.flatnonzero(spans).tolist():
            if now.daily is not None or now.recent[source].cycle:
                found[:, source] = np.ravel(
                    self._profile(source, time - spans[source] * np.array([1, 0]))
                )
        return found

    def _look_for_cycles(self, counts: Array, days: Array, spans: Array) -> None:
        time, recent = self._now.time, list(self._now.recent)
        changed = np.zeros(len(spans), bool)
        for source in np.flatnonzero(spans).tolist():
            own, span = recent[source], spans[source]
            totals = own.totals if own.totals.size else np.array([[time - span], [0], [0]])
            # Through a gap in the counts, agents are taken to have come as usual.
            unseen = max(time - span - totals[0, -1], 0.0) * days[source]
            level = (totals[1, -1] + 1) / (totals[2, -1] + 1)
            gained = counts[source] + level * unseen, days[source] * span + unseen
            last = np.array([time, *(totals[1:, -1] + gained)])
            grows = totals.shape[1] < 2 or totals[0, -1] - totals[0, -2] >= FINEST - 1e-6
            totals = np.column_stack([totals[:, -KNOTS:] if grows else totals[:, :-1], last])
            recent[source] = Recent(totals, own.cycle, own.unsearched + grows)
            whole = time - totals[0, -2] >= FINEST - 1e-6
            if whole and recent[source].unsearched > SEARCH_GROWTH * totals.shape[1]:
                cycle = cycle_in(totals[0], totals[1], totals[2], bool(own.cycle))
                cycle = cycle if cycle and cycle.period < DAY / 4 else None  # the profile has those
                recent[source], changed[source] = (
                    Recent(totals, cycle),
                    bool(cycle) != bool(own.cycle),
                )
        self._now = replace(self._now, recent=tuple(recent))
        self._start_afresh(changed)

    def _start_afresh(self, sources: Array) -> None:
        """The levels of these `sources` were measured against a profile that is gone."""
        now, usual, recent = self._now, self._now.usual.copy(), list(self._now.recent)
        if not sources.any():
            return
        heard = np.array([each.totals.size > 0 for each in recent])
        sources = heard & (sources | (now.daily is None))  # the sum's profile needs all the shares
        for source in np.flatnonzero(sources).tolist():
            times, agents, _ = recent[source].totals
            usual[source] = (np.ptp(agents) + 0.5) / np.ptp(times)
            rates = usual[source] if now.daily is None else self._profile(source, times)[0]
            totals = np.stack([times, agents, np.append(0, np.cumsum(rates * np.diff(times)))])
            recent[source] = replace(recent[source], totals=totals)
        fresh = Levels.at_first(len(usual) + 1, FITTED_LEVEL)
        levels = now.levels.where(np.append(sources, True), fresh)
        self._now = replace(now, usual=usual, levels=levels, recent=tuple(recent))

    def _habits_of(self, source: int) -> Punctuality:
        if source not in self._habits:
            self._habits[source] = Punctuality(source, self._now.outturns)
        return self._habits[source]

    def _listed(self, source: int, since: float, until: float) -> list[Scheduled]:
        table, time = self.timetable, attrgetter("time")
        within = table[bisect_left(table, since, key=time) : bisect_right(table, until, key=time)]
        return [each for each in within if each.source == source]

    def _events(self, source: int, time: float, until: float) -> tuple[Pulses, list[Scheduled]]:
        """The events that are being followed, unless they have been struck off, and the others
        that could begin from `time` to `until`."""
        now, habits, pulses = self._now, self._habits_of(source), self._now.pulses[source]
        listed = [each in self._listed(source, each.time, each.time) for each in pulses.due]
        pulses = pulses.without(~(np.array(listed, bool) | pulses.begun))
        # Whether an event from before the first count has come is not known.
        first = time if math.isnan(now.first) else now.first
        since = max(time - DELAYS[-1], first - habits.latest / 2)
        met = {each[:2] for each in (*pulses.due, *now.past)}
        later = self._listed(source, since, until - habits.earliest)
        return pulses, [each for each in later if each[:2] not in met]

    def _follow_events(self, source: int, count: Count) -> tuple[float, list[Notice]]:
        """The share of a count that the source's events explain, and what it shows of them."""
        now, habits, pulses = self._now, self._habits_of(source), list(self._now.pulses)
        own, due = self._events(source, count.start, count.end)
        own = own.expecting(due, habits)
        own, explained = own.after(count, habits) if own.due else (replace(own, time=count.end), 0)
        pulses[source], notices, outturns = own.judged(habits)
        past = [each for each in now.past if each.time >= count.start - DELAYS[-1]]
        self._now = replace(
            now,
            pulses=tuple(pulses),
            outturns=(*now.outturns, *outturns)[-REMEMBERED:],
            past=(*past, *(each.event for each in outturns)),
        )
        self._habits = {} if outturns else self._habits
        return explained, notices
