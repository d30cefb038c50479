"""`track`: check the settings, open the readings, and follow them into a run folder."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

from inference import UnsuitedError
from ppl_abm.commands.track.inputs import Inputs
from ppl_abm.errors import InputError, require_range
from ppl_abm.estimation.job import PATH_SECONDS, Job
from ppl_abm.files.options import ReadOptions
from ppl_abm.files.outputs import refuse_to_replace_inputs, write_files
from ppl_abm.files.text import PathLike
from ppl_abm.limits import FEWER, within_memory
from ppl_abm.parallel.workers import Workers
from ppl_abm.readings.scenes import as_scene
from ppl_abm.readings.site_clock import clock_of
from ppl_abm.readings.tables import read_table
from ppl_abm.readings.timetables import LOOK_AHEAD, LOOK_BACK, Timetable
from ppl_abm.runs import layout
from ppl_abm.runs.checkpoints import OWN_PACKAGES, read_checkpoint
from ppl_abm.runs.owning import sole_writer, sorted_out
from ppl_abm.runs.provenance import fingerprint, parts_of, reading_recipe, recipe_of, run_record
from ppl_abm.runs.run import Run
from ppl_abm.scene.schema import Scene
from ppl_abm.scene.storage import scene_sources

if TYPE_CHECKING:
    import pandas as pd

    from inference import Method, Model, Reading
    from ppl_abm.estimation.follower import Follower
    from ppl_abm.runs.folder import Plan
    from ppl_abm.runs.protocol import RowSource

MOST_CHAINS, LONGEST_LAG = 1000, 100


def track(
    readings: PathLike | pd.DataFrame | BinaryIO | Mapping[str, PathLike | pd.DataFrame],
    out: PathLike,
    *,
    scene: Scene | PathLike | None = None,
    model: str | type[Model] | None = None,
    method: str | Method[Any] | None = None,
    joint: bool = False,
    known: PathLike | None = None,
    phones: PathLike | pd.DataFrame | None = None,
    particles: int | None = None,
    chains: int | None = None,
    noise: float | None = None,
    forecast: Sequence[float] = (),
    guide: str | None = None,
    jitter: float | None = None,
    settings: Mapping[str, Any] | None = None,
    learn: Sequence[str] = (),
    lag: int = 0,
    read: ReadOptions | None = None,
    seed: int = 0,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    wait: float | None = None,
    retain: float | None = None,
    timetable: PathLike | None = None,
    paths: float = PATH_SECONDS,
) -> Run:
    """Follow a crowd through tracks, anonymous detections or counts, and write a run folder.

    Args:
        readings: A file. A binary stream, or "-" for standard input, is a live feed. Several
            sources are a file for each name, or one file or feed with a column `source`.
        out: The run's folder.
        scene: A scene or its file.
        model: A built-in name, or your own as a class or as `file.py:Name`. By default the scene's.
        method: A built-in name, or an `inference.Method` as an object or as `file.py:Name`. By
            default one that suits the readings.
        joint: Treat the crowd as one state, as the papers do.
        known: A table of ids and their known attributes.
        phones: Tracks of a few people, beside counts.
        particles: By default the method's own number.
        chains: Independent runs, pooled in the tables.
        noise: The sensor's standard deviation per axis, in the scene's units.
        forecast: Horizons, in seconds.
        guide: `reading` or `prior` for SMC; `cone` or `even` for the RJUKF.
        jitter: The standard deviation of noise added to positions at each step.
        settings: The method's other settings by name, as for `--set`.
        learn: Parameters, or `noise`, to learn as the readings come.
        lag: Also write `smoothed.csv`, from this many later readings.
        read: How to read the file, as for `--fps`, `--unit` and the like.
        resume: Go on with the run in `out`.
        overwrite: Replace a run in `out`.
        workers: Run the chains on this many local Dask workers.
        scheduler: Run them on the Dask cluster at this address.
        seed: Decides every random draw.
        progress: Show a bar on standard error.
        wait: The seconds for which a feed's time stays open for rows that come out of order. By
            default as long as rows have lately needed, up to 5.
        retain: Keep about this many seconds of the run's past, on the readings' clock, and delete
            the rest. By default nothing is deleted.
        timetable: A file of `time,gate[,people]`: when trains or shows send people in. A feed's run
            reads it again whenever it changes.
        paths: The longest horizon, in seconds, to which each person is stepped forward. Further
            ones are forecast from people's ages, at a cost that hardly grows.
    """
    require_range("wait", wait, 0)
    require_range("retain", retain, 1)
    require_range("noise", noise, 0)
    require_range("paths", paths, 0)
    require_range("chains", chains, 1, MOST_CHAINS)
    require_range("lag", lag, 0, LONGEST_LAG)
    require_range("seed", seed, 0)
    for horizon in forecast:
        require_range("forecast", horizon, 0)
    folder = Path(out)
    read = read or ReadOptions()
    taken = [*(folder / name for name in layout.FILES), *scene_sources(folder / layout.SCENE)]
    each = readings.values() if isinstance(readings, Mapping) else [readings]
    sources = [*each, known, phones, timetable, read.homography, *scene_sources(scene)]
    if resume and (folder / layout.CHECKPOINT).exists():  # which leaves the run's scene alone
        taken = taken[: len(layout.FILES)]
    refuse_to_replace_inputs([*taken, folder / layout.LEARNED], *sources)
    with sole_writer(folder), within_memory(FEWER):
        resuming = _may_write(folder, resume, overwrite)
        flags = {"particles": particles, "guide": guide, "jitter": jitter}
        fields: dict[str, Any] = {
            "scene": as_scene(scene),
            "settings": {**(settings or {}), **{k: v for k, v in flags.items() if v is not None}},
            "known": None if known is None else read_table(known, ["id"]),
            "learn": [learn] if isinstance(learn, str) else list(learn),
            "horizons": sorted({float(horizon) for horizon in forecast}),
            "timetable": None if timetable is None else Timetable(timetable, read),
            "paths": paths,
            "recorded": _recorded(folder) if resuming else {},
        }
        given = {"scene": scene, "known": known}
        files = {role: fingerprint(source) for role, source in given.items() if source is not None}
        # Dates count from the first one read, which in a resumed feed is not the run's first.
        read = replace(read, origin=read.origin or fields["recorded"].get("origin"))
        if isinstance(readings, str | Path) and str(readings) == "-":
            readings = sys.stdin.buffer
        inputs = Inputs(readings, phones, read, fields["scene"], known is not None, wait)
        apart = workers is not None or scheduler is not None
        if apart and (inputs.kind != "tracks" or inputs.feed or lag or retain):
            raise InputError(
                "chains run on workers only for a file of tracks, and without --lag or --retain"
            )

        job = Job(
            inputs.kind,
            model=model,
            method=method,
            joint=joint,
            chains=chains,
            noise=noise,
            lag=lag,
            seed=seed,
            phones=inputs.phones,
            sources=inputs.sources,
            doors=inputs.doors,
            source=inputs.name,
            preview=inputs.file.table if inputs.file else None,
            **fields,
        )
        options = _Writing(folder, resuming, files, read, progress, retain)
        _follow(job, inputs, options, Workers(workers, scheduler) if apart else None)
    return Run(folder)


class _Writing(NamedTuple):
    folder: Path
    resuming: bool
    files: dict[str, dict[str, str]]
    """The fingerprint of each input, by its role."""
    read: ReadOptions
    progress: bool
    retain: float | None


def _follow(job: Job, inputs: Inputs, options: _Writing, workers: Workers | None) -> None:
    # Torch takes seconds to import, so all that can be refused without it comes first.
    from ppl_abm.estimation.follower import Follower
    from ppl_abm.runs import loop

    follower = Follower(job)
    if workers and "learn" in follower.settings:
        raise InputError("a run that learns parameters takes no workers; calibrate does")
    with inputs.moments(options.progress, wait=not options.resuming) as moments:
        if follower.scene.graph and inputs.origin():
            raise InputError(
                f"{inputs.name} has clock times, but on roads time counts the model's steps "
                "from the start of the evacuation; with the usual stride, give minutes as "
                "plain numbers"
            )
        moments = _on_the_clock(follower, inputs, options, moments)
        plan = _plan(follower, inputs, options, workers)
        record = partial(inputs.record, options.files)
        source = loop.ReadingStream(inputs.name, moments, inputs.feed, record, inputs.status)
        (loop.resume if options.resuming else loop.start)(options.folder, plan, source)


def _on_the_clock(
    follower: Follower, inputs: Inputs, options: _Writing, moments: Iterator[Reading]
) -> Iterator[Reading]:
    """Give the follower the site's clock and the timetable, of which `what-if` needs a copy."""
    times, job, folder = inputs.times, follower.job, options.folder
    saved = read_checkpoint(folder / layout.CHECKPOINT).time if options.resuming else None
    told = {"origin": inputs.origin(), "time_zone": options.read.time_zone}
    follower.keep_time(clock_of(told, follower.scene, times[0] if len(times) else saved or 0))
    if not ((timetable := job.timetable) and follower.arrivals):
        return moments
    ahead = LOOK_AHEAD if inputs.feed else max([LOOK_BACK, *job.horizons])
    span = (times[0], times[-1] + ahead) if len(times) else None
    timetable.open(follower.arrivals.names, follower.job.clock, span)

    def keeping() -> Iterator[Reading]:
        for number, moment in enumerate(moments):
            if (inputs.feed and timetable.refresh(moment.time)) or not number:
                write_files(folder, {layout.TIMETABLE: timetable.text().encode()}, "track")
            yield moment

    return keeping()


def _plan(here: Follower, inputs: Inputs, options: _Writing, workers: Workers | None) -> Plan:
    from ppl_abm.runs.folder import Plan

    def instead(refusal: UnsuitedError) -> Plan:
        return _plan(here.instead(refusal), inputs, options, workers)

    job, code = here.job, here.code()
    follower: RowSource = here
    if workers and inputs.file:
        from ppl_abm.commands.track.pooled import PooledFollower

        try:
            follower = PooledFollower(here, inputs.file, workers)
        except UnsuitedError as refusal:
            return instead(refusal)
    packages = (*OWN_PACKAGES, type(here.setup.method).__module__.partition(".")[0])
    record = run_record(
        follower, job.kind, job.seed, inputs.origin(), forecast=job.horizons, lag=job.lag
    )
    record["settings"] |= {"timetable": bool(job.timetable), "paths": job.paths}
    record["time_zone"] = options.read.time_zone
    recipe = recipe_of(record, options.files) | {"phones": job.phones, "workers": bool(workers)}
    recipe |= parts_of(follower.scene) | reading_recipe(options.read)
    keeping = options.retain, here.forget_before
    return Plan(follower, record, recipe, code, packages, inputs.scored, instead, *keeping)


def _may_write(folder: Path, resume: bool, overwrite: bool) -> bool:
    """Whether `folder` has a run to resume. It refuses to replace a run without `--overwrite`."""
    if resume and overwrite:
        raise InputError("give --resume or --overwrite, not both")
    own, others = sorted_out(folder)
    saved, recorded = (folder / name in own for name in (layout.CHECKPOINT, layout.RECORD))
    if resume and folder / layout.CHECKPOINT in others:
        read_checkpoint(folder / layout.CHECKPOINT)  # which says what is wrong with it
    if resume and recorded and not saved:
        raise InputError(f"{folder} has no {layout.CHECKPOINT} to resume from; use --overwrite")
    if own and not (resume or overwrite):
        choices = "--resume, --overwrite" if saved else "--overwrite"
        raise InputError(f"{folder} already holds {own[0].name}; give {choices} or another --out")
    if others and not (overwrite or saved):
        raise InputError(
            f"{folder} already holds {others[0].name}, which no run there wrote; "
            "choose another --out, or give --overwrite, which keeps that file"
        )
    return resume and saved


def _recorded(folder: Path) -> dict[str, Any]:
    return read_checkpoint(folder / layout.CHECKPOINT).recipe
