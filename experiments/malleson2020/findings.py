"""The paper's figures, and a table for each of its claims."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm, Normalize
from scipy import stats

from experiments.figures import (
    MODEL,
    OURS,
    PAPER,
    SENSOR,
    band,
    heat_map,
    legend,
    log_scale,
    panels,
)
from experiments.intervals import TAIL, Interval, formatted, geometric_mean, median, summarise
from experiments.malleson2020.trials import DEFAULT, MORE_JITTER, USUAL_JITTER, USUAL_PARTICLES
from experiments.study import Study

CROWD = ["agents", "repeat"]
FILTER = ["method", "particles", "jitter"]
CROWDED = 10  # below it, many crowds have no collision at all
LAST_TIME_SHOWN = 600  # as in figure 10


def report(study: Study, windows: pd.DataFrame, collisions: pd.DataFrame) -> None:
    runs = _over_windows(windows)
    runs["gain"] = _ratio(runs, _those(runs, "none"), CROWD)
    _benchmark(study, runs)
    _error_maps(study, runs)
    _pooled(study, runs)
    _weights(study, runs)
    _collisions(study, collisions)
    _resampling(study, runs)
    _variance(study, windows)
    _jitter(study, runs)
    _default(study, runs)


def _over_windows(windows: pd.DataFrame) -> pd.DataFrame:
    """The paper's measures count each window once (eq. 8); an agent's error, each reading."""
    by_agent, by_window = ["error", "sensor_error"], ["before", "after", "effective_share"]
    totals = windows.assign(**{name: windows[name] * windows["read"] for name in by_agent})
    runs = totals.groupby([*FILTER, *CROWD], dropna=False)[[*by_agent, *by_window, "read"]].mean()
    return runs.assign(**{name: runs[name] / runs["read"] for name in by_agent}).reset_index()


def _those(
    rows: pd.DataFrame,
    method: str,
    particles: int | None = USUAL_PARTICLES,
    jitter: float | None = USUAL_JITTER,
) -> pd.DataFrame:
    """None stands for any value."""
    for name, value in zip(FILTER, (method, particles, jitter), strict=True):
        rows = rows if value is None else rows[rows[name] == value]
    return rows


def _ratio(runs: pd.DataFrame, others: pd.DataFrame, same: list[str]) -> pd.Series:
    """Each run's error over that of the other run which shares these columns."""
    return runs["after"] / runs[same].join(others.set_index(same)["after"], on=same)["after"]


def _grid(runs: pd.DataFrame, column: str, form: str, ratio: bool = False) -> pd.DataFrame:
    summary = summarise(runs, ["particles", "agents"], column, geometric_mean if ratio else median)
    return formatted(summary, form).unstack().add_suffix(" agents")


def _benchmark(study: Study, runs: pd.DataFrame) -> None:
    """Figure 4."""
    most = runs.loc[runs["particles"] <= 1000, "particles"].max()
    alone, filtered = _those(runs, "none"), _those(runs, "printed", most)
    figure, (axes,) = panels()
    columns = {}
    for label, rows, colour, shift in (
        ("No assimilation", alone, MODEL, -0.4),
        (f"Printed filter, {most:,} particles", filtered, PAPER, 0.4),
    ):
        summary = summarise(rows, "agents", "after", median)
        axes.scatter(rows["agents"] + shift, rows["after"], 8, colour, alpha=0.6)
        axes.plot(summary["value"], color=colour, label=label)
        columns[label] = formatted(summary, ".1f")
    axes.set(xlabel="agents", ylabel="error (eq. 4)", title="A dot for each crowd, and the median")
    legend(axes)
    study.save(figure, "benchmark")
    columns["Ratio"] = formatted(summarise(filtered, "agents", "gain", geometric_mean))
    study.table("Error with and without assimilation", pd.DataFrame(columns))


def _error_maps(study: Study, runs: pd.DataFrame) -> None:
    """Figures 5 and 11. Rows differ in their number of crowds, so a paired map goes beside."""
    figure, axes = panels(2, 2)
    printed = _those(runs, "printed", None, None)
    errors = LogNorm(*printed["after"].quantile([0.05, 1]))
    for place, jitter in enumerate((USUAL_JITTER, MORE_JITTER)):
        rows = _those(runs, "printed", None, jitter)
        table = summarise(rows, ["particles", "agents"], "after", median)["value"].unstack()
        heat_map(axes[place], table, ".1f", errors)
        axes[place].set_title(f"Median error (eq. 8), jitter {jitter:g}")
        study.table(f"Median error, jitter {jitter:g}", _grid(rows, "after", ".1f"))

        rows = rows.assign(ratio=_ratio(rows, _those(runs, "printed", 10, jitter), CROWD))
        table = summarise(rows, ["particles", "agents"], "ratio", geometric_mean)["value"].unstack()
        heat_map(axes[2 + place], table, ".2f", Normalize(0.5, 1.5))
        axes[2 + place].set_title("Over 10 particles on the same crowds")
        title = f"Error over that of 10 particles, jitter {jitter:g}"
        study.table(title, _grid(rows[rows["particles"] != 10], "ratio", ".2f", ratio=True))
    study.save(figure, "error-map")


def _pooled(study: Study, runs: pd.DataFrame) -> None:
    """Paired ratios over all sizes of crowd, which give even the costliest filters an interval."""
    crowded = runs[(runs["agents"] >= CROWDED) & ~runs["method"].isin(["none", DEFAULT])]
    ratios = {
        "Over no assimilation": crowded["gain"],
        f"Over the printed filter of {USUAL_PARTICLES}": _ratio(
            crowded, _those(runs, "printed"), CROWD
        ),
        "After over before": crowded["after"] / crowded["before"],
        "Effective share": crowded["effective_share"],
    }
    table = {"Crowds": crowded.groupby(FILTER).size()}
    for title, ratio in ratios.items():
        summary = summarise(crowded.assign(ratio=ratio), FILTER, "ratio", geometric_mean)
        table[title] = formatted(summary, ".3f")
    study.table(f"Crowds of {CROWDED} or more, pooled", pd.DataFrame(table))


def _weights(study: Study, runs: pd.DataFrame) -> None:
    """Our addition: is it the weight that keeps more particles from helping?"""
    sizes = sorted(runs["agents"].unique())[-3:]
    figure, panel = panels(len(sizes), sharey=True)
    for axes, agents in zip(panel, sizes, strict=True):
        for method, label, colour in (
            ("printed", "1 / distance, as printed", PAPER),
            ("likelihood", "The sensor's likelihood", OURS),
        ):
            rows = _those(runs[runs["agents"] == agents], method, None)
            summary = summarise(rows, "particles", "gain", geometric_mean)
            band(axes, summary, label, colour)
        axes.axhline(1, color=MODEL, linestyle=":")
        axes.set(xscale="log", xlabel="particles", title=f"{agents} agents", ylim=(0, 1.6))
    panel[0].set_ylabel("error over no assimilation")
    legend(panel[0])
    study.save(figure, "weights")


def _collisions(study: Study, crowds: pd.DataFrame) -> None:
    """Figure 6, with the two laws that the paper names fitted to the means."""
    summary = summarise(crowds, "agents", "collisions")
    fitted = summary.loc[CROWDED:, "value"]
    sizes, logs = fitted.index.to_numpy(), np.log(fitted.to_numpy())
    power, exponential = stats.linregress(np.log(sizes), logs), stats.linregress(sizes, logs)
    reach = stats.t.ppf(1 - TAIL, len(sizes) - 2) * power.stderr
    exponent = Interval(power.slope, power.slope - reach, power.slope + reach)
    curves = {
        f"Power law, exponent {power.slope:.2f}": power.intercept + power.slope * np.log(sizes),
        "Exponential": exponential.intercept + exponential.slope * sizes,
    }
    figure, (axes,) = panels()
    axes.scatter(crowds["agents"], crowds["collisions"], 5, MODEL, alpha=0.35)
    axes.scatter(summary.index, summary["value"], 14, "black", label="Mean", zorder=3)
    for label, curve in curves.items():
        axes.plot(sizes, np.exp(curve), label=label)
    axes.set(xlabel="agents", ylabel="collisions")
    legend(axes)
    study.save(figure, "collisions")
    table = formatted(summary[summary.index % 10 == 0], ",.0f").to_frame("Mean")
    study.table("Collisions", table)
    misses = (np.sqrt(np.mean((curve - logs) ** 2)) for curve in curves.values())
    study.note(
        f"From {CROWDED} agents up, the exponent is {exponent:.2f}. The root mean square miss in "
        "the logarithm is {:.2f} for the power law, and {:.2f} for the exponential.".format(*misses)
    )


def _resampling(study: Study, runs: pd.DataFrame) -> None:
    """Figure 9."""
    rows = _those(runs, "printed").assign(ratio=lambda rows: rows["after"] / rows["before"])
    before, after = (summarise(rows, "agents", name, median) for name in ("before", "after"))
    ratio = summarise(rows, "agents", "ratio", geometric_mean)
    figure, (errors, ratios) = panels(2)
    band(errors, before, "Before resampling", MODEL)
    band(errors, after, "After resampling", PAPER)
    errors.set(xlabel="agents", ylabel="median error (eq. 8)")
    legend(errors)
    band(ratios, ratio, "", PAPER)
    ratios.axhline(1, color=MODEL, linestyle=":")
    ratios.set(xlabel="agents", ylabel="after over before")
    study.save(figure, "resampling")
    columns = {"Before": formatted(before, ".1f"), "After": formatted(after, ".1f")}
    study.table("Resampling", pd.DataFrame(columns | {"Ratio": formatted(ratio)}))


def _variance(study: Study, windows: pd.DataFrame) -> None:
    """Figure 10."""
    early = _those(windows[windows["time"] <= LAST_TIME_SHOWN], "printed", None)
    cells = [(5, 10), (30, 10), (30, early["particles"].max())]
    figure, (errors, variances) = panels(2)
    table = []
    for agents, particles in cells:
        rows = early[(early["agents"] == agents) & (early["particles"] == particles)]
        label = f"{agents} agents, {particles:,} particles"
        band(errors, summarise(rows, "time", "after", median), label)
        band(variances, summarise(rows, "time", "variance", median), label)
        means = rows.groupby("repeat")[["after", "variance"]].mean()
        table.append([label, *(f"{median(means[name]):.1f}" for name in means)])
    errors.set(xlabel="step", ylabel="median error (eq. 4)", yscale="log")
    variances.set(xlabel="step", ylabel="median variance of a coordinate", yscale="log")
    legend(errors)
    study.save(figure, "variance")
    study.table("Particle variance", pd.DataFrame(table, columns=["Filter", "Error", "Variance"]))


def _jitter(study: Study, runs: pd.DataFrame) -> None:
    usual, columns = _those(runs, "printed"), {}
    for jitter in (0.0, MORE_JITTER):
        rows = _those(runs, "printed", jitter=jitter)
        ratios = rows.assign(ratio=_ratio(rows, usual, CROWD))
        summary = summarise(ratios, "agents", "ratio", geometric_mean)
        columns[f"Jitter {jitter:g}"] = formatted(summary)
    study.table(f"Error over that with jitter {USUAL_JITTER:g}", pd.DataFrame(columns))


def _default(study: Study, runs: pd.DataFrame) -> None:
    ours = _those(runs, DEFAULT, jitter=None)
    most = runs["particles"].max()
    figure, (axes,) = panels()
    columns = {}
    for label, rows, column, colour in (
        ("No assimilation", _those(runs, "none"), "error", MODEL),
        (f"Printed, {most:,} particles", _those(runs, "printed", most), "error", PAPER),
        ("The readings", ours, "sensor_error", SENSOR),
        (f"Local SMC, {USUAL_PARTICLES} particles", ours, "error", OURS),
    ):
        summary = summarise(rows, "agents", column, median)
        band(axes, summary, label, colour)
        columns[label] = formatted(summary)
    axes.set(xlabel="agents", ylabel="an agent's distance from the truth")
    log_scale(axes, "y")
    legend(axes)
    study.save(figure, "default")
    columns["Local SMC by eq. 8"] = formatted(summarise(ours, "agents", "after", median), ".1f")
    study.table("Distance from the truth", pd.DataFrame(columns))
