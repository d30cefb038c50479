"""A timetable, `time,gate[,people]`: when trains, shows or shifts send people in."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from ppl_abm.errors import InputError, warn
from ppl_abm.files.cells import BadCell, is_missing
from ppl_abm.files.csv_writing import escaped
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.text import PathLike
from ppl_abm.limits import COUNT, EVENTS
from ppl_abm.readings.batches import Floats
from ppl_abm.readings.clocks import Calendar, clock_for
from ppl_abm.readings.columns import renamed
from ppl_abm.readings.layouts import FileLayout
from ppl_abm.readings.site_clock import UNIX_TIMES, Clock
from ppl_abm.readings.splitting import Dialect
from ppl_abm.readings.tables import Table, read_table

Listed = tuple[float, str, float | None]
"""An event's time, gate and people."""
DAY = 86_400.0
LOOK_BACK, LOOK_AHEAD, WILD = 3600.0, 7 * DAY, 400 * DAY  # from the readings, in seconds


class Timetable:
    """Reading it waits for `open`, since its times mean nothing without the readings' clock."""

    def __init__(self, path: PathLike, options: ReadOptions | None = None) -> None:
        self.path, self._options = Path(path), options or ReadOptions()
        self._stamp, self._table = self._stamped(), read_table(path, ["time", "gate"])
        self._events: list[Listed] = []
        self._clock: Clock | None = None
        self._daily, self._gates, self.version = False, list[str](), 0

    def open(
        self, gates: Sequence[str], clock: Clock | None, span: tuple[float, float] | None
    ) -> None:
        """Some event must lie in or near the `span` of the readings, if that is given."""
        self._gates, self._clock = [*filter(None, gates)], clock
        self._read(self._table, span)

    def refresh(self, time: float) -> bool:
        """Read the file again if it has changed, and say whether its events are now in use."""
        if (stamp := self._stamped()) == self._stamp:
            return False
        self._stamp = stamp
        try:
            self._read(read_table(self.path, ["time", "gate"]), (time - DAY, time + LOOK_AHEAD))
        except (InputError, OSError) as error:
            warn(f"{error}. The run keeps the last good timetable")
            return False
        return True

    def between(self, start: float, end: float) -> list[Listed]:
        """In order of time."""
        if not (self._daily and self._clock):
            return self._events[slice(*(bisect_left(self._events, (at,)) for at in (start, end)))]
        first = self._clock.moment(start).replace(hour=0, minute=0, second=0, microsecond=0)
        every = (
            (self._since(first + timedelta(days=day, seconds=time)), gate, people)
            for day in range(math.ceil((end - start) / DAY) + 2)
            for time, gate, people in self._events
        )
        return sorted((each for each in every if start <= each[0] < end), key=lambda e: e[:2])

    def text(self) -> str:
        """The same events, in a form that needs no option to be read."""

        def shown(time: float) -> str:
            if self._daily:
                return Clock(0, False, None, False).text(time)
            if not (self._clock and self._clock.origin):
                return repr(time)
            moment = self._clock.moment(time)
            return (moment if self._clock.utc else moment.replace(tzinfo=None)).isoformat()

        rows = (f"{shown(t)},{escaped(gate)},{people or ''}\n" for t, gate, people in self._events)
        return "time,gate,people\n" + "".join(rows)

    def _since(self, moment: datetime) -> float:
        assert self._clock
        return round(moment.timestamp() - self._clock.origin, 6)

    def _stamped(self) -> tuple[int, ...]:
        try:
            found = self.path.stat()
        except OSError:
            return ()
        return found.st_mtime_ns, found.st_size, found.st_ino

    def _read(self, table: Table, span: tuple[float, float] | None) -> None:
        EVENTS.check(len(table.lines), self.path)
        (times, daily), gates = self._times(table), np.array(table.labels("gate"), object)
        for gate in (gate for gate in dict.fromkeys(gates) if gate not in self._gates):
            has = ", ".join(self._gates)[:300] or "none, so give a --scene with gates"
            table.refuse(gates == gate, f"'{gate}' is no entrance; the site has {has}")
        people = _people(table)
        if span and len(times) and not daily:
            off = np.maximum(span[0] - LOOK_BACK - times, times - span[1])
            cause = f"is not on the readings' clock, by which it is now {self._now(span[0])}"
            table.refuse((off > WILD) | (off > 0).all(), f"this time {cause}")
        sizes: dict[tuple[float, str], float] = {}
        for time, gate, size in zip(times.tolist(), gates, people.tolist(), strict=True):
            sizes[time, gate] = sizes.get((time, gate), 0.0) + size
        listed = sorted(item for item in sizes.items() if item[1] != 0)
        self._events = [(*key, None if math.isnan(size) else size) for key, size in listed]
        self._daily, self.version = daily, self.version + 1

    def _now(self, time: float) -> str:
        return self._clock.text(time) if self._clock else f"{time:.10g}"

    def _times(self, table: Table) -> tuple[Floats, bool]:
        """On the run's clock; or in seconds of the day, for times with no date."""
        roles = {"time": "time", "count": "people"} | {n: n for n in table.columns if n == "date"}
        layout, clock = FileLayout("csv", Dialect(",", (*table.columns,), 0), roles), self._clock
        options = replace(
            self._options, origin=None, time_zone=clock.zone if clock else None, fps=None
        )
        options = replace(options, time_unit=options.time_unit or (None if clock else "s"))
        every = np.ones(len(table.lines), bool)
        if not len(every):
            return np.zeros(0), False
        table.refuse(table.apply(is_missing, table.cells("time"), "time", bool), "has no time")
        reader = clock_for(table, layout, options)
        assert reader
        if not isinstance(reader, Calendar):
            times = reader.read(table, table.style(["time"]))
            if clock and clock.origin:
                cause = "is a plain number, but the readings have clock times"
                table.refuse(times < UNIX_TIMES, f"this time {cause}")
            return times - (clock.origin if clock else 0), False
        if clock is None:
            table.refuse(every, "this is a clock time, but the readings' times are plain seconds")
        times = reader.read(table, None)
        assert clock
        assert reader.form
        dated, zoned = reader.form
        if dated and not clock.dated:
            table.refuse(every, "this time has a date, but the readings' times have none")
        if zoned != clock.utc and not (clock.zone and not dated):
            has = "states a zone, but the readings do not" if zoned else "states no zone"
            table.refuse(every, f"this time {has}; give --time-zone, as for the site's clocks")
        return (times - clock.origin, False) if dated else (times % DAY, True)


def _people(table: Table) -> Floats:
    """NaN where it is left out."""
    names = dict(zip(renamed([*table.columns], ["count"]), table.columns, strict=True))
    if not (name := "people" if "people" in table.columns else names.get("count")):
        return np.full(len(table.lines), np.nan)
    count = table.style([name]).count

    def number(cell: str) -> float:
        if cell.startswith("-") and not is_missing(cell):
            raise BadCell(f"is {cell}, which is no number of people")
        return count(cell)

    people = table.apply(number, table.cells(name), name)
    table.refuse(people > COUNT.most, f"{name} is over the limit of {COUNT.most:,.0f}")
    return people
