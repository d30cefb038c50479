"""Rebuilds what a run believed at some time from its folder, without changing the folder."""

import csv
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import groupby, takewhile
from pathlib import Path
from typing import Any

from inference import Estimate, Method, Model, Reading
from ppl_abm.commands.progress import with_progress
from ppl_abm.commands.watch.tails import last_time
from ppl_abm.errors import InputError, warn
from ppl_abm.estimation.arrivals import SiteArrivals
from ppl_abm.estimation.follower import Follower
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.lingering import LearnedLingering
from ppl_abm.estimation.methods import METHODS, UNSEEN
from ppl_abm.files.text import PathLike
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.loading import SHIPPED
from ppl_abm.readings.scenes import read_scene
from ppl_abm.readings.site_clock import clock_of
from ppl_abm.readings.tables import Table, read_table
from ppl_abm.readings.timetables import Timetable
from ppl_abm.runs import layout
from ppl_abm.runs.checkpoints import read_checkpoint, read_snapshot
from ppl_abm.runs.earlier import latest_before
from ppl_abm.runs.journal import readings_in, warn_of_lost_past
from ppl_abm.runs.provenance import fingerprint
from ppl_abm.runs.run import Run
from ppl_abm.scene.schema import Scene
from ppl_abm.scene.zones import SAME_TIME

NOT_OF_THE_METHOD = {"model", "method", "joint", "chains", "noise", "forecast", "lag", "learn"}
NOT_OF_THE_METHOD |= {"sources", "doors", "timetable", "paths", *UNSEEN}


@dataclass(frozen=True)
class Belief:
    model: CrowdModel
    estimate: Estimate
    """The estimate at the last reading up to `at`."""
    arrivals: SiteArrivals
    at: float
    anonymous: bool
    lingering: LearnedLingering | None = None

    def dynamics(self, scene: Scene) -> Scene:
        """The scene as the run's readings would have it build its model."""
        return self.model.scene_for_detections(scene) if self.anonymous else scene


class StoredRun:
    """A finished run, or an unfinished one as far as it has written its estimates."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._checkpoint = folder, folder / layout.CHECKPOINT
        self._until = math.inf
        self.ended = not self._checkpoint.exists() or (folder / layout.RECORD).exists()
        if not self.ended:
            saved = read_checkpoint(self._checkpoint)
            recipe, self._kept_from = dict(saved.recipe), saved.kept_from
            written = last_time(folder / "occupancy.csv")  # whose readings are all in the journal
            self._until = -math.inf if written is None else written
            self.record = {
                name: recipe.pop(name, None) for name in ("kind", "seed", "origin", "--time-zone")
            }
            self._known = {"sha256": recipe["known"]} if recipe.get("known") else None
            others = {"units", "scene", "known", "phones", "workers"}
            others |= {name for name in recipe if not name.isidentifier()}  # of files, not methods
            self.settings = {name: it for name, it in recipe.items() if name not in others}
        else:
            self.record = Run(folder).record
            self._kept_from = self.record.get("retained", {}).get("from")
            self._known, self.settings = self.record["inputs"].get("known"), self.record["settings"]
        self.kind = self.record.get("kind", "tracks")
        if self.kind == "counts":
            cause = "which do not say where each person is; what-if needs tracks or detections"
            raise InputError(f"{folder} is a run on counts, {cause}")
        self.scene = read_scene(folder / layout.SCENE)

    def belief(
        self,
        at: object,
        model: str | type[Model] | None,
        method: str | Method[Any] | None,
        known: PathLike | None,
        progress: bool,
    ) -> Belief:
        """The belief at `at`. `model`, `method` and `known`, if given, replace the run's own."""
        times = self._times()
        if not times:
            raise InputError(f"{self.folder} has taken in no readings yet")
        try:
            at = times[-1] if at is None else float(str(at))
        except ValueError:
            if not (clock := clock_of(self.record, self.scene, times[-1])):
                raise InputError(f"--at {at}: the run has no clock times; give seconds") from None
            at = clock.seconds(str(at), times[0], times[-1])
        if not times[0] - SAME_TIME <= at <= times[-1] + SAME_TIME:
            span = f"{times[0]:.15g} to {times[-1]:.15g}"
            span += "; --retain has deleted earlier ones" * (self._kept_from is not None)
            raise InputError(f"--at {at:.15g} is outside the run, whose times go from {span}")
        times = [time for time in times if time <= at + SAME_TIME]
        job = self._job(model, method, known)
        follower = Follower(replace(job, clock=clock_of(self.record, self.scene, at)))
        if job.timetable and follower.arrivals:
            job.timetable.open(follower.arrivals.names, follower.job.clock, None)
        if follower.settings["model"].rpartition(":")[2] != self._name("model"):
            warn(f"the run was made with {self.settings['model']}; its belief is now another's")
        else:
            self._skip_ahead(follower, times[-1])
        reached = follower.latest.time if follower.latest else -math.inf
        count = sum(time > reached for time in times)
        if not follower.latest:
            warn_of_lost_past(self._kept_from)
        due = takewhile(
            lambda each: each.time <= times[-1], self._readings(reached) if count else ()
        )
        for reading in with_progress(due, "Following the run", progress and count > 0, count):
            follower.take_in(reading)
        crowd, estimate = follower.setup.model, follower.latest
        assert isinstance(crowd, CrowdModel)
        assert estimate
        assert follower.arrivals
        if estimate.fused:  # those with no id are there too
            unnamed = ["with no id"] * (rest := estimate.fused.remainder).state.shape[1]
            estimate = replace(
                estimate, ids=[*estimate.ids, *unnamed], cloud=estimate.cloud.joined(rest)
            )
        return Belief(crowd, estimate, follower.arrivals, at, job.anonymous, follower.lingering)

    def _job(self, model: Any, method: Any, known: PathLike | None) -> Job:
        settings = self.settings
        own = not any(settings["method"] in table for table in METHODS.values())
        return Job(
            self.kind,
            self.scene,
            model or (settings["model"] if settings["model"] in SHIPPED else self._found("model")),
            method or (self._found("method") if own else None),
            joint=bool(settings.get("joint")),
            settings={
                name: value
                for name, value in settings.items()
                if own and name not in NOT_OF_THE_METHOD and isinstance(method or "", str)
            },
            known=self._known_table(known),
            chains=settings.get("chains") if own else None,
            seed=self.record["seed"],
            learn=settings.get("learn", ()),
            recorded=settings,
            sources=settings.get("sources", {}),
            doors=settings.get("doors"),
            timetable=Timetable(self.folder / layout.TIMETABLE)
            if settings.get("timetable")
            else None,
        )

    def _name(self, role: str) -> str:
        return str(self.settings[role]).rpartition(":")[2]

    def _found(self, role: str) -> str:
        file, _, name = self.settings[role].rpartition(":")
        if not (path := self._located(file)):
            where = f"whose file {file} is not found" if file else "which was given in Python"
            raise InputError(
                f"the run's {role} is {name}, {where}; give it again with --{role} FILE.py:{name}"
            )
        return f"{path}:{name}"

    def _located(self, file: str) -> Path | None:
        """Find a recorded relative path: from here, or from the folder that holds the run."""
        near = Path(file), self.folder.resolve().parent / file
        return next((path for path in near if path.is_file()), None)

    def _known_table(self, given: PathLike | None) -> Table | None:
        if self._known is None:
            if given is not None:
                raise InputError(f"{self.folder} was not run with --known")
            return None
        path = given or self._located(self._known.get("path", ""))
        if path is None or fingerprint(path)["sha256"] != self._known["sha256"]:
            fault = "is not found" if path is None else f"is not what {path} now holds"
            raise InputError(f"the run's table of known values {fault}; give it with --known")
        return read_table(path, ["id"])

    def _skip_ahead(self, follower: Follower, time: float) -> None:
        """Restore the last checkpoint up to `time`, if this code wrote any."""
        if found := latest_before(self.folder, time, follower.code()):
            path, saved = found
            snapshot = read_snapshot(path)
            if snapshot and read_checkpoint(path) == saved:  # a live run rewrites it
                follower.restore(snapshot)

    @contextmanager
    def _journal(self) -> Iterator[tuple[Iterator[list[str]], bool]]:
        """The rows of the readings, and whether they have scores."""
        path = self.folder / layout.READINGS
        with path.open("rb") as file:
            # By time and not by length, since a live run may trim the file at any moment.
            rows = csv.reader(line.decode() for line in file if self.ended or line.endswith(b"\n"))
            try:
                scored = "score" in next(rows, ())
                yield takewhile(lambda row: float(row[0]) <= self._until, rows), scored
            except (ValueError, IndexError, RuntimeError, csv.Error) as error:
                raise InputError(f"{path}, near line {rows.line_num}: damaged: {error}") from None

    def _times(self) -> list[float]:
        with self._journal() as (rows, _):
            return [float(time) for time, _ in groupby(row[0] for row in rows)]

    def _readings(self, after: float) -> Iterator[Reading]:
        with self._journal() as (rows, scored):
            yield from readings_in((r for r in rows if float(r[0]) > after), self.kind, scored)
