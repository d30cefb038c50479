"""The page's charts against time, as Matplotlib figures."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ppl_abm.errors import InputError
from ppl_abm.report import palette
from ppl_abm.report.checks.diagnosis import diagnose
from ppl_abm.report.checks.findings import BADGES
from ppl_abm.report.contents import AnyRun, Contents, contents_of, leading_options, require_among
from ppl_abm.report.crowding import chance_of_passing
from ppl_abm.report.flows import flows_of
from ppl_abm.report.maps import literal

USUAL_GATES = 12


def plot_person(run: AnyRun, person: str | int) -> Figure:
    """Plot the chances of each exit and behaviour over the walk of the `person` with this id."""
    contents, person = contents_of(run), str(person)
    require_among("person", person, contents.estimates["id"].unique().tolist())
    options = leading_options(contents.choices[contents.choices["id"] == person])
    if options.empty:
        raise InputError(
            "the run has no exits or behaviours to plot: that needs a --scene with gates, or a "
            "model with `behaviours`. The draws of other fields are in run.nc"
        )
    by_choice = list(options.groupby("choice", sort=False))
    figure, panels = _panels(contents, len(by_choice))
    for axes, (choice, rows) in zip(panels, by_choice, strict=True):
        chances = rows.pivot(index="time", columns=["rank", "option"], values="probability")
        chances = chances.sort_index(axis=1).fillna(0)
        names = [*map(literal, chances.columns.get_level_values("option")), "others"]
        layers = [*chances.to_numpy().T, (1 - chances.sum(axis=1)).clip(lower=0)]
        colours = [*palette.OPTIONS[: chances.shape[1]], palette.OTHERS]
        bands = axes.stackplot(chances.index, layers, colors=colours)
        axes.legend(bands, names, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        _as_chance(axes, f"chance of each {choice}")
    figure.suptitle(f"Person {literal(person)}")
    return figure


def plot_gate_flows(run: AnyRun, gates: Sequence[str] | None = None) -> Figure:
    """Plot the people expected to leave by each of `gates`, by default the twelve busiest."""
    contents = contents_of(run)
    if (flows := flows_of(contents)) is None:
        raise InputError("the run has no flows: they need tracks or detections and gates, or roads")
    leaving = flows.leaving
    names = list(gates or leaving.columns[:USUAL_GATES])
    for name in names:
        require_among("exit", name, list(leaving.columns))
    figure, panels = _panels(contents, len(names), columns=3, same_scale=True)
    for axes, name in zip(panels, names, strict=True):
        axes.bar(leaving.index, leaving[name], 0.9 * flows.width, align="edge", color=palette.GATE)
        axes.set_title(f"{literal(name)}: {leaving[name].sum():.1f} in all")
    figure.supylabel(f"people leaving in {contents.duration(flows.width)}", size="medium")
    return figure


def plot_occupancy(run: AnyRun, place: str | None = None, limit: int | None = None) -> Figure:
    """Plot the people at a `place`, by default the busiest, and the chance of passing `limit`."""
    contents = contents_of(run)
    place = contents.places[0] if place is None else str(place)
    require_among("place", place, contents.places)
    figure, panels = _panels(contents, 1 if limit is None else 2)
    axes, rows, counted, ahead = (
        panels[0],
        *(
            table[table["place"] == place]
            for table in (contents.occupancy, contents.counted, contents.occupancy_forecasts)
        ),
    )
    band = (rows["time"], rows["low"], rows["high"])
    axes.fill_between(*band, color=palette.ESTIMATE, alpha=0.25, lw=0, label="90% interval")
    axes.plot(rows["time"], rows["mean"], color=palette.ESTIMATE, label="expected")
    if len(ahead):
        horizon = ahead["horizon"].min()
        ahead = ahead[ahead["horizon"] == horizon]
        label = f"as forecast {contents.duration(horizon)} before"
        axes.plot(ahead["time"] + horizon, ahead["mean"], color=palette.FORECAST, label=label)
    if len(counted):
        axes.scatter(counted["time"], counted["count"], 6, palette.READING, label="counted")
    if limit is not None:
        over = chance_of_passing(contents, {place: limit})
        axes.axhline(limit, color=palette.CROWDED, linestyle="--", label="limit")
        panels[1].fill_between(over["time"], over["chance"], color=(palette.CROWDED, 0.5))
        _as_chance(panels[1], f"chance of more than {limit}")
    axes.set(title=f"People at {literal(place)}", ylabel="people", ylim=(0, None))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def plot_diagnostics(run: AnyRun) -> Figure:
    """Plot each diagnostic that varies in time, with its verdict as the title."""
    contents = contents_of(run)
    traced = [(check, check.trace) for check in diagnose(contents) if check.trace is not None]
    if not traced:
        raise InputError("the run has no diagnostics that vary in time")
    figure, panels = _panels(contents, len(traced), columns=2)
    for axes, (check, trace) in zip(panels, traced, strict=True):
        axes.plot(trace.index, trace, color=palette.ESTIMATE, linewidth=1)
        if check.reference is not None:
            axes.axhline(check.reference, color=palette.WALL, linestyle="--")
        title = f"{check.name}: {BADGES[check.level]}\n{textwrap.fill(check.advice, 60)}"
        axes.set_title(title, loc="left", size="small")
        axes.set_ylabel(textwrap.fill(str(trace.name), 22), size="small")
    return figure


def _panels(
    contents: Contents, count: int, columns: int = 1, same_scale: bool = False
) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(9, 1 + 2.1 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, sharey=same_scale, squeeze=False)
    panels: list[Axes] = np.ravel(grid).tolist()
    for spare in panels[count:]:
        spare.remove()
    for axes in panels[count - columns : count]:
        axes.set_xlabel("step" if contents.in_steps else "time (s)")
        axes.tick_params(labelbottom=True)
    return figure, panels[:count]


def _as_chance(axes: Axes, label: str) -> None:
    axes.set(ylim=(0, 1), ylabel=label)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
