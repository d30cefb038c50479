"""Tracks with uneven times, on a regular clock."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ppl_abm.limits import ROWS

ON_THE_FRAME = 1e-6  # of a frame; nearer than this is rounding


def resampled(
    tracks: pd.DataFrame, fps: float, name: object, longest_gap: float = np.inf
) -> pd.DataFrame:
    """`time, id, x, y` at each multiple of `1 / fps`, by straight lines between a person's rows."""
    person = pd.factorize(tracks["id"])[0]
    order = np.lexsort((tracks["time"], person))
    frame, points = tracks["time"].to_numpy()[order] * fps, tracks[["x", "y"]].to_numpy()[order]
    joined = (np.diff(person[order]) == 0) & (np.diff(frame) <= longest_gap * fps)
    following = np.arange(len(frame)) + np.append(joined, False)
    first = np.ceil(frame - ON_THE_FRAME)
    alone = following == np.arange(len(frame))
    counts = np.where(alone, first - frame <= ON_THE_FRAME, first[following] - first)
    ROWS.check(counts.sum(), f"{name}, at {fps:g} frames a second")
    row = np.repeat(np.arange(len(frame)), counts.astype(int))
    frames = first[row] + np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
    share = (frames - frame[row]) / np.where(alone, np.inf, frame[following] - frame)[row]
    x, y = (points[row] + share[:, None] * (points[following] - points)[row]).T
    ids = tracks["id"].to_numpy()[order][row]
    table = pd.DataFrame({"time": frames / fps + 0.0, "id": ids, "x": x, "y": y})  # never -0
    return table.sort_values("time", kind="stable", ignore_index=True)
