"""Clay 2020: a UKF on `station`, against the sensor and the model, and with people unobserved."""

from __future__ import annotations

import pandas as pd
from matplotlib.figure import Figure

from experiments import best_of_three
from experiments.best_of_three import DEFAULT
from experiments.figures import OURS, PAPER, band, heat_map, legend, log_scale, panels
from experiments.intervals import formatted, median, summarise
from experiments.printed_filters import PrintedUKF
from experiments.study import Study
from experiments.twins import estimated, grand_median, model_of, read, true_crowd
from inference import JointUKF, LocalSMC

NOISE, WINDOW, SHARES = 0.5, 5, [0.25, 0.5, 0.75, 1.0]  # table 1
STEPS = 600  # by when most have left
CROWDED = 30
GROUPS = ("all", "observed", "unobserved")
METHODS = {"UKF": ("Printed UKF", PAPER), DEFAULT: ("Our default", OURS)}
# The paper can also be read as adding Q at every step, not once a window.
STEPWISE = "UKF, Q each step"


def share_trial(agents: int, steps: int, share: float, method: str, seed: int) -> dict[str, float]:
    """Experiment 2: the grand median error of each group."""
    truth = true_crowd("station", agents, steps, seed)
    crowd = read(truth, WINDOW, NOISE, seed, share)
    if method == DEFAULT:
        errors = estimated(model_of(crowd, NOISE), LocalSMC(), crowd, seed)
    else:
        ukf = JointUKF(jitter=1.0) if method == STEPWISE else PrintedUKF()
        errors = estimated(model_of(crowd, 1.0), ukf, crowd, seed)
    observed = errors["id"].isin(crowd.observations["id"])
    # The same people at every share below one, so that their errors can be paired.
    last_to_be_read = ~errors["id"].isin(
        read(truth, WINDOW, NOISE, seed, SHARES[-2]).observations["id"]
    )
    each = errors[~observed].groupby("id")["error"].median()
    return {
        "all": grand_median(errors),
        "observed": grand_median(errors[observed]),
        "unobserved": grand_median(errors[~observed]),
        "last quarter": grand_median(errors[last_to_be_read & ~observed]),
        "worst unobserved": each.max(),
    }


def run(study: Study) -> None:
    steps = study.choose(STEPS, 100)
    setting = {"model": "station", "agents": CROWDED, "steps": steps, "alpha": 1.0, "unit": 1.0}
    rows = best_of_three.measure(study, setting, [0.0, 0.5, 2.0, 5.0, 10.0], [2, 5, 10], repeats=8)
    best_of_three.report(study, rows, "best", "the model's units")

    crowds = {"agents": study.choose([10, 20, CROWDED], [10, CROWDED]), "steps": steps}
    grid = [
        {**crowds, "method": "UKF", "share": [0.0, *SHARES]},
        {**crowds, "method": DEFAULT, "share": SHARES, "agents": CROWDED},
        {**crowds, "method": STEPWISE, "share": [0.25, 0.75], "agents": CROWDED},
    ]
    rows = study.sweep("share", share_trial, grid, study.choose(30, 1), paired=["method", "share"])
    report_shares(study, rows)
    study.save(share_maps(rows[(rows["method"] == "UKF") & (rows["share"] > 0)]), "share-maps")
    study.save(share_curves(rows[rows["agents"] == CROWDED]), "share")


def report_shares(study: Study, rows: pd.DataFrame) -> None:
    columns = [*GROUPS, "worst unobserved"]
    for title, by in (("", ["method", "agents", "share"]), (", pooled", ["method", "share"])):
        table = {name: formatted(summarise(rows, by, name, median)) for name in columns}
        study.table(f"Grand median error{title}", pd.DataFrame(table).replace("nan", ""))
    changes = {name: change_with_share(rows, name) for name in ("unobserved", "last quarter")}
    study.table("Error over that with a quarter observed, in the same crowd", pd.DataFrame(changes))


def change_with_share(rows: pd.DataFrame, column: str) -> pd.Series:
    errors = rows.pivot_table(column, ["method", "agents", "repeat"], "share")
    ratios = errors.div(errors.pop(SHARES[0]), axis=0).stack().dropna().rename("ratio")
    return formatted(summarise(ratios.reset_index(), ["method", "share"], "ratio", median))


def share_maps(rows: pd.DataFrame) -> Figure:
    """The paper's figure 4."""
    figure, every = panels(2)
    figure.suptitle("Grand median error of the printed UKF")
    for axes, group in zip(every, ("all", "unobserved"), strict=True):
        heat_map(axes, rows.pivot_table(group, "share", "agents", aggfunc="median"))
        axes.set(title=f"{group.capitalize()} agents", ylabel="share observed")
    return figure


def share_curves(rows: pd.DataFrame) -> Figure:
    figure, every = panels(3, sharey=True)
    for axes, group in zip(every, GROUPS, strict=True):
        for method, (label, colour) in METHODS.items():
            own = rows[rows["method"] == method].dropna(subset=group)
            band(axes, summarise(own, "share", group, median), label, colour)
        axes.set(title=f"{group.capitalize()} agents", xlabel="share observed")
        log_scale(axes, "y")
        axes.set_xticks([0, *SHARES])
    every[0].set_ylabel("grand median error")
    legend(every[0])
    return figure
