"""Options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ppl_abm.errors import InputError
from ppl_abm.files.options import FORMATS, ReadOptions

MODELS = "station, grand-central, concourse, evacuation, or your own as file.py:Name."

Folder = Annotated[Path, Option("--out", metavar="DIR", help="The folder to write.")]
SceneFile = Annotated[Path | None, Option("--scene", metavar="SCENE", help="A scene file.")]
Noise = Annotated[
    float | None,
    Option("--noise", metavar="SD", help="The sensor's noise per axis. Default: the scene's."),
]
Seed = Annotated[int, Option("--seed", help="The same seed gives the same result.")]
ModelName = Annotated[str | None, Option("--model", help=f"{MODELS} Default: the scene's.")]
Known = Annotated[
    Path | None,
    Option("--known", metavar="FILE", help="A table of ids and their known attributes."),
]
TimetableFile = Annotated[
    Path | None,
    Option("--timetable", metavar="FILE", help="time,gate[,people]: when trains send people in."),
]
MethodSettings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="A setting of the method; may be repeated."),
]
Learn = Annotated[
    list[str] | None,
    Option("--learn", metavar="NAME", help="A parameter, or noise, to learn; may be repeated."),
]

# Each is a field of `ReadOptions`: its type, the name of its value, and its help.
READ_OPTIONS: dict[str, tuple[Any, str, str]] = {
    "fps": (float, "RATE", "Frames a second, if times are frame numbers."),
    "unit": (str, "UNIT", "m, cm, mm, ft, degrees, or metres to the pixel, such as 1/14."),
    "format": (str, "NAME", f"{', '.join(FORMATS)}. Default: recognised by content."),
    "columns": (str, "NAMES", "Some, as id=tag,x=east; or all in order, as frame,id,x,y."),
    "homography": (Path, "FILE", "A 3 x 3 matrix from pixels to metres."),
    "time_unit": (str, "UNIT", "Of times that are numbers: s, ms, us, ns, min, h or d."),
    "dates": (str, "ORDER", "dmy or mdy, for dates such as 03/04/2024."),
    "crs": (str, "EPSG:N", "The projection for longitude and latitude. Default: the UTM zone."),
    "origin": (str, "DATE", "The clock time that counts as zero."),
    "keep": (list[str], "COLUMN=VALUES", "Read only these rows, as class=person; may be repeated."),
    "drop": (list[str], "COLUMN=VALUES", "Leave out these rows; may be repeated."),
    "interval": (float, "SECONDS", "Put tracks or detections on one clock, with this step."),
    "time_zone": (str, "ZONE", "The zone of clock times that state none, such as Europe/Berlin."),
}


def reading_a_file(command: Callable[..., None]) -> Callable[..., None]:
    """Show a command's `read` parameter as the options of `READ_OPTIONS`."""

    @functools.wraps(command)
    def with_options(**arguments: Any) -> None:
        read = ReadOptions(**{name: arguments.pop(name) for name in READ_OPTIONS})
        command(**arguments, read=read)

    own = inspect.signature(command, eval_str=True).parameters
    parameters = [parameter for name, parameter in own.items() if name != "read"]
    for name, (kind, value, meaning) in READ_OPTIONS.items():
        flag = "--" + name.replace("_", "-")
        option = Option(flag, metavar=value, help=meaning, rich_help_panel="Reading the file")
        shown = Annotated[kind | None, option]  # type: ignore[valid-type]
        parameters.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=shown)
        )
    vars(with_options)["__signature__"] = inspect.Signature(parameters)
    with_options.__annotations__ = {each.name: each.annotation for each in parameters}
    return with_options


def name_and_value(setting: str) -> tuple[str, str]:
    name, equals, value = setting.partition("=")
    if not equals:
        raise InputError(f"--set needs NAME=VALUE, not '{setting}'")
    return name.strip().replace("-", "_"), value.strip()


def named_files(arguments: list[str]) -> Path | dict[str, Path]:
    """One file, or each `NAME=FILE`. An argument that names a file is that file."""
    plain = [each for each in arguments if "=" not in each or Path(each).exists()]
    if plain == arguments[:1] == arguments:
        return Path(plain[0])
    if plain:
        raise InputError(f"give each of several sources as NAME=FILE, but '{plain[0]}' has no name")
    names, files = zip(*(each.split("=", 1) for each in arguments), strict=True)
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two sources are named '{twice[0]}'")
    return dict(zip(names, map(Path, files), strict=True))
