"""What a user says about a file that the file does not say itself."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from ppl_abm.errors import InputError, require_range
from ppl_abm.files.text import PathLike

DEGREES, PIXELS = "degrees", "px"
METRES = {
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], Fraction(1)),
    **dict.fromkeys(["cm", "centimetres", "centimeters"], Fraction(1, 100)),
    **dict.fromkeys(["mm", "millimetres", "millimeters"], Fraction(1, 1000)),
    **dict.fromkeys(["ft", "feet"], Fraction("0.3048")),
    "km": Fraction(1000),
}
OTHER_UNITS = {
    **dict.fromkeys([DEGREES, "degree", "deg", "lonlat"], DEGREES),
    **dict.fromkeys([PIXELS, "pixel", "pixels"], PIXELS),
}
SECONDS = {
    **dict.fromkeys(["s", "sec", "secs", "seconds"], Fraction(1)),
    **dict.fromkeys(["ms", "millis", "milliseconds"], Fraction(1, 10**3)),
    **dict.fromkeys(["us", "microseconds"], Fraction(1, 10**6)),
    **dict.fromkeys(["ns", "nanoseconds"], Fraction(1, 10**9)),
    **dict.fromkeys(["min", "minutes"], Fraction(60)),
    **dict.fromkeys(["h", "hours"], Fraction(3600)),
    **dict.fromkeys(["d", "days"], Fraction(86_400)),
}
FORMATS = (
    *("csv", "eth", "obsmat", "petrack", "jupedsim", "vadere", "mot", "frames", "sdd", "jsonl"),
    *("parquet", "xlsx", "doors", "totals", "wkt", "geojson", "dxf", "graphml"),
)
SAME_FORMAT = {"tsv": "csv", "ucy": "eth", "eth-ucy": "eth", "trajnet": "eth"}
SAME_FORMAT |= {"motchallenge": "mot", "sqlite": "jupedsim", "ndjson": "jsonl"}
SCALE = re.compile(r"([0-9./]{1,40}(?:e-?[0-9]{1,2})?) *(m|m/px|px/m)?")


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file, as the commands' flags give it. None leaves a choice to the file."""

    fps: float | None = None
    """Frames a second, if times are frame numbers."""
    unit: str | float | None = None
    """m, cm, mm, ft, degrees, or a scale: metres to the pixel as `0.05` or `1/14`, or `14px/m`."""
    format: str | None = None
    """One of `FORMATS`."""
    columns: str | None = None
    """`id=tag,x=east` chooses some columns by role; `frame,id,x,y` names them all in order."""
    homography: PathLike | Sequence[Sequence[float]] | None = None
    """Three rows, or a file of nine numbers: the matrix that takes pixels `(x, y, 1)` to metres."""
    time_unit: str | None = None
    """The unit of times that are numbers: s, ms, us, ns, min, h or d."""
    dates: str | None = None
    """`dmy` or `mdy`, for dates such as 03/04/2024; `ymd` for 24-04-03."""
    origin: str | None = None
    """The clock time that becomes 0. Default: the earliest."""
    crs: str | None = None
    """The map to put longitude and latitude on, such as EPSG:27700. Default: their UTM zone."""
    keep: Sequence[str] = ()
    """Each is `COLUMN=VALUE[,VALUE]`: only rows with one of those values are read."""
    drop: Sequence[str] = ()
    """As `keep`, but rows with one of those values are left out."""
    interval: float | None = None
    """If given, tracks or detections are put on one clock with this step, in seconds."""
    time_zone: str | None = None
    """The IANA zone of clock times that state none, such as Europe/Berlin."""
    sources: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, compare=False)
    """The `unit`, `homography` and `time_zone` of each source. `track` sets it from the scene."""

    def __post_init__(self) -> None:
        for flag in ("keep", "drop"):
            given = getattr(self, flag) or ()
            object.__setattr__(self, flag, (given,) if isinstance(given, str) else tuple(given))
            for choice in getattr(self, flag):
                parse_choice(flag, choice)
        require_range("--interval", self.interval, 1e-3, 1e6)
        require_range("--fps", self.fps, 1e-6, 1e9)
        if self.time_zone is not None:
            object.__setattr__(self, "time_zone", zone_named(self.time_zone).key)
        self._choose("format", FORMATS, SAME_FORMAT)
        self._choose("dates", ("dmy", "mdy", "ymd"), {})
        if self.time_unit is not None and self.time_unit not in SECONDS:
            _refuse("--time-unit", self.time_unit, ("s", "ms", "us", "ns", "min", "h", "d"))
        if self.unit is not None and parse_unit(self.unit) != PIXELS and self.homography:
            raise InputError("give --unit or --homography, not both: a homography gives metres")

    @property
    def scales_pixels(self) -> bool:
        """Whether positions are given a scale or a homography, as those in an image are."""
        own = bool(self.homography or SCALE.fullmatch(str(self.unit).strip().lower()))
        return own or any(self.of_source(name).scales_pixels for name in self.sources)

    def of_source(self, name: str) -> "ReadOptions":
        """For the rows of one of the `sources`, or of any other name."""
        own = {key: value for key, value in self.sources.get(name, {}).items() if value}
        scale = dict.fromkeys(["unit", "homography"] if own.keys() - {"time_zone"} else [])
        return replace(self, sources={}, **scale | own)  # type: ignore[arg-type]

    def _choose(self, flag: str, choices: Collection[str], same: dict[str, str]) -> None:
        if (typed := getattr(self, flag)) is not None:
            value = same.get(typed.lower(), typed.lower())
            if value not in choices:
                _refuse(f"--{flag}", typed, choices)
            object.__setattr__(self, flag, value)


def parse_choice(flag: str, choice: str) -> tuple[str, list[str]]:
    """The column and the values of a `--keep` or a `--drop`."""
    column, equals, values = str(choice).partition("=")
    if not (equals and column.strip()):
        raise InputError(f"--{flag} needs COLUMN=VALUE[,VALUE], as in class=person; not '{choice}'")
    return column.strip().lower(), [value.strip() for value in values.split(",")]


def parse_unit(unit: str | float) -> Fraction | str:
    """Metres to the unit, or else `DEGREES` or `PIXELS`."""
    text = str(unit).strip().lower()
    if named := METRES.get(text) or OTHER_UNITS.get(text):
        return named
    if scale := SCALE.fullmatch(text):
        with suppress(ValueError, ZeroDivisionError):
            metres = Fraction(scale[1]) ** (-1 if scale[2] == "px/m" else 1)
            if 1e-9 <= metres <= 1e9:
                return metres
    raise InputError(
        "--unit must be m, cm, mm, ft, degrees, or a scale: metres to the pixel, such as 0.05 or "
        f"1/14, or pixels to the metre, such as 14px/m; not '{unit}'"
    )


def zone_named(name: str) -> ZoneInfo:
    """The zone of that name, in any case. A city alone is refused with the names that have it."""
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(name)
    plain, known = name.strip().lower().replace(" ", "_"), sorted(available_timezones())
    if same := [zone for zone in known if zone.lower() == plain]:
        return ZoneInfo(same[0])
    like = next((zone for zone in known if zone.lower().endswith(f"/{plain}")), "Europe/Berlin")
    raise InputError(f"a time zone must be an IANA name, such as {like}; not '{name[:80]}'")


def _refuse(flag: str, typed: str, choices: Collection[str]) -> None:
    raise InputError(f"{flag} must be one of {', '.join(choices)}; not '{typed}'")
