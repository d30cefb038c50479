"""Telling what a file is from its content, never from its name."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

from ppl_abm.errors import InputError
from ppl_abm.files.archives import is_archive
from ppl_abm.files.text import FENCE, PathLike, encoding_of

HEAD = 8192
SQLITE = b"SQLite format 3\0"
NOT_READ = {b"PAR1": "Parquet", b"\x89HDF": "HDF5", b"\xd0\xcf\x11\xe0": "Excel"}
TEXTS = {
    "geojson": re.compile(r"(//.*\s+)*+\{\s*\""),
    "wkt": re.compile(
        r"(?i)(#.*\s+)*+[\"']?(SRID=\d+;)?((MULTI)?POLYGON|GEOMETRYCOLLECTION)\s*[ZM]*\s*(\(|EMPTY)"
    ),
    "graphml": re.compile(r"(?s)(?=<).*<graphml"),
}
NOT_READINGS = {"wkt": "a floor plan", "geojson": "JSON, such as a floor plan", "graphml": "roads"}


def content_of(data: bytes, name: object) -> str:
    """`archive`, `jupedsim`, one of `TEXTS`, or else `table`."""
    if data.startswith(SQLITE):
        return "jupedsim"
    if is_archive(data):
        return "archive"
    for mark, kind in NOT_READ.items():
        if data.startswith(mark):
            raise InputError(f"{name}: {kind} is not read; save it as CSV, or open it with pandas")
    text = data[:HEAD].decode(encoding_of(data), errors="ignore").lstrip("\ufeff \t\r\n")
    text = re.sub(rf"\A{FENCE}.*\s*", "", text)
    return next((kind for kind, start in TEXTS.items() if start.match(text)), "table")


def content_at(path: PathLike) -> str:
    """A pipe can be read only once, so it is taken for a table, as is what cannot be opened."""
    with suppress(OSError):
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                return content_of(file.read(HEAD), path)
    return "table"
