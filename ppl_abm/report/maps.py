"""The floor or the roads at one time. Figures use no global state of Matplotlib, and no screen."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon
from matplotlib.patheffects import withStroke

from ppl_abm.errors import InputError
from ppl_abm.report import palette
from ppl_abm.report.contents import AnyRun, Contents, contents_of
from ppl_abm.report.site import SiteDrawing, site_of

MOST_FORECAST_ELLIPSES = 6  # more would hide the floor
LARGEST_NODE = 900  # square points, for the most people that any node holds
NODE_MARKS: dict[str, dict[str, Any]] = {
    "exit": {"marker": "s", "markersize": 11, "mfc": "none", "mec": palette.GATE, "mew": 2},
    "rendezvous": {"marker": "D", "markersize": 9, "mfc": "none", "mec": palette.INK},
    "counter": {"marker": "^", "markersize": 5, "color": palette.READING},
}


def plot_moment(run: AnyRun, time: float | None = None, horizon: float | None = None) -> Figure:
    """Everyone at the reading nearest `time`, by default the busiest, with one forecast.

    `time` and `horizon` are in seconds. The default `horizon` is the shortest.
    """
    contents = contents_of(run)
    picture = Map.on_new_figure(contents, horizon)
    picture.show(contents.busiest_time if time is None else contents.nearest_time(time))
    return picture.figure


def literal(name: str) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return name.replace("$", r"\$")


class Map:
    """The site is drawn once, and `show` replaces whatever is on it."""

    def __init__(self, figure: Figure, axes: Axes, contents: Contents, horizon: float | None):
        if horizon is not None and horizon not in contents.horizons:
            made = ", ".join(f"{each:g}" for each in contents.horizons) or "none"
            raise InputError(f"the run has no forecast for {horizon:g}; its horizons are: {made}")
        self.figure, self._axes, self._contents = figure, axes, contents
        self._horizon = min(contents.horizons, default=None) if horizon is None else horizon
        self._site = site_of(contents)
        self._shown: list[Artist] = []
        draw_site(axes, self._site)

    @staticmethod
    def on_new_figure(contents: Contents, horizon: float | None) -> Map:
        figure = Figure(layout="constrained")
        picture = Map(figure, figure.add_subplot(), contents, horizon)
        figure.set_size_inches(9, 1.5 + np.clip(8 * picture._axes.get_data_ratio(), 1.5, 7.5))
        picture.add_legend()
        return picture

    def show(self, time: float) -> None:
        for artist in self._shown:
            artist.remove()
        self._shown = [*self._places(time), *self._people(time)]
        moment = f"Step {time:.10g}" if self._contents.in_steps else f"{time:.10g} s"
        followed = (self._contents.estimates["time"] == time).sum()
        self._axes.set_title(moment + f": {followed} followed" * bool(followed))

    def add_legend(self, *others: Artist) -> None:
        contents, keys = self._contents, list(others)
        if len(contents.estimates):
            keys.append(Patch(color=(palette.ESTIMATE, 0.35), label="estimate, 90% ellipse"))
        if self._site.views:
            keys.append(Patch(color=(palette.INFERRED, 0.25), label="inferred"))
            keys.append(Patch(fill=False, ec=palette.VIEW, label="view"))
        if self._site.nodes:
            keys.append(_key("expected people", marker="o", color=palette.ESTIMATE))
            keys += [_key(role, **style) for role, style in NODE_MARKS.items()]
        if len(contents.positions):
            keys.append(_key("reading", marker="x", color=palette.READING))
        if self._horizon is not None and len(contents.forecasts):
            label = f"forecast in {contents.duration(self._horizon)}, some 90% ellipses"
            keys.append(Line2D([], [], color=palette.FORECAST, label=label))
        if keys:
            self.figure.legend(handles=keys, loc="outside lower left", ncols=5, frameon=False)

    def _people(self, time: float) -> list[Artist]:
        axes, contents = self._axes, self._contents
        now, read, ahead = (
            table[table["time"] == time]
            for table in (contents.estimates, contents.positions, contents.forecasts)
        )
        ahead = ahead[ahead["horizon"] == self._horizon]
        both = now.merge(ahead, on="id", suffixes=("", "_then"))
        paths = both[["x", "y", "x_then", "y_then"]].to_numpy(float).reshape(-1, 2, 2)
        some = ahead[:: len(ahead) // MOST_FORECAST_ELLIPSES + 1]
        inferred = now[now["inferred"] == 1]
        return [
            _ellipses(axes, some, palette.FORECAST, 0.08),
            axes.add_collection(LineCollection(list(paths), color=palette.FORECAST, linewidth=1)),
            *([_ellipses(axes, inferred, palette.INFERRED, 0.1)] if len(inferred) else []),
            _ellipses(axes, now[now["inferred"] == 0], palette.ESTIMATE, 0.35),
            axes.scatter(read["x"], read["y"], 16, palette.READING, marker="x", lw=1, zorder=3),
        ]

    def _places(self, time: float) -> list[Artist]:
        occupancy, site = self._contents.occupancy, self._site
        now = occupancy[occupancy["time"] == time].set_index("place")
        artists: list[Artist] = []
        for zone in (zone for zone in site.zones if zone.name in now.index):
            mean, low, high = now.loc[zone.name, ["mean", "low", "high"]]
            text = f"{zone.name}\n{mean:.1f} ({low:.0f} to {high:.0f})"
            artists.append(_label(self._axes, *zone.point, text, weight="bold"))
        if site.nodes:
            x, y = np.transpose([node.point for node in site.nodes])
            rows = now.reindex([node.name for node in site.nodes]).fillna(0)
            scale = LARGEST_NODE / max(occupancy["high"].max(), 1)
            for column, opacity in (("high", 0.15), ("mean", 0.7)):
                areas = scale * rows[column]
                artists.append(
                    self._axes.scatter(x, y, areas, palette.ESTIMATE, alpha=opacity, lw=0, zorder=2)
                )
        return artists


def draw_site(axes: Axes, site: SiteDrawing) -> None:
    if site.bounds is None:
        raise InputError("the run has no map to draw: no floor, gates, zones, roads or positions")
    left, bottom, right, top = site.bounds
    if site.outline:
        axes.add_patch(Polygon(site.outline, fc=palette.FLOOR, ec=palette.WALL, zorder=0))
    for zone in site.zones:
        axes.add_patch(Polygon(zone.ring, fill=False, ec=palette.WALL, linestyle="--", zorder=0))
    for view in (view for view in site.views if view.ring):
        axes.add_patch(Polygon(view.ring, fill=False, ec=palette.VIEW, zorder=0))
    for ring in site.obstacles:
        axes.add_patch(Polygon(ring, fc=palette.OTHERS, ec=palette.WALL, zorder=0))
    axes.add_collection(LineCollection(site.roads, color=palette.OTHERS, linewidth=1, zorder=0))
    for role, style in NODE_MARKS.items():
        if points := [node.point for node in site.nodes if role in node.roles]:
            axes.plot(*np.transpose(points), linestyle="", zorder=3, **style)
    for gate in site.gates:
        x, y = np.transpose(gate.ends)
        colour, width = (palette.GATE, 5) if gate.is_exit else (palette.WALL, 2)
        axes.plot(x, y, color=colour, linewidth=width, solid_capstyle="butt", zorder=1)
        if gate.is_exit:
            upright = np.ptp(y) > np.ptp(x)  # its name goes outside, so as not to hide it
            beside = {"ha": "left" if 2 * x.mean() > left + right else "right", "rotation": 90}
            above = {"va": "bottom" if 2 * y.mean() > bottom + top else "top"}
            _label(axes, x.mean(), y.mean(), gate.name, **(beside if upright else above))
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    axes.set(xlabel=f"x ({site.unit})", ylabel=f"y ({site.unit})")


def name_zones(axes: Axes, site: SiteDrawing) -> None:
    for zone in site.zones:
        _label(axes, *zone.point, zone.name)


def _ellipses(axes: Axes, rows: pd.DataFrame, colour: str, opacity: float) -> Artist:
    ellipses = EllipseCollection(
        2 * rows["major"].to_numpy(float),
        2 * rows["minor"].to_numpy(float),
        rows["angle"].to_numpy(float),
        units="xy",
        offsets=rows[["x", "y"]].to_numpy(float),
        offset_transform=axes.transData,
        facecolor=(colour, opacity),
        edgecolor=(colour, 0.5),
    )
    return axes.add_collection(ellipses, autolim=False)


def _label(axes: Axes, x: float, y: float, text: str, **style: Any) -> Artist:
    halo = [withStroke(linewidth=3, foreground="white")]
    style = {"ha": "center", "va": "center", **style}
    return axes.text(x, y, literal(text), size=9, path_effects=halo, zorder=5, **style)


def _key(label: str, **style: Any) -> Line2D:
    return Line2D([], [], linestyle="", label=label, **style)
