"""Reads JSON messages. Nested fields get dotted names, and each object in a list is a row."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_abm.files.cells import BadCell
from ppl_abm.readings.splitting import as_text

Texts = dict[str, list[str]]
"""The cells of each field."""
Owners = NDArray[np.intp]

ARRAY = re.compile(r"\s*\[\s*\{")
MESSAGE = re.compile(r'\s*(\[\s*)?\{\s*"')
LONGEST_VECTOR = 4  # a point or a box; longer lists of numbers are embeddings and masks
MOST_FIELDS, DEEPEST = 2000, 20
LONGEST_MESSAGE = 10_000_000  # characters; one may list a whole crowd
ABSENT, NULL, EMPTY_LIST = "", "?", "[]"

# Numbers stay as they were written, so that the rules for a table's cells apply to them.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def parse_message(text: str) -> Any:
    text = text.strip().removesuffix(",").rstrip()
    try:
        message, end = _DECODER.raw_decode(text)
    except (ValueError, RecursionError) as error:
        raise BadCell(f"is not valid JSON: {getattr(error, 'msg', 'nested too deep')}") from None
    if end < len(text):
        raise BadCell("is not valid JSON: Extra data")
    if not isinstance(message, dict | list):
        raise BadCell("is not a JSON object")
    return message


class Indented:
    """Puts each message that was printed over several lines on its last, and blanks the others."""

    def __init__(self) -> None:
        self._held: list[str] = []
        self._size = 0

    def joined(self, lines: list[str]) -> list[str]:
        return [*map(self._joined, lines)] if self._held or "{" in lines or "[" in lines else lines

    def _joined(self, line: str) -> str:
        opens = line in ("{", "[")
        if not (opens or self._held):
            return line
        inside = line[:1] in ' \t"' and self._size < LONGEST_MESSAGE
        self._held += [] if opens else [line]
        self._size += len(line) + 1
        if inside:
            return ""
        whole, self._held, self._size = " ".join(self._held), [line] * opens, 0
        return whole


def names_in(value: Any, depth: int = 0) -> tuple[str, ...]:
    """The keys of a message at any depth, and `EMPTY_LIST` if it has one. Lists are sampled."""
    if type(value) is list:
        return names_in(value[0], depth + 1) if value and depth < DEEPEST else (EMPTY_LIST,)
    names = tuple(value) if type(value) is dict and depth < DEEPEST else ()
    for name in names:
        if type(value[name]) is not str:
            names += names_in(value[name], depth + 1)
    return names


def fields_of(value: Any, name: str = "", depth: int = 0) -> Iterator[tuple[str, str]]:
    """Each field of a message with its cell, once for every object that has it."""
    if _lists_objects(value):
        for part in value if depth < DEEPEST else ():
            yield from fields_of(part, name, depth + 1)
    elif type(value := _by_place(value)) is dict:
        for key in _current(value) if depth < DEEPEST else ():
            yield from fields_of(value[key], _inner(name, key), depth + 1)
    else:
        yield name, _cell(value)


def flattened(
    values: list[Any], along: str, name: str = "", depth: int = 0
) -> tuple[Texts, Owners | None]:
    """A row for each object in the lists that lead to the field `along`, a field at a time.

    It also gives the value that each row came from, unless each gave one row.
    """
    kinds = set(map(type, values))
    if kinds == {str} or depth > DEEPEST:
        return {name: values} if depth <= DEEPEST else {}, None
    if list in kinds:
        if along.startswith(name and f"{name.lower()}.") and any(map(_lists_objects, values)):
            parts = [each if _lists_objects(each) else [each] for each in values]
            cells, inner = flattened([*chain.from_iterable(parts)], along, name, depth + 1)
            outer = np.arange(len(parts)).repeat([*map(len, parts)])
            return cells, outer if inner is None else outer[inner]
        values, kinds = [*map(_by_place, values)], kinds - {list} | {dict}
    texts: Texts = {}
    if kinds != {dict}:
        own = [ABSENT if type(each) is dict else _cell(each) for each in values]
        texts = {name: own} if any(own) else {}
        values = [each if type(each) is dict else {} for each in values]
    owners = None
    for key in islice(_current(chain.from_iterable(values)), MOST_FIELDS + 1):
        field = [each.get(key, ABSENT) for each in values]
        if ABSENT in field:
            field = [NULL if each.get(key) == "" else each.get(key, ABSENT) for each in values]
        cells, inner = flattened(field, along, _inner(name, key), depth + 1)
        if inner is not None:
            rows, owners = inner.tolist(), inner if owners is None else owners[inner]
            values = [values[row] for row in rows]
            texts = {n: [column[row] for row in rows] for n, column in texts.items()}
        texts |= cells
    return texts, owners


def _current(keys: Iterable[str]) -> Iterable[str]:
    """A message that reports a change, as Frigate's do, repeats the last one as `before`."""
    distinct = dict.fromkeys(keys)
    return [key for key in distinct if key != "before"] if "after" in distinct else distinct


def _inner(name: str, key: str) -> str:
    return f"{name}.{key.strip()}" if name else key.strip()


def _lists_objects(value: Any) -> bool:
    return type(value) is list and any(type(part) in (dict, list) for part in value)


def _by_place(value: Any) -> Any:
    if type(value) is not list:
        return value
    short = len(value) <= LONGEST_VECTOR and not _lists_objects(value)
    return {str(place): part for place, part in enumerate(value)} if short else {}


def _cell(value: Any) -> str:
    return NULL if value is None else as_text(value)
