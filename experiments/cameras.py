"""True tracks as a detector on a mounted camera would report them.

Nothing here is the tracker's own model of a detector: people hide each other by geometry, errors
have heavy tails, and false detections come in bursts.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator
from scipy.special import expit

HEIGHT, WIDTH = 1.7, 0.5  # of a person, in metres
TAILS = 6  # degrees of freedom


@dataclass(frozen=True)
class Camera:
    at: tuple[float, float]
    height: float = 7.0
    rate: float = 10.0
    """Frames a second."""
    across: float = 0.12
    along: float = 0.35
    """The errors at the median distance. One grows with distance, and one with its square."""
    memory: float = 0.2
    """Seconds for an error to fade to 1/e."""
    post: tuple[float, float] | None = None
    """Where a post stands, which is as wide as a person."""
    clutter: float = 0.3
    hidden: float = 0.0
    """How often, each second, someone is hidden for a second by something other than a person."""

    def film(self, tracks: pd.DataFrame, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The truth at each frame, and the detections, `time,x,y,score`."""
        random, truth = np.random.default_rng(seed), self._at_frames(tracks)
        places = truth[["x", "y"]].to_numpy()
        ray = places - self.at
        distance = np.hypot(*ray.T)
        ray, far = ray / distance[:, None], distance / np.median(distance)
        cover = np.zeros(len(truth))
        for rows in truth.groupby("time").indices.values():
            cover[rows] = self._cover(places[rows])

        kept, errors = np.exp(-1 / self.rate / self.memory), random.normal(size=(len(truth), 3))
        for row in np.flatnonzero(truth["id"].diff() == 0):
            errors[row] = kept * errors[row - 1] + np.sqrt(1 - kept**2) * errors[row]
        size = (1 + cover) * np.sqrt((TAILS - 2) / random.chisquare(TAILS, len(truth)))
        along, across = size * errors[:, :2].T * [self.along * far**2, self.across * far]
        read = places + along[:, None] * ray + across[:, None] * ray[:, ::-1] * [-1, 1]
        logits = 4 - 7 * cover - (far - 1) + errors[:, 2] + random.normal(size=len(truth))
        if self.hidden:
            for row in np.flatnonzero(random.random(len(truth)) < self.hidden / self.rate):
                spell = slice(row, row + int(self.rate + random.random()))
                logits[spell][truth["id"].iloc[spell] == truth["id"].iloc[row]] = -1
        real = np.column_stack([truth["time"], read, expit(logits)])[logits > 0]

        times = np.unique(truth["time"])
        false = []
        for first in random.integers(
            len(times), size=random.poisson(self.clutter * len(times) / 2)
        ):
            place = random.uniform(places.min(0), places.max(0))
            for time in times[first : first + random.geometric(0.5)]:
                false.append(
                    [time, *random.normal(place, self.across), expit(random.exponential())]
                )
        rows = random.permutation(np.concatenate([real, np.reshape(false, (-1, 4))]))
        detections = pd.DataFrame(rows, columns=["time", "x", "y", "score"])
        return truth, detections.sort_values("time", kind="stable", ignore_index=True)

    def _at_frames(self, tracks: pd.DataFrame) -> pd.DataFrame:
        people = []
        for number, (_, rows) in enumerate(tracks.groupby("id")):
            first, last = self.rate * rows["time"].iloc[[0, -1]]
            times = np.arange(np.ceil(first), np.floor(last) + 1) / self.rate
            if len(rows) > 1:
                x, y = PchipInterpolator(rows["time"], rows[["x", "y"]])(times).T
                people.append(pd.DataFrame({"time": times.round(4), "id": number, "x": x, "y": y}))
        return pd.concat(people, ignore_index=True)

    def _cover(self, places: np.ndarray) -> np.ndarray:
        """The share of each person's box that is behind someone else's, or the post."""
        ray = np.concatenate([places, np.reshape(self.post or (), (-1, 2))]) - self.at
        distance = np.hypot(*ray.T)
        aside = np.abs(ray @ (ray[:, ::-1] * [-1, 1]).T) / distance[:, None]
        behind = distance[:, None] - distance
        tall = (1 - behind * (self.height - HEIGHT) / HEIGHT / distance).clip(0, 1)
        tall[:, len(places) :] = 1
        covers: np.ndarray = ((1 - aside / WIDTH).clip(min=0) * tall * (behind > 0)).max(1)
        return covers[: len(places)]
