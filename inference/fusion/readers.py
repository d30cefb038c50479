"""Makes each source's reading ready to be linked: checked, with ids, and within its view."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from inference.compiled import Array
from inference.contract import Reading, Sensor
from inference.detections.sensing import DetectionSensor, RoundSensor
from inference.errors import Approximation, blaming
from inference.filtering.checks import check_sensor
from inference.filtering.intake import Intake, as_values
from inference.fusion.faults import is_round
from inference.kalman.innovation import mean_and_covariance
from inference.method import Problem


class SourceReader:
    """Detections get their ids from a `Tracker` of their own, which `find` makes for a sensor. It
    tells the real ones from the false, and passes on the rows as they were read."""

    def __init__(
        self,
        problem: Problem,
        sensor: Sensor,
        find: Callable[[Sensor], Any],
        doubt: Callable[[Approximation], None],
    ) -> None:
        self.given, self.sensor, self._find = sensor, as_named(sensor), find
        self._problem = replace(problem, sensor=self.sensor)
        self._finder: Any = None
        check_sensor(self._problem)
        self._intake, self._doubt = Intake(self._problem, False, doubt), doubt

    def checked(self, reading: Reading) -> Reading:
        anonymous = len(reading.values) and not len(reading.ids) and self.sensor.channels is None
        if anonymous or self._finder:
            reading = self._named(reading)
        return self._intake.checked(replace(reading, source=None))

    def covers(self, values: Tensor) -> Tensor:
        """The chance of being in view at each value of the measured field."""
        if not self.given.field_of_view or not values.numel():
            return torch.ones(values.shape[:-1])
        with blaming(self.given, "field_of_view"):
            return torch.as_tensor(self.given.field_of_view(values)).double()

    def in_view(self, outline: Tensor) -> Array:
        return np.asarray(self.covers(outline).mean(0))

    @cached_property
    def learns_error(self) -> bool:
        return bool(self.sensor.offset_spread) and is_round(
            self.sensor, self._problem.structure.trial
        )

    @cached_property
    def error(self) -> Array:
        """The covariance of its stated error, on average."""
        trial = self._problem.structure.trial
        with blaming(self.sensor, "distribution"):
            law = self.sensor.distribution(trial)
        return np.asarray(mean_and_covariance(self.sensor, law, (1, *trial.shape))[1].mean((0, 1)))

    def snapshot(self) -> Any:
        return self._finder and self._finder.snapshot()

    def restore(self, snapshot: Any) -> None:
        self._finder = self._find(self.given) if snapshot else None
        if self._finder:
            self._finder.restore(snapshot)

    def _named(self, reading: Reading) -> Reading:
        self._finder, values = self._finder or self._find(self.given), as_values(reading)
        inside = self.covers(values) > 0 if len(values) else torch.zeros(0, dtype=torch.bool)
        scores = None if reading.scores is None else torch.as_tensor(reading.scores)[inside]
        found = self._finder.update(Reading(reading.time, (), values[inside], scores=scores))
        for doubt in self._finder.approximations:
            self._doubt(doubt)
        seen = found.observation.seen
        return Reading(reading.time, [*compress(found.ids, seen)], found.observation.values[seen])


def as_named(sensor: Sensor) -> Sensor:
    """The sensor for its rows, once they have ids."""
    if not isinstance(sensor, DetectionSensor):
        return sensor
    named = RoundSensor(sensor)
    named.offset_spread = sensor.offset_spread
    return named


def outline(centres: Array, covariances: Array) -> Tensor:
    """`[points, agents, axes]`: each normal belief's centre, and its sigma points."""
    sizes, ways = np.linalg.eigh(covariances)
    reach = (ways * np.sqrt(centres.shape[1] * sizes.clip(min=0))[:, None]).transpose(2, 0, 1)
    return torch.from_numpy(centres + np.concatenate([0 * reach[:1], reach, -reach]))
