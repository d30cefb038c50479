"""`score`: compare a run with the true tracks."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr

from ppl_abm.errors import InputError
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.text import PathLike
from ppl_abm.readings.reader import read_tracks
from ppl_abm.report.scores.occupancy import score_numbers_ahead, score_occupancy
from ppl_abm.report.scores.sets import score_detections
from ppl_abm.runs.run import Run

ELLIPSE_90 = -2 * math.log(0.1)  # the 90% quantile of chi-square with two degrees of freedom
SAME_TIME = 1e-4
EXIT_RADIUS = 5.0
FEWEST_ROWS_FOR_EXIT = 10


def score(
    run: Run | PathLike, truth: PathLike, *, read: ReadOptions | None = None
) -> dict[str, Any]:
    """Errors and calibration, as plain numbers.

    `now` covers the rows that had a reading, so it compares like for like with `sensor`;
    `unobserved` covers the others. Rows at which the truth has nobody are left out.

    Args:
        run: A run or its folder.
        truth: The true tracks; on roads, `time, id, node`. Errors are in their unit of length.
        read: How to read that file.
    """
    run = run if isinstance(run, Run) else Run(run)
    read = read or ReadOptions()
    on_the_runs_clock = replace(read, origin=read.origin or run.record.get("origin"))
    if run.kind == "counts":
        return score_occupancy(run, truth, on_the_runs_clock)
    true = read_tracks(truth, on_the_runs_clock).table
    estimates, readings = run.estimates(), run.readings()
    if run.kind == "detections":
        return score_detections(estimates, readings, true) | score_numbers_ahead(run, true)
    was_read = estimates.set_index(["time", "id"]).index.isin(
        readings.set_index(["time", "id"]).index
    )
    matched = with_truth(estimates.assign(was_read=was_read), true)
    if matched.empty:
        raise InputError(f"{truth} shares no time and id with the run in {run.folder}")
    result: dict[str, Any] = {}
    if len(seen := matched[matched["was_read"]]):
        result["sensor"] = _errors(with_truth(readings, true))
        result["now"] = _errors(seen) | calibration(seen)
    if len(unread := matched[~matched["was_read"]]):
        result["unobserved"] = _errors(unread) | calibration(unread)
    if run.record["settings"].get("lag"):
        smoothed = with_truth(run.smoothed(), true)
        result["smoothed"] = _errors(smoothed) | calibration(smoothed)
    for horizon, rows in run.forecasts().groupby("horizon"):
        if len(ahead := with_truth(rows.assign(time=rows["time"] + horizon), true)):
            result[f"in_{horizon:g}_s"] = _errors(ahead) | calibration(ahead)
    if (exits := exits_right_at_halfway(matched, true)) is not None:
        result["exits_right_at_halfway"] = exits
    return result | score_numbers_ahead(run, true)


def with_truth(rows: pd.DataFrame, true: pd.DataFrame) -> pd.DataFrame:
    """The rows that the truth has, with its position as `true_x` and `true_y`."""
    places = true.rename(columns={"x": "true_x", "y": "true_y"})
    joined = pd.merge_asof(
        rows.sort_values("time"), places, "time", by="id", direction="nearest", tolerance=SAME_TIME
    )
    return joined.dropna(subset="true_x")


def _misses(rows: pd.DataFrame) -> NDArray[np.float64]:
    misses: NDArray[np.float64] = (
        rows[["x", "y"]].to_numpy() - rows[["true_x", "true_y"]].to_numpy()
    )
    return misses


def distances(rows: pd.DataFrame) -> NDArray[np.float64]:
    lengths: NDArray[np.float64] = np.linalg.norm(_misses(rows), axis=1)
    return lengths


def _errors(rows: pd.DataFrame) -> dict[str, float]:
    distance = distances(rows)
    return {
        "rows": len(rows),
        "error": float(distance.mean()),
        "median_error": float(np.median(distance)),
        "rmse": float(np.sqrt((distance**2).mean())),
    }


def calibration(rows: pd.DataFrame) -> dict[str, float]:
    """Measures of the normal distribution that each row states. CRPS is the mean of the axes."""
    sd, correlation = rows[["sd_x", "sd_y"]].to_numpy(), rows["corr"].to_numpy()
    z = _misses(rows) / sd
    nees = ((z**2).sum(1) - 2 * correlation * z.prod(1)) / (1 - correlation**2)
    density = np.exp(-0.5 * z**2) / math.sqrt(2 * math.pi)
    crps = sd * (z * (2 * ndtr(z) - 1) + 2 * density - 1 / math.sqrt(math.pi))
    return {
        "coverage_90": float((nees <= ELLIPSE_90).mean()),
        "nees": float(nees.mean()),
        "crps": float(crps.mean()),
    }


def exits_right_at_halfway(
    estimates: pd.DataFrame, true: pd.DataFrame, cut_off_too: bool = False
) -> float | None:
    """The share of walks whose expected exit point, halfway, is near their last true position."""
    walks = true.groupby("id")
    size, place = walks["time"].transform("size"), walks.cumcount()
    # Where the file cuts a walk off, its last position is no exit.
    ended = (walks["time"].transform("max") < true["time"].max()) | cut_off_too
    halfway = true[ended & (size >= FEWEST_ROWS_FOR_EXIT) & (place == size // 2)][["time", "id"]]
    # The truth may be finer than the readings, so take the latest estimate by then.
    guesses = pd.merge_asof(
        halfway.assign(time=halfway["time"] + SAME_TIME), estimates, "time", by="id"
    ).dropna(subset="exit_x")
    if guesses.empty:
        return None
    ends = walks[["x", "y"]].last().loc[guesses["id"]].to_numpy()
    distance = np.linalg.norm(guesses[["exit_x", "exit_y"]].to_numpy() - ends, axis=1)
    return float((distance <= EXIT_RADIUS).mean())
