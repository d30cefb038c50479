"""A table that others can read while it grows, and that can be cut back to an earlier length."""

from __future__ import annotations

import csv
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from ppl_abm.errors import InputError
from ppl_abm.files.outputs import sync, write_files
from ppl_abm.runs.blocks import Block, Row, encoded

BLOCK = 2**20
Spans = list[tuple[int, int]]


class End(NamedTuple):
    length: int
    check: int
    """The CRC-32 of the first `length` bytes, which is extended as the table grows."""


def end_of(path: Path, length: int) -> End:
    check = 0
    with path.open("rb") as file:
        while block := file.read(min(BLOCK, length - file.tell())):
            check = zlib.crc32(block, check)
    return End(length, check)


class GrowingTable:
    def __init__(self, path: Path, length: int) -> None:
        """Open a table whose first `length` bytes are valid. Later ones will be overwritten."""
        if not path.is_file() or path.stat().st_size < length:
            raise InputError(f"{path} has lost rows since the run stopped; use --overwrite")
        self.path, self.end = path, end_of(path, length)
        self._file = path.open("rb+", buffering=0)

    @staticmethod
    def create(path: Path, columns: Sequence[str]) -> GrowingTable:
        header = encoded([tuple(columns)])
        write_files(path.parent, {path.name: header}, "track")
        return GrowingTable(path, len(header))

    @property
    def length(self) -> int:
        return self.end.length

    def append(self, rows: Sequence[Row] | Block) -> None:
        """Write the rows to the file now: all of them or, on an error, none."""
        if not rows:
            return
        data = memoryview(encoded(rows))
        self._file.seek(self.length)
        try:
            written = 0
            while written < len(data):
                written += self._file.write(data[written:])
            self.end = End(self.length + written, zlib.crc32(data, self.end.check))
        except OSError:
            self.cut()
            raise

    def after_header(self) -> End:
        with self.path.open("rb") as file:
            return end_of(self.path, len(file.readline()))

    def cut(self) -> None:
        self._file.truncate(self.length)

    def rows(self) -> Iterator[list[str]]:
        """The valid rows below the header, as text."""
        return (row for row, _ in self.rows_and_ends())

    def rows_and_ends(self) -> Iterator[tuple[list[str], int]]:
        with self.path.open("rb") as file:
            end = self.length
            lines = iter(lambda: file.readline(end - file.tell()).decode(), "")
            reader = csv.reader(lines)
            next(reader)
            yield from ((row, file.tell()) for row in reader)

    def copy(self, spans: Spans, path: Path) -> End:
        """Write these ranges of its bytes to another file."""
        with path.open("wb") as file:
            for start, end in spans:
                self._file.seek(start)
                while block := self._file.read(min(BLOCK, end - self._file.tell())):
                    file.write(block)
        sync(path)
        return end_of(path, path.stat().st_size)

    @contextmanager
    def released(self) -> Iterator[None]:
        """Windows cannot replace a file that is open."""
        self.close()
        try:
            yield
        finally:
            self._file = self.path.open("rb+", buffering=0)

    def is_intact(self) -> bool:
        """Whether the file on disk still holds exactly what this object wrote."""
        whole = self.path.is_file() and self.path.stat().st_size == self.length
        return whole and end_of(self.path, self.length) == self.end

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()
