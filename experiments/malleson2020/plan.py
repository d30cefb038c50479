"""Malleson et al. 2020: a joint particle filter on `station`, then local SMC on the same crowds."""

from __future__ import annotations

from experiments.malleson2020 import findings, trials
from experiments.study import Study

AGENTS = [2, 5, 10, 20, 30, 40]
# The paper has 20 crowds in each cell.
CROWDS = {
    "up to 100": 20,
    trials.DEFAULT: 20,
    "1,000": 10,
    "1,000, variants": 5,
    "10,000": 4,
    "10,000, more jitter": 2,
}
FULL = {"batch": list(CROWDS), "agents": AGENTS}
QUICK = {"batch": ["up to 100", trials.DEFAULT], "agents": [5, 30]}
QUICK_STEPS = 200


def run(study: Study) -> None:
    grid = {**study.choose(FULL, QUICK), "steps": study.choose(None, QUICK_STEPS)}
    windows = study.sweep(
        "filters",
        trials.windows,
        grid,
        repeats=lambda cell: study.choose(CROWDS[cell["batch"]], 2),
        paired=["batch"],
    )
    sizes = study.choose([5, 10, 15, 20, 30, 40], [10, 25, 40])
    collisions = study.sweep(
        "collisions", trials.collisions, {"agents": sizes, "crowds": study.choose(40, 4)}
    )
    findings.report(study, windows, collisions)
