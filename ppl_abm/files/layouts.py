"""Recognising a text format from its first lines, and from no more than a live feed has sent."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from ppl_abm.errors import InputError
from ppl_abm.files.cells import BadCell, Numbers, is_missing, is_number
from ppl_abm.files.columns import (
    KINDS,
    NONE,
    Roles,
    assign_roles,
    candidates,
    lacking,
    parse_columns,
    plain_name,
    role_of,
)
from ppl_abm.files.options import DEGREES, METRES, OTHER_UNITS, PIXELS, SECONDS, ReadOptions
from ppl_abm.files.splitting import DELIMITERS, SPACES, Dialect, split_line
from ppl_abm.files.tables import HEADER_WITHIN, LONGEST_LINE, header_names, require_distinct

UNSTATED = "unstated"  # the unit of a format that is as often in centimetres as in metres
# The columns of the formats that have no header.
ORDERS = {
    "eth": ("frame", "id", "x", "y"),
    "obsmat": ("frame", "id", "x", "z", "y"),
    "petrack": ("id", "frame", "x", "y"),
    "mot": ("frame", "id", "left", "top", "width", "height"),
}
RATE = r"([0-9]+(?:[.,][0-9]+)?)"
STATED_RATE = re.compile(rf"(?:frame[ _]?rate|\bfps)[^\w\n]*{RATE}|{RATE} *fps\b")
LENGTHS = "|".join([*METRES, *OTHER_UNITS])
STATED_UNIT = re.compile(
    rf"(?:\bx/|\bunits? *[:=] *|\b(?:x|coordinates|positions)\b.*?\bin )({LENGTHS})\b(?!/)"
)


@dataclass(frozen=True)
class Layout:
    """A file's columns, and what it says of their units."""

    format: str
    dialect: Dialect
    roles: Roles
    fps: float | None = None
    unit: str | None = None
    time_unit: str | None = None
    guessed: bool = False
    """The order of the columns comes from their number alone."""

    @property
    def kind(self) -> str:
        if "count" in self.roles:
            return "counts"
        return "tracks" if "id" in self.roles else "detections"

    def columns(self, *roles: str) -> list[str]:
        return [self.roles[role] for role in roles if role in self.roles]


def recognise(lines: Iterable[str], options: ReadOptions, name: str, timed: bool = True) -> Layout:
    """Takes lines up to the header, or up to the first row if the header is in doubt.

    A file that is one frame of many is not `timed`: it needs no column of times.
    """
    chosen, listed = parse_columns(options.columns)
    above: list[str] = []
    header: Dialect | None = None
    for number, whole in enumerate(islice(lines, HEADER_WITHIN), start=1):
        line = whole[:LONGEST_LINE].rstrip("\n")
        comment = line.lstrip().startswith("#")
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


def named_layout(dialect: Dialect, options: ReadOptions, where: str, timed: bool = True) -> Layout:
    """The layout of columns that have names."""
    chosen, listed = parse_columns(options.columns)
    names = dialect.names
    if listed and dialect.headed:
        chosen = _as_choices(listed, timed)
    elif listed:
        chosen = {} if "id" in candidates(names, {}) else {"id": NONE}
    roles = assign_roles(names, chosen, options.fps is not None, where, timed)
    require_distinct(names, roles.values(), where)
    units = {role: plain_name(column)[1] for role, column in roles.items()}
    unit, time_unit = units.get("x") or units.get("y"), units.get("time")
    if "lon" in roles:
        unit, roles["x"], roles["y"] = DEGREES, roles.pop("lon"), roles.pop("lat")
    elif units.get("y") not in (None, unit) or unit in SECONDS:
        raise InputError(f"{where}: '{roles['x']}' and '{roles['y']}' need one unit of length")
    if time_unit and time_unit not in SECONDS and not options.time_unit:
        raise InputError(f"{where}: the unit of '{roles['time']}' is not clear; give --time-unit")
    known = "vadere" if {"simtime", "pedestrianid"} <= set(names) else "csv"
    if dialect.delimiter == SPACES and [role_of(name) for name in names[:2]] == ["id", "frame"]:
        known = "petrack"
    return Layout(known, dialect, roles, unit=unit, time_unit=time_unit)


def _as_choices(listed: Sequence[str], timed: bool) -> Roles:
    """A list of a header's names: by their usual meaning, or else in the order of a track file."""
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
            return Dialect(delimiter, names, number)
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
        numbers = sum(map(is_number, cells))
        if described and numbers and len(cells) >= max(2, len(listed)):
            return delimiter, cells
        if numbers > 1 and all(is_number(cell) or is_missing(cell) for cell in cells):
            return delimiter, cells[:-1] if len(cells) > 6 and not cells[-1] else cells
    return None


def _without_header(
    delimiter: str,
    cells: list[str],
    above: list[str],
    options: ReadOptions,
    where: str,
    timed: bool,
) -> Layout | None:
    """None if the line above is a header after all, of names that are not known."""
    chosen, listed = parse_columns(options.columns)
    numbered = tuple(f"column {place}" for place in range(1, len(cells) + 1))

    def dialect(order: Sequence[str]) -> Dialect:
        named = (name if role_of(name) else numbered[at] for at, name in enumerate(order))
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
        )
    if len(cells) < len(ORDERS[known]):
        cause = f"has {len(cells)} values, but {known} rows start {' '.join(ORDERS[known])}"
        raise InputError(f"{where}: {cause}")
    if known == "mot":
        layout = _mot(dialect(()), cells, options)
    else:
        roles = {role: numbered[at] for at, role in enumerate(ORDERS[known]) if role != "z"}
        layout = Layout(known, dialect(()), roles, guessed=options.format is None)
    if set(chosen.items()) - {("id", NONE)}:
        raise InputError(f"{where}: there is no header, so --columns needs places, as in x=3")
    return replace(layout, roles={r: name for r, name in layout.roles.items() if r not in chosen})


def _by_shape(delimiter: str, cells: list[str]) -> str | None:
    if not all(map(_is_whole, cells[:2])):
        return None
    if len(cells) == 8 and _value(cells[3]) == _value(cells[6]) == 0:  # heights, never used
        return "obsmat"
    if delimiter == SPACES and len(cells) < 9:
        return {4: "eth", 5: "petrack"}.get(len(cells))
    return "mot" if 6 <= len(cells) <= 10 and _value(cells[4]) > 0 < _value(cells[5]) else None


def _mot(dialect: Dialect, cells: list[str], options: ReadOptions) -> Layout:
    """Positions are the world coordinates if there are any, or else the foot of each box."""
    frame, person, left, top, width, height, *rest = dialect.names
    roles = {"frame": frame} if _value(cells[1]) == -1 else {"frame": frame, "id": person}
    world = len(cells) == 10 and [_value(cell) for cell in cells[7:9]] not in ([-1, -1], [0, 0])
    if world and not options.homography:
        return Layout("mot", dialect, roles | {"x": rest[1], "y": rest[2]}, unit="m")
    roles |= {"x": left, "y": top, "width": width, "height": height}
    return Layout(
        "mot", dialect, roles | ({"class": rest[1]} if len(cells) == 9 else {}), unit=PIXELS
    )


def _value(cell: str) -> float:
    """NaN for what is no number; its line is named when the rows are read."""
    try:
        return Numbers(";", decimal_commas="," in cell).number(cell)
    except BadCell:
        return math.nan


def _is_whole(cell: str) -> bool:
    return _value(cell).is_integer()


def _with_statements(layout: Layout, above: Sequence[str]) -> Layout:
    """Adds the frame rate and the unit that the lines above the rows state."""
    text = "\n".join(line[:1000] for line in above).lower()
    rate, unit = STATED_RATE.search(text), STATED_UNIT.search(text)
    fps = float((rate[1] or rate[2]).replace(",", ".")) if rate else None
    usual = UNSTATED if layout.format == "petrack" else None
    return replace(layout, fps=fps or None, unit=layout.unit or (unit[1] if unit else usual))


def _refuse(lines: Sequence[str], options: ReadOptions, name: str, timed: bool) -> Layout:
    """Says what is wrong with the line that is most like a header."""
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
