"""The baseline for detections: Stone Soup's global nearest-neighbour Kalman tracker."""

from __future__ import annotations

import datetime
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Tuning:
    acceleration: float = 0.05
    """The spectral density of the process noise."""
    gate: float = 3.5
    """In Mahalanobis distance."""
    first_speed: float = 0.8
    """The standard deviation per axis of a new track's velocity."""
    confirmed_at: int = 2
    """Detections before a track is let out, and competes with the others."""
    deleted_at: int = 3
    """Frames in a row without a detection."""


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
    found, records = [], {}
    for when, tracks in MultiTargetTracker(initiator, deleter, frames, associator, updater):
        for track in tracks:
            hits, silent = records.get(track.id, (tuning.confirmed_at - 1, 0))
            records[track.id] = (
                (hits + 1, 0) if isinstance(track.state, Update) else (hits, silent + 1)
            )
            x, _, y, _ = track.state_vector.ravel()
            found.append(((when - EPOCH).total_seconds(), track.id, x, y, *records[track.id]))
    return pd.DataFrame(found, columns=["time", "id", "x", "y", "hits", "silent"])
