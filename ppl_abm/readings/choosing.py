"""Chooses the rows to read, by `--keep`, `--drop` and a format's own marks, and advises on it."""

import re
import shlex
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppl_abm.errors import InputError, warn
from ppl_abm.files.cells import NUMBER, is_missing
from ppl_abm.files.labels import label
from ppl_abm.files.options import ReadOptions, parse_choice
from ppl_abm.readings.columns import DATE_PARTS, NOT_IDS, SOURCE, column_at, plain_name, role_of
from ppl_abm.readings.losses import LEFT_OUT
from ppl_abm.readings.splitting import Cells
from ppl_abm.readings.tables import Table

YES, NO = frozenset({"1", "true", "yes"}), frozenset({"0", "false", "no"})
# -1, and the largest integers of 32 and 64 bits, which it becomes or which stand in for it.
NO_ID = frozenset({"-1", *(str(2**bits - 1) for bits in (31, 32, 63, 64))})
NO_ID |= {f"{float(2**bits):{form}}" for bits in (63, 64) for form in ("", ".0f", ".5e", ".14e")}
# Where one of these is a field too, `active` only means moving.
STILLNESS = ("stationary", "motionlesscount")
EVENTS = {"new", "update", "end"}
# The values by which a column of each name marks a row as not to be used.
MARKS = {
    "(is)?(lost|ignored?|tentative|unconfirmed|falsepositive)": YES,
    "(is)?(confirmed|active|activated|valid|considered)": NO,
    "(track|tracker|tracking)?(state|status)": frozenset(
        {"lost", "ignored", "tentative", "unconfirmed", "removed", "deleted"}
    ),
}
GROUPING = re.compile(
    r"(object|obj|agent)?(class|cls|label|type|category|kind|cam|camera|sensor|source|floor|storey"
    r"|story|level|deck)(id|name|no|number|index)?"
)
FLAGS = re.compile(
    "occluded|generated|interpolated|visibility|visible|stationary|motionlesscount|has[a-z]+"
)
PEOPLE = ("person", "pedestrian", "people", "human", "ped")
FEW, FEW_CLASSES = 8, 100  # groups in any column, and in one whose name says that it groups
STOREY = (2.2, 30.0)  # metres between heights that are floors, and not people's


@dataclass(frozen=True)
class Rule:
    column: str
    values: frozenset[str]
    keeps: bool = False
    mark: str | None = None
    """What the format means by these values. None for a user's own choice."""

    def passes(self, cell: str) -> bool:
        return (_spelling(cell) in self.values) == self.keeps


def _spelling(cell: str) -> str:
    text = unicodedata.normalize("NFKC", label(cell)).casefold().removesuffix(".")
    return text.rstrip("0") if "." in text and NUMBER.fullmatch(text) and "e" not in text else text


def _last_name(column: str) -> str:
    return plain_name(column.rpartition(".")[2])[0]


def rules_for(
    names: Sequence[str], roles: Mapping[str, str], options: ReadOptions, where: str
) -> tuple[Rule, ...]:
    """The user's rules, and then the format's marks. `--keep` on a column overrules its marks."""
    chosen: dict[tuple[str, bool], set[str]] = {}
    for flag, choices in (("keep", options.keep), ("drop", options.drop)):
        for name, values in (parse_choice(flag, choice) for choice in choices):
            alike = [column for column in names if plain_name(name)[0] == _last_name(column)]
            column = column_at(names, name) or (alike[0] if len(alike) == 1 else roles.get(name))
            if not column:
                has = ", ".join(filter(None, names))[:300]
                raise InputError(f"{where}: --{flag} names '{name}', but the columns are: {has}")
            chosen.setdefault((column, flag == "keep"), set()).update(map(_spelling, values))
    rules = [Rule(column, frozenset(values), keeps) for (column, keeps), values in chosen.items()]
    still = any(_last_name(column) in STILLNESS for column in names)
    marks = [
        Rule(column, values, mark="lost, ignored or unconfirmed")
        for column in names
        for pattern, values in MARKS.items()
        if column not in roles.values() and re.fullmatch(pattern, _last_name(column))
        if not (still and _last_name(column).endswith("active"))
    ]
    marks += (
        [Rule(roles["id"], NO_ID, mark="unconfirmed (id -1, or the largest integer)")]
        if "id" in roles
        else []
    )
    return (*rules, *(mark for mark in marks if (mark.column, True) not in chosen))


def passing(table: Table, rule: Rule) -> NDArray[np.bool_]:
    cells = table.cells(rule.column)
    if (
        rule.values == NO_ID
        and "-1" not in "".join(ids := cells.distinct)
        and max(map(len, ids), default=0) < 10
    ):
        return np.full(len(cells.codes), not rule.keeps)
    return table.apply(rule.passes, cells, rule.column, bool)


def chosen_rows(
    table: Table, rules: Sequence[Rule], nobody: NDArray[np.bool_]
) -> tuple[Table, list[str]]:
    """The rows that pass, and notes on the rest. An empty cell passes in a row of `nobody`."""
    kept, notes = np.ones(len(table.lines), dtype=bool), []
    for rule in rules:
        out = kept & ~passing(table, rule)
        if (rule.mark or table.losses) and not out.any():
            continue
        if nobody.any():
            out &= ~nobody | table.apply(bool, table.cells(rule.column), rule.column, bool)
        if table.losses:
            advice = "; if none has an id, give --columns id=none" * (rule.values == NO_ID)
            cause = f"rows that '{rule.column}' marks as {rule.mark} are left out{advice}"
            table.warn_of(out, cause if rule.mark else "", LEFT_OUT)
        elif rule.mark is None:
            held = table.cells(rule.column).distinct
            absent = sorted(rule.values - set(map(_spelling, held)))
            has = f"'{rule.column}' holds {', '.join(held[:20])[:300]}"
            flag = "--keep" if rule.keeps else "--drop"
            if out.any() and not (kept & ~out & ~nobody).any():
                raise InputError(f"{table.path}: {flag} leaves no row; {has}")
            if absent:
                warn(f"{table.path}: {flag} names '{absent[0]}', which no row has; {has}")
            notes.append(f"left out: {out.sum():,} rows, by {flag} {rule.column}")
        elif out.any():
            # Some trackers write 0 for every row where MOT's truth has its flag.
            if rule.column == "considered" and out.all():
                continue
            cause = f"that '{rule.column}' marks as {rule.mark}"
            table.warn_of(out, f"left out {out.sum()} row(s) {cause}")
            notes.append(f"left out: {out.sum():,} rows {cause}")
        kept &= ~out
    return (table if kept.all() else table.only(kept)), notes


@lru_cache(maxsize=4096)
def is_grouping(column: str) -> bool:
    return GROUPING.fullmatch(_last_name(column)) is not None


@lru_cache(maxsize=4096)
def may_group(column: str) -> bool:
    """Whether a column could split rows into groups: no measurement, note or part of the time."""
    name = _last_name(column)
    other = NOT_IDS.fullmatch(name) or FLAGS.fullmatch(name) or name in DATE_PARTS
    other = other or any(re.fullmatch(pattern, name) for pattern in MARKS)
    return is_grouping(column) or name == "z" or (not other and role_of(column) in (None, "sensor"))


def warn_of_groups(table: Table, roles: Mapping[str, str], rules: Sequence[Rule]) -> None:
    """Warn of each unused column that splits the rows into groups, once for each such split."""
    told = [table.cells(rule.column) for rule in rules if rule.mark is None]
    people = table.cells(roles["id"]) if "id" in roles else None
    unused = (name for name in table.columns if name not in roles.values() and may_group(name))
    found = {name: table.cells(name) for name in unused}
    for name in sorted(found, key=lambda name: all(map(NUMBER.fullmatch, found[name].distinct))):
        cells = found[name]
        if _splits(name, cells, people) and not any(_alike(cells, other) for other in told):
            told.append(cells)
            order = np.argsort(-np.bincount(cells.codes), kind="stable")
            warn(f"{table.path}: {advice_on_groups(name, [cells.distinct[at] for at in order])}")


def warn_of_new_groups(
    table: Table, roles: Mapping[str, str], rules: Sequence[Rule], met: dict[str, set[str]]
) -> None:
    """As `warn_of_groups` for a part of a feed, where only a column's name can show that."""
    ruled = {*roles.values(), *(rule.column for rule in rules)}
    for name in (name for name in table.columns if name not in ruled and is_grouping(name)):
        if len(groups := met.setdefault(name, set())) < 2:
            groups |= {cell for cell in table.cells(name).distinct if not is_missing(cell)} - EVENTS
            if len(groups) > 1:
                warn(f"{table.path}: {advice_on_groups(name, sorted(groups))}")


def advice_on_groups(column: str, groups: Collection[str]) -> str:
    """Advice on choosing one of the `groups`, which has the commonest first."""
    named = [group for group in groups if not is_missing(group)]
    likely = next((group for group in named if group.casefold() in PEOPLE), named[0])
    shown = ", ".join(group or "(empty)" for group in groups)[:200]
    fusing = "to fuse them, name each under [sources] in a scene; " * (_last_name(column) in SOURCE)
    return (
        f"'{column}' splits the rows into groups ({shown}), and all are read as people in one "
        f"place; {fusing}to choose, give --keep {shlex.quote(f'{column}={likely}')}"
    )


def _splits(name: str, cells: Cells, people: Cells | None) -> bool:
    if len(cells.distinct) > FEW_CLASSES:
        return False
    groups = {_spelling(cell) for cell in cells.distinct if not is_missing(cell)} - EVENTS
    if len(groups) < 2 or is_grouping(name):
        return len(groups) > 1
    if len(groups) > min(FEW, len(cells.codes) / 3):
        return False
    if all(map(NUMBER.fullmatch, groups)):
        numbers = np.sort([float(group) for group in groups])
        if _last_name(name) == "z":
            return bool(STOREY[0] < np.diff(numbers).min() and numbers[-1] < STOREY[1])
        if (numbers % 1).any():
            return False
    elif PEOPLE[0] in groups or PEOPLE[1] in groups:
        return True
    return people is None or not _alike(cells, people)  # else it only names them


def _alike(one: Cells, other: Cells) -> bool:
    if len(one.distinct) != len(other.distinct):
        return False
    pairs = one.codes.astype(np.int64) * len(other.distinct) + other.codes
    return len(pd.unique(pairs)) == len(one.distinct)


def telling_apart(table: Table, used: Collection[str]) -> Iterator[str]:
    """Advice for a table of two rows that clash, from each unused column in which they differ."""
    for name in table.columns:
        if name not in used and may_group(name):
            cells = table.cells(name)
            if cells.codes[0] != cells.codes[1]:
                choice = shlex.quote(f"{name}={cells.distinct[0]}")
                yield f"; they differ in '{name}', so choose with --keep {choice}"
