"""Warnings for input that can be tracked, but probably does not mean what the user thinks."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from inference.tracker import GIVE_UP_STEPS
from ppl_abm.errors import InputError, warn
from ppl_abm.files.tracks import warn_of_implausible_speed
from ppl_abm.scene import Scene

TOLERABLE_SHARE = 0.05
BEYOND_GATES = 20.0  # metres that a floor without a plan may reach past its gates
# Updates for each reading of the average person, above which times look unsynchronised.
STAGGERED = 5.0


def warn_of_misfit(table: pd.DataFrame, scene: Scene) -> None:
    """For tracks, or for anonymous detections."""
    if table.empty:
        warn("nobody is read, so the model runs alone")
        return
    if (floor := _floor_of(scene)) is not None:
        check_on_floor(table[["x", "y"]].to_numpy(), floor, scene.sensor.noise)
    warn_of_implausible_speed(table, noise=scene.sensor.noise)
    if "id" not in table:
        return
    updates = table["time"].rank(method="dense").groupby(table["id"]).diff().median()
    if updates > STAGGERED:
        warn(
            f"people are read at different times, with {updates:.0f} updates of the whole crowd "
            "for each reading; rounding the times to a common clock would be that much faster"
        )


def warn_of_unfollowed(
    known: Mapping[str, Mapping[str, float]], table: pd.DataFrame, time_step: float
) -> None:
    first = table["time"].min()
    read, earliest = set(table["id"]), first - GIVE_UP_STEPS * time_step
    if ids := [who for who in known if who not in read and "entry_time" not in known[who]]:
        cause = "they are never read, and have no entry_time"
        warn(f"{len(ids)} known id(s), such as {ids[0]}, cannot be followed: {cause}")
    if ids := [who for who in known if known[who].get("entry_time", first) < earliest]:
        cause = "enter too long before the first reading to be followed; do the clocks agree?"
        warn(f"{len(ids)} known id(s), such as {ids[0]}, {cause}")


def warn_of_poor_fit(restarts: int, contradictions: int, rows: int) -> None:
    advice = "check the units, the noise and the scene"
    if restarts > TOLERABLE_SHARE * rows:
        warn(f"people were lost and started afresh {restarts} times in {rows} rows; {advice}")
    elif contradictions > TOLERABLE_SHARE * rows:
        warn(
            f"{contradictions} of {rows} estimates are far from their readings; {advice}. "
            "A joint filter cannot recover a person whom it has lost"
        )


def check_on_floor(
    points: NDArray[np.float64], floor: shapely.Geometry, noise: float, refused_above: float = 1.0
) -> None:
    """Warns if many of `[n, 2]` are off the floor, and refuses a share over `refused_above`."""
    outside = 1 - shapely.contains_xy(floor.buffer(0.5 + 3 * noise), *points.T).mean()
    message = f"{outside:.0%} of the positions are off the scene's floor; do the coordinates agree?"
    if outside > refused_above:
        raise InputError(message)
    if outside > TOLERABLE_SHARE:
        warn(message)


def _floor_of(scene: Scene) -> shapely.Geometry | None:
    if scene.floor:
        return scene.floor.walkable()
    ends = [end for gate in scene.gates for end in gate.ends]
    return shapely.MultiPoint(ends).envelope.buffer(BEYOND_GATES) if ends else None
