"""Every method on `station`: 30 agents, known attributes, noise 0.5, a reading every 5 steps."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from experiments.tables import mean_and_range, print_table
from ppl_abm import score, simulate, track

SEEDS = 5
FILTERS = [("ukf", False), ("ukf", True), ("enkf", False), ("enkf", True), ("smc", False)]


def figures(seed: int, work: Path) -> list[tuple[float, float]]:
    """For each filter, its error over the sensor's, and its coverage."""
    scene = simulate("station", work, agents=30, every=5, noise=0.5, seed=seed).scene
    found = []
    for method, joint in FILTERS:
        readings, known = work / "observations.csv", work / "agents.csv"
        run = track(
            readings, work, scene=scene, known=known, method=method, joint=joint, overwrite=True
        )
        scores = score(run, work / "truth.csv")
        found.append(
            (scores["now"]["error"] / scores["sensor"]["error"], scores["now"]["coverage_90"])
        )
    return found


def main() -> None:
    with TemporaryDirectory() as folder:
        runs = np.array([figures(seed, Path(folder)) for seed in range(SEEDS)])
    rows = [
        [method + " --joint" * joint, mean_and_range(ratios, ".2f"), mean_and_range(covered, ".1%")]
        for (method, joint), (ratios, covered) in zip(FILTERS, runs.transpose(1, 2, 0), strict=True)
    ]
    print_table(["Method", "Error over the sensor's", "In the 90% ellipse"], rows)


if __name__ == "__main__":
    main()
