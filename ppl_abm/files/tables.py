"""Delimited tables as people save them, and as a spreadsheet can safely open them."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ppl_abm.errors import InputError
from ppl_abm.files.text import PathLike, read_text

DELIMITERS = ",;\t|"
HEADER_WITHIN = 50  # lines of title or comment that may stand above the header
MISSING = {"", "?", "nan", "na", "n/a", "#n/a", "null", "none"}
NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
WHOLE_WITH_ZEROS = re.compile(r"(-?[0-9]+)[.,]0+")
THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass(frozen=True)
class Table:
    """Cells as text, by lower-case column name, with the line that each row came from."""

    path: str
    columns: dict[str, list[str]]
    lines: list[int]
    delimiter: str

    def fault(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")

    def labels(self, name: str) -> list[str]:
        """Ids or names as they were written, except that `7.0` is `7`."""
        cleaned = {cell: _label(cell) for cell in set(self.columns[name])}
        return [cleaned[cell] for cell in self.columns[name]]

    def numbers(self, name: str) -> NDArray[np.float64]:
        """NaN stands for an empty cell or a usual mark of one."""
        cells = self.columns[name]
        decimal_comma = self._has_decimal_commas(cells)
        values = np.full(len(cells), math.nan)
        for row, cell in enumerate(cells):
            plain = (cell.replace(",", ".") if decimal_comma else cell).replace("\u2212", "-")
            if NUMBER.fullmatch(plain) and math.isfinite(value := float(plain)):
                values[row] = value
            elif cell.lower() not in MISSING:
                raise self.fault(row, f"{name} is '{cell}', which is not a number")
        return values

    def _has_decimal_commas(self, cells: list[str]) -> bool:
        with_comma = [row for row, cell in enumerate(cells) if "," in cell]
        if not with_comma:
            return False
        grouped = self.delimiter != ";" and all(THOUSANDS.fullmatch(cells[r]) for r in with_comma)
        if grouped or any("." in cell for cell in cells):
            cause = "could have a decimal comma or a thousands separator; use decimal points only"
            raise self.fault(with_comma[0], f"'{cells[with_comma[0]]}' {cause}")
        return True


def read_table(path: PathLike, required: Sequence[str]) -> Table:
    """The header is the first line that names the required columns, in any case or order."""
    lines = read_text(path).split("\n")
    skipped, delimiter, header = _find_header(path, lines[:HEADER_WITHIN], required)
    named = [name for name in header if name]
    if repeated := [name for name in named if named.count(name) > 1]:
        raise InputError(f"{path}, line {skipped}: the column '{repeated[0]}' appears twice")
    width = max(index for index, name in enumerate(header) if name) + 1
    reader = _reader(io.StringIO("\n".join(lines[skipped:])), delimiter)
    rows, numbers = [], []
    try:
        for raw in reader:
            cells, line = [cell.strip() for cell in raw], skipped + reader.line_num
            if not any(cells) or (cells[0].startswith("#") and len(cells) != len(header)):
                continue
            if len(cells) < width or any(cells[len(header) :]):
                cause = f"has {len(cells)} values, but the header has {width}"
                raise InputError(f"{path}, line {line}: {cause}")
            if [cell.lower() for cell in cells] != header:  # joined files repeat their header
                rows.append(cells)
                numbers.append(line)
    except csv.Error as error:
        raise InputError(f"{path}, line {skipped + reader.line_num}: {error}") from None
    columns = {name: [row[index] for row in rows] for index, name in enumerate(header) if name}
    return Table(str(path), columns, numbers, delimiter)


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(
    path: PathLike, lines: list[str], required: Sequence[str]
) -> tuple[int, str, list[str]]:
    candidates = [
        (number, delimiter, [cell.strip().lower() for cell in cells])
        for number, line in enumerate(lines, start=1)
        for delimiter in DELIMITERS
        for cells in _reader([line[:10_000].lstrip("# ")], delimiter)
    ]
    best = max(
        candidates,
        key=lambda found: (len(set(required) & set(found[2])), -found[0], len(found[2])),
        default=(1, ",", []),
    )
    if missing := [name for name in required if name not in best[2]]:
        raise InputError(
            f"{path}, line {best[0]}: missing column {', '.join(map(repr, missing))}; the header "
            f"needs {', '.join(required)}, and this line has: {', '.join(best[2])[:200]}"
        )
    return best


def _label(cell: str) -> str:
    if cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS):
        return cell[1:]
    whole = WHOLE_WITH_ZEROS.fullmatch(cell)
    return whole[1] if whole else cell


def escaped(label: str) -> str:
    """Text that a spreadsheet will not run as a formula. Reading it back undoes this."""
    return (
        "'" + label if label.startswith(FORMULA_STARTS) and not NUMBER.fullmatch(label) else label
    )


class RowWriter(Protocol):
    def writerows(self, rows: Iterable[Iterable[Any]], /) -> None: ...


@contextmanager
def table_writer(path: Path, columns: Sequence[str]) -> Iterator[RowWriter]:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        yield writer


def write_table(path: Path, table: Any) -> None:
    """Write a pandas table, with its text escaped."""
    with table_writer(path, list(table.columns)) as writer:
        columns = [table[name].tolist() for name in table.columns]
        safe = [[escaped(v) if isinstance(v, str) else v for v in column] for column in columns]
        writer.writerows(zip(*safe, strict=True))
