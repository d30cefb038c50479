"""A sensor's `priors`, learned by recursive maximum likelihood (Ljung and Söderström 1983).

Each frame takes one Gauss-Newton step on its own predictive likelihood. The sensor's program gives
the slopes by running once on a bank of values, in which each row nudges one number.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from inference.compiled import Array
from inference.detections.detector import MEMORY
from inference.detections.sensing import LEARNED, DetectionSensor

NUDGE = 1e-5
# The first frames were judged by poor values, so they fade faster, but never faster than this.
SHORTEST_MEMORY = 10
SCORES_KEPT = 2000
FARTHEST_RANK = 2.5
LEAST_VIEW = 6.0  # in the sensor's noise


@dataclass(frozen=True)
class SensorEstimate:
    offsets: Array
    """Of every number from its prior mean, in its prior's standard deviations."""
    information: Array
    frames: int = 0
    view: tuple[int, Array, float] = (0, np.zeros(1), 0.0)
    """The number of detections, their mean, and their variance per axis."""
    scores: Array = field(default_factory=lambda: np.zeros(0))

    @staticmethod
    def at_first(sensor: DetectionSensor) -> SensorEstimate:
        size = sum(np.size(mean) for mean, _ in sensor.priors.values())
        return SensorEstimate(np.zeros(size), np.zeros((size, size)))

    def values(self, sensor: DetectionSensor, bank: bool = False) -> dict[str, Tensor]:
        """To be held. A `bank` has a further row for each number, in which that one is nudged."""
        size, (_, centre, variance) = len(self.offsets), self.view
        offsets = self.offsets + NUDGE * np.eye(1 + bank * size, size, -1)
        spread = np.sqrt(variance + (LEAST_VIEW * sensor.noise) ** 2)
        values = {"view": np.append(centre, spread)[None]}
        for name, (mean, deviation) in sensor.priors.items():
            mean = np.asarray(mean)
            own, offsets = offsets[:, : mean.size], offsets[:, mean.size :]
            values[name] = mean + np.asarray(deviation) * own.reshape(len(own), 1, *mean.shape)
        return {LEARNED + name: torch.from_numpy(value) for name, value in values.items()}

    def shown(self, frame: Array, scores: Array) -> SensorEstimate:
        """With a frame's detections in the view, and its scores among the latest."""
        (count, centre, variance), new = self.view, len(frame)
        if not new:
            return self
        moved = (count * centre + frame.sum(0)) / (count + new)
        squares = count * (variance + np.mean((centre - moved) ** 2)) + new * np.mean(
            (frame - moved) ** 2
        )
        kept = np.append(self.scores, scores[np.isfinite(scores)])[-SCORES_KEPT:]
        return replace(self, view=(count + new, moved, squares / (count + new)), scores=kept)

    def ranks(self, scores: Array) -> Array:
        """As quantiles of a standard normal, so that no scale of scores is assumed. A missing
        score gets NaN, as do all while they have never differed."""
        latest = np.sort(self.scores)
        if not len(latest) or latest[0] == latest[-1]:
            return np.full(len(scores), np.nan)
        below = latest.searchsorted(scores, "left") + latest.searchsorted(scores, "right")
        ranks = ndtri(below / 2 / len(latest)).clip(-FARTHEST_RANK, FARTHEST_RANK)
        return np.where(np.isfinite(scores), ranks, np.nan)

    def stepped(self, gradient: Array, events: list[tuple[Array, Array]]) -> SensorEstimate:
        """`events` are slopes `[events, numbers]` with their chances, and give the information."""
        faded = 1 / min(max(self.frames + 1, SHORTEST_MEMORY), MEMORY)
        information = (1 - faded) * self.information + sum((s.T * w) @ s for s, w in events)
        prior = np.eye(len(self.offsets))
        step = np.linalg.solve(information + prior, gradient - faded * self.offsets)
        return replace(
            self, offsets=self.offsets + step, information=information, frames=self.frames + 1
        )


def slopes(bank: Tensor, numbers: int) -> Array:
    """`[events, numbers]`, from the events' log likelihoods under each row of a bank."""
    rows = bank.expand(1 + numbers, -1).numpy()
    found: Array = (rows[1:] - rows[0]).T / NUDGE
    return found
