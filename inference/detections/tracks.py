"""Each track's chance of being a present agent, through leaving, detections and misses."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from inference.compiled import Array
from inference.detections.detector import ENDS, FORESEEN, Tally

TINY = 1e-300


@dataclass(frozen=True)
class Tracks:
    """What is kept beside the filter's belief, by slot. Each step also gives its changes to the
    expected tallies, `[tracks, tallies]`. Any columns after those of `Tally` are the slopes of the
    log likelihood in the sensor's learned numbers, which are corrected in the same way."""

    presence: Array
    phantom: Array
    """The chance that it is a false detection which has lingered in every frame so far."""
    stakes: Array
    """By how much the expected tallies are higher if it is present than if it is not."""
    first_cells: Array
    last_cells: Array
    """Where it was first detected, and where it was due just after its last detection."""
    last_places: Array
    """`[tracks, axes]`: where it was thought to be at that last detection."""
    missed: Array
    """The chance that it was missed in the last frame, if present."""
    silence: Array
    age: Array
    """The times since its last and its first detection."""
    numbers: Array
    """Its id, or zero if it has never needed one."""
    forebears: Array
    """The id of an older track that may be of the same agent, or zero."""

    def __len__(self) -> int:
        return len(self.presence)

    @staticmethod
    def opened(presence: Array, stakes: Array, cells: Array, places: Array) -> tuple[Tracks, Array]:
        """One for each detection."""
        zero, nobody = np.zeros(len(cells)), np.zeros(len(cells), np.int64)
        tracks = Tracks(
            presence, zero, stakes, cells, cells, places, zero, zero, zero, nobody, nobody
        )
        return tracks, presence[:, None] * stakes

    def select(self, slots: Array) -> Tracks:
        return Tracks(*(getattr(self, each.name)[slots] for each in fields(self)))

    def joined(self, others: Tracks) -> Tracks:
        names = [each.name for each in fields(self)]
        return Tracks(*(np.concatenate([getattr(self, n), getattr(others, n)]) for n in names))

    def surviving(self, chance: Array, foreseen: Array, zones: Array) -> tuple[Tracks, Array]:
        """`chance` is of staying, and below one; `foreseen` is what the model made it.
        An end is tallied in `zones`, `[tracks, 3]`."""
        presence, changes = self.presence * chance, np.zeros_like(self.stakes)
        changes[:, ENDS] = zones * (self.presence - presence)[:, None]
        # Being absent now includes having been present until just now.
        stakes = (self.stakes * (1 - self.presence)[:, None] - changes) / (1 - presence)[:, None]
        changes[:, FORESEEN] = zones * (self.presence * (1 - foreseen))[:, None]
        return replace(self, presence=presence, stakes=stakes), changes

    def after(
        self, real: Array, false: Array, detection: Array, slopes: tuple[Array, Array]
    ) -> tuple[Tracks, Array]:
        """Given each one's chance of having been detected as an agent, and as a phantom.
        `slopes` are those of a detection's and a miss's log likelihood."""
        missed = (1 - real - false).clip(min=0) * self.if_missed(detection)
        presence = (real + missed).clip(max=1)
        events = np.zeros_like(self.stakes)
        events[:, Tally.HITS], events[:, Tally.MISSES] = real, missed
        events[:, len(Tally) :] = real[:, None] * slopes[0] + missed[:, None] * slopes[1]
        changes = events + (presence - self.presence)[:, None] * self.stakes
        stakes = self.stakes + events / presence.clip(min=TINY)[:, None]
        missed = missed / presence.clip(min=TINY)
        return replace(
            self, presence=presence, phantom=false, stakes=stakes, missed=missed
        ), changes

    def if_missed(self, detection: Array) -> Array:
        presence: Array = self.presence * (1 - detection) / self.unseen(detection)
        return presence

    def unseen(self, detection: Array) -> Array:
        """The chance that it makes no detection."""
        missed = self.presence * (1 - detection) + TINY
        unseen: Array = np.maximum(1 - self.presence * detection - self.phantom, missed)
        return unseen

    def named(self, shown: Array, last_number: int, overlap: float) -> tuple[Tracks, Array]:
        """The tracks, and the id that each has in this frame, or zero.

        One that is `shown` borrows its forebear's id while that is not, and keeps it once that has
        closed. A forebear that is detected later than `overlap` after it opened was someone else.
        """
        numbers, forebears = self.numbers.copy(), self.forebears.copy()
        slots = {number: slot for slot, number in enumerate(numbers.tolist())}
        ids, heirs = numbers.copy(), np.flatnonzero(forebears)
        for heir in heirs[np.argsort(-self.presence[heirs], kind="stable")]:
            number = forebears[heir]
            older = slots.get(number)
            if older is not None and self.age[heir] - self.silence[older] > overlap:
                forebears[heir] = 0
            elif shown[heir] and number not in ids[shown]:
                ids[ids == number], ids[heir] = 0, number
                if older is None:
                    numbers[heir], forebears[heir], slots[number] = number, 0, heir
        new = shown & (ids == 0)
        given = new * (last_number + new.cumsum())
        return replace(self, numbers=numbers + given, forebears=forebears), ids + given
