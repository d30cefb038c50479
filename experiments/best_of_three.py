"""Experiment 1 of Clay 2020 and of Clay 2021: is the sensor, the model or the UKF nearest?"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure

from experiments.crowds import with_error
from experiments.figures import MODEL, PAPER, SENSOR, heat_map, panels
from experiments.intervals import formatted, median, summarise
from experiments.printed_filters import PrintedUKF
from experiments.study import Study
from experiments.twins import MODEL_ALONE, estimated, grand_median, model_of, read, true_crowd
from inference import LocalSMC, SigmaPoints

NOISES, WINDOWS = [0.0, 0.25, 0.5, 1.0, 2.0, 5.0], [1, 2, 5, 10]
CONTENDERS = {"sensor": SENSOR, "model": MODEL, "UKF": PAPER}
DEFAULT = "default"
MODEL_REPEATS = 12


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


def measure(study: Study, setting: Mapping[str, Any], repeats: int) -> pd.DataFrame:
    """A row for each method in each cell and repeat. `setting` has the trial's other arguments."""
    noises, windows = study.choose((NOISES, WINDOWS), ([0.0, 0.5, 5.0], [5, 10]))
    grid = [
        {**setting, "window": windows[-1], "method": "model"},
        {**setting, "window": windows, "method": ["sensor", "UKF"], "noise": noises},
        # The default needs a density, which a sensor with no noise does not have.
        {**setting, "window": windows, "method": DEFAULT, "noise": noises[1:]},
    ]

    def affordable(cell: Mapping[str, Any]) -> int:
        """Short windows cost the most, and only the model's error varies much between crowds."""
        if study.quick or cell["window"] < 5:
            return 1
        return MODEL_REPEATS if cell["method"] == "model" else repeats

    paired = ["unit", "window", "method", "noise"]
    rows = study.sweep("best", trial, grid, affordable, paired)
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
    study.save(picture(medians(rows), title), name)


def picture(errors: pd.DataFrame, title: str) -> Figure:
    figure, (best, *maps) = panels(3)
    figure.suptitle(title)
    _draw_winners(best, errors)
    shown = errors[["UKF", DEFAULT]]
    norm = LogNorm(shown.min(axis=None), shown.max(axis=None))
    for axes, method, heading in zip(maps, shown, ["Printed UKF", "Our default"], strict=True):
        heat_map(axes, errors[method].unstack(), norm=norm)
        axes.set_title(heading)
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
