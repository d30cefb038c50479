"""A site's model of arrivals, and the counts that it learns from: doors', or a run's new ids."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from inference import (
    Array,
    ArrivalProcess,
    ArrivalProgram,
    Estimate,
    Reading,
    Scheduled,
    blaming,
)
from ppl_abm.errors import InputError, warn
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.sources import OTHER_DOORS
from ppl_abm.files.csv_writing import escaped
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.readings.doors import WAYS, channels_of
from ppl_abm.readings.site_clock import Clock
from ppl_abm.readings.timetables import DAY, Timetable
from ppl_abm.runs.blocks import Row
from ppl_abm.scene.schema import WHOLE_FLOOR, CounterSettings
from ppl_abm.space.gates import distance_to_gate, nearest_gate

SETTLING_STEPS = 3  # until then, whoever is new was there before the first reading
SIGHTINGS = 256
JUST_IN = 4.0  # metres from a gate, beyond which a newcomer to a partial view was in already
LISTED, RELISTED = 2 * DAY, 3600.0  # seconds ahead for which events are listed, and how often
UNSTATED_RATE = 1e-6  # people a second, where nothing says that anyone comes
MISSED = 5  # events that never came, from which a timetable is doubted if they are most
OWN_EVENTS = "a model with an arrival_model takes no timetable; put the events in that program"


class Came(NamedTuple):
    """Who came by each entrance, in its last `spans` seconds. Arrays are `[entrances]`."""

    people: Array
    spans: Array
    guessed: Array
    """Where no sensor counted them, so that they are only as many as was usual."""


class Passed(NamedTuple):
    """What one reading showed of the gates."""

    newcomers: dict[str, str]
    """The entrance of each new id."""
    inferred: dict[str, float]
    """The people who are expected to have come by each entrance that is not counted."""
    counts: dict[str, tuple[tuple[str, str], float, float]]
    """For each counter that reported: its gate and direction, the people, and the seconds."""
    followed: Sequence[str]


@dataclass(frozen=True)
class Watch:
    heard: Array
    """When each counter last reported, `[ways, doors]`."""
    sightings: Array
    """Where the latest people were first seen."""
    ids: tuple[str, ...] = ()
    first: float = math.nan
    time: float = math.nan
    events: tuple[int, int] = (0, 0)
    """How many have come, and how many have been given up."""


class SiteArrivals:
    """`doors` has the gate of each inward channel, or None. With no gates and no doors, there is
    one entrance, with an empty name."""

    def __init__(
        self, model: CrowdModel, job: Job, doors: dict[str, str | None], rate: float | None
    ) -> None:
        self._model, self.timetable = model, job.timetable
        gates = list(model.entrances.names)
        loose = [name for name, gate in doors.items() if gate not in gates and not job.sources]
        self.names = [*gates, *(doors[name] or name.removesuffix(" in") for name in loose)] or [""]
        self.names = list(dict.fromkeys(self.names))
        shares = np.zeros(len(self.names))
        shares[: max(len(gates), 1)] = scene_shares(model)
        self.shares = shares if gates else np.full(len(shares), 1 / len(shares))
        own = np.eye(len(shares))
        self._doors = {
            name: own[self.names.index(place)] if place in self.names else self.shares
            for name, gate in doors.items()
            for place in [gate or name.removesuffix(" in")]
        }
        self._ways = {
            channel: (gate or door, way)
            for way in WAYS
            for name, gate in doors.items()
            for door in [name.removesuffix(" in")]
            for channel in [channels_of([door])[WAYS.index(way)]]
        }
        self.passed = Passed({}, {}, {}, ())
        """At the reading that was last `counted`."""
        self._only_doors = job.doors is not None and not job.sources
        self._rates = (rate or UNSTATED_RATE) * self.shares.clip(min=0.01 / len(shares))
        with blaming(model, "arrival_model"):
            program = model.arrival_model()
        self.process: ArrivalProcess | ArrivalProgram = (
            ArrivalProgram(program, len(shares), job.seed)
            if program
            else ArrivalProcess(self._rates)
        )
        self._watch = Watch(np.full((len(WAYS), len(doors)), np.nan), np.zeros((0, 2)))
        self._listed: tuple[Any, ...] = ()
        self.keep_time(job.clock)

    @property
    def sightings(self) -> Array:
        return self._watch.sightings

    @property
    def has_counted(self) -> bool:
        return self._watch.time - self._watch.first >= SETTLING_STEPS * self._model.time_step

    def keep_time(self, clock: Clock | None) -> None:
        if clock and clock.dated and isinstance(self.process, ArrivalProcess):
            self.process.clock = clock.local

    def follow(self, timetable: Timetable | None, time: float, seconds: float = 0.0) -> None:
        """Expect the events of this timetable, from about `time` for at least so many `seconds`."""
        start, self.timetable = (time // RELISTED - 1) * RELISTED, timetable
        key = timetable, timetable and timetable.version, start, seconds
        if not isinstance(self.process, ArrivalProcess):
            if timetable:
                raise InputError(OWN_EVENTS)
        elif key != self._listed:
            listed = timetable.between(start, start + LISTED + seconds) if timetable else []
            events = [Scheduled(at, self.names.index(gate), size) for at, gate, size in listed]
            self._listed, self.process.timetable = key, events

    def counted(self, reading: Reading, estimate: Estimate) -> Came:
        before, time = self._watch, estimate.time
        known = {"", *before.ids}  # a doubtful track has no id yet
        new = [slot for slot, person in enumerate(estimate.ids) if person not in known]
        points = estimate.cloud.mean("position")[new].numpy() if new else before.sightings[:0]
        first = time if math.isnan(before.first) else before.first
        sightings = np.concatenate([before.sightings, points])[-SIGHTINGS:]
        self._watch = replace(
            before, sightings=sightings, ids=tuple(estimate.ids), first=first, time=time
        )
        gaps = np.full(len(self.names), np.nan_to_num(time - before.time))
        gates, sources = self._model.scene.entrances, source_of(self._model, points)
        by_ids = estimate.numbers is None or (estimate.fused and not self._model.scene.gates)
        newcomers = {
            estimate.ids[slot]: gates[source].name if gates else WHOLE_FLOOR
            for slot, source, point in zip(new, sources.tolist(), points, strict=True)
            if self.has_counted and (estimate.numbers is None or estimate.fused)
            if by_ids or not gates or distance_to_gate(point, gates[source]) < JUST_IN
        }
        self.passed = Passed(newcomers, {}, {}, estimate.ids)
        if by_ids:
            if self._doors:
                self._at_doors(reading, estimate)
            people = np.bincount(sources, minlength=len(gaps))
            return Came(people * float(self.has_counted), gaps * self.has_counted, gaps < 0)
        people, spans, counted = self._at_doors(reading, estimate)
        guessed = ~counted & (not self._only_doors)
        fused = estimate.fused if self._model.scene.gates else None
        rates = self._rates if not fused or fused.arrival_rates is None else fused.arrival_rates
        self.passed.inferred.update(zip(self.names, (rates * gaps).tolist(), strict=True))
        return Came(
            np.where(guessed, rates * gaps, people), np.where(guessed, gaps, spans), guessed
        )

    def learn(self, time: float, came: Came) -> list[Row]:
        """It gives the rows of `events.csv`."""
        self.follow(self.timetable, time)
        rows: list[Row] = []
        for (due, gate, _), state, delay, people in self.process.learn(time, *came[:2]):
            size = "" if math.isnan(people) else round(people)
            rows.append((time, escaped(self.names[gate]), due, state, round(delay, 1), size))
            came_, missed = self._watch.events
            events = came_ + (state == "arrived"), missed + (state == "cancelled")
            self._watch = replace(self._watch, events=events)
            if state == "cancelled" and events[1] == MISSED > events[0]:
                warn(
                    f"by time {time:.10g}, {MISSED} of the timetable's events have brought nobody, "
                    f"and only {events[0]} have come; are its gates and its clock right?"
                )
        return rows

    def snapshot(self) -> Any:
        return self._watch, self.process.snapshot()

    def restore(self, snapshot: Any) -> None:
        self._watch = snapshot[0]
        self.process.restore(snapshot[1])

    def _at_doors(self, reading: Reading, estimate: Estimate) -> tuple[Array, Array, Array]:
        """The people, the spans, and whether each entrance has ever been counted."""
        read = {
            name: count
            for part in reading.parts()
            if part.values.dim() == 1
            for name, count in zip(part.ids, part.values.tolist(), strict=True)
        }
        counts = np.array([read.get(name, np.nan) for name in self._ways]).reshape(len(WAYS), -1)
        spans = np.where(counts >= 0, np.nan_to_num(reading.time - self._watch.heard), 0)
        heard = np.where(np.isnan(counts), self._watch.heard, reading.time)
        self._watch = replace(self._watch, heard=heard)
        bias = np.array([[estimate.statistics[0].get(f"bias_{way}", math.nan)] for way in WAYS])
        usual = (self._model.scene.counters or CounterSettings()).detection
        people = np.where(spans > 0, counts, 0) / np.where(bias > 0, bias, usual)
        for (name, way), count, span in zip(
            self._ways.items(), people.flat, spans.flat, strict=True
        ):
            if span and way[0] != OTHER_DOORS:
                self.passed.counts[name] = way, float(count), float(span)
        shares = np.reshape([*self._doors.values()], (-1, len(self.names)))
        # Two counters of one gate may report apart, and each then stands for its part of the time.
        counters = (np.isfinite(heard[0]) @ shares).clip(min=1e-9)
        return people[0] @ shares, spans[0] @ shares / counters, counters > 1e-9


def scene_rate(model: CrowdModel) -> float:
    """The arrivals a second that the scene states, or zero."""
    return float(getattr(model.parameters, "arrival_rate", 0.0))


def scene_shares(model: CrowdModel) -> Array:
    return model.entrances.share.numpy() if len(model.entrances) else np.ones(1)


def source_of(model: CrowdModel, points: Array) -> Array:
    gates = model.scene.entrances
    return nearest_gate(points, gates) if gates and len(points) else np.zeros(len(points), int)
