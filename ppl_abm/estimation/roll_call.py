"""Warns of the cameras and counters that never report, and of one door that stops among others."""

from collections import Counter
from typing import Any

from inference import Reading
from ppl_abm.errors import warn
from ppl_abm.estimation.job import Job
from ppl_abm.scene.schema import Scene

PATIENCE = 1200.0  # seconds, since many counters report each quarter of an hour
LATE = 5  # times a door's longest gap


class RollCall:
    def __init__(self, scene: Scene, job: Job) -> None:
        self._kinds = job.sources or {"": "counts" if job.doors is None else "doors"}
        listed = scene.counters.places if scene.counters else {}
        kinds = {name: "counts" if at in scene.places else "doors" for name, at in listed.items()}
        self._unheard = [name for name in scene.sources if name in job.sources]
        self._unheard += [name for name, kind in kinds.items() if kind in self._kinds.values()]
        self._start: float | None = None
        self._doors: dict[tuple[str, str], tuple[float, float]] = {}
        """By source and door: the last report, and the longest gap. Only a door that has reported
        nobody is here, since any other may send only when someone passes."""

    def hear(self, part: Reading) -> None:
        source, time = part.source or "", part.time
        names = {*part.ids} if self._kinds.get(source) == "counts" else set()
        if self._kinds.get(source) == "doors":
            passed = Counter[str]()
            for channel, count in zip(part.ids, part.values.flatten().tolist(), strict=True):
                passed[channel.rpartition(" ")[0]] += count > 0
            for door in (names := {*passed}):
                if (source, door) in self._doors or not passed[door]:
                    last, gap = self._doors.get((source, door), (time, 0.0))
                    self._doors[source, door] = time, max(gap, time - last)
            for (own, door), (last, gap) in [*self._doors.items()]:
                if own == source and 0 < LATE * gap < time - last:
                    self._doors[own, door] = last, float("inf")  # so that it is said once
                    warn(f"the door '{door}' fell silent after time {last:.10g}, unlike the others")
        self._unheard = [name for name in self._unheard if name not in {source, *names}]
        self._start = time if self._start is None else self._start
        if time > self._start + PATIENCE:
            self.name_the_unheard()

    def name_the_unheard(self) -> None:
        if names := ", ".join(f"'{name}'" for name in self._unheard):
            warn(f"nothing has come from {names} of the scene, so what is there is inferred")
        self._unheard = []

    def snapshot(self) -> Any:
        return list(self._unheard), self._start, dict(self._doors)

    def restore(self, snapshot: Any) -> None:
        self._unheard, self._start, self._doors = list(snapshot[0]), snapshot[1], dict(snapshot[2])
