"""Counts at some nodes of a road graph, and perhaps a few phones, to the occupancy of all nodes."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from inference import Reading, State
from inference.compiled import Array
from inference.correspondence.group_filter import ASTRAY, Crowds, GroupFilter, Groups
from inference.correspondence.kernel_filter import KernelFilter, Kernels
from inference.correspondence.sampler import Counts, PrintedSampler, Sampler
from inference.inspection import inspect
from inference.program import run_step
from inference.runtime import seeded
from inference.tracker import Stream
from ppl_abm.errors import InputError, require_range
from ppl_abm.followers.occupancy import OCCUPANCY_TABLES, occupancy_forecast_rows, occupancy_rows
from ppl_abm.followers.protocol import Job, Moment, Outcome, Rows
from ppl_abm.followers.road_people import People, with_known_rendezvous
from ppl_abm.followers.road_record import RoadRecord
from ppl_abm.followers.road_settings import METHOD, PaperSettings, checked_settings
from ppl_abm.limits import LEAST_NOISE, check_particles
from ppl_abm.models.evacuation import Evacuation
from ppl_abm.models.evacuation_timer import with_stay_timer
from ppl_abm.models.evacuation_worlds import warn_of_pieces
from ppl_abm.models.loading import build_model, model_class
from ppl_abm.scene import CounterSettings
from ppl_abm.sensors.counts import count_log_likelihood, place_of, require_known_sensors

CHAINS, DRAWS, FEWEST_DRAWS_A_CHAIN = 4, 512, 64
# Unless told, particles times people is kept near this, within the two bounds.
USUAL_CELLS, FEWEST_PARTICLES, MOST_PARTICLES = 1_000_000, 100, 1000
# Likewise for thinning times people. It is small crowds that mix slowly, and they are cheap.
USUAL_MOVES, LEAST_THINNING, MOST_THINNING = 100_000, 8, 256
# A model that has not come to rest after so many steps without a reading is left as it is.
LONGEST_GAP = 2000
FARTHEST_PHONE = 10  # noise deviations from every node, beyond the longest street


def build(job: Job) -> RoadFollower:
    return RoadFollower(job)


class RoadFollower:
    tables = (*OCCUPANCY_TABLES, "occupancy_forecasts.csv")

    def __init__(self, job: Job) -> None:
        given, kind = checked_settings(job), model_class(job.model, job.scene)
        assert issubclass(kind, Evacuation)
        scene = with_known_rendezvous(kind.completed(job.scene), job.known)
        self._job = job
        self._model = build_model(with_stay_timer(kind) if job.joint else kind, scene, job.noise)
        inspect(self._model)
        warn_of_pieces(self._model)
        self._graph, self._counters = self._model.graph, scene.counters or CounterSettings()
        self.scene = self._model.scene.model_copy(update={"counters": self._counters})
        if job.phones:
            require_range("noise", self.scene.sensor.noise, LEAST_NOISE)
        require_known_sensors(job.preview, job.source, self._counters, self._graph.index)

        self._people = People.read(self._model, job.known, job.phones)
        agents = len(self._people)
        usual = min(max(USUAL_CELLS // agents, FEWEST_PARTICLES), MOST_PARTICLES)
        particles = given.particles or usual
        check_particles(particles, agents)
        chains = job.chains or CHAINS
        draws = max(DRAWS // chains, FEWEST_DRAWS_A_CHAIN)
        usual = min(max(USUAL_MOVES // agents, LEAST_THINNING), MOST_THINNING)
        thinning = given.most_thinning or usual
        sampler = Sampler(chains, draws, informed=not job.joint, most_thinning=thinning)
        with seeded(job.seed, Stream.FILTER):
            state = self._people.draw(self._model, particles)
        self._filter: Any  # of the same kind as the belief
        if isinstance(given, PaperSettings):
            sampler = PrintedSampler(draws=particles) if given.printed else sampler
            neighbours = self._graph.matrix(by_length=False)
            self._filter = KernelFilter("node", neighbours, given.rolloff, sampler)
            self._belief: Any = Kernels.broad(state)
        else:
            self._filter = GroupFilter("node", len(self._graph.names), sampler)
            self._belief = Groups.evenly(state, self._people.together())
        self._slots = {person: slot for slot, person in enumerate(self._people.ids)}
        self._record = RoadRecord()
        self.settings: dict[str, Any] = {
            "model": kind.name if kind is Evacuation else kind.__name__,
            "method": METHOD,
            "joint": job.joint,
            "chains": sampler.chains,
            **given.model_dump(),
            "particles": particles,
            "most_thinning": thinning,
        }

    def update(self, moment: Moment) -> Rows:
        time, (crowds, people) = moment.reading.time, self.take_in(moment)
        with seeded(self._job.seed, Stream.FORECAST, self._record.tally["updates"]):
            return occupancy_rows(time, self._chances(people)) | self._forecast_rows(time, crowds)

    def take_in(self, moment: Moment) -> tuple[Crowds, Array]:
        """An update without its rows: the draws, and their occupancy `[chains, draws, nodes]`."""
        time, number = moment.reading.time, self._record.tally["updates"] + 1
        if time < 0:
            raise InputError(f"an evacuation starts at time 0, but there is a reading at {time:g}")
        read = self._usable(moment.reading)
        nodes = np.array([self._node_of(sensor) for sensor in read], np.int64)
        places, counter = np.unique(nodes, return_inverse=True)
        random = np.random.default_rng((self._job.seed, Stream.FILTER, number))
        with seeded(self._job.seed, Stream.FILTER, number):
            self._belief = replace(self._belief, state=self._run_until(self._belief.state, time))
            restarts = self._locate(moment.phones, random) if moment.phones else 0
            counts = self._counts(places, counter, np.array(list(read.values())))
            self._belief, crowds = self._filter.update(self._belief, counts, random)
        people, found = self._occupancy(crowds, crowds.state), crowds.correspondence
        with seeded(self._job.seed, Stream.RECORD, number):
            self._record.add_statistics(time, found.statistics, restarts)
            if read:
                self._record.add_counts(time, read, found.totals[..., counter], self._counters)
            self._record.add_uncounted(time, self._graph.names, people)
        cases = np.array(
            [f"{count:g} at '{name}' at time {time:g}" for name, count in read.items()]
        )
        self._record.note("unexplained", cases[found.set_aside[counter]].tolist())
        return crowds, people

    def finish(self) -> Outcome:
        self._record.warn(self._job.phones)
        return Outcome(self._record.to_tree(), self._record.totals())

    def snapshot(self) -> tuple[Any, ...]:
        return self._belief, list(self._slots), self._record.snapshot()

    def restore(self, snapshot: tuple[Any, ...]) -> None:
        self._belief, ids, record = snapshot
        self._slots = {person: slot for slot, person in enumerate(ids)}
        self._record.restore(record)

    def _run_until(self, state: State, time: float) -> State:
        """People move in whole steps, so a reading between two sees the earlier."""
        last = math.floor(time + 1e-9)
        for _ in range(min(last - round(state.time), LONGEST_GAP)):
            if self._model.is_over(state):
                break
            state = run_step(self._model, state, self._model.time_step)
        return state.at(last)

    def _node_of(self, sensor: str) -> int:
        return self._graph.index[place_of(sensor, self._counters, self._graph.index)]

    def _usable(self, reading: Reading) -> dict[str, float]:
        """A live feed goes on past a sensor that the scene lacks. A negative count is missing."""
        usable = {}
        for sensor, count in zip(reading.ids, reading.values.flatten().tolist(), strict=True):
            if sensor not in self._counters.places and sensor not in self._graph.index:
                self._record.note("unknown_sensors", [f"'{sensor}' is no counter or node"])
            elif 0 <= count < math.inf:
                usable[sensor] = round(count)
        return usable

    def _counts(self, places: Array, counter: Array, values: Array) -> Counts:
        law = self._counters.detection, self._counters.false_alarms

        def log_likelihood(place: int, totals: Array) -> Array:
            read = values[counter == place, None]  # two sensors may watch one node
            fit: Array = count_log_likelihood(read, totals, *law).sum(0)
            return fit

        return Counts(places, log_likelihood)

    def _locate(self, phones: Reading, random: np.random.Generator) -> int:
        """A new id is given to someone who has none yet."""
        misses = ((phones.values.numpy()[:, None] - self._graph.points) ** 2).sum(-1)
        reach = self._graph.lengths.max() + FARTHEST_PHONE * self.scene.sensor.noise
        near = dict(zip(phones.ids, (misses.min(-1) <= reach**2).tolist(), strict=True))
        self._record.note("off_the_roads", [person for person in near if not near[person]])
        for person in filter(near.get, near):
            if len(self._slots) < len(self._people):
                self._slots.setdefault(person, len(self._slots))
        self._record.note("unknown_phones", [p for p in near if near[p] and p not in self._slots])
        rows = [row for row, person in enumerate(near) if near[person] and person in self._slots]
        if not rows:
            return 0
        agents = np.array([self._slots[phones.ids[row]] for row in rows])
        fit = np.where(
            self._model.inhabited, -0.5 * misses[rows] / self.scene.sensor.noise**2, -np.inf
        )
        # An unknown start is anywhere alike, so drawing it from the reading wastes no particle.
        at_start = not (self._belief.state.time or self._record.tally["updates"])
        astray = np.where(at_start & np.isnan(self._people.known["start"][agents]), 1.0, ASTRAY)
        self._belief, moved = self._filter.locate(
            self._belief, agents, fit, astray, self._model.relocated, random
        )
        return int(moved)

    def _forecast_rows(self, time: float, crowds: Crowds) -> Rows:
        rows: Rows = {}
        state = crowds.state
        for horizon in sorted(self._job.horizons):
            state = self._run_until(state, time + horizon)
            ahead = self._chances(self._occupancy(crowds, state))
            for name, more in occupancy_forecast_rows(time, horizon, ahead).items():
                rows.setdefault(name, []).extend(more)
        return rows

    def _occupancy(self, crowds: Crowds, state: State) -> Array:
        return crowds.occupancy(state.node, len(self._graph.names))

    def _chances(self, people: Array) -> list[tuple[str, Array]]:
        by_node = people.reshape(-1, people.shape[-1]).T
        laws = [np.bincount(draws) / len(draws) for draws in by_node]
        return list(zip(self._graph.names, laws, strict=True))
