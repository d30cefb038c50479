"""Tables of what is known about each person: `id` and any columns of `agents.csv`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from ppl_abm.errors import InputError
from ppl_abm.files.cells import is_missing
from ppl_abm.files.tables import Table


def known_values(
    table: Table, attributes: Sequence[str], labels: Mapping[str, Sequence[str]]
) -> dict[str, dict[str, float]]:
    """Values by id and attribute, with labels as indices. An empty cell is left to be inferred."""
    ids = table.labels("id")
    known: dict[str, dict[str, float]] = {}
    for row, person in enumerate(ids):
        if not person or person in known:
            raise table.fault(row, f"id {person} appears twice" if person else "the id is empty")
        known[person] = {}
    allowed = {name.lower(): name for name in ("entry_time", *attributes)}
    for column in [name for name in table.columns if name != "id"]:
        if column not in allowed:
            choices = ", ".join(allowed.values())
            raise InputError(f"{table.path}: unknown column '{column}'; the model has {choices}")
        name = allowed[column]
        values = _indices(table, column, labels[name]) if name in labels else table.numbers(column)
        for person, value in zip(ids, values, strict=True):
            if not math.isnan(value):
                known[person][name] = float(value)
    return known


def _indices(table: Table, column: str, names: Sequence[str]) -> list[float]:
    indices = []
    for row, label in enumerate(table.labels(column)):
        if label not in names and not is_missing(label):
            raise table.fault(row, f"{column} is '{label}', not one of {', '.join(names)}")
        indices.append(names.index(label) if label in names else math.nan)
    return indices
