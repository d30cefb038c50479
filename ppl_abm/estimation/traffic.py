"""The flow at each gate, and the walks that end there: `flows.csv` and `walks.csv`."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from scipy.special import gammaincinv

from inference import Array
from ppl_abm.estimation.arrivals import Passed
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.occupancy import INTERVAL
from ppl_abm.estimation.summary import People
from ppl_abm.files.csv_writing import escaped
from ppl_abm.readings.kinds import COUNTED
from ppl_abm.runs.blocks import Row
from ppl_abm.runs.protocol import Rows
from ppl_abm.scene.schema import WHOLE_FLOOR, Scene
from ppl_abm.scene.zones import SAME_TIME
from ppl_abm.space.gates import distance_to_gate, nearest_gate

SPAN = 5.0  # seconds, the least for which a row of flows stands
TRIAL = 3.0  # seconds that a track of detections must last, since false ones are brief
SURELY_PRESENT = 0.9
AT_THE_GATE = 3.0  # metres
CHANGING = "_since", "_people", "_counters", "_entered", "_unproven", "_inside", "_gone"
Way = tuple[str, str]
"""A gate, and `in` or `out`."""


class GateTraffic:
    def __init__(self, scene: Scene, job: Job) -> None:
        self._scene, self._exits = scene, [gate.name for gate in scene.exits] or [WHOLE_FLOOR]
        self._entrances = [gate.name for gate in scene.entrances] or [WHOLE_FLOOR]
        views = [scene.source(name).view for name, k in job.sources.items() if k not in COUNTED]
        self._blind = {
            gate.name
            for gate in scene.entrances
            if job.sources and not any(_sees(view, gate.ends) for view in views)
        }
        ways = [*((g, "in") for g in self._entrances), *((g, "out") for g in self._exits)]
        self.follows_people = job.kind != "counts"
        self._trial = TRIAL * ("detections" in (job.kind, *job.sources.values()))
        self._since = math.nan
        self._people: dict[Way, float] = dict.fromkeys(ways * self.follows_people, 0.0)
        """Those followed through each way since its last row."""
        self._counters: dict[Way, dict[str, list[float]]] = {}
        """For each counter of a way: the people and seconds since its last row, and its rate."""
        self._entered: dict[str, tuple[str, float]] = {}
        self._unproven: dict[str, float] = {}
        """When each track began that may yet prove false."""
        self._inside: dict[str, tuple[float, list[float], int]] = {}
        """When and where each person last surely was, and their likeliest exit then."""
        self._gone: dict[str, str] = {}
        """The exit of each who seems to have left, while the tracker may still find them."""

    def rows(self, time: float, passed: Passed, people: People | None) -> Rows:
        for person, gate in passed.newcomers.items():
            if gate not in self._blind and self.follows_people:
                self._entered[person] = gate, time
        for gate in self._blind & passed.inferred.keys():
            self._people[gate, "in"] += passed.inferred[gate]
        if people and self.follows_people:
            self._follow(time, people)
        walks = self._departures(time, people.ids if people else (), passed.followed)
        counted = self._counted(passed)
        if not time - self._since < SPAN - SAME_TIME:
            for way, count in self._people.items():
                if way not in self._counters and not math.isnan(self._since):
                    counted[way] = max(count, 0) / (time - self._since), time - self._since
                self._people[way] = min(count, 0)  # a departure that was taken back is still owed
            self._since = time
        flows: list[Row] = [
            (time, escaped(gate), direction, *_with_interval(*flow))
            for (gate, direction), flow in counted.items()
        ]
        return {name: own for name, own in (("flows.csv", flows), ("walks.csv", walks)) if own}

    def snapshot(self) -> Any:
        return {name: getattr(self, name) for name in CHANGING}

    def restore(self, snapshot: Any) -> None:
        vars(self).update(snapshot)

    def _counted(self, passed: Passed) -> dict[Way, tuple[float, float]]:
        """The rate and the span of each way whose counters have a row due."""
        spans: dict[Way, float] = defaultdict(float)
        for channel, (way, people, seconds) in passed.counts.items():
            own = self._counters.setdefault(way, {}).setdefault(channel, [0.0, 0.0, 0.0])
            own[:2] = own[0] + people, own[1] + seconds
            if own[1] >= SPAN - SAME_TIME:
                spans[way], own[:] = max(spans[way], own[1]), (0.0, 0.0, own[0] / own[1])
        return {
            way: (sum(own[2] for own in self._counters[way].values()), span)
            for way, span in spans.items()
        }

    def _follow(self, time: float, people: People) -> None:
        """Note where everyone is, and count in those whose tracks have lasted."""
        inside, chances = self._inside, people.choices.get("exit")
        exits = [-1] * len(people.ids) if chances is None else chances.argmax(1).tolist()
        for person, present, point, exit in zip(
            people.ids, people.present.tolist(), people.now.centre.tolist(), exits, strict=True
        ):
            if person in self._gone:
                self._people[self._gone.pop(person), "out"] -= 1
            elif person not in inside:
                self._unproven.setdefault(person, time)
            # A later estimate is given that they are still there, and so shuns the gate.
            if present >= SURELY_PRESENT or person not in inside:
                inside[person] = time, point, exit
        inside.pop("", None)  # a doubtful track has no id yet
        for person, first in list(self._unproven.items()):
            if person in inside and inside[person][0] - first >= self._trial:
                del self._unproven[person]
                if person in self._entered:
                    self._people[self._entered[person][0], "in"] += 1

    def _departures(self, time: float, ids: Sequence[str], followed: Sequence[str]) -> list[Row]:
        walks: list[Row] = []
        for person in sorted(self._inside.keys() - ids):
            last, point, exit = self._inside.pop(person)
            if person not in self._unproven:
                self._gone[person] = gate = self._exit_from(np.array(point), exit)
                self._people[gate, "out"] += 1
                if person in self._entered:
                    entry, first = self._entered[person]
                    names = map(escaped, (person, entry, gate))
                    walks.append((time, *names, first, round(last - first, 3)))
        for notes in (self._gone, self._entered, self._unproven):
            for person in notes.keys() - followed:
                del notes[person]
        return walks

    def _exit_from(self, point: Array, likeliest: int) -> str:
        if len(self._exits) == 1:
            return self._exits[0]
        nearest = int(nearest_gate(point, self._scene.exits))
        there = likeliest < 0 or distance_to_gate(point, self._scene.exits[nearest]) < AT_THE_GATE
        return self._exits[nearest if there else likeliest]


def _sees(view: Any, ends: Any) -> bool:
    return not view or bool(shapely.Polygon(view).distance(shapely.LineString(ends).centroid) < 1)


def _with_interval(rate: float, seconds: float) -> list[float]:
    """The exact interval for the rate of a Poisson stream."""
    count = rate * seconds
    low, high = gammaincinv([max(count, 1e-9), count + 1], INTERVAL) / seconds
    return [round(float(each), 6) for each in (rate, low, high)]
