"""A real detector, on PETS 2009, and simulated cameras: our tracker beside Norfair.

Norfair needs an environment of its own: `python -m venv DIR && DIR/bin/pip install norfair==2.3.0`,
and then `--norfair DIR/bin/python`.
"""

from __future__ import annotations

import argparse
import itertools
import json
import subprocess
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.detections import TITLES, DetectionTrial, ours
from experiments.benchmarks.eth_ucy import SCENES
from experiments.cameras import Camera
from experiments.real_data import SHARED, RealData
from experiments.tables import print_table

PEER = Path(__file__).parents[1] / "norfair_peer.py"
# Each is tried in turn about the best so far, twice over. Times are in frames.
CHOICES: dict[str, tuple[float, ...]] = {
    "gate": (1.5, 1.0, 2.0, 2.5),
    "agility": (0.003, 0.0003, 0.001, 0.01, 0.1),
    "patience": (30, 8, 15, 60),
    "delay": (3, 1, 5),
    "most_silent": (8, 2, 4, 15),
    "least_score": (0, 0.7, 0.9, 0.95),
}
SLOW_CHOICES: dict[str, tuple[float, ...]] = {
    "gate": (1.5, 0.75, 1.0, 1.25, 2.0, 2.5),
    "agility": (0.1, 0.003, 0.01, 0.03, 0.3, 1.0, 3.0),
    "patience": (6, 3, 4, 10, 15),
    "delay": (1, 0, 2),
    "most_silent": (2, 0, 1, 3, 5),
    "least_score": (0,),
}
# For whole scenes, at their own rate of frames. It stands 20 m from the middle of each.
FAULTY = Camera((-12, -16), rate=2.5, memory=0.6, hidden=0.1)
# A scene of ETH/UCY, the spell that is filmed, and the camera.
FILMS = {
    "zara01": ("crowds_zara01", 0, 45, Camera((-8, -12), rate=7, post=(5, 1))),
    "zara02": ("crowds_zara02", 60, 85, Camera((25, 20), 9, rate=12, along=0.3, memory=0.6)),
    "hotel": ("biwi_hotel", 370, 410, Camera((16, -3), 5, 5, 0.08, 0.25, 0.1, clutter=1)),
}
Result = tuple[pd.DataFrame, float]


def norfair_at_its_best(
    trial: DetectionTrial, python: str, choices: dict[str, tuple[float, ...]] = CHOICES
) -> dict[str, Result]:
    """For each score, the best rows that a search finds. It is tuned on the very trial."""
    by_time = trial.detections.assign(score=trial.detections.get("score", 1)).groupby("time")
    frames = [rows[["x", "y", "score"]].dropna().to_numpy().tolist() for _, rows in by_time]
    times = np.unique(trial.detections["time"])
    tried: dict[str, tuple[Result, dict[str, float]]] = {}

    def run(settings: list[dict[str, float]]) -> None:
        new = [each for each in settings if str(each) not in tried]
        given = json.dumps({"frames": frames, "settings": new})
        lines = subprocess.check_output([python, PEER], input=given, text=True) if new else ""
        for each, line in zip(new, lines.splitlines(), strict=True):
            seconds, rows = json.loads(line)
            table = pd.DataFrame(rows, columns=["time", "id", "x", "y"])
            table["time"] = times[table["time"].to_numpy(int)]
            tried[str(each)] = (table, seconds), trial.scores(table)

    found = {}
    for score, sign in (("idf1", -1), ("gospa", 1)):
        best = {name: options[0] for name, options in choices.items()}
        for name in itertools.chain(choices, choices):
            near = [best | {name: option} for option in choices[name]]
            run(near)
            best = near[np.argmin([sign * tried[str(each)][1][score] for each in near])]
        print(f"Norfair's best {score.upper()}, of {len(tried)} settings so far: {best}")
        found[f"Norfair, tuned for {score.upper()}"] = tried[str(best)][0]
    return found


def rows(
    trial: DetectionTrial, results: dict[str, Result], timed: bool = True
) -> Iterator[list[str]]:
    yield trial.row("Raw detections", trial.detections)
    for name, (guesses, seconds) in results.items():
        yield trial.row(name, guesses, seconds if timed else None)


def filmed(tracks: pd.DataFrame, seed: int = 0) -> DetectionTrial:
    """A whole scene through the `FAULTY` camera, with no scores, and with its empty frames."""
    camera = replace(FAULTY, at=tuple(tracks[["x", "y"]].median() + FAULTY.at))
    truth, detections = camera.film(tracks, seed)
    first, last = (camera.rate * truth["time"].agg(["min", "max"])).round()
    frames = pd.DataFrame({"time": (np.arange(first, last + 1) / camera.rate).round(4)})
    return DetectionTrial(truth, frames.merge(detections.drop(columns="score"), "left"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=SHARED)
    parser.add_argument("--norfair", help="the Python of an environment that has Norfair")
    given = parser.parse_args()
    folder = given.shared / "data/pets09"
    if not folder.is_dir():
        parser.error(f"{folder} is missing; see docs/detections.md")
    trial = DetectionTrial(
        pd.read_csv(folder / "truth.csv"), pd.read_csv(folder / "detections.csv")
    )

    ours(DetectionTrial(trial.truth, trial.detections[:20]))  # loads the kernels
    results = norfair_at_its_best(trial, given.norfair) if given.norfair else {}
    results["Ours"] = ours(trial)
    results["Ours, without the scores"] = ours(
        DetectionTrial(trial.truth, trial.detections.iloc[:, :3])
    )
    print_table(("All of PETS", *TITLES[1:]), rows(trial, results))
    later = DetectionTrial(
        trial.truth[trial.truth["time"] >= trial.truth["time"].max() / 3], trial.detections
    )
    print_table(("The last two thirds", *TITLES[1:]), rows(later, results, timed=False))

    for name, (scene, start, end, camera) in FILMS.items():
        tracks = RealData(given.shared).eth_ucy(scene)
        film = DetectionTrial(
            *camera.film(tracks[tracks["time"].between(start, end, inclusive="left")])
        )
        print_table((name, *TITLES[1:]), rows(film, {"Ours": ours(film)}))
    for scene in SCENES:
        film = filmed(RealData(given.shared).eth_ucy(scene))
        results = norfair_at_its_best(film, given.norfair, SLOW_CHOICES) if given.norfair else {}
        print_table((scene, *TITLES[1:]), rows(film, results | {"Ours": ours(film)}))


if __name__ == "__main__":
    main()
