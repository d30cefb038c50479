"""The rows of a run's tables for the number of people at each place."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ppl_abm.files.csv_writing import escaped
from ppl_abm.runs.blocks import Row
from ppl_abm.runs.protocol import Rows

if TYPE_CHECKING:
    from inference import Array, Numbers

    Occupancies = Iterable[tuple[str, Array]]
    """Each place, with the probabilities that it holds 0, 1, 2... people."""

OCCUPANCY_TABLES = ("occupancy.csv", "crowding.csv")
# Enough quantiles to give the chance of passing any limit to within a few in a hundred.
LEVELS = (0.001, 0.01, *(step / 20 for step in range(1, 20)), 0.99, 0.999)
INTERVAL = (0.05, 0.95)


def occupancy_rows(time: float, places: Occupancies) -> Rows:
    means: list[Row] = []
    crowding: list[Row] = []
    for place, chances in places:
        name, at_most = escaped(place), chances.cumsum()
        means.append((time, name, *_summary(chances)))
        for people in dict.fromkeys(_quantiles(at_most, LEVELS)):
            crowding.append((time, name, people, round(max(0.0, 1 - at_most.item(people)), 4)))
    return {"occupancy.csv": means, "crowding.csv": crowding}


def forecast_rows(time: float, forecasts: Iterable[tuple[float, Numbers]]) -> list[Row]:
    return [
        (time, escaped(place), horizon, round(mean, 3), *_quantiles(law.cumsum(), INTERVAL))
        for horizon, ahead in forecasts
        for place, mean, law in zip(ahead.places, ahead.mean.tolist(), ahead.chances(), strict=True)
    ]


def _summary(chances: Array) -> tuple[float, int, int]:
    low, high = _quantiles(chances.cumsum(), INTERVAL)
    return round(float(chances @ np.arange(len(chances))), 3), low, high


def _quantiles(at_most: Array, levels: tuple[float, ...]) -> list[int]:
    found: list[int] = at_most[:-1].searchsorted(levels).tolist()
    return found
