"""Passes readings to a tracker one time at a time, and turns its estimates into a run's rows."""

import math
from collections import Counter
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, replace
from itertools import compress
from typing import Any

import torch

from inference import Estimate, Reading, Smoother, UnsuitedError, holding, seeded
from ppl_abm.errors import InputError, warn
from ppl_abm.estimation import rows as tables
from ppl_abm.estimation.alerts import Alerts, chances_over
from ppl_abm.estimation.arrivals import SiteArrivals, scene_rate
from ppl_abm.estimation.habits import Habits
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.lingering import LearnedLingering
from ppl_abm.estimation.numbers import NumberForecaster
from ppl_abm.estimation.occupancy import OCCUPANCY_TABLES, forecast_rows, occupancy_rows
from ppl_abm.estimation.queues import Queues
from ppl_abm.estimation.roll_call import RollCall
from ppl_abm.estimation.setups import setup_for, with_smc
from ppl_abm.estimation.source_rows import SourceRows
from ppl_abm.estimation.summary import Ahead, People, Summary, middle_values, occupancies, reported
from ppl_abm.estimation.traffic import GateTraffic
from ppl_abm.estimation.troubles import TALLIED, warn_of_troubles
from ppl_abm.files.users_code import users_files
from ppl_abm.limits import UNSAMPLED, check_memory, check_particles, memory_allowed
from ppl_abm.models.base import units_of
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.readings.site_clock import Clock
from ppl_abm.runs.blocks import Row
from ppl_abm.runs.checkpoints import code_hash
from ppl_abm.runs.layout import SOURCE_TABLES
from ppl_abm.runs.protocol import Outcome, Rows

FARTHEST_PHONE = 10  # noise deviations from every node, beyond the longest street


class Follower:
    """Follows a job's readings, of any kind and by any method. It is a run's `RowSource`."""

    def __init__(self, job: Job) -> None:
        self.job, self.setup = job, (setup := setup_for(job))
        self.scene, self.settings = setup.model.scene, setup.settings
        self.units = units_of(type(setup.model))
        self._samples = self.settings.get("particles", 1) * setup.runs * (job.kind != "counts")
        self._samples *= self.settings.get("values", 1)
        self._room = memory_allowed()
        if job.preview is not None and len(job.preview):
            self._check_size(job.preview["time"].value_counts().max())
        self._tracker, self._smoother = setup.tracker(job), None
        if job.lag:
            problem = setup.model, setup.sensor, setup.method, job.lag
            self._smoother = Smoother(*problem, seed=job.seed, chains=setup.runs, **setup.options)
        self.arrivals, self.numbers, self._routes = None, None, None
        self._traffic, self._queues = None, None
        if isinstance(model := setup.model, CrowdModel):
            if job.kind != "counts" or job.doors is not None:
                self._traffic = GateTraffic(self.scene, job)
            if job.kind != "counts" and self.scene.exits and self.units["length_unit"] == "m":
                self._queues = Queues(self.scene)
            rate = self.settings.get("arrival_rate") or scene_rate(model)
            self.arrivals = SiteArrivals(model, job, setup.entrances, rate)
            self._routes = model.learned_routes if job.kind != "counts" else None
            if job.horizons:
                walks = self.settings.get("particles") if job.kind == "counts" else None
                self.numbers = NumberForecaster(model, self.arrivals, job, walks)
        elif job.timetable:
            raise InputError("a timetable needs a floor with gates, and not roads")
        self.tables = (
            *tables.PEOPLE_TABLES * isinstance(setup.model, CrowdModel),
            *OCCUPANCY_TABLES,
            *["occupancy_forecasts.csv"] * (job.kind == "counts" or bool(job.horizons)),
            *["arrival_forecasts.csv"] * bool(self.numbers and self.numbers.far),
            *["events.csv"] * bool(job.timetable),
            *["flows.csv"] * bool(self._traffic),
            *["walks.csv"] * bool(self._traffic and self._traffic.follows_people),
            *["queues.csv"] * bool(self._queues),
            *SOURCE_TABLES * bool(job.sources),
            *["smoothed.csv"] * bool(job.lag),
            *["parameters.csv"] * ("learn" in self.settings),
            *["alerts.csv"] * bool(self.scene.capacities),
        )
        self.alerts = Alerts(self.scene)
        self._events: list[Row] = []
        self._habits = Habits(setup.model, job) if job.kind in ("tracks", "sources") else None
        self.lingering = None  # the EnKF's readings move no behaviour, so they show none
        if (
            job.kind == "tracks"
            and self.settings["method"] != "enkf"
            and isinstance(setup.model, CrowdModel)
        ):
            self.lingering = LearnedLingering(setup.model)
        self._sources = SourceRows(setup.sources) if job.sources else None
        self._roll = RollCall(self.scene, job) if job.sources or job.doors is not None else None
        self._slots = {person: slot for slot, person in enumerate(setup.people)}
        self._tally: Counter[str] = Counter()
        self._first: dict[str, str] = {}
        """The first case of each fault, for its warning."""

    @property
    def latest(self) -> Estimate | None:
        return self._tracker.latest

    @property
    def approximations(self) -> list[dict[str, Any]]:
        return [*map(asdict, self._tracker.approximations)]

    def update(self, reading: Reading) -> Rows:
        """Take in a reading, and give the rows of every table for its time."""
        rows, estimate = self.rows(self.summarise(reading)), self.latest
        assert estimate
        if self._sources:
            rows |= self._sources.rows(estimate)
        if estimate.shared:
            rows["parameters.csv"] = list(tables.parameter_rows(self.setup.model, estimate))
        if self._smoother:
            with self._replaying():
                rows["smoothed.csv"] = list(tables.smoothed_rows(self._smoother.update(reading)))
        return rows

    def summarise(self, reading: Reading) -> Summary:
        """Take in a reading, and work out what is to be reported and forecast."""
        estimate, model, horizons = self.take_in(reading), self.setup.model, self.job.horizons
        people, paths, numbers = None, {}, self.numbers
        near = self.job.near(model)
        with seeded(self.job.seed), holding(middle_values(estimate)):
            if isinstance(model, CrowdModel) and estimate.ids:
                paths = dict(zip(near, self._tracker.forecasts(near) if near else [], strict=True))
                people = People.of(model, estimate, paths)
                people = numbers.with_far_places(people) if numbers else people
            if estimate.numbers:
                now = dict(zip(estimate.numbers.places, estimate.numbers.chances(), strict=True))
            else:
                now = dict(occupancies(model, estimate.cloud))
            own = {}
            if horizons and self.job.kind == "counts" and self.job.doors is None:
                own = dict(zip(horizons, self._tracker.forecast_numbers(horizons), strict=True))
            later = numbers.forecasts(estimate, paths, own) if numbers else Ahead(own, {}, {})
        gates: Rows = {"events.csv": self._events}
        if self._traffic and self.arrivals:
            gates |= self._traffic.rows(estimate.time, self.arrivals.passed, people)
        if self._queues:
            gates["queues.csv"] = self._queues.rows(estimate.time, people)
        return Summary(estimate.time, people, now, later, gates)

    def rows(self, summary: Summary) -> Rows:
        """The rows of a summary, with any alerts that it raises or ends."""
        time, now, (later, arrivals, scanned) = (
            summary.time,
            summary.occupancy.items(),
            summary.ahead,
        )
        rows = occupancy_rows(time, now)
        if summary.people and summary.people.ids:
            rows |= tables.people_rows(self.setup.model, time, summary.people)
        further = {
            "occupancy_forecasts.csv": forecast_rows(time, later.items()),
            "arrival_forecasts.csv": [
                row for row in forecast_rows(time, arrivals.items()) if row[1]
            ],
            **summary.gates,
        }
        rows |= {name: own for name, own in further.items() if own}
        if self.scene.capacities:
            chances = chances_over(self.scene, now, later.items())
            chances = {place: scanned.get(place, {}) | own for place, own in chances.items()}
            rows |= self.alerts.rows(time, chances, summary.occupancy)
        return rows

    def take_in(self, reading: Reading) -> Estimate:
        """Update the belief by a reading, and report nothing."""
        self._check_size(len(reading.values))
        if self._roll:
            for part in reading.parts():
                self._roll.hear(part)
        if self.job.kind == "counts":
            reading = self._usable(reading)
        elif self._habits:
            reading = Reading.together([*map(self._of_source, reading.parts())])
        with self._replaying():
            estimate = self._tracker.update(reading)
        if self.arrivals:
            came = self.arrivals.counted(reading, estimate)
            came = self.numbers.learn(estimate, came) if self.numbers else came
            self._events = self.arrivals.learn(estimate.time, came)
        if self._routes:
            shown = reported(estimate) if estimate.ids else []
            slots = [slot for slot in shown if estimate.ids[slot]]
            self._routes.learn(estimate.time, estimate.ids, estimate.cloud, slots)
        if self.lingering:
            self.lingering.learn(estimate)
        statistics = estimate.statistics[0]
        named = reading.parts() if self.job.sources else [reading.beside or reading]
        self._tally.update({name: int(statistics[name]) for name in TALLIED if name in statistics})
        self._tally.update(
            frames=1,
            counts=len(reading.ids) * (self.job.kind == "counts"),
            rows=sum(len(each.values if self.job.sources else each.ids) for each in named),
            restarts=len(estimate.restarted),
            contradictions=estimate.contradictions,
        )
        for name in estimate.set_aside:
            count = float(reading.values[list(reading.ids).index(name)])
            self._first.setdefault("unexplained", f"{count:g} at '{name}' at time {reading.time:g}")
        return estimate

    def finish(self) -> Outcome:
        tree = self._tracker.to_datatree()
        statistics = tree["sample_stats"].to_dataset()
        totals = warn_of_troubles(self.job.kind, self.scene, self._tally, self._first, statistics)
        if self._roll:
            self._roll.name_the_unheard()
        if "failures" in statistics and (failed := int(statistics["failures"].sum())):
            warn(f"the filters of {failed} values of the parameters failed, and they got no weight")
        last = self._smoother.finish() if self._smoother else []
        rows: Rows = {"smoothed.csv": [*tables.smoothed_rows(last)]} if last else {}
        learned = None
        if self._routes:
            learned = self.scene.model_copy(update={"routes": self._routes.tallies()})
        return Outcome(tree, totals, rows, learned)

    def keep_time(self, clock: Clock | None) -> None:
        """A feed's clock is known only once its first row has come."""
        self.job = replace(self.job, clock=clock)
        if self.arrivals:
            self.arrivals.keep_time(clock)

    def forget_before(self, time: float) -> None:
        self._tracker.forget_before(time)

    def snapshot(self) -> Any:
        notes = list(self._slots), dict(self._tally), dict(self._first), self.alerts.states
        return {name: part.snapshot() for name, part in self._parts().items()}, *notes

    def restore(self, snapshot: Any) -> None:
        parts, people, tally, first, self.alerts.states = snapshot
        for name, part in self._parts().items():  # a what-if has no use for a run's smoother
            part.restore(parts[name])
        self._slots = {person: slot for slot, person in enumerate(people)}
        self._tally, self._first = Counter(tally), dict(first)

    def instead(self, refusal: UnsuitedError) -> "Follower":
        """A new follower with SMC, if the method that refused was only the default."""
        if (job := with_smc(self.job, self.settings, refusal)) is None:
            raise refusal
        warn(f"{job.refusal}; so the run starts again from its first reading, with SMC")
        return Follower(replace(job, preview=None))

    def code(self) -> str:
        """A hash of the code in use. Call it before any update, which may change a model."""
        model, method = self.job.model, self.job.method
        by_name = method is None or (isinstance(method, str) and ":" not in method)
        own = None if by_name else self.setup.method
        return code_hash(*users_files(model, method), model=self.setup.model, method=own)

    def _parts(self) -> dict[str, Any]:
        """The parts that change as readings come. Each has `snapshot` and `restore`."""
        parts = (
            self._tracker,
            self._smoother,
            self.arrivals,
            self.numbers,
            self._routes,
            self.lingering,
            self._habits,
            self._sources,
            self._roll,
            self._traffic,
            self._queues,
        )
        return {type(part).__name__: part for part in parts if part}

    def _replaying(self) -> AbstractContextManager[None]:
        """For a filter that takes past steps again, which must not meet routes learned since."""
        most = self.settings["window"] if "learn" in self.settings else 1
        return self._routes.as_they_were(most) if self._routes else nullcontext()

    def _check_size(self, people: int) -> None:
        check_particles(self._samples, people)
        if self._samples:
            samples = self.settings.get("particles", UNSAMPLED) * self.setup.runs
            samples *= self.settings.get("values", 1)
            check_memory(samples, people, len(self.scene.gates), self._room)

    def _of_source(self, part: Reading) -> Reading:
        """One source's reading, as its sensor takes it."""
        assert self._habits
        if self.job.sources and part.source is None:  # a feed's time whose rows were all bad
            part = replace(part, source=next(iter(self.setup.sources)))
        kind = self.job.sources.get(part.source or "", "tracks")
        if kind not in ("doors", "counts"):
            return self._habits.allowed_for(part) if len(part.ids) == len(part.values) else part
        channels = self.setup.sources[part.source or ""].channels or ()
        if kind == "doors":
            return self._habits.with_other_doors(part, channels)
        return self._kept("unknown_sensors", part, [name in channels for name in part.ids])

    def _usable(self, reading: Reading) -> Reading:
        """The counts without those that are negative, or from a counter that the scene lacks."""
        channels = set(self.setup.sensor.channels or ())
        known = self._kept("unknown_sensors", reading, [name in channels for name in reading.ids])
        if self.job.doors is not None:  # here a negative count is an unknown one
            return known
        counts = known.values.flatten()
        known = replace(known, values=torch.where(counts >= 0, counts, math.nan))
        usable = self._kept("missing", known, known.values.isfinite().tolist())
        if self.scene.graph is None:
            return usable
        if (time := reading.time) < 0:
            raise InputError(f"an evacuation starts at time 0, but there is a reading at {time:g}")
        beside = reading.beside and self._on_the_roads(reading.beside)
        return replace(usable, values=usable.values.round(), beside=beside)

    def _on_the_roads(self, phones: Reading) -> Reading:
        """The phones that are near a road, renamed by slot. A new id takes the next free slot."""
        graph = self.scene.graph
        assert graph
        nearest = torch.cdist(phones.values, torch.from_numpy(graph.points)).amin(1)
        reach = graph.lengths.max() + FARTHEST_PHONE * self.scene.sensor.noise
        phones = self._kept("off_the_roads", phones, (nearest <= reach).tolist())
        for person in phones.ids:
            if len(self._slots) < self.setup.options["agents"]:
                self._slots.setdefault(person, len(self._slots))
        phones = self._kept("unknown_phones", phones, [each in self._slots for each in phones.ids])
        return replace(phones, ids=[str(self._slots[person]) for person in phones.ids])

    def _kept(self, fault: str, reading: Reading, good: list[bool]) -> Reading:
        """The reading's `good` rows. Each other row is counted as a case of `fault`."""
        for name in compress(reading.ids, (not each for each in good)):
            self._tally[fault] += 1
            self._first.setdefault(fault, name)
        values = reading.values[torch.tensor(good, dtype=torch.bool)]
        return replace(reading, ids=[*compress(reading.ids, good)], values=values)
