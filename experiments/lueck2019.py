"""Lueck 2019: an evacuation followed through eight counters, in four layouts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.figures import COLOURS, MODEL, OURS, PAPER, TRUTH, band, legend, panels
from experiments.intervals import Interval, formatted, mean, median, summarise
from experiments.study import Study
from inference.correspondence.kernels import SPIKE
from ppl_abm.commands.place.road_trials import follow_roads
from ppl_abm.commands.simulate.roads import PAPER_STEPS, simulate_roads
from ppl_abm.estimation.job import Job
from ppl_abm.models.evacuation.worlds import LAYOUTS

NONE = "none"
PRINTED, JOINT, DEFAULT = "As printed", "Chains that mix", "Our default"
METHODS = {PRINTED: PAPER, JOINT: COLOURS[2], DEFAULT: OURS}
TRIALS, ROLLOFF = 101, 2.0
PLACES = ("exits", "rendezvous")


def trial(method: str, layout: str, rolloff: float, seed: int) -> pd.DataFrame:
    """A row for each step. The seed gives the world, whatever the method and the layout."""
    tables, scene = simulate_roads(sensors=None if layout == NONE else layout, seed=seed)
    paper: dict[str, Any] = {"rolloff": rolloff, "printed": method == PRINTED}
    job = Job(
        "counts",
        scene,
        joint=method != DEFAULT,
        settings={} if method == DEFAULT else paper,
        seed=seed,
    )
    rows, outcome = follow_roads(tables, job, counted=layout != NONE)
    covered, busy = rows["people"].between(rows["low"], rows["high"]), rows["mean"] >= 1
    columns = {
        "error": (rows["mean"] - rows["people"]).abs(),
        "nodes": pd.Series(1, rows.index),
        "covered": covered,
        "busy": busy,
        "busy covered": covered & busy,
    }
    for name in PLACES:
        there = rows["place"].isin(getattr(scene.roads, name))
        columns |= {name: rows["mean"] * there, f"true {name}": rows["people"] * there}
    statistics = outcome.tree["sample_stats"].to_dataset()
    checks = {name: statistics[name].values[0] for name in ("unmixed", "unexplained")}
    return pd.DataFrame(columns).groupby(rows["time"]).sum().assign(**checks).reset_index()


def run(study: Study) -> None:
    paired, trials = ["method", "layout", "rolloff"], study.choose(TRIALS, 1)
    grid = [
        {"method": [DEFAULT, PRINTED], "layout": [NONE, *LAYOUTS], "rolloff": ROLLOFF},
        {"method": JOINT, "layout": list(LAYOUTS), "rolloff": ROLLOFF},
    ]
    rows = study.sweep("layouts", trial, grid, trials, paired)
    report(study, rows[rows["time"] > 0])
    study.save(error_curves(rows), "error")
    study.save(populations(rows), "populations")

    # The paper gives no value for its kernels' usual roll-off.
    ends, trials = {"layout": ["random", "both"]}, study.choose(11, 1)
    grid = [
        {"method": JOINT, **ends, "rolloff": study.choose([1.0, 3.0, SPIKE], [SPIKE])},
        {"method": PRINTED, **ends, "rolloff": SPIKE},
    ]
    others = study.sweep("rolloff", trial, grid, trials, paired)
    same = rows["layout"].isin(ends["layout"]) & rows["repeat"].isin(others["repeat"])
    rows = pd.concat([rows[same], others]).query("time > 0")
    study.table("By roll-off, in the first worlds", error_table(rows, paired))


def error_table(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    runs = rows.groupby([*by, "repeat"])["error"].mean().reset_index()
    last = rows[rows["time"] == PAPER_STEPS]
    columns = {
        "Mean over the steps": summarise(runs, by, "error"),
        "Median at the last step": summarise(last, by, "error", median),
    }
    return pd.DataFrame({name: formatted(summary, ".1f") for name, summary in columns.items()})


def report(study: Study, rows: pd.DataFrame) -> None:
    by = ["method", "layout"]
    misses = {f"{n} error": (rows[n] - rows[f"true {n}"]).abs() for n in PLACES}
    runs = rows.assign(**misses).groupby([*by, "repeat"]).mean().reset_index()
    errors = runs.pivot(index="repeat", columns=by, values="error")
    ratios = {run: f"{ratio(errors[run], errors[DEFAULT, NONE]):.3f}" for run in errors}
    over = {"Over the default with no sensors": pd.Series(ratios).rename_axis(by)}
    study.table("Summed absolute error", error_table(rows, by).assign(**over))
    table = {name: formatted(summarise(runs, by, name), ".1f") for name in misses}
    study.table("Absolute error in the number at all exits, or all rendezvous", pd.DataFrame(table))
    sums = rows.groupby(by)
    shares = {
        "Coverage of 90% intervals": sums["covered"].sum() / sums["nodes"].sum(),
        "Where one or more are expected": sums["busy covered"].sum() / sums["busy"].sum(),
        "Steps not mixed": sums["unmixed"].mean(),
        "Counts set aside a step": sums["unexplained"].mean(),
    }
    study.table("Checks", pd.DataFrame(shares).round(4))
    steps = rows.pivot(index=["method", "repeat", "time"], columns="layout", values="error")
    pairs = [("exit", "random"), ("rendezvous", "exit"), ("both", "rendezvous")]
    gaps = pd.DataFrame({f"{a} - {b}": steps[a] - steps[b] for a, b in pairs})
    gaps = gaps.groupby(["method", "repeat"]).mean().reset_index()
    table = {name: formatted(summarise(gaps, "method", name), ".1f") for name in gaps.columns[2:]}
    study.table("Differences in the mean error, in the same worlds", pd.DataFrame(table))


def ratio(errors: pd.Series, baseline: pd.Series) -> Interval:
    """Of two means over the same worlds, by the delta method."""
    value = errors.mean() / baseline.mean()
    return mean(value + (errors - value * baseline) / baseline.mean())


def quartiles(values: Any) -> Interval:
    return Interval(*np.quantile(values, [0.5, 0.25, 0.75]))


def error_curves(rows: pd.DataFrame) -> Figure:
    """The paper's figure 3a."""
    figure, every = panels(3, sharey=True)
    colours = dict(zip((NONE, *LAYOUTS), (TRUTH, MODEL, *COLOURS[:3]), strict=True))
    for axes, method in zip(every, METHODS, strict=True):
        for layout, colour in colours.items():
            if len(own := rows[(rows["method"] == method) & (rows["layout"] == layout)]):
                band(axes, summarise(own, "time", "error", quartiles), layout, colour)
        axes.set(title=method, xlabel="step", xticks=range(0, PAPER_STEPS + 1, 5))
    every[0].set(ylabel="summed error: median and quartiles", ylim=(0, None))
    legend(every[-1])
    return figure


def populations(rows: pd.DataFrame) -> Figure:
    """The paper's figure 3b, as means over the worlds."""
    figure, every = panels(2, 2, sharey=True)
    for axes, layout in zip(every, LAYOUTS, strict=True):
        own = rows[rows["layout"] == layout]
        for name, line, marker in zip(PLACES, ("-", "--"), "o^", strict=True):
            for method, colour in METHODS.items():
                estimate = own[own["method"] == method].groupby("time")[name].mean()
                axes.plot(estimate, line, color=colour, label=method if line == "-" else None)
            true = own.groupby("time")[f"true {name}"].mean()
            axes.plot(true, marker, color=TRUTH, markersize=3, label=f"Truly at the {name}")
        axes.set(title=f"Layout: {layout}", xlabel="step", ylabel="people")
        axes.set_xticks(range(0, PAPER_STEPS + 1, 5))
    legend(every[0])
    return figure
