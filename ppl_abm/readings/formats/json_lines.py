"""Opens JSON messages as a table for each kind of message. A field that one lacks is empty."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from ppl_abm.errors import InputError
from ppl_abm.files.cells import BadCell
from ppl_abm.files.options import ReadOptions
from ppl_abm.limits import ROWS
from ppl_abm.readings.columns import role_of
from ppl_abm.readings.formats.sources import RawTable, wanted_columns
from ppl_abm.readings.kinds import COUNTED, POSITIONS, kind_of_layout, kind_of_message
from ppl_abm.readings.layouts import FileLayout, message_layout, named_layout
from ppl_abm.readings.losses import MALFORMED, Losses
from ppl_abm.readings.messages import (
    ABSENT,
    ARRAY,
    MOST_FIELDS,
    Indented,
    Texts,
    flattened,
    names_in,
    parse_message,
)
from ppl_abm.readings.splitting import Cells, Column, lines_of
from ppl_abm.readings.tables import Table

Numbered = tuple[int, Any]
AT_ONCE = 2000  # messages of a file, which take far more memory than the cells that are kept


def parsed(
    lines: Iterable[tuple[int, str]], name: str, losses: Losses | None
) -> Iterator[Numbered]:
    for number, line in lines:
        if line[:1] != "{" and (not line.strip() or line.lstrip().startswith(("#", "//"))):
            continue
        try:
            yield number, parse_message(line)
        except BadCell as error:
            if losses is None:
                raise InputError(f"{name}, line {number}: {error}") from None
            losses.add(MALFORMED, number, error)


@dataclass
class Gathered:
    """The rows so far of one kind of message."""

    layout: FileLayout
    texts: Texts = field(default_factory=dict)
    lines: list[int] = field(default_factory=list)
    written: dict[str, str] = field(default_factory=dict)
    """The name of each field in its original case."""

    def add(self, messages: list[Numbered], name: str) -> None:
        numbers, values = zip(*messages, strict=True)
        texts, owners = flattened([*values], self.layout.along)
        start = len(self.lines)
        self.lines += numbers if owners is None else [numbers[at] for at in owners.tolist()]
        for key, cells in texts.items():
            self.written.setdefault(key.lower(), key)
            column = self.texts.setdefault(key.lower(), [])
            if len(column) > start:  # the field is spelled in two ways
                pairs = [*zip(column[start:], cells, strict=True)]
                if twice := [self.lines[start + at] for at, two in enumerate(pairs) if all(two)]:
                    raise InputError(f"{name} {twice[0]}: the field '{key}' appears twice")
                cells = [one or other for one, other in pairs]
            column[start:] = [ABSENT] * (start - len(column)) + cells

    def new_fields(self) -> dict[str, str]:
        return {n: w for n, w in self.written.items() if n not in self.layout.dialect.names}

    def meet(self, fields: dict[str, str], options: ReadOptions, name: str) -> None:
        """Add fields that the first message lacked, such as a mark or a sensor."""
        layout = self.layout
        dialect = replace(layout.dialect, names=(*layout.dialect.names, *fields))
        sensors = layout.sensors and layout.sensors | fields
        self.layout = replace(layout, dialect=dialect, sensors=sensors).ruled(options, name)

    def table(self, name: str, place: str) -> Table:
        columns: dict[str, Column] = {}
        for key in wanted_columns(self.layout):
            cells = self.texts.get(key, [])
            columns[key] = Cells.of_text(cells + [ABSENT] * (len(self.lines) - len(cells)))
        return Table(name, columns, self.lines, place=lambda number: f"{place} {number}")


def by_kind(
    messages: Iterable[Numbered], layouts: dict[str, FileLayout], options: ReadOptions
) -> dict[str, list[Numbered]]:
    """One whose fields do not say is of positions if there are any, or else of the first kind."""
    lead = layouts[POSITIONS].along.partition(".")[0] if POSITIONS in layouts else ""
    usual, kinds = POSITIONS if lead else next(iter(layouts)), dict[tuple[str, ...], str]()
    found: dict[str, list[Numbered]] = {}
    for number, listed in messages:
        for message in listed if type(listed) is list else (listed,):
            if (kind := kinds.get(names := names_in(message))) is None:
                kind = kinds[names] = kind_of_message(names, options, lead) or usual
            found.setdefault(kind, []).append((number, message))
    return found


def from_json(text: str, options: ReadOptions, name: str, start: int) -> RawTable:
    """Open one list of messages, or a message on each line below the first `start`."""
    if ARRAY.match(text):
        with suppress(BadCell):  # else each line may be a list
            whole = parse_message(text)
            return from_messages(lambda: enumerate(whole, start=1), options, name, "item")
    return from_messages(
        lambda: parsed(islice(enumerate(lines_of(text), 1), start, None), name, None), options, name
    )


def unindented(text: str) -> str:
    """The text with each message on one line."""
    return "\n".join(Indented().joined(text.split("\n"))) if re.match(r"\s*\{\n", text) else text


def from_messages(
    numbered: Callable[[], Iterable[Numbered]], options: ReadOptions, name: str, place: str = "line"
) -> RawTable:
    """Open all of a file's messages. Positions come first, and other kinds are its `others`."""
    first = message_layout((message for _, message in numbered()), options, name)
    layouts, gathered = {kind_of_layout(first): first}, dict[str, Gathered]()
    for block in _blocks(numbered()) if POSITIONS not in layouts else ():
        if placed := by_kind(block, layouts, options).get(POSITIONS):
            layouts[POSITIONS] = message_layout((each for _, each in placed), options, name)
            break
    for block in _blocks(numbered()):
        for kind, messages in by_kind(block, layouts, options).items():
            if kind not in layouts:
                layouts[kind] = message_layout((each for _, each in messages), options, name)
            own = gathered.setdefault(kind, Gathered(layouts[kind]))
            own.add(messages, f"{name}, {place}")
            ROWS.check(len(own.lines), name)
            if len(own.texts) > MOST_FIELDS:
                raise InputError(
                    f"{name}: over {MOST_FIELDS} fields; give people as a list of objects"
                )
    tables = {}
    for kind in (each for each in (POSITIONS, *COUNTED) if each in gathered):
        own = gathered[kind]
        own.meet(new := own.new_fields(), options, name)
        if new and not own.layout.sensors:  # an id may first come with a later message
            dialect = replace(
                own.layout.dialect, written=(*own.layout.dialect.written, *new.values())
            )
            layout = replace(named_layout(dialect, options, name), format="jsonl")
            own.layout = layout.ruled(options, name)
        tables[kind] = RawTable(own.table(name, place), own.layout)
    return replace(tables.pop(next(iter(tables))), others=tables)


def _blocks(messages: Iterable[Numbered]) -> Iterator[list[Numbered]]:
    remaining = iter(messages)
    return iter(lambda: list(islice(remaining, AT_ONCE)), [])


def from_some_messages(
    messages: list[Numbered], layout: FileLayout, options: ReadOptions, losses: Losses
) -> RawTable:
    """Open a part of a feed, whose messages are of one kind. Its roles are settled."""
    own, name = Gathered(layout), losses.name
    own.add(messages, f"{name}, line")
    if (new := own.new_fields()) and len(new) + len(layout.dialect.names) <= MOST_FIELDS:
        if layout.kind == "detections" and (ids := [n for n in new if role_of(n) == "id"]):
            advice = f"to use it, give --columns id={ids[0]}"
            losses.say(
                "id", None, f"'{ids[0]}' was not in the first message, and is not used; {advice}"
            )
        own.meet(new, options, name)
    return RawTable(own.table(name, "line").of_feed(losses), own.layout)
