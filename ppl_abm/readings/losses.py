"""Counts the rows that a feed cannot use. A file with such a row is refused instead."""

from ppl_abm.errors import InputError, warn
from ppl_abm.files.cells import Unsettled

MALFORMED, LATE, SKIPPED, LEFT_OUT = "malformed", "late", "skipped", "left_out"


class Losses:
    def __init__(self, name: str) -> None:
        self.name, self.counts = name, dict.fromkeys((MALFORMED, LATE, SKIPPED, LEFT_OUT), 0)
        self.first_row = 0
        """The line of the first row that could be read, or of the one that is being tried."""
        self._said: set[str] = set()

    def add(self, kind: str, line: int | None, cause: object, rows: int = 1) -> None:
        """The first of each kind is named in a warning."""
        if isinstance(cause, Unsettled) and line and line <= self.first_row + cause.fatal_for:
            raise InputError(f"{self.name}, line {line}: {cause}")  # the rest would go the same way
        self.counts[kind] += rows
        if kind in (MALFORMED, LATE):
            self.say(kind, line, f"{cause}; {kind} rows are counted and skipped")
        elif cause:
            self.say(str(cause), line, f"{cause}; any more are only counted")

    def say(self, topic: str, line: int | None, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            warn(f"{self.name}{f', line {line}' if line else ''}: {message}")


class Unheard(Losses):
    """For a look at rows that will be read again."""

    def say(self, topic: str, line: int | None, message: str) -> None:
        pass
