"""Counts in some zones of a floor, and perhaps a few phones, to the occupancy of every zone."""

from __future__ import annotations

from collections import Counter
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from inference import Reading, State
from inference.compiled import Array
from inference.counts.filter import CountFilter, Window
from inference.counts.kriging import Counting, Numbers
from inference.counts.traffic import Arrivals, Traffic
from inference.counts.walks import LONGEST_STAY, simulate_walks
from inference.errors import ModelError
from inference.inspection import inspect
from inference.runtime import seeded
from ppl_abm.errors import InputError, warn
from ppl_abm.followers.occupancy import OCCUPANCY_TABLES, occupancy_forecast_rows, occupancy_rows
from ppl_abm.followers.phones import PHONE_TABLES, Phones
from ppl_abm.followers.protocol import Job, Moment, Outcome, Rows
from ppl_abm.followers.zone_record import ByChain, ZoneRecord
from ppl_abm.followers.zone_settings import METHOD, KrigingSettings, checked_settings
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.loading import build_model, model_class, model_name
from ppl_abm.scene import CounterSettings
from ppl_abm.sensors.counts import place_of, require_known_sensors
from ppl_abm.zoning import Places

SOURCE = "entry"
# No place holds more than this many to the square metre, and a few on its edge.
DENSEST, ON_THE_EDGE, MOST_PEOPLE = 10.0, 10.0, 100_000.0
# Levels above which the end of a run warns.
BUSIEST, MOST_SURPRISE, MOST_UNFINISHED = 10.0, 3.0, 0.02


class Stream(IntEnum):
    """Apart from the streams of the phones' tracker."""

    WALKS = 20
    FORECAST = 21
    RECORD = 22


def build(job: Job) -> ZoneFollower:
    given = checked_settings(job)
    model = build_model(model_class(job.model, job.scene), job.scene, job.noise)
    assert isinstance(model, CrowdModel)
    return ZoneFollower(job, model, given)


class ZoneFollower:
    def __init__(self, job: Job, model: CrowdModel, given: KrigingSettings) -> None:
        self._counters = model.scene.counters or CounterSettings()
        self.scene = model.scene.model_copy(update={"counters": self._counters})
        self.tables = (*OCCUPANCY_TABLES, "occupancy_forecasts.csv", *PHONE_TABLES)
        self._job, self._model, self._places = job, model, Places(self.scene)
        self._horizons, chains = sorted(set(job.horizons)), job.chains or 1

        names = self._places.names
        sensors = dict.fromkeys([*self._counters.places, *names])
        self._numbers = {sensor: number for number, sensor in enumerate(sensors)}
        self._watched = np.array([names.index(self._place_of(sensor)) for sensor in sensors])
        require_known_sensors(job.preview, job.source, self._counters, names)
        if model.name == "concourse" and not self.scene.gates:
            raise InputError("counts on a floor need a scene with gates, where people come and go")

        rate = given.arrival_rate or getattr(model.parameters, "arrival_rate", None)
        if not rate:
            advice = "give --set arrival_rate=PEOPLE_A_SECOND; a rough figure will do"
            raise InputError(f"the model '{model.name}' has no steady arrivals; {advice}")
        self.settings = {
            "model": model_name(model),
            "method": METHOD,
            "joint": False,
            "chains": chains,
            **given.model_dump(),
            "arrival_rate": rate,
        }
        self._filters = [self._filter(given, rate, chain) for chain in range(chains)]
        self._phones: Phones | None = None
        self._record = ZoneRecord()
        self._tally: Counter[str] = Counter()

    def update(self, moment: Moment) -> Rows:
        time, rows = moment.reading.time, {}
        followed = Numbers.nobody(len(self._places.names))
        if self._phones is None and moment.phones is not None and moment.phones.ids:
            self._phones = self._new_phones()
        if self._phones:
            rows = self._phones.update(time, moment.phones, self._horizons)
            followed = self._phones.numbers()

        sensors, values = self._usable(moment.reading)
        counters = np.array([self._numbers[sensor] for sensor in sensors], np.int64)
        counts = time, counters, self._watched[counters], values, followed
        checked = [chain.update(*counts) for chain in self._filters]
        now = [chain.numbers(time, followed) for chain in self._filters]
        rows |= occupancy_rows(time, self._chances(now))
        rows |= self._forecast_rows(time)
        with seeded(self._job.seed, Stream.RECORD, self._tally["updates"]):
            expected = ByChain(time, sensors, [each.forecast for each in checked], values)
            self._record.add(ByChain(time, self._places.names, now), expected, checked)
        unexplained = int(max(each.statistics["unexplained"] for each in checked))
        self._tally.update(updates=1, counts=len(values), unexplained=unexplained)
        return rows

    def finish(self) -> Outcome:
        rates = [chain.belief.rates() for chain in self._filters]
        # The walks of a chain may have missed the last entrances.
        sources = max(len(self._model.entrances), *(len(mean) for mean, _ in rates))
        padded = [np.pad(rate, ((0, 0), (0, sources - len(rate[0])))) for rate in rates]
        names = self._model.entrances.names
        entrances = names if len(names) == sources else [str(n) for n in range(sources)]
        with seeded(self._job.seed, Stream.RECORD, self._tally["updates"]):
            tree = self._record.to_tree(entrances, padded)
        totals = {name: self._tally[name] for name in ("counts", "unexplained", "unknown_sensors")}
        if self._tally["updates"]:
            statistics = tree["sample_stats"].to_dataset()
            _warn_of_counts(totals, statistics["busy"].values, statistics["surprise"].values)
        return Outcome(tree, totals | (self._phones.finish() if self._phones else {}))

    def snapshot(self) -> tuple[Any, ...]:
        """The walks are not in it, since the seed gives them again."""
        filters = [chain.snapshot() for chain in self._filters]
        phones = self._phones.snapshot() if self._phones else None
        return filters, phones, self._record.snapshot(), dict(self._tally)

    def restore(self, snapshot: tuple[Any, ...]) -> None:
        filters, phones, record, tally = snapshot
        for chain, saved in zip(self._filters, filters, strict=True):
            chain.restore(saved)
        self._phones = None if phones is None else self._new_phones()
        if self._phones:
            self._phones.restore(phones)
        self._record.restore(record)
        self._tally = Counter(tally)

    def _filter(self, given: KrigingSettings, rate: float, chain: int) -> CountFilter:
        model, structure = self._model, inspect(self._model)
        if "position" not in structure.empty:
            raise ModelError(f"the state of {type(model).__name__} has no field 'position'")
        entry = structure.start_sites.get(SOURCE)
        source = SOURCE if entry and entry.discrete else None
        with seeded(self._job.seed, Stream.WALKS, chain):
            walks = simulate_walks(model, self._locate, rate, given.particles, source)
        if chain == 0 and walks.unfinished > MOST_UNFINISHED:
            warn(
                f"{walks.unfinished:.0%} of the simulated people were still inside after "
                f"{LONGEST_STAY} steps, and are taken to leave then; can they reach an exit?"
            )
        spreads = given.model_dump(exclude={"particles", "arrival_rate", "history", "memory"})
        return CountFilter(
            Traffic(walks, Arrivals(rate, **spreads)),
            Counting(self._counters.detection, self._counters.false_alarms),
            Window(given.history, given.memory),
            np.minimum(DENSEST * self._places.areas() + ON_THE_EDGE, MOST_PEOPLE),
        )

    def _new_phones(self) -> Phones:
        return Phones(self._model, self._locate, len(self._filters), self._job.seed)

    def _locate(self, state: State) -> Tensor:
        return torch.from_numpy(self._places.holding(state.position.numpy()))

    def _place_of(self, sensor: str) -> str:
        return place_of(sensor, self._counters, self._places.names)

    def _usable(self, reading: Reading) -> tuple[list[str], Array]:
        """A live feed goes on past a sensor that the scene lacks. A negative count is missing."""
        if strange := [sensor for sensor in reading.ids if sensor not in self._numbers]:
            if not self._tally["unknown_sensors"]:
                warn(f"the scene has no counter or zone '{strange[0]}'; such counts are skipped")
            self._tally["unknown_sensors"] += len(strange)
        pairs = zip(reading.ids, reading.values.flatten().tolist(), strict=True)
        usable = {name: n for name, n in pairs if name in self._numbers and 0 <= n < np.inf}
        return list(usable), np.array(list(usable.values()), float)

    def _forecast_rows(self, time: float) -> Rows:
        followed = [Numbers.nobody(len(self._places.names))] * len(self._horizons)
        if self._phones and self._horizons:
            with seeded(self._job.seed, Stream.FORECAST, self._tally["updates"]):
                followed = self._phones.forecasts(self._horizons, self._filters[0].traffic)
        rows: Rows = {}
        for horizon, known in zip(self._horizons, followed, strict=True):
            ahead = [chain.numbers(time + horizon, known) for chain in self._filters]
            for name, more in occupancy_forecast_rows(time, horizon, self._chances(ahead)).items():
                rows.setdefault(name, []).extend(more)
        return rows

    def _chances(self, chains: list[Numbers]) -> list[tuple[str, Array]]:
        return list(zip(self._places.names, Numbers.pool(chains).chances(), strict=True))


def _warn_of_counts(totals: dict[str, int], busy: Array, surprise: Array) -> None:
    if not totals["counts"]:
        warn("every count is missing, so the model runs alone")
    if totals["unexplained"]:
        warn(
            f"{totals['unexplained']} of {totals['counts']} counts were more than their zones can "
            "hold, or far from their forecasts. They were set aside, except that a counter which "
            "was far off twice in a row was believed"
        )
    if busy.max() > BUSIEST:
        warn(
            f"the counts reach {busy.max():.0f} times what the scene's arrival_rate gives; are "
            "they the people in a zone at one time, and not those who passed in a period?"
        )
    measured = surprise[~np.isnan(surprise)]
    if len(measured) and measured.mean() > MOST_SURPRISE:
        warn(
            f"the counts vary {measured.mean():.1f} times as much as forecast, so the intervals "
            "are too narrow; check the scene, and detection and false_alarms under [counters]"
        )
