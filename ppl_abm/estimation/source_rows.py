"""The rows of the tables that only a run on several sources has."""

import math
from collections.abc import Mapping
from typing import Any

from inference import Estimate, Sensor
from ppl_abm.errors import warn
from ppl_abm.estimation.sources import NO_CAMERA
from ppl_abm.estimation.summary import reported
from ppl_abm.files.csv_writing import escaped
from ppl_abm.runs.blocks import Row
from ppl_abm.runs.protocol import Rows
from ppl_abm.scene.schema import ONLY_SOURCE

RENEWED = 10.0  # seconds, after which a source's figures are written again


class SourceRows:
    def __init__(self, sensors: Mapping[str, Sensor]) -> None:
        self._links: dict[tuple[str, str], str] = {}
        self._states = {name: ("waiting", -math.inf) for name in sensors if name != NO_CAMERA}
        """Each source's state, and when that was written."""
        self._warned: list[str] = []

    def rows(self, estimate: Estimate) -> Rows:
        fused = estimate.fused
        assert fused
        time, inferred = estimate.time, set(fused.inferred)
        new = [
            (person, *key) for key, person in fused.links.items() if self._links.get(key) != person
        ]
        shown = (estimate.ids[slot] for slot in reported(estimate))
        self._links, health = dict(fused.links), list[Row]()
        for name, (before, then) in self._states.items():
            now = fused.sources[name]
            state = "disagrees" if now.disagrees else "working"
            if now.silent:
                state = "waiting" if before == "waiting" else "silent"
            if state != before or (
                time >= then + RENEWED
                and (state != "waiting" or (now.offset and name != ONLY_SOURCE))
            ):
                figures = (*(now.detection, now.noise, *now.offset), math.nan, math.nan)[:4]
                health.append(
                    (
                        time,
                        escaped(name),
                        state,
                        *("" if n != n else round(n, 3) + 0 for n in figures),
                    )
                )
                self._states[name] = state, time
            if state == "silent" and name not in self._warned:
                self._warned.append(name)
                warn(
                    f"the source '{name}' has fallen silent by time {time:.10g}, so what it would "
                    "read is inferred"
                )
        return {
            "links.csv": [(time, *map(escaped, each)) for each in new],
            "inferred.csv": [(time, escaped(person)) for person in shown if person in inferred],
            "sources.csv": health,
        }

    def snapshot(self) -> Any:
        return dict(self._links), dict(self._states), list(self._warned)

    def restore(self, snapshot: Any) -> None:
        self._links, self._states, self._warned = (
            dict(snapshot[0]),
            dict(snapshot[1]),
            list(snapshot[2]),
        )
