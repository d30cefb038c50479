"""A table that others can read while it grows, and that can be cut back to an earlier length."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ppl_abm.errors import InputError
from ppl_abm.running.protocol import Row


class GrowingTable:
    def __init__(self, path: Path, length: int) -> None:
        """Open a table whose first `length` bytes are sound. The rest go at the first change."""
        if not path.is_file() or path.stat().st_size < length:
            raise InputError(f"{path} has lost rows since the run stopped; use --overwrite")
        self.path, self.length = path, length
        self._file = path.open("rb+", buffering=0)

    @staticmethod
    def create(path: Path, columns: Sequence[str]) -> GrowingTable:
        return GrowingTable(path, path.write_bytes(_encoded([tuple(columns)])))

    def append(self, rows: Iterable[Row]) -> None:
        """The rows reach the file at once, and all of them or none."""
        data = memoryview(_encoded(rows))
        self._file.seek(self.length)
        try:
            written = 0
            while written < len(data):
                written += self._file.write(data[written:])
            self.length += written
        except OSError:
            self.cut()
            raise

    def cut(self) -> None:
        self._file.truncate(self.length)

    def rows(self) -> Iterator[list[str]]:
        """The sound rows below the header, as text."""
        with self.path.open("rb") as file:
            end = self.length
            lines = iter(lambda: file.readline(end - file.tell()).decode(), "")
            reader = csv.reader(lines)
            next(reader)
            yield from reader

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


def _encoded(rows: Iterable[Row]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
