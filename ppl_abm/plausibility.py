"""Warnings for input that can be tracked, but probably does not mean what the user thinks."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import shapely

from inference.tracker import GIVE_UP_STEPS
from ppl_abm.errors import InputWarning
from ppl_abm.scene import Scene

TOLERABLE_SHARE = 0.05
BEYOND_GATES = 20.0  # metres that a floor without a plan may reach past its gates
BRISK_WALKERS = (0.1, 5.0)  # metres a second, from a track's start to its end
# Updates for each reading of the average person, above which times look unsynchronised.
STAGGERED = 5.0


def warn_of_misfit(table: pd.DataFrame, scene: Scene) -> None:
    if table.empty:
        _warn("nobody is read, so the model runs alone")
        return
    if (outside := _share_outside(table, scene)) > TOLERABLE_SHARE:
        _warn(f"{outside:.0%} of the readings are off the scene's floor; do the coordinates agree?")
    walks = table.groupby("id")[["time", "x", "y"]]
    moves = (walks.last() - walks.first()).query("time > 0")
    distance, slack = np.hypot(moves["x"], moves["y"]), 4 * scene.sensor.noise
    if len(moves) and (
        ((distance + slack) / moves["time"]).quantile(0.8) < BRISK_WALKERS[0]
        or ((distance - slack) / moves["time"]).median() > BRISK_WALKERS[1]
    ):
        speed = (distance / moves["time"]).median()
        _warn(f"people move at {speed:.2g} m/s; are the readings in metres and seconds?")
    updates = table["time"].rank(method="dense").groupby(table["id"]).diff().median()
    if updates > STAGGERED:
        _warn(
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
        _warn(f"{len(ids)} known id(s), such as {ids[0]}, cannot be followed: {cause}")
    if ids := [who for who in known if known[who].get("entry_time", first) < earliest]:
        cause = "enter too long before the first reading to be followed; do the clocks agree?"
        _warn(f"{len(ids)} known id(s), such as {ids[0]}, {cause}")


def warn_of_poor_fit(restarts: int, contradictions: int, rows: int) -> None:
    advice = "check the units, the noise and the scene"
    if restarts > TOLERABLE_SHARE * rows:
        _warn(f"people were lost and started afresh {restarts} times in {rows} rows; {advice}")
    elif contradictions > TOLERABLE_SHARE * rows:
        _warn(
            f"{contradictions} of {rows} estimates are far from their readings; {advice}. "
            "A joint filter cannot recover a person whom it has lost"
        )


def _share_outside(table: pd.DataFrame, scene: Scene) -> float:
    if scene.floor:
        floor = scene.floor.walkable()
    elif scene.gates:
        ends = [end for gate in scene.gates for end in gate.ends]
        floor = shapely.MultiPoint(ends).envelope.buffer(BEYOND_GATES)
    else:
        return 0.0
    near = floor.buffer(0.5 + 3 * scene.sensor.noise)
    return float(1 - shapely.contains_xy(near, table["x"], table["y"]).mean())


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
