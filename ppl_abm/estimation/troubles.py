"""Warnings for input that can be tracked, but probably does not mean what the user thinks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from inference import Tracker
from ppl_abm.errors import warn
from ppl_abm.readings.tracks import warn_of_implausible_speed
from ppl_abm.scene.schema import Scene
from ppl_abm.space.floor import TOLERABLE_SHARE, check_on_floor

if TYPE_CHECKING:
    from xarray import Dataset

# The statistics of an update that a run adds up, and the totals that `run.json` gets.
TALLIED = ("unmixed", "unexplained", "surprising", "gaps", "restarts")
SKIPPED = ("unknown_sensors", "unknown_phones", "off_the_roads")
TOTALS = {
    "tracks": ("restarts",),
    "sources": ("restarts", "unknown_sensors"),
    "detections": ("frames", "unmixed", "gaps"),
    "counts": ("counts", "unmixed", "unexplained", "surprising", *SKIPPED, "restarts"),
}
# Levels above which the end of a run on a floor's counts warns.
BUSIEST, MOST_SURPRISE, MOST_UNFINISHED = 10.0, 3.0, 0.02
# Where fewer of the detections go on a track, after this many frames, something is amiss.
LEAST_CONTINUED, FRAMES_TO_JUDGE = 1 / 3, 10
# Updates for each reading of the average person, above which times look unsynchronised.
STAGGERED = 5.0


def warn_of_misfit(table: pd.DataFrame, scene: Scene) -> None:
    """Warn if tracks or detections are off the floor, too fast or slow, or not on one clock."""
    if table.empty:
        warn("nobody is read, so the model runs alone")
        return
    if (floor := scene.rough_floor) is not None:
        check_on_floor(table[["x", "y"]].to_numpy(), floor, scene.sensor.noise)
    warn_of_implausible_speed(table, noise=scene.sensor.noise)
    if "id" not in table:
        return
    updates = table["time"].rank(method="dense").groupby(table["id"]).diff().median()
    if updates > STAGGERED:
        usual = float(f"{max(table.groupby('id')['time'].diff().median(), 0.1):.1g}")
        warn(
            f"people are read at different times, with {updates:.0f} updates of the whole crowd "
            f"for each reading; one common clock is that much faster: give --interval {usual:g}"
        )


def warn_of_unfollowed(
    known: Mapping[str, Mapping[str, float]], table: pd.DataFrame, time_step: float
) -> None:
    first = table["time"].min()
    read, earliest = set(table["id"]), first - Tracker.give_up_steps * time_step
    if ids := [who for who in known if who not in read and "entry_time" not in known[who]]:
        cause = "they are never read, and have no entry_time"
        warn(f"{len(ids)} known id(s), such as {ids[0]}, cannot be followed: {cause}")
    if ids := [who for who in known if known[who].get("entry_time", first) < earliest]:
        cause = "enter too long before the first reading to be followed; do the clocks agree?"
        warn(f"{len(ids)} known id(s), such as {ids[0]}, {cause}")


def warn_of_troubles(
    kind: str, scene: Scene, tally: Counter[str], first: Mapping[str, str], statistics: Dataset
) -> dict[str, Any]:
    """Warn of whatever went badly in a run, and return its totals for `run.json`."""
    for message in (*_counted(kind, scene, tally, first), *_measured(tally, statistics)):
        warn(message)
    totals: dict[str, Any] = {name: tally[name] for name in TOTALS[kind]}
    if kind == "tracks" and "log_evidence" in statistics:
        totals["log_evidence"] = statistics["log_evidence"].sum("time").to_numpy().tolist()
    return totals | {
        n: float(statistics[n][0, -1]) for n in ("detection", "clutter") if n in statistics
    }


def _counted(
    kind: str, scene: Scene, tally: Counter[str], first: Mapping[str, str]
) -> Iterator[str]:
    unexplained = (
        "Check the number of agents, false_alarms, and that time counts steps from the start of "
        "the evacuation"
        if scene.graph
        else "Each was more than its zone can hold, or far from its forecast. A counter that was "
        "far off twice in a row was believed"
    )
    times = f"of {tally['frames']} frame(s)" if kind == "detections" else "time(s)"
    messages = {
        "unknown_sensors": (
            f"count(s) were skipped, since '{first.get('unknown_sensors')}' is no counter or place"
        ),
        "unknown_phones": (
            "phone reading(s) were skipped, since everyone already has another id; the first "
            f"was '{first.get('unknown_phones')}'"
        ),
        "off_the_roads": (
            "phone reading(s) were far from every road, and were skipped; give the metres of "
            "the scene's graph, or --unit degrees"
        ),
        "unexplained": (
            f"count(s) of {tally['counts']} cannot be explained by the model, and were set aside; "
            f"the first was {first.get('unexplained')}. {unexplained}"
        ),
        "surprising": "count(s) were used that the model gave under one chance in a million",
        "unmixed": (
            f"{times} had a sampler that has not mixed; sample_stats in run.nc says which. "
            "Raise the setting most_thinning"
        ),
        "gaps": "gap(s) between frames closed every track; the setting longest_gap decides that",
    }
    if scene.graph:
        messages["restarts"] = (
            "phone reading(s) were far from the estimate, so their holder was moved"
        )
    yield from (f"{tally[name]} {text}" for name, text in messages.items() if tally[name])
    if kind == "counts" and tally["frames"] and not tally["counts"]:
        yield "every count is missing, so the model runs alone"
    advice, rows = "check the units, the noise and the scene", tally["rows"]
    if tally["restarts"] > TOLERABLE_SHARE * rows and not scene.graph:
        lost = tally["restarts"]
        yield f"people were lost and started afresh {lost} times in {rows} rows; {advice}"
    elif tally["contradictions"] > TOLERABLE_SHARE * rows:
        yield (
            f"{tally['contradictions']} of {rows} estimates are far from their readings; {advice}. "
            "A joint filter cannot recover a person whom it has lost"
        )


def _measured(tally: Counter[str], statistics: Dataset) -> Iterator[str]:
    def values(name: str) -> pd.Series:
        return pd.Series(statistics[name].values.ravel() if name in statistics else [np.nan])

    if (unfinished := values("unfinished").max()) > MOST_UNFINISHED:
        yield (
            f"{unfinished:.0%} of the simulated people were still inside at the end of the longest "
            "stay, and are taken to leave then; can they reach an exit?"
        )
    if (busy := values("busy").max()) > BUSIEST:
        yield (
            f"the counts reach {busy:.0f} times what the scene's arrival_rate gives; are "
            "they the people in a zone at one time, and not those who passed in a period?"
        )
    if (surprise := values("surprise").mean()) > MOST_SURPRISE:
        yield (
            f"the counts vary {surprise:.1f} times as much as forecast, so the intervals "
            "are too narrow; check the scene, and detection and false_alarms under [counters]"
        )
    continued = values("continued").iloc[-1]
    if tally["frames"] >= FRAMES_TO_JUDGE and continued < LEAST_CONTINUED:
        yield (
            f"only {continued:.0%} of the detections continued a track; unless the rest are "
            "false, check the units, the noise, and that a frame's rows have the same time"
        )
