"""Norfair on detections. It needs an older NumPy, so this script runs in an environment of its own.

It reads JSON from standard input: `frames`, each a list of `[x, y, score]`, and a list of
`settings`. For each of those it prints a line with the CPU time and rows of `[frame, id, x, y]`.
"""

from __future__ import annotations

import json
import sys
import time
from typing import Any

import numpy as np
from norfair import Detection, OptimizedKalmanFilterFactory, Tracker


def follow(frames: list[list[list[float]]], settings: dict[str, Any]) -> list[list[float]]:
    tracker = Tracker(
        "euclidean",
        distance_threshold=settings["gate"],
        hit_counter_max=settings["patience"],
        initialization_delay=settings["delay"],
        pointwise_hit_counter_max=settings["patience"],
        filter_factory=OptimizedKalmanFilterFactory(Q=settings["agility"]),
    )
    rows = []
    for number, frame in enumerate(frames):
        sure = [
            Detection(np.array([row[:2]]), data=number)
            for row in frame
            if row[2] >= settings["least_score"]
        ]
        for each in tracker.update(sure):
            if number - each.last_detection.data <= settings["most_silent"]:
                rows.append([number, each.id, *each.estimate[0].tolist()])
    return rows


if __name__ == "__main__":
    given = json.load(sys.stdin)
    for settings in given["settings"]:
        start = time.process_time()
        rows = follow(given["frames"], settings)
        print(json.dumps([time.process_time() - start, rows]))
