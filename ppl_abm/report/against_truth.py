"""A run of tracks beside the truth."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ppl_abm.errors import InputError
from ppl_abm.files.text import PathLike
from ppl_abm.readings.reader import read_tracks
from ppl_abm.report.contents import AnyRun, Contents, contents_of
from ppl_abm.report.maps import Map
from ppl_abm.report.palette import ESTIMATE, INK, READING
from ppl_abm.report.scores.tracks import EXIT_RADIUS, distances, with_truth

STAGES = 10  # of a walk, for the exit plot


def plot_against_truth(run: AnyRun, truth: PathLike) -> Figure:
    """The busiest moment, the errors of the sensor and the filter, and how soon exits are known.

    `truth` is a file of the true `time, id, x, y`, in seconds and metres.
    """
    contents, true = contents_of(run), read_tracks(truth).table
    if contents.run.kind != "tracks" or with_truth(contents.readings, true).empty:
        raise InputError(f"{truth} shares no time and id with the readings of the run")
    figure = Figure(figsize=(13, 6.2), layout="constrained")
    axes = figure.subplot_mosaic([["map", "errors"], ["map", "exits"]], width_ratios=[2.4, 1])
    picture, time = Map(figure, axes["map"], contents, None), contents.busiest_time
    picture.show(time)
    now = with_truth(contents.estimates[contents.estimates["time"] == time], true)
    picture.add_legend(
        axes["map"].scatter(now["true_x"], now["true_y"], 9, INK, label="truth", zorder=4)
    )
    _draw_errors(axes["errors"], contents, true)
    _draw_exits(axes["exits"], contents.estimates, true)
    return figure


def _draw_errors(axes: Axes, contents: Contents, truth: pd.DataFrame) -> None:
    sensor, filtered = (
        distances(with_truth(t, truth)) for t in (contents.readings, contents.estimates)
    )
    bins = np.linspace(0, np.quantile(sensor, 0.998), 30).tolist()
    for name, errors, colour in (("raw sensor", sensor, READING), ("filter", filtered, ESTIMATE)):
        label = f"{name}, mean {errors.mean():.2f} m"
        axes.hist(errors, bins, density=True, color=colour, alpha=0.55, label=label)
    axes.set(title="Distance from the true position", xlabel="metres", ylabel="density")
    axes.legend(frameon=False)


def _draw_exits(axes: Axes, estimates: pd.DataFrame, truth: pd.DataFrame) -> None:
    walks = estimates.groupby("id")["time"]
    stage = (STAGES * walks.cumcount() // walks.transform("size") + 0.5) * 100 / STAGES
    ends = truth.groupby("id")[["x", "y"]].last().reindex(estimates["id"]).to_numpy()
    miss = np.linalg.norm(estimates[["exit_x", "exit_y"]].to_numpy() - ends, axis=1)
    right = pd.Series(miss <= EXIT_RADIUS, estimates.index).groupby(stage).mean()
    axes.plot(right.index, 100 * right, color=ESTIMATE, marker="o")
    axes.set(xlim=(0, 100), ylim=(0, 102), xlabel="% of the walk done", ylabel="% of people")
    axes.set_title(f"Exit predicted to within {EXIT_RADIUS:g} m")
