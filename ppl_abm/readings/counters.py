"""Turns what door counters report into the people who passed, and mends their usual faults."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from itertools import pairwise
from statistics import NormalDist, median
from typing import Any

from ppl_abm.errors import InputError, warn
from ppl_abm.readings.batches import Batch
from ppl_abm.readings.doors import UNKNOWN, WAYS

Series = dict[str, list[tuple[float, float]]]
"""Each channel's times and values."""

MOST_AT_ONCE = 100_000  # through one door between two reports
# People a second: beyond a whole stadium's gates, and beyond one wide door.
MOST_RATE, DOOR_RATE = 200.0, 10.0
SLACK = 100  # people; no rise as small as this is doubted
SURPRISE = 10  # times the highest recent rate, beyond which a rise waits for the next report
MODULI = (*(2**bits for bits in (15, 16, 24, 31, 32)), *(10**digits for digits in range(4, 10)))
FALLS = 3  # in a row, that show a total to count down
MISSED = 3  # reports of its door, after which a way's count is unknown
STUCK = 10  # reports for which a busy counter's fall to 0 is taken for an outage
STEADY = 12  # rises in a row, after which a total that stands still may have frozen
FEW_RISES, RISES, MORNING = 4, 12, 8 * 3600.0
JUDGED = 500  # reports of a feed's channel, by which it must have shown itself to be a total
IF_TOTALS = "if they are running totals, give --format totals"
ASK = f"{IF_TOTALS}, and if each is the number since the last, --format doors"
TAKEN = "the counts are taken for running totals; if they are not, give --format doors"
FELL = "falls, as at a reset or a glitch, so who passed then is unknown"
FROZE = "stood still and then caught up, so when those people passed is unknown"
LEAPT = "leaps, as after a glitch, so who passed then is unknown"


@dataclass
class Channel:
    """One way through one door."""

    time: float = -math.inf
    missed: int = MISSED
    carried: float = 0.0
    """People from rows that came late."""
    total: float = math.nan
    sign: int = 1
    pace: float = 0.0
    peak: float = math.nan
    """The mean and the highest of its recent rates, in people a second."""
    drop: float = 0.0
    """By how much the total has fallen since it last rose."""
    falls: int = 0
    stuck: int = 0
    doubted: float = math.nan
    """A total that rose by so much that the next must bear it out."""
    run: int = 0
    flowing: float = 0.0
    owed: float = 0.0
    """How many reports in a row have risen; its rate, if many have; and the people at that rate
    since it stood still."""

    def rise(self, time: float, value: float) -> tuple[float, str]:
        """The crossings since the last total, and what was mended. NaN waits for the next total."""
        total, gap = self.sign * value, time - self.time
        rise, doubted, self.doubted = total - self.total, self.doubted, math.nan
        if math.isnan(rise):
            count, mended = float(UNKNOWN), ""
        elif rise < 0:
            count, mended = self._fall(total, gap)
        elif rise == 0:
            self.stuck += bool(self.drop)
            out = self.drop and not total and self.pace * gap > 5 and self.stuck < STUCK
            count, mended = UNKNOWN if out else 0, ""
        elif self._catches_up(rise, gap):
            count, mended = UNKNOWN, FROZE
        elif self._leaps(rise, gap, doubted):
            count, mended = UNKNOWN, LEAPT
        elif rise > SLACK + gap * self._surprising and not total >= doubted:
            self.doubted = total
            return math.nan, ""
        else:
            count, mended = rise, "blips upward, which is passed over" * (total < doubted)
        if rise == 0:
            self.flowing = self.pace * (self.run >= STEADY) if self.run else self.flowing
            self.run, self.owed = 0, self.owed + self.flowing * gap
        else:
            self.run, self.flowing, self.owed = (self.run + 1) * (count > 0), 0.0, 0.0
        if rise > 0:
            self.drop, self.falls, self.stuck = 0.0, 0, 0
        if count >= 0:
            self.pace += (count / gap - self.pace) / 4
            self.peak = max(count / gap, 0.999 * self.peak)
        self.total, self.time = self.sign * value, time
        return count, mended

    @property
    def _surprising(self) -> float:
        return DOOR_RATE if math.isnan(self.peak) else SURPRISE * self.peak

    def _usual(self, gap: float) -> float:
        return 10 + 3 * gap * (0.0 if math.isnan(self.peak) else self.peak)

    def _fall(self, total: float, gap: float) -> tuple[float, str]:
        fall, size = self.total - total, max(abs(total), abs(self.total))
        for modulus in MODULI:
            if size < modulus and 0 < modulus - fall <= min(self._usual(gap), modulus / 8):
                return modulus - fall, f"wraps round at {modulus:,}"
        gentle = fall <= min(SLACK + DOOR_RATE * gap, size / 2)
        self.falls, self.drop = (self.falls + 1) * gentle, self.drop + fall
        if self.falls < FALLS:
            return UNKNOWN, FELL
        self.sign, self.falls, self.drop = -self.sign, 0, 0.0
        return fall, f"counts {'down' if self.sign < 0 else 'up again'}, and is read so"

    def _catches_up(self, rise: float, gap: float) -> bool:
        """Whether a steady total that stood still now brings all who passed meanwhile."""
        return not self.drop and rise > self._usual(gap) and 0.5 < self.owed / rise < 2

    def _leaps(self, rise: float, gap: float, doubted: float) -> bool:
        returns = self.drop and (rise >= self.drop or rise > max(self.drop / 2, self._usual(gap)))
        step = doubted - self.total
        alone = step > DOOR_RATE * gap / 2 and 0 <= rise - step < step / 20
        return bool(returns or alone or rise > min(SLACK + MOST_RATE * gap, MOST_AT_ONCE))


class Counters:
    """Takes the values of one time after another. `totals` is None if they must show it."""

    def __init__(self, totals: bool | None, name: str) -> None:
        self.totals, self.time, self._name = totals, -math.inf, name
        self.mended = Counter[str]()
        self._channels: dict[str, Channel] = {}
        self._history: Series = {}
        self._has_asked = False

    def look_ahead(self, rows: Batch, ended: bool) -> None:
        """Tell totals from counts, by the rows that have come so far."""
        if self.totals is not None or self._history:
            return
        series: Series = {}
        for time, channel, value in sorted(rows.counts()):
            series.setdefault(channel, []).extend([(time, value)] * (value >= 0))
        verdict = _verdict(series)
        if verdict == "unsure":
            raise InputError(f"{self._name}: the counts only rise; {ASK}")
        if verdict == "likely":
            warn(f"{self._name}: {TAKEN}")
        if verdict == "few" and ended:
            warn(f"{self._name}: the counts only rise; {IF_TOTALS}")
        self.totals = True if verdict in ("likely", "totals") else False if ended else None

    def counts(self, time: float, values: Mapping[str, float]) -> dict[str, float]:
        """Both ways of each door that has a count: a number, or `UNKNOWN`."""
        if time <= self.time:  # a resumed feed is sending its old rows again
            return {} if self.totals else dict(values)
        self.time, found = time, {}
        if self.totals is None:
            self._watch(time, values)
        for name, value in values.items():
            count, mended = self._count(self._channels.setdefault(name, Channel()), time, value)
            if not math.isnan(count):
                found[name] = count
            if mended and not self.mended[mended]:
                warn(f"{self._name}: at time {time:.10g} the count of '{name}' {mended}")
            self.mended.update([mended] * bool(mended))
        doors = sorted({name.rpartition(" ")[0] for name in found})
        return {n: self._or_none(n, found) for door in doors for n in (f"{door} {w}" for w in WAYS)}

    def carry(self, rows: Batch) -> None:
        """Add late counts to their channels' next. Totals need no such help."""
        for time, name, value in () if self.totals else rows.counts():
            channel = self._channels.setdefault(name, Channel())
            if channel.time < time and 0 <= value <= MOST_AT_ONCE:
                channel.time, channel.carried = time, channel.carried + value

    def go_back(self, time: float) -> None:
        """Forget what was read on a wrong clock."""
        self.time = -math.inf
        self._channels = {n: c for n, c in self._channels.items() if c.time < time}

    def snapshot(self) -> dict[str, Any]:
        channels = {name: asdict(channel) for name, channel in self._channels.items()}
        return {"totals": self.totals, "time": self.time, "channels": channels}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.totals = saved["totals"] if self.totals is None else self.totals
        self.time = saved["time"]
        self._channels = {name: Channel(**own) for name, own in saved["channels"].items()}

    def _count(self, channel: Channel, time: float, value: float) -> tuple[float, str]:
        if self.totals:
            return (math.nan, "") if value == UNKNOWN else channel.rise(time, value)
        gap, carried, channel.time, channel.carried = (
            time - channel.time,
            channel.carried,
            time,
            0.0,
        )
        # A count that is beyond one door and beyond this counter's past is believed the next time.
        rate = MOST_RATE if math.isnan(channel.peak) else max(SURPRISE * channel.peak, DOOR_RATE)
        if 0 <= value <= SLACK + MOST_RATE * gap < math.inf:
            channel.peak = max(value / gap, 0.999 * channel.peak)
        if value > min(SLACK + min(rate, MOST_RATE) * gap, 100 * MOST_AT_ONCE):
            return UNKNOWN, "is more than can have passed, and is taken as unknown"
        return UNKNOWN if value < 0 else value + carried, ""

    def _or_none(self, name: str, found: Mapping[str, float]) -> float:
        """A way that is absent for a moment will bring its people with its next report."""
        channel = self._channels.setdefault(name, Channel())
        channel.missed = 0 if name in found else channel.missed + 1
        if channel.missed <= MISSED:
            return found.get(name, 0)
        channel.total = math.nan
        return UNKNOWN

    def _watch(self, time: float, values: Mapping[str, float]) -> None:
        """A feed's values are read as counts, until they prove to be totals."""
        for name, value in values.items():
            if value >= 0:
                self._history.setdefault(name, []).append((time, value))
        if _plainly_totals(self._history):  # a first count is not used, so no harm has been done
            warn(f"{self._name}: {TAKEN}")
            for name, ((then, total), *_) in self._history.items():
                self._channels[name] = Channel(then, 0, total=total) if then < time else Channel()
            self.totals, self._history = True, {}
            return
        verdict = _verdict(self._history)
        if verdict in ("likely", "totals"):
            raise InputError(f"{self._name}: the counts have only risen; {ASK}, and start again")
        if verdict == "unsure" and not self._has_asked:
            self._has_asked = True
            warn(f"{self._name}: the counts only rise; {IF_TOTALS}")
        if verdict == "counts" or max(map(len, self._history.values()), default=0) > JUDGED:
            self.totals, self._history = False, {}


def _plainly_totals(series: Series) -> bool:
    """Whether a second report is near the first, and far more than a door could have passed."""
    twice = [reports for reports in series.values() if len(reports) > 1]
    return bool(twice) and all(
        not later and abs(second - first) < first / 20 and second > DOOR_RATE * (now - then) + SLACK
        for (then, first), (now, second), *later in twice
    )


def _upright(reports: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """With a high total that counts down turned round."""
    values = [value for _, value in reports]
    down = (
        values == sorted(values, reverse=True)
        and values[0] - values[-1] < len(values) * values[-1] / 20
    )
    return [(time, 2 * values[0] - value) for time, value in reports] if down else reports


def _verdict(series: Series) -> str:
    """`totals`, `likely` totals, `unsure`, a `few` rises, `counts`, or nothing yet."""
    rises, falls, resets, longest, log_chance = [], 0, 0, 0.0, 0.0
    for reports in map(_upright, filter(None, series.values())):
        began = reports[0][0]
        for (_, last), (time, value) in pairwise(reports):
            if value > last:
                rises.append(value - last)
                longest = max(longest, time - began)
                # That counts with this trend, and Poisson noise, would not have fallen.
                log_chance += math.log(NormalDist().cdf((value - last) / (value + last) ** 0.5))
            elif value < last:
                reset = value < last / 4 and time - began > MORNING / 2
                resets, falls, began = resets + reset, falls + (not reset), time
            elif not value:
                began = time
    values = [value for reports in series.values() for _, value in reports]
    if values and median(values) > MOST_AT_ONCE:
        return "totals"
    if falls > 0.05 * len(rises) or resets > 0.25 * len(rises):
        return "counts" if falls + resets >= RISES else ""
    if len(rises) < RISES or max(map(len, series.values())) < RISES / 2:
        return "few" * (len(rises) >= FEW_RISES and not resets)
    high = min(reports[0][1] for reports in series.values() if reports) > 20 * median(rises)
    if log_chance < math.log(1e-4 if high or longest < MORNING / 5 else 1e-30):
        return "totals"
    return "likely" if longest > MORNING * (0.75 if resets else 1) else "unsure"
