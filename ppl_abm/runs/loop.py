"""Take a run from its start, or from its checkpoint, to the end of its readings."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from inference import ModelError, Reading
from ppl_abm.errors import InputError, warn
from ppl_abm.runs.folder import OTHER_CODE, OpenRun, Plan
from ppl_abm.runs.interrupts import Interrupts
from ppl_abm.runs.replacing import Replacement, discard_replaced
from ppl_abm.runs.run import Run
from ppl_abm.runs.status import reporting


@dataclass(frozen=True)
class ReadingStream:
    name: str
    moments: Iterator[Reading]
    live: bool
    record: Callable[[], dict[str, Any]]
    """What `run.json` says of the readings, asked for once they have ended."""
    skip_late: Callable[[float, int], None]
    """Counts as late some rows of a feed, given their time and number."""
    status: Callable[[], dict[str, float] | None]
    """Gives a feed's lag and skipped lines, for `watch`."""


def start(folder: Path, plan: Plan, source: ReadingStream) -> None:
    """Start a run. If it takes in nothing, or can never finish, the folder is left as it was."""
    replacement, run = Replacement(folder), None
    try:
        with closing(run := OpenRun.create(folder, plan)):
            _follow(run, source, source.moments)
    except BaseException as error:
        hopeless = isinstance(error, InputError | ModelError) and not source.live
        if (hopeless and not isinstance(error, OSError)) or not (run and run.has_taken_any):
            replacement.undo()
        elif isinstance(error, OSError):
            raise _unwritable(folder, error) from error
        raise


def resume(folder: Path, plan: Plan, source: ReadingStream) -> None:
    with closing(OpenRun.reopen(folder, plan)) as run:
        if source.live:
            new = run.journal.skip_past(source.moments, source.skip_late)
        else:
            new = run.journal.skip_known(source.moments, source.name)
        finished = False
        with suppress(InputError, KeyError):
            finished = Run(folder).record["complete"]
        # A file is checked against the journal before anything changes.
        first = [next(new, None)] if finished or not source.live else []
        if finished and first == [None]:
            warn(f"{folder} is finished, and {source.name} has no later readings")
            if run.has_other_code:
                warn(f"the run {OTHER_CODE}; for rows from this one, use --overwrite")
            return
        try:
            run.catch_up()
            _follow(run, source, chain(filter(None, first), new))
        except OSError as error:
            raise _unwritable(folder, error) from error


def _follow(run: OpenRun, source: ReadingStream, moments: Iterator[Reading]) -> None:
    with Interrupts() as interrupts, reporting(run.folder, source.status) as report:
        report(run.time)
        for moment in interrupts.until_asked(moments):
            (run.take_live if source.live else run.take)(moment)
            report(run.time)
        stopped = interrupts.asked
        if math.isfinite(run.time):
            run.finish(source.record() | {"complete": not stopped})
    if stopped:
        if source.live and math.isfinite(run.time):
            warn(f"the run holds times up to {run.time:.15g}; resend any later rows on resuming")
        raise KeyboardInterrupt
    if math.isinf(run.time):
        raise InputError(f"{source.name} ended with no readings")
    discard_replaced(run.folder)


def _unwritable(folder: Path, error: OSError) -> OSError:
    cause = f"{folder}: {error.strerror or error}. Put that right, then go on with --resume"
    return OSError(cause)
