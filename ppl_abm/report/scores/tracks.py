"""Scores for estimates that have the ids of the true tracks."""

import math

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr

from ppl_abm.scene.zones import SAME_TIME

ELLIPSE_90 = -2 * math.log(0.1)  # the 90% quantile of chi-square with two degrees of freedom
EXIT_RADIUS = 5.0
FEWEST_ROWS_FOR_EXIT = 10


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


def errors(rows: pd.DataFrame) -> dict[str, float]:
    distance = distances(rows)
    return {
        "rows": len(rows),
        "error": float(distance.mean()),
        "median_error": float(np.median(distance)),
        "rmse": float(np.sqrt((distance**2).mean())),
    }


def calibration(rows: pd.DataFrame) -> dict[str, float]:
    """Coverage, NEES and CRPS of the normal that each row states. CRPS is the mean over axes."""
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
