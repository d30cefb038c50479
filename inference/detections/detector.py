"""How often a detector misses and errs, and where tracks start and end: given, or learned online.

Learning is online EM. Whether a detection was an arrival, or a silence a miss, shows only in later
frames. So the expected tallies are corrected as each track's chance of being present moves.
"""

import math
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from inference.compiled import Array
from inference.settings import Configurable, setting

MEMORY = 1000  # frames, after which a tally has faded to 1/e
# With a lower chance, clutter could pass for a crowd that is seldom seen.
LEAST_LEARNED_DETECTION = 0.5
SUREST_DETECTION = 0.999
# Made-up events, which keep arriving and leaving possible where neither has been seen.
ARRIVALS_IN_ANY_CELL, ENDS_IN_ANY_CELL = 0.05, 0.1
# Each step, a track may end for a reason that the model lacks. Else none could be doubted.
UNFORESEEN_END = 1e-3
# The first frames show little of the view. Taken for all of it, they would make clutter look dense.
UNSEEN_CELLS = 200
FARTHEST_CELL = 2**20


@dataclass(frozen=True)
class Detector(Configurable):
    """The rates of a detector, where they are known. A rate of None is learned during the run."""

    detection: float | None = setting(None, gt=0, le=1)
    """The chance that an agent is detected in a frame."""
    clutter: float | None = setting(None, ge=0, offered={"le": 1e6})
    """The mean number of false detections in a frame."""
    cell: float = setting(2.0, gt=0, offered={"ge": 1e-3, "le": 1e6})
    """The side of the grid cells in which the starts and ends of tracks are counted."""


class Tally(IntEnum):
    """An agent's first detection is of one of the first three kinds."""

    BY_LAW = 0
    """It arrived where the model says that agents are first seen."""
    ELSEWHERE = 1
    ALREADY_THERE = 2
    """It came before the first frame, or in a gap."""
    HITS = 3
    """Detections after the first."""
    MISSES = 4
    ENDS = 5
    FORESEEN_ENDS = 6
    """As many as the model expected."""


@dataclass
class Rates:
    """The tallies, and the rates that follow from them."""

    given: Detector
    priors: dict[str, tuple[float, float]]
    """For each rate, the imagined events and trials that its tallies start from."""
    cells: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    """The view: every cell that has held a detection, sorted."""
    tallies: Array = field(default_factory=lambda: np.zeros((0, len(Tally))))
    """`[cells, tallies]`."""
    frames: float = 0.0
    elapsed: float = 0.0
    detections: float = 0.0
    last_gap: float = math.inf
    unseen: float = 0.0
    """The expected number of agents who are already there, and have never been detected."""
    doubles: float = 0.0
    strays: float = 0.0
    """The expected false detections that were beside an agent, and that were not."""

    @property
    def totals(self) -> Array:
        totals: Array = self.tallies.sum(0).clip(min=0)
        return totals

    @property
    def detection(self) -> float:
        hits, misses = self.totals[[Tally.HITS, Tally.MISSES]]
        learned = self._posterior_mean("detection_rate", float(hits), float(hits + misses))
        return min(self.given.detection or max(learned, LEAST_LEARNED_DETECTION), SUREST_DETECTION)

    @property
    def clutter(self) -> float:
        if self.given.clutter is not None:
            return self.given.clutter
        real = float(self.totals[: Tally.MISSES].sum())
        return self._posterior_mean("clutter_rate", max(self.detections - real, 0), self.frames)

    @property
    def doubling(self) -> float:
        """The share of false detections that are a second one of some agent."""
        return self._posterior_mean("doubling_share", self.doubles, self.doubles + self.strays)

    def statistics(self) -> dict[str, float]:
        """`continued` is the share of the real detections that went on a track."""
        real = self.detections - (self.given.clutter or 0) * self.frames
        continued = float(self.totals[Tally.HITS] / real) if real > 0 else math.nan
        return {"detection": self.detection, "clutter": self.clutter, "continued": continued}

    def cells_of(self, values: Array) -> Array:
        """One number for the cell of each row."""
        places = np.floor(values / self.given.cell) % (2 * FARTHEST_CELL)
        strides = (2 * FARTHEST_CELL + 1) ** np.arange(values.shape[1])
        keys: Array = places.astype(np.int64) @ strides
        return keys

    def begin_frame(self, values: Array, gap: float | None) -> tuple[Array, float]:
        """The intensity of first detections at each row, `[rows, 3]` by kind, and of clutter.

        The first kind has yet to be multiplied by the model's density of first sightings there.
        A `gap` of None starts afresh.
        """
        cells = self.cells_of(values)
        self._widen_view(cells)
        arriving = np.ones(2)
        if gap is None:
            self.unseen = max(len(values) - self.clutter, 0) / self.detection
        else:
            # Those who came early in an unusually long gap may be anywhere by now.
            recent, self.last_gap = min(gap, 2 * self.last_gap), gap
            rates = (self.totals[[Tally.BY_LAW, Tally.ELSEWHERE]] + 1) / (self.elapsed + recent)
            self.unseen += float(rates.sum()) * (gap - recent)
            arriving, self.elapsed = rates * recent, self.elapsed + recent
        found, self.unseen = self.unseen * self.detection, self.unseen * (1 - self.detection)

        weights = self.tallies[:, Tally.ELSEWHERE].clip(min=0) + ARRIVALS_IN_ANY_CELL
        size = self.given.cell ** values.shape[1]
        hidden = UNSEEN_CELLS / (1 + self.frames)
        total = weights.sum() + hidden * ARRIVALS_IN_ANY_CELL
        mapped = weights[np.searchsorted(self.cells, cells)] / total / size
        even = 1 / ((len(self.cells) + hidden) * size)
        kinds = np.broadcast_arrays(arriving[0], arriving[1] * mapped, found * even)
        return np.stack(kinds, axis=-1), self.clutter * even

    def staying(self, modelled: Array, cells: Array, steps: float) -> tuple[Array, Array]:
        """The chance that a track last detected in each cell goes on, and the model's own.

        The model's rate of leaving is scaled by the ends seen there, over those that it foresaw.
        `steps` is the time since the last frame, in the model's steps.
        """
        there = self.tallies[np.searchsorted(self.cells, cells)].clip(min=0) + ENDS_IN_ANY_CELL
        most = 1 - UNFORESEEN_END * min(max(steps, 1e-6), 1)
        foreseen = modelled * most
        scaled = foreseen ** (there[:, Tally.ENDS] / there[:, Tally.FORESEEN_ENDS])
        return scaled.clip(max=most), foreseen

    def add(self, changes: Array, first_cells: Array, last_cells: Array) -> None:
        """`changes` is `[tracks, tallies]`. An arrival counts where the track was first detected,
        and all else where it last was."""
        first, last = np.searchsorted(self.cells, [first_cells, last_cells])
        np.add.at(self.tallies[:, : Tally.HITS], first, changes[:, : Tally.HITS])
        np.add.at(self.tallies[:, Tally.HITS :], last, changes[:, Tally.HITS :])

    def end_frame(self, detections: int, doubles: float, strays: float) -> None:
        kept = 1 - 1 / MEMORY
        self.doubles, self.strays = kept * (self.doubles + doubles), kept * (self.strays + strays)
        self.tallies, self.elapsed = kept * self.tallies, kept * self.elapsed
        self.frames = kept * (self.frames + 1)
        self.detections = kept * (self.detections + detections)

    def _posterior_mean(self, rate: str, events: float, trials: float) -> float:
        imagined_events, imagined_trials = self.priors[rate]
        return (events + imagined_events) / (trials + imagined_trials)

    def _widen_view(self, cells: Array) -> None:
        if not (new := sorted(set(cells.tolist()).difference(self.cells.tolist()))):
            return
        places = np.searchsorted(self.cells, new)
        self.cells = np.insert(self.cells, places, new)
        self.tallies = np.insert(self.tallies, places, 0.0, axis=0)
