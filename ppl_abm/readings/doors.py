"""Door counts, in the shapes that counters export: one rule for files and for feeds.

Inside the package each door has two channels, such as `street in` and `street out`.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from ppl_abm.errors import InputError, warn
from ppl_abm.files.cells import NO_NAME, BadCell
from ppl_abm.files.labels import label
from ppl_abm.files.options import ReadOptions
from ppl_abm.readings.columns import INWARD, NONE, OUTWARD, candidates, plain_name
from ppl_abm.readings.splitting import Dialect

WAYS = ("in", "out")
UNKNOWN = -1  # the count of a counter that reported, but did not say how many
ONLY_DOOR = "door"
DOOR = re.compile("(door|gate|entrance|turnstile|device|scp)(name|id|no|number)?")
OWN_NAMES = (DOOR.pattern, ".*name", "label", ".*id")  # of a nested door, the likeliest first
DIRECTION = re.compile("direction|dir|way|flow")
# Words in the name of a column that say nothing of which door it counts.
FILLER = re.compile("(?i)(count|total|people|person|pedestrian|visitor|num|number|n|of|sum)s?")
RUNNING = re.compile("(?i)cum|cumul|cumulative|running")
PRESENT = ("count", "counts", "people", "peoplecount", "occupancy")
FOOTFALL = ("footfall", "hourlycounts", "totalcount", "pedestriancount")


@dataclass(frozen=True)
class Doors:
    counts: dict[str, tuple[str, str]]
    """The door and direction of each column of counts. Either is empty if a cell gives it."""
    naming: tuple[str, ...]
    """The columns that together name a row's door."""
    direction: str | None
    totals: bool | None
    """Whether the counts are running totals; None if their values must show it."""

    @property
    def columns(self) -> list[str]:
        return [*self.naming, *filter(None, [self.direction]), *self.counts]

    @property
    def fixed(self) -> list[str]:
        """The names of the doors, if the header gives them all."""
        doors = (door or ONLY_DOOR for door, _ in self.counts.values())
        return [] if self.naming else list(dict.fromkeys(doors))

    def channels(self, row: Mapping[str, str]) -> Iterator[str]:
        """The channel of each of a row's counts, which is empty if the row names no door."""
        names = [label(row.get(column, "")) for column in self.naming]
        unnamed = any(name.lower() in NO_NAME for name in names)
        for door, way in self.counts.values():
            way = way or _way_of(cell := row.get(self.direction or "", ""))
            if not way:
                raise BadCell(f"{self.direction} is '{cell[:80]}', which is neither in nor out")
            door = " ".join(filter(None, [*names, door])) or ONLY_DOOR
            yield "" if unnamed else f"{door} {way}"


def doors_of(dialect: Dialect, chosen: Mapping[str, str], options: ReadOptions) -> Doors | None:
    """The columns of door counts: a pair in and out, or a direction and a count. Else None."""
    found, asked = candidates(dialect.names, chosen), options.format in ("doors", "totals")
    if not asked and set(found) & {"x", "y", "lon", "lat", "left"}:
        return None
    if chosen.get("sensor", NONE) != NONE and "sensor" not in found:
        return None  # to be refused, with the columns that there are
    written = dict(zip(dialect.names, dialect.written or dialect.names, strict=True))
    naming = [name for name in written if DOOR.fullmatch(plain_name(name)[0].rpartition(".")[2])]
    if "scp" in naming and "c/a" in written:  # New York numbers its turnstiles by control area
        naming = ["c/a", "scp"]
    elif "sensor" in chosen or not naming:
        naming = (found.get("sensor") or found.get("id") or [])[:1]
    else:
        naming = naming[:1]
    direction = next((name for name in written if DIRECTION.fullmatch(_own_name(name))), None)
    counts = {
        n: way for n, text in written.items() if n not in naming and (way := counted_by(text))
    }
    column = found.get("count", [""])[0]
    if nested := _named_within(naming if "sensor" in chosen else [*written], [*counts] or [column]):
        listed = nested.rpartition(".")[0].endswith("s")  # its names outrank the sender's
        if listed or naming in ([], [nested]):
            naming, counts = [nested], {n: way for n, way in counts.items() if "." in n}
            if len({door for door, _ in counts.values()}) == 1:  # only the path to the counts
                counts = {name: ("", way) for name, (_, way) in counts.items()}
    if naming and (plain := {name: each for name, each in counts.items() if not each[0]}):
        counts = plain  # the others are derived, such as FactoredInCount
    if direction and column and not counts:
        counts = {column: ("", "")}
    elif not asked and (
        chosen.get("count", NONE) != NONE
        or plain_name(column)[0] in PRESENT
        or not _in_pairs(list(counts.values()))
    ):
        return None
    if not counts:
        raise InputError(f"--format {options.format} needs columns in and out, or direction")
    running = any(RUNNING.fullmatch(w) for name in counts for w in _words(written[name]))
    totals = options.format == "totals" if asked else running or None
    return Doors(counts, tuple(naming), direction if column in counts else None, totals)


def _own_name(name: str) -> str:
    return plain_name(name.rpartition(".")[2])[0]


def _named_within(names: Sequence[str], counts: Sequence[str]) -> str | None:
    """The field that names the object in which all the nested `counts` are, as `doors.name`."""
    nested = [count for count in counts if "." in count]
    beside = [
        n
        for n in names
        if nested and all(c.startswith(n[: n.rfind(".") + 1] or ".") for c in nested)
    ]
    if len(names) > 1:
        beside = [
            name for own in OWN_NAMES for name in beside if re.fullmatch(own, _own_name(name))
        ]
    return max(beside, key=lambda name: name.count("."), default=None)


def may_count_doors(names: Sequence[str]) -> bool:
    """Whether these column names look like the directions of doors, and so not like zones."""
    return {*WAYS} <= {*map(_way_of, names)} or any(name.lower() in WAYS for name in names)


def _in_pairs(channels: Sequence[tuple[str, str]]) -> bool:
    """Whether some door has both directions. `Entry hall` and `Exit stairs` are only zones."""
    return any((door, "out") in channels for door, way in channels if way == "in")


def _words(text: str) -> list[str]:
    return re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^\W_A-Z]+", text)


def _way_of(text: str) -> str:
    words = {word.lower() for word in _words(text)} | {plain_name(text)[0]}
    ways = [way for way, names in zip(WAYS, (INWARD, OUTWARD), strict=True) if words & names]
    return ways[0] if len(ways) == 1 else ""


def counted_by(name: str) -> tuple[str, str] | None:
    """`High Street Pedestrians IN` counts the door `High Street`, inward."""
    words = [w for w in _words(name) if not (FILLER.fullmatch(w) or RUNNING.fullmatch(w))]
    for way, door in ((words[-1:], words[:-1]), (words[:1], words[1:])):
        if way and _way_of(way[0]):
            whole = re.search(r"[\W_]*".join(map(re.escape, door)), name)
            return whole[0] if whole else " ".join(door), _way_of(way[0])
    return None


def door_table(counts: Iterable[tuple[float, Mapping[str, float]]]) -> pd.DataFrame:
    """`time, gate, in, out`, from each time's counts for both ways of some doors."""
    rows = [
        (time, name.removesuffix(" in"), count, found[f"{name.removesuffix(' in')} out"])
        for time, found in counts
        for name, count in found.items()
        if name.endswith(" in")
    ]
    table = pd.DataFrame(rows, columns=["time", "gate", *WAYS]).astype({"time": float})
    return table.assign(**{w: table[w].where(table[w] >= 0).astype("Int64") for w in WAYS})


def without_footfall(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """All of a site's readings, with `out` unknown if its doors never count anyone out."""
    if "gate" not in table or table["out"].sum() or not table["in"].sum():
        return table
    warn(
        f"{name}: nobody is ever counted out, so this is footfall: the number who passed in "
        "either direction. It says little of the number present"
    )
    return table.assign(out=pd.array([None] * len(table), dtype="Int64"))


def as_channels(table: pd.DataFrame) -> pd.DataFrame:
    """From `time, gate, in, out` to `time, sensor, count`."""
    return pd.DataFrame(
        {
            "time": table["time"].to_numpy().repeat(len(WAYS)),
            "sensor": channels_of(table["gate"]),
            "count": table[list(WAYS)].fillna(UNKNOWN).to_numpy(float).ravel(),
        }
    )


def channels_of(doors: Sequence[str] | pd.Series) -> list[str]:
    return [f"{door} {way}" for door in doors for way in WAYS]


def warn_of_footfall(column: str, unused: Sequence[str], name: str) -> None:
    """Warn if counts that will be taken for the people present look like counts of passing."""
    if _in_pairs([found for each in unused if (found := counted_by(each))]):
        warn(
            f"{name}: '{column}' is taken for the people present; to use the counts in and out "
            "instead, give --format doors"
        )
    elif plain_name(column)[0] in FOOTFALL:
        warn(
            f"{name}: '{column}' looks like footfall, the number who passed in a period, but with "
            "no direction it is taken for the number present"
        )
