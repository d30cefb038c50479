"""Changed minus baseline, draw by draw."""

import math
from collections.abc import Iterator

import numpy as np

from inference import Array
from ppl_abm.commands.what_if.measures import Measures, quantiles
from ppl_abm.estimation.occupancy import INTERVAL

COLUMNS = ["measure", "place", "median", "low", "high", "chance_above_zero"]
MOST_UNDECIDED = 0.05  # the share of draws whose sign is unknown, beyond which no chance is given


def differences(
    baseline: Measures, changed: Measures, seconds: float
) -> Iterator[list[str | float]]:
    """Nobody leaves by a gate that a scenario lacks."""
    before, after = baseline.by_draw(), changed.by_draw()
    none = np.zeros(baseline.cleared.shape[1])
    for key in before | after:
        yield [*key, *paired(before.get(key, none), after.get(key, none), seconds)]


def paired(before: Array, after: Array, seconds: float) -> list[float]:
    """The median, the interval and the chance above zero. An infinite time is only known to be
    beyond `seconds`, so a figure that depends on how far beyond is NaN."""
    least = np.where(np.isinf(after), seconds, after) - before
    most = after - np.where(np.isinf(before), seconds, before)
    ends = [quantiles(each, (0.5, *INTERVAL)).round(3) for each in (least, most)]
    decided = np.isfinite(before) | np.isfinite(after)
    chance = math.nan
    if decided.mean() >= 1 - MOST_UNDECIDED:
        chance = round(float((after[decided] > before[decided] + 1e-9).mean()), 3)
    return [*np.where(ends[0] == ends[1], ends[0], np.nan).tolist(), chance]
