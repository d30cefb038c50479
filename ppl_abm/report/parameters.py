"""What was learned of the shared parameters: a calibration's page, and a section of a run's."""

from __future__ import annotations

import base64
import io
import itertools
import json
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ppl_abm.readings.site_clock import Clock
from ppl_abm.report import palette
from ppl_abm.report.maps import literal
from ppl_abm.report.templates import filled

if TYPE_CHECKING:
    import xarray

# The posterior's width over the prior's, above which the data said little, or nearly nothing.
WEAK, UNIDENTIFIED = 0.55, 0.8
ENTANGLED, FAR_TAIL, MOST_PLOTTED = 0.9, 0.005, 8
RARE = 0.003  # of replicates, on either side of the readings
# The mean power of a form of the readings, and what it says if that is too low or too high.
MEASURES = {
    ("miss", 2): (
        "are closer to its forecasts than it expects",
        "are further from its forecasts than it expects",
    ),
    ("step", 2): ("change less than it expects", "change more than it expects"),
    ("onward", 1): ("turn back more than it expects", "keep going further than it expects"),
}
Draws = dict[str, NDArray[Any]]


def scalars(name: str, values: NDArray[Any], leading: int) -> Draws:
    """Each component of a parameter under a name of its own, such as `shares[0]`."""
    return {
        name + (str(list(index)) if index else ""): values[(..., *index)]
        for index in np.ndindex(values.shape[leading:])
    }


def summary(tree: xarray.DataTree) -> pd.DataFrame:
    """A row for each parameter: its posterior, its diagnostics, and how far the data told."""
    import arviz  # slow to import
    import xarray

    prior, rows = _group(tree, "prior"), {}
    for name, draws in _group(tree, "posterior").items():
        low, median, high = np.quantile(draws, [0.05, 0.5, 0.95])
        chains = xarray.Dataset({"x": (("chain", "draw"), draws.astype(float))})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a parameter may be constant
            r_hat = float(arviz.rhat(chains)["x"]) if len(draws) > 1 else np.nan
        # By the prior's mass, which means the same on any scale. Whole numbers have ties.
        width = ((low <= prior[name]) & (prior[name] <= high)).mean() / 0.9
        if not (draws % 1).any():
            width = draws.std() / (prior[name].std() or 1)
        told = "no" if width > UNIDENTIFIED else "weakly" if width > WEAK else "yes"
        beyond = min((prior[name] <= median).mean(), (prior[name] >= median).mean()) < FAR_TAIL
        rows[name] = median, low, high, *np.quantile(prior[name], [0.05, 0.95]), r_hat, told, beyond
    columns = ["median", "low", "high", "prior_low", "prior_high", "r_hat", "identified", "beyond"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def findings(tree: xarray.DataTree) -> Iterator[str]:
    """In words, what the data did not identify."""
    table = summary(tree)
    for level, words in (("no", "did not identify"), ("weakly", "said only a little about")):
        if names := ", ".join(table.index[table["identified"] == level]):
            yield f"The data {words} {names}: the posterior covers much of the prior."
    if (table["identified"] == "yes").all():
        yield "The data identified every parameter: each posterior is far narrower than its prior."
    draws = pd.DataFrame({name: v.ravel() for name, v in _group(tree, "posterior").items()})
    together = draws.rank().corr()
    for first, second in itertools.combinations(together, 2):
        if abs(together.loc[first, second]) > ENTANGLED:
            yield f"The data tell {first} and {second} apart poorly: they trade off."
    for name in table.index[table["beyond"]]:
        yield f"{name} lies far out in its prior, which may be holding it back."
    if hasattr(tree, "posterior_predictive"):
        yield _predictive_check(tree)


def _predictive_check(tree: xarray.DataTree) -> str:
    """Each measure of the readings is placed among those of their replicates."""
    both = [tree[group] for group in ("observed_data", "posterior_predictive")]
    faults = []
    for (form, power), words in MEASURES.items():
        read, replicated = ((each[form] ** power).mean([*both[0][form].dims]) for each in both)
        for side, word in zip((replicated <= read, replicated >= read), words, strict=True):
            faults += [word] * bool(side.mean() < RARE)
    if faults:
        return f"The model does not predict the readings: they {' and '.join(faults)}."
    return "The model passes its predictive check: the readings are like their replicates."


def calibration_page(tree: xarray.DataTree, source: str, rows: int) -> str:
    settings = json.loads(tree["posterior"].attrs["settings"])
    doubts = json.loads(tree["posterior"].attrs.get("approximations", "[]"))
    evidence = np.asarray(tree["sample_stats"]["log_evidence"])
    spread = f" ± {evidence.std(ddof=1) / len(evidence) ** 0.5:.2f}" if len(evidence) > 1 else ""
    return filled(
        "calibration.html",
        title=f"{settings['model']} on {source}",
        facts={
            "Read": f"{rows:,} rows",
            "Likelihood": f"the evidence of {settings['method']}",
            "Draws": f"{settings['chains']} chains of {settings['draws']}",
            "Log evidence": f"{evidence.mean():.2f}{spread}",
        },
        approximations=[each["message"][0].upper() + each["message"][1:] for each in doubts],
        findings=list(findings(tree)),
        table=summary(tree),
        picture=_embedded(_pairs(tree)),
        record=json.dumps(settings, indent=2, ensure_ascii=False),
    )


def over_time(table: pd.DataFrame, clock: Clock | None = None) -> str | None:
    """A picture of a run's `parameters.csv`, as the source of an image."""
    series = list(table.groupby("parameter", sort=False))[:MOST_PLOTTED]
    if not series:
        return None
    figure = Figure(figsize=(9, 0.6 + 1.7 * len(series)), layout="constrained")
    panels = figure.subplots(len(series), sharex=True, squeeze=False)[:, 0]
    for axes, (name, rows) in zip(panels, series, strict=True):
        axes.fill_between(
            rows["time"], rows["low"], rows["high"], color=(palette.ESTIMATE, 0.25), lw=0
        )
        axes.plot(rows["time"], rows["mean"], color=palette.ESTIMATE)
        last = rows.iloc[-1]
        interval = "" if pd.isna(last["low"]) else f" ({last['low']:.3g} to {last['high']:.3g})"
        title = f"{'' if interval else 'chance of '}{name}: {last['mean']:.3g}{interval} at the end"
        axes.set_title(literal(title), loc="left", size="medium")
    panels[-1].set_xlabel("time")
    if clock:
        ticks = np.linspace(table["time"].min(), table["time"].max(), 3).round()
        panels[-1].set_xticks(ticks, [*map(clock.text, ticks)])
    return _embedded(figure)


def _pairs(tree: xarray.DataTree) -> Figure:
    posterior, prior = _group(tree, "posterior"), _group(tree, "prior")
    names = list(posterior)[:MOST_PLOTTED]
    figure = Figure(figsize=(2 + 2.2 * len(names), 1 + 2 * len(names)), layout="constrained")
    grid = figure.subplots(len(names), len(names), sharex="col", squeeze=False)
    for (row, down), (column, across) in itertools.product(enumerate(names), repeat=2):
        axes, draws = grid[row, column], posterior[across].ravel()
        if column > row:
            axes.remove()
            continue
        if column < row:
            axes.scatter(draws, posterior[down].ravel(), 5, palette.ESTIMATE, alpha=0.4, lw=0)
        else:
            low, high = np.quantile(draws, [0.005, 0.995])
            margin = 0.3 * (high - low) or 0.5
            edges = np.linspace(low - margin, high + margin, 32)
            axes.hist(draws, edges, color=palette.ESTIMATE, label="posterior")
            axes.hist(
                prior[across].ravel(), edges, histtype="step", color=palette.WALL, label="prior"
            )
            axes.set(yticks=[], xlim=edges[[0, -1]])
        axes.set_xlabel(literal(across) if row == len(names) - 1 else "")
        axes.set_ylabel(literal(down) if row and not column else "")
    grid[0, 0].legend(frameon=False, fontsize="small")
    return figure


def _group(tree: xarray.DataTree, group: str) -> Draws:
    parts = (scalars(str(name), each.values, 2) for name, each in tree[group].data_vars.items())
    return {name: draws for part in parts for name, draws in part.items()}


def _embedded(figure: Figure) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
