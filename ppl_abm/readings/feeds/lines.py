"""Turns a feed's lines into rows, by the same rules as for a file's columns."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain, groupby
from operator import itemgetter
from typing import Any

import numpy as np

from ppl_abm.errors import InputError, warn
from ppl_abm.files.cells import BadCell, NumberReader, is_missing
from ppl_abm.files.labels import label
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.scales import Points, Scale
from ppl_abm.readings import cleaning
from ppl_abm.readings.choosing import NO_ID, Rule, advice_on_groups, is_grouping
from ppl_abm.readings.columns import PLACING, role_of
from ppl_abm.readings.doors import UNKNOWN
from ppl_abm.readings.kinds import no_entry
from ppl_abm.readings.layouts import FileLayout, with_units_row
from ppl_abm.readings.messages import MOST_FIELDS, Record, parse_message, records
from ppl_abm.readings.splitting import SPACES, split_line
from ppl_abm.readings.tables import LONGEST_LINE

LONGEST_MESSAGE = 10_000_000  # characters; one may list a whole crowd
FIRST_FRAMES = 5  # in which a tracker would have confirmed somebody
FIRST_FIXES = 5  # that say where on Earth the site is
PLAIN_ID = r"(?![nN][aA][nN])[0-9A-Za-z][-0-9A-Za-z_:.]*+"
PLAIN_NUMBER = r"-?+[0-9]++\.?+[0-9]*+(?:[eE][-+]?[0-9]++)?+"


class LineReader:
    """Splits lines, chooses rows and reads their values. Times are left to the feed."""

    def __init__(self, layout: FileLayout, options: ReadOptions, name: str) -> None:
        self.layout, self._options, self._name = layout, options, name
        self.numbers = NumberReader(layout.dialect.delimiter)
        self._counts = NumberReader(layout.dialect.delimiter)
        self.scale, self._scales = None, dict[str, Scale]()
        if "source" in layout.roles:
            self._scales = {
                s: Scale(layout.unit, options.of_source(s), f"{name}, {s}") for s in options.sources
            }
            self.scale = next(iter(self._scales.values()))
        elif layout.kind != "counts":
            self.scale = Scale(layout.unit, options, name)
        self.left_out: Counter[Rule] = Counter()
        self.kept = 0
        self._numeric = [role for role in ("time", *cleaning.NUMERIC) if role in layout.roles]
        self._placing = [role for role in PLACING if role in layout.roles]
        self._first_line = True
        ruled = {rule.column for rule in layout.rules}
        unused = () if self.scale is None else set(layout.unused) - ruled
        self._groups: dict[str, dict[str, None]] = {c: {} for c in unused if is_grouping(c)}

    def look_ahead(self, lines: Iterable[str]) -> None:
        """Read a few lines ahead, if one row cannot show whether there are ids, or the site."""
        roles, found = self.layout.roles, self._well_formed(lines)
        if self.layout.format == "mot" and "id" in roles:
            frames = set()
            for record in found:
                frames.add(record[roles["frame"]])
                if not record[roles["id"]].startswith("-1"):
                    return
                if len(frames) > FIRST_FRAMES:
                    break
            self.layout = self.layout.without_ids()
            self._groups[roles["id"]] = {}
        elif self.scale and self.scale.in_degrees:
            fixes = []
            for record in found:
                with suppress(BadCell):
                    fix = [self.numbers.number(record.get(roles[axis], "")) for axis in "xy"]
                    fixes += [fix] if any(fix) and not math.isnan(sum(fix)) else []
                if len(fixes) == FIRST_FIXES:
                    break
            self.scale.wild(np.array(fixes).reshape(-1, 2))

    def _well_formed(self, lines: Iterable[str]) -> Iterator[Record]:
        for line in lines:
            with suppress(BadCell):
                yield from self._records(line)

    def of(self, line: str, where: str) -> list[Record]:
        """The chosen rows of a line, each with its cells by role."""
        if self._first_line and self.layout.format != "jsonl":
            self._first_line = False
            if layout := with_units_row(self.layout, line, where):
                self.layout = layout
                self.scale = self.scale and Scale(layout.unit, self._options, self._name)
                return []
        found, roles = self._records(line), self.layout.roles
        channels, doors = self.layout.channels, self.layout.doors
        if doors:  # rows are chosen first, since a column of theirs may be named `sensor`
            found = [record for record in found if self._is_chosen(record, where)]
        if self.layout.counts:
            found = [r | {"sensor": s, "count": c} for r in found for s, c in channels(r)]
        return [
            {role: record.get(column, "") for role, column in roles.items()}
            for record in found
            if doors or self._is_chosen(record, where)
        ]

    def alike(self, lines: list[str]) -> Iterator[tuple[int, list[tuple[str, ...]]]]:
        """Group plain lines into runs that differ only in their ids and positions.

        It yields each run's first index and its lines' cells. Any other line is a run of one.
        """
        if not self._plain or len(lines) < 2 or max(map(len, lines)) > LONGEST_LINE:
            yield from enumerate([[()]] * len(lines))
            return
        pattern, shared, _ = self._plain
        start = 0
        for _, run in groupby(pattern.findall("\n".join(lines) + "\n"), shared):
            cells = list(run)
            yield from [(start, cells)] if cells[0][-1] else enumerate([[()]] * len(cells), start)
            start += len(cells)

    def at_once(self, cells: list[tuple[str, ...]]) -> tuple[list[str], Points]:
        """The ids, and the positions with any scores, of a run whose first line was chosen."""
        assert self._plain and self.scale
        columns = list(zip(*cells, strict=True))
        of = {role: columns[group] for role, group in self._plain[2].items()}
        if self.numbers.decimal_commas:
            raise BadCell("may have thousands separators")
        if not self.numbers.decimal_points:
            self.numbers.learn(chain.from_iterable(of[role] for role in self._placing))
        numbers = np.array([np.fromiter(map(float, of[role]), float) for role in self._placing])
        if not np.isfinite(numbers).all():
            raise BadCell("is not a number")
        points = cleaning.positions(self.layout, dict(zip(self._placing, numbers, strict=True)))
        if np.isnan(points).any() or (self.scale.in_degrees and self.scale.wild(points).any()):
            raise BadCell("is no position")
        values = self.scale.metres(points)
        if "score" in of:
            values = np.column_stack([values, [*map(cleaning.score_of, of["score"])]])
        self.kept += len(cells)
        ids = of.get("id", ())
        return list(map(label, ids) if "." in "".join(ids) else ids), values

    @cached_property
    def _plain(self) -> tuple[re.Pattern[str], itemgetter[Any], dict[str, int]] | None:
        """The fast path: a pattern for any line, whose groups are empty unless it is plain; a
        getter of the cells that a run shares; and the group of each other role."""
        layout, delimiter = self.layout, re.escape(self.layout.dialect.delimiter)
        own = {r: c for r, c in layout.roles.items() if r in ("id", "score", *PLACING)}
        ruled = {rule.column for rule in layout.rules if not (rule.mark and rule.values == NO_ID)}
        shared = {*layout.clock_columns, *layout.columns("source"), *ruled, *self._groups}
        if layout.format == "jsonl" or self.scale is None or shared & {*own.values()}:
            return None
        edge, between = " *+", f" *+{delimiter} *+"
        other = rf'"[^"\n\0]*+"|[^"\n\0{delimiter}]*+'
        if layout.dialect.delimiter == SPACES:
            edge, between, other = r"[ \t]*+", r"[ \t]++", r'[^\s"\0]++'
        forms = dict.fromkeys(shared, other) | {own.get("id"): PLAIN_ID}
        forms |= {column: PLAIN_NUMBER for role, column in own.items() if role != "id"}
        names = layout.dialect.names
        cells = between.join(f"({forms[n]})" if n in forms else f"(?:{other})" for n in names)
        read = [name for name in names if name in forms]
        pattern = re.compile(rf"(?m)^(?:{edge}(?!#){cells}{edge}(\n)|.*\n)")
        groups = {role: read.index(column) for role, column in own.items()}
        return pattern, itemgetter(-1, *(at for at, n in enumerate(read) if n in shared)), groups

    def _records(self, line: str) -> list[Record]:
        layout, dialect = self.layout, self.layout.dialect
        if (
            len(line) > (LONGEST_MESSAGE if layout.format == "jsonl" else LONGEST_LINE)
            or "\0" in line
        ):
            raise BadCell("is not a line of text")
        if layout.format != "jsonl":
            cells = split_line(line, dialect.delimiter)
            return [dict(zip(dialect.names, cells, strict=False))] if dialect.is_row(cells) else []
        if not line.strip() or line.lstrip().startswith(("#", "//")):
            return []
        found = records(parse_message(line), layout.along)
        keys = dict.fromkeys(key for record in found for key in record)
        if new := {key.lower(): key for key in keys if key.lower() not in dialect.names}:
            self._meet(new)
        return [{key.lower(): cell for key, cell in record.items()} for record in found]

    def _meet(self, fields: dict[str, str]) -> None:
        """Add fields that the first message lacked, such as a mark or a sensor."""
        layout, names = self.layout, (*self.layout.dialect.names, *fields)
        if len(names) > MOST_FIELDS:
            return
        if layout.kind == "detections" and (ids := [f for f in fields if role_of(f) == "id"]):
            advice = f"to use it, give --columns id={ids[0]}"
            warn(
                f"{self._name}: '{ids[0]}' was not in the first message, and is not used; {advice}"
            )
        sensors = layout.sensors and layout.sensors | fields
        layout = replace(layout, dialect=replace(layout.dialect, names=names), sensors=sensors)
        self.layout = layout.ruled(self._options, self._name)

    def _is_chosen(self, record: Record, where: str) -> bool:
        # A message that lists nobody has no class, and its time is still a reading.
        nobody = self.layout.format == "jsonl" and self.scale and not record.get(self.layout.along)
        for rule in self.layout.rules:
            if not rule.passes(cell := record.get(rule.column, "")) and (cell or not nobody):
                self.left_out[rule] += 1
                if rule.mark and self.left_out[rule] == 1:
                    advice = "; if none has an id, give --columns id=none" * (rule.values == NO_ID)
                    cause = f"rows that '{rule.column}' marks as {rule.mark} are left out"
                    warn(f"{where}: {cause}{advice}")
                return False
        self.kept += 1
        for column, groups in list(self._groups.items()):
            groups.update({} if is_missing(cell := record.get(column, "")) else {cell: None})
            if len(groups) > 1:
                del self._groups[column]
                late = "ids have begun, but the first frames had none, so all rows are detections"
                warn(
                    f"{where}: {advice_on_groups(column, groups) if is_grouping(column) else late}"
                )
        return True

    def values(self, row: Record) -> list[float]:
        """A count, or a position in metres. NaN stands for what is missing."""
        self.numbers.learn([row[role] for role in self._numeric])
        if self.scale is None:
            self._counts.learn([row["count"]])
            count = named("count", self._counts.count, row["count"])
            return [UNKNOWN if self.layout.doors and math.isnan(count) else count]
        if self._scales:
            if (source := label(row["source"])) not in self._scales:
                raise BadCell(no_entry(source))
            self.scale = self._scales[source]
        numbers = [named(role, self.numbers.number, row[role]) for role in self._placing]
        if len(numbers) > 2 or self.layout.format == "mot":
            columns = dict(zip(self._placing, np.array(numbers)[:, None], strict=True))
            numbers = cleaning.positions(self.layout, columns)[0].tolist()
        if self.scale.in_degrees and self.scale.wild(np.array([numbers]))[0]:
            raise BadCell("is a wild fix, at 0, 0 or far from the rest")
        try:
            return self.scale.point(*numbers)
        except InputError as error:
            raise BadCell(error) from None


def named(role: str, rule: Callable[[str], float], cell: str) -> float:
    try:
        return rule(cell)
    except BadCell as error:
        raise type(error)(f"{role} {error}") from None
