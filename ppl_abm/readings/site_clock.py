"""The site's clock: a run's times as clock times, and back."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

from ppl_abm.errors import InputError
from ppl_abm.scene.schema import Scene
from ppl_abm.scene.zones import SAME_TIME

UNIX_TIMES = 1e9  # 2001; less is a stopwatch's
ISO = re.compile(r"(\d{4}-\d\d-\d\d|\d\d:\d\d)([T :][\d:.+Z-]+)?$")  # `--origin` may be anything


@dataclass(frozen=True)
class Clock:
    origin: float
    """The Unix time of time 0. Times of no known zone count as UTC, and of no date as in 1970."""
    dated: bool
    zone: str | None
    utc: bool

    def moment(self, time: float) -> datetime:
        return datetime.fromtimestamp(self.origin + time, ZoneInfo(self.zone) if self.zone else UTC)

    def local(self, time: float) -> float:
        """Seconds since 1970 on the site's clock."""
        ahead = self.moment(time).utcoffset()
        return self.origin + time + (ahead.total_seconds() if ahead else 0.0)

    def text(self, time: float) -> str:
        """The twin of `timeText` in common.js."""
        text = self.moment(round(time, 3)).isoformat(" ", "milliseconds")
        zone = f" {text[23:]}" if self.zone else " UTC" * self.utc
        return text[0 if self.dated else 11 : 23].removesuffix(".000") + zone

    def seconds(self, given: str, first: float, last: float) -> float:
        """The one time from `first` to `last` at which the clocks showed what `--at` has given."""
        text = re.sub(r"(?<![\d:+-])(?=\d:)", "0", given.strip().upper().replace("UTC", "Z"))
        days = pd.date_range(
            self.moment(first - 86_400).date(), self.moment(last + 86_400).date()
        ).date
        try:
            dated = self.dated and text[2:3] != ":"
            asked = [datetime.fromisoformat(text if dated else f"{day} {text}") for day in days]
        except ValueError:
            forms = "14:30:00" + " or 2025-03-14 14:30:00" * self.dated
            raise InputError(f"--at takes seconds, or {forms}; not '{given}'") from None
        if not self.zone and self.utc != bool(asked[0].tzinfo):
            advice = "add its offset, such as +02:00 or Z" if self.utc else "give no offset"
            raise InputError(f"--at {given}: the run was given no --time-zone, so {advice}")
        zone = asked[0].tzinfo or self.moment(first).tzinfo
        folds = [[a.replace(tzinfo=zone, fold=n).timestamp() for n in (0, 1)] for a in asked]
        # The two are reversed for a time that the clocks skipped.
        times = {round(t - self.origin, 6) for pair in folds if pair[0] <= pair[1] for t in pair}
        found = sorted(time for time in times if first - SAME_TIME <= time <= last + SAME_TIME)
        if len(found) == 1:
            return found[0]
        if found:
            both = " or ".join(f"'{self.text(time)}' ({time:.15g} s)" for time in found[:2])
            raise InputError(f"--at {given} comes {len(found)} times in the run; give {both}")
        skipped = any(first < pair[0] - self.origin < last for pair in folds)
        cause = f"was skipped by the clocks of {self.zone} in" if skipped else "is outside"
        span = f"{self.text(first)} to {self.text(last)}"
        raise InputError(f"--at {given} {cause} the run, whose times go from {span}")


def clock_of(record: Mapping[str, Any], scene: Scene, time: float) -> Clock | None:
    """From `run.json` or a checkpoint's recipe, and any `time` of the run. None for a stopwatch."""
    zones = {source.time_zone for source in scene.sources.values()} - {None}
    zone = record.get("time_zone") or record.get("--time-zone")
    zone = zone or (zones.pop() if len(zones) == 1 else None)
    if time >= UNIX_TIMES or not ISO.match(origin := record.get("origin") or ""):
        return Clock(0, True, zone, True) if zone and time >= UNIX_TIMES else None
    dated = origin[2:3] != ":"
    start = datetime.fromisoformat(origin if dated else f"1970-01-01T{origin}")
    zone = zone if dated else None  # with no date, its offset is not known
    seconds = start.replace(tzinfo=start.tzinfo or ZoneInfo(zone or "UTC")).timestamp()
    return Clock(seconds, dated, zone, bool(zone or start.tzinfo))
