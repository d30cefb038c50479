"""A run's scores beside those of a constant-velocity Kalman filter that is tuned in hindsight."""

from __future__ import annotations

from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppl_abm import Run, read_tracks
from ppl_abm.report.scores.tracks import calibration, distances, exits_right_at_halfway, with_truth

DIFFUSIONS = np.array([0.003, 0.01, 0.03, 0.1, 0.3, 1.0])  # of the velocity, in m²/s³
FEWEST_READINGS = 5  # of a person, before a forecast of them is scored


def constant_velocity(readings: pd.DataFrame, noise: float) -> list[pd.DataFrame]:
    """For each of `DIFFUSIONS`, the readings with filtered `x, y, vx, vy`. Times must not fall."""
    times, places = readings["time"].to_numpy(), readings[["x", "y"]].to_numpy()
    # By row and diffusion: position over velocity, with a column for each axis.
    means = np.zeros((len(readings), len(DIFFUSIONS), 2, 2))
    for rows in readings.groupby("id").indices.values():
        means[rows[0], :, 0] = places[rows[0]]
        covariance = np.diag([noise**2, 1.0])
        for before, row in pairwise(rows):
            dt = times[row] - times[before]
            step = np.array([[1, dt], [0, 1]])
            drift = np.multiply.outer(DIFFUSIONS, [[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
            mean, covariance = step @ means[before], step @ covariance @ step.T + drift
            gain = covariance[..., :1] / (covariance[..., :1, :1] + noise**2)
            means[row] = mean + gain * (places[row] - mean[:, :1])
            covariance = covariance - gain * covariance[..., :1, :]
    columns = means.reshape(len(readings), -1, 4).transpose(1, 2, 0)
    return [readings.assign(x=x, y=y, vx=vx, vy=vy) for x, y, vx, vy in columns]


def beside_baseline(truth: Path, observed: Path, folder: Path, noise: float) -> dict[str, Any]:
    """`now` and each `in_H_s` give the `error`, the best filter's as `kalman`, their `ratio`, and
    `coverage_90`. Both are scored on the same rows, and the run may lack none of them."""
    true, readings, run = read_tracks(truth).table, read_tracks(observed).table, Run(folder)
    filters, number = constant_velocity(readings, noise), readings.groupby("id").cumcount() + 1

    def scores(rows: pd.DataFrame, horizon: float) -> dict[str, float]:
        def judged(table: pd.DataFrame) -> pd.DataFrame:
            return with_truth(table.assign(time=table["time"] + horizon), true)

        def carried_on(state: pd.DataFrame) -> pd.DataFrame:
            return state.assign(**{a: state[a] + horizon * state[f"v{a}"] for a in "xy"})

        due = number >= (FEWEST_READINGS if horizon else 1)
        theirs = [judged(carried_on(state[due])) for state in filters]
        ours = judged(rows.merge(readings.loc[due, ["time", "id"]]))
        if len(ours) != len(theirs[0]):
            raise ValueError(f"{folder} has {len(ours)} of {len(theirs[0])} rows at {horizon:g} s")
        error, best = distances(ours).mean(), min(distances(each).mean() for each in theirs)
        coverage = calibration(ours)["coverage_90"]
        return {"error": error, "kalman": best, "ratio": error / best, "coverage_90": coverage}

    estimates = run.estimates()
    ahead = {f"in_{h:g}_s": scores(rows, h) for h, rows in run.forecasts().groupby("horizon")}
    exits = exits_right_at_halfway(estimates, true, cut_off_too=True)
    return {"now": scores(estimates, 0.0), "exits_right_at_halfway": exits, **ahead}
