"""Clay 2021: the reversible-jump UKF on `grand-central`, with noise in pixels and in metres."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from experiments import best_of_three
from experiments.best_of_three import DEFAULT
from experiments.gate_report import (
    NO_JUMPS,
    PRINTED,
    REVERSIBLE,
    SETTLING,
    report_gates,
    trace_picture,
)
from experiments.printed_filters import PrintedUKF
from experiments.study import Study
from experiments.twins import estimated, grand_median, model_of, read, true_crowd
from inference import JointRJUKF, LocalSMC, SigmaPoints
from ppl_abm.commands.simulate.command import Simulation
from ppl_abm.estimation.vision import ConeOfVision
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.grand_central import PIXEL

NOISE, WINDOW, ALPHA, REDRAWN = 0.5, 5, 0.3, 5  # table 1
POPULATIONS, JUMP_WINDOWS = [10, 20, 30], [5, 10, 20]
UNITS = {"pixels": PIXEL, "metres": 1.0}
KNOWN = ["entry_time", "entry", "entry_offset", "speed"]
STEPS_WITH_GATES_KNOWN, STEPS, STEPS_A_COUNT = 800, 1200, 20


def printed_rjukf(model: CrowdModel, ukf: PrintedUKF, jump_window: int) -> JointRJUKF:
    """Equations 1 to 3, with a cone of vision and nothing else to propose from."""
    cone = ConeOfVision(model.exits, even_share=0.0)
    return JointRJUKF(ukf, cone, REDRAWN, jump_window // WINDOW, printed_ratio=True)


def follow_gates(
    crowd: Simulation, method: str, unit: float, jump_window: int, seed: int
) -> pd.DataFrame:
    """The estimates of one method, which is not told anybody's exit."""
    if method == DEFAULT:
        return estimated(model_of(crowd, NOISE * unit), LocalSMC(), crowd, seed, KNOWN)
    model, ukf = model_of(crowd, unit), PrintedUKF(SigmaPoints(ALPHA), unit=unit)
    # The paper's state is positions alone, so its walkers head for the middle of a gate.
    told = crowd.agents.assign(exit_offset=0.0)
    if method == NO_JUMPS:
        guessed = replace(crowd, agents=told.assign(exit=random_exits(model, told["entry"], seed)))
        return estimated(model, ukf, guessed, seed)
    chosen = printed_rjukf(model, ukf, jump_window)
    if method == REVERSIBLE:
        chosen = replace(chosen, guide=ConeOfVision(model.exits))
    return estimated(model, chosen, replace(crowd, agents=told), seed, [*KNOWN, "exit_offset"])


def random_exits(model: Any, entries: pd.Series, seed: int) -> list[str]:
    """From the model's prior."""
    source, table = np.random.default_rng([seed, 1]), model.exit_table.numpy()
    rows = table[entries.map(list(model.entrances.names).index)]
    return [str(source.choice(model.exits.names, p=row)) for row in rows]


def judged(
    agents: int, steps: int, unit: str, method: str, seed: int, jump_window: int = WINDOW
) -> pd.DataFrame:
    """Each estimate, with its `step`, its `error` in the unit, and the `true_exit`."""
    length = UNITS[unit]
    crowd = read(true_crowd("grand-central", agents, steps, seed), WINDOW, NOISE * length, seed)
    rows = follow_gates(crowd, method, length, jump_window, seed)
    return rows.assign(
        step=(rows["time"] / model_of(crowd, length).time_step).round().astype(int),
        error=rows["error"] / length,
        true_exit=rows["id"].map(crowd.agents.set_index("id")["exit"]),
    )


def wrong_gates(rows: pd.DataFrame, agents: int, steps: range) -> pd.Series:
    """Equation 6, with equation 5 as its text means it: 1 for a wrong gate, not a right one.

    Those who have left keep their last gate, and those yet to enter count as wrong.
    """
    right = rows.assign(right=(rows["exit"] == rows["true_exit"]).astype(float))
    by_step = right.pivot(index="step", columns="id", values="right").ffill()
    return agents - by_step.reindex(steps, method="ffill").sum(axis=1)


def settling(rows: pd.DataFrame) -> dict[str, float]:
    """Section 4.2.1: the shares whose gate is right for good by half way, later, and never."""
    walks = rows.groupby("id")["step"]
    last_wrong = rows["step"].where(rows["exit"] != rows["true_exit"]).groupby(rows["id"]).max()
    never = last_wrong == walks.max()
    late = ~never & (last_wrong >= (walks.min() + walks.max()) / 2)
    shares = ((~never & ~late).mean(), late.mean(), never.mean())
    return dict(zip(SETTLING, shares, strict=True))


def gate_trial(agents: int, steps: int, **others: Any) -> pd.DataFrame:
    """Experiment 2: the wrong gates over time, beside figures for the whole run."""
    rows = judged(agents, steps, **others)
    wrong = wrong_gates(rows, agents, range(0, steps + 1, STEPS_A_COUNT))
    counts = wrong.rename("wrong").rename_axis("step").reset_index()
    return counts.assign(error=grand_median(rows), **settling(rows))


def trace_trial(**settings: Any) -> pd.DataFrame:
    """Figure 6, for the first three to enter."""
    rows = judged(**settings)
    return rows.loc[rows["id"].isin(["0", "1", "2"]), ["id", "step", "exit", "true_exit"]]


def run(study: Study) -> None:
    crowds = {"steps": study.choose(STEPS, 100), "unit": list(UNITS), "jump_window": WINDOW}
    paired = ["unit", "method", "jump_window"]
    single = {**crowds, "agents": 10, "unit": "pixels", "method": [PRINTED, DEFAULT]}
    traces = study.sweep("traces", trace_trial, single, 1, paired)
    study.save(trace_picture(traces[traces["repeat"] == 0]), "traces")

    crowds["agents"] = study.choose(POPULATIONS, [10])
    grid = [
        {**crowds, "method": [NO_JUMPS, REVERSIBLE, DEFAULT]},
        {**crowds, "method": PRINTED, "jump_window": JUMP_WINDOWS},
    ]
    report_gates(study, study.sweep("gates", gate_trial, grid, study.choose(8, 1), paired))

    steps = study.choose(STEPS_WITH_GATES_KNOWN, 100)
    setting = {"model": "grand-central", "agents": 30, "steps": steps, "alpha": ALPHA}
    setting["unit"] = UNITS.values()
    rows = best_of_three.measure(study, setting, [0.0, 0.5, 5.0], [5, 10], repeats=6)
    for unit, length in UNITS.items():
        best_of_three.report(study, rows[rows["unit"] == length], f"best-{unit}", unit)
