"""Local against joint SMC on `station`: 40 agents, known attributes, a reading every 100 steps."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from experiments.tables import print_table
from ppl_abm import score, simulate, track

SEEDS = 8
# Whether the filter is joint, its particles, and its jitter: automatic, or Malleson's 0.25.
FILTERS = {
    "Local, 100": (False, 100, None),
    "Joint, 10,000": (True, 10_000, None),
    "Joint, 10,000, jitter 0.25": (True, 10_000, 0.25),
}


def errors(seed: int, work: Path) -> list[float]:
    """The mean error of the sensor, then of each filter."""
    scene = simulate("station", work, agents=40, every=100, noise=1.0, seed=seed).scene
    found = []
    for joint, particles, jitter in FILTERS.values():
        run = track(
            work / "observations.csv",
            work / "run",
            scene=scene,
            known=work / "agents.csv",
            joint=joint,
            particles=particles,
            jitter=jitter,
            overwrite=True,
        )
        scores = score(run, work / "truth.csv")
        found.append(scores["now"]["error"])
    return [scores["sensor"]["error"], *found]


def main() -> None:
    with TemporaryDirectory() as folder:
        runs = np.array([errors(seed, Path(folder)) for seed in range(SEEDS)]).T
    rows = [
        [
            name,
            f"{error.mean():.2f}",
            f"{ratio.mean():.3f}",
            f"{ratio.min():.3f} to {ratio.max():.3f}",
        ]
        for name, error, ratio in zip(["Sensor", *FILTERS], runs, runs / runs[0], strict=True)
    ]
    print_table(["Filter, particles", "Mean error", "Over the sensor's", "Range over crowds"], rows)


if __name__ == "__main__":
    main()
