"""Whether two sources' clocks differ, judged by when each sees agents pass the same places.

It uses the rows as they came, since a wrong clock spoils both links and offsets. Two strides that
lie along each other vote for the lag between them. Only those of one agent keep to the same lag.
"""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from inference.compiled import Array

LAGS = np.linspace(-32, 32, 513)  # in the model's steps, as are all times here
STRIDE, BLUR, LEAST_LAG = 1.5, 0.25, 0.5
MEMORY, ENOUGH, MAJORITY = 60, 8, 3  # the first two are in votes for one lag
ONE_WAY = 0.8  # the voters' mean velocity, over their mean speed


@dataclass
class Clocks:
    frames: dict[str, tuple[float, dict[str, Array]]] = field(default_factory=dict)
    strides: dict[str, Array] = field(default_factory=dict)
    """By source: rows of a stride's middle time, its duration, its middle and its velocity."""
    votes: dict[tuple[str, str], Array] = field(default_factory=dict)
    """By pair: for each of `LAGS`, the votes, and the sums of the voters' speeds and velocities."""
    lags: dict[tuple[str, str], float] = field(default_factory=dict)
    """How far the first source's clock is ahead of the second's, or 0 until that is clear."""

    def take(
        self, name: str, time: float, rows: dict[str, Array], doubts: dict[str, Array]
    ) -> None:
        """`doubts` are the variances of noise and of offset between it and each source."""
        then, before = self.frames.get(name, (-np.inf, {}))
        if (span := time - then) < STRIDE:
            return
        self.frames[name] = time, rows
        if not (ends := [(before[own], row) for own, row in rows.items() if own in before]):
            return
        new = np.array([[time - span / 2, span, *(a + b) / 2, *(b - a) / span] for a, b in ends])
        for other, old in self.strides.items():
            if other != name and (more := _votes(new, old, *doubts[other])).any():
                votes = more + np.exp(-more[:, 0].max() / MEMORY) * self.votes.get((name, other), 0)
                self.votes |= {(name, other): votes, (other, name): votes[::-1]}
                lag = _elected(
                    votes, doubts[other][1], ENOUGH / (1 + bool(self.lags.get((name, other))))
                )
                self.lags |= {(name, other): lag, (other, name): -lag}
        kept = np.concatenate([self.strides.get(name, new[:0]), new])
        self.strides[name] = kept[kept[:, 0] > time - LAGS[-1] - 2 * span]

    def ahead(self, name: str) -> dict[str, float]:
        """Its lags, except those to a source that is more at odds with the rest than it is."""
        odd: Counter[str] = Counter()
        for pair, lag in self.lags.items():
            odd[pair[0]] += 1 if lag else -int(self.votes[pair][len(LAGS) // 2, 0] > ENOUGH)
        lags = {other: self.lags.get((name, other), 0) for other in odd}
        return {other: lag for other, lag in lags.items() if lag and odd[other] <= odd[name]}


def _votes(new: Array, old: Array, noise: float, offset: float) -> Array:
    (here, pace), (there, other) = (np.split(each[:, 2:], 2, 1) for each in (new, old))
    apart, span = here[:, None] - there, np.minimum(new[:, 1, None], old[:, 1])
    along = (apart * other).sum(-1) / (other**2).sum(-1).clip(min=1e-300)
    moving = (pace @ other.T) * span**2 > 9 * noise
    i, j = np.nonzero(moving & (abs(along) <= old[:, 1] / 2))
    misses = (apart[i, j] - along[i, j, None] * other[j]) ** 2 / (noise / 2 + offset)
    misses += ((pace[i] - other[j]) * span[i, j, None]) ** 2 / (2 * noise)
    i, j = (each[misses.sum(1) < 9] for each in (i, j))
    near = np.exp(-(((new[i, 0] - old[j, 0] - along[i, j] - LAGS[:, None]) / BLUR) ** 2) / 2)
    return np.asarray(near @ np.c_[np.ones(len(i)), np.linalg.norm(pace[i], axis=1), pace[i]])


def _elected(votes: Array, offset: float, enough: float) -> float:
    """An offset looks like a lag too, but of opposite signs for those who go opposite ways."""
    best = votes[:, 0].argmax()
    (number, speed, *velocity), lag = votes[best], float(LAGS[best])
    rival = max(votes[len(LAGS) // 2, 0], votes[-1 - best, 0], np.quantile(votes[:, 0], 0.9))
    shifted = (
        np.linalg.norm(velocity) > ONE_WAY * speed and (lag * speed) ** 2 < 9 * offset * number**2
    )
    return (
        lag if number > MAJORITY * rival + enough and abs(lag) >= LEAST_LAG and not shifted else 0.0
    )
