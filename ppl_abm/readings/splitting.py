"""Splits delimited text into columns: with pandas if every line is clean, or else by line."""

from __future__ import annotations

import csv
import io
import re
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppl_abm.files.cells import BadCell, BadRow

DELIMITERS = ",;\t|"
SPACES = " "  # as a delimiter, any run of spaces and tabs
USUAL_MISSING = ("", "?", "nan", "NaN", "NA")
SPACED_CELL = re.compile(r'"([^"]*)"(?![^ \t\n])|([^ \t\n]+)')
SHORT = 200_000  # characters, below which pandas takes longer to start than it saves
LINE = re.compile(r".*\n|.+")
# From 3.1, pandas rounds as Python's `float` does without being asked, and warns if it is.
OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
EXACT_FLOATS = {"float_precision": "round_trip"} if OLD_PANDAS else {}


@dataclass(frozen=True, eq=False)
class Cells:
    """A column of text. Row `n` holds `distinct[codes[n]]`; `distinct` is in order of first use."""

    codes: NDArray[np.integer[Any]]
    distinct: list[str]

    @classmethod
    def of(cls, values: Any) -> Cells:
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        text = pd.Series(distinct, dtype=object).where(pd.notna(distinct), "").tolist()
        return cls(codes.astype(np.int32), [as_text(cell) for cell in text])

    @classmethod
    def of_text(cls, texts: Sequence[str]) -> Cells:
        """As `of`, and quicker for a few hundred."""
        seen = dict(zip(dict.fromkeys(texts), count()))
        codes = range(len(seen)) if len(seen) == len(texts) else map(seen.__getitem__, texts)
        return cls(np.fromiter(codes, np.int32), [*map(str.strip, seen)])

    def at(self, rows: NDArray[Any]) -> Cells:
        codes, used = pd.factorize(self.codes[rows])
        return Cells(codes.astype(np.int32), [self.distinct[code] for code in used.tolist()])


def as_text(cell: object) -> str:
    """A cell as text. Parquet may hold text, or a UUID, as bytes."""
    if not isinstance(cell, bytes):
        return str(cell).strip()
    text = cell.decode(errors="surrogateescape")
    return text.strip() if text.isprintable() else cell.hex()


Column = Cells | NDArray[np.float64]


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: tuple[str, ...]
    """The names of the columns, in lower case. A column with no name is not read."""
    start: int
    """The number of lines above the first row."""
    headed: bool = True
    written: tuple[str, ...] = field(default=(), compare=False)
    """The names in their original case, since they may be the names of sensors."""

    @cached_property
    def width(self) -> int:
        return max(index for index, name in enumerate(self.names) if name) + 1

    def is_row(self, cells: list[str]) -> bool:
        """False for an empty row, a comment, or a repeated header, as joined files have."""
        if not any(cells):
            return False
        first, fits = cells[0], len(cells) == len(self.names)
        if first.startswith("#") and (self.delimiter == SPACES or not fits):
            return False
        if len(cells) < self.width or (not fits and any(cells[len(self.names) :])):
            above = "the header" if self.headed else "the first row"
            raise BadCell(f"has {len(cells)} values, but {above} has {self.width}")
        if self.headed and first.lstrip("#\ufeff ").lower() == self.names[0]:
            return tuple(cell.lower() for cell in cells[1:]) != self.names[1:]
        return True


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return [(quoted or bare).strip() for quoted, bare in SPACED_CELL.findall(line)]
    if '"' not in line and line.strip():
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        return [cell.strip() for cell in next(_reader([line], delimiter), [])]
    except csv.Error as error:
        raise BadCell(str(error)) from None


def lines_of(text: str, start: int = 0) -> Iterator[str]:
    return (line[0] for line in LINE.finditer(text, start))


def offset_of_line(text: str, number: int) -> int:
    """The index in `text` at which its first `number` lines end."""
    offset = 0
    for _ in range(number):
        offset = text.find("\n", offset) + 1 or len(text)
    return offset


def split_by_line(
    text: str,
    dialect: Dialect,
    wanted: Collection[str],
    skip: Callable[[int, BadCell], None] | None = None,
) -> tuple[dict[str, Column], Sequence[int]]:
    """The wanted columns, and the line that each row ends on.

    With `skip`, each line is a row of its own, and a bad one is passed to it.
    """
    coding: list[tuple[int, dict[str, int], array[int]]] = [
        (dialect.names.index(name), {}, array("i")) for name in wanted
    ]
    lines = array("i")
    apart = skip or dialect.delimiter == SPACES
    below = lines_of(text, offset_of_line(text, dialect.start))
    for line, row in enumerate(below, dialect.start + 1) if apart else _records(below, dialect):
        try:
            cells = split_line(row, dialect.delimiter) if isinstance(row, str) else row
            if not dialect.is_row(cells):
                continue
        except BadCell as error:
            if not skip:
                raise BadRow(line, error) from None
            skip(line, error)
            continue
        lines.append(line)
        for index, seen, codes in coding:
            codes.append(seen.setdefault(cells[index], len(seen)))
    columns = (Cells(np.asarray(codes), list(seen)) for _, seen, codes in coding)
    return dict(zip(wanted, columns, strict=True)), lines


def split_clean(
    text: str, dialect: Dialect, wanted: Collection[str], numeric: Collection[str]
) -> tuple[dict[str, Column], Sequence[int]] | None:
    """As `split_by_line`, with the `numeric` columns parsed; None unless every line is clean."""
    start = offset_of_line(text, dialect.start)
    decimal = "," if dialect.delimiter == ";" else "."  # the other mark may separate thousands
    if not _clean_text(dialect, tuple(numeric), decimal).fullmatch(text, start):
        return None
    if len(text) < SHORT and '"' not in text:
        return _split_short(text[start:].rstrip("\n"), dialect, wanted, numeric, decimal)
    source = io.BytesIO(text.encode())
    source.seek(len(text[:start].encode()))
    indices = {name: dialect.names.index(name) for name in wanted}
    try:
        table = pd.read_csv(
            source,
            sep=r"\s+" if dialect.delimiter == SPACES else dialect.delimiter,
            header=None,
            usecols=list(indices.values()),
            # Not "category", for which pandas 3.1 takes the id 007 for the number 7.
            dtype={at: float if name in numeric else object for name, at in indices.items()},
            na_values={at: USUAL_MISSING for name, at in indices.items() if name in numeric},
            keep_default_na=False,
            decimal=decimal,
            **EXACT_FLOATS,
        )
    except ValueError:  # such as `1.2.3`, for which the slow way names the line
        return None
    if any(np.isinf(table[at]).any() for name, at in indices.items() if name in numeric):
        return None
    columns = {
        name: table[at].to_numpy() if name in numeric else Cells.of(table[at])
        for name, at in indices.items()
    }
    return columns, range(dialect.start + 1, dialect.start + 1 + len(table))


def _split_short(
    text: str, dialect: Dialect, wanted: Collection[str], numeric: Collection[str], decimal: str
) -> tuple[dict[str, Column], Sequence[int]] | None:
    mark, width = dialect.delimiter, len(dialect.names)
    cells = text.split() if mark == SPACES else text.replace("\n", mark).split(mark)
    columns: dict[str, Column] = {}
    for name in wanted:
        own = cells[dialect.names.index(name) :: width]
        try:
            plain = own if decimal == "." else (cell.replace(",", ".") for cell in own)
            found = np.fromiter(map(float, plain), float) if name in numeric else Cells.of_text(own)
        except ValueError:
            return None
        if isinstance(found, np.ndarray) and np.isinf(found).any():
            return None
        columns[name] = found
    return columns, range(dialect.start + 1, dialect.start + 1 + len(cells) // width)


@lru_cache(maxsize=16)
def _clean_text(dialect: Dialect, numeric: Collection[str], decimal: str) -> re.Pattern[str]:
    """A pattern for lines with all their cells, plain numbers, and nothing that `is_row` skips."""
    number = rf"(?:[-+0-9{decimal}][-+0-9eE{decimal}]*+|\?|nan|NaN|NA)"
    if dialect.delimiter == SPACES:
        edge, between, other = r"[ \t]*+", r"[ \t]++", r'[^\s"]++'
    else:
        edge, between = "", re.escape(dialect.delimiter)
        number, other = f"{number}?+", rf'(?:"[^"\n]*+"|[^{between}"\n]*+)'
    cells = between.join(number if name in numeric else other for name in dialect.names)
    filler = rf'[\s"\ufeff{re.escape(dialect.delimiter)}]'
    skipped = rf"(?:(?!\n){filler})*+(?:[\n#]|\Z)"
    if not numeric:  # else the header would not pass for a row
        skipped += rf"|{filler}*+(?i:{re.escape(next(filter(None, dialect.names)))})"
    return re.compile(rf"(?:(?!{skipped}){edge}{cells}{edge}(?:\n|\Z))++\n*+")


def _records(lines: Iterable[str], dialect: Dialect) -> Iterator[tuple[int, list[str]]]:
    reader = _reader(lines, dialect.delimiter)
    begun = dialect.start + 1
    try:
        for cells in reader:
            ended = dialect.start + reader.line_num
            if ended > begun and any(_swallows_rows(cell, dialect) for cell in cells):
                raise BadRow(begun, "a quotation mark is not closed")
            yield ended, [cell.strip() for cell in cells]
            begun = ended + 1
    except csv.Error as error:
        raise BadRow(begun, f"{error}; is a quotation mark not closed?") from None


def _swallows_rows(cell: str, dialect: Dialect) -> bool:
    separators = max(1, dialect.width - 1)
    return any(line.count(dialect.delimiter) >= separators for line in cell.split("\n")[1:])


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
