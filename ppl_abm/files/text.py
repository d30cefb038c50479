"""Reading whole files."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

from ppl_abm.errors import InputError, warn
from ppl_abm.limits import FILE_BYTES

PathLike = str | os.PathLike[str]

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
UNDECODED = re.compile("[\udc80-\udcff]")
# The five bytes that Windows-1252 leaves out keep their numbers, so no two names become one.
WINDOWS = {0xDC00 + n: bytes([n]).decode("cp1252", "ignore") or chr(n) for n in range(128, 256)}
NOT_UTF8 = "is not UTF-8; read as Windows-1252. If names look wrong, save it as UTF-8"
FENCE = "```"


def read_text(path: PathLike) -> str:
    """The text of a file that is not empty, however it is encoded, with Unix line ends."""
    text = decoded(read_bytes(path), path)
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty")
    return text


def read_bytes(path: PathLike) -> bytes:
    try:
        FILE_BYTES.check(Path(path).stat().st_size, path)
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def decoded(data: bytes, name: object) -> str:
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError:
        text = data.decode(errors="surrogateescape").translate(WINDOWS)
        if "\0" not in text:
            warn(f"{name} {NOT_UTF8}")
    if "\0" in text:
        raise InputError(f"{name}: not a text file")
    # macOS stores an accented letter as two characters.
    text = unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a"))
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return re.sub(f"(?m)^{FENCE}.*", "", text) if text.startswith(FENCE) else text


def encoding_of(data: bytes) -> str:
    for mark, encoding in MARKS:
        if data.startswith(mark):
            return encoding
    if len(data) >= 4 and not any(data[1:4:2]) and all(data[0:4:2]):
        return "utf-16-le"
    if len(data) >= 4 and not any(data[0:4:2]) and all(data[1:4:2]):
        return "utf-16-be"
    return "utf-8"
