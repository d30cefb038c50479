"""The whole lines of a stream as they arrive, and the silences between them."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from ppl_abm.errors import InputError, warn
from ppl_abm.files.contents import content_of, refuse_xml
from ppl_abm.files.text import NOT_UTF8, UNDECODED, WINDOWS, encoding_of
from ppl_abm.readings.feeds.silences import Silence, silences
from ppl_abm.readings.messages import LONGEST_MESSAGE, Indented

CHUNK = 65_536
LINE_END = re.compile(r"\r*\n|\r")


class Lines(NamedTuple):
    first: int
    """The number of the first."""
    texts: list[str]
    cut: bool = False
    """Whether the stream ended without ending the last."""


def lines_in(stream: BinaryIO, name: str) -> Iterator[Lines | Silence]:
    """An overlong line is cut, but stays long enough to refuse."""
    rest, after_return, number, warned, indented = "", False, 1, False, Indented()

    def tidied(lines: list[str]) -> list[str]:
        nonlocal warned
        if not (text := "".join(lines)).isascii() or "\x1a" in text:
            if UNDECODED.search(text) and not warned:
                warned = True
                warn(f"{name} {NOT_UTF8}")
            lines = [line.translate(WINDOWS).lstrip("\ufeff").rstrip("\x1a") for line in lines]
            lines = [unicodedata.normalize("NFC", line) for line in lines]
        return indented.joined(lines)

    for piece in filter(None, _text(stream, name)):
        if isinstance(piece, Silence):
            yield piece._replace(mid_line=bool(rest))
            continue
        text = rest + (piece.removeprefix("\n") if after_return else piece)
        *lines, rest = LINE_END.split(text) if "\r" in text else text.split("\n")
        if lines:
            yield Lines(number, tidied(lines))
        number, rest = number + len(lines), rest[: LONGEST_MESSAGE + 1]
        after_return = piece.endswith("\r")
    if rest:
        yield Lines(number, tidied([rest]), cut=True)


def _text(stream: BinaryIO, name: str) -> Iterator[str | Silence]:
    """Decode a stream as its bytes arrive, without waiting for a buffer to fill."""
    read = getattr(stream, "read1", stream.read)
    data = b""
    while len(data) < 4 and (more := read(CHUNK)):
        data += more
    if content_of(data, name) in ("archive", "jupedsim", "parquet", "xlsx"):
        raise InputError(f"{name}: a feed is lines of text; give this file by its name")
    encoding = encoding_of(data)
    refuse_xml(data.decode(encoding, errors="ignore").lstrip("\ufeff"), name)
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    while data:
        yield decoder.decode(data)
        yield from silences(stream)
        data = read(CHUNK)
    yield decoder.decode(b"", final=True)
