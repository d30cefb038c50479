"""Finds which column holds what, from the usual names and from `--columns`."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

from ppl_abm.errors import InputError
from ppl_abm.files.options import METRES, OTHER_UNITS, SECONDS, ReadOptions

Roles = dict[str, str]
"""The column for each role."""

KINDS = {
    "tracks": ("time", "id", "x", "y"),
    "detections": ("time", "x", "y"),
    "counts": ("time", "sensor", "count"),
}
WHO = "track person pedestrian ped agent object obj trajectory traj tracker tag device user"
AXIS = "{0} pos{0} {0}pos position{0} {0}position {0}coord coord{0} {0}coordinate world{0} "
AXIS += "{0}world center{0} centre{0} {0}center {0}centre loc{0} location{0} start{0} p{0} c{0} "
AXIS += "{0}c coordcent{0} person{0} foot{0}"
BOXED = ("", "box", "bbox", "bb", "boundingbox", "rect")
BOX = ("left", "top", "right", "bottom", "width", "height")
PLACING = ("x", "y", *BOX)
CENTRES = re.compile("cent|^c[xy]$|^[xy]c$")


def _of_a_box(names: str, others: str = "") -> str:
    return " ".join(box + name for box in BOXED for name in names.split()) + " " + others


def _near_side(side: str, axis: str, place: int) -> str:
    names = (
        f"{side} {axis}min min{axis} {axis}1 {axis}0 {axis}tl tl{axis} topleft{axis} {axis}{side}"
    )
    others = [box + axis for box in BOXED[1:]] + [f"{o}{place}" for o in ("xyxy", "tlwh", "ltwh")]
    return _of_a_box(names, " ".join(others))


def _far_side(side: str, axis: str, place: int) -> str:
    names = f"{side} {axis}max max{axis} {axis}2 {axis}br br{axis} bottomright{axis} {axis}{side}"
    return _of_a_box(names, f"xyxy{place}")


# Names without case or punctuation, the likeliest first.
NAMES = {
    role: names.split()
    for role, names in {
        "time": "time t timestamp datetime ts simtime seconds secs sec elapsed elapsedtime "
        "unixtime timeofday clock timeutc timestamputc datetimeutc simsec timesteptime frametime",
        "frame": "frame frameid framenumber frameno framenum frameindex frameidx fr frames "
        "timestep step tick trackf",
        "date": "date",
        "hour": "hour hourofday hr",
        "id": "id pid persid trackp pedestrianno trackingid peopleid "
        + " ".join(f"{who} {who}id {who}sid" for who in WHO.split()),
        "x": AXIS.format("x") + " easting position0 pos0 xy0 " + _of_a_box("cx xc xcenter centerx"),
        "y": AXIS.format("y")
        + " northing position1 pos1 xy1 "
        + _of_a_box("cy yc ycenter centery"),
        "left": _near_side("left", "x", 0),
        "top": _near_side("top", "y", 1),
        "right": _far_side("right", "x", 2),
        "bottom": _far_side("bottom", "y", 3),
        "width": _of_a_box("width w", "tlwh2 ltwh2"),
        "height": _of_a_box("height h", "tlwh3 ltwh3"),
        "lon": "lon longitude lng long",
        "lat": "lat latitude",
        "sensor": "sensor sensorname sensorid counter countername counterid locationname location "
        "locationid camera cameraname cameraid zone place node site sitename siteid",
        "count": "count totalcount counts total footfall people pedestrians pedestriancount "
        "peoplecount hourlycounts occupancy",
        "score": "score confidence conf detectionscore detectionconfidence probability",
    }.items()
}
ROLE_OF = {name: role for role, names in NAMES.items() for name in names}
NOTES = "unnamed0|notes?|comments?|remarks?"
# Columns that detectors add, and that cannot be a person's id under another name.
NOT_IDS = re.compile(
    r"|z|posz|v[xyz]|w|h|width|height|speed|heading|conf|confidence|score|probability|class|"
    r"classid|classname|cls|label|category|area|accuracy|" + NOTES
)
NOT_PLACES = re.compile(r"(^|\.)(v|vel|velocity|speed|acc|accel|acceleration|size|heading)\.")
DATE_PARTS = {"year", "month", "day", "mdate", "weekday", "dayofweek", "week", "minute"}
# The words by which columns count the people who pass a door, and not those who are present.
INWARD = {"in", "ins", "incount", "inbound", "entry", "entries", "enter", "enters", "entered"}
OUTWARD = {"out", "outs", "outcount", "outbound", "exit", "exits", "exited", "leave", "left"}
UNITS = "|".join([*METRES, *OTHER_UNITS, *SECONDS])
WITH_UNIT = re.compile(rf"(.+?)[ _/(\[]+(?:in )?({UNITS})[)\]]?")
NONE = "none"
# The names of a column that says which source a row is from, the likeliest first.
SOURCE = [
    f"{what}{end}" for what in ("source", "camera", "cam", "sensor") for end in ("", "id", "name")
]


@lru_cache(maxsize=4096)
def plain_name(name: str) -> tuple[str, str | None]:
    """`Pos_X (cm)` is `posx` in `cm`. A nested `people.box.x_min` is `boxxmin`."""
    name = re.sub(r"-pid[0-9]+$", "", name.lower())  # Vadere numbers its processors
    ways: list[tuple[str, str | None]] = [(name, None)]
    if found := WITH_UNIT.fullmatch(name):
        ways.append((found[1], found[2]))
    for text, unit in ways:
        parts = [text] if NOT_PLACES.search(text) else text.split(".")[-4:]
        for start in range(len(parts)):
            if (bare := _bare("".join(parts[start:]))) in ROLE_OF:
                return bare, unit
    return _bare(ways[-1][0]), ways[-1][1]


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name)


def role_of(name: str) -> str | None:
    return ROLE_OF.get(plain_name(name)[0])


def is_nested(name: str) -> bool:
    """Whether only the end of a dotted name says what it holds."""
    return "." in name and not _bare(name).startswith(plain_name(name)[0])


def renamed(names: Sequence[str], wanted: Sequence[str]) -> tuple[str, ...]:
    """The `names`, with each wanted role in place of the one column with a usual name for it."""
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
        role = "sensor" if role in ("door", "gate") else role
        if role not in NAMES or not name or role in chosen:
            raise InputError(
                f"--columns needs ROLE=COLUMN, with each of {', '.join(NAMES)} at most once; "
                f"not '{item}'"
            )
        chosen[role] = name
    return chosen, ()


def candidates(names: Sequence[str], chosen: Mapping[str, str]) -> dict[str, list[str]]:
    """The columns that could fill each role, the likeliest first."""
    picked = {role: column_at(names, name) for role, name in chosen.items() if name != NONE}
    found: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        role = role_of(name)
        if role and role not in chosen and name not in picked.values():
            found.setdefault(role, []).append(name)
    for role, columns in found.items():
        columns[:] = [name for name in columns if not is_nested(name)] or columns
        columns.sort(key=lambda name: (NAMES[role].index(plain_name(name)[0]), name.count(".")))
    if len(found.get("time", ())) > 1 and ("count" in found or DATE_PARTS & set(names)):
        # Beside a full date and time, a counter's `time` is the hour.
        found["time"].sort(key=lambda name: not re.match("datetime|timestamp", _bare(name)))
    # Choosing one way to give times or places rules out the other.
    for ours, theirs in (("frame", "time"), ("hour", "time"), ("lon", "x"), ("lat", "y")):
        if ours in picked:
            found.pop(theirs, None)
        if theirs in picked:
            found.pop(ours, None)
    return found | {role: [name] for role, name in picked.items() if name}


def lacking(found: Mapping[str, list[str]], timed: bool = True) -> list[str]:
    """The roles that are missing for the nearest kind of readings."""
    has = set(found) | ({"time"} if {"frame", "date"} & set(found) or not timed else set())
    has |= {"sensor"} if {"id", "count"} <= has else set()
    has |= {"x", "y"} if _box_of(found) or len(found.get("left", ())) == 2 else set()
    ways = (("time", "x", "y"), ("time", "lon", "lat"), KINDS["counts"])
    return min(([role for role in way if role not in has] for way in ways), key=len)


def _box_of(found: Mapping[str, object]) -> tuple[str, ...]:
    """The roles of two corners, or of a corner and a size."""
    ways = (BOX[:4], (*BOX[:2], *BOX[4:]), ("left", "bottom", *BOX[4:]))
    return next((way for way in ways if set(way) <= set(found)), ())


def _places(found: dict[str, list[str]], chosen: Mapping[str, str], pixels: bool) -> Sequence[str]:
    """The roles that give a position. With a size, `x` and `y` are the centre of a box."""
    if [plain_name(name)[0][-2:] for name in found.get("left", ())] == ["x1", "x0"]:
        for near, far in (("left", "right"), ("top", "bottom")):  # x0, y0, x1, y1
            if len(found.get(near, ())) == 2 and far not in found:
                found[far] = [found[near].pop(0)]
    point = next((pair for pair in (("x", "y"), ("lon", "lat")) if set(pair) <= set(found)), ())
    box, asked = _box_of(found), any(chosen.get(role, NONE) != NONE for role in BOX)
    in_image = pixels and not {"x", "y"} & set(chosen) and "world" not in found.get("x", [""])[0]
    if box and (asked or in_image or not point):
        return box
    if point != ("x", "y") or not {"width", "height"} <= set(found) or not (asked or in_image):
        return point
    if asked or CENTRES.search(
        plain_name(found["x"][0])[0].removeprefix("bbox").removeprefix("box")
    ):
        return (*point, *BOX[4:])
    if plain_name(found["x"][0])[0] != "x":
        return point
    found["left"], found["top"] = found["x"], found["y"]
    return (*BOX[:2], *BOX[4:])


def clock_roles(found: Mapping[str, list[str]], by_frame: bool) -> Roles:
    """`by_frame` prefers frame numbers to times, where there are both."""
    clock = [role for role in ("date", "time" if "time" in found else "hour") if role in found]
    if "frame" in found and (by_frame or "time" not in found):
        clock = ["frame"]
    return {role: found[role][0] for role in clock if clock != ["hour"]}


def assign_roles(
    names: Sequence[str], chosen: Mapping[str, str], options: ReadOptions, where: str, timed: bool
) -> Roles:
    found = candidates(names, chosen)
    if absent := [name for role, name in chosen.items() if name != NONE and role not in found]:
        raise InputError(f"{where}: --columns names '{absent[0]}', but {_has(names)}")
    axes = _places(found, chosen, options.scales_pixels)
    if missing := lacking(found, timed):
        vectors = [name[:-2] for name in names if re.search(r"(box|rect)\.3$", name)]
        if vectors and not axes:
            box = min(vectors, key=len)
            corners = ",".join(f"{role}={box}.{at}" for at, role in enumerate(BOX[:4]))
            raise InputError(
                f"{where}: if '{box}' is two corners, give --columns {corners}; if it is a corner "
                "and a size, put width and height for right and bottom. Its pixels also need "
                "--unit or --homography"
            )
        raise InputError(
            f"{where}: missing column {', '.join(map(repr, missing))}; {_has(names)}. "
            f"If it has another name, give --columns {missing[0]}=NAME"
        )
    roles = clock_roles(found, options.fps is not None)
    if axes and "count" in found and "id" in found and "id" not in chosen and "count" not in chosen:
        raise InputError(
            f"{where}: this could be tracks or counts; give --columns count=none for tracks, or "
            f"--columns sensor={found['id'][0]} for counts"
        )
    counted = "count" in found and "id" not in chosen and ("sensor" in found or "id" in found)
    if not (counted or axes):
        raise InputError(f"{where}: a box needs two corners, or one and a size; {_has(names)}")
    if counted:
        sensor = (found.get("sensor") or found["id"])[0]
        return roles | {"sensor": sensor, "count": found["count"][0]}
    for role in [role for role in ("id", *axes) if role in found]:
        first, *others = found[role]
        # An `id` beside a `track_id` is often the row's number.
        if others and (role == "id" or first != role) and role not in BOX:
            raise InputError(
                f"{where}: '{first}' or '{others[0]}' could be the {role}; "
                f"choose with --columns {role}=NAME"
            )
        roles[role] = first
    by_name = {plain_name(n.rpartition(".")[2])[0]: n for n in names if n not in roles.values()}
    if options.sources and (naming := [by_name[name] for name in SOURCE if name in by_name]):
        roles["source"] = naming[0]
    if "id" not in roles and "score" in found:
        roles["score"] = found["score"][0]
    if "id" not in roles and "id" not in chosen:
        used = {
            *roles.values(),
            *(c.partition("=")[0].lower() for c in (*options.keep, *options.drop)),
        }
        _require_anonymous([name for name in names if name not in used], where)
    return roles


def _require_anonymous(unused: Sequence[str], where: str) -> None:
    for name in unused:
        if role_of(name) == "count":
            raise InputError(
                f"{where}: missing column 'sensor'. If these are counts, give --columns "
                "sensor=NAME; if each row is one anonymous detection, --columns id=none"
            )
        last = plain_name(name.rpartition(".")[2])[0]
        if role_of(name) in (None, "sensor") and not NOT_IDS.fullmatch(last):
            raise InputError(
                f"{where}: missing column 'id'. If '{name}' says who is who, give "
                f"--columns 'id={name}'; if these are anonymous detections, --columns id=none"
            )


def column_at(names: Sequence[str], choice: str) -> str:
    """The column of that name, or at that place counting from 1; empty if there is none."""
    if choice in names:
        return choice
    return names[int(choice) - 1] if choice.isdecimal() and 0 < int(choice) <= len(names) else ""


def _has(names: Sequence[str]) -> str:
    return f"the columns are: {', '.join(names)[:300]}"
