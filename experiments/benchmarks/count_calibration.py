"""Whether `calibrate` recovers the rate of arrivals and the mean stay from simulated counts."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from experiments.tables import print_table
from ppl_abm import Scene, calibrate, simulate
from ppl_abm.scene.zones import grid_zones

Case = tuple[pd.DataFrame, Scene, float, float]
"""Counts, their scene, and the true rate and mean stay."""
CAUGHT = 0.9


def queue(
    seed: int, stay: Any, gap: float, seconds: float, rate: float, trains: bool = False
) -> Case:
    """People who are already coming at time 0, evenly or in the first minute of every ten."""
    random, start = np.random.default_rng(seed), -1200 * np.ceil(stay.mean() / 100)
    came = random.uniform(start, seconds, random.poisson(rate * (seconds - start)))
    came = came // 600 * 600 + came % 600 / 10 if trains else came
    edges = np.arange(0, seconds + gap / 2, gap)
    ways = {"in": came, "out": came + stay.rvs(len(came), random_state=random)}
    counts = {
        way: random.binomial(np.histogram(when, edges)[0], CAUGHT) for way, when in ways.items()
    }
    return pd.DataFrame({"time": edges[1:], "gate": "main", **counts}), Scene(), rate, stay.mean()


def hall(seed: int, sensors: str) -> Case:
    """The example hall, whose people are slower and come more often than the scene says."""
    told = grid_zones(simulate("concourse", agents=1, steps=0).scene, "3x2")
    true = told.model_copy(
        update={"parameters": told.parameters | {"arrival_rate": 0.6, "speed_median": 1.0}}
    )
    crowd = simulate("concourse", scene=true, agents=500, every=5, sensors=sensors, seed=seed)
    stays = crowd.truth.groupby("id").size() * 0.8
    return crowd.observations, told, 0.6, stays.mean()


BRIEF, SHOPPING = stats.gamma(5, scale=18), stats.lognorm(0.7, scale=1175)
CASES: dict[str, Callable[[int], Case]] = {
    "Stays of 90 s, counted every 30 s for 3 hours": lambda s: queue(s, BRIEF, 30, 10_800, 0.5),
    "The same, with trains": lambda s: queue(s, BRIEF, 30, 10_800, 0.5, trains=True),
    "Stays of 25 minutes, every 15 for a week": lambda s: queue(s, SHOPPING, 900, 604_800, 0.05),
    "`concourse`: 500 people, at its doors every 4 s": lambda s: hall(s, "doors"),
    "`concourse`: in six zones": lambda s: hall(s, "counts"),
}


def recovered(case: Case, **options: Any) -> np.ndarray:
    """`[2, 3]`: for the rate and the stay, the 5%, 50% and 95% points over the truth."""
    counts, scene, *truth = case
    posterior = calibrate(counts, scene=scene, **options).posterior
    ends = [np.quantile(posterior[name], [0.05, 0.5, 0.95]) for name in ("arrival_rate", "stay")]
    return np.asarray(np.array(ends) / np.array(truth, float)[:, None])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds, rows = parser.parse_args().seeds, []
    for name, case in CASES.items():
        runs = seeds // 4 if "concourse" in name else seeds
        low, middle, high = np.transpose([recovered(case(seed)) for seed in range(runs)])
        held, error = ((low <= 1) & (high >= 1)).sum(1), np.abs(middle - 1).mean(1)
        rows.append([name, *(f"{e:.1%}; {n} of {runs}" for e, n in zip(error, held, strict=True))])
    print_table(["Error; and 90% intervals that held", "Rate", "Stay"], rows)


if __name__ == "__main__":
    main()
