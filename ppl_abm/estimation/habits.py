"""Trackers' habits: they use an id again, give two to one person, or skip those who stand."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import shapely
import torch
from scipy.spatial import KDTree

from inference import Array, Reading, real
from ppl_abm.errors import warn
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.sources import OTHER_DOORS
from ppl_abm.models.base import SceneModel
from ppl_abm.readings.doors import UNKNOWN
from ppl_abm.scene.schema import ONLY_SOURCE

LATE = 1.5  # times an id's last gap
REPEATS = 3  # equal silences in a row, which show a habit
REMEMBERED = 600.0  # seconds
SPRINT, SLACK = 4.0, 5.0  # metres a second, and metres, beyond which two rows are two people's
LONG_SILENCE, WAY_OUT = 10.0, 2.0  # seconds; and metres from an exit or the edge of a view
# Two ids are twins if they average less than this far apart in so many rows, so far apart in time.
TWINS, NEIGHBOURS, ROWS, SPACING = 0.35, 1.0, 8, 0.35


class Last(NamedTuple):
    time: float
    x: float
    y: float
    gap: float
    """Between its readings, lately. One long silence at most doubles it."""
    uses: int
    """How many people have had this id."""


@dataclass
class Seen:
    """Of one source."""

    last: dict[str, Last] = field(default_factory=dict)
    stands: dict[str, tuple[float, float, int]] = field(default_factory=dict)
    """By id: when it was last read in the same place after a long silence, how long that was, and
    how many such silences it has had in a row."""
    window: list[tuple[float, dict[str, list[float]]]] = field(default_factory=list)
    next_window: float = -math.inf
    tidied: float = -math.inf


class Habits:
    def __init__(self, model: SceneModel, job: Job) -> None:
        self._scene, self._walks = model.scene, model.length_unit == "m" and not model.counts_steps
        self._name, self._named = job.source, job.known is not None
        names = job.sources or [ONLY_SOURCE]
        self._settings = {name: model.scene.source(name) for name in names}
        self._seen, self._warned = {name: Seen() for name in names}, list[str]()

    def snapshot(self) -> Any:
        return {
            n: replace(s, last=dict(s.last), stands=dict(s.stands), window=list(s.window))
            for n, s in self._seen.items()
        }, list(self._warned)

    def restore(self, snapshot: Any) -> None:
        self._seen, self._warned = deepcopy(snapshot)

    def allowed_for(self, reading: Reading) -> Reading:
        """With a new id for whoever has another's, and a row for whoever stands unsent."""
        if not self._walks:
            return reading
        source, time, ids = reading.source or ONLY_SOURCE, reading.time, list(reading.ids)
        seen, points = self._seen[source], reading.values.tolist()
        for row, (name, (x, y)) in enumerate(zip(reading.ids, points, strict=True)):
            gap, uses = math.nan, 1
            if last := seen.last.get(name):
                gap, uses = min(silence := time - last.time, 2 * last.gap), last.uses
                late = silence > min(LATE * last.gap, LONG_SILENCE)
                if late and self._is_another(source, name, last, Last(time, x, y, silence, uses)):
                    gap, uses = math.nan, uses + 1
            seen.last[name] = Last(time, x, y, gap, uses)
            ids[row] = name if uses == 1 else f"{name}#{uses}"
        self._look_for_twins(source, time, ids, points)
        if time > seen.tidied + REMEMBERED / 10:
            longest = max(REMEMBERED, 2 * (self._settings[source].resend or 0))
            seen.last, seen.tidied = (
                {n: k for n, k in seen.last.items() if time - k.time < longest},
                time,
            )
            seen.stands = {n: each for n, each in seen.stands.items() if n in seen.last}
        standing = self._standing(source, time)
        values = (
            torch.cat([reading.values, real([*standing.values()])]) if standing else reading.values
        )
        return replace(reading, ids=[*ids, *standing], values=values)

    def with_other_doors(self, reading: Reading, channels: Sequence[str]) -> Reading:
        """The counts of doors that have no channel are added up, under `OTHER_DOORS`."""
        counts: dict[str, float] = {}
        for name, count in zip(reading.ids, reading.values.tolist(), strict=True):
            if name not in channels:
                door, _, way = name.rpartition(" ")
                self._warn(
                    "door",
                    f"the door '{door}' is no gate of the scene, so its people may come by any; "
                    "give its gate under [counters.places]",
                )
                name = f"{OTHER_DOORS} {way}"
            counts[name] = (
                UNKNOWN if min(count, counts.get(name, 0)) < 0 else count + counts.get(name, 0)
            )
        return replace(reading, ids=[*counts], values=real([*counts.values()]))

    def _is_another(self, source: str, name: str, last: Last, now: Last) -> bool:
        seen, settings = self._seen[source], self._settings[source]
        metres = math.dist(last[1:3], now[1:3])
        if metres < 0.5 + 2 * settings.noise and now.gap >= max(LONG_SILENCE, 2 * last.gap):
            then, silence, count = seen.stands.get(name, (math.nan, math.nan, 0))
            again = then == last.time and math.isclose(now.gap, silence, rel_tol=0.05)
            seen.stands[name] = now.time, now.gap, count * again + 1
            if count * again + 1 == REPEATS and not settings.resend:
                self._warn(
                    "resend",
                    f"people who stand seem to be sent only every {now.gap:.3g} s, and are lost in "
                    f"between; if so, give resend = {now.gap:.3g} under {_table(source)} in the "
                    "scene",
                )
        if self._named or metres < SLACK + 6 * settings.noise + SPRINT * now.gap:
            return False
        self._warn(
            "again",
            f"the id {name} is read {metres:.0f} m from where it was {now.gap:.3g} s before, at "
            f"time {now.time:.10g}, so it is taken for another person, as {name}#{now.uses + 1}; "
            "so is any such id",
        )
        return True

    def _standing(self, source: str, time: float) -> dict[str, tuple[float, float]]:
        settings = self._settings[source]
        if not settings.resend:
            return {}
        ways = [shapely.LineString(gate.ends) for gate in self._scene.exits]
        outline = settings.view or (
            self._scene.floor.outline if self._scene.floor and not ways else None
        )
        out = shapely.union_all([*ways, *([shapely.LinearRing(outline)] if outline else [])])
        return {
            name if last.uses == 1 else f"{name}#{last.uses}": (last.x, last.y)
            for name, last in self._seen[source].last.items()
            if min(LATE * last.gap, settings.resend / 20) < time - last.time < 1.1 * settings.resend
            and not out.distance(shapely.Point(last.x, last.y)) < WAY_OUT
        }

    def _look_for_twins(
        self, source: str, time: float, ids: list[str], points: list[list[float]]
    ) -> None:
        seen = self._seen[source]
        if time < seen.next_window or (seen.window and time < seen.window[-1][0] + SPACING):
            return
        seen.window.append((time, dict(zip(ids, points, strict=True))))
        if len(seen.window) < ROWS:
            return
        rows, seen.window, seen.next_window = (
            [each for _, each in seen.window],
            [],
            time + 4 * (time - seen.window[0][0]),
        )
        if len(always := [name for name in ids if all(name in each for each in rows)]) >= 4:
            means: Array = np.array([[each[name] for name in always] for each in rows]).mean(0)
            twins, near = (
                KDTree(means).query_pairs(r, output_type="ndarray") for r in (TWINS, NEIGHBOURS)
            )
            if len(np.unique(twins)) > max(len(always) / 2, 3) and 3 * len(twins) > len(near):
                pair = " and ".join(always[at] for at in twins[0])
                self._warn(
                    "twins",
                    f"tracks look doubled: by time {time:.10g}, {len(np.unique(twins))} of "
                    f"{len(always)} ids keep to the same place as another, as {pair} do. If "
                    "cameras overlap, give each as a source, with its entry under [sources] in "
                    "the scene",
                )

    def _warn(self, cause: str, message: str) -> None:
        if cause not in self._warned:
            self._warned.append(cause)
            warn(f"{self._name}: {message}")


def _table(source: str) -> str:
    return "[sensor]" if source == ONLY_SOURCE else f"[sources.{source}]"
