"""The files in a folder or an archive. Nothing is unpacked to disk."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from ppl_abm.errors import InputError
from ppl_abm.files.text import PathLike, read_bytes
from ppl_abm.limits import ARCHIVE_BYTES, ARCHIVE_FILES

Entry = tuple[str, int, Callable[[], bytes] | None]
"""A name, the size it claims, and how to read it if it is a plain file."""

ZIP = (b"PK\x03\x04", b"PK\x05\x06")
PACKED: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9]": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
BLOCK = 1 << 22
# A password and an unknown method of compression are both RuntimeErrors to zipfile.
DAMAGE = (OSError, EOFError, RuntimeError, UnicodeError, zlib.error, lzma.LZMAError)


def is_archive(data: bytes) -> bool:
    return data.startswith(ZIP) or _is_tar(data) or any(re.match(mark, data) for mark in PACKED)


def is_workbook(data: bytes) -> bool:
    with (
        suppress(*DAMAGE, ValueError, zipfile.BadZipFile),
        zipfile.ZipFile(io.BytesIO(data)) as archive,
    ):
        return "xl/workbook.xml" in archive.namelist()
    return False


def in_folder(folder: PathLike) -> dict[str, bytes]:
    """The files directly in it, and in folders within it that are named as `date=2024-03-14` is."""
    try:
        entries = (
            (path.relative_to(folder).as_posix(), path.stat().st_size, partial(read_bytes, path))
            for path in _files_in(Path(folder))
        )
        return _read(_listed_first(entries, folder), folder)
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None


def _files_in(folder: Path) -> Iterator[Path]:
    for path in folder.iterdir():
        if path.is_file():
            yield path
        elif "=" in path.name and path.is_dir() and not path.is_symlink():
            yield from _files_in(path)


def in_archive(data: bytes, name: str) -> dict[str, bytes]:
    try:
        return _read(_zipped(data, name) if data.startswith(ZIP) else _streamed(data, name), name)
    except (*DAMAGE, zipfile.BadZipFile, tarfile.TarError) as error:
        raise InputError(f"{name}: not a text file, nor an archive that opens: {error}") from None


def _read(entries: Iterable[Entry], where: object) -> dict[str, bytes]:
    files: dict[str, bytes] = {}
    for name, _, read in _within_limits(entries, where):
        parts = PurePosixPath(name).parts
        if read and parts and not parts[-1].startswith(".") and "__MACOSX" not in parts:
            if name in files:
                raise InputError(f"{where}: holds {name} twice")
            files[name] = read()
    return files


def _within_limits(entries: Iterable[Entry], where: object) -> Iterator[Entry]:
    total = 0
    for count, entry in enumerate(entries, start=1):
        total += entry[1]
        ARCHIVE_FILES.check(count, where)
        ARCHIVE_BYTES.check(total, where)
        yield entry


def _listed_first(entries: Iterable[Entry], where: object) -> list[Entry]:
    """So that too much is refused before any is read."""
    return list(_within_limits(entries, where))


def _zipped(data: bytes, name: str) -> Iterator[Entry]:
    def read(member: zipfile.ZipInfo) -> bytes:
        with archive.open(member) as file:
            return file.read(member.file_size + 1)  # a plain read() would not stop at a false size

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            raise InputError(
                f"{name}: OpenDocument, or an Office file other than .xlsx; save it as CSV"
            )
        members = (member for member in archive.infolist() if not member.is_dir())
        entries = ((member.filename, member.file_size, partial(read, member)) for member in members)
        yield from _listed_first(entries, name)


def _streamed(data: bytes, name: str) -> Iterator[Entry]:
    unpack = next((opener for mark, opener in PACKED.items() if re.match(mark, data)), None)
    with unpack(io.BytesIO(data)) if unpack else io.BytesIO(data) as stream:
        is_tar = _is_tar(stream.read(tarfile.BLOCKSIZE))
        stream.seek(0)
        if not is_tar:
            yield "contents", 0, partial(_whole, stream, name)
            return
        with tarfile.open(fileobj=stream, mode="r:") as archive:
            for member in archive:
                file = archive.extractfile(member) if member.isfile() else None
                yield member.name, member.size, file.read if file else None


def _whole(stream: Any, name: str) -> bytes:
    """A compressed file claims no size. Measuring it first keeps a huge one out of memory."""
    size = 0
    while block := stream.read(BLOCK):
        size += len(block)
        ARCHIVE_BYTES.check(size, name)
    stream.seek(0)
    return bytes(stream.read())


def _is_tar(data: bytes) -> bool:
    return data[257:262] == b"ustar" and b"\0" in data[:257]
