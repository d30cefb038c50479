"""The crowds that the methods are compared on, and the scenes that they are given."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import shapely

from experiments.real_data import NOISE, SHARED, RealData
from ppl_abm import Scene, fit, read_tracks, simulate
from ppl_abm.files.options import ReadOptions
from ppl_abm.models import Concourse, GrandCentral, Station
from ppl_abm.models.grand_central import PIXEL, GrandCentralParameters
from ppl_abm.scene import FloorPlan

REAL = RealData(SHARED)
REAL_FILES = {"yi": (REAL.train, REAL.test), "ternes": (REAL.ternes,)}
EXCERPTS = 4
PEOPLE = 20
HALL_PEOPLE, HALL_ARRIVALS_PER_SECOND = 120, 3.0
READING_SECONDS = 0.8  # as in Yi's labels
READING_STEPS = {"station": 10, "grand-central": 20, "concourse": 1}
TERNES_FPS = 25
SHORT_TRAINING_SECONDS = 60


@dataclass(frozen=True, eq=False)
class ObservedCrowd:
    truth: pd.DataFrame
    """At the reading times."""
    readings: pd.DataFrame
    known: pd.DataFrame | None = None


@lru_cache(maxsize=16)
def crowd_of(data: str, excerpt: int | None, readings: int, seed: int) -> ObservedCrowd:
    if excerpt is not None:
        return _excerpt(_real_tracks(data), excerpt, readings, seed)
    scene = scene_of(data)
    people, every = HALL_PEOPLE if data == "hall" else PEOPLE, READING_STEPS[scene.model]
    made = simulate(
        scene.model, scene=scene, agents=people, steps=readings * every, every=every, seed=seed
    )
    truth = made.truth[made.truth["time"].isin(made.observations["time"])]
    return ObservedCrowd(truth, made.observations, made.agents if data == "station" else None)


@cache
def scene_of(model: str) -> Scene:
    """`grand-central` and `concourse` get the same floor and gates, and their own parameters."""
    if model == "station":
        return Station.default_scene()
    if model == "hall":
        hall = Concourse.example_scene()
        busy = hall.parameters | {"arrival_rate": HALL_ARRIVALS_PER_SECOND}
        return hall.model_copy(update={"parameters": busy, "zones": {}})
    if model in ("fitted", "briefly fitted"):
        return _fitted(SHORT_TRAINING_SECONDS if model == "briefly fitted" else np.inf)
    plan, given = GrandCentral.default_scene().with_noise(NOISE), GrandCentralParameters()
    if model == "grand-central":
        return plan
    assert plan.floor
    booth = shapely.Point(given.obstacle_centre).buffer(given.obstacle_radius, quad_segs=4)
    floor = FloorPlan(outline=plan.floor.outline, obstacles=[list(booth.exterior.coords)[:-1]])
    return Scene(model="concourse", floor=floor, gates=plan.gates, sensor=plan.sensor)


def _fitted(seconds: float) -> Scene:
    train = read_tracks(REAL.train).table
    with TemporaryDirectory() as folder:
        path = Path(folder, "train.csv")
        train[train["time"] < train["time"].min() + seconds].to_csv(path, index=False)
        return fit(path).with_noise(NOISE)


@cache
def _real_tracks(data: str) -> pd.DataFrame:
    if data == "yi":
        return read_tracks(REAL.test).table
    frames = read_tracks(REAL.ternes, ReadOptions(fps=TERNES_FPS, unit=PIXEL)).table
    return frames[(frames["time"] * TERNES_FPS).round() % round(READING_SECONDS * TERNES_FPS) == 0]


def _excerpt(tracks: pd.DataFrame, number: int, readings: int, seed: int) -> ObservedCrowd:
    """The middle of one of `EXCERPTS` equal parts of the recording, with noise added."""
    part = np.array_split(tracks["time"].unique(), EXCERPTS)[number]
    times = part[max(len(part) - readings, 0) // 2 :][:readings]
    truth = tracks[tracks["time"].isin(times)]
    x, y = np.random.default_rng(seed).normal(truth[["x", "y"]], NOISE).T
    return ObservedCrowd(truth, truth.assign(x=x, y=y))
