"""What the text of one cell means. Files and live feeds share these rules."""

import math
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ppl_abm.limits import COUNT

MISSING = {"", "?", "nan", "na", "n/a", "#n/a", "null", "none"}
NO_NAME = {"", "?", "nan"}  # fewer than for numbers, since NA can be someone's initials

NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
PLAIN = re.compile(r"[-+0-9.eE]*")
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
GROUPED = re.compile(
    r"[+-]?[1-9][0-9]{0,2}([., '\xa0\u202f])[0-9]{3}(\1[0-9]{3})*((?!\1)[.,][0-9]+)?"
)


class BadCell(ValueError):
    """A cell that cannot be read. The reader adds the file and the line to the message."""


class BadRow(BadCell):
    """A `BadCell` that also has the number of its line."""

    def __init__(self, row: int, cause: object) -> None:
        super().__init__(cause)
        self.row = row


class BadRows(BadCell):
    """A `BadCell` for some of the rows that were read at once, given as a mask."""

    def __init__(self, rows: Any, cause: object) -> None:
        super().__init__(cause)
        self.rows = rows


class Unsettled(BadCell):
    """A cell with two meanings. The cause names the flag that chooses.

    It ends a feed if it is in the first row, or within `fatal_for` lines of it.
    """

    def __init__(self, cause: object, fatal_for: int = 0) -> None:
        super().__init__(cause)
        self.fatal_for = fatal_for


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(_plain(cell)) is not None


def _plain(cell: str) -> str:
    cell = cell.replace("\u2212", "-")
    if not MAYBE_THOUSANDS.fullmatch(cell) and (grouped := GROUPED.fullmatch(cell)):
        cell = cell.replace(grouped[1], "")
    return cell.replace(",", ".")


@dataclass
class NumberReader:
    """Reads numbers. `1,250` has two meanings, so it needs the evidence of other cells."""

    delimiter: str
    decimal_commas: bool = False
    decimal_points: bool = False
    bare_integers: bool = False

    def learn(self, cells: Collection[str]) -> None:
        if self.decimal_points and self.bare_integers and "," not in "".join(cells):
            return
        for cell in cells:
            mark = max(cell.rfind(","), cell.rfind("."))
            if mark < 0:
                self.bare_integers |= cell.isdigit()
            elif cell[mark] == ".":
                self.decimal_points = self.decimal_points or _proves_its_mark(cell, ".")
            elif not self.decimal_commas:
                presumed = self.delimiter == ";" and is_number(cell)
                self.decimal_commas = presumed or _proves_its_mark(cell, ",")

    def plain(self, cells: Collection[str]) -> list[float] | None:
        """As `number` for each, and quicker. None unless all are empty or plainly written."""
        with suppress(ValueError):
            if not self.decimal_commas and PLAIN.fullmatch("".join(cells)):
                numbers = [float(cell or "nan") for cell in cells]
                return None if math.inf in numbers or -math.inf in numbers else numbers
        return None

    def number(self, cell: str) -> float:
        """NaN stands for an empty cell or a usual mark of one."""
        plain = NUMBER.fullmatch(cell) or NUMBER.fullmatch(_plain(cell))
        if not plain or not math.isfinite(value := float(plain[0])):
            if is_missing(cell):
                return math.nan
            raise BadCell(f"is '{cell[:80]}', which is not a number")
        doubtful = self.decimal_commas
        if "," in cell:
            doubtful = self.decimal_points or not self.decimal_commas
        if doubtful and MAYBE_THOUSANDS.fullmatch(cell.replace("\u2212", "-")):
            raise _two_meanings(cell)
        return value

    def total(self, cell: str) -> float:
        """A whole number, as a counter shows it. One that is missing is -1."""
        if MAYBE_THOUSANDS.fullmatch(cell) and self.bare_integers:
            if "." in cell or self.decimal_commas:
                raise _two_meanings(cell)
            cell = cell.replace(",", "")
        value = self.number(cell)
        if value > 0 and not value.is_integer():
            raise BadCell(f"is '{cell}', but a count is a whole number from 0, or -1 if missing")
        return value if value.is_integer() else -1

    def count(self, cell: str) -> float:
        """A whole number of people. One below 0, from a counter that is down or adrift, is NaN."""
        if (value := self.total(cell)) > COUNT.most:
            raise BadCell(f"is '{cell}', over the limit of {COUNT.most:,.0f} {COUNT.what}")
        return math.nan if value < 0 else value


def looks_grouped(cells: Iterable[str]) -> bool:
    """Whether a column runs like 998, 999, 1.000, where the point may separate thousands."""
    marked = [cell for cell in cells if not is_missing(cell)]
    longer = [cell for cell in marked if not cell.lstrip("-").isdigit()]
    return 0 < len(longer) < len(marked) and all(map(MAYBE_THOUSANDS.fullmatch, longer))


def _proves_its_mark(cell: str, mark: str) -> bool:
    doubtful = MAYBE_THOUSANDS.fullmatch(cell.replace("\u2212", "-"))
    return cell.count(mark) == 1 and not doubtful and is_number(cell)


def _two_meanings(cell: str) -> BadCell:
    return BadCell(
        f"is '{cell}', which could have a decimal mark or a thousands separator; "
        "save the file with decimal points, and no separators"
    )
