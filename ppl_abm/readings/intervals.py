"""`--interval`: unsynchronised readings on one clock.

A row moves to the end of its interval, so that no reading is used before it was made.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

ON_THE_TICK = 1e-6  # seconds; nearer than this is rounding, even in a Unix time
# Metres within which a later detection is taken for the same person. A frame of several is
# matched one to one, so it can allow for more noise than a detection that comes alone.
REACH_ALONE, REACH_IN_A_FRAME = 0.5, 2.0
BRISK = 2.0  # metres a second


def ticks(seconds: Any, interval: float) -> Any:
    """The end of the interval that holds each time."""
    ends = np.ceil((seconds - ON_THE_TICK) / interval) * interval
    return np.round(ends, 6) + 0.0  # never -0


def not_seen_again(
    time: NDArray[np.float64], tick: NDArray[np.float64], points: NDArray[np.float64]
) -> NDArray[np.bool_]:
    """Which detections to keep: those with no later one nearby in the same interval."""
    from scipy.spatial import KDTree  # slow to import

    latest, held = np.ones(len(time), dtype=bool), np.empty(0, dtype=int)
    for frame in np.split(np.arange(len(time)), np.flatnonzero(np.diff(time)) + 1):
        if len(held) and tick[held[0]] == tick[frame[0]]:
            reach = REACH_ALONE if len(frame) == 1 else REACH_IN_A_FRAME
            reaches = reach + BRISK * (time[frame[0]] - time[held])
            distance, near = KDTree(points[frame]).query(points[held], k=[1, 2, 3, 4])
            pairs, taken = np.argwhere(distance <= reaches[:, None]), set()
            for old, rank in pairs[np.argsort(distance[*pairs.T], kind="stable")].tolist():
                if latest[held[old]] and near[old, rank] not in taken:
                    latest[held[old]] = False
                    taken.add(near[old, rank])
            frame = np.append(held[latest[held]], frame)
        held = frame
    return latest
