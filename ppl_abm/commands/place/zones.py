"""Candidate zones and trial runs for placing counters on a floor with a steady flow."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from inference import Kriging, View, seeded
from ppl_abm.commands.simulate.command import simulate
from ppl_abm.commands.simulate.sources import cameras_of
from ppl_abm.errors import InputError
from ppl_abm.estimation.follower import Follower
from ppl_abm.estimation.job import Job
from ppl_abm.files.csv_writing import escaped
from ppl_abm.models.base import build_model
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.readings.reader import Readings
from ppl_abm.report.scores.occupancy import beside_truth, summed_errors
from ppl_abm.runs.layout import TABLES
from ppl_abm.scene.schema import CounterSettings, Point, Scene, SourceSettings, watched_at
from ppl_abm.scene.zones import NEEDS_ZONES, true_occupancy

# In seconds: between counts, for which people arrive in a trial, and the ages of the counts used.
INTERVAL, ARRIVING = 4.0, 240.0
AGES = INTERVAL * np.array([0, 1, 2, 4, 8])
SLIVER = 0.01  # square metres


class ZoneSite:
    """A site that has cameras, or is to get some, keeps all that it has. A camera stands for an
    exact count of its view, and of each zone's part in that."""

    def __init__(
        self,
        kind: type[CrowdModel],
        scene: Scene | None,
        agents: int | None,
        seed: int,
        cameras: bool = False,
    ) -> None:
        if scene is None or not scene.zones:
            raise InputError(f"placing counters on a floor needs {NEEDS_ZONES}")
        self.scene, self._cameras, self._seen = scene, cameras, _seen_areas(scene)
        self.adds = cameras or bool(self._seen)
        listed = scene.counters.places.values() if scene.counters and self.adds else ()
        self._kept = [*dict.fromkeys([*self._seen, *filter(scene.places.__contains__, listed)])]
        self.places = [zone for zone in scene.zones if zone not in self._kept]
        if not self.places:
            raise InputError("every zone is already in a view or has a counter; add other zones")
        changes = {"zones": scene.zones | self._seen, "sources": {}}
        exact = {"counters": CounterSettings(detection=1.0)} if cameras else {}
        self._counted = scene.model_copy(update=changes | exact)
        # With no counters listed, every zone's name is a sensor's.
        job = Job("counts", watched_at(self._counted, []), kind, seed=seed)
        model = build_model(kind, job.scene, None)
        if not (rate := getattr(model.parameters, "arrival_rate", None)):
            raise InputError(f"placing counters needs steady arrivals, which '{model.name}' lacks")
        self._kind, self._agents = kind, agents or math.ceil(rate * ARRIVING)
        self._every = max(1, round(INTERVAL / model.time_step))
        self._follower = Follower(job)
        self._fresh = self._follower.snapshot()

    def views(self) -> tuple[list[str], list[View]]:
        setup = self._follower.setup
        assert isinstance(setup.method, Kriging)
        with seeded(self._follower.job.seed):
            view = setup.method.view(setup.model, setup.sensor, self.places + self._kept, AGES)
        free = len(self.places)
        view.noise[free : free + len(self._seen)] = 0
        for place in range(free, len(view.noise)):
            view.watch(place)
        return self.places, [View(view.covariance[:free, :, :free].copy(), view.noise[:free])]

    def with_more(self, places: Sequence[str]) -> Scene:
        """The scene with a camera or a counter added in each of these zones."""
        scene, counters = self.scene, self.scene.counters or CounterSettings()
        taken = {*scene.sources, *counters.places}
        zones = {f"{zone} (new)" if zone in taken else zone: zone for zone in places}
        if self._cameras:
            new = {name: SourceSettings(view=scene.zones[zone]) for name, zone in zones.items()}
            return scene.model_copy(update={"sources": scene.sources | new})
        counters = counters.model_copy(update={"places": counters.places | zones})
        return scene.model_copy(update={"counters": counters})

    def errors(self, layouts: Mapping[str, Sequence[str]], seed: int) -> dict[str, float]:
        """Errors are taken only over the times at which people still arrive."""
        scene = watched_at(self._counted, self.places + self._kept)
        options: dict[str, Any] = {"agents": self._agents, "every": self._every, "seed": seed}
        crowd = simulate(self._kind, scene=scene, sensors="counts", **options)
        counts = crowd.observations[crowd.observations["time"] <= crowd.agents["entry_time"].max()]
        times = np.unique(counts["time"])
        true = true_occupancy(crowd.truth, scene, times)
        true["place"], errors = true["place"].map(escaped), {}
        for name, places in layouts.items():
            self._follower.restore(self._fresh)
            readings = Readings(counts[counts["sensor"].isin([*places, *self._kept])], times)
            updates = (self._follower.update(reading) for reading in readings)
            rows = [row for update in updates for row in update["occupancy.csv"]]
            found = beside_truth(pd.DataFrame(rows, columns=TABLES["occupancy.csv"]), true)
            in_zones = found[found["place"].isin(map(escaped, self.places))]
            errors[name] = float(summed_errors(in_zones).mean())
        return errors


def _seen_areas(scene: Scene) -> dict[str, list[Point]]:
    """The zones that are wholly in view, each view, and its part of each other zone."""
    rings = {name: scene.source(name).view for name in cameras_of(scene)}
    if boundless := [name for name, ring in rings.items() if not ring]:
        raise InputError(f"the source '{boundless[0]}' has no view, so it sees the whole floor")
    views = [shapely.Polygon(ring) for ring in rings.values()]
    zones = {name: shapely.Polygon(ring) for name, ring in scene.zones.items()}
    seen = shapely.union_all(views)
    whole = {n: scene.zones[n] for n, z in zones.items() if views and (z - seen).area < SLIVER}
    cuts = [zone & view for name, zone in zones.items() if name not in whole for view in views]
    parts = [part for part in shapely.get_parts([*views, *cuts, None]) if part.area > SLIVER]
    return whole | {f"(seen {n})": [*part.exterior.coords] for n, part in enumerate(parts)}
