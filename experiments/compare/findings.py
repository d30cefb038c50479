"""The comparison's tables and figures."""

from __future__ import annotations

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from experiments.figures import COLOURS, SENSOR, heat_map, legend, log_scale, panels
from experiments.intervals import Estimator, formatted, geometric_mean, mean, mean_share, summarise
from experiments.study import Study

DATA = {
    "station": "station",
    "grand-central": "grand-central",
    "concourse": "concourse",
    "hall": "hall",
    "yi": "Yi's tracks",
    "ternes": "Ternes's tracks",
}
SCALED = "hall"  # the problem on which the number of particles is varied
# Each measure's title, format and average.
MEASURES: dict[str, tuple[str, str, Estimator]] = {
    "error_ratio": ("Error over the sensor's", ".2f", geometric_mean),
    "crps": ("CRPS", ".2f", geometric_mean),
    "coverage_90": ("In the 90% ellipse", ".0%", mean_share),
    "gates": ("Gates right", ".0%", mean_share),
    "gospa_ratio": ("GOSPA over the sensor's", ".2f", geometric_mean),
    "cpu_seconds": ("CPU seconds", ".1f", geometric_mean),
    "megabytes": ("MB", ".0f", mean),
}


def report(study: Study, rows: pd.DataFrame) -> None:
    rows = rows.reindex(columns=rows.columns.union([*MEASURES, "refusal"]))
    names = rows["data"].map(DATA)
    rows["problem"] = names.where(rows["data"] == rows["model"], names + " as " + rows["model"])
    for name in ("problem", "method"):
        rows[name] = pd.Categorical(rows[name], rows[name].unique())
    # Repeats of one excerpt share their people, so they count as one crowd.
    rows["crowd"] = rows["excerpt"].astype(float).fillna(rows["repeat"])
    keys = ["problem", "method", "particles", "crowd"]
    ran = rows[rows["refusal"].isna()].astype({"particles": float})
    runs = ran.groupby(keys, dropna=False, observed=True)[[*MEASURES, "people"]].mean()
    runs = runs.reset_index()
    defaults = runs[runs["particles"].isna()]

    _overview(study, defaults)
    for problem, those in defaults.groupby("problem", observed=True):
        crowds, people = those["crowd"].nunique(), those["people"].mean()
        title = f"{problem}: {crowds} crowd(s), {people:.0f} people at a time"
        study.table(title, _measures(those, ["method"], list(MEASURES)))
    _compute(study, runs[runs["problem"] == DATA[SCALED]])
    if len(refused := rows.dropna(subset="refusal")):
        reasons = refused.groupby(["problem", "method"], observed=True)[["refusal"]].first()
        study.table("Methods that cannot run a problem", reasons)


def _measures(runs: pd.DataFrame, by: list[str], names: list[str]) -> pd.DataFrame:
    columns = {}
    for name in names:
        title, form, estimator = MEASURES[name]
        summary = summarise(runs, by, name, estimator).dropna(subset="value")
        if len(summary):
            columns[title] = formatted(summary, form)
    return pd.DataFrame(columns).sort_index()


def _overview(study: Study, runs: pd.DataFrame) -> None:
    figure, panel = panels(2, sharey=True)
    figure.set_size_inches(11, 4.2)
    scales = {"error_ratio": LogNorm(0.25, 4), "coverage_90": Normalize(0, 1)}
    for axes, (name, scale) in zip(panel, scales.items(), strict=True):
        title, form, estimator = MEASURES[name]
        table = summarise(runs, ["problem", "method"], name, estimator)["value"].unstack()
        heat_map(axes, table.dropna(axis=1, how="all").sort_index(ascending=False), form, scale)
        axes.set(title=title, xlabel="", ylabel="")
        axes.tick_params("x", rotation=35, rotation_mode="xtick")
    study.save(figure, "overview")


def _compute(study: Study, runs: pd.DataFrame) -> None:
    figure, panel = panels(2)
    runs = runs.assign(particles=runs["particles"].fillna(0).astype(int))
    for axes, name in zip(panel, ("error_ratio", "gates"), strict=True):
        _against_time(axes, runs.dropna(subset="error_ratio"), name)
    errors, gates = panel
    errors.axhline(1, color=SENSOR, linestyle=":")
    log_scale(errors, "y")
    gates.set(ylim=(0, 1))
    legend(errors)
    study.save(figure, "compute")
    scaled = runs[runs["particles"] > 0]
    names = ["error_ratio", "coverage_90", "gates", "cpu_seconds"]
    study.table("Other numbers of particles", _measures(scaled, ["method", "particles"], names))


def _against_time(axes: Axes, runs: pd.DataFrame, name: str) -> None:
    """A line joins a method's numbers of particles, and a bar is an interval."""
    title, _, estimator = MEASURES[name]
    families = list(dict.fromkeys(method.split()[0] for method in runs["method"]))
    for method, those in runs.groupby("method", observed=True):
        seconds = summarise(those, "particles", "cpu_seconds", geometric_mean)["value"]
        summary = summarise(those, "particles", name, estimator).set_index(seconds).sort_index()
        family, *joint = method.split()
        colour, style = COLOURS[families.index(family)], "s--" if joint else "o-"
        axes.plot(summary["value"], style, color=colour, label=method, markersize=5)
        axes.vlines(summary.index, summary["low"], summary["high"], colour, alpha=0.4)
    axes.set(xlabel="CPU seconds", ylabel=title)
    log_scale(axes, "x")
