"""Says how a file was understood, and warns of what may have been misunderstood."""

import re
import shlex
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ppl_abm.errors import InputError, warn
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.scales import Scale
from ppl_abm.readings.clocks import Calendar, Stopwatch
from ppl_abm.readings.columns import CENTRES, PLACING, candidates, parse_columns, role_of
from ppl_abm.readings.doors import warn_of_footfall
from ppl_abm.readings.layouts import FileLayout

ONE_WAY = re.compile(r"(?i)(?<!check)[ _](in|out)$")


def describe(
    layout: FileLayout, clock: Stopwatch | Calendar | None, scale: Scale | None
) -> list[str]:
    used = [role if role == name else f"{role}={name}" for role, name in layout.roles.items()]
    unused = layout.unused
    if layout.doors:
        used[-2:] = [f"doors and their counts from {', '.join(layout.counted)[:300]}"]
    elif layout.sensors:
        used[-2:] = [f"a count for each of {', '.join(layout.sensors.values())[:300]}"]
    elif "left" in layout.roles or "width" in layout.roles:
        used[-1] += ", as boxes that are read at their feet"
    return [
        f"format: {layout.format}, holding {'door ' * bool(layout.doors)}{layout.kind}",
        f"columns: {', '.join(used)}" + (f"; not used: {', '.join(unused)}" if unused else ""),
        *([f"times: {clock.understood}"] if clock else []),
        *([f"positions: {scale.understood}"] if scale else []),
    ]


def warn_of_unused_fps(layout: FileLayout, options: ReadOptions, name: str) -> None:
    if options.fps and "frame" not in layout.roles:
        column = layout.columns("time", "date")[0]
        advice = f"if '{column}' holds them, give --columns 'frame={column}'"
        warn(f"{name}: --fps is not used, since there are no frame numbers; {advice}")


def warn_of_doubts(layout: FileLayout, options: ReadOptions, name: str) -> None:
    """Warn of columns and options that may be misread, such as the ambiguous `x, y, w, h`."""
    if options.interval and layout.kind == "counts":
        warn(f"{name}: --interval is not used, since it is for tracks and detections")
    if layout.kind == "counts" and not layout.doors:
        warn_of_footfall(layout.roles["count"], layout.unused, name)
        if inward := next(filter(ONE_WAY.search, layout.sensors.values()), None):
            warn(f"{name}: '{inward}' is taken for the people present, since no door has both ways")
    found = candidates(layout.dialect.names, {})
    sized = {"x", "y", "width", "height"} <= set(found) and layout.kind != "counts"
    if not sized or set(parse_columns(options.columns)[0]) & set(PLACING[2:]):
        return
    x, y, width, height = (found[role][0] for role in ("x", "y", "width", "height"))
    centre = shlex.quote(f"x={x},y={y},width={width},height={height}")
    if role_of(layout.roles.get("left", "")) == "x":
        warn(
            f"{name}: '{x}' and '{y}' are taken for the top left corner of a box; if they are its "
            f"centre, give --columns {centre}, and if its foot, --columns width=none"
        )
    elif layout.roles.get("x") == x and "width" not in layout.roles:
        box = centre if CENTRES.search(x) else shlex.quote(f"left={x},top={y}")
        warn(
            f"{name}: '{width}' and '{height}' are left out; for boxes in an image, give their "
            f"--unit and --columns {box}, and otherwise --columns width=none"
        )


class SensorNames:
    """Warns, once, of each name that differs from an earlier one only in how it is typed."""

    def __init__(self, source: str) -> None:
        self._source, self._met, self._spelled = source, set[str](), dict[str, str]()

    def meet(self, sensors: Iterable[str]) -> None:
        for sensor in (each for each in sensors if each not in self._met):
            self._met.add(sensor)
            plain = re.sub(r"\s|\.(?!\S)", "", unicodedata.normalize("NFKC", sensor).casefold())
            if (twin := self._spelled.setdefault(plain, sensor)) != sensor:
                warn(f"{self._source}: '{twin}' and '{sensor}' are taken to be two sensors")


def check_column_order(table: pd.DataFrame, layout: FileLayout, name: str) -> None:
    """Refuse `frame id` read as `id frame` or the reverse: the right order gives short steps."""

    def usual_step(person: str, time: str) -> float:
        steps = rows.sort_values(time).groupby(person)[["x", "y"]].diff().dropna()
        return float(np.hypot(steps["x"], steps["y"]).median())

    rows = table.head(100_000).assign(id=lambda rows: pd.to_numeric(rows["id"], errors="coerce"))
    ours, swapped = usual_step("id", "time"), usual_step("time", "id")
    if swapped < ours or (np.isnan(ours) and not np.isnan(swapped) and len(rows) > 20):
        order: Sequence[str] = ("frame", "id") if layout.format == "eth" else ("id", "frame")
        raise InputError(
            f"{name}: {layout.format} files start with {order[0]} and {order[1]}, but here these "
            f"look swapped; give --columns {order[1]},{order[0]},x,y if they are, or "
            f"--format {layout.format} if not"
        )
