"""The chance that a place holds more people than a limit."""

from collections.abc import Iterable, Mapping
from numbers import Real

import pandas as pd

from ppl_abm.errors import InputError
from ppl_abm.report.contents import AnyRun, Contents, contents_of, require_among

Limits = int | Mapping[str, int] | Mapping[str | None, int] | None
"""One limit for every place, or limits by place, in which the key None stands for the rest."""


def parse_limits(texts: Iterable[str]) -> dict[str | None, int]:
    """The `limits` for a report, from `--limit` options that are `PEOPLE` or `PLACE=PEOPLE`."""
    limits: dict[str | None, int] = {}
    for text in texts:
        name, equals, people = (part.strip() for part in text.rpartition("="))
        if not people.isdecimal() or (equals and not name):
            raise InputError(f"--limit needs PEOPLE or PLACE=PEOPLE, a whole number, not '{text}'")
        if limits.setdefault(name or None, int(people)) != int(people):
            raise InputError(f"--limit is given twice for {name or 'every place'}")
    return limits


def checked_limits(contents: Contents, limits: Limits) -> dict[str | None, int]:
    given = limits if isinstance(limits, Mapping) else {} if limits is None else {None: limits}
    for place, people in given.items():
        if place is not None:
            require_among("place", str(place), contents.places)
        if not (isinstance(people, Real) and 0 <= people < 2**53 and people % 1 == 0):
            raise InputError(f"a limit is a whole number of people, 0 or more, not {people!r}")
    return {None if place is None else str(place): int(n) for place, n in given.items()}


def chance_of_passing(run: AnyRun, limits: Limits) -> pd.DataFrame:
    """`time, place, limit, chance`: the chance of more than `limit` people, where there is one.

    `crowding.csv` lists that chance at counts no more than 5% of probability apart. Between them
    this takes the one below, so it never understates by more than rounding, and overstates by
    less than 0.05. `limits` is a number of people for every place, or a mapping by place.
    """
    contents = contents_of(run)
    given = checked_limits(contents, limits)
    by_place = {place: given.get(place, given.get(None)) for place in contents.places}
    limit = pd.Series(by_place, dtype=float, name="limit").dropna().astype(int)
    listed = contents.crowding.join(limit, on="place", how="inner")
    within = listed[listed["people"] <= listed["limit"]]
    chance = within.groupby(["time", "place"])["chance_of_more"].min().rename("chance")
    rows = listed[["time", "place", "limit"]].drop_duplicates(ignore_index=True)
    return rows.join(chance, on=["time", "place"]).fillna({"chance": 1.0})
