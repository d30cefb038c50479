"""Reads what the live page shows from a run folder: its site, latest time and progress."""

import csv
import hashlib
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ppl_abm.commands.watch import tails
from ppl_abm.errors import InputError
from ppl_abm.readings.scenes import read_scene
from ppl_abm.readings.site_clock import Clock, clock_of
from ppl_abm.report import palette
from ppl_abm.report.contents import LOSSES, duration_text, ellipses, losses, recorded_units
from ppl_abm.report.payload import (
    ELLIPSE,
    INTERVAL,
    json_columns,
    service_of,
    source_rows,
    traffic_rows,
)
from ppl_abm.report.site import floor_site, network
from ppl_abm.report.templates import scripted
from ppl_abm.runs import layout
from ppl_abm.runs.checkpoints import read_checkpoint
from ppl_abm.runs.layout import LOCK
from ppl_abm.runs.run import Run, approximation_warnings
from ppl_abm.runs.status import changed_at, is_being_written, read_status
from ppl_abm.scene.schema import Scene

SCRIPTS = ("common", "chart", "places", "traffic", "viewport", "sources", "map", "live")
# A feed has stalled after this many seconds with no new time, and this many of its usual waits.
STALL_SECONDS, STALL_WAITS = 5.0, 3
FIRST_WAIT = 3600.0  # until a feed has had two times, it may be one that reports by the hour
FAR_BEHIND, START_SECONDS = 5.0, 300.0
HISTORY_TIMES, LOGGED_ALERTS = 300, 12
HEALTH_SECONDS = 11.0  # `track` writes each source's state every ten
FLOW_SECONDS = 30.0  # over which the page takes the mean of flows
UNREADABLE = (OSError, ValueError, KeyError, TypeError, csv.Error)
Value = TypeVar("Value")


class Latest:
    """Answers the live page. Each answer is cached until the files behind it change."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._kept: dict[str, tuple[object, Any]] = {}
        if not folder.is_dir():
            raise InputError(f"{folder}: {'not a' if folder.exists() else 'no such'} folder")
        if not (folder / LOCK).exists():  # else `track` may still be waiting for its feed
            self._setting()

    def page(self) -> str:
        try:
            setting = self._setting()
        except UNREADABLE:
            blank = {"units": {"length_unit": "m", "counts_steps": False}}
            setting = _setting_of(Scene(), blank, None) | {"edition": None}
        title = self.folder.resolve().name
        return scripted("live.html", SCRIPTS, setting, title=title, approximations=[], **setting)

    def news(self, place: str | None, seen: str | None) -> dict[str, Any]:
        """The run's state, and its latest `frame` unless the page has `seen` that `version`.

        The `edition` identifies the run. A page that has another edition reloads itself.
        """
        try:
            setting, status = self._setting(), read_status(self.folder / layout.STATUS)
            tables = self._stamps(*layout.TABLES)
            news = {"edition": setting["edition"], **self._progress(setting, status)}
            news["lost"] = losses(news.get("feed"))
            stamps = self._stamps(layout.RECORD, layout.CHECKPOINT)
            said = partial(approximation_warnings, self.folder)
            news["approximations"] = self._once("approximations", stamps, said)
            key = tables, status.get("time"), place
            news["version"] = version = _digest(key)
            if version != seen:
                frame = self._once("frame", key, lambda: self._frame(setting, status, place))
                news["frame"] = frame
        except UNREADABLE as error:
            begun = changed_at(self.folder, layout.RECORD, layout.CHECKPOINT)
            if not begun and is_being_written(self.folder):
                return {"state": "waiting"}
            if not begun and ((self.folder / LOCK).exists() or "setting" not in self._kept):
                return {"state": "stopped", "cause": "track ended before its first reading."}
            return {"state": "unreadable", "cause": str(error)}
        return news

    def health(self) -> dict[str, Any]:
        """What a monitor needs of the `news`, and whether the run is `well`."""
        news = self.news(None, None)
        state, feed, frame = news["state"], news.get("feed") or {}, news.get("frame") or {}
        young = time.time() - changed_at(self.folder, LOCK) < START_SECONDS
        well = {"live": True, "ended": not feed, "waiting": young, "resuming": young}
        silent = [s["name"] for s in frame.get("sources", ()) if s["state"][-1:] == ["silent"]]
        return {
            "well": well.get(state, False),
            **{key: news.get(key) for key in ("state", "cause", "age")},
            **{key: feed.get(key) for key in ("lag", "behind")},
            "lost": {key: feed.get(key, 0) for key in LOSSES},
            "silent": silent,
            "alerts": frame["alerts"]["standing"] if frame else [],
        }

    def _record(self) -> dict[str, Any]:
        """`run.json`, or as much of it as the checkpoint of an unfinished run has."""

        def read() -> dict[str, Any]:
            if (self.folder / layout.RECORD).exists():
                return Run(self.folder).record
            if not (self.folder / layout.CHECKPOINT).exists():
                lacks = f"neither {layout.RECORD} nor {layout.CHECKPOINT}"
                raise InputError(f"{self.folder}: not a run, since it has {lacks}")
            recipe = read_checkpoint(self.folder / layout.CHECKPOINT).recipe
            return {**recipe, "settings": recipe, "unfinished": True}

        return self._once("record", self._stamps(layout.RECORD, layout.CHECKPOINT), read)

    def _setting(self) -> dict[str, Any]:
        record, path = self._record(), self.folder / layout.SCENE
        scene = self._once("scene", self._stamps(layout.SCENE), lambda: read_scene(path))
        clock = clock_of(record, scene, tails.last_time(self.folder / "occupancy.csv") or 0)
        key = self._stamps(layout.SCENE), record, clock
        return self._once("setting", key, lambda: _setting_of(scene, record, clock))

    def _progress(self, setting: dict[str, Any], status: dict[str, Any]) -> dict[str, Any]:
        record, folder, alive = self._record(), self.folder, is_being_written(self.folder)
        if alive and changed_at(folder, layout.STATUS, layout.RECORD) < changed_at(folder, LOCK):
            return {"state": "resuming"}
        quiet = max(0.0, time.time() - changed_at(folder, *layout.TABLES))
        feed = record.get("feed") or status.get("feed") or {}
        if setting["inSteps"]:  # which keep to no clock
            feed.pop("behind", None)
        wait, behind = feed.get("wait", FIRST_WAIT if feed else 0), feed.get("behind", 0)
        if not record.get("unfinished"):
            state = "ended" if record.get("complete", True) else "stopped"
        elif not alive:
            state = "stopped"
        elif status.get("time") is None:
            return {"state": "waiting", "feed": feed or None}
        elif feed and "lag" not in feed:
            return {"state": "resuming", "feed": feed}
        elif quiet > max(STALL_SECONDS, STALL_WAITS * wait):
            state = "stalled"
        else:
            state = "behind" if behind > max(FAR_BEHIND, wait) else "live"
        age = round(quiet + behind + feed.get("lag", 0), 2)
        return {"state": state, "quiet": round(quiet, 1), "age": age, "feed": feed or None}

    def _frame(
        self, setting: dict[str, Any], status: dict[str, Any], place: str | None
    ) -> dict[str, Any] | None:
        occupancy = self.folder / "occupancy.csv"
        if (now := tails.last_time(occupancy)) is None:
            return None
        # The tables get a time's rows one after another, and then the status names it.
        now = min(now, now if status.get("time") is None else status["time"])
        people, ahead, numbers, numbers_ahead, crowding = (
            tails.rows_at(self.folder / f"{name}.csv", now)
            for name in ("estimates", "forecasts", "occupancy", "occupancy_forecasts", "crowding")
        )
        unseen = {*tails.rows_at(self.folder / "inferred.csv", now)["id"]}
        people["inferred"] = np.array([person in unseen for person in people["id"]])
        health = tails.rows_at(self.folder / "sources.csv", now, HEALTH_SECONDS)
        kinds = {source["name"]: source["kind"] for source in setting["sources"]}
        limited = np.isin(crowding["place"], setting["limits"])
        crowding = {name: column[limited] for name, column in crowding.items()}

        def later(rows: Any, key: str, names: Any, columns: dict[str, int]) -> list[dict[str, Any]]:
            """For each horizon, in the order of `names`. One that is missing has no numbers."""
            found = {pair: n for n, pair in enumerate(zip(rows["horizon"], rows[key], strict=True))}
            padded = {name: np.append(rows[name], np.nan) for name in columns}
            orders = ([found.get((h, name), -1) for name in names] for h in setting["ahead"])
            tables = ({name: values[order] for name, values in padded.items()} for order in orders)
            return [json_columns(table, **columns) for table in tables] if found else []

        def lately(name: str, span: float) -> tails.Columns:
            """These tables have no rows at most times."""
            last = tails.last_time(path := self.folder / name)
            return tails.rows_at(path, now if last is None else last, span)

        past = tails.history(occupancy, place or setting["places"][0]["name"], now, HISTORY_TIMES)
        return {
            "time": now,
            "people": json_columns(people | ellipses(people), **ELLIPSE, present=3, inferred=0)
            | {"forecasts": later(ahead | ellipses(ahead), "id", people["id"], ELLIPSE)},
            "numbers": json_columns(numbers, **INTERVAL)
            | {"place": numbers["place"].tolist()}
            | {"forecasts": later(numbers_ahead, "place", numbers["place"], INTERVAL)},
            "crowding": json_columns(crowding, people=0, chance_of_more=3)
            | {"place": crowding["place"].tolist()},
            "sources": source_rows(kinds, health),
            "traffic": traffic_rows(lately("flows.csv", FLOW_SECONDS), lately("queues.csv", 0)),
            "history": json_columns(past, time=6, **INTERVAL),
            "alerts": self._once(
                "alerts",
                self._stamps("alerts.csv"),
                lambda: tails.alerts(self.folder / "alerts.csv", LOGGED_ALERTS),
            ),
        }

    def _stamps(self, *names: str) -> list[tuple[int, int, int]]:
        stamps = dict.fromkeys(names, (0, 0, 0))
        for name in names:
            with suppress(FileNotFoundError):
                found = (self.folder / name).stat()
                stamps[name] = found.st_ino, found.st_size, found.st_mtime_ns
        return list(stamps.values())

    def _once(self, name: str, key: object, make: Callable[[], Value]) -> Value:
        if name not in self._kept or self._kept[name][0] != key:
            self._kept[name] = key, make()
        value: Value = self._kept[name][1]
        return value


def _setting_of(scene: Scene, record: dict[str, Any], clock: Clock | None) -> dict[str, Any]:
    """The `data` of the report's scripts, for a run that has no rows yet."""
    units, horizons = recorded_units(record, scene), record.get("settings", {}).get("forecast", [])
    in_steps = units["counts_steps"]
    counted = scene.counters.places.values() if scene.counters else ()
    sources = record.get("settings", {}).get("sources") or {}
    site = units["length_unit"], np.zeros((0, 2)), *network(scene, counted), sources
    setting = {
        "times": [0],
        "firstFrame": 0,
        "step": 1,
        "decimals": 1,
        "inSteps": in_steps,
        "clock": clock and asdict(clock),
        "ahead": horizons,
        "horizons": [duration_text(horizon, in_steps) for horizon in horizons],
        "colours": palette.BY_NAME,
        "site": asdict(floor_site(scene, *site)),
        "sources": [{"name": name, "kind": kind} for name, kind in sources.items()],
        "places": [{"name": name, "high": []} for name in scene.places],
        "service": service_of(scene, units),
        "limits": list(scene.capacities),
        "capacities": [scene.capacities.get(name) for name in scene.places],
    }
    return setting | {"edition": _digest(setting)}


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
