"""Malleson et al. 2020: a joint particle filter on `station`, then local SMC on the same crowds."""

from __future__ import annotations

from typing import Any

from experiments.malleson2020 import findings, trials
from experiments.study import Study

AGENTS = [2, 5, 10, 20, 30, 40]
# The paper has 20 crowds in each cell. These are by jitter, for the cells that cost the most.
CROWDS = 10
FEWER_CROWDS = {(0.25, 1000): 6, (0.5, 1000): 3, (0.25, 10_000): 3, (0.5, 10_000): 2}


def _block(method: str, agents: list[int], particles: list[int], jitter: Any) -> dict[str, Any]:
    return {"method": method, "agents": agents, "particles": particles, "jitter": jitter}


def _common(agents: list[int], particles: list[int]) -> list[dict[str, Any]]:
    return [
        _block("none", agents, [findings.USUAL_PARTICLES], 0.25),
        _block("printed", agents, particles, [0.25, 0.5]),
        _block("printed", agents[:3], [findings.USUAL_PARTICLES], 0.0),
        _block("default", agents, [findings.USUAL_PARTICLES], None),
    ]


FULL = [
    *_common(AGENTS, [1, 10, 100, 1000]),
    _block("printed", [2, 10, 30, 40], [10_000], 0.25),
    _block("printed", [10, 40], [10_000], 0.5),
    _block("likelihood", [10, 20, 40], [10, 100, 1000], 0.25),
]
QUICK = [*_common([5, 30], [10, 100]), _block("likelihood", [30], [10, 100], 0.25)]
QUICK_STEPS = 200


def crowds_for(cell: dict[str, Any]) -> int:
    return FEWER_CROWDS.get((cell["jitter"], cell["particles"]), CROWDS)


def run(study: Study) -> None:
    grid = [
        block | {"steps": study.choose(None, QUICK_STEPS)} for block in study.choose(FULL, QUICK)
    ]
    windows = study.sweep(
        "filters",
        trials.windows,
        grid,
        repeats=2 if study.quick else crowds_for,
        paired=["method", "particles", "jitter"],
    )
    sizes = study.choose(range(2, 41, 2), range(10, 41, 15))
    collisions = study.sweep(
        "collisions", trials.collisions, {"agents": sizes, "crowds": study.choose(20, 4)}
    )
    findings.report(study, windows, collisions)
