"""The baseline for detections: Stone Soup's global nearest-neighbour Kalman tracker."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from stonesoup.dataassociator.tree import DetectionKDTreeGNN2D
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator, SimpleMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.types.update import Update
from stonesoup.updater.kalman import KalmanUpdater

EPOCH = datetime.datetime(2000, 1, 1)
# Its k-d tree spares it the test of every track against every detection.
NEIGHBOURS, REACH = 4, 3.0
LADDERS: dict[str, tuple[Any, ...]] = {
    "gate": (2.5, 3.0, 3.5, 4.0, 5.0, 6.0),
    "acceleration": (0.006, 0.012, 0.025, 0.05, 0.1, 0.2),
    "first_speed": (0.4, 0.6, 0.8, 1.0, 1.3),
    "confirmed_at": (1, 2, 3),
    "deleted_at": (1, 2, 3, 4),
}


@dataclass(frozen=True)
class Tuning:
    acceleration: float = 0.05
    """The spectral density of the process noise."""
    gate: float = 3.5
    """In Mahalanobis distance."""
    first_speed: float = 0.8
    """The standard deviation per axis of a new track's velocity."""
    confirmed_at: int = 1
    """Detections before a track is let out, and competes with the others."""
    deleted_at: int = 2
    """Frames in a row without a detection."""


@dataclass(frozen=True)
class Showing:
    """Which live tracks are reported."""

    least_hits: int = 1
    most_silent: int = 0

    def of(self, tracks: pd.DataFrame) -> pd.DataFrame:
        return tracks[(tracks["hits"] >= self.least_hits) & (tracks["silent"] <= self.most_silent)]


SHOWINGS = [Showing(hits, silent) for hits in (1, 2, 3) for silent in (0, 1, 2)]


def tuned(loss: Callable[[Tuning], float], best: Tuning) -> Tuning:
    """Moves one setting a rung along its ladder, for as long as any such move lowers the loss."""
    while True:
        start = best
        for name, ladder in LADDERS.items():
            rung = ladder.index(getattr(best, name))
            near = [replace(best, **{name: value}) for value in ladder[max(rung - 1, 0) : rung + 2]]
            best = min([best, *near], key=loss)
        if best == start:
            return best


def nearest_neighbour(detections: pd.DataFrame, noise: float, tuning: Tuning) -> pd.DataFrame:
    """Every live track at every frame: `time,id,x,y`, its `hits`, and the frames it is `silent`."""
    motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(tuning.acceleration)] * 2)
    sensor = LinearGaussian(ndim_state=4, mapping=(0, 2), noise_covar=noise**2 * np.eye(2))
    predictor, updater = KalmanPredictor(motion), KalmanUpdater(sensor)
    associator = DetectionKDTreeGNN2D(
        hypothesiser=DistanceHypothesiser(predictor, updater, Mahalanobis(), tuning.gate),
        predictor=predictor,
        updater=updater,
        number_of_neighbours=NEIGHBOURS,
        max_distance=REACH,
    )
    prior = GaussianState(np.zeros(4), np.diag([0, tuning.first_speed**2] * 2))
    initiator = SimpleMeasurementInitiator(prior, sensor)
    if tuning.confirmed_at > 1:
        initiator = MultiMeasurementInitiator(
            prior, UpdateTimeStepsDeleter(2), associator, updater, sensor, tuning.confirmed_at
        )
    frames = []
    for time, rows in detections.groupby("time"):
        when, points = EPOCH + datetime.timedelta(seconds=time), rows[["x", "y"]].to_numpy()
        frames.append((when, {Detection(point, when, sensor) for point in points}))
    deleter = UpdateTimeStepsDeleter(tuning.deleted_at)
    found = []
    records: dict[str, tuple[int, int]] = {}
    for when, tracks in MultiTargetTracker(initiator, deleter, frames, associator, updater):
        for track in tracks:
            hits, silent = records.get(track.id, (tuning.confirmed_at - 1, 0))
            records[track.id] = (
                (hits + 1, 0) if isinstance(track.state, Update) else (hits, silent + 1)
            )
            x, _, y, _ = track.state_vector.ravel()
            found.append(((when - EPOCH).total_seconds(), track.id, x, y, *records[track.id]))
    return pd.DataFrame(found, columns=["time", "id", "x", "y", "hits", "silent"])
