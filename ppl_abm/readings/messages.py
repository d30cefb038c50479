"""Reads JSON Lines. Nested fields get dotted names, and a list of objects gives a row for each."""

import json
import re
from typing import Any

from ppl_abm.files.cells import BadCell
from ppl_abm.readings.splitting import as_text

Record = dict[str, str]
"""One row's cells, by column."""

MESSAGE = re.compile(r'\s*(\[\s*)?\{\s*"')
LONGEST_VECTOR = 4  # a point or a box; longer lists of numbers are embeddings and masks
MOST_FIELDS = 2000

# Numbers stay as they were written, so that the rules for a table's cells apply to them.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def parse_message(text: str) -> Any:
    try:
        message = _DECODER.decode(text.strip().removesuffix(","))
    except (ValueError, RecursionError) as error:
        raise BadCell(f"is not valid JSON: {getattr(error, 'msg', 'nested too deep')}") from None
    if not isinstance(message, dict | list):
        raise BadCell("is not a JSON object")
    return message


def records(message: Any, along: str | None = None) -> list[Record]:
    """A row for each object in the lists that lead to the column `along`, or in all lists."""
    try:
        return _records(message, "", along)
    except RecursionError:
        raise BadCell("is nested too deep") from None


def _records(value: Any, name: str, along: str | None) -> list[Record]:
    own: Record = {}
    inner: list[Record] = []
    _gather(value, name, along, own, inner)
    return [own | record for record in inner] or [own]


def _gather(value: Any, name: str, along: str | None, own: Record, inner: list[Record]) -> None:
    lead = name and name + "."
    if isinstance(value, dict):
        for key, part in value.items():
            _gather(part, lead + key.strip(), along, own, inner)
    elif not isinstance(value, list):
        own[name] = "" if value is None else as_text(value)
    elif any(isinstance(part, dict | list) for part in value):
        if along is None or along.startswith(lead.lower()):
            inner.extend(record for part in value for record in _records(part, name, along))
    elif len(value) <= LONGEST_VECTOR:
        for place, part in enumerate(value):
            _gather(part, f"{lead}{place}", along, own, inner)
