"""Each track's chance of being a present agent, through leaving, detections and misses."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace

import numpy as np

from inference.compiled import Array
from inference.detections.detector import Tally


@dataclass(frozen=True)
class Tracks:
    """What is kept beside the filter's belief, by slot. Each step also gives its changes to the
    expected tallies, `[tracks, tallies]`."""

    presence: Array = field(default_factory=lambda: np.zeros(0))
    stakes: Array = field(default_factory=lambda: np.zeros((0, len(Tally))))
    """By how much the expected tallies are higher if it is present than if it is not."""
    first_cells: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    last_cells: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    """Where it was first and last detected."""
    numbers: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    """Its id, or zero if it has never been likely enough to need one."""

    def __len__(self) -> int:
        return len(self.presence)

    @staticmethod
    def opened(presence: Array, arrivals: Array, cells: Array) -> tuple[Tracks, Array]:
        """One for each detection. `arrivals` is the intensity of each kind of first detection."""
        stakes = np.zeros((len(cells), len(Tally)))
        stakes[:, : arrivals.shape[1]] = arrivals / arrivals.sum(-1, keepdims=True)
        tracks = Tracks(presence, stakes, cells, cells, np.zeros(len(cells), np.int64))
        return tracks, presence[:, None] * stakes

    def select(self, slots: Array) -> Tracks:
        return Tracks(*(getattr(self, each.name)[slots] for each in fields(self)))

    def joined(self, others: Tracks) -> Tracks:
        names = [each.name for each in fields(self)]
        return Tracks(*(np.concatenate([getattr(self, n), getattr(others, n)]) for n in names))

    def surviving(self, chance: Array, foreseen: Array) -> tuple[Tracks, Array]:
        """`chance` is of staying, and below one; `foreseen` is what the model made it."""
        presence, changes = self.presence * chance, np.zeros_like(self.stakes)
        changes[:, Tally.ENDS] = self.presence - presence
        # Being absent now includes having been present until just now.
        stakes = (self.stakes * (1 - self.presence)[:, None] - changes) / (1 - presence)[:, None]
        changes[:, Tally.FORESEEN_ENDS] = self.presence * (1 - foreseen)
        return replace(self, presence=presence, stakes=stakes), changes

    def after(self, detected: Array, detection: float) -> tuple[Tracks, Array]:
        """Given each one's chance of having been detected."""
        presence = (detected + (1 - detected) * self.if_missed(detection)).clip(max=1)
        events = np.zeros_like(self.stakes)
        events[:, Tally.HITS], events[:, Tally.MISSES] = detected, presence - detected
        changes = events + (presence - self.presence)[:, None] * self.stakes
        stakes = self.stakes + events / presence.clip(min=1e-300)[:, None]
        return replace(self, presence=presence, stakes=stakes), changes

    def if_missed(self, detection: float) -> Array:
        return self.presence * (1 - detection) / (1 - self.presence * detection)

    def odds_of_detection(self, detection: float) -> Array:
        return self.presence * detection / (1 - self.presence * detection)

    def named(self, due: Array, last_number: int) -> Tracks:
        """With the next numbers given to those that are `due` and have none."""
        new = due & (self.numbers == 0)
        return replace(self, numbers=self.numbers + new * (last_number + new.cumsum()))
