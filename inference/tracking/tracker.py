"""The online loop: it owns the clock and the population, and drives any method."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from enum import IntEnum
from functools import partial
from typing import TYPE_CHECKING, Any

from inference.choosing import default_method
from inference.cloud import Cloud
from inference.contract import Model, Reading, Sensor
from inference.detections.association import Association
from inference.errors import Approximation, ModelError, warn_once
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
from inference.filtering.population import Followed
from inference.filtering.predictive import DRAWS
from inference.filtering.recorder import Recorder
from inference.filtering.roster import Roster
from inference.filtering.trees import for_arviz
from inference.fusion.fusion import Fusion
from inference.fusion.readers import as_named
from inference.fusion.routing import counts_first, leading_sensors, sources_of
from inference.fusion.unseen import Unseen
from inference.kalman.ukf import LocalUKF
from inference.method import Counting, Method, Problem
from inference.occupancy import Numbers
from inference.particles.smc import LocalSMC
from inference.runtime import seeded
from inference.tracing.inspection import Structure, may_need_context, structure_of
from inference.tracing.program import starting_at

if TYPE_CHECKING:
    import xarray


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
        sensor: The law of a reading; or several sources, as a sensor for each name. Their
            readings then each have a `source`, and may share a time.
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
        unseen: For several sources: how to follow agents whom none of them sees. By default
            `Unseen()`, if any has a `field_of_view` or channels.
    """

    give_up_steps = 2000
    """An agent is given up after this many of the model's steps without a reading."""

    def __init__(
        self,
        model: Model,
        sensor: Sensor | Mapping[str, Sensor],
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
        unseen: Unseen | None = None,
    ) -> None:
        if chains < 1 or seed < 0:
            raise ValueError(f"need chains >= 1 and seed >= 0, not {chains} and {seed}")
        if isinstance(sensor, Sensor) and sensor.field_of_view:
            sensor = {"": sensor}
        self._sources, self._unseen = {} if isinstance(sensor, Sensor) else dict(sensor), unseen
        if not isinstance(sensor, Sensor):
            sensor, beside = leading_sensors(self._sources, method, beside, bool(known or agents))
        self._given = model, sensor, method, beside, as_known(known), chains, audit
        self._bare_until, self._seed, self._agents = bare_until, seed, agents
        self._apart = (first_chain,) if first_chain else ()
        self._readings, self._sources_read = 0, list[str | None]()
        self._latest: Estimate | None = None
        self._fusion: Fusion | None = None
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
        fused, finder = bool(self._sources) and not beside, None
        if fused and isinstance(method, Association):
            finder, method = method, method.filter
        method = method or default_method(model, sensor, structure).method
        # The evidence of a value must not depend on how many others are weighed beside it.
        scale = 1.0 if self._bare_until is None else math.inf
        self._problem = problem = Problem(model, sensor, structure, beside, scale=scale)
        self._method: Method[Any] = method
        check_shared(problem, method)
        check_sensor(
            replace(problem, sensor=sensor if sensor.channels is None else beside or sensor)
        )
        check_known(model, structure, known)
        finds_agents = getattr(method, "finds_agents", False)
        if sensor.channels is None and not finds_agents:
            check_blocks(model, known)
        with seeded(self._seed, Stream.INIT, *self._apart):
            given = Roster(known), self._agents, self._bare_until
            self._population = Followed(problem, method, chains, *given)
            if fused:
                find = partial(_finding, model, finder or method, self._seed)
                self._fusion = Fusion(
                    self._population, self._sources, self._unseen, find, self._doubt
                )
        if beside and not (isinstance(method, Counting) and sensor.channels is not None):
            raise ModelError("a sensor beside another needs Correspondence or Kriging")
        if self._population.opens_tracks and (known or self._agents or chains > 1):
            raise ValueError("a method that opens tracks takes no `known`, `agents` or `chains`")
        if not finds_agents:
            check_population(sensor, known, structure.size or self._agents)
        self._recorder = Recorder(problem)
        self._intake = Intake(problem, getattr(method, "reads_parts", False), self._doubt)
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
        sources, before = sources_of(reading, self._sources), self._latest
        again = self._fusion and before and reading.time == before.time
        if not (again and set(sources).isdisjoint(self._sources_read)):
            check_time(reading.time, before.time if before else -math.inf)
        if self._sources and self._given[3]:
            reading = counts_first(reading, self._sources)
        if not self._readings:
            self._meet(reading)
        with starting_at(reading.time):
            self._latest, doubts = self._update_by(reading)
        self._readings += 1
        self._sources_read = self._sources_read * bool(again) + sources
        for found in doubts:
            self._doubt(found)
        return self._latest

    def _update_by(self, reading: Reading) -> tuple[Estimate, list[Approximation]]:
        population, longest = self._population, self.give_up_steps * self._problem.model.time_step
        # Nothing is predicted across a longer gap.
        before = (
            self._latest if self._latest and reading.time - self._latest.time <= longest else None
        )
        start = None
        if self._audits and before and population.latest:
            start = population.latest, population.beliefs[0]
        with seeded(self._seed, Stream.FILTER, self._readings, *self._apart):
            if self._fusion:
                estimate = self._fusion.update(reading, longest)
            else:
                if population.opens_tracks:
                    reading = replace(reading, ids=[*map(str, range(len(reading.values)))])
                reading = self._intake.checked(reading, population.roster)
                population.advance(reading, longest)
                estimate = population.correct(reading)
        if self._bare_until is None:
            with seeded(self._seed, Stream.RECORD, self._readings):
                if self._fusion:
                    self._recorder.add(
                        before, *self._fusion.by_one_source(estimate, self._readings)
                    )
                else:
                    self._recorder.add(before, estimate, population.updates)
        population.updates = updates = [replace(u, predicted=None) for u in population.updates]
        doubts = [each for update in updates for each in update.approximations]
        if self._audits and population.latest:
            auditor = Auditor(self._problem, self._method, start, population.latest, updates[0])
            with seeded(self._seed, Stream.AUDIT, self._readings, *self._apart):
                self._audits, more = auditor.watch(self._audits)
            doubts += more
        return estimate, doubts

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
            chains = [
                method.numbers_ahead(self._problem, each, rising)
                for each in self._population.updates
            ]
        return [Numbers.pool([chain[rising.index(h)] for chain in chains]) for h in horizons]

    def to_arviz(self) -> Any:
        """`to_datatree()` as an `InferenceData` or a `DataTree`, to suit the installed ArviZ."""
        return for_arviz(self.to_datatree())

    def to_datatree(self) -> xarray.DataTree:
        """The run so far in ArviZ's groups, with a bounded number of draws."""
        with seeded(self._seed, Stream.RECORD, self._readings):
            beliefs, draw = self._population.beliefs, getattr(self._method, "shared", None)
            if self._fusion and self._latest:
                beliefs, draw = [self._latest] * len(beliefs), self._fusion.shared
            return self._recorder.to_tree([draw(b, DRAWS) for b in beliefs] if draw else [])

    def forget_before(self, time: float) -> None:
        """Drop the statistics and draws of earlier times from `to_arviz`. No estimate changes."""
        if self._latest:
            self._recorder.forget_before(time)

    def snapshot(self) -> dict[str, Any]:
        """The tracker's state, as plain data that later updates do not change."""
        if self._trial is None:
            return {}
        return {
            "trial": self._trial,
            "population": self._population.snapshot(),
            "beliefs": list(self._population.beliefs),
            "fusion": self._fusion and self._fusion.snapshot(),
            "recorder": self._recorder.snapshot(),
            "latest": (self._latest, self._readings, self._sources_read),
            "approximations": self.approximations,
            "audits": self._audits,
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Go on exactly from a `snapshot` of a tracker that was built with the same arguments."""
        if not snapshot:
            return
        if (trial := tuple(snapshot["trial"])) != self._trial:
            self._build(structure_of(self._given[0], *trial), trial)
        self._population.restore(snapshot["population"], snapshot["beliefs"])
        if self._fusion:
            self._fusion.restore(snapshot["fusion"])
        self._recorder.restore(snapshot["recorder"])
        self._latest, self._readings, self._sources_read = snapshot["latest"]
        self._audits = snapshot["audits"]
        self._approximations.clear()
        self._approximations |= {(a.cause, a.site): a for a in snapshot["approximations"]}

    def _origin(self, horizons: Sequence[float]) -> Estimate:
        if self._latest is None:
            raise ValueError("there is nothing to forecast from before the first update")
        if not all(0 <= horizon < math.inf for horizon in horizons):
            raise ValueError(f"horizons must be zero or more, not {list(horizons)}")
        return self._latest


def _finding(model: Model, method: Method[Any], seed: int, sensor: Sensor) -> Tracker:
    """The tracker that gives ids to one source's detections."""
    sensor = copy(sensor)
    sensor.field_of_view = None
    if not isinstance(method, Association):
        weighs = isinstance(method, LocalSMC | LocalUKF)
        method = Association(method if weighs else default_method(model, as_named(sensor)).method)
    return Tracker(model, sensor, method, seed=seed, bare_until={}, audit=False)
