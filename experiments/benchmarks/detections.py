"""Real tracks as anonymous detections: our tracker beside Stone Soup's, for accuracy and time."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from experiments.real_data import RealData
from experiments.stone_soup import Showing, Tuning, nearest_neighbour
from experiments.tables import print_table
from ppl_abm import Scene, fit, track
from ppl_abm.report.scores.sets import gospa, idf1
from ppl_abm.sensors.detections import detect

NOISE, DETECTION, CLUTTER = 0.3, 0.9, 2.0
EXCERPT, WARM_UP = 120.0, 4.0  # seconds
TITLES = ("Tracker", "GOSPA", "Over raw", "Missed", "False", "IDF1", "CPU time")
# From `detections_tuning`. No one tuning is best for both scores, so it gets one for each.
STONE_SOUP = {
    "GOSPA": (Tuning(), Showing()),
    "IDF1": (Tuning(gate=4.0), Showing(least_hits=2, most_silent=1)),
}


@dataclass(frozen=True)
class DetectionTrial:
    truth: pd.DataFrame
    detections: pd.DataFrame
    """A row with no position is an empty frame."""

    @staticmethod
    def of(tracks: pd.DataFrame, seconds: float, start: float = 0.0) -> DetectionTrial:
        """A spell of the tracks, from `start` seconds after their first time."""
        since = tracks["time"] - tracks["time"].min() - start
        whole = DetectionTrial(tracks, detect(tracks, NOISE, DETECTION, CLUTTER))
        times = tracks.loc[(since >= 0) & (since < seconds), "time"]
        return DetectionTrial(*(table[table["time"].isin(times)] for table in vars(whole).values()))

    def scores(self, guesses: pd.DataFrame) -> dict[str, float]:
        empty = self.detections.loc[self.detections["x"].isna(), "time"]
        times, guesses = np.union1d(self.truth["time"], empty), guesses.dropna(subset="x")
        named = {"idf1": idf1(guesses, self.truth, times)} if "id" in guesses else {}
        return gospa(guesses, self.truth, times) | named

    def row(self, name: str, guesses: pd.DataFrame, seconds: float | None = None) -> list[str]:
        found, raw = self.scores(guesses), self.scores(self.detections)
        return [
            name,
            f"{found['gospa']:.1f}",
            f"{found['gospa'] / raw['gospa']:.3f}",
            f"{found['missed']:.1f}",
            f"{found['false']:.1f}",
            f"{found['idf1']:.3f}" if "idf1" in found else "",
            f"{seconds:.0f} s" if seconds else "",
        ]


def ours(trial: DetectionTrial, **options: Any) -> tuple[pd.DataFrame, float]:
    """The estimates, and the time that `track` took, with all of its files."""
    with TemporaryDirectory() as folder:
        start = time.process_time()
        run = track(trial.detections, folder, noise=NOISE, **options)
        seconds = time.process_time() - start
        return run.estimates(), seconds


def theirs(trial: DetectionTrial, tuning: Tuning, showing: Showing) -> tuple[pd.DataFrame, float]:
    start = time.process_time()
    tracks = nearest_neighbour(trial.detections, NOISE, tuning)
    return showing.of(tracks), time.process_time() - start


def side_by_side(tracks: pd.DataFrame, scene: Scene) -> Iterator[list[str]]:
    trial = DetectionTrial.of(tracks, EXCERPT)
    yield trial.row("Raw detections", trial.detections)
    for score, settings in STONE_SOUP.items():
        yield trial.row(f"Stone Soup, tuned for {score}", *theirs(trial, *settings))
    runs: dict[str, dict[str, Any]] = {
        "Ours": {"scene": scene},
        "Ours, `--method smc`": {"scene": scene, "method": "smc"},
        "Ours, no scene": {},
    }
    for name, options in runs.items():
        ours(DetectionTrial.of(tracks, WARM_UP), **options)  # loads the kernels
        yield trial.row(name, *ours(trial, **options))


def at_length(tracks: pd.DataFrame, scene: Scene) -> Iterator[list[str]]:
    trial = DetectionTrial.of(tracks, math.inf)
    yield trial.row("Raw detections", trial.detections)
    yield trial.row("Ours", *ours(trial, scene=scene))
    yield trial.row("Ours, no scene", *ours(trial))


def main() -> None:
    data = RealData.from_arguments(__doc__)
    tracks, scene = pd.read_csv(data.test), fit(data.train)
    print_table(TITLES, side_by_side(tracks, scene))
    print_table(TITLES, at_length(tracks, scene))


if __name__ == "__main__":
    main()
