"""Gives each id or name one spelling, so that scenes and files agree on it."""

import re
import unicodedata

# A spreadsheet passes over white space. Text that looks escaped is escaped again, to come back.
FORMULA = re.compile(r"'*(?:\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r])")
WHOLE_WITH_ZEROS = re.compile(r"(-?[0-9]+)(?!,000$)[.,]0+")  # 1,000 is not 1
SCIENTIFIC = re.compile(r"-?[0-9](\.[0-9]+)?[eE]\+0[0-9]")  # as MATLAB saves whole numbers


def label(cell: str) -> str:
    """An id or a name as it was written, except that `7.0` is `7`."""
    if cell.isascii() and cell.isdigit():
        return cell
    cell = unicodedata.normalize("NFC", cell)  # macOS stores an accented letter as two characters
    if cell.startswith("'"):
        return cell[1:] if FORMULA.match(cell, 1) else cell  # undoes `csv_writing.escaped`
    if SCIENTIFIC.fullmatch(cell) and float(cell).is_integer():
        return str(int(float(cell)))
    whole = WHOLE_WITH_ZEROS.fullmatch(cell)
    return whole[1] if whole else cell
