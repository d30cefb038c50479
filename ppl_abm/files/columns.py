"""Which column holds what: the usual names, and `--columns`."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from ppl_abm.errors import InputError
from ppl_abm.files.options import METRES, OTHER_UNITS, SECONDS

Roles = dict[str, str]
"""The column for each role."""

KINDS = {
    "tracks": ("time", "id", "x", "y"),
    "detections": ("time", "x", "y"),
    "counts": ("time", "sensor", "count"),
}
WHO = "track person pedestrian ped agent object obj trajectory traj tracker tag device user"
AXIS = "{0} pos{0} {0}pos position{0} {0}position {0}coord coord{0} {0}coordinate world{0} "
AXIS += "{0}world center{0} centre{0} {0}center {0}centre loc{0} location{0} start{0} p{0} c{0}"
# Names without case or punctuation, the likeliest first.
NAMES = {
    role: names.split()
    for role, names in {
        "time": "time t timestamp datetime ts simtime seconds secs sec elapsed elapsedtime "
        "unixtime timeofday clock timeutc timestamputc datetimeutc",
        "frame": "frame frameid framenumber frameno framenum frameindex frameidx fr frames "
        "timestep step tick",
        "date": "date",
        "hour": "hour hourofday hr",
        "id": "id pid persid " + " ".join(f"{who} {who}id" for who in WHO.split()),
        "x": AXIS.format("x") + " easting",
        "y": AXIS.format("y") + " northing",
        "lon": "lon longitude lng long",
        "lat": "lat latitude",
        "sensor": "sensor sensorname sensorid counter countername counterid locationname location "
        "locationid camera cameraname cameraid zone place node site sitename siteid",
        "count": "count totalcount counts total footfall people pedestrians pedestriancount "
        "peoplecount hourlycounts occupancy",
    }.items()
}
ROLE_OF = {name: role for role, names in NAMES.items() for name in names}
NOTES = "unnamed0|notes?|comments?|remarks?"
# Columns that detectors add, and that cannot be a person's id under another name.
NOT_IDS = re.compile(
    r"|z|posz|v[xyz]|w|h|width|height|speed|heading|conf|confidence|score|probability|class|"
    + NOTES
)
UNITS = "|".join([*METRES, *OTHER_UNITS, *SECONDS])
WITH_UNIT = re.compile(rf"(.+?)[ _/(\[]+(?:in )?({UNITS})[)\]]?")
NONE = "none"


def plain_name(name: str) -> tuple[str, str | None]:
    """`Pos_X (cm)` is `posx` in `cm`."""
    name, unit = re.sub(r"-pid[0-9]+$", "", name.lower()), None  # Vadere numbers its processors
    if found := WITH_UNIT.fullmatch(name):
        name, unit = found[1], found[2]
    return re.sub(r"[\W_]", "", name), unit


def role_of(name: str) -> str | None:
    return ROLE_OF.get(plain_name(name)[0])


def renamed(names: Sequence[str], wanted: Sequence[str]) -> tuple[str, ...]:
    """`names`, with a wanted role in place of the one column that has a usual name for it."""
    found = candidates([name for name in names if not plain_name(name)[1]], {})
    roles = {found[role][0]: role for role in wanted if len(found.get(role, ())) == 1}
    return tuple(roles.get(name, name) for name in names)


def parse_columns(flag: str | None) -> tuple[Roles, tuple[str, ...]]:
    """`--columns` as choices by role, or as a list of names. The other is empty."""
    items = [item.strip().lower() for item in re.split(r"[,;]", flag)] if flag else []
    if not any("=" in item for item in items):
        return {}, tuple(items[0].split() if len(items) == 1 else items)
    chosen: Roles = {}
    for item in filter(None, items):
        role, _, name = (part.strip() for part in item.partition("="))
        if role not in NAMES or not name or role in chosen:
            raise InputError(
                f"--columns needs ROLE=COLUMN, with each of {', '.join(NAMES)} at most once; "
                f"not '{item}'"
            )
        chosen[role] = name
    return chosen, ()


def candidates(names: Sequence[str], chosen: Mapping[str, str]) -> dict[str, list[str]]:
    """The columns that could fill each role, the likeliest first."""
    picked = {role: _column(names, name) for role, name in chosen.items() if name != NONE}
    found: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        role = role_of(name)
        if role and role not in chosen and name not in picked.values():
            found.setdefault(role, []).append(name)
    for role, columns in found.items():
        columns.sort(key=lambda name: NAMES[role].index(plain_name(name)[0]))
    # Choosing one way to give times or places rules out the other.
    for ours, theirs in (("frame", "time"), ("hour", "time"), ("lon", "x"), ("lat", "y")):
        if ours in picked:
            found.pop(theirs, None)
        if theirs in picked:
            found.pop(ours, None)
    return found | {role: [name] for role, name in picked.items() if name}


def lacking(found: Mapping[str, object], timed: bool = True) -> list[str]:
    """The roles that are missing for the nearest kind of readings."""
    has = set(found) | ({"time"} if {"frame", "date"} & set(found) or not timed else set())
    has |= {"sensor"} if {"id", "count"} <= has else set()
    ways = (("time", "x", "y"), ("time", "lon", "lat"), KINDS["counts"])
    return min(([role for role in way if role not in has] for way in ways), key=len)


def assign_roles(
    names: Sequence[str], chosen: Mapping[str, str], by_frame: bool, where: str, timed: bool = True
) -> Roles:
    """`by_frame` prefers frame numbers to times, where there are both."""
    found = candidates(names, chosen)
    if absent := [name for role, name in chosen.items() if name != NONE and role not in found]:
        raise InputError(f"{where}: --columns names '{absent[0]}', but {_has(names)}")
    if missing := lacking(found, timed):
        raise InputError(
            f"{where}: missing column {', '.join(map(repr, missing))}; {_has(names)}. "
            f"If it has another name, give --columns {missing[0]}=NAME"
        )
    clock_roles: list[str] = ["date", "time" if "time" in found else "hour"]
    clock = [role for role in clock_roles if role in found]
    if "frame" in found and (by_frame or "time" not in found):
        clock = ["frame"]
    roles = {role: found[role][0] for role in clock if clock != ["hour"]}
    axes = next((pair for pair in (("x", "y"), ("lon", "lat")) if set(pair) <= set(found)), None)
    if axes and "count" in found and "id" in found and "id" not in chosen and "count" not in chosen:
        raise InputError(
            f"{where}: this could be tracks or counts; give --columns count=none for tracks, or "
            f"--columns sensor={found['id'][0]} for counts"
        )
    counted = "count" in found and "id" not in chosen and ("sensor" in found or "id" in found)
    if counted or not axes:
        sensor = (found.get("sensor") or found["id"])[0]
        return roles | {"sensor": sensor, "count": found["count"][0]}
    for role in [role for role in ("id", *axes) if role in found]:
        first, *others = found[role]
        # An `id` beside a `track_id` is often the row's number.
        if others and (role == "id" or first != role):
            raise InputError(
                f"{where}: '{first}' or '{others[0]}' could be the {role}; "
                f"choose with --columns {role}=NAME"
            )
        roles[role] = first
    if "id" not in roles and "id" not in chosen:
        _require_anonymous([name for name in names if name not in roles.values()], where)
    return roles


def _require_anonymous(unused: Sequence[str], where: str) -> None:
    for name in unused:
        if role_of(name) == "count":
            raise InputError(
                f"{where}: missing column 'sensor'. If these are counts, give --columns "
                "sensor=NAME; if each row is one anonymous detection, --columns id=none"
            )
        if role_of(name) in (None, "sensor") and not NOT_IDS.fullmatch(plain_name(name)[0]):
            raise InputError(
                f"{where}: missing column 'id'. If '{name}' says who is who, give "
                f"--columns 'id={name}'; if these are anonymous detections, --columns id=none"
            )


def _column(names: Sequence[str], choice: str) -> str:
    """The column of that name, or at that place counting from 1; empty if there is none."""
    if choice in names:
        return choice
    return names[int(choice) - 1] if choice.isdecimal() and 0 < int(choice) <= len(names) else ""


def _has(names: Sequence[str]) -> str:
    return f"the columns are: {', '.join(names)[:300]}"
