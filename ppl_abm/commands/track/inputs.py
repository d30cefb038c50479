"""Opens the readings of a run, from a file or a feed, with any phones beside them."""

from __future__ import annotations

import io
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, BinaryIO, cast

from ppl_abm.commands.progress import with_progress
from ppl_abm.commands.track.lag import LagMeter
from ppl_abm.errors import InputError, warn
from ppl_abm.files.options import ReadOptions
from ppl_abm.readings.feeds.feed import Feed
from ppl_abm.readings.phones import in_step
from ppl_abm.readings.reader import Readings, read_tracks
from ppl_abm.readings.several import Given, Sources, open_feed, read_sources
from ppl_abm.runs.provenance import fingerprint
from ppl_abm.scene.schema import Scene

if TYPE_CHECKING:
    from inference import Reading


class Inputs:
    def __init__(
        self,
        readings: Given | BinaryIO | Mapping[str, Given],
        phones: Given | None,
        options: ReadOptions,
        scene: Scene | None,
        allow_nobody: bool,
        wait: float | None = None,
    ) -> None:
        scene = scene or Scene()
        own = options if phones is None else replace(options, interval=None)  # it is for the phones
        self._main: Readings | Sources | Feed = (
            open_feed(cast(BinaryIO, readings), own, scene, wait)
            if isinstance(readings, io.IOBase)
            else read_sources(cast(Any, readings), own, scene, allow_nobody)
        )
        if isinstance(several := self._main, Sources) and scene.graph and phones is None:
            self._main, phones = several.counts_and_phones()
        self.feed = self._main if isinstance(self._main, Feed) else None
        self.file = self._main if isinstance(self._main, Readings) else None
        self.kind, self.name, self.scored = self._main.kind, self._main.name, self._main.scored
        self.sources: Mapping[str, str] = getattr(self._main, "sources", {})
        """For several, the kind of each."""
        self.doors: list[str] | None = None
        """For door counts, the doors that are known before the first row."""
        if isinstance(self._main, Feed):
            self.doors = self._main.doors.fixed if self._main.doors else None
        elif isinstance(self._main, Sources):
            self.doors = self._main.doors
        elif self.kind == "doors":
            self.kind, self.doors = "counts", [*self._main.table["gate"].unique()]
        if self.sources:
            self.kind, self.scored = "sources", False
        self.phones = phones is not None
        if phones is not None and self.doors is not None:
            raise InputError(f"--phones does not go beside door counts, which {self.name} has")
        if phones is not None and self.kind != "counts":
            raise InputError(f"--phones goes beside counts, but {self.name} has {self.kind}")
        self._options, self._phones, self._lag = options, phones, LagMeter(shown=False)
        self.times: Any = [] if isinstance(self._main, Feed) else self._main.times
        """Those of a file; or a feed's first, once `moments` has waited for it."""
        files = {"readings": self.file, "phones": self._read_phones()}
        if isinstance(self._main, Sources):
            files |= {f"source {name}": file for name, file in self._main.files.items()}
        self._hashes = {role: fingerprint(file) for role, file in files.items() if file}

    def origin(self) -> str | None:
        """The clock time of time 0, if times are dates. A feed knows it after its first row."""
        return self._main.origin or self._options.origin

    @contextmanager
    def moments(self, progress: bool, wait: bool) -> Iterator[Iterator[Reading]]:
        """The readings in order. `wait` blocks until a feed's first time, which sets `origin`."""
        readings: Iterator[Reading] = iter(self._main)
        if self.feed and wait:
            readings = chain(first := list(islice(readings, 1)), readings)
            self.times = [each.time for each in first]
        phones = self._read_phones()
        if phones and (phones.origin is None) != (self.origin() is None):
            cause = "one has dates and the other plain numbers"
            raise InputError(f"{phones.name} and {self.name} are not on one clock: {cause}")
        if isinstance(self._main, Feed):
            self._lag = LagMeter(shown=progress, feed=self._main)
            yield self._lag.timing(in_step(readings, phones or (), past_the_end=False))
            return
        with closing(with_progress(readings, "Tracking", progress, len(self._main))) as counted:
            yield in_step(counted, phones or ())

    def status(self) -> dict[str, float] | None:
        """A feed's lag and its counts of lost rows. None for a file."""
        return self._lost(self.feed) | self._lag.latest() if self.feed else None

    def record(self, other_files: dict[str, Any]) -> dict[str, Any]:
        """The inputs' part of `run.json`. It also warns if lines of a feed were skipped."""
        record: dict[str, Any] = {"inputs": self._hashes | other_files}
        if self.feed:
            record["feed"] = (lost := self._lost(self.feed)) | self._lag.totals()
            if lost["malformed"] or lost["late"]:
                warn(
                    f"skipped {lost['malformed']} malformed line(s) and {lost['late']} late row(s)"
                )
        return record

    @staticmethod
    def _lost(feed: Feed) -> dict[str, float]:
        return {**feed.losses.counts, "mended": feed.counters.mended.total()}

    def _read_phones(self) -> Readings | None:
        # --format, --columns, --keep and --drop describe the counts.
        shared = replace(
            self._options, format=None, columns=None, keep=(), drop=(), origin=self.origin()
        )
        return None if self._phones is None else read_tracks(self._phones, shared)
