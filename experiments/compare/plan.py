"""Every method on the same simulated and real crowds."""

from __future__ import annotations

from typing import Any

from experiments.compare import findings
from experiments.compare.problems import EXCERPTS, REAL_FILES
from experiments.compare.trials import ANONYMOUS, trial
from experiments.study import Study

LOCAL = ["smc", "ukf", "enkf", "rjukf"]
METHODS = [*LOCAL, *(f"{method} --joint" for method in LOCAL), ANONYMOUS]
CROWDS = 4
READINGS, QUICK_READINGS = 50, 12
# Beside each method's default, for accuracy against compute.
PARTICLES = {"smc": [16, 64, 1024], "enkf": [16, 512], "smc --joint": [1024]}


def _problems(study: Study) -> list[dict[str, Any]]:
    """The source of the truth, the filter's model, and the methods."""
    every, local = study.choose((METHODS, LOCAL), (["smc"], ["smc"]))
    problems = [
        _problem(findings.SCALED, findings.SCALED, METHODS),
        _problem("station", "station", every),
        _problem("grand-central", "grand-central", every),
        _problem("grand-central", "concourse", local),
        _problem("concourse", ["concourse", "grand-central"], local),
    ]
    real = [
        _problem("yi", study.choose("fitted", "briefly fitted"), every),
        _problem("ternes", "concourse", every),
        _problem("ternes", "grand-central", local),
    ]
    for data, files in REAL_FILES.items():
        if missing := [path for path in files if not path.exists()]:
            study.note(f"Left out {findings.DATA[data]}: {missing[0]} is missing.")
        else:
            excerpts = {"excerpt": range(study.choose(min(CROWDS, EXCERPTS), 1))}
            problems += [problem | excerpts for problem in real if problem["data"] == data]
    return problems


def _problem(data: str, model: str | list[str], method: str | list[str]) -> dict[str, Any]:
    return {"data": data, "model": model, "excerpt": None, "method": method, "particles": None}


def run(study: Study) -> None:
    grid = _problems(study)
    for method, counts in PARTICLES.items():
        scaled = _problem(findings.SCALED, findings.SCALED, method)
        grid.append(scaled | {"particles": study.choose(counts, [16])})
    grid = [block | {"readings": study.choose(READINGS, QUICK_READINGS)} for block in grid]
    runs = study.sweep(
        "methods",
        trial,
        grid,
        repeats=lambda cell: 1 if study.quick or cell["excerpt"] is not None else CROWDS,
        paired=["model", "method", "particles"],
    )
    findings.report(study, runs)
