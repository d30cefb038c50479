"""Alerts: a row whenever a place is likely to pass its capacity, passes it, or is clear again."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from ppl_abm.files.csv_writing import escaped
from ppl_abm.runs.blocks import Row
from ppl_abm.runs.protocol import Rows
from ppl_abm.scene.schema import Scene

if TYPE_CHECKING:
    from inference import Array, Numbers
    from ppl_abm.estimation.occupancy import Occupancies

LIKELY = 0.5
KEPT = 0.5  # of the chance that raised it, down to which an alert stays, so that none flickers
MOVED = 90.0  # seconds by which the time of an alert must change to be told again
# A run's first estimates may rest on the scene alone. They raise nothing while the ends of their
# interval are so many times apart.
UNKNOWN, VAGUE = "unknown", 20
Chances = dict[str, dict[float, float]]
"""The chance of passing a capacity, by place and then by horizon. Horizon 0 is now."""


def chances_over(scene: Scene, now: Occupancies, later: Iterable[tuple[float, Numbers]]) -> Chances:
    chances: Chances = {place: {} for place in scene.capacities}
    ahead = [(h, zip(numbers.places, numbers.chances(), strict=True)) for h, numbers in later]
    for horizon, places in ((0.0, now), *ahead):
        for place, law in places:
            if place in chances:
                over = float(law[scene.capacities[place] + 1 :].sum())
                chances[place].setdefault(horizon, over)
    return {place: each for place, each in chances.items() if each}


class Alerts:
    def __init__(self, scene: Scene) -> None:
        self._capacities, self._level = scene.capacities, scene.alert_chance or LIKELY
        self.states = dict.fromkeys(scene.capacities, (UNKNOWN, 0.0))
        """Each place is `clear`, `expected` or `over`, once its number is roughly known. With that
        is the time that its last row named."""

    def rows(self, time: float, chances: Chances, now: Mapping[str, Array]) -> Rows:
        """`now` has the chance of each number at each place."""
        rows: list[Row] = []
        for place, by_horizon in chances.items():
            before, named = self.states[place]
            if before == UNKNOWN:
                low, high = now[place].cumsum().searchsorted([0.05, 0.95])
                if high > max(self._capacities[place], VAGUE * (low + 1)):
                    continue
                before, self.states = "clear", self.states | {place: ("clear", time)}
            # An alert stays with the time that it named for as long as that is likely enough.
            slack = max(MOVED, (named - time) / 4)
            held = any(
                abs(time + h - named) <= slack and chance >= KEPT * self._level
                for h, chance in by_horizon.items()
            )
            state, horizon = self._judged(
                before if held or before == "over" else "clear", by_horizon
            )
            sooner = time + horizon < named - slack and by_horizon[horizon] >= self._level
            if state != before or (state == "expected" and (sooner or not held)):
                self.states = self.states | {place: (state, time + horizon)}
                chance = round(by_horizon[horizon], 4)
                rows.append((time, escaped(place), state, horizon, self._capacities[place], chance))
        return {"alerts.csv": rows}

    def _judged(self, before: str, chances: dict[float, float]) -> tuple[str, float]:
        """A place's new state, and the nearest horizon that shows it; if clear, the riskiest."""
        if chances[0] >= self._level * (KEPT if before == "over" else 1):
            return "over", 0.0
        for enough in (self._level, self._level * (1 if before == "clear" else KEPT)):
            if likely := [horizon for horizon, chance in chances.items() if chance >= enough]:
                return "expected", min(likely)
        return "clear", max(chances, key=chances.__getitem__)
