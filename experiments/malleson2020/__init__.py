"""Malleson et al. 2020: a joint particle filter on `station`, then local SMC on the same crowds."""

from __future__ import annotations

from typing import Any

from experiments.malleson2020 import findings, trials
from experiments.study import Study

AGENTS = [2, 5, 10, 20, 30, 40]
# The paper has 20 crowds in each cell.
CROWDS = {
    "up to 100": 4,
    trials.DEFAULT: 3,
    "1,000": 2,
    "1,000, variants": 1,
    "10,000": 1,
    "10,000, more jitter": 1,
}
FULL: list[dict[str, Any]] = [
    {"batch": ["up to 100", trials.DEFAULT, "1,000", "1,000, variants"], "agents": AGENTS},
    {"batch": "10,000", "agents": [2, 10, 30, 40]},
    {"batch": "10,000, more jitter", "agents": [10]},
]
QUICK: list[dict[str, Any]] = [{"batch": ["up to 100", trials.DEFAULT], "agents": [5, 30]}]
QUICK_STEPS = 200


def run(study: Study) -> None:
    grid = [
        block | {"steps": study.choose(None, QUICK_STEPS)} for block in study.choose(FULL, QUICK)
    ]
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
