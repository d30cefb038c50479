"""A run's tables as the page and the figures need them. Each is read at most once."""

import difflib
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppl_abm.errors import InputError
from ppl_abm.files.text import PathLike
from ppl_abm.readings.site_clock import Clock, clock_of
from ppl_abm.report.palette import OPTIONS
from ppl_abm.report.scores.tracks import ELLIPSE_90
from ppl_abm.runs.run import Run
from ppl_abm.scene.schema import Scene

Value = TypeVar("Value")
LOSSES = {
    "malformed": "line(s) of the feed were malformed, and were not used",
    "late": "row(s) came too late, and were not used",
    "skipped": "row(s) lacked a value or repeated another, and were not used",
    "left_out": "row(s) were left out by --keep, --drop or their own marks",
    "mended": "count(s) from a counter that misbehaved were mended",
}


def _once(read: Callable[[Run], Value]) -> cached_property[Value]:
    return cached_property(lambda contents: read(contents.run))


class Contents:
    scene = _once(Run.scene)
    choices = _once(Run.choices)
    readings = _once(Run.readings)
    occupancy = _once(Run.occupancy)
    occupancy_forecasts = _once(Run.occupancy_forecasts)
    crowding = _once(Run.crowding)
    health = _once(Run.sources)

    def __init__(self, run: Run) -> None:
        self.run = run
        self.settings: dict[str, Any] = run.record["settings"]
        self.sources: dict[str, str] = self.settings.get("sources", {})
        """The kind of each, if the run has several."""

    @cached_property
    def estimates(self) -> pd.DataFrame:
        rows = self.run.estimates().merge(self.run.inferred().assign(inferred=1), "left")
        return with_ellipses(rows.fillna({"inferred": 0}))

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        return with_ellipses(self.run.forecasts())

    @cached_property
    def positions(self) -> pd.DataFrame:
        """The readings that have a place on the map."""
        return self.run.phones() if self.run.kind == "counts" else self.readings.dropna(subset="x")

    @cached_property
    def counted(self) -> pd.DataFrame:
        """`time, place, count`."""
        rows, places = self.readings, self.scene.counters.places if self.scene.counters else {}
        if self.run.kind == "sources":
            rows = rows[rows["source"].map(self.sources) == "counts"]
            rows = rows.rename(columns={"id": "sensor"})
        elif self.run.kind != "counts" or "doors" in self.settings:
            return pd.DataFrame({"time": [], "place": [], "count": []})
        return rows.assign(place=rows["sensor"].map(lambda name: places.get(name, name)))

    @cached_property
    def places(self) -> list[str]:
        """The busiest first."""
        peaks = self.occupancy.groupby("place", sort=False)["mean"].max()
        return list(peaks.sort_values(ascending=False, kind="stable").index)

    @cached_property
    def times(self) -> NDArray[np.float64]:
        times = np.union1d(self.occupancy["time"], self.estimates["time"])
        if not len(times):
            raise InputError(f"{self.run.folder}: its tables have no rows; track again")
        return times

    @cached_property
    def horizons(self) -> list[float]:
        both = np.union1d(self.forecasts["horizon"], self.occupancy_forecasts["horizon"])
        return [float(horizon) for horizon in both]

    @cached_property
    def units(self) -> dict[str, Any]:
        return recorded_units(self.run.record, self.scene)

    @cached_property
    def clock(self) -> Clock | None:
        return clock_of(self.run.record, self.scene, self.times[-1])

    @property
    def in_steps(self) -> bool:
        return bool(self.units["counts_steps"])

    @property
    def busiest_time(self) -> float:
        """On roads, where the total never changes, it is the first."""
        totals = self.occupancy.groupby("time")["mean"].sum()
        return float(self.times[0] if self.scene.roads or totals.empty else totals.idxmax())

    def nearest_time(self, time: float) -> float:
        return float(self.times[np.abs(self.times - time).argmin()])

    def duration(self, length: float) -> str:
        return duration_text(length, self.in_steps)


def recorded_units(record: Mapping[str, Any], scene: Scene) -> dict[str, Any]:
    """A run's `length_unit` and `counts_steps`. A run that lacks them has those of its model."""
    if record.get("units"):
        return dict(record["units"])
    from ppl_abm.models import CrowdModel  # these bring torch
    from ppl_abm.models.base import units_of
    from ppl_abm.models.loading import SHIPPED

    return units_of(SHIPPED.get(scene.model, CrowdModel))


def losses(feed: Mapping[str, Any] | None) -> list[str]:
    return [f"{feed[key]:,} {words}." for key, words in LOSSES.items() if feed and feed.get(key)]


def duration_text(length: float, in_steps: bool) -> str:
    if in_steps:
        return f"{length:g} step{'' if length == 1 else 's'}"
    for unit, seconds in (("days", 86400), ("h", 3600), ("min", 60)):
        if length >= 2 * seconds or (length == seconds and unit != "days"):
            return f"{round(length / seconds, 1):g} {unit}"
    return f"{round(length, 3):g} s"


AnyRun = Run | PathLike | Contents


def contents_of(run: AnyRun) -> Contents:
    if isinstance(run, Contents):
        return run
    return Contents(run if isinstance(run, Run) else Run(run))


def with_ellipses(rows: pd.DataFrame) -> pd.DataFrame:
    """Adds the 90% ellipse's `major` and `minor` radii, and the first's `angle` in degrees."""
    return rows.assign(**ellipses(rows))


def ellipses(rows: pd.DataFrame | Mapping[str, Any]) -> dict[str, Any]:
    xx, yy, xy = rows["sd_x"] ** 2, rows["sd_y"] ** 2, rows["corr"] * rows["sd_x"] * rows["sd_y"]
    mean, split = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    return {
        "major": np.sqrt(ELLIPSE_90 * (mean + split)),
        "minor": np.sqrt(ELLIPSE_90 * np.maximum(mean - split, 0)),
        "angle": np.degrees(np.arctan2(2 * xy, xx - yy) / 2),
    }


def leading_options(choices: pd.DataFrame) -> pd.DataFrame:
    """As many of each person's options as there are colours, with a `rank` by their peak chance."""
    keys = ["id", "choice", "option"]
    peaks = choices.groupby(keys)["probability"].max()
    ranks = peaks.groupby(keys[:2]).rank(method="first", ascending=False).astype(int) - 1
    return choices.merge(ranks[ranks < len(OPTIONS)].rename("rank").reset_index(), on=keys)


def require_among(what: str, name: str, names: Collection[str]) -> None:
    if name not in names:
        close = difflib.get_close_matches(name, names, n=1)
        some = (", ".join(list(names)[:8]) or "none") + ", ..." * (len(names) > 8)
        hint = f"did you mean '{close[0]}'?" if close else f"it has {some}"
        raise InputError(f"the run has no {what} '{name}'; {hint}")
