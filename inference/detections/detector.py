"""How often a detector misses and errs, and where tracks start and end: given, or learned online.

Learning is online EM. Whether a detection was an arrival, or a silence a miss, shows only in later
frames. So the expected tallies are corrected as each track's chance of being present moves.
"""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cache

import numpy as np

from inference.compiled import Array
from inference.settings import Configurable, setting

MEMORY = 1000  # frames, after which a tally has faded to 1/e
# With a lower chance, clutter could pass for a crowd that is seldom seen.
LEAST_LEARNED_DETECTION = 0.5
SUREST_DETECTION = 0.999
# Made-up events, which keep arriving and leaving possible where neither has been seen.
ARRIVALS_IN_ANY_CELL, ENDS_IN_ANY_CELL = 0.01, 0.05
ENDS_IN_ANY_ZONE = 0.1
# Each step, a track may end for a reason that the model lacks. Else none could be doubted.
UNFORESEEN_END = 1e-3
# The first frames show little of the view. Taken for all of it, they would make clutter look dense.
UNSEEN_CELLS = 200
FARTHEST_CELL = 2**20
# A cell's side has so many parts, each with tallies. Their weight nearby fades over `FADING` parts.
PARTS, FADING = 3, 0.5
RIM = 0.5  # the width of the zone just inside the outline, in cells
USUAL_REPEATS, MOST_LINGERING = 2.0, 0.5  # if clutter lingered more, it would pass for agents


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
    ENDS, RIM_ENDS, OUTER_ENDS = 5, 6, 7
    """By zone: well inside the outline of all tracks so far, just inside it, and outside."""
    FORESEEN_ENDS, FORESEEN_RIM_ENDS, FORESEEN_OUTER_ENDS = 8, 9, 10
    """As many as the model expected."""


ENDS, FORESEEN = slice(Tally.ENDS, Tally.FORESEEN_ENDS), slice(Tally.FORESEEN_ENDS, len(Tally))


@dataclass
class Rates:
    """The tallies, and the rates that follow from them."""

    given: Detector
    priors: dict[str, tuple[float, float]]
    """For each rate, the imagined events and trials that its tallies start from."""
    cells: Array = field(default_factory=lambda: np.array([np.iinfo(np.int64).max]))
    """The parts of cells that have tallies, sorted. The last is empty, and ends every search."""
    tallies: Array = field(default_factory=lambda: np.zeros((1, len(Tally))))
    """`[cells, tallies]`."""
    view: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    """Every whole cell that has held a detection."""
    outline: Array = field(default_factory=lambda: np.full(1, -np.inf))
    """How far tracks have gone in each of some directions."""
    frames: float = 0.0
    elapsed: float = 0.0
    detections: float = 0.0
    last_gap: float = math.inf
    unseen: float = 0.0
    """The expected number of agents who are already there, and have never been detected."""
    doubles: float = 0.0
    strays: float = 0.0
    """The expected false detections that were beside an agent, and that were not."""
    repeats: float = 0.0
    foreseen_repeats: float = 0.0
    """The expected false detections that came again, and as many as the sensor foresaw."""

    @property
    def totals(self) -> Array:
        totals: Array = (np.ones(len(self.cells)) @ self.tallies).clip(min=0)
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

    def lingering(self, foreseen: float) -> float:
        """The sensor's chance that a false detection comes again, scaled by how many did."""
        scale = (self.repeats + USUAL_REPEATS) / (self.foreseen_repeats + USUAL_REPEATS)
        return min(foreseen * scale, max(foreseen, MOST_LINGERING))

    def cells_of(self, values: Array) -> Array:
        """One number for the part of a cell that each row is in. That part gets tallies."""
        cells = _keys(values * PARTS / self.given.cell)
        if len(new := np.unique(cells[~self._slots(cells)[1]])):
            places = np.searchsorted(self.cells, new)
            self.cells = np.insert(self.cells, places, new)
            self.tallies = np.insert(self.tallies, places, 0.0, axis=0)
        return cells

    def begin_frame(self, values: Array, gap: float | None) -> tuple[Array, float]:
        """The intensity of first detections at each row, `[rows, 3]` by kind, and of clutter.

        The first kind has yet to be multiplied by the model's density of first sightings there.
        A `gap` of None starts afresh.
        """
        self.view = np.union1d(self.view, _keys(values / self.given.cell))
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

        size = self.given.cell ** values.shape[1]
        cells = len(self.view) + UNSEEN_CELLS / (1 + self.frames)
        total = self.totals[Tally.ELSEWHERE] + cells * ARRIVALS_IN_ANY_CELL
        mapped = (self._near(values)[:, Tally.ELSEWHERE] + ARRIVALS_IN_ANY_CELL) / total / size
        even = 1 / (cells * size)
        fresh = 1 - self.repeats / (self.repeats + self.doubles + self.strays + 1)
        kinds = np.broadcast_arrays(arriving[0], arriving[1] * mapped, found * even)
        return np.stack(kinds, axis=-1), fresh * self.clutter * even

    def zones(self, places: Array, sure: Array) -> Array:
        """`[tracks, 3]`: a one for the zone of each place. The `sure` then widen the outline."""
        reach = places @ _directions(places.shape[1])
        beyond = (reach - self.outline).max(1)
        self.outline = np.maximum(self.outline, reach[sure].max(0, initial=-np.inf))
        return np.asarray(np.eye(3)[np.searchsorted([-RIM * self.given.cell, 0], beyond)])

    def staying(
        self, modelled: Array, places: Array, zones: Array, steps: float
    ) -> tuple[Array, Array]:
        """The chance that a track goes on to each place, and the model's own.

        The model's rate of leaving is scaled by the ends seen near there, over those that it
        foresaw. Where there were few, the whole zone stands in. `steps` is the time since the last
        frame, in the model's steps.
        """
        near, anywhere = self._near(places), self.totals + ENDS_IN_ANY_ZONE
        imagined = ENDS_IN_ANY_CELL * zones @ (anywhere[ENDS] / anywhere[FORESEEN])
        scale = (near[:, ENDS].sum(1) + imagined) / (near[:, FORESEEN].sum(1) + ENDS_IN_ANY_CELL)
        most = 1 - UNFORESEEN_END * min(max(steps, 1e-6), 1)
        foreseen = modelled * most
        return (foreseen**scale).clip(max=most), foreseen

    def add(self, changes: Array, first_cells: Array, last_cells: Array) -> None:
        """`changes` is `[tracks, tallies]`. An arrival counts where the track was first detected,
        and all else in its last cell."""
        first, last = np.searchsorted(self.cells, [first_cells, last_cells])
        np.add.at(self.tallies[:, : Tally.HITS], first, changes[:, : Tally.HITS])
        np.add.at(self.tallies[:, Tally.HITS :], last, changes[:, Tally.HITS :])

    def end_frame(self, detections: int, doubles: float, strays: float) -> None:
        kept = 1 - 1 / MEMORY
        self.doubles, self.strays = kept * (self.doubles + doubles), kept * (self.strays + strays)
        self.repeats, self.foreseen_repeats = kept * self.repeats, kept * self.foreseen_repeats
        self.tallies, self.elapsed = kept * self.tallies, kept * self.elapsed
        self.frames = kept * (self.frames + 1)
        self.detections = kept * (self.detections + detections)

    def _posterior_mean(self, rate: str, events: float, trials: float) -> float:
        imagined_events, imagined_trials = self.priors[rate]
        return (events + imagined_events) / (trials + imagined_trials)

    def _slots(self, cells: Array) -> tuple[Array, Array]:
        """The row of each in the tallies, and whether it has one."""
        slots = np.searchsorted(self.cells, cells)
        return slots, self.cells[slots] == cells

    def _near(self, values: Array) -> Array:
        """The tallies around each row, `[rows, tallies]`, as for a whole cell."""
        places, axes = values * PARTS / self.given.cell, values.shape[1]
        around = _lattice(axes, 2 * PARTS + 1)
        squares = sum((around[:, i] + 0.5 - places[:, i, None] % 1) ** 2 for i in range(axes))
        weights = np.exp(-np.sqrt(squares) / FADING)
        slots, found = self._slots(_keys(places)[:, None] + _keys(around))
        weights *= found * PARTS**axes / weights.sum(1, keepdims=True)
        return np.asarray(weights[:, None] @ self.tallies[slots])[:, 0].clip(min=0)


@cache
def _lattice(axes: int, side: int) -> Array:
    """The points of a cube about the origin, one apart."""
    return np.indices((side,) * axes).reshape(axes, -1).T - (side - 1) / 2


@cache
def _directions(axes: int) -> Array:
    """`[axes, directions]`. In a plane they are less than ten degrees apart."""
    ways = _lattice(axes, 13)
    ways = ways[abs(ways).max(1) == ways.max()]
    return np.asarray(ways.T / np.linalg.norm(ways, axis=1))


def _keys(places: Array) -> Array:
    """One number for the unit cell of each row. A step between cells adds its own number."""
    strides = (2 * FARTHEST_CELL) ** np.arange(places.shape[-1])
    keys: Array = np.fmod(np.floor(places), FARTHEST_CELL).astype(np.int64) @ strides
    return keys
