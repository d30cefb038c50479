"""Where the real tracks and their scorer are. Neither may be shipped with the project."""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

NOISE = 0.5
SHARED = Path(__file__).parents[2] / "shared"


@dataclass(frozen=True)
class RealData:
    folder: Path

    @staticmethod
    def from_arguments(description: str | None) -> RealData:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--shared", type=Path, default=SHARED)
        data = RealData(parser.parse_args().shared)
        if missing := [path for path in (data.train, data.test, data.scorer) if not path.exists()]:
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

    @property
    def scorer(self) -> Path:
        return self.folder / "tools/yardstick.py"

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
        self._yardstick("blur", noise, truth, observed)
        return observed

    def score(self, truth: Path, observed: Path, run: Path, noise: float = NOISE) -> dict[str, Any]:
        scores: dict[str, Any] = json.loads(self._yardstick("score", noise, truth, observed, run))
        return scores

    def _yardstick(self, action: str, noise: float, *files: Path) -> bytes:
        command = [sys.executable, str(self.scorer), action, *map(str, files), f"--noise={noise}"]
        return subprocess.check_output(command)
