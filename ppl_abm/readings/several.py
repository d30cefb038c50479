"""The readings of a site's sources: a file for each, or one file or feed that has them all."""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from operator import attrgetter
from typing import TYPE_CHECKING, BinaryIO, TypeAlias

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from ppl_abm.errors import InputError, warn
from ppl_abm.files.labels import label
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.text import PathLike
from ppl_abm.readings.doors import without_footfall
from ppl_abm.readings.feeds.feed import Feed
from ppl_abm.readings.formats.sources import by_source
from ppl_abm.readings.kinds import COUNTED, no_entry
from ppl_abm.readings.local_time import GIVE_ZONE
from ppl_abm.readings.reader import Readings, cleaned, open_table, together
from ppl_abm.readings.tracks import warn_of_implausible_speed
from ppl_abm.scene.schema import MOST_SOURCES, ONLY_SOURCE, Scene

if TYPE_CHECKING:
    from inference import Reading

Given: TypeAlias = PathLike | pd.DataFrame | Readings
OF_ONE_FILE = {"format": None, "columns": None, "keep": (), "drop": ()}
OF_A_SOURCE = ("unit", "homography", "time_zone")
MOST_OUT_OF_VIEW = 0.1


@dataclass(frozen=True)
class Sources:
    """Iterating gives a `Reading` for each time at which any was read."""

    files: dict[str, Readings]
    kind = "sources"
    scored = False

    @property
    def name(self) -> str:
        return ", ".join(dict.fromkeys(file.name for file in self.files.values()))

    @property
    def origin(self) -> str | None:
        return next(iter(self.files.values())).origin

    @property
    def sources(self) -> dict[str, str]:
        return {name: file.kind for name, file in self.files.items()}

    @property
    def doors(self) -> list[str] | None:
        tables = [file.table["gate"] for file in self.files.values() if file.kind == "doors"]
        return [*pd.concat(tables).unique()] if tables else None

    def counts_and_phones(self) -> tuple[Readings, Readings]:
        by_kind = {file.kind: file for file in self.files.values()}
        if len(self.files) != 2 or by_kind.keys() != {"counts", "tracks"}:
            raise InputError("roads take one source of counts, and one of phones")
        return by_kind["counts"], by_kind["tracks"]

    @property
    def times(self) -> NDArray[np.float64]:
        return np.unique(np.concatenate([file.times for file in self.files.values()]))

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Reading]:
        merged = heapq.merge(*map(self._of, sorted(self.files)), key=attrgetter("time"))
        return (together(time, [*parts]) for time, parts in groupby(merged, attrgetter("time")))

    def _of(self, name: str) -> Iterator[Reading]:
        return (replace(reading, source=name) for reading in self.files[name])


def read_sources(
    given: Given | Mapping[str, Given], options: ReadOptions, scene: Scene, allow_nobody: bool
) -> Readings | Sources:
    """Plain `Readings` if they are of one kind from one sensor that sees the whole floor."""
    options = _with_scales(options, scene)
    files = _read_all(given, options, allow_nobody)
    if len({file.origin is None for file in files.values()}) > 1:
        dated = min(files, key=lambda name: files[name].origin is None)
        raise InputError(
            f"the sources are not on one clock: '{dated}' has dates, and others numbers"
        )
    if len({file.origin.endswith("Z") for file in files.values() if file.origin}) > 1:
        local = min(files, key=lambda name: str(files[name].origin).endswith("Z"))
        raise InputError(f"the times of '{local}' state no zone, unlike the others; {GIVE_ZONE}")
    if len(origins := {file.origin for file in files.values() if file.origin}) > 1:
        files = _read_all(given, replace(options, origin=min(origins, key=_instant)), allow_nobody)
    files = _counters_joined(files)
    first = next(iter(files.values()))
    if len(files) == 1 and (
        first.kind in COUNTED or (ONLY_SOURCE in files and not scene.sensor.view)
    ):
        if scene.sources and first.kind not in COUNTED:
            warn(f"{first.name} names no source, so the scene's [sources] are not used")
        return (
            first
            if first is given
            else replace(first, table=without_footfall(first.table, first.name))
        )
    if len(files) > MOST_SOURCES:
        raise InputError(f"there are {len(files)} sources, and at most {MOST_SOURCES} can be used")
    for name, file in files.items():
        if file.kind not in COUNTED and not scene.graph:
            if name not in (*scene.sources, ONLY_SOURCE):
                raise InputError(f"{file.name}: {no_entry(name)}")
            _warn_of_misfit(name, file, scene)
    return Sources(files)


def _counters_joined(files: dict[str, Readings]) -> dict[str, Readings]:
    """As one file, if all are of doors or all of zones: those have better methods of their own."""
    first, *others = parts = [*files.values()]
    if not others or first.kind not in COUNTED or any(each.kind != first.kind for each in others):
        return files
    table = pd.concat([each.table for each in parts]).sort_values("time", kind="stable")
    counter = table.columns[1]
    if sum(each.table[counter].nunique() for each in parts) > table[counter].nunique():
        return files
    times = np.unique(np.concatenate([each.times for each in parts]))
    name = ", ".join(dict.fromkeys(each.name for each in parts))
    return {ONLY_SOURCE: Readings(table.reset_index(drop=True), times, name, origin=first.origin)}


def open_feed(stream: BinaryIO, options: ReadOptions, scene: Scene, wait: float | None) -> Feed:
    feed = Feed(stream, _with_scales(options, scene), wait=wait)
    only = feed.kind != "counts" and (scene.sensor.view or len(scene.sources) == 1)
    if feed.names_sources or feed.mixed or only or (feed.may_mix and scene.sources):
        feed.fuse(_only(_with_scales(options, scene)))
    return feed


def _with_scales(options: ReadOptions, scene: Scene) -> ReadOptions:
    own = {name: {key: getattr(s, key) for key in OF_A_SOURCE} for name, s in scene.sources.items()}
    return replace(options, sources=own)


def _only(options: ReadOptions) -> str:
    """The source of positions that name none."""
    return next(iter(options.sources)) if len(options.sources) == 1 else ONLY_SOURCE


def _instant(origin: str) -> float:
    return float(pd.Timestamp(origin).timestamp())


def _read_all(
    given: Given | Mapping[str, Given], options: ReadOptions, allow_nobody: bool
) -> dict[str, Readings]:
    if not isinstance(given, Mapping):
        return _read(given, _only(options), options, allow_nobody)
    if (
        not given
        or not all(names := [label(str(name)) for name in given])
        or len({*names}) < len(names)
    ):
        raise InputError("give at least one source, and a name of its own to each")
    files, faults = dict[str, Readings](), []
    for name, file in zip(names, given.values(), strict=True):
        own = options.of_source(name)
        try:
            found = _read(file, name, own, True)
        except InputError as error:  # the flags that describe a file may be for another
            if (plain := replace(own, **OF_ONE_FILE)) == own:  # type: ignore[arg-type]
                raise
            faults.append(error)
            try:
                found = _read(file, name, plain, True)
            except InputError:
                raise error from None
            if found[name].kind not in COUNTED and (own.keep or own.drop):
                raise
        files |= {n if n == name else f"{name} {n}": each for n, each in found.items()}
    if len(faults) == len(given):
        raise faults[0]
    return files


def _read(given: Given, name: str, options: ReadOptions, allow_nobody: bool) -> dict[str, Readings]:
    """A file's sources. `name` is that of its rows, unless a column says otherwise."""
    if isinstance(given, Readings):
        return {name: given}
    opened = open_table(given, options)
    if column := opened.layout.roles.get("source"):
        named = opened.table.labels(column)
        if not column.startswith("source") and options.sources.keys().isdisjoint(named):
            return _read(given, name, options.of_source(name), allow_nobody)
        if not (parts := by_source(opened, options)):
            raise InputError(f"{opened.table.path}: no row names its source in '{column}'")
        files = {n: cleaned(part, options.of_source(n), True) for n, part in parts.items()}
    else:
        files = {name: cleaned(opened, options.of_source(name), allow_nobody)}
    plain = replace(options, interval=None)
    return files | {
        k: cleaned(other, plain.of_source(k), True) for k, other in opened.others.items()
    }


def _warn_of_misfit(name: str, file: Readings, scene: Scene) -> None:
    settings, where = scene.source(name), f"{file.name}, source '{name}'"
    warn_of_implausible_speed(file.table, where, settings.noise)
    area = shapely.Polygon(settings.view) if settings.view else scene.rough_floor
    if area and len(file.table):
        points = file.table[["x", "y"]].to_numpy().T
        outside = 1 - shapely.contains_xy(area.buffer(0.5 + 3 * settings.noise), *points).mean()
        if outside > (MOST_OUT_OF_VIEW if file.kind == "tracks" else 0.9):
            what = "its view" if settings.view else "the floor"
            warn(
                f"{where}: {outside:.0%} of its positions are outside {what}; do the coordinates "
                "agree?"
            )
