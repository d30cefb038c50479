"""This code against the first release's, side by side, with default settings. Run it alone."""

from __future__ import annotations

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import torch

from experiments.benchmarks import pets
from experiments.benchmarks.squares import write_crowd
from experiments.real_data import NOISE, SHARED, RealData
from experiments.tables import print_table
from inference import seeded
from ppl_abm import score

RELEASE, ROOT = "5e200f8", Path(__file__).parents[2]
WALKERS = f"{Path(__file__).with_name('walkers.py')}:Walkers"
FORECASTS = ("--forecast", 4.8, "--forecast", 9.6)
Row = list[str]


@dataclass(frozen=True)
class Code:
    """A folder that holds `inference` and `ppl_abm`, and one for what it writes."""

    packages: Path
    work: Path

    def python(self, *arguments: object, **variables: str) -> str:
        self.work.mkdir(exist_ok=True)
        variables["PYTHONPATH"] = os.pathsep.join(map(str, (self.packages, ROOT)))
        command = [sys.executable, "-W", "ignore", *map(str, arguments)]
        return subprocess.check_output(
            command, cwd=self.work, env=os.environ | variables, text=True
        )

    def track(self, *arguments: object) -> float:
        """The seconds of the whole command."""
        started = time.perf_counter()
        self.python("-m", "ppl_abm.cli", "track", *arguments, "--out", "run", "--overwrite")
        return time.perf_counter() - started

    def feed(self, crowd: Path, threads: int = 2, **options: str) -> dict[str, Any]:
        """The seconds of the `first` update and the later `updates`, and the peak `gigabytes`."""
        given = crowd / "seen.csv", "run", json.dumps({"scene": f"{crowd}/scene.toml", **options})
        program = "-m", "experiments.benchmarks.timed_feed"
        found: dict[str, Any] = json.loads(
            self.python(*program, *given, NUMBA_NUM_THREADS=str(threads))
        )
        return found


class Comparison:
    def __init__(self, work: Path, data: RealData, norfair: str | None) -> None:
        self.work, self.data, self.norfair = work, data, norfair
        if not (release := work / RELEASE).exists():
            archive = ["git", "archive", "-o", f"{release}.tar", RELEASE, "inference", "ppl_abm"]
            subprocess.run(archive, cwd=ROOT, check=True)
            shutil.unpack_archive(f"{release}.tar", release)
        self.new = Code(ROOT, work / "new")
        self.codes = Code(release, work / "old"), self.new

    def crowd(self, people: int, readings: int) -> Path:
        if not (folder := self.work / f"{people}-{readings}").exists():
            folder.mkdir()
            with seeded(0):
                write_crowd(people, readings, folder)
        return folder

    def updates(self) -> None:
        def row(name: str, people: int, readings: int, **options: Any) -> Row:
            medians = []
            for code in self.codes:
                code.feed(self.crowd(40, 4), **options)  # compiles the kernels
                updates = code.feed(self.crowd(people, readings), **options)["updates"]
                medians.append(1000 * float(np.median(updates)))
            return _compared(name, medians, "{:.1f} ms")

        def rows() -> Iterator[Row]:
            yield row("1,000 people", 1000, 40)
            yield row("Five people", 5, 300)
            yield row("A model from nothing, 1,000 people", 1000, 40, model=WALKERS)
            yield row("The same, with `--method ukf`", 1000, 40, model=WALKERS, method="ukf")

        print_table(["Median update", RELEASE, "Now", "Times as fast"], rows())

    def commands(self) -> None:
        """Each code tracks with the scene that it has fitted itself."""
        observed, scores = self.data.blur(self.data.test, self.work / "observed.csv"), []
        detections = self.data.folder / "data/pets09/detections.csv"
        for code in self.codes:
            if not (code.work / "site.toml").exists():
                code.python("-m", "ppl_abm.cli", "fit", self.data.train, "--out", "site.toml")

        def row(name: str, readings: Path, *options: object, repeats: int = 1) -> Row:
            table = pd.read_csv(readings, nrows=200)
            table.to_csv(sample := self.work / "sample.csv", index=False)
            for code in self.codes:
                code.track(sample, *options)  # compiles the kernels
            seconds = [[c.track(readings, *options) for c in self.codes] for _ in range(repeats)]
            return _compared(name, np.median(seconds, 0).tolist(), "{:.1f} s")

        def rows() -> Iterator[Row]:
            site = "--scene", "site.toml", "--noise", NOISE
            yield row("`test.csv`", observed, *site)
            yield row("`test.csv`, with both forecasts", observed, *site, *FORECASTS)
            for code in self.codes:
                scores.append(self.data.score(self.data.test, observed, code.work / "run"))
            table, first = pd.read_csv(observed), self.work / "first.csv"
            table[table["time"] == table["time"].min()].to_csv(first, index=False)
            yield row("One reading, with both forecasts", first, *site, *FORECASTS, repeats=5)
            yield row("The PETS detections", detections, "--noise", 0.3)
            if self.norfair:
                yield [
                    "The same, by Norfair",
                    "",
                    f"{_norfair(detections, self.norfair):.1f} s",
                    "",
                ]

        print_table(["Whole command", RELEASE, "Now", "Times as fast"], rows())
        times = "now", "in_4.8_s", "in_9.6_s"
        cells = [["{ratio:.4f}, {coverage_90:.1%}".format(**s[t]) for s in scores] for t in times]
        rows_of_scores = ([t, *each] for t, each in zip(times, cells, strict=True))
        print_table(["Error ratio and coverage", RELEASE, "Now"], rows_of_scores)

    def scale(self) -> None:
        def row(people: int, readings: int, threads: int) -> Row:
            found = self.new.feed(crowd := self.crowd(people, readings), threads)
            now, updates = (
                score(self.new.work / "run", crowd / "truth.csv")["now"],
                found["updates"],
            )
            seconds = np.mean(updates), *np.quantile(updates, [0.5, 0.99])
            return [
                *(f"{count:,}" for count in (people, readings, threads)),
                f"{found['first']:.1f} s",
                *(f"{1000 * each:.0f} ms" for each in seconds),
                f"{1e6 * seconds[0] / people:.0f} µs",
                f"{found['gigabytes']:.2f} GB",
                f"{now['error']:.2f} m, {now['coverage_90']:.1%}",
            ]

        self.new.feed(self.crowd(40, 4))
        runs = (10_000, 60, 2), (10_000, 60, 1), (1000, 60, 2), (100, 200, 2), (100, 2000, 2)
        titles = ["People", "Readings", "Threads", "First update", "Mean of the rest", "Median"]
        titles += ["99th percentile", "A person", "Peak memory", "Error and coverage"]
        print_table(titles, (row(*run) for run in runs))
        print(f"A plain Kalman filter takes {1e6 * _plain_kalman(10_000):.2f} µs a person")


def _compared(name: str, times: list[float], form: str) -> Row:
    return [name, *map(form.format, times), f"{times[0] / times[1]:.2f}"]


def _norfair(detections: Path, python: str) -> float:
    frames = pd.read_csv(detections).groupby("time")
    job = {
        "frames": [rows[["x", "y", "score"]].to_numpy().tolist() for _, rows in frames],
        "settings": [{name: options[0] for name, options in pets.CHOICES.items()}],
    }
    started = time.perf_counter()
    subprocess.check_output([python, pets.PEER], input=json.dumps(job), text=True)
    return time.perf_counter() - started


def _plain_kalman(people: int, updates: int = 50) -> float:
    """The seconds of a person's update at constant velocity, with a covariance for each."""
    eye, read = torch.eye(4).double(), torch.zeros(people, 2, 1).double()
    step, mean = eye + 0.8 * eye.roll(2, 1).triu(), torch.zeros(people, 4, 1).double()
    covariance, started = eye.repeat(people, 1, 1), time.perf_counter()
    for _ in range(updates):
        mean, covariance = step @ mean, step @ covariance @ step.T + 0.1 * eye
        gain = covariance[..., :2] @ (covariance[:, :2, :2] + NOISE**2 * eye[:2, :2]).inverse()
        mean, covariance = mean + gain @ (read - mean[:, :2]), covariance - gain @ covariance[:, :2]
    return (time.perf_counter() - started) / updates / people


def main() -> None:
    parser, parts = argparse.ArgumentParser(description=__doc__), ["updates", "commands", "scale"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--shared", type=Path, default=SHARED)
    parser.add_argument("--norfair", help="the Python of an environment that has Norfair")
    parser.add_argument("--work", type=Path, help="keeps the inputs and kernels for another run")
    given = parser.parse_args()
    with TemporaryDirectory() as folder:
        (work := (given.work or Path(folder)).absolute()).mkdir(exist_ok=True)
        comparison = Comparison(work, RealData(given.shared.absolute()), given.norfair)
        for part in given.parts:
            getattr(comparison, part)()


if __name__ == "__main__":
    main()
