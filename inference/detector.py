"""How often a detector misses and errs, and where agents appear: given, or learned online.

Learning is online EM. Whether a detection was an arrival, or a silence a miss, shows only in later
frames. So each agent carries `stakes`: by how much the expected tallies are higher if it is
present than if it is not. As its chance of being present moves, the tallies are corrected.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from inference.compiled import Array

MEMORY = 1000  # frames, after which a tally has faded to 1/e
FIRST_DETECTION, FIRST_WEIGHT = 0.9, 20.0
# With a lower chance, clutter could pass for a crowd that is seldom seen.
LEAST_LEARNED_DETECTION = 0.5
SUREST_DETECTION = 0.999
ARRIVALS_IN_ANY_CELL = 0.5
FARTHEST_CELL = 2**20


@dataclass(frozen=True)
class Detector:
    """What is known of a detector. None is learned."""

    detection: float | None = None
    """The chance that an agent is detected in a frame."""
    clutter: float | None = None
    """The mean number of false detections in a frame."""
    cell: float = 2.0
    """The side of the cells that map the view, and where in it agents appear."""

    def __post_init__(self) -> None:
        if self.detection is not None and not 0 < self.detection <= 1:
            raise ValueError(f"detection must be above 0 and at most 1, not {self.detection}")
        if self.clutter is not None and not 0 <= self.clutter < math.inf:
            raise ValueError(f"clutter must be zero or more, not {self.clutter}")
        if not 0 < self.cell < math.inf:
            raise ValueError(f"cell must be above zero, not {self.cell}")


class Tally(IntEnum):
    """An agent's first detection is of one of the first three kinds."""

    BY_LAW = 0
    """It arrived where the model says that agents are first seen."""
    ELSEWHERE = 1
    ALREADY_THERE = 2
    """It came before the first frame, or in a gap."""
    HITS = 3
    MISSES = 4


@dataclass
class Rates:
    """The tallies, and the rates that follow from them. Each starts from one made-up event."""

    given: Detector
    tallies: Array = field(default_factory=lambda: np.zeros(len(Tally)))
    frames: float = 0.0
    elapsed: float = 0.0
    detections: float = 0.0
    last_gap: float = math.inf
    unseen: float = 0.0
    """The expected number of agents who are already there, and have never been detected."""
    cells: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    """The view: every cell that has held a detection, sorted."""
    arrivals: Array = field(default_factory=lambda: np.zeros(0))
    """The tally `ELSEWHERE`, by cell."""

    @property
    def detection(self) -> float:
        hits, misses = self.tallies[[Tally.HITS, Tally.MISSES]].clip(min=0)
        learned = float(hits + FIRST_WEIGHT * FIRST_DETECTION) / float(hits + misses + FIRST_WEIGHT)
        return min(self.given.detection or max(learned, LEAST_LEARNED_DETECTION), SUREST_DETECTION)

    @property
    def clutter(self) -> float:
        if self.given.clutter is not None:
            return self.given.clutter
        real = float(self.tallies[: Tally.MISSES].sum())
        return (max(self.detections - real, 0) + 1) / (self.frames + 1)

    def cells_of(self, values: Array) -> Array:
        """One number for the cell of each row."""
        places = np.floor(values / self.given.cell) % (2 * FARTHEST_CELL)
        keys: Array = places.astype(np.int64) @ (2 * FARTHEST_CELL + 1) ** np.arange(
            values.shape[1]
        )
        return keys

    def begin_frame(self, values: Array, law: Array, gap: float | None) -> tuple[Array, float]:
        """The intensity of first detections at each row, `[rows, 3]` by kind, and of clutter.

        `law` is the model's density of first sightings there. A `gap` of None starts afresh.
        """
        cells = self.cells_of(values)
        self._widen_view(cells)
        arriving = np.ones(2)
        if gap is None:
            self.unseen = max(len(values) - self.clutter, 0) / self.detection
        else:
            # Those who came early in an unusually long gap may be anywhere by now.
            recent, self.last_gap = min(gap, 2 * self.last_gap), gap
            rates = (self.tallies[:2].clip(min=0) + 1) / (self.elapsed + recent)
            self.unseen += float(rates.sum()) * (gap - recent)
            arriving, self.elapsed = rates * recent, self.elapsed + recent
        found, self.unseen = self.unseen * self.detection, self.unseen * (1 - self.detection)

        weights = self.arrivals.clip(min=0) + ARRIVALS_IN_ANY_CELL
        size = self.given.cell ** values.shape[1]
        mapped = weights[np.searchsorted(self.cells, cells)] / weights.sum() / size
        even = 1 / (max(len(self.cells), 1) * size)
        kinds = [arriving[0] * law, arriving[1] * mapped, np.full(len(values), found * even)]
        return np.stack(kinds, axis=-1), self.clutter * even

    def end_frame(self, detections: int, changes: Array, cells: Array) -> None:
        """Add `changes`, `[agents, tallies]`, for agents who were first detected in `cells`."""
        np.add.at(self.arrivals, np.searchsorted(self.cells, cells), changes[:, Tally.ELSEWHERE])
        kept = 1 - 1 / MEMORY
        self.tallies, self.arrivals = kept * (self.tallies + changes.sum(0)), kept * self.arrivals
        self.frames, self.elapsed = kept * (self.frames + 1), kept * self.elapsed
        self.detections = kept * (self.detections + detections)

    def _widen_view(self, cells: Array) -> None:
        new = np.setdiff1d(cells, self.cells)
        places = np.searchsorted(self.cells, new)
        self.cells = np.insert(self.cells, places, new)
        self.arrivals = np.insert(self.arrivals, places, 0.0)
