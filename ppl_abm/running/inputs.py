"""The readings of a run, from a file or a feed, with any phones beside them."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, BinaryIO, cast

from ppl_abm.errors import InputError, InputWarning
from ppl_abm.files.feed import Feed
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.readings import Readings, read_readings
from ppl_abm.files.text import PathLike
from ppl_abm.files.tracks import read_tracks
from ppl_abm.followers.protocol import Moment
from ppl_abm.progress import with_progress
from ppl_abm.running.lag import LagMeter
from ppl_abm.running.provenance import fingerprint

if TYPE_CHECKING:
    import pandas as pd

    from inference import Reading


class Inputs:
    def __init__(
        self,
        readings: PathLike | pd.DataFrame | BinaryIO,
        phones: PathLike | pd.DataFrame | None,
        options: ReadOptions | None,
        allow_nobody: bool,
    ) -> None:
        options = options or ReadOptions()
        self.live = isinstance(readings, io.IOBase)
        self._main: Readings | Feed = (
            Feed(cast(BinaryIO, readings), options)
            if self.live
            else read_readings(readings, options, allow_nobody=allow_nobody)
        )
        self.file = self._main if isinstance(self._main, Readings) else None
        self.kind, self.name = self._main.kind, self._main.name
        self._phones, self._lag = None, LagMeter(shown=False)
        if phones is not None:
            if self.kind != "counts":
                raise InputError(f"--phones goes beside counts, but {self.name} has {self.kind}")
            # --format and --columns describe the counts.
            shared = replace(options, format=None, columns=None, origin=self.origin())
            self._phones = read_tracks(phones, shared)
        files = {"readings": self.file, "phones": self._phones}
        self._hashes = {role: fingerprint(file) for role, file in files.items() if file}

    def origin(self) -> str | None:
        """The date of time zero, if times were dates. A feed knows it after its first row."""
        return self._main.origin

    def moments(self, progress: bool, wait: bool) -> Iterator[Moment]:
        """`wait` returns only when a feed's first time is complete, and so its origin known."""
        readings: Iterator[Reading] = iter(self._main)
        if self.file:
            readings = iter(with_progress(readings, "Tracking", progress, len(self.file)))
        elif wait:
            readings = chain(list(islice(readings, 1)), readings)
        moments = in_step(readings, self._phones or ())
        self._lag = LagMeter(shown=progress)
        return self._lag.timing(moments) if self.live else moments

    def record(self, other_files: dict[str, Any]) -> dict[str, Any]:
        """Their part of `run.json`. A feed's totals are also given as a warning, if any is bad."""
        record: dict[str, Any] = {"inputs": self._hashes | other_files}
        if isinstance(feed := self._main, Feed):
            record["feed"] = {"malformed": feed.malformed, "late": feed.late, **self._lag.totals()}
            if feed.malformed or feed.late:
                message = f"skipped {feed.malformed} malformed line(s) and {feed.late} late row(s)"
                warnings.warn(message, InputWarning, stacklevel=2)
        return record


def in_step(readings: Iterable[Reading], phones: Iterable[Reading]) -> Iterator[Moment]:
    """Join two sensors by time. A moment is given as soon as its own reading has come."""
    import torch  # not at the top: a bad file is refused without waiting for it

    from inference import Reading

    waiting = (reading for reading in phones if len(reading.values))
    phone, nothing = next(waiting, None), torch.zeros(0, dtype=torch.float64)
    for reading in readings:
        while phone and phone.time < reading.time:
            yield Moment(Reading(phone.time, (), nothing), phone)
            phone = next(waiting, None)
        together = phone is not None and phone.time == reading.time
        yield Moment(reading, phone if together else None)
        if together:
            phone = next(waiting, None)
    while phone:
        yield Moment(Reading(phone.time, (), nothing), phone)
        phone = next(waiting, None)
