"""Take a run from its start, or from its checkpoint, to the end of its readings."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from inference import ModelError, Reading
from ppl_abm.errors import InputError, warn
from ppl_abm.readings.feeds.feed import Feed
from ppl_abm.readings.losses import LATE, SKIPPED
from ppl_abm.runs.checkpoints import read_checkpoint
from ppl_abm.runs.folder import OTHER_CODE, OpenRun, Plan
from ppl_abm.runs.interrupts import Interrupts
from ppl_abm.runs.layout import CHECKPOINT, READINGS
from ppl_abm.runs.replacing import Replacement, discard_replaced
from ppl_abm.runs.run import Run
from ppl_abm.runs.status import mark_report_stale, reporting


@dataclass(frozen=True)
class ReadingStream:
    name: str
    moments: Iterator[Reading]
    feed: Feed | None
    record: Callable[[], dict[str, Any]]
    """What `run.json` says of the readings, asked for once they have ended."""
    status: Callable[[], dict[str, float] | None]
    """Gives a feed's lag and skipped lines, for `watch`."""


def start(folder: Path, plan: Plan, source: ReadingStream) -> None:
    """Start a run. If it takes in nothing, or can never finish, the folder is left as it was."""
    replacement, run = Replacement(folder), None
    try:
        with closing(run := OpenRun.create(folder, plan)):
            _follow(run, source, source.moments)
    except BaseException as error:
        hopeless = isinstance(error, InputError | ModelError) and not source.feed
        if (hopeless and not isinstance(error, OSError)) or not (run and run.has_taken_any):
            replacement.undo()
        elif isinstance(error, OSError):
            raise _unwritable(folder, error) from error
        raise


def resume(folder: Path, plan: Plan, source: ReadingStream) -> None:
    finished, feed = False, source.feed
    with suppress(InputError, KeyError):
        finished = Run(folder).record["complete"]
    last = read_checkpoint(folder / CHECKPOINT)
    with closing(OpenRun.reopen(folder, plan, before_ending=finished and bool(feed))) as run:
        if feed is None:
            new = run.journal.skip_known(source.moments, source.name)
        else:
            if run.journal.feed:
                feed.recall(run.journal.feed)
            new = run.journal.skip_past(source.moments, partial(_unused, feed, run))
        # A file is checked against the journal before anything changes.
        first = [next(new, None)] if finished or not feed else []
        if not finished or first != [None]:
            try:
                mark_report_stale(folder)
                run.catch_up()
                _follow(run, source, chain(filter(None, first), new))
            except OSError as error:
                raise _unwritable(folder, error) from error
    now = read_checkpoint(folder / CHECKPOINT)
    if finished and (now.time, now.lengths[READINGS]) == (last.time, last.lengths[READINGS]):
        warn(f"{folder} is finished, and {source.name} has no later readings")
        if last.code != plan.code:
            warn(f"the run {OTHER_CODE}; for rows from this one, use --overwrite")


def _unused(feed: Feed, run: OpenRun, time: float, rows: int) -> None:
    if run.journal.has_dropped(time):  # nothing is left to compare them with
        feed.losses.add(SKIPPED, None, "", rows)
    else:
        feed.losses.add(LATE, None, f"the run had already taken in time {time:.15g}", rows)


def _follow(run: OpenRun, source: ReadingStream, moments: Iterator[Reading]) -> None:
    feed = source.feed
    with Interrupts() as interrupts, reporting(run.folder, source.status) as report:
        report(run.time)
        if feed:
            feed.between = lambda: report(run.time)
        for moment in interrupts.until_asked(moments):
            run.take_live(moment, feed.memory()) if feed else run.take(moment)
            report(run.time)
        stopped = interrupts.asked
        if math.isfinite(run.time):
            run.journal.feed = feed.memory(stopping=True) if feed else {}
            run.finish(source.record() | {"complete": not stopped})
    if stopped:
        if feed and math.isfinite(run.time):
            warn(f"the run holds times up to {run.time:.15g}; resend any rows that it has not read")
        raise KeyboardInterrupt
    if math.isinf(run.time):
        raise InputError(f"{source.name} ended with no readings")
    discard_replaced(run.folder)


def _unwritable(folder: Path, error: OSError) -> OSError:
    cause = error.strerror or getattr(error.__cause__, "strerror", None) or error
    return OSError(f"{folder}: {cause}. Put that right, then go on with --resume")
