"""Holds rows by column, and writes them as CSV faster than the `csv` module does."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_abm.readings.splitting import Cells, Column

Row = tuple[Any, ...]
Bytes = NDArray[np.bytes_]

MANY = 64  # rows, from which whole columns are quicker to write than single cells
WIDEST = 200  # characters; every cell of a column takes the room of its longest
QUOTED = re.compile('[,"\r\n]')


class Block:
    """`size` rows. A column is an array of floats, `Cells` of text, or one value for all."""

    def __init__(self, size: int, *columns: Column | float | str) -> None:
        self.size, self.columns = size, columns

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[Row]:
        return zip(*map(self._values, self.columns), strict=True)

    def _values(self, column: Column | float | str) -> Iterable[Any]:
        if isinstance(column, Cells):
            return map(column.distinct.__getitem__, column.codes.tolist())
        return column.tolist() if isinstance(column, np.ndarray) else repeat(column, self.size)


def text_column(texts: Sequence[str]) -> Cells:
    return Cells(np.arange(len(texts)), list(texts))


def encoded(rows: Iterable[Row]) -> bytes:
    """The rows in UTF-8, byte for byte as the `csv` module would write them."""
    if isinstance(rows, Block) and len(rows) >= MANY and all(map(_can_be_padded, rows.columns)):
        return _by_column(rows)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _can_be_padded(column: Column | float | str) -> bool:
    if isinstance(column, np.ndarray):
        return True
    texts = column.distinct if isinstance(column, Cells) else [str(column)]
    return max(map(len, texts)) <= WIDEST and "\0" not in "".join(texts)


def _by_column(block: Block) -> bytes:
    """Each part of a cell is padded with zero bytes to one width, and the padding is dropped."""
    parts: list[Bytes] = []
    for column in block.columns:
        if isinstance(column, Cells):
            parts.append(_texts(column.distinct)[column.codes])
        else:
            parts += _numbers(column) if isinstance(column, np.ndarray) else [_texts([str(column)])]
        parts.append(np.array(b","))
    parts[-1] = np.array(b"\n")
    rows = np.empty(len(block), [(str(at), part.dtype) for at, part in enumerate(parts)])
    for at, part in enumerate(parts):
        rows[str(at)] = part
    return rows.tobytes().translate(None, b"\0")


def _texts(texts: list[str]) -> Bytes:
    if QUOTED.search("".join(texts)):
        return np.array([encoded([(text, "")])[:-2] for text in texts])
    return np.array("\n".join(texts).encode().split(b"\n"))


def _numbers(values: NDArray[np.float64]) -> list[Bytes]:
    """As `repr`. A number of up to six decimals is looked up, three digits at a time."""
    size = np.abs(values)
    millionths = np.rint(np.fmin(size, 1e9) * 1e6)
    plain = (millionths / 1e6 == size) & (size < 1e9) & ((size >= 1e-4) | (size == 0))
    rest = np.where(plain, millionths, 0).astype(np.int64)
    groups: list[tuple[NDArray[np.int64], NDArray[np.bool_]]] = []
    while len(groups) < 3 or rest.any():
        higher = rest // 1000
        groups.append((rest - 1000 * higher, higher > 0))
        rest = higher
    (last, _), (first, _), *whole = groups
    units, upper, decimals, ending = _digits()
    negative = plain & np.signbit(values)
    parts = [
        *([np.array([b"", b"-"]).take(negative)] if negative.any() else []),
        *(upper.take(group + 1000 * inner) for group, inner in whole[:0:-1]),
        units.take(whole[0][0] + 1000 * whole[0][1]),
        decimals.take(first + 1000 * (last > 0)),
        ending.take(last),
    ]
    if plain.all():
        return parts
    for part in parts:
        part[~plain] = b""
    others = _texts([*map(repr, values[~plain].tolist())])
    parts.append(np.zeros(len(values), others.dtype))
    parts[-1][~plain] = others
    return parts


@cache
def _digits() -> list[Bytes]:
    """Three digits as units, as thousands or millions, as first decimals and as last. From 1000
    on they keep the zeros that the digits beside them need."""
    full = [f"{number:03}" for number in range(1000)]
    upper, ending = [each.lstrip("0") for each in full], [each.rstrip("0") for each in full]
    decimals = [f".{each or 0}" for each in ending + full]
    tables = ["0", *upper[1:], *full], upper + full, decimals, ending
    return [np.array(table, "S4") for table in tables]
