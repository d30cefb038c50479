"""The one style of the experiments' plots."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import FixedLocator, LogLocator, NullLocator

# Okabe and Ito's colours, which readers with any colour vision can tell apart.
OURS, PAPER, SENSOR, MODEL, TRUTH = "#0072B2", "#E69F00", "#D55E00", "#777777", "#000000"
COLOURS = (OURS, PAPER, "#009E73", "#CC79A7", "#56B4E9", SENSOR, MODEL, TRUTH)
PANEL_WIDTH, PANEL_HEIGHT = 4.2, 3.3


def panels(columns: int = 1, rows: int = 1, *, sharey: bool = False) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row."""
    figure = Figure((PANEL_WIDTH * columns + 0.6, PANEL_HEIGHT * rows), layout="constrained")
    every = list(figure.subplots(rows, columns, sharey=sharey, squeeze=False).flat)
    for axes in every:
        axes.set_prop_cycle(color=COLOURS)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
    return figure, every


def band(axes: Axes, summary: pd.DataFrame, label: str, colour: str | None = None) -> None:
    """A summary against its index: a line, with its interval shaded."""
    marker = "o" if len(summary) <= 15 else None
    x = summary.index.to_numpy()
    (line,) = axes.plot(x, summary["value"], color=colour, label=label, marker=marker, markersize=4)
    axes.fill_between(x, summary["low"], summary["high"], color=line.get_color(), alpha=0.18, lw=0)


def legend(axes: Axes) -> None:
    axes.legend(frameon=False, fontsize="small")


def log_scale(axes: Axes, which: Literal["x", "y"], ticks: Iterable[float] | None = None) -> None:
    """With plain numbers at these ticks, or at 1, 2, 5, 10 and so on."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    places = LogLocator(subs=(1, 2, 5), numticks=99) if ticks is None else FixedLocator([*ticks])
    axis.set(major_locator=places, major_formatter="{x:,g}", minor_locator=NullLocator())


def heat_map(
    axes: Axes, table: pd.DataFrame, form: str = ".2f", norm: Normalize | None = None
) -> AxesImage:
    """A cell for each value, with its number. Rows go upward, and missing cells stay blank."""
    values = table.to_numpy(dtype=float)
    image = axes.imshow(values, "viridis", norm, aspect="auto", origin="lower")
    for (row, column), value in np.ndenumerate(values):
        if not np.isnan(value):
            colour = "white" if np.asarray(image.norm(value)) < 0.6 else "black"
            axes.text(
                column, row, format(value, form), c=colour, ha="center", va="center", size="small"
            )
    axes.set_xticks(range(table.shape[1]), map(_tick, table.columns))
    axes.set_yticks(range(table.shape[0]), map(_tick, table.index))
    axes.set(xlabel=table.columns.name, ylabel=table.index.name)
    axes.grid(False)
    return image


def _tick(value: object) -> str:
    return f"{value:,g}" if isinstance(value, int | float) else str(value)
