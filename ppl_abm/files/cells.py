"""What the text of one cell means. Files and live feeds share these rules."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from ppl_abm.limits import COUNT

MISSING = {"", "?", "nan", "na", "n/a", "#n/a", "null", "none"}
NO_NAME = {"", "?", "nan"}  # fewer than for numbers, since NA can be someone's initials

NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
GROUPED = re.compile(
    r"[+-]?[1-9][0-9]{0,2}([., '\xa0\u202f])[0-9]{3}(\1[0-9]{3})*((?!\1)[.,][0-9]+)?"
)


class BadCell(ValueError):
    """A cell that cannot be read. The reader adds the file and the line to the message."""


class BadRow(BadCell):
    """A `BadCell` that also has the number of its row or line, among many read at once."""

    def __init__(self, row: int, cause: object) -> None:
        super().__init__(cause)
        self.row = row


class Unsettled(BadCell):
    """A cell with two meanings. The cause names the flag that chooses."""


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

    def learn(self, cells: Iterable[str]) -> None:
        for cell in cells:
            mark = max(cell.rfind(","), cell.rfind("."))
            if mark < 0:
                self.bare_integers |= cell.isdigit()
            elif cell[mark] == ".":
                self.decimal_points = self.decimal_points or _proves_its_mark(cell, ".")
            elif not self.decimal_commas:
                presumed = self.delimiter == ";" and is_number(cell)
                self.decimal_commas = presumed or _proves_its_mark(cell, ",")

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

    def count(self, cell: str) -> float:
        """A whole number of people. One below 0, from a counter that is down or adrift, is NaN."""
        if MAYBE_THOUSANDS.fullmatch(cell) and self.bare_integers:
            if "." in cell or self.decimal_commas:
                raise _two_meanings(cell)
            cell = cell.replace(",", "")
        value = self.number(cell)
        if value < 0 or math.isnan(value):
            return math.nan
        if not value.is_integer():
            raise BadCell(f"is '{cell}', but a count is a whole number from 0, or -1 if missing")
        if value > COUNT.most:
            raise BadCell(f"is '{cell}', over the limit of {COUNT.most:,.0f} {COUNT.what}")
        return value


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
