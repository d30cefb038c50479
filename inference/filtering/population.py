"""The life cycle of followed agents: they are admitted, moved, read, restarted and given up."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from inference.cloud import Cloud
from inference.contract import Observation, Reading, Sensor
from inference.errors import ImpossibleError, ModelError
from inference.filtering.estimate import Estimate
from inference.filtering.roster import Member, Roster, align
from inference.method import Leg, Method, Problem, Update
from inference.occupancy import Numbers
from inference.particles.smc import UNEXPLAINED
from inference.shared import Values
from inference.state import squared_length
from inference.tracing.program import starting_at

# An agent is given up below this probability of being present.
GIVE_UP_PRESENCE = 0.05
# A reading contradicts an estimate that it has left this many noise deviations away.
CONTRADICTION = 4.5
BELIEVED = ("belief", "cloud", "numbers", "shared")  # the parts of an update that a restart renews


class Followed:
    """A method's belief in each chain, and who is in which of its slots. `agents` and `bare_until`
    are as for a `Tracker`."""

    def __init__(
        self,
        problem: Problem,
        method: Method[Any],
        chains: int,
        roster: Roster,
        agents: int | None,
        bare_until: Mapping[str, float] | None,
    ) -> None:
        self.problem, self.method, self.roster = problem, method, roster
        self._agents, self._bare_until = agents, bare_until
        self.beliefs = [method.init(problem) for _ in range(chains)]
        self.time = -math.inf
        self.latest: Estimate | None = None
        self.updates: list[Update[Any]] = []
        self._observed: Observation | None = None

    @property
    def opens_tracks(self) -> bool:
        return getattr(self.method, "finds_agents", False) and self.problem.sensor.channels is None

    @property
    def naming(self) -> Sensor | None:
        """The sensor that reads agents, and not channels."""
        return self.problem.sensor if self.problem.sensor.channels is None else self.problem.beside

    def snapshot(self) -> tuple[Any, ...]:
        return self.roster.snapshot(), self.latest, self.updates, self.time

    def restore(self, snapshot: tuple[Any, ...], beliefs: Sequence[Any]) -> None:
        roster, self.latest, self.updates, self.time = snapshot
        self.roster.restore(roster)
        self.beliefs = list(beliefs)

    def advance(self, reading: Reading, longest: float, done: Collection[str] = ()) -> None:
        """Predict up to a reading, letting in those known to enter. Whoever has probably left, or
        has not been read for the time `longest`, is given up first, as are those `done` with."""
        self.updates, self._observed = [], None  # they hold the beliefs about to be replaced
        self._give_up(reading, longest)
        self.drop(
            [slot for slot, agent in enumerate(self.roster.ids) if agent in done] if done else []
        )
        for time, ids in self.roster.entries_until(reading.time).items():
            self._predict(time, reading)
            with starting_at(time):
                self._admit([Member(agent) for agent in ids], sight=None)
        self._predict(reading.time, reading)

    def predicted(self) -> Cloud:
        """The belief before the coming reading."""
        self._observed = None
        shape = self.problem.structure.empty[self.problem.sensor.measures or ""].shape[2:]
        unread = Observation.on_time(torch.zeros(len(self.roster.members), *shape), False)
        return Cloud.pool([self.method.update(self.problem, b, unread).cloud for b in self.beliefs])

    def _give_up(self, reading: Reading, longest: float) -> None:
        time, size = reading.time, self.problem.structure.size
        if self.latest is None and size:
            self.roster.seat(size, time, (reading.beside or reading).ids if self.naming else [])
        elif self.latest is None and self._agents:
            self.roster.expect(self._agents, time)
        if size or self._agents:
            return
        earliest = time - longest
        self.roster.forget_entries_before(earliest)
        if self.latest is None:
            return
        likely = (self.latest.cloud.presence >= GIVE_UP_PRESENCE).tolist()
        if until := self._bare_until:
            due = [time <= until.get(agent, -math.inf) for agent in self.roster.ids]
            likely = [here or to_come for here, to_come in zip(likely, due, strict=True)]
        # Someone who was never read is followed for as long as the updates keep coming.
        stale = [m.last_read < earliest or self.time < earliest for m in self.roster.members]
        self.drop([slot for slot in range(len(stale)) if stale[slot] or not likely[slot]])

    def correct(self, reading: Reading) -> Estimate:
        """Take in a reading of the present time, and admit whoever is first seen in it."""
        if self.naming and not self.opens_tracks:
            rows, followed = reading.beside or reading, set(self.roster.ids)
            if new := self.roster.in_order([a for a in rows.ids if a not in followed]):
                self._admit([Member(agent) for agent in new], align(rows, new))
        observation = self._observation(reading)
        self._update(observation)
        first, ids, named = self.updates, self.roster.ids, observation.beside or observation
        cloud = Cloud.pool([update.cloud for update in first])
        far = self._far(cloud, named) if self._bare_until is None else []
        if lost := self._lost(cloud, named, far):
            self._restart(lost, reading)
            cloud = Cloud.pool([update.cloud for update in self.updates])
            # The diagnostics are those of the reading as it was first met.
            first = [
                replace(u, approximations=[a for a in u.approximations if a.cause != UNEXPLAINED])
                for u in first
            ]
            self.updates = [
                replace(before, **{name: getattr(after, name) for name in BELIEVED})
                for before, after in zip(first, self.updates, strict=True)
            ]
        if first[0].tracks:
            ids, observation = list(first[0].tracks[0]), first[0].tracks[1]
        elif self.naming:
            self.roster.mark_read(named.seen, reading.time)
        numbers = [update.numbers for update in self.updates if update.numbers]
        self._observed = None
        self.latest = Estimate(
            reading.time,
            ids,
            cloud,
            observation,
            [update.cloud for update in self.updates],
            [{**update.statistics, **own} for update in first for own in update.chains],
            [ids[slot] for slot in lost],
            sum(far),
            self.roster.known,
            Numbers.pool(numbers) if numbers else None,
            first[0].set_aside,
            _pooled([update.shared for update in self.updates if update.shared]),
        )
        return self.latest

    def _far(self, cloud: Cloud, observation: Observation) -> list[bool]:
        """For each slot, whether its reading contradicts its estimate."""
        sensor = self.naming
        if sensor is None or sensor.measures is None or self.opens_tracks:
            return []
        miss = squared_length(cloud.mean(sensor.measures) - observation.values)
        noise = self.updates[0].statistics.get("sensor_noise", sensor.noise)  # it may be learned
        return (observation.complete & (miss > (CONTRADICTION * noise) ** 2)).tolist()

    def _lost(self, cloud: Cloud, observation: Observation, far: list[bool]) -> list[int]:
        """The slots of agents who are read though thought gone, or far from their readings."""
        if not (self.naming and self.method.local and far) or self.problem.structure.size:
            return []
        gone = (cloud.presence < 0.5).tolist()
        lost = []
        for slot in observation.complete.nonzero().flatten().tolist():
            member = self.roster.members[slot]
            member.misses = member.misses + 1 if far[slot] else 0
            if gone[slot] or member.misses >= self.naming.patience:
                member.misses = 0
                lost.append(slot)
        return lost

    def _restart(self, slots: list[int], reading: Reading) -> None:
        """Admit these agents afresh, and update them alone."""
        members = [self.roster.members[slot] for slot in slots]
        ids = [member.id for member in members]
        sight = align(reading.beside or reading, ids)
        self.drop(slots)
        self._admit(members, sight)
        again = align(Reading(reading.time, ids, sight.values), self.roster.ids)
        if reading.beside:
            unread = Observation.on_time(self._observation(reading).values, False)
            again = replace(unread, beside=again)
        self._update(again)

    def _observation(self, reading: Reading) -> Observation:
        """The reading laid out by slot. It is kept until the reading or the slots change."""
        self._observed = self._observed or self._laid_out(reading)
        return self._observed

    def _laid_out(self, reading: Reading) -> Observation:
        if self.opens_tracks:
            return replace(Observation.on_time(reading.values, True), scores=reading.scores)
        before = self.latest.time if self.latest else -math.inf
        if (channels := self.problem.sensor.channels) is None:
            return self.roster.observation(reading, before)
        beside = self.roster.observation(reading.beside, before) if reading.beside else None
        return replace(align(reading, channels), beside=beside)

    def _predict(self, time: float, reading: Reading) -> None:
        following = self.roster.members or (self.opens_tracks and self.latest)
        start = self.time if following else time
        leg = Leg(start, time, self.roster.known, self._observation(reading), time == reading.time)
        self._each(lambda belief: self.method.predict(self.problem, belief, leg))
        self.time = time

    def _admit(self, members: list[Member], sight: Observation | None) -> None:
        known = self.roster.known_of([member.id for member in members])
        count = len(members)
        try:
            self._each(lambda b: self.method.admit(self.problem, b, count, known, sight))
        except ImpossibleError as error:
            raise ModelError(f"agent {members[error.slot].id}: {error}") from None
        order, self._observed = self.roster.add(members), None
        if not torch.equal(order, torch.arange(len(order))):
            self._select(order)

    def _update(self, observation: Observation) -> None:
        self.updates = [self.method.update(self.problem, b, observation) for b in self.beliefs]
        self.beliefs = [update.belief for update in self.updates]

    def drop(self, slots: list[int]) -> None:
        if slots:
            kept = sorted(set(range(len(self.roster.members))) - set(slots))
            self._select(self.roster.keep(kept))
            self._observed = None

    def _select(self, slots: Tensor) -> None:
        self._each(lambda belief: self.method.select(belief, slots))

    def _each(self, change: Callable[[Any], Any]) -> None:
        self.beliefs = [change(belief) for belief in self.beliefs]


def _pooled(chains: Sequence[tuple[Values, Tensor]]) -> tuple[Values, Tensor] | None:
    if not chains:
        return None
    values = {name: torch.cat([each[name] for each, _ in chains]) for name in chains[0][0]}
    return values, torch.cat([weights for _, weights in chains]) / len(chains)
