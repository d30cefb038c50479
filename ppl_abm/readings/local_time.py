"""Clock times that do not run evenly: summer time, and times of day that begin again."""

import math
import statistics
from collections import deque
from collections.abc import Sequence
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from ppl_abm.errors import warn
from ppl_abm.files.cells import BadCell, Unsettled
from ppl_abm.readings.batches import Floats

# Instants are microseconds since 1970, which a float holds exactly.
SECOND, HOUR, DAY = 1e6, 3600e6, 86_400e6
EPOCH, MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)
DISORDER = HOUR / 6  # a row further back than this, in the repeated hour, is in its second pass
GIVE_ZONE = "give --time-zone, as in --time-zone Europe/Berlin"


def in_zone(local: float, zone: ZoneInfo, cell: str, name: str = "") -> tuple[float, float]:
    """The first instant at which the zone's clocks show this, and how much later they do again.

    `name` is the cell's abbreviation, such as CEST, if it has one.
    """
    try:
        moment = (EPOCH + local * MICROSECOND).replace(tzinfo=zone)
        first, second, before = (
            (each.utcoffset() or timedelta()) / MICROSECOND
            for each in (moment, moment.replace(fold=1), (moment - MICROSECOND).replace(fold=1))
        )
    except OverflowError:
        raise BadCell(f"is '{cell[:80]}', which is not a date") from None
    if name:
        names = [moment.replace(fold=fold).tzname() for fold in (0, 1)]
        if name not in names:
            raise Unsettled(f"is '{cell[:80]}', but --time-zone {zone} has {names[0]} at that time")
        if names[0] != names[1]:
            return local - (first, second)[names.index(name)], 0.0
    if first < second == before:  # the moment of the change itself may end an interval
        raise BadCell(
            f"is '{cell[:80]}', which the clocks of {zone} skipped; for a clock that never "
            "changes, give a zone such as UTC or Etc/GMT-1"
        )
    return local - first, max(first - second, 0.0)


class RepeatedHour:
    """Tells the two passes apart when the clocks go back, by the order of the rows."""

    def __init__(self, latest: float) -> None:
        self.latest, self._gap = latest, math.inf
        self._met: set[tuple[float, str]] = set()

    def resolved(
        self, instants: Floats, later: Floats, sensors: Sequence[str] | None, whole: bool
    ) -> Floats:
        """The `instants`, with `later` added to those of the second pass.

        A sensor's second count for one time is such a row, but in a quick feed it is a repeat.
        """
        steps = np.diff(instants)
        order = slice(None, None, -1 if whole and (steps < 0).sum() > (steps > 0).sum() else 1)
        rows, found = np.arange(len(instants))[order], instants.copy()
        for at in np.flatnonzero(later[rows]).tolist():
            row = rows[at]
            if at and not later[before := rows[at - 1]]:
                self._pass(instants[before])
            key = instants[row], "" if sensors is None else sensors[row]
            again = key in self._met and (whole or self._gap >= later[row] / 2)
            self._met.update([] if sensors is None else [key])
            back = DISORDER < self.latest - instants[row] < 2 * later[row]
            found[row] += later[row] * (again or back)
            if back or not again:
                self._pass(found[row])
        if len(rows) and not later[rows[-1]]:
            self._pass(instants[rows[-1]])
            self._met.clear()
        return found

    def _pass(self, instant: float) -> None:
        if not math.isnan(instant) and instant != self.latest:
            self.latest, self._gap = float(instant), instant - self.latest


def may_be_clock_change(instant: float) -> bool:
    """Whether a local time is in the small hours of a Sunday, in spring or autumn."""
    days, hours = divmod(instant / HOUR, 24)
    if not (0 < days < 1e5 and days % 7 == 3 and hours <= 4):
        return False
    return (EPOCH + timedelta(days)).month in (3, 4, 9, 10, 11)


def clock_change_in(instants: Floats) -> str | None:
    """A warning, if local times in the order of their rows step by an hour as the clocks do."""
    times = instants[~np.isnan(instants)]
    times = times[np.append(True, np.diff(times) != 0)[: len(times)]]
    steps = np.diff(times)
    usual, after = steps[:-1], steps[1:]
    odd = (usual > 0) & (usual < HOUR / 1.9) & (np.abs(np.abs(after - usual) - HOUR) <= usual / 2)
    for at in (at for at in np.flatnonzero(odd).tolist() if may_be_clock_change(times[at + 1])):
        when = EPOCH + float(times[at + 1]) * MICROSECOND
        way = "forward" if after[at] > 0 else "back"
        return f"the times go {way} an hour after {when}; if the clocks changed, {GIVE_ZONE}"
    return None


def unwrapped(instants: Floats, period: float, name: str) -> Floats:
    """Add a `period` to a file's times that have wrapped round, as clock times do at midnight."""
    read = instants[~np.isnan(instants)]
    times = np.unique(read)
    falls = np.diff(read) < -period / 2
    if not falls.any() or times[-1] > period:
        return instants
    lacking, turn = ("dates", "midnight") if period == DAY else ("hours", "the hour")
    if (gaps := np.diff(times)).max() > period / 2:
        warn(f"{name}: the times have no {lacking}, and are taken to run across {turn}")
        return np.where(instants <= times[gaps.argmax()], instants + period, instants)
    if not (np.diff(read)[~falls] < 0).any():
        warn(
            f"{name}: the times have no {lacking}, and begin again {falls.sum()} time(s); if the "
            f"readings run on past {turn}, save them with their {lacking}"
        )
    return instants


def running_on(instants: Floats, period: float, recent: deque[float]) -> Floats:
    """As `unwrapped`, for a feed: its rows are in order, and may run on for many periods."""
    starts = np.flatnonzero(np.append(True, np.diff(instants) != 0)[: len(instants)])
    found = instants[starts].tolist()
    for at, instant in ((at, each) for at, each in enumerate(found) if not math.isnan(each)):
        latest = statistics.median_high(recent or [instant])
        instant += period * max(0, math.ceil((latest - instant) / period - 0.5))
        found[at] = instant - period * (instant - latest > period * 23 / 24)
        recent.extend([found[at]] * (found[at] not in recent))
    return np.repeat(found, np.diff(starts, append=len(instants)))
