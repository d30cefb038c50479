"""The online loop: it owns the clock and the population, and drives any method."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from inference.checks import check_known, check_sensor, checked_reading
from inference.cloud import Cloud
from inference.contract import Model, Observation, Reading, Sensor
from inference.diagnostics import Recorder, for_arviz
from inference.errors import ImpossibleError, ModelError
from inference.estimate import Estimate
from inference.forecast import roll_forward
from inference.inspection import inspect
from inference.method import Leg, Method, Problem, Update
from inference.roster import Member, Roster, align
from inference.runtime import seeded
from inference.state import squared_length

if TYPE_CHECKING:
    import xarray

# An agent is given up below this probability of being present, or after this many steps unread.
GIVE_UP_PRESENCE = 0.05
GIVE_UP_STEPS = 2000
# A reading contradicts an estimate that it has left this many noise deviations away.
CONTRADICTION = 4.5


class Stream(IntEnum):
    """Separate random streams, so that asking for a forecast changes no estimate."""

    FILTER = 0
    FORECAST = 1
    RECORD = 2


class Tracker:
    """Keeps a model in step with readings, one `update` at a time.

    `known` maps an agent's id to values of the model's attributes. If these include
    `entry_time`, the agent is followed from then on, read or not; anyone else joins when first
    read. `chains` are independent runs of the method, pooled in each estimate. Trackers that
    run apart differ in `first_chain`: their draws differ, but they record the same rows.
    """

    def __init__(
        self,
        model: Model,
        sensor: Sensor,
        method: Method[Any],
        *,
        seed: int = 0,
        known: Mapping[str, Mapping[str, float]] | None = None,
        chains: int = 1,
        first_chain: int = 0,
    ) -> None:
        if chains < 1 or seed < 0:
            raise ValueError(f"need chains >= 1 and seed >= 0, not {chains} and {seed}")
        self._problem = Problem(model, sensor, inspect(model))
        check_sensor(self._problem)
        check_known(self._problem, known or {})
        self._method, self._seed = method, seed
        self._apart = (first_chain,) if first_chain else ()
        self._roster = Roster(known or {})
        self._beliefs = [method.init(self._problem) for _ in range(chains)]
        self._recorder = Recorder(self._problem)
        self._time = -math.inf
        self._updates = 0
        self._latest: Estimate | None = None

    def update(self, reading: Reading) -> Estimate:
        """Take in the next reading, which may be empty. Rows that hold NaN count as not read."""
        if not self._time < reading.time < math.inf:
            raise ValueError(f"times must increase, but {reading.time} follows {self._time}")
        reading = checked_reading(self._problem, reading)
        with seeded(self._seed, Stream.FILTER, self._updates, *self._apart):
            self._give_up(reading.time)
            self._advance(reading)
            estimate = self._correct(reading)
        with seeded(self._seed, Stream.RECORD, self._updates):
            self._recorder.add(estimate)
        self._latest, self._updates = estimate, self._updates + 1
        return estimate

    def forecast(self, seconds: float, particles: int | None = None) -> Cloud:
        """The agents of the latest estimate, that much later, given that they are still present."""
        return self.forecasts([seconds], particles)[0]

    def forecasts(self, horizons: Sequence[float], particles: int | None = None) -> list[Cloud]:
        """As `forecast`, for several horizons along the same paths."""
        if self._latest is None:
            raise ValueError("there is nothing to forecast from before the first update")
        if not all(0 <= horizon < math.inf for horizon in horizons):
            raise ValueError(f"horizons must be zero or more, not {list(horizons)}")
        if not self._latest.ids:
            return [self._latest.cloud for _ in horizons]
        cloud, known = self._latest.cloud, self._latest.known
        with seeded(self._seed, Stream.FORECAST, self._updates, *self._apart):
            return roll_forward(self._problem.model, cloud, known, horizons, particles)

    def to_arviz(self) -> Any:
        """`to_datatree()`, as the type that the installed ArviZ takes."""
        return for_arviz(self.to_datatree())

    def to_datatree(self) -> xarray.DataTree:
        """The run so far in ArviZ's groups, with a bounded number of draws."""
        with seeded(self._seed, Stream.RECORD, self._updates):
            return self._recorder.to_tree()

    def snapshot(self) -> dict[str, Any]:
        """All that `update` has changed, as plain data that later updates leave alone."""
        return {
            "roster": self._roster.snapshot(),
            "beliefs": list(self._beliefs),
            "recorder": self._recorder.snapshot(),
            "latest": self._latest,
            "clock": (self._time, self._updates),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Go on exactly as the tracker, built with the same arguments, that gave `snapshot`."""
        self._roster.restore(snapshot["roster"])
        self._beliefs, self._latest = list(snapshot["beliefs"]), snapshot["latest"]
        self._recorder.restore(snapshot["recorder"])
        self._time, self._updates = snapshot["clock"]

    def _give_up(self, time: float) -> None:
        earliest = time - GIVE_UP_STEPS * self._problem.model.time_step
        self._roster.forget_entries_before(earliest)
        if self._latest is None:
            return
        likely = (self._latest.cloud.presence >= GIVE_UP_PRESENCE).tolist()
        # Someone who was never read is followed for as long as the updates keep coming.
        stale = [m.last_read < earliest or self._time < earliest for m in self._roster.members]
        self._drop([slot for slot in range(len(stale)) if stale[slot] or not likely[slot]])

    def _advance(self, reading: Reading) -> None:
        """Predict up to the reading, letting in those known to enter and those first seen."""
        for time, ids in self._roster.entries_until(reading.time).items():
            self._predict(time, reading)
            self._admit([Member(agent) for agent in ids], sight=None)
        self._predict(reading.time, reading)
        if self._problem.sensor.channels is None:
            followed = set(self._roster.ids)
            if new := [agent for agent in reading.ids if agent not in followed]:
                self._admit([Member(agent) for agent in new], align(reading, new))

    def _correct(self, reading: Reading) -> Estimate:
        observation = self._observation(reading)
        updates = self._update(observation)
        statistics = [update.statistics for update in updates]
        cloud = Cloud.pool([update.cloud for update in updates])
        far = self._far(cloud, observation)
        lost = self._lost(cloud, observation, far)
        members = [self._roster.members[slot] for slot in lost]
        restarted = [member.id for member in members]
        if lost:
            self._drop(lost)
            sight = align(reading, restarted)
            self._admit(members, sight)
            updates = self._update(
                align(Reading(reading.time, restarted, sight.values), self._roster.ids)
            )
            cloud = Cloud.pool([update.cloud for update in updates])
        if self._problem.sensor.channels is None:
            self._roster.mark_read(observation.seen, reading.time)
        chains = [update.cloud for update in updates]
        return Estimate(
            reading.time,
            self._roster.ids,
            cloud,
            observation,
            chains,
            statistics,
            restarted,
            sum(far),
            self._roster.known(self._roster.ids),
        )

    def _far(self, cloud: Cloud, observation: Observation) -> list[bool]:
        """For each slot, whether its reading contradicts its estimate."""
        sensor = self._problem.sensor
        if sensor.measures is None:
            return []
        miss = squared_length(cloud.mean(sensor.measures) - observation.values)
        return (observation.seen & (miss > (CONTRADICTION * sensor.noise) ** 2)).tolist()

    def _lost(self, cloud: Cloud, observation: Observation, far: list[bool]) -> list[int]:
        """The slots of agents who are read though thought gone, or far from their readings."""
        sensor = self._problem.sensor
        if not self._method.local or not far:
            return []
        gone = (cloud.presence < 0.5).tolist()
        lost = []
        for slot in observation.seen.nonzero().flatten().tolist():
            member = self._roster.members[slot]
            member.misses = member.misses + 1 if far[slot] else 0
            if gone[slot] or member.misses >= sensor.patience:
                member.misses = 0
                lost.append(slot)
        return lost

    def _observation(self, reading: Reading) -> Observation:
        if (channels := self._problem.sensor.channels) is not None:
            return align(reading, channels)
        return self._roster.observation(reading, self._latest.time if self._latest else -math.inf)

    def _predict(self, time: float, reading: Reading) -> None:
        known = self._roster.known(self._roster.ids)
        start = self._time if self._roster.members else time
        leg = Leg(start, time, known, self._observation(reading), time == reading.time)
        self._each(lambda belief: self._method.predict(self._problem, belief, leg))
        self._time = time

    def _admit(self, members: list[Member], sight: Observation | None) -> None:
        known = self._roster.known([member.id for member in members])
        count = len(members)
        try:
            self._each(lambda b: self._method.admit(self._problem, b, count, known, sight))
        except ImpossibleError as error:
            raise ModelError(f"agent {members[error.slot].id}: {error}") from None
        order = self._roster.add(members)
        if not torch.equal(order, torch.arange(len(order))):
            self._select(order)

    def _update(self, observation: Observation) -> list[Update[Any]]:
        updates = [self._method.update(self._problem, b, observation) for b in self._beliefs]
        self._beliefs = [update.belief for update in updates]
        return updates

    def _drop(self, slots: list[int]) -> None:
        if slots:
            kept = sorted(set(range(len(self._roster.members))) - set(slots))
            self._select(self._roster.keep(kept))

    def _select(self, slots: Tensor) -> None:
        self._each(lambda belief: self._method.select(belief, slots))

    def _each(self, change: Callable[[Any], Any]) -> None:
        self._beliefs = [change(belief) for belief in self._beliefs]
