"""Writes CSV that a spreadsheet can open without running any cell as a formula."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

from ppl_abm.files.cells import NUMBER
from ppl_abm.files.labels import FORMULA

ROWS_AT_ONCE = 100_000


def escaped(label: str) -> str:
    """Text that a spreadsheet will not run as a formula. Reading it back undoes this."""
    safe = label.isalnum() or not FORMULA.match(label) or NUMBER.fullmatch(label)
    return label if safe else "'" + label


def all_escaped(labels: Sequence[str]) -> list[str]:
    """`escaped` for many labels. One check usually clears a whole crowd's ids."""
    return list(labels if "".join(labels).isalnum() else map(escaped, labels))


def write_table(path: Path, table: Any) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        print_table(table, file)


def print_table(table: Any, file: TextIO) -> None:
    """Write a pandas table as CSV, with its text escaped."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(escaped(str(name)) for name in table.columns)
    for start in range(0, len(table), ROWS_AT_ONCE):
        part = table.iloc[start : start + ROWS_AT_ONCE]
        writer.writerows(zip(*(_safe(column) for _, column in part.items()), strict=True))


def _safe(column: Any) -> list[Any]:
    known = column.astype(object).where(column.notna(), "") if column.dtype == "Int64" else column
    values: list[Any] = known.tolist()
    if column.dtype.kind in "iufb":
        return values
    return [escaped(value) if isinstance(value, str) else value for value in values]
