"""Candidate zones and trial runs for placing counters on a floor with a steady flow."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from inference import Kriging, View, seeded
from ppl_abm.commands.simulate.command import simulate
from ppl_abm.errors import InputError
from ppl_abm.estimation.follower import Follower
from ppl_abm.estimation.job import Job
from ppl_abm.files.csv_writing import escaped
from ppl_abm.models.base import build_model
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.readings.reader import Readings
from ppl_abm.report.scores.occupancy import beside_truth, summed_errors
from ppl_abm.runs.layout import TABLES
from ppl_abm.scene.schema import Scene, watched_at
from ppl_abm.scene.zones import NEEDS_ZONES, true_occupancy

# In seconds: between counts, for which people arrive in a trial, and the ages of the counts used.
INTERVAL, ARRIVING = 4.0, 240.0
AGES = INTERVAL * np.array([0, 1, 2, 4, 8])


class ZoneSite:
    def __init__(
        self, kind: type[CrowdModel], scene: Scene | None, agents: int | None, seed: int
    ) -> None:
        if scene is None or not scene.zones:
            raise InputError(f"placing counters on a floor needs {NEEDS_ZONES}")
        # With no counters listed, every zone's name is a sensor's.
        job = Job("counts", watched_at(scene, []), kind, seed=seed)
        model = build_model(kind, job.scene, None)
        if not (rate := getattr(model.parameters, "arrival_rate", None)):
            raise InputError(f"placing counters needs steady arrivals, which '{model.name}' lacks")
        self.scene, self.places = scene, list(scene.zones)
        self._kind, self._agents = kind, agents or math.ceil(rate * ARRIVING)
        self._every = max(1, round(INTERVAL / model.time_step))
        self._follower = Follower(job)
        self._fresh = self._follower.snapshot()

    def views(self) -> tuple[list[str], list[View]]:
        setup = self._follower.setup
        assert isinstance(setup.method, Kriging)
        with seeded(self._follower.job.seed):
            return self.places, [setup.method.view(setup.model, setup.sensor, self.places, AGES)]

    def errors(self, layouts: Mapping[str, Sequence[str]], seed: int) -> dict[str, float]:
        """Errors are taken only over the times at which people still arrive."""
        scene = watched_at(self.scene, self.places)
        options: dict[str, Any] = {"agents": self._agents, "every": self._every, "seed": seed}
        crowd = simulate(self._kind, scene=scene, sensors="counts", **options)
        counts = crowd.observations[crowd.observations["time"] <= crowd.agents["entry_time"].max()]
        times = np.unique(counts["time"])
        true = true_occupancy(crowd.truth, scene, times)
        true["place"], errors = true["place"].map(escaped), {}
        for name, places in layouts.items():
            self._follower.restore(self._fresh)
            readings = Readings(counts[counts["sensor"].isin(places)], times)
            updates = (self._follower.update(reading) for reading in readings)
            rows = [row for update in updates for row in update["occupancy.csv"]]
            found = beside_truth(pd.DataFrame(rows, columns=TABLES["occupancy.csv"]), true)
            in_zones = found[found["place"].isin(map(escaped, self.places))]
            errors[name] = float(summed_errors(in_zones).mean())
        return errors
