"""Local against joint SMC on `station`: 40 agents, known attributes, a reading every 100 steps."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np

from experiments.crowds import beside_truth, follow, with_error
from experiments.tables import mean_and_range, print_table
from inference import JointSMC, LocalSMC
from ppl_abm import simulate
from ppl_abm.models import Station

SEEDS = 4
FILTERS = {
    "Joint, 10,000": JointSMC(10_000),
    "Local, 100": LocalSMC(100),
    "Local, 10": LocalSMC(10),
}


def measured(seed: int) -> Iterator[tuple[float, float]]:
    """Each filter's mean error over the sensor's, and its seconds."""
    crowd = simulate("station", agents=40, every=100, noise=1.0, seed=seed)
    model, sensor = Station(crowd.scene), with_error(crowd.observations, crowd.truth)
    for method in FILTERS.values():
        started = time.perf_counter()
        estimates = list(follow(model, method, crowd, seed))
        seconds, rows = time.perf_counter() - started, beside_truth(model, estimates, crowd.truth)
        yield rows["error"].mean() / sensor["error"].mean(), seconds


def main() -> None:
    ratios, seconds = np.array([list(measured(seed)) for seed in range(SEEDS)]).T
    rows = [
        [
            name,
            mean_and_range(ratio, ".2f"),
            f"{own.mean():.2f} s",
            f"{seconds[0].sum() / own.sum():.1f}",
        ]
        for name, ratio, own in zip(FILTERS, ratios, seconds, strict=True)
    ]
    print_table(["Filter, particles", "Error over the sensor's", "Time", "Times as fast"], rows)


if __name__ == "__main__":
    main()
