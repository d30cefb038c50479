"""Logs each reading before the filter sees it, since a feed cannot be read a second time."""

from __future__ import annotations

import json
import math
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch

from inference import Reading, real
from ppl_abm.errors import InputError, warn
from ppl_abm.files.csv_writing import all_escaped, escaped
from ppl_abm.files.labels import label
from ppl_abm.files.outputs import unused_name, write_files
from ppl_abm.readings.phones import in_step
from ppl_abm.readings.reader import as_reading, together
from ppl_abm.readings.splitting import Column
from ppl_abm.runs.blocks import Block, Row, text_column
from ppl_abm.runs.growing import GrowingTable
from ppl_abm.runs.layout import PHONES, READING_COLUMNS, READINGS, RECEIVED, TEXT_COLUMNS
from ppl_abm.runs.protocol import Rows

# The mark is rewritten in place by one small write, which a kill cannot split.
MARK_BYTES = 128


class Journal:
    def __init__(self, folder: Path, kind: str, tables: dict[str, GrowingTable]) -> None:
        self.tables, self._kind, self._mark = tables, kind, folder / RECEIVED
        self.feed: dict[str, Any] = {}
        """The `Feed.memory` that goes with the last reading."""
        self.kept_from: float | None = None
        """The first time that it holds, if earlier ones have been deleted."""
        with tables[READINGS].path.open("rb") as file:
            self._scored = file.readline().endswith(b"y,score\n")

    @staticmethod
    def create(folder: Path, kind: str, phones: bool, scored: bool = False) -> Journal:
        columns = {READINGS: (*READING_COLUMNS[kind], *["score"] * scored)}
        columns |= {PHONES: READING_COLUMNS["tracks"]} if phones else {}
        tables = {name: GrowingTable.create(folder / name, own) for name, own in columns.items()}
        return Journal(folder, kind, tables)

    @staticmethod
    def reopen(folder: Path, kind: str, saved: Mapping[str, int], feed: dict[str, Any]) -> Journal:
        """Open at a checkpoint's `saved` lengths, keeping later times that were fully logged."""
        lengths = {name: saved[name] for name in (READINGS, PHONES) if name in saved}
        try:
            marked = json.loads((folder / RECEIVED).read_bytes())
            if all(lengths[n] <= marked[n] <= (folder / n).stat().st_size for n in lengths):
                lengths, feed = {name: marked[name] for name in lengths}, marked.get("feed", feed)
        except (OSError, KeyError, TypeError, ValueError):
            pass  # the power failed, and only what the checkpoint covers is sure
        journal = Journal(folder, kind, {n: GrowingTable(folder / n, lengths[n]) for n in lengths})
        journal.feed = feed
        return journal

    def add(self, moment: Reading) -> None:
        for name, rows in self._rows(moment).items():
            self.tables[name].append(rows)
        self.mark()

    def mark(self) -> None:
        lengths = {name: table.length for name, table in self.tables.items()}
        with self._mark.open("rb+" if self._mark.exists() else "wb", buffering=0) as mark:
            size = max(MARK_BYTES, os.fstat(mark.fileno()).st_size)
            mark.write(json.dumps(lengths | {"feed": self.feed}).encode().ljust(size))

    def keep_from(self, length: int) -> str:
        """Copy the readings after `length` bytes to another file, before they are withdrawn."""
        table = self.tables[READINGS]
        with table.path.open("rb") as file:
            header = file.readline()
            file.seek(length)
            rows = file.read(table.length - length)
        kept = unused_name(table.path, "withdrawn")
        write_files(kept.parent, {kept.name: header + rows}, "track")
        warn(f"the run has gone back to before the wrong clock; its readings are kept as {kept}")
        return kept.name

    def moments(self) -> Iterator[Reading]:
        readings = readings_in(self.tables[READINGS].rows(), self._kind, self._scored)
        phones = readings_in(self.tables[PHONES].rows(), "tracks") if PHONES in self.tables else ()
        return in_step(readings, phones)

    def has_dropped(self, time: float) -> bool:
        return self.kept_from is not None and time < self.kept_from

    def skip_known(self, moments: Iterator[Reading], source: str) -> Iterator[Reading]:
        """A file's readings after the journal's. It must repeat the journal, or start later."""
        moments = map(self._as_kept, moments)
        given, matched = next(moments, None), False
        while given is not None and self.has_dropped(given.time):
            given, matched = next(moments, None), True
        for kept in self.moments():
            if given is None or (not matched and kept.time < given.time):
                continue
            if self._listed(given) != self._listed(kept):
                time = min(given.time, kept.time)
                if PHONES in self.tables and kept.beside and not len(kept.values):
                    raise InputError(
                        f"the run has already followed its phones to time {kept.time:.15g} "
                        f"with no counts, where {source} has some; use --overwrite"
                    )
                raise InputError(
                    f"{source} differs at time {time:.15g} from the readings that the run has "
                    "taken in; resume with the same ones, or use --overwrite"
                )
            given, matched = next(moments, None), True
        if given is not None:
            yield given
        yield from moments

    def skip_past(
        self, moments: Iterator[Reading], late: Callable[[float, int], None]
    ) -> Iterator[Reading]:
        """A feed's readings after the journal's. Earlier rows that are new go to `late`."""
        moments = map(self._as_kept, moments)
        given = next(moments, None)
        for kept in self.moments():
            while given is not None and given.time <= kept.time:
                rows = Counter(_reading_rows(given))
                if lacking := (rows - Counter(_reading_rows(kept))).total():
                    late(given.time, lacking)
                phones = self._listed(given).get(PHONES), self._listed(kept).get(PHONES)
                if given.time == kept.time and phones[0] != phones[1]:
                    raise InputError(
                        f"the phones differ at time {kept.time:.15g} from those that the run has "
                        "taken in; resume with the same ones, or use --overwrite"
                    )
                given = next(moments, None)
        if given is not None:
            yield given
        yield from moments

    def _as_kept(self, moment: Reading) -> Reading:
        """The reading with scores or without, as the run had them when it began."""
        if self._kind == "sources":
            return moment
        none = torch.full((len(moment.values),), math.nan) if self._scored else None
        return (
            moment if self._scored and moment.scores is not None else replace(moment, scores=none)
        )

    def _rows(self, moment: Reading) -> Rows:
        blank = (float(moment.time), *[""] * (len(READING_COLUMNS[self._kind]) - 1 + self._scored))
        rows: Rows = {READINGS: _reading_rows(moment) or [blank]}
        if moment.beside and moment.source is None:
            rows[PHONES] = _reading_rows(moment.beside)
        return rows

    def _listed(self, moment: Reading) -> dict[str, list[Row]]:
        return {name: list(rows) for name, rows in self._rows(moment).items()}


def warn_of_lost_past(kept_from: float | None) -> None:
    """For a state that is rebuilt from a journal."""
    if kept_from is not None:
        warn(
            f"--retain has kept only the readings from time {kept_from:.15g} on, so the state is "
            "rebuilt without what was learned before, and may differ from the run's"
        )


def _reading_rows(reading: Reading) -> Block | list[Row]:
    if reading.source is not None:
        return [row for part in reading.parts() for row in _source_rows(part)]
    columns: list[Column] = [text_column(all_escaped(reading.ids))] if len(reading.ids) else []
    if reading.values.dim() == 1:
        columns.append(text_column([*map(str, reading.values.long().tolist())]))
    else:
        columns += [*reading.values.double().numpy().T]
    if reading.scores is not None:
        scores = reading.scores.tolist()
        columns.append(text_column(["" if math.isnan(score) else repr(score) for score in scores]))
    return Block(len(reading.values), float(reading.time), *columns)


def _source_rows(part: Reading) -> Iterator[Row]:
    """A source that read nobody has one blank row."""
    lead, counted = (float(part.time), escaped(part.source or "")), part.values.dim() == 1
    blank = [""] * len(part.values)
    scores = blank if part.scores is None else [s if s == s else "" for s in part.scores.tolist()]
    for name, value, score in zip(
        all_escaped(part.ids) or blank, part.values.tolist(), scores, strict=True
    ):
        yield (*lead, name, *(("", "", int(value)) if counted else (*value, "")), score)
    if not blank:
        yield (*lead, "", "", "", "", "")


def _of_sources(table: Iterable[list[str]]) -> Iterator[Reading]:
    for time, same_time in groupby(table, key=lambda row: row[0]):
        parts = []
        for source, own in groupby((row for row in same_time if row[1]), key=lambda row: row[1]):
            rows = [row for row in own if row[3] or row[5]]
            counted, named = bool(rows and rows[0][5]), bool(rows and rows[0][2])
            columns = [5] if counted else [3, 4, *[6] * any(row[6] for row in rows)]
            values = np.array([[float(row[c] or "nan") for c in columns] for row in rows])
            kind = "counts" if counted else "tracks" if named else "detections"
            read = as_reading(
                kind, float(time), [label(row[2]) for row in rows], values.reshape(-1, len(columns))
            )
            parts.append(replace(read, source=label(source)))
        yield together(float(time), parts)


def readings_in(table: Iterable[list[str]], kind: str, scored: bool = False) -> Iterator[Reading]:
    """The readings in the text rows of a journal's table."""
    if kind == "sources":
        yield from _of_sources(table)
        return
    columns = READING_COLUMNS[kind]
    named = columns[1] in TEXT_COLUMNS
    shape = (-1,) if kind == "counts" else (-1, 2)
    for time, same_time in groupby(table, key=lambda row: row[0]):
        rows = [row for row in same_time if row[len(columns) - 1]]
        numbers = [float(cell) for row in rows for cell in row[1 + named : len(columns)]]
        values = torch.tensor(numbers, dtype=torch.float64).reshape(shape)
        scores = real([float(row[-1] or "nan") for row in rows]) if scored else None
        ids = [label(row[1]) for row in rows] if named else ()
        yield Reading(float(time), ids, values, scores=scores)
