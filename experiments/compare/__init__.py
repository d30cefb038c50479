"""Every method on the same simulated and real crowds."""

from __future__ import annotations

from typing import Any

from experiments.compare import findings
from experiments.compare.problems import EXCERPTS, REAL_FILES
from experiments.compare.trials import ANONYMOUS, trial
from experiments.study import Study

LOCAL = ["smc", "ukf", "enkf", "rjukf"]
METHODS = [*LOCAL, *(f"{method} --joint" for method in LOCAL), ANONYMOUS]
ON_ONE_PLAN = ["grand-central", "concourse"]
CROWDS = 4
READINGS, QUICK_READINGS = 50, 12
# Beside each method's default, for accuracy against compute.
PARTICLES = {"smc": [16, 64, 1024], "enkf": [16, 512], "smc --joint": [1024]}


def _problems(study: Study) -> list[dict[str, Any]]:
    """The source of the truth, and the filter's model."""
    problems: list[dict[str, Any]] = [
        {"data": "station", "model": "station", "excerpt": None},
        {"data": ON_ONE_PLAN, "model": ON_ONE_PLAN, "excerpt": None},
    ]
    models = {"yi": study.choose("fitted", "briefly fitted"), "ternes": ON_ONE_PLAN}
    for data, files in REAL_FILES.items():
        if missing := [path for path in files if not path.exists()]:
            study.note(f"Skipped {findings.DATA[data]}: {missing[0]} is missing.")
        else:
            excerpts = range(study.choose(EXCERPTS, 1))
            problems.append({"data": data, "model": models[data], "excerpt": excerpts})
    return problems


def run(study: Study) -> None:
    size = {"readings": study.choose(READINGS, QUICK_READINGS)}
    methods = {"method": study.choose(METHODS, "smc"), "particles": None}
    scaled = {"data": findings.SCALED, "model": findings.SCALED, "excerpt": None} | size
    grid = [scaled | {"method": METHODS, "particles": None}]
    grid += [problem | size | methods for problem in _problems(study)]
    for method, counts in PARTICLES.items():
        grid.append(scaled | {"method": method, "particles": study.choose(counts, [16])})
    runs = study.sweep(
        "methods",
        trial,
        grid,
        repeats=lambda cell: 1 if study.quick or cell["excerpt"] is not None else CROWDS,
        paired=["model", "method", "particles"],
    )
    findings.report(study, runs)
