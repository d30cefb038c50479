"""Reads tables of what is known about each person: `id` and any columns of `agents.csv`."""

import math
import re
from collections.abc import Mapping, Sequence

from ppl_abm.errors import InputError
from ppl_abm.files.cells import is_missing
from ppl_abm.readings.columns import NOTES
from ppl_abm.readings.tables import Table


def known_values(
    table: Table,
    attributes: Sequence[str],
    labels: Mapping[str, Sequence[str]],
    together: str | None = None,
) -> dict[str, dict[str, float]]:
    """Values by id and attribute, with labels as indices. An empty cell is left to be inferred.

    The column `together`, unless it is an attribute, names groups in any way.
    """
    ids = table.labels("id")
    known: dict[str, dict[str, float]] = {}
    for row, person in enumerate(ids):
        if not person or person in known:
            raise table.fault(row, f"id {person} appears twice" if person else "the id is empty")
        known[person] = {}
    grouping = [together] if together and together not in attributes else []
    for name, column in _columns(table, ("entry_time", *attributes, *grouping)).items():
        if name in grouping:
            labels = {
                **labels,
                name: sorted({n for n in table.labels(column) if not is_missing(n)}),
            }
        values = _indices(table, column, labels[name]) if name in labels else table.numbers(column)
        for person, value in zip(ids, values, strict=True):
            if not math.isnan(value):
                known[person][name] = float(value)
    return known


def is_note(column: str) -> bool:
    return re.fullmatch(NOTES, _bare(column)) is not None


def _columns(table: Table, attributes: Sequence[str]) -> dict[str, str]:
    """The column of each attribute that has one. `Entry time` is `entry_time`."""
    allowed = {_bare(name): name for name in attributes}
    found: dict[str, str] = {}
    for column in table.columns:
        if name := allowed.get(_bare(column)):
            if found.setdefault(name, column) != column:
                raise InputError(f"{table.path}: '{found[name]}' and '{column}' are one attribute")
        elif column != "id" and not is_note(column):
            choices = ", ".join(allowed.values())
            raise InputError(f"{table.path}: unknown column '{column}'; the model has {choices}")
    return found


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _indices(table: Table, column: str, names: Sequence[str]) -> list[float]:
    indices: list[float] = []
    for row, label in enumerate(table.labels(column)):
        alike = [label] if label in names else [n for n in names if n.lower() == label.lower()]
        if len(alike) != 1 and not is_missing(label):
            raise table.fault(row, f"{column} is '{label}', not one of {', '.join(names)}")
        indices.append(names.index(alike[0]) if len(alike) == 1 else math.nan)
    return indices
