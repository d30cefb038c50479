"""Where the real tracks are, which may not be shipped, and how a run on them is scored."""

from __future__ import annotations

import argparse
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments.baseline import beside_baseline

NOISE = 0.5
SHARED = Path(os.environ.get("PPL_ABM_DATA") or Path(__file__).parents[2] / "shared")


@dataclass(frozen=True)
class RealData:
    folder: Path

    @staticmethod
    def from_arguments(description: str | None) -> RealData:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--shared", type=Path, default=SHARED)
        data = RealData(parser.parse_args().shared)
        if missing := [path for path in (data.train, data.test) if not path.exists()]:
            parser.error(f"{missing[0]} is missing; see docs/results.md")
        return data

    @property
    def train(self) -> Path:
        return self.folder / "data/grand-central/train.csv"

    @property
    def test(self) -> Path:
        return self.folder / "data/grand-central/test.csv"

    @property
    def ternes(self) -> Path:
        return self.folder / "data/grand-central-ternes/frames.tar.gz"

    def eth_ucy(self, name: str) -> pd.DataFrame:
        """At the conventional 25 frames a second."""
        path = self.folder / f"data/eth-ucy/{name}.txt"
        table = pd.read_csv(path, sep="\t", names=["time", "id", "x", "y"]).astype({"id": int})
        return table.assign(time=(table["time"] / 25).round(2))

    def juelich(self, run: str, interval: float) -> pd.DataFrame:
        """The frames at whole multiples of `interval` seconds."""
        table = pd.read_csv(self.folder / f"data/juelich/{run}.csv").sort_values("time")
        return table[(table["time"] / interval).round(6) % 1 == 0]

    def blur(self, truth: Path, observed: Path, noise: float = NOISE) -> Path:
        """Write the tracks with normal noise on each axis, the same at every call."""
        table = pd.read_csv(truth)
        table[["x", "y"]] += noise * np.random.default_rng(0).standard_normal((len(table), 2))
        table.round(3).to_csv(observed, index=False)
        return observed

    def score(self, truth: Path, observed: Path, run: Path, noise: float = NOISE) -> dict[str, Any]:
        return beside_baseline(truth, observed, run, noise)
