"""Pictures of a run beside the truth. They use no global state of Matplotlib, and no screen."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse, Polygon

from ppl_abm.files.runs import Run
from ppl_abm.scene import Scene
from ppl_abm.scoring import ELLIPSE_90, EXIT_RADIUS, distances, with_truth

TRUTH, SENSOR, FILTER, FORECAST = "black", "#D55E00", "#0072B2", "#009E73"
FORECAST_ELLIPSES = 6  # more would hide the floor
STAGES = 10  # of a walk, for the exit plot


def overview(run: Run, truth: pd.DataFrame, scene: Scene) -> Figure:
    figure = Figure(figsize=(13, 6.2), layout="constrained")
    axes = figure.subplot_mosaic([["map", "errors"], ["map", "exits"]], width_ratios=[2.4, 1])
    estimates = run.estimates()
    draw_floor(axes["map"], scene)
    draw_moment(axes["map"], run, truth, estimates["time"].mode().iloc[0])
    draw_errors(axes["errors"], run, truth)
    draw_exits(axes["exits"], estimates, truth)
    return figure


def draw_floor(axes: Axes, scene: Scene) -> None:
    if scene.floor:
        axes.add_patch(Polygon(scene.floor.outline, facecolor="0.97", edgecolor="0.4"))
        for ring in scene.floor.obstacles:
            axes.add_patch(Polygon(ring, facecolor="0.75", edgecolor="0.4"))
    for gate in scene.gates:
        x, y = np.transpose(gate.ends)
        axes.plot(x, y, color="#E69F00", linewidth=5, solid_capstyle="butt")
        turn = 90 if np.ptp(y) > np.ptp(x) else 0
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        axes.text(x.mean(), y.mean(), gate.name, rotation=turn, ha="center", va="center", bbox=box)
    axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")


def draw_moment(axes: Axes, run: Run, truth: pd.DataFrame, time: float) -> None:
    """Everyone at one reading time, with the longest forecast."""
    now, read, ahead = (
        table[table["time"] == time] for table in (run.estimates(), run.readings(), run.forecasts())
    )
    if len(ahead):
        horizon = ahead["horizon"].max()
        ahead = ahead[ahead["horizon"] == horizon]
        label = f"forecast in {horizon:g} s, some 90% ellipses"
        _ellipses(axes, ahead[:: math.ceil(len(ahead) / FORECAST_ELLIPSES)], FORECAST, 0.08, label)
        both = now.merge(ahead, on="id", suffixes=("", "_then"))
        axes.plot(both[["x", "x_then"]].T, both[["y", "y_then"]].T, color=FORECAST, linewidth=1)
    _ellipses(axes, now, FILTER, 0.35, "estimate, 90% ellipse")
    true = with_truth(now, truth)
    axes.scatter(read["x"], read["y"], 22, SENSOR, marker="x", label="reading", zorder=3)
    axes.scatter(true["true_x"], true["true_y"], 9, TRUTH, label="truth", zorder=4)
    axes.set_title(f"{len(now)} people at {time:g} s")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.09), ncols=4, frameon=False)


def draw_errors(axes: Axes, run: Run, truth: pd.DataFrame) -> None:
    sensor, filtered = (distances(with_truth(t, truth)) for t in (run.readings(), run.estimates()))
    bins = np.linspace(0, np.quantile(sensor, 0.998), 30).tolist()
    for name, errors, colour in (("raw sensor", sensor, SENSOR), ("filter", filtered, FILTER)):
        label = f"{name}, mean {errors.mean():.2f} m"
        axes.hist(errors, bins, density=True, color=colour, alpha=0.55, label=label)
    axes.set(title="Distance from the true position", xlabel="metres", ylabel="density")
    axes.legend(frameon=False)


def draw_exits(axes: Axes, estimates: pd.DataFrame, truth: pd.DataFrame) -> None:
    walks = estimates.groupby("id")["time"]
    stage = (STAGES * walks.cumcount() // walks.transform("size") + 0.5) * 100 / STAGES
    ends = truth.groupby("id")[["x", "y"]].last().reindex(estimates["id"]).to_numpy()
    miss = np.linalg.norm(estimates[["exit_x", "exit_y"]].to_numpy() - ends, axis=1)
    right = pd.Series(miss <= EXIT_RADIUS, estimates.index).groupby(stage).mean()
    axes.plot(right.index, 100 * right, color=FILTER, marker="o")
    axes.set(xlim=(0, 100), ylim=(0, 102), xlabel="% of the walk done", ylabel="% of people")
    axes.set_title(f"Exit predicted to within {EXIT_RADIUS:g} m")


def _ellipses(axes: Axes, rows: pd.DataFrame, colour: str, opacity: float, label: str) -> None:
    for number, row in enumerate(rows.itertuples()):
        cross = row.corr * row.sd_x * row.sd_y
        variances, directions = np.linalg.eigh([[row.sd_x**2, cross], [cross, row.sd_y**2]])
        width, height = 2 * np.sqrt(ELLIPSE_90 * variances)
        ellipse = Ellipse(
            (row.x, row.y),
            width,
            height,
            angle=math.degrees(math.atan2(directions[1, 0], directions[0, 0])),
            facecolor=(colour, opacity),
            edgecolor=(colour, 0.5),
            label=None if number else label,
        )
        axes.add_artist(ellipse)
