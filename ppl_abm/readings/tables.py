"""Reads a delimited table as people save it, with any delimiter and any title above it."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_abm.errors import InputError, warn
from ppl_abm.files.cells import BadCell, BadRow, NumberReader, looks_grouped
from ppl_abm.files.labels import label
from ppl_abm.files.text import PathLike, read_text
from ppl_abm.limits import ROWS
from ppl_abm.readings.columns import renamed
from ppl_abm.readings.losses import MALFORMED, SKIPPED, Losses
from ppl_abm.readings.splitting import (
    DELIMITERS,
    SPACES,
    Cells,
    Column,
    Dialect,
    lines_of,
    offset_of_line,
    split_by_line,
    split_clean,
    split_line,
)

HEADER_WITHIN = 200  # lines of title or comment that may stand above the header
LONGEST_LINE = 100_000
DASHES = re.compile(r'[\s,;|"]*-[-\s,;|"]*')  # a rule below the header

Place = Callable[[int], str]
"""Gives the words for a line number in a message, such as "line 7"."""


def on_line(line: int) -> str:
    return f"line {line}"


@dataclass(frozen=True, eq=False)
class Table:
    """Columns by lower-case name, with the line that each row came from."""

    path: str
    columns: dict[str, Column]
    lines: Sequence[int]
    delimiter: str = ","
    place: Place = on_line
    losses: Losses | None = None
    """For a part of a feed, whose bad rows are counted and marked as `spoiled`."""
    spoiled: NDArray[np.bool_] = field(default_factory=lambda: np.zeros((), dtype=bool))

    def of_feed(self, losses: Losses) -> Table:
        return replace(self, losses=losses, spoiled=np.zeros(len(self.lines), dtype=bool))

    def where(self, row: int) -> str:
        return self.place(self.lines[row])

    def fault(self, row: int, cause: object) -> InputError:
        return InputError(f"{self.path}, {self.where(row)}: {cause}")

    def refuse(self, rows: NDArray[np.bool_], cause: object) -> None:
        """Refuse the file if any of `rows` is true, or count them against the feed."""
        if (rows := rows & ~self.spoiled).any():
            if self.losses is None:
                raise self.fault(int(rows.argmax()), cause)
            self.spoiled[rows] = True
            self.losses.add(MALFORMED, int(self.lines[int(rows.argmax())]), cause, int(rows.sum()))

    def warn_of(self, rows: NDArray[np.bool_], message: str, lost: str = SKIPPED) -> None:
        """Warn if any of `rows` is true. Their count replaces `{}` in the message."""
        if count := np.count_nonzero(rows := rows & ~self.spoiled):
            line = int(self.lines[int(rows.argmax())])
            if self.losses:
                self.losses.add(lost, line, message.replace("{} ", ""), int(count))
            else:
                said = message.replace("{}", str(count))
                warn(f"{self.path}: {said}, the first on {self.place(line)}")

    def only(self, rows: NDArray[Any]) -> Table:
        """The table with only these rows, given as a mask or as indices."""
        columns = {
            name: column.at(rows) if isinstance(column, Cells) else column[rows]
            for name, column in self.columns.items()
        }
        lines = np.asarray(self.lines)[rows].tolist()
        spoiled = self.spoiled[rows] if self.losses else self.spoiled
        return replace(self, columns=columns, lines=lines, spoiled=spoiled)

    def cells(self, name: str) -> Cells:
        column = self.columns[name]
        return column if isinstance(column, Cells) else Cells.of(column)

    def labels(self, name: str) -> list[str]:
        """Ids or names as they were written, except that `7.0` is `7`."""
        labels: list[str] = self.apply(label, self.cells(name), name, object).tolist()
        return labels

    def numbers(self, name: str, style: NumberReader | None = None) -> NDArray[np.float64]:
        """A column as numbers, with NaN for an empty cell or a usual mark such as `NA`."""
        column = self.columns[name]
        if not isinstance(column, Cells):
            return column
        style = style or self.style([name])
        if (plain := style.plain(column.distinct)) is not None:
            return np.array(plain).take(column.codes)
        return self.apply(style.number, column, name)

    def style(self, names: Iterable[str], style: NumberReader | None = None) -> NumberReader:
        """A reader that has learned how these columns write decimals and thousands."""
        style = style or NumberReader(self.delimiter)
        texts = [found.distinct for name in names if isinstance(found := self.columns[name], Cells)]
        for cells in texts:
            style.learn(cells)
        if self.losses:  # one stray comma must not spoil the rest of a feed
            style.decimal_commas &= not style.decimal_points
        elif self.delimiter == ";" and not style.decimal_points and any(map(looks_grouped, texts)):
            style.decimal_commas = True
        return style

    def apply(
        self, rule: Callable[[str], object], cells: Cells, name: str, dtype: type = float
    ) -> NDArray[Any]:
        """Apply `rule` to each row's cell, with one call for each distinct cell."""
        values: NDArray[Any] = np.empty(len(cells.distinct), dtype)
        for code, cell in enumerate(cells.distinct):
            try:
                values[code] = rule(cell)
            except BadCell as error:
                error.args, values[code] = (f"{name} {error}",), np.nan
                self.refuse(cells.codes == code, error)
        return np.asarray(values[cells.codes])


def read_table(path: PathLike, required: Sequence[str], numeric: Collection[str] = ()) -> Table:
    """Read a table. Its header is the first line that has the required columns, by any name.

    Naming the `numeric` columns makes a long file quicker to read.
    """
    text = read_text(path)
    dialect = _find_header(path, text, required)
    if DASHES.fullmatch(next(lines_of(text, offset_of_line(text, dialect.start)), "")):
        dialect = replace(dialect, start=dialect.start + 1)
    return split_table(str(path), text, dialect, [name for name in dialect.names if name], numeric)


def split_table(
    path: str,
    text: str,
    dialect: Dialect,
    wanted: Collection[str],
    numeric: Collection[str],
    place: Place = on_line,
) -> Table:
    ROWS.check(text.count("\n") - dialect.start, path)
    require_distinct(dialect.names, wanted, f"{path}, line {dialect.start}")
    try:
        split = split_clean(text, dialect, wanted, numeric) or split_by_line(text, dialect, wanted)
    except BadRow as error:
        raise InputError(f"{path}, {place(error.row)}: {error}") from None
    return Table(path, *split, dialect.delimiter, place)


def require_distinct(names: Sequence[str], wanted: Iterable[str], where: str) -> None:
    if repeated := [name for name in wanted if names.count(name) > 1]:
        raise InputError(f"{where}: the column '{repeated[0]}' appears twice")


def header_names(line: str, delimiter: str) -> tuple[str, ...]:
    cells = split_line(line[:LONGEST_LINE].lstrip("# "), delimiter)
    names = tuple(cell.lower() for cell in cells)
    if names and (table := re.match(r"\$(\w+):", names[0])):  # Viswalk's `$PEDESTRIAN:NO`
        names = (names[0][table.end() :], *names[1:])
        return tuple(f"{table[1]} no" if name == "no" else name for name in names)
    return names


def _find_header(path: PathLike, text: str, required: Sequence[str]) -> Dialect:
    def fit(found: Dialect) -> tuple[int, bool]:
        delimited = found.delimiter != SPACES and len(found.names) > 1  # else it may be a sentence
        return len(set(required) & set(found.names)), delimited

    candidates: list[Dialect] = []
    for number, line in enumerate(islice(lines_of(text), HEADER_WITHIN), start=1):
        splits = [
            Dialect(delimiter, renamed(header_names(line, delimiter), required), number)
            for delimiter in DELIMITERS + SPACES
            if delimiter != SPACES or not set(line) & set(DELIMITERS)
        ]
        candidates += splits
        if (len(set(required)), True) in map(fit, splits):  # no later line can do better
            break
    best = max(candidates, key=lambda found: (fit(found), -found.start, len(found.names)))
    if missing := [name for name in required if name not in best.names]:
        raise InputError(
            f"{path}, line {best.start}: missing column {', '.join(map(repr, missing))}; the "
            f"header needs {', '.join(required)}, and this line has: {', '.join(best.names)[:200]}"
        )
    return best
