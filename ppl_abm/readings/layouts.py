"""Recognises a text format from its first lines, using no more than a live feed has sent."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any

from ppl_abm.errors import InputError
from ppl_abm.files.cells import MAYBE_THOUSANDS, BadCell, NumberReader, is_missing, is_number
from ppl_abm.files.options import DEGREES, METRES, OTHER_UNITS, PIXELS, SECONDS, ReadOptions
from ppl_abm.files.scales import UNSTATED
from ppl_abm.readings.choosing import NO_ID, Rule, rules_for
from ppl_abm.readings.columns import (
    BOX,
    DATE_PARTS,
    KINDS,
    NONE,
    NOTES,
    PLACING,
    Roles,
    assign_roles,
    candidates,
    clock_roles,
    is_nested,
    lacking,
    parse_columns,
    plain_name,
    role_of,
)
from ppl_abm.readings.doors import Doors, doors_of, may_count_doors
from ppl_abm.readings.messages import MESSAGE, MOST_FIELDS, fields_of, parse_message
from ppl_abm.readings.splitting import DELIMITERS, SPACES, Dialect, split_line
from ppl_abm.readings.tables import HEADER_WITHIN, LONGEST_LINE, header_names, require_distinct

# The columns of the formats that have no header.
ORDERS = {
    "eth": ("frame", "id", "x", "y"),
    "obsmat": ("frame", "id", "x", "z", "y"),
    "petrack": ("id", "frame", "x", "y"),
    "mot": ("frame", "id", "left", "top", "width", "height"),
    "sdd": ("id", *BOX[:4], "frame", "lost", "occluded", "generated", "label"),
}
COMMENT = ("#", "*")
CLOCK = ("frame", "date", "time", "hour")
UNIX = 1e9  # a frame number as large as this is a time
RATE = r"([0-9]+(?:[.,][0-9]+)?)"
STATED_RATE = re.compile(rf"(?:frame[ _]?rate|\bfps)[^\w\n]*{RATE}|{RATE} *fps\b")
LENGTHS = "|".join([*METRES, *OTHER_UNITS])
# Below the header of counts: dashes, or a unit of time that no column is named after.
UNITS_ROW = re.compile(r"[\W_]+|\W*(s|ms|us|ns|min|h|d)\b\D*")
STATED_UNIT = re.compile(
    rf"(?:\bx/|\bunits? *[:=] *|\b(?:x|coordinates|positions)\b.*?\bin )({LENGTHS})\b(?!/)"
)


@dataclass(frozen=True)
class FileLayout:
    """A file's columns, and what it says of their units."""

    format: str
    dialect: Dialect
    roles: Roles
    fps: float | None = None
    unit: str | None = None
    time_unit: str | None = None
    guessed: bool = False
    """Whether the order of the columns was guessed from their number alone."""
    rules: tuple[Rule, ...] = ()
    sensors: dict[str, str] = field(default_factory=dict)
    """For counts with a column for each sensor, the sensor of each such column."""
    doors: Doors | None = None
    """The columns of door counts, if the file has them."""
    also: tuple[str, ...] = ()
    """Columns to read though they have no role."""

    @property
    def kind(self) -> str:
        if "count" in self.roles:
            return "counts"
        return "tracks" if "id" in self.roles else "detections"

    def columns(self, *roles: str) -> list[str]:
        return [self.roles[role] for role in roles if role in self.roles]

    @property
    def clock_columns(self) -> list[str]:
        return self.columns(*CLOCK)

    @property
    def timed(self) -> bool:
        return bool(self.clock_columns)

    @property
    def unused(self) -> list[str]:
        used = {"", *self.roles.values(), *self.counted}
        return [name for name in self.dialect.names if name not in used]

    @property
    def counted(self) -> list[str]:
        """The columns from which `sensor` and `count` are made, if they are not given."""
        return self.doors.columns if self.doors else list(self.sensors)

    @property
    def counts(self) -> list[str]:
        """The columns that hold counts, if there is one for each sensor or direction."""
        return list(self.doors.counts if self.doors else self.sensors)

    @property
    def along(self) -> str:
        """The column that decides a JSON message's rows: there is one for each of its values."""
        return (self.counts or self.columns("count", *PLACING))[0]

    def without_ids(self) -> FileLayout:
        """The layout of the same file read as detections, when nobody in it has an id."""
        roles = {role: name for role, name in self.roles.items() if role != "id"}
        if self.format == "mot" and "considered" in self.dialect.names:
            roles["score"] = "considered"  # where a truth has its flag
        rules = tuple(rule for rule in self.rules if not (rule.mark and rule.values == NO_ID))
        return replace(self, roles=roles, rules=rules)

    def ruled(self, options: ReadOptions, where: str) -> FileLayout:
        """The layout with the rules that choose its rows."""
        return replace(self, rules=rules_for(self.dialect.names, self.roles, options, where))


def recognise(
    lines: Iterable[str], options: ReadOptions, name: str, timed: bool = True
) -> FileLayout:
    """A file's layout. It reads up to the header, or the first row if the header is in doubt.

    A file that is one frame of many is not `timed`: it needs no column of times.
    """
    return _recognise(iter(lines), options, name, timed).ruled(options, name)


def _recognise(lines: Iterator[str], options: ReadOptions, name: str, timed: bool) -> FileLayout:
    chosen, listed = parse_columns(options.columns)
    above: list[str] = []
    header: Dialect | None = None
    wide: Dialect | None = None
    layout: FileLayout | None
    for number, whole in enumerate(islice(lines, HEADER_WITHIN), start=1):
        line = whole[:LONGEST_LINE].rstrip("\n")
        comment = line.lstrip().startswith(COMMENT)
        if MESSAGE.match(line):
            layout = message_layout(_parsed(chain([whole], lines)), options, name, timed)
            return replace(layout, dialect=replace(layout.dialect, start=number - 1))
        if wide and (counts := wide_layout(wide, split_line(line, wide.delimiter), options, name)):
            return counts
        units = wide and wide.start == number - 1 and UNITS_ROW.fullmatch(line)
        if line.strip(DELIMITERS + SPACES) and not (comment or units):
            wide = None if listed else _as_wide_header(line, number, chosen)
        if found := _as_header(line, number, chosen, listed, timed):
            header = found
            if not comment and found.delimiter != SPACES:  # else it may be a sentence
                break
        elif line.strip() and not comment:
            if header and _is_row_of(header, line):
                header = _fitted_to_row(header, line, number)
                break
            if row := _as_first_row(line, chosen, listed):
                layout = _without_header(*row, above, options, f"{name}, line {number}", timed)
                return _with_statements(layout or _refuse(above, options, name, timed), above)
        above.append(line)
    if header is None:
        return _refuse(above, options, name, timed)
    layout = named_layout(header, options, f"{name}, line {header.start}", timed)
    return _with_statements(layout, above)


def _parsed(lines: Iterable[str]) -> Iterator[Any]:
    for line in lines:
        with suppress(BadCell):  # its line is named when the rows are read
            yield parse_message(line)


def message_layout(
    messages: Iterable[Any], options: ReadOptions, name: str, timed: bool = True
) -> FileLayout:
    """The layout of JSON messages. It reads on until one has a whole reading in it."""
    chosen, _ = parse_columns(options.columns)
    seen: dict[str, str] = {}
    named = [chosen["id"]] if chosen.get("id", NONE) != NONE else []  # it may come only later
    for message in messages:
        seen.update(fields_of(message))
        if len(seen) > MOST_FIELDS:
            raise InputError(f"{name}: over {MOST_FIELDS} fields; give people as a list of objects")
        written = {key.lower(): key for key in [*named, *seen]}
        dialect = Dialect(",", tuple(written), 0, written=tuple(written.values()))
        found = candidates(tuple(map(str.lower, seen)), chosen)
        if not lacking(found, timed) or any(key.endswith(".3") for key in seen):
            break
        # A message that lists nobody, or that says only how the sensor is, is no count.
        lists = not isinstance(message, dict) or any(isinstance(v, list) for v in message.values())
        cells = [seen.get(key, "") for key in dialect.written]
        counts = door_layout(dialect, options)
        counts = counts or (None if lists else wide_layout(dialect, cells, options, name))
        if counts and (counts.doors or len(counts.sensors) > 1):
            return replace(counts, format="jsonl")
    if not seen:
        raise InputError(f"{name}: no line is valid JSON; JSON Lines has one object on each line")
    layout = named_layout(dialect, options, name, timed)
    for column in layout.unused if not {"x", "lon"} & set(chosen) else ():
        if is_nested(column) and role_of(column) == role_of(layout.along) != "count":
            raise InputError(
                f"{name}: '{layout.along}' or '{column}' could be the position; choose with "
                "--columns x=NAME,y=NAME"
            )
    beside = layout.along.partition(".")[0] + "."
    own_ids = [
        column for column in layout.unused if column.startswith(beside) and role_of(column) == "id"
    ]
    if own_ids and "id" not in chosen and not layout.roles.get("id", beside).startswith(beside):
        cause = f"'{layout.roles['id']}' or '{own_ids[0]}' could be the id"
        raise InputError(f"{name}: {cause}; choose with --columns id=NAME")
    return replace(layout, format="jsonl")


def _as_wide_header(line: str, number: int, chosen: Roles) -> Dialect | None:
    for delimiter in DELIMITERS:
        names = header_names(line, delimiter)
        if len(names) > 1 and clock_roles(candidates(names, chosen), False):
            return Dialect(delimiter, names, number, written=tuple(split_line(line, delimiter)))
    return None


def wide_layout(
    dialect: Dialect, row: Sequence[str], options: ReadOptions, where: str
) -> FileLayout | None:
    """Counts with a column for each sensor, if the header has times and the row only counts."""
    if layout := door_layout(dialect, options):
        return layout
    found = candidates(dialect.names, parse_columns(options.columns)[0])
    roles = clock_roles(found, options.fps is not None)
    if not roles or set(found) & {"id", "sensor", "x", "y", "lon", "lat"}:
        return None
    sensors = {
        name: written
        for name, written in zip(dialect.names, dialect.written, strict=True)
        if role_of(name) not in (*CLOCK, "count")
        and name not in roles.values()
        and name not in DATE_PARTS
        and not re.fullmatch(f"|{NOTES}", plain_name(name)[0])
    }
    if not sensors or not any(row) or len(row) < dialect.width:
        return None
    cells = [row[dialect.names.index(name)] for name in sensors]
    if may_count_doors(list(sensors.values())) or not all(map(_may_be_count, cells)):
        return None
    require_distinct(dialect.names, sensors, where)
    return _of_counts(dialect, roles, sensors=sensors)


def door_layout(dialect: Dialect, options: ReadOptions) -> FileLayout | None:
    chosen = parse_columns(options.columns)[0]
    roles = clock_roles(candidates(dialect.names, chosen), options.fps is not None)
    if not (doors := doors_of(dialect, chosen, options) if roles else None):
        return None
    return _of_counts(dialect, roles, doors=doors)


def _of_counts(dialect: Dialect, clock: Roles, **counted: Any) -> FileLayout:
    unit = plain_name(clock.get("time", ""))[1]
    roles = clock | {"sensor": "sensor", "count": "count"}
    return FileLayout("csv", dialect, roles, time_unit=unit if unit in SECONDS else None, **counted)


def _may_be_count(cell: str) -> bool:
    return is_missing(cell) or _is_whole(cell) or MAYBE_THOUSANDS.fullmatch(cell) is not None


def with_units_row(layout: FileLayout, line: str, where: str) -> FileLayout | None:
    """The layout with the units that the line below its header gives, if that is such a line."""
    dialect = layout.dialect
    cells = split_line(line[:LONGEST_LINE], dialect.delimiter) if dialect.headed else []
    units = {
        name: cell.strip("[]()- ").lower() for name, cell in zip(dialect.names, cells, strict=False)
    }
    time = units.get(layout.roles.get("time", ""), "")
    lengths = {units.get(name, "") for name in layout.columns(*PLACING)} - {""}
    known = {*METRES, *OTHER_UNITS}
    untimed = not any(units.get(name) for name in layout.clock_columns)
    dashes = untimed and any(cells) and not any(map(str.isdigit, line)) and not lengths
    if any(map(is_number, cells)) or not (time in SECONDS or lengths & known or dashes):
        return None
    if len(lengths) > 1 or lengths - known or (time and time not in SECONDS):
        raise InputError(f"{where}: the row of units is not understood; remove it, and give --unit")
    return replace(
        layout,
        dialect=replace(dialect, start=dialect.start + 1),
        unit=next(iter(lengths), layout.unit),
        time_unit=time or layout.time_unit,
    )


def named_layout(
    dialect: Dialect, options: ReadOptions, where: str, timed: bool = True
) -> FileLayout:
    """The layout of columns that have names."""
    if layout := door_layout(dialect, options):
        return layout
    chosen, listed = parse_columns(options.columns)
    names = dialect.names
    if listed and dialect.headed:
        chosen = _as_choices(listed, timed)
    elif listed:
        chosen = {} if "id" in candidates(names, {}) else {"id": NONE}
    roles = assign_roles(names, chosen, options, where, timed)
    require_distinct(names, roles.values(), where)
    units = {role: plain_name(column)[1] for role, column in roles.items()}
    unit, time_unit = units.get("x") or units.get("y"), units.get("time")
    if "left" in roles or "width" in roles:
        unit = units.get("left") or unit or PIXELS
    if "lon" in roles:
        unit, roles["x"], roles["y"] = DEGREES, roles.pop("lon"), roles.pop("lat")
    elif "x" in roles and (units.get("y") not in (None, unit) or unit in SECONDS):
        raise InputError(f"{where}: '{roles['x']}' and '{roles['y']}' need one unit of length")
    if time_unit and time_unit not in SECONDS and not options.time_unit:
        raise InputError(f"{where}: the unit of '{roles['time']}' is not clear; give --time-unit")
    known = "vadere" if {"simtime", "pedestrianid"} <= set(names) else "csv"
    if dialect.delimiter == SPACES and [role_of(name) for name in names[:2]] == ["id", "frame"]:
        known = "petrack"
    return FileLayout(known, dialect, roles, unit=unit, time_unit=time_unit)


def _as_choices(listed: Sequence[str], timed: bool) -> Roles:
    """Roles for a list of a header's names: by their usual meaning, or else as time, id, x, y."""
    found = candidates(listed, {})
    if lacking(found, timed) or (len(listed) == 4 and "id" not in found and "x" in found):
        return dict(zip(KINDS["tracks"], listed, strict=True)) if len(listed) == 4 else {}
    return {"id": NONE, "count": NONE} | {role: names[0] for role, names in found.items()}


def _as_header(
    line: str, number: int, chosen: Roles, listed: Sequence[str], timed: bool
) -> Dialect | None:
    comment = line.lstrip().startswith("#")
    for delimiter in SPACES + DELIMITERS if comment else DELIMITERS + SPACES:
        names = _names(line, delimiter)
        if delimiter == SPACES and any(set(name) & set(",;|") for name in names):
            continue
        if sum(map(is_number, names)) > 1 and not _names_roles(names):
            continue  # a row, in which --columns would find its places
        if set(listed) <= set(names) if listed else not lacking(candidates(names, chosen), timed):
            written = tuple(split_line(line, delimiter))
            return Dialect(delimiter, names, number, written=written * (len(written) == len(names)))
    return None


def _names_roles(names: Sequence[str]) -> bool:
    return sum(role_of(name) is not None for name in names) > 1


def _names(line: str, delimiter: str) -> tuple[str, ...]:
    if delimiter == SPACES:  # without a lead such as `columns:`, and with `x [m]` as one name
        line = re.sub(r" +(?=[(\[])", "", re.sub(r"^[#\s]*\w+:", "", line[:1000]))
    return header_names(line, delimiter)


def _is_row_of(header: Dialect, line: str) -> bool:
    cells = split_line(line, header.delimiter)
    return len(cells) > 1 and any(map(is_number, cells))


def _fitted_to_row(header: Dialect, line: str, number: int) -> Dialect:
    """PeTrack's comment may name fewer columns than its rows have."""
    names = header.names
    if header.delimiter == SPACES and [role_of(name) for name in names[:2]] == ["id", "frame"]:
        names += ("",) * (len(split_line(line, SPACES)) - len(names))
    return replace(header, names=names, start=number - 1)


def _as_first_row(line: str, chosen: Roles, listed: Sequence[str]) -> tuple[str, list[str]] | None:
    """The delimiter and the cells, if the line holds readings."""
    described = bool(listed) or any(name.isdecimal() for name in chosen.values())
    for delimiter in "\t;|," + SPACES if described else SPACES + ";|,":
        cells = split_line(line, delimiter)
        if delimiter == SPACES and any(cell.endswith(",") for cell in cells):
            continue  # `1, 2` has commas between its cells
        numbers = sum(map(is_number, cells))
        if described and numbers and len(cells) >= max(2, len(listed)):
            return delimiter, cells
        if delimiter == SPACES and _is_sdd(cells):
            return delimiter, cells
        if numbers > 1 and all(is_number(cell) or is_missing(cell) for cell in cells):
            return delimiter, cells[:-1] if len(cells) > 6 and not cells[-1] else cells
    return None


def _is_sdd(cells: Sequence[str]) -> bool:
    flagged = len(cells) == len(ORDERS["sdd"]) and set(cells[6:9]) <= {"0", "1"}
    return flagged and all(map(_is_whole, cells[:6])) and not is_number(cells[9])


def _without_header(
    delimiter: str,
    cells: list[str],
    above: list[str],
    options: ReadOptions,
    where: str,
    timed: bool,
) -> FileLayout | None:
    """The layout of a row of numbers. None if the line above is a header with unknown names."""
    chosen, listed = parse_columns(options.columns)
    numbered = tuple(f"column {place}" for place in range(1, len(cells) + 1))

    def dialect(order: Sequence[str]) -> Dialect:
        named = (
            name if role_of(name) or (name.isalpha() and order.count(name) == 1) else numbered[at]
            for at, name in enumerate(order)
        )
        return Dialect(delimiter, (*named, *numbered[len(order) :]), len(above), headed=False)

    if listed or any(name.isdecimal() for name in chosen.values()):
        return named_layout(dialect(listed), options, where, timed)
    known = options.format if options.format in ORDERS else None
    last = next((line for line in reversed(above) if line.strip()), "")
    names = [name for name in _names(last, delimiter) if name]
    if last.lstrip().startswith("#"):
        headed = len(names) == len(cells) and (_names_roles(names) or role_of(names[0]))
    else:
        headed = len(names) >= len(cells)
        if headed and sum(map(is_number, names)) > 1:
            other = next(name for name in names if not is_number(name))
            raise InputError(f"{where}: the row above has '{other[:80]}', which is not a number")
    if headed and not known:
        return None
    if not timed and len(cells) in (2, 3):
        order = ("id", "x", "y")[-len(cells) :]
        if len(cells) == 2 or _is_whole(cells[0]):
            return named_layout(dialect(order), options, where, timed)
    known = known or (_by_shape(delimiter, cells) if timed and options.format is None else None)
    if not known:
        raise InputError(
            f"{where}: there is no header, and these {len(cells)} columns are no known format; "
            "name them in order, as in --columns time,id,x,y"
            + (" --unit mm, which reads ATC's files" if len(cells) == 8 else "")
        )
    if len(cells) < len(ORDERS[known]):
        cause = f"has {len(cells)} values, but {known} rows start {' '.join(ORDERS[known])}"
        raise InputError(f"{where}: {cause}")
    if known == "mot":
        layout = _mot(dialect(()), cells, options)
    elif known == "sdd":
        roles = {role: role for role in ORDERS[known][:6]}
        layout = FileLayout(known, dialect(ORDERS[known]), roles, unit=PIXELS)
    else:
        roles = {role: numbered[at] for at, role in enumerate(ORDERS[known]) if role != "z"}
        layout = FileLayout(known, dialect(()), roles, guessed=options.format is None)
    if set(chosen.items()) - {("id", NONE), ("score", NONE)}:
        raise InputError(f"{where}: there is no header, so --columns needs places, as in x=3")
    layout = layout.without_ids() if "id" in chosen else layout
    return replace(layout, roles={r: name for r, name in layout.roles.items() if r not in chosen})


def _by_shape(delimiter: str, cells: list[str]) -> str | None:
    if not all(map(_is_whole, cells[:2])) or (len(cells) > 5 and _value(cells[0]) >= UNIX):
        return None
    if _is_sdd(cells):
        return "sdd"
    if len(cells) == 8 and _value(cells[3]) == _value(cells[6]) == 0:  # heights, never used
        return "obsmat"
    if delimiter == SPACES and len(cells) < 9:
        return {4: "eth", 5: "petrack"}.get(len(cells))
    return "mot" if 6 <= len(cells) <= 10 and _value(cells[4]) > 0 < _value(cells[5]) else None


def _mot(dialect: Dialect, cells: list[str], options: ReadOptions) -> FileLayout:
    """The layout of MOT: world coordinates if it has any, or else the foot of each box."""
    more = ("class", "visibility") if len(cells) == 9 else dialect.names[7:]
    more = ("considered", *more)[: len(cells) - 6]
    dialect = replace(dialect, names=(*dialect.names[:6], *more))
    roles = dict(zip(ORDERS["mot"], dialect.names, strict=False))
    world = len(cells) == 10 and [_value(cell) for cell in cells[7:9]] not in ([-1, -1], [0, 0])
    if world and not options.homography:
        roles = {"frame": roles["frame"], "id": roles["id"], "x": more[1], "y": more[2]}
    return FileLayout(
        "mot", dialect, roles, unit="m" if "x" in roles else PIXELS, guessed=not options.format
    )


def _value(cell: str) -> float:
    """NaN for what is no number; its line is named when the rows are read."""
    try:
        return NumberReader(";", decimal_commas="," in cell).number(cell)
    except BadCell:
        return math.nan


def _is_whole(cell: str) -> bool:
    return _value(cell).is_integer()


def _with_statements(layout: FileLayout, above: Sequence[str]) -> FileLayout:
    """Adds the frame rate and the unit that the lines above the rows state."""
    text = "\n".join(line[:1000] for line in above).lower()
    rate, unit = STATED_RATE.search(text), STATED_UNIT.search(text)
    fps = float((rate[1] or rate[2]).replace(",", ".")) if rate else None
    usual = UNSTATED if layout.format == "petrack" else None
    return replace(layout, fps=fps or None, unit=layout.unit or (unit[1] if unit else usual))


def _refuse(lines: Sequence[str], options: ReadOptions, name: str, timed: bool) -> FileLayout:
    """Raise the error for the line that is most like a header."""
    chosen, _ = parse_columns(options.columns)
    headers = [
        Dialect(delimiter, _names(line, delimiter), number)
        for number, line in enumerate(lines, start=1)
        for delimiter in DELIMITERS + SPACES
        if line.strip()
    ]
    if not headers:
        raise InputError(f"{name}: the file is empty")
    best = max(
        headers,
        key=lambda found: (
            len(candidates(found.names, chosen)),
            found.delimiter != SPACES and len(found.names),
            -found.start,
        ),
    )
    return named_layout(best, options, f"{name}, line {best.start}", timed)
