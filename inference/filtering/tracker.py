"""The online loop: it owns the clock and the population, and drives any method."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from enum import IntEnum
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from inference.choosing import default_method
from inference.cloud import Cloud
from inference.contract import Model, Observation, Reading, Sensor
from inference.errors import Approximation, ImpossibleError, ModelError, warn_once
from inference.filtering.auditing.auditor import Auditor, Audits
from inference.filtering.checks import (
    as_known,
    check_blocks,
    check_known,
    check_population,
    check_sensor,
    check_shared,
)
from inference.filtering.estimate import Estimate
from inference.filtering.forecast import roll_forward
from inference.filtering.intake import Intake, check_time
from inference.filtering.predictive import DRAWS
from inference.filtering.recorder import Recorder
from inference.filtering.roster import Member, Roster, align
from inference.filtering.trees import for_arviz
from inference.method import Counting, Leg, Method, Problem, Update
from inference.occupancy import Numbers
from inference.particles.smc import UNEXPLAINED
from inference.runtime import seeded
from inference.shared import Values
from inference.state import squared_length
from inference.tracing.inspection import Structure, may_need_context, structure_of
from inference.tracing.program import starting_at

if TYPE_CHECKING:
    import xarray

# An agent is given up below this probability of being present.
GIVE_UP_PRESENCE = 0.05
# A reading contradicts an estimate that it has left this many noise deviations away.
CONTRADICTION = 4.5
BELIEVED = ("belief", "cloud", "numbers", "shared")  # the parts of an update that a restart renews


class Stream(IntEnum):
    """Separate random streams, so that asking for a forecast changes no estimate."""

    FILTER = 0
    FORECAST = 1
    RECORD = 2
    INIT = 3
    AUDIT = 4


class Tracker:
    """Keeps a model in step with readings, one `update` at a time.

    Args:
        model: The population's programs.
        sensor: The law of a reading.
        method: Such as `LocalSMC()` or `LocalUKF()`. By default that of `default_method`.
        seed: The same seed gives the same estimates.
        known: For an agent's id, values of the model's attributes. If these include `entry_time`,
            the agent is followed from then on, read or not; anyone else joins when first read.
        chains: Independent runs of the method, pooled in each estimate.
        first_chain: The number of the first chain, for trackers that run in separate processes.
            Each then makes its own random draws, and all record the same agents.
        agents: The size of a crowd that is there from the first reading, and is never given up.
            The `known` ids come first, and the rest are "0", "1" and so on.
        beside: A second sensor, such as phones, that reads named agents while the first reads
            channels. Its readings come as `Reading.beside`.
        bare_until: For a pass that wants only the evidence. Nothing is recorded and nobody is
            restarted, and each id is kept at least until the time that it has here.
        audit: Whether to check the method's shortcuts on a few agents now and then, and raise an
            `ApproximationWarning` if one fails. It changes no estimate.
        structure: What `structure_of` gave for this run, which saves the trial.
    """

    give_up_steps = 2000
    """An agent is given up after this many of the model's steps without a reading."""

    def __init__(
        self,
        model: Model,
        sensor: Sensor,
        method: Method[Any] | None = None,
        *,
        seed: int = 0,
        known: Mapping[str, Mapping[str, float]] | None = None,
        chains: int = 1,
        first_chain: int = 0,
        agents: int | None = None,
        beside: Sensor | None = None,
        bare_until: Mapping[str, float] | None = None,
        audit: bool = True,
        structure: Structure | None = None,
    ) -> None:
        if chains < 1 or seed < 0:
            raise ValueError(f"need chains >= 1 and seed >= 0, not {chains} and {seed}")
        self._given = model, sensor, method, beside, as_known(known), chains, audit
        self._bare_until, self._seed, self._agents = bare_until, seed, agents
        self._apart = (first_chain,) if first_chain else ()
        self._time, self._readings = -math.inf, 0
        self._latest: Estimate | None = None
        self._updates: list[Update[Any]] = []
        self._observed: Observation | None = None
        self._approximations: dict[tuple[str, str], Approximation] = {}
        # No bound method, whose cycle would keep a dropped tracker's particles until a collection.
        self._doubt = partial(warn_once, said=self._approximations)
        self._trial: tuple[int | None, float | None] | None = None
        """The number of agents and the time of the trial that the filter is built on."""
        self._tried = structure is not None
        try:
            structure = structure or structure_of(model, agents)
        except ModelError as error:
            if not may_need_context(error):
                raise
        else:
            self._build(structure, (agents, None))

    def _build(self, structure: Structure, trial: tuple[int | None, float | None]) -> None:
        model, sensor, method, beside, known, chains, audit = self._given
        method = method or default_method(model, sensor, structure).method
        # The evidence of a value must not depend on how many others are weighed beside it.
        scale = 1.0 if self._bare_until is None else math.inf
        self._problem = Problem(model, sensor, structure, beside, scale=scale)
        check_shared(self._problem, method)
        self._naming = sensor if sensor.channels is None else beside
        check_sensor(replace(self._problem, sensor=self._naming or sensor))
        check_known(model, structure, known)
        finds_agents = getattr(method, "finds_agents", False)
        if sensor.channels is None and not finds_agents:
            check_blocks(model, known)
        self._method: Method[Any] = method
        self._opens_tracks = finds_agents and sensor.channels is None
        with seeded(self._seed, Stream.INIT, *self._apart):
            self._beliefs = [method.init(self._problem) for _ in range(chains)]
        if beside and not (isinstance(method, Counting) and sensor.channels is not None):
            raise ModelError("a sensor beside another needs Correspondence or Kriging")
        if self._opens_tracks and (known or self._agents or chains > 1):
            raise ValueError("a method that opens tracks takes no `known`, `agents` or `chains`")
        if not finds_agents:
            check_population(sensor, known, structure.size or self._agents)
        self._roster, self._recorder = Roster(known), Recorder(self._problem)
        self._intake = Intake(self._problem, getattr(method, "reads_parts", False), self._doubt)
        # A method that learns is audited at one value, if it can give one.
        auditable = hasattr(method, "typical") or not getattr(method, "learns", False)
        self._audits, self._trial = (
            Audits(whole=bool(structure.size)) if audit and auditable else None,
            trial,
        )

    def _meet(self, first: Reading) -> None:
        """Try the model again, now that the clock and the size of the crowd are known."""
        model, sensor, *_, known, _, _ = self._given
        built = None if self._trial is None else self._problem.structure
        if not built and sensor.channels is not None:
            check_population(sensor, known, self._agents)
        counting = not (built and built.size is None)
        if self._tried or not (counting or first.time):
            return
        named = {*known, *(map(str, first.ids) if sensor.channels is None else ())}
        trial = self._agents or (len(named) if counting else None), first.time
        try:
            found = structure_of(model, *trial)
        except ModelError as error:
            if self._agents or not (counting and may_need_context(error)):
                raise
            tried = f"It was tried on {len(named)} agents; if the crowd has more, give `agents`"
            raise ModelError(f"{error}. {tried}") from error
        if not built or (found.sites, found.size) != (built.sites, built.size):
            self._build(found, trial)

    def update(self, reading: Reading) -> Estimate:
        """Take in the next reading, which may be empty. A value that is NaN counts as not read."""
        check_time(reading.time, self._time)
        if not self._readings:
            self._meet(reading)
        with starting_at(reading.time):
            return self._update_by(reading)

    def _update_by(self, reading: Reading) -> Estimate:
        if self._opens_tracks:
            reading = replace(reading, ids=[*map(str, range(len(reading.values)))])
        reading = self._intake.checked(reading, self._roster)
        self._updates = []  # which hold the beliefs that are about to be replaced
        self._observed, earlier = None, self._beliefs[0] if self._audits else None
        with seeded(self._seed, Stream.FILTER, self._readings, *self._apart):
            self._give_up(reading)
            self._advance(reading)
            estimate = self._correct(reading)
        before, longest = self._latest, self.give_up_steps * self._problem.model.time_step
        if before and reading.time - before.time > longest:
            before = None  # nothing is predicted across such a gap
        if self._bare_until is None:
            with seeded(self._seed, Stream.RECORD, self._readings):
                self._recorder.add(before, estimate, self._updates)
        self._updates = [replace(update, predicted=None) for update in self._updates]
        doubts = [each for update in self._updates for each in update.approximations]
        if self._audits:
            start = (before, earlier) if before else None
            auditor = Auditor(self._problem, self._method, start, estimate, self._updates[0])
            with seeded(self._seed, Stream.AUDIT, self._readings, *self._apart):
                self._audits, more = auditor.watch(self._audits)
            doubts += more
        self._latest, self._readings = estimate, self._readings + 1
        for found in doubts:
            self._doubt(found)
        return estimate

    @property
    def approximations(self) -> list[Approximation]:
        """What each `ApproximationWarning` so far has said, in order."""
        return list(self._approximations.values())

    @property
    def latest(self) -> Estimate | None:
        """What the last `update` returned."""
        return self._latest

    def forecast(self, seconds: float, particles: int | None = None) -> Cloud:
        """The agents of the latest estimate, `seconds` later, given that they are still present.

        `particles` is the number of paths. By default it suits the size of the crowd.
        """
        return self.forecasts([seconds], particles)[0]

    def forecasts(self, horizons: Sequence[float], particles: int | None = None) -> list[Cloud]:
        """As `forecast`, for several horizons along the same paths."""
        latest = self._origin(horizons)
        if not latest.ids:
            return [latest.cloud for _ in horizons]
        model = self._problem.model
        with seeded(self._seed, Stream.FORECAST, self._readings, *self._apart):
            return roll_forward(model, latest.cloud, latest.known, horizons, particles)

    def forecast_numbers(self, horizons: Sequence[float]) -> list[Numbers]:
        """Forecast the number of agents at each place. It needs a method that counts."""
        self._origin(horizons)
        if not isinstance(method := self._method, Counting):
            raise ValueError(f"{type(method).__name__} does not count; use `forecasts`")
        rising = sorted(set(horizons))
        with seeded(self._seed, Stream.FORECAST, self._readings, *self._apart):
            chains = [method.numbers_ahead(self._problem, each, rising) for each in self._updates]
        return [Numbers.pool([chain[rising.index(h)] for chain in chains]) for h in horizons]

    def to_arviz(self) -> Any:
        """`to_datatree()` as an `InferenceData` or a `DataTree`, to suit the installed ArviZ."""
        return for_arviz(self.to_datatree())

    def to_datatree(self) -> xarray.DataTree:
        """The run so far in ArviZ's groups, with a bounded number of draws."""
        with seeded(self._seed, Stream.RECORD, self._readings):
            draw = getattr(self._method, "shared", None)
            return self._recorder.to_tree([draw(b, DRAWS) for b in self._beliefs] if draw else [])

    def snapshot(self) -> dict[str, Any]:
        """The tracker's state, as plain data that later updates do not change."""
        if self._trial is None:
            return {}
        return {
            "trial": self._trial,
            "roster": self._roster.snapshot(),
            "beliefs": list(self._beliefs),
            "recorder": self._recorder.snapshot(),
            "latest": (self._latest, self._updates),
            "clock": (self._time, self._readings),
            "approximations": self.approximations,
            "audits": self._audits,
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Go on exactly from a `snapshot` of a tracker that was built with the same arguments."""
        if not snapshot:
            return
        if (trial := tuple(snapshot["trial"])) != self._trial:
            self._build(structure_of(self._given[0], *trial), trial)
        self._roster.restore(snapshot["roster"])
        self._beliefs = list(snapshot["beliefs"])
        self._recorder.restore(snapshot["recorder"])
        self._latest, self._updates = snapshot["latest"]
        self._time, self._readings = snapshot["clock"]
        self._audits = snapshot["audits"]
        self._approximations.clear()
        self._approximations |= {(a.cause, a.site): a for a in snapshot["approximations"]}

    def _origin(self, horizons: Sequence[float]) -> Estimate:
        if self._latest is None or not self._updates:
            raise ValueError("there is nothing to forecast from before the first update")
        if not all(0 <= horizon < math.inf for horizon in horizons):
            raise ValueError(f"horizons must be zero or more, not {list(horizons)}")
        return self._latest

    def _give_up(self, reading: Reading) -> None:
        time, size = reading.time, self._problem.structure.size
        if self._latest is None and size:
            self._roster.seat(size, time, (reading.beside or reading).ids if self._naming else [])
        elif self._latest is None and self._agents:
            self._roster.expect(self._agents, time)
        if size or self._agents:
            return
        earliest = time - self.give_up_steps * self._problem.model.time_step
        self._roster.forget_entries_before(earliest)
        if self._latest is None:
            return
        likely = (self._latest.cloud.presence >= GIVE_UP_PRESENCE).tolist()
        if until := self._bare_until:
            due = [time <= until.get(agent, -math.inf) for agent in self._roster.ids]
            likely = [here or to_come for here, to_come in zip(likely, due, strict=True)]
        # Someone who was never read is followed for as long as the updates keep coming.
        stale = [m.last_read < earliest or self._time < earliest for m in self._roster.members]
        self._drop([slot for slot in range(len(stale)) if stale[slot] or not likely[slot]])

    def _advance(self, reading: Reading) -> None:
        """Predict up to the reading, letting in those known to enter and those first seen."""
        for time, ids in self._roster.entries_until(reading.time).items():
            self._predict(time, reading)
            with starting_at(time):
                self._admit([Member(agent) for agent in ids], sight=None)
        self._predict(reading.time, reading)
        if self._naming and not self._opens_tracks:
            named, followed = reading.beside or reading, set(self._roster.ids)
            if new := self._roster.in_order([a for a in named.ids if a not in followed]):
                self._admit([Member(agent) for agent in new], align(named, new))

    def _correct(self, reading: Reading) -> Estimate:
        observation = self._observation(reading)
        self._update(observation)
        first, ids, named = self._updates, self._roster.ids, observation.beside or observation
        cloud = Cloud.pool([update.cloud for update in first])
        far = self._far(cloud, named) if self._bare_until is None else []
        if lost := self._lost(cloud, named, far):
            self._restart(lost, reading)
            cloud = Cloud.pool([update.cloud for update in self._updates])
            # The diagnostics are those of the reading as it was first met.
            first = [
                replace(u, approximations=[a for a in u.approximations if a.cause != UNEXPLAINED])
                for u in first
            ]
            self._updates = [
                replace(before, **{name: getattr(after, name) for name in BELIEVED})
                for before, after in zip(first, self._updates, strict=True)
            ]
        if first[0].tracks:
            ids, observation = list(first[0].tracks[0]), first[0].tracks[1]
        elif self._naming:
            self._roster.mark_read(named.seen, reading.time)
        numbers = [update.numbers for update in self._updates if update.numbers]
        return Estimate(
            reading.time,
            ids,
            cloud,
            observation,
            [update.cloud for update in self._updates],
            [{**update.statistics, **own} for update in first for own in update.chains],
            [ids[slot] for slot in lost],
            sum(far),
            self._roster.known,
            Numbers.pool(numbers) if numbers else None,
            first[0].set_aside,
            _pooled([update.shared for update in self._updates if update.shared]),
        )

    def _far(self, cloud: Cloud, observation: Observation) -> list[bool]:
        """For each slot, whether its reading contradicts its estimate."""
        sensor = self._naming
        if sensor is None or sensor.measures is None or self._opens_tracks:
            return []
        miss = squared_length(cloud.mean(sensor.measures) - observation.values)
        noise = self._updates[0].statistics.get("sensor_noise", sensor.noise)  # it may be learned
        return (observation.complete & (miss > (CONTRADICTION * noise) ** 2)).tolist()

    def _lost(self, cloud: Cloud, observation: Observation, far: list[bool]) -> list[int]:
        """The slots of agents who are read though thought gone, or far from their readings."""
        if not (self._naming and self._method.local and far) or self._problem.structure.size:
            return []
        gone = (cloud.presence < 0.5).tolist()
        lost = []
        for slot in observation.complete.nonzero().flatten().tolist():
            member = self._roster.members[slot]
            member.misses = member.misses + 1 if far[slot] else 0
            if gone[slot] or member.misses >= self._naming.patience:
                member.misses = 0
                lost.append(slot)
        return lost

    def _restart(self, slots: list[int], reading: Reading) -> None:
        """Admit these agents afresh, and update them alone."""
        members = [self._roster.members[slot] for slot in slots]
        ids = [member.id for member in members]
        sight = align(reading.beside or reading, ids)
        self._drop(slots)
        self._admit(members, sight)
        again = align(Reading(reading.time, ids, sight.values), self._roster.ids)
        if reading.beside:
            unread = Observation.on_time(self._observation(reading).values, False)
            again = replace(unread, beside=again)
        self._update(again)

    def _observation(self, reading: Reading) -> Observation:
        """The reading laid out by slot. It is kept until the reading or the slots change."""
        self._observed = self._observed or self._laid_out(reading)
        return self._observed

    def _laid_out(self, reading: Reading) -> Observation:
        if self._opens_tracks:
            return replace(Observation.on_time(reading.values, True), scores=reading.scores)
        before = self._latest.time if self._latest else -math.inf
        if (channels := self._problem.sensor.channels) is None:
            return self._roster.observation(reading, before)
        beside = self._roster.observation(reading.beside, before) if reading.beside else None
        return replace(align(reading, channels), beside=beside)

    def _predict(self, time: float, reading: Reading) -> None:
        following = self._roster.members or (self._opens_tracks and self._latest)
        start = self._time if following else time
        leg = Leg(start, time, self._roster.known, self._observation(reading), time == reading.time)
        self._each(lambda belief: self._method.predict(self._problem, belief, leg))
        self._time = time

    def _admit(self, members: list[Member], sight: Observation | None) -> None:
        known = self._roster.known_of([member.id for member in members])
        count = len(members)
        try:
            self._each(lambda b: self._method.admit(self._problem, b, count, known, sight))
        except ImpossibleError as error:
            raise ModelError(f"agent {members[error.slot].id}: {error}") from None
        order, self._observed = self._roster.add(members), None
        if not torch.equal(order, torch.arange(len(order))):
            self._select(order)

    def _update(self, observation: Observation) -> None:
        self._updates = [self._method.update(self._problem, b, observation) for b in self._beliefs]
        self._beliefs = [update.belief for update in self._updates]

    def _drop(self, slots: list[int]) -> None:
        if slots:
            kept = sorted(set(range(len(self._roster.members))) - set(slots))
            self._select(self._roster.keep(kept))
            self._observed = None

    def _select(self, slots: Tensor) -> None:
        self._each(lambda belief: self._method.select(belief, slots))

    def _each(self, change: Callable[[Any], Any]) -> None:
        self._beliefs = [change(belief) for belief in self._beliefs]


def _pooled(chains: Sequence[tuple[Values, Tensor]]) -> tuple[Values, Tensor] | None:
    if not chains:
        return None
    values = {name: torch.cat([each[name] for each, _ in chains]) for name in chains[0][0]}
    return values, torch.cat([weights for _, weights in chains]) / len(chains)
