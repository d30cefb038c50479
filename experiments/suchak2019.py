"""Suchak 2019: an EnKF of ten members on a small `station`, and our sweep of its settings."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.crowds import follow, with_error
from experiments.figures import (
    COLOURS,
    MODEL,
    OURS,
    PAPER,
    SENSOR,
    TRUTH,
    band,
    legend,
    log_scale,
    panels,
)
from experiments.intervals import formatted, geometric_mean, mean, share, summarise
from experiments.printed_filters import PrintedEnKF
from experiments.study import Study
from experiments.twins import MODEL_ALONE, estimated, model_of, read
from inference import Analysis, LocalEnKF, LocalSMC
from ppl_abm.commands.simulate.command import Simulation, simulate
from ppl_abm.models.station import Station
from ppl_abm.scene.schema import FloorPlan, Scene, rectangle

AGENTS, STEPS, WIDTH, HEIGHT = 20, 300, 200, 100  # tables 3.1 and 3.2
PAPERS = {"members": 10, "period": 50, "noise": 1.0}
SWEPT: dict[str, list[float]] = {
    "members": [5, 10, 20, 50, 200],
    "period": [10, 25, 50, 100],
    "noise": [0.25, 0.5, 1, 2, 4],
}
CROWD_SHOWN_AT, AGENT_SHOWN_AT = 100, 250  # figures 4.1 and 4.2
ESTIMATES = {
    "model alone": MODEL,
    "forecast": COLOURS[3],
    "analysis": PAPER,
    "observation": SENSOR,
    "local EnKF": COLOURS[2],
    "default": OURS,
}


def small_station() -> Scene:
    """The usual gates, evenly spaced on a smaller floor."""
    usual, gates = Station.default_scene(), []
    for group, x, reach in ((usual.entrances, 0, 1), (usual.exits, WIDTH, 0)):
        for number, gate in enumerate(group, start=1):
            y = HEIGHT * number / (len(group) + 1)
            gates.append(gate.model_copy(update={"ends": ((x, y - reach), (x, y + reach))}))
    floor = FloorPlan(outline=rectangle(0, 0, WIDTH, HEIGHT))
    return usual.model_copy(update={"floor": floor, "gates": gates})


@lru_cache(maxsize=1)
def small_crowd(seed: int) -> Simulation:
    return simulate("station", scene=small_station(), agents=AGENTS, steps=STEPS, seed=seed)


def ensembles(crowd: Simulation, members: int, noise: float, seed: int) -> pd.DataFrame:
    """Each member's `x` and `y` for everyone read, at each `stage`: forecast and analysis."""
    enkf, tables = PrintedEnKF(members), []
    for estimate in follow(model_of(crowd, noise), enkf, crowd, seed):
        for stage, state in (("forecast", enkf.forecasts[-1]), ("analysis", estimate.cloud.state)):
            index = pd.MultiIndex.from_product(
                [range(members), estimate.ids], names=["member", "id"]
            )
            places = pd.DataFrame(state.position.flatten(0, 1).numpy(), index, ["x", "y"])
            tables.append(places.reset_index().assign(time=estimate.time, stage=stage))
    return pd.concat(tables).merge(crowd.observations[["time", "id"]])


def rmse(errors: pd.DataFrame) -> pd.Series:
    """Equation 4.1, for each time."""
    return (errors["error"] ** 2).groupby(errors["time"]).mean() ** 0.5


def trial(method: str, period: int, noise: float, seed: int, members: int = 0) -> pd.DataFrame:
    """A row for each reading, with the RMSE of each estimate that the method makes."""
    crowd = read(small_crowd(seed), period, noise, seed, share=float(method != "model alone"))
    if method == "EnKF":
        return describe(ensembles(crowd, members, noise, seed), crowd).reset_index()
    if method == "local EnKF":
        chosen: Any = LocalEnKF(members, Analysis(perturbed=True), jitter=0.0)
    else:
        chosen = LocalSMC() if method == "default" else MODEL_ALONE
    errors = estimated(model_of(crowd, noise), chosen, crowd, seed)
    return rmse(errors).rename(method).reset_index()


def describe(members: pd.DataFrame, crowd: Simulation) -> pd.DataFrame:
    by_agent = members.groupby(["stage", "time", "id"])[["x", "y"]]
    centres, variances = by_agent.mean(), by_agent.var().groupby(["stage", "time"]).mean()
    before, after = (
        with_error(centres.loc[stage].reset_index(), crowd.truth)
        for stage in ("forecast", "analysis")
    )
    total = variances.sum(axis=1)
    return pd.DataFrame(
        {
            "forecast": rmse(before),
            "analysis": rmse(after),
            "observation": rmse(with_error(crowd.observations, crowd.truth)),
            "inside": before.groupby("time").size(),
            "forecasts within 1": (before["error"] < 1).groupby(before["time"]).mean(),
            "spread before": total["forecast"] ** 0.5,
            "spread after": total["analysis"] ** 0.5,
            "variance along x": (variances["x"] / total)["forecast"],
        }
    )


def example(seed: int) -> pd.DataFrame:
    """The points of figures 4.1 and 4.2."""
    crowd = read(small_crowd(seed), int(PAPERS["period"]), PAPERS["noise"], seed)
    members = ensembles(crowd, int(PAPERS["members"]), PAPERS["noise"], seed)
    others = [crowd.truth.assign(stage="truth"), crowd.observations.assign(stage="observation")]
    points = pd.concat([members, *others])
    return points[points["time"].isin([CROWD_SHOWN_AT, AGENT_SHOWN_AT])]


def run(study: Study) -> None:
    points = study.sweep("example", example, {})
    study.save(update_picture(points[points["repeat"] == 0]), "update")

    paired, sensor = ["method", *PAPERS], {name: PAPERS[name] for name in ("period", "noise")}
    grid = [
        {**PAPERS, "method": ["EnKF", "local EnKF"]},
        {**sensor, "method": ["default", "model alone"]},
    ]
    rows = study.sweep("errors", trial, grid, study.choose(20, 2), paired)
    report_errors(study, rows.groupby(["repeat", "time"]).first().reset_index())

    swept = study.choose(SWEPT, {name: values[1:3] for name, values in SWEPT.items()})
    grid = [{**PAPERS, "method": ["EnKF", "local EnKF"], name: swept[name]} for name in swept]
    grid += [{**sensor, "method": "default", name: swept[name]} for name in sensor]
    report_sweep(study, study.sweep("sweep", trial, grid, study.choose(20, 1), paired))


def report_errors(study: Study, rows: pd.DataFrame) -> None:
    """`rows` has one for each repeat and time."""
    figure, (axes,) = panels()
    figure.set_size_inches(6.5, 3.8)
    summaries = {name: summarise(rows, "time", name, geometric_mean) for name in ESTIMATES}
    for name, colour in ESTIMATES.items():
        band(axes, summaries[name], name, colour)
    axes.set(xlabel="step", ylabel="RMSE of those inside")
    log_scale(axes, "y")
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    study.save(figure, "errors")
    study.table("RMSE", pd.DataFrame({name: formatted(s) for name, s in summaries.items()}))

    beaten = {
        f"beats {name}": rows["analysis"] < rows[name] for name in ("forecast", "observation")
    }
    rows = rows.assign(**beaten)
    described = [
        "inside",
        "forecasts within 1",
        "spread before",
        "spread after",
        "variance along x",
    ]
    table = {name: formatted(summarise(rows, "time", name, share), ".0%") for name in beaten}
    table |= {name: formatted(summarise(rows, "time", name, mean)) for name in described}
    study.table("The analysis, and the ensemble", pd.DataFrame(table))


def report_sweep(study: Study, rows: pd.DataFrame) -> None:
    """Each trial counts as its mean RMSE over the steps that every period shares."""
    shown = ["analysis", "observation", "local EnKF", "default"]
    common = rows[rows["time"].isin(range(100, STEPS + 1, 100))]
    common = common.fillna({"members": PAPERS["members"]})
    trials = common.groupby([*PAPERS, "repeat"])[shown].mean().reset_index()
    figure, every = panels(3, sharey=True)
    for axes, setting in zip(every, PAPERS, strict=True):
        held = {name: value for name, value in PAPERS.items() if name != setting}
        varied = trials[(trials[list(held)] == pd.Series(held)).all(axis=1)]
        # The default has particles of its own, and no members.
        names = [name for name in shown if (name, setting) != ("default", "members")]
        summaries = {name: summarise(varied, setting, name, geometric_mean) for name in names}
        for name, summary in summaries.items():
            band(axes, summary, name, ESTIMATES[name])
        axes.set(xlabel=setting)
        log_scale(axes, "x", varied[setting].unique())
        log_scale(axes, "y")
        table = pd.DataFrame({name: formatted(s) for name, s in summaries.items()})
        study.table(f"RMSE against {setting}", table.replace("nan", ""))
    every[0].set_ylabel("RMSE")
    legend(every[-1])
    study.save(figure, "sweep")


def update_picture(points: pd.DataFrame) -> Figure:
    """Everyone's ensemble mean; and the members of the agent whose forecast is the widest."""
    figure, every = panels(2, 2)
    crowd, later = (points[points["time"] == time] for time in (CROWD_SHOWN_AT, AGENT_SHOWN_AT))
    forecasts = later[later["stage"] == "forecast"].groupby("id")[["x", "y"]]
    agent = later[later["id"] == forecasts.var().sum(axis=1).idxmax()]
    for column, (stage, when) in enumerate((("forecast", "before"), ("analysis", "after"))):
        above, below = every[column], every[column + 2]
        members = agent[agent["stage"] == stage]
        below.scatter(members["x"], members["y"], 10, MODEL, label="members")
        for axes, shown, who in ((above, crowd, "Everyone"), (below, agent, "One agent")):
            _draw_stage(axes, shown, stage)
            axes.set(title=f"{who}, {when} the update at step {shown['time'].iloc[0]:g}")
    for left, right in (every[:2], every[2:]):
        left.update_datalim(right.dataLim.get_points())
        right.sharex(left)
        right.sharey(left)
        left.autoscale()
    legend(every[3])
    return figure


def _draw_stage(axes: Axes, points: pd.DataFrame, stage: str) -> None:
    places = points.groupby(["stage", "id"])[["x", "y"]].mean()
    truth, centres, readings = (places.loc[name] for name in ("truth", stage, "observation"))
    axes.plot(*([truth[axis], centres[axis]] for axis in "xy"), color=PAPER, lw=0.8)
    axes.scatter(centres["x"], centres["y"], 36, PAPER, label="ensemble mean")
    axes.scatter(readings["x"], readings["y"], 22, SENSOR, marker="x", lw=0.8, label="observation")
    axes.scatter(truth["x"], truth["y"], 30, TRUTH, marker="+", lw=0.8, label="truth", zorder=3)
    axes.set(xlabel="x", ylabel="y")
