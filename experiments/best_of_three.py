"""Experiment 1 of Clay 2020 and of Clay 2021: is the sensor, the model or the UKF nearest?"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from experiments.crowds import with_error
from experiments.figures import MODEL, OURS, PAPER, SENSOR, band, legend, log_scale, panels
from experiments.intervals import formatted, median, summarise
from experiments.printed_filters import PrintedUKF
from experiments.study import Study
from experiments.twins import MODEL_ALONE, estimated, grand_median, model_of, read, true_crowd
from inference import LocalSMC, SigmaPoints

QUICK_CELLS = [0.0, 0.5, 5.0], [5, 10]
USUAL_WINDOW = 5  # the one that both papers go on with
CONTENDERS = {"sensor": SENSOR, "model": MODEL, "UKF": PAPER}
DEFAULT = "default"


def trial(
    model: str,
    agents: int,
    steps: int,
    alpha: float,
    unit: float,
    window: int,
    method: str,
    seed: int,
    noise: float = 0.0,
) -> dict[str, float]:
    """The grand median error. It and the noise are in `unit`s, as are Q = R = I."""
    share = 0.0 if method == "model" else 1.0
    crowd = read(true_crowd(model, agents, steps, seed), window, noise * unit, seed, share)
    if method == "sensor":
        errors = with_error(crowd.observations, crowd.truth)
    elif method == DEFAULT:
        errors = estimated(model_of(crowd, noise * unit), LocalSMC(), crowd, seed)
    else:
        chosen = MODEL_ALONE if method == "model" else PrintedUKF(SigmaPoints(alpha), unit=unit)
        errors = estimated(model_of(crowd, unit), chosen, crowd, seed)
    return {"error": grand_median(errors) / unit}


def measure(
    study: Study, setting: Mapping[str, Any], noises: list[float], windows: list[int], repeats: int
) -> pd.DataFrame:
    """A row for each method in each cell and repeat. `setting` has the trial's other arguments."""
    noises, windows = study.choose((noises, windows), QUICK_CELLS)
    grid = [
        {**setting, "window": windows[-1], "method": "model"},
        {**setting, "window": windows, "method": ["sensor", "UKF"], "noise": noises},
        # The default needs a density, which a sensor with no noise does not have.
        {**setting, "window": USUAL_WINDOW, "method": DEFAULT, "noise": noises[1:]},
    ]
    paired = ["unit", "window", "method", "noise"]
    rows = study.sweep("best", trial, grid, study.choose(repeats, 1), paired)
    alone = rows["method"] == "model"  # it reads nothing, so one run serves every cell
    copies = [rows[alone].assign(window=w, noise=noise) for w in windows for noise in noises]
    return pd.concat([rows[~alone], *copies])


def medians(rows: pd.DataFrame) -> pd.DataFrame:
    """Over repeats, with a row for each window and noise, and a column for each method."""
    return rows.pivot_table("error", ["window", "noise"], "method", aggfunc="median")


def winners(errors: pd.DataFrame) -> pd.Series:
    """Which of the paper's three has the least error, in each row."""
    return errors[list(CONTENDERS)].idxmin(axis=1)


def report(study: Study, rows: pd.DataFrame, name: str, units: str) -> None:
    cells = formatted(summarise(rows, ["window", "noise", "method"], "error", median))
    table = cells.unstack()[[*CONTENDERS, DEFAULT]]
    title = f"Grand median error, in {units}"
    study.table(title, table.assign(**{"best of three": winners(medians(rows))}))
    study.save(picture(rows, title), name)


def picture(rows: pd.DataFrame, title: str) -> Figure:
    figure, (best, curves) = panels(2)
    figure.suptitle(title)
    _draw_winners(best, medians(rows))
    usual = rows[(rows["window"] == USUAL_WINDOW) & (rows["noise"] > 0)]
    for method, colour in {**CONTENDERS, DEFAULT: OURS}.items():
        own = usual[usual["method"] == method]
        band(curves, summarise(own, "noise", "error", median), method, colour)
    curves.set(title=f"Window {USUAL_WINDOW}", xlabel="noise", ylabel="error")
    log_scale(curves, "x", usual["noise"].unique())
    # On a floor where hardly anyone meets, the model alone has no error at all.
    log_scale(curves, "y")
    curves.set_ylim(bottom=usual.loc[usual["method"] != "model", "error"].min() / 2)
    legend(curves)
    return figure


def _draw_winners(axes: Axes, errors: pd.DataFrame) -> None:
    names: Sequence[str] = list(CONTENDERS)
    best, least = winners(errors).unstack(), errors[names].min(axis=1).unstack()
    colours = ListedColormap(list(CONTENDERS.values()))
    numbers = best.map(names.index)
    axes.imshow(numbers, colours, vmin=0, vmax=2, alpha=0.55, aspect="auto", origin="lower")
    for row, window in enumerate(best.index):
        for column, noise in enumerate(best.columns):
            text = f"{best.loc[window, noise]}\n{least.loc[window, noise]:.2f}"
            axes.text(column, row, text, ha="center", va="center", size="small")
    axes.set_xticks(range(best.shape[1]), [f"{noise:g}" for noise in best.columns])
    axes.set_yticks(range(best.shape[0]), map(str, best.index))
    axes.set(title="Best of sensor, model and UKF", xlabel="noise", ylabel="window")
    axes.grid(False)
