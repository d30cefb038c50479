"""How many people are expected to use each exit."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from ppl_abm.report.contents import AnyRun, Contents, contents_of

SURELY_PRESENT, LIKELY = 0.9, 0.5
AT_THE_GATE = 1.0  # metres
MOST_SPANS = 40
ROUND_SECONDS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 10800, 21600, 86400)


@dataclass(frozen=True)
class Flows:
    """Expected numbers of people, with a row for each time and a column for each exit."""

    left: pd.DataFrame
    """Those who have left so far."""
    heading: pd.DataFrame | None
    """Those present who mean to leave there. Roads have none."""
    width: float
    """A round length of time that suits the run."""

    @property
    def leaving(self) -> pd.DataFrame:
        """Those who left in each span of `width`, by its start."""
        spans = np.floor(self.left.index / self.width + 1e-9).astype(int)
        by_end = self.left.groupby(spans).last().reindex(range(spans[0], spans[-1] + 1)).ffill()
        return (by_end - by_end.shift(fill_value=0)).set_axis(by_end.index * self.width)


def gate_flows(run: AnyRun) -> pd.DataFrame:
    """The table `time, gate, heading, left`: the people bound for each gate, and gone by it."""
    flows = flows_of(contents_of(run))
    if flows is None:
        return pd.DataFrame(columns=["time", "gate", "heading", "left"])
    heading = flows.left * math.nan if flows.heading is None else flows.heading
    table = pd.DataFrame({"heading": heading.unstack(), "left": flows.left.unstack()})
    table = table.rename_axis(["gate", "time"]).swaplevel().reset_index()
    return table.sort_values("time", kind="stable", ignore_index=True)


def flows_of(contents: Contents) -> Flows | None:
    """The busiest exit comes first. None if the run says nothing of exits."""
    if roads := contents.scene.roads:
        # Those who have left stay at their exit node.
        left = _by_time_and_exit(contents, contents.occupancy, "place", "mean", roads.exits)
        heading = None
    elif len(chances := _exit_chances(contents)):
        exits = [gate.name for gate in contents.scene.exits] or list(chances["option"].unique())
        expected = chances.assign(people=chances["chance"] * chances["present"])
        heading = _by_time_and_exit(contents, expected, "option", "people", exits)
        gone = _departures(contents, chances)
        left = _by_time_and_exit(contents, gone, "option", "chance", exits).cumsum()
    else:
        return None
    order = left.iloc[-1].sort_values(ascending=False, kind="stable").index
    return Flows(left[order], None if heading is None else heading[order], _width(contents))


def _exit_chances(contents: Contents) -> pd.DataFrame:
    rows = contents.choices[contents.choices["choice"] == "exit"]
    # The table leaves out the least likely exits, but everyone must leave by one.
    totals = rows.groupby(["time", "id"])["probability"].transform("sum")
    rows = rows.assign(chance=rows["probability"] / totals)
    return rows.merge(contents.estimates[["time", "id", "present", "x", "y"]], on=["time", "id"])


def _departures(contents: Contents, chances: pd.DataFrame) -> pd.DataFrame:
    """Each finished walk's exit chances, at the first time after it was surely present.

    Later chances are given that the person is still there, and so shun the nearest gate.
    """
    rows, times = contents.estimates, contents.times
    ends = rows.groupby("id")["time"].max()
    sure = rows[rows["present"] >= SURELY_PRESENT].groupby("id")["time"].max()
    last = sure.reindex(ends.index).fillna(ends)[ends < times[-1]]
    gone = _given_leaving(contents, chances.merge(last.reset_index(), on=["id", "time"]))
    return gone.assign(time=times[np.searchsorted(times, gone["time"]) + 1])


def _given_leaving(contents: Contents, gone: pd.DataFrame) -> pd.DataFrame:
    """A stated chance allows for a change of mind. One who vanishes at a likely gate had none."""
    gates = {gate.name: shapely.LineString(gate.ends) for gate in contents.scene.exits}
    places = shapely.points(gone[["x", "y"]].to_numpy())
    near = shapely.distance(places, [*map(gates.get, gone["option"])]) < AT_THE_GATE
    totals = (at_gates := gone["chance"] * near).groupby(gone["id"]).transform("sum")
    return gone.assign(chance=(at_gates / totals).where(totals > LIKELY, gone["chance"]))


def _by_time_and_exit(
    contents: Contents, rows: pd.DataFrame, exit_column: str, value: str, exits: list[str]
) -> pd.DataFrame:
    sums = rows[rows[exit_column].isin(exits)].groupby(["time", exit_column])[value].sum()
    return sums.unstack().reindex(index=contents.times, columns=exits).fillna(0.0).astype(float)


def _width(contents: Contents) -> float:
    times = contents.times
    # A span of only a few readings would hold now more of them, now fewer.
    usual_step = np.median(np.diff(times)) if len(times) > 1 else 1
    whole = contents.in_steps and usual_step == 1
    least = max((times[-1] - times[0]) / MOST_SPANS, 1 if whole else 5 * usual_step)
    if not contents.in_steps and least <= ROUND_SECONDS[-1]:
        return next(width for width in ROUND_SECONDS if width >= least)
    unit = 1 if contents.in_steps else ROUND_SECONDS[-1]
    power = 10.0 ** math.floor(math.log10(least / unit))
    return next(f * power * unit for f in (1, 2, 5, 10) if f * power * unit >= least)
