"""The tables and figures of Clay 2021's second experiment."""

from __future__ import annotations

import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from experiments.best_of_three import DEFAULT
from experiments.figures import COLOURS, MODEL, OURS, PAPER, TRUTH, heat_map, panels
from experiments.intervals import formatted, geometric_mean, mean_share, median, summarise
from experiments.study import Study

PRINTED, NO_JUMPS, REVERSIBLE = "printed", "no jumps", "R = 5, reversible"
SETTLING = ["settled by half way", "settled later", "wrong at the end"]
FORMS = {
    NO_JUMPS: MODEL,
    "R = 20": COLOURS[3],
    "R = 10": COLOURS[5],
    "R = 5": PAPER,
    REVERSIBLE: COLOURS[2],
    DEFAULT: OURS,
}


def report_gates(study: Study, rows: pd.DataFrame) -> None:
    windows = rows["jump_window"].map("R = {:g}".format)
    rows = rows.assign(form=rows["method"].where(rows["method"] != PRINTED, windows))
    ends = rows[rows["step"] == rows["step"].max()]
    ends = ends.assign(right=1 - ends["wrong"] / ends["agents"])

    for by in (["unit", "agents"], ["unit"]):
        right = formatted(summarise(ends, [*by, "form"], "right", mean_share), ".0%")
        error = formatted(summarise(ends, [*by, "form"], "error", median))
        study.table("Gates right at the end", right.unstack()[list(FORMS)])
        study.table("Grand median error", error.unstack()[list(FORMS)])
    shares = {
        name: formatted(summarise(ends, ["unit", "form"], name, mean_share), ".0%")
        for name in SETTLING
    }
    study.table("When gates are found", pd.DataFrame(shares))
    study.table("Error over that with R = 5, in the same crowd", error_ratios(ends))

    study.save(convergence_picture(rows), "gates")
    study.save(error_picture(ends), "error")


def error_ratios(ends: pd.DataFrame) -> pd.DataFrame:
    errors = ends.pivot_table("error", ["unit", "agents", "repeat"], "form")
    ratios = errors.div(errors.pop("R = 5"), axis=0).stack().rename("ratio").reset_index()
    return formatted(summarise(ratios, ["unit", "form"], "ratio", geometric_mean)).unstack()


def convergence_picture(rows: pd.DataFrame) -> Figure:
    """Figure 7."""
    cells = rows.groupby(["unit", "agents"], sort=False)
    figure, every = panels(rows["agents"].nunique(), rows["unit"].nunique())
    for axes, ((unit, agents), cell) in zip(every, cells, strict=True):
        for form, colour in FORMS.items():
            if len(own := cell[cell["form"] == form]):
                # The intervals of so few crowds would hide the lines. The tables have them.
                axes.plot(own.groupby("step")["wrong"].mean(), color=colour, label=form)
        axes.set(title=f"{agents} agents, noise in {unit}", ylim=(0, agents))
        axes.set(xlabel="step", ylabel="wrong gates")
    handles = every[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=len(FORMS), frameon=False)
    return figure


def error_picture(ends: pd.DataFrame) -> Figure:
    """Figure 8."""
    figure, every = panels(ends["unit"].nunique())
    norm = LogNorm(ends["error"].min(), ends["error"].max())
    for axes, (unit, own) in zip(every, ends.groupby("unit", sort=False), strict=True):
        table = own.pivot_table("error", "form", "agents", aggfunc="median")
        heat_map(axes, table.loc[[form for form in FORMS if form in table.index]], norm=norm)
        axes.set(title=f"Grand median error, in {unit}", ylabel="")
    return figure


def trace_picture(traces: pd.DataFrame) -> Figure:
    """Figure 6."""
    cells = traces.groupby(["unit", "id"], sort=False)
    figure, every = panels(traces["id"].nunique(), traces["unit"].nunique(), sharey=True)
    for axes, ((unit, agent), cell) in zip(every, cells, strict=True):
        axes.axhline(int(cell["true_exit"].iloc[0]), color=TRUTH, ls=":", label="true gate")
        for method, colour, shift in ((PRINTED, PAPER, 0.12), (DEFAULT, OURS, -0.12)):
            own = cell[cell["method"] == method]
            gates = own["exit"].astype(int) + shift
            axes.step(own["step"], gates, where="post", color=colour, label=method, lw=1.2)
        axes.set(title=f"Agent {agent}, noise in {unit}", xlabel="step", ylabel="gate")
        axes.locator_params("y", integer=True)
    handles = every[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False)
    return figure
