"""A run folder while it is being written."""

from __future__ import annotations

import json
import math
import os
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from inference import Reading, UnsuitedError
from ppl_abm.errors import InputError, warn
from ppl_abm.files.outputs import Ledger, keep_beside, replace_file, scratch_in, write_files
from ppl_abm.parallel.netcdf import tree_bytes
from ppl_abm.readings.feeds.instants import LEAPS_KEPT, is_leap
from ppl_abm.readings.scenes import read_scene
from ppl_abm.runs import earlier, layout, trimming
from ppl_abm.runs.checkpoints import (
    PARTIAL,
    Checkpoint,
    read_checkpoint,
    read_snapshot,
    write_checkpoint,
)
from ppl_abm.runs.growing import End, GrowingTable, end_of
from ppl_abm.runs.journal import Journal, warn_of_lost_past
from ppl_abm.runs.owning import sorted_out
from ppl_abm.runs.protocol import Rows, RowSource
from ppl_abm.runs.provenance import parts_of
from ppl_abm.scene.storage import save_scene

OTHER_CODE = "was written by other code, or with another version of the model or method"
CHECKPOINT_SECONDS, BLOCKED_SECONDS = 5.0, 60.0
CHECKPOINT_SHARE = 0.03  # of the running time, at most


@dataclass(frozen=True)
class Plan:
    follower: RowSource
    record: dict[str, Any]
    """The part of `run.json` that is known at the start."""
    recipe: dict[str, Any]
    code: str
    packages: tuple[str, ...]
    """Those whose records a checkpoint may hold."""
    scored: bool
    instead: Callable[[UnsuitedError], Plan]
    """The plan to start again with if the method refuses a branch midway. It may raise that."""
    retain: float | None
    forget_before: Callable[[float], None]
    """Drops the follower's diagnostics of earlier times."""


class Turn(NamedTuple):
    """The run as it was before a leap in a feed's time."""

    time: float
    lengths: list[int]
    snapshot: Any
    until: float = -math.inf
    """The time that it leapt to."""


class OpenRun:
    """Writes a run so that it can go on after a kill at any moment. A reading is logged before it
    is filtered, and a checkpoint is written after the rows that it covers."""

    def __init__(self, folder: Path, plan: Plan, journal: Journal, saved: Checkpoint | None):
        self.folder, self.plan, self.journal = folder, plan, journal
        self.time, self.has_taken_any = -math.inf, False
        self._gaps: deque[float] = deque(maxlen=5)
        self._turns: deque[Turn] = deque(maxlen=LEAPS_KEPT + 1)
        self._saved, self._due = saved, time.monotonic() + CHECKPOINT_SECONDS
        self._before_ending = self._ending = False
        self._trimmed_at, self._withdrawn = -math.inf, dict(saved.withdrawn) if saved else {}
        journal.kept_from, lengths = (saved.kept_from, saved.lengths) if saved else (None, {})
        self._tables = {
            name: GrowingTable(folder / name, lengths[name])
            if name in lengths
            else GrowingTable.create(folder / name, layout.TABLES[name])
            for name in plan.follower.tables
        }
        self._since_copy, self._bytes_at_copy = 0, self._bytes()

    @staticmethod
    def create(folder: Path, plan: Plan) -> OpenRun:
        journal = Journal.create(folder, plan.record["kind"], plan.recipe["phones"], plan.scored)
        run = OpenRun(folder, plan, journal, None)
        save_scene(plan.follower.scene, folder / layout.SCENE, "track")
        run.save()
        return run

    @staticmethod
    def reopen(folder: Path, plan: Plan, before_ending: bool = False) -> OpenRun:
        """Open a run to resume it, after checking its recipe. Nothing changes until `catch_up`.

        `before_ending` takes back the times that only the end of a feed had completed.
        """
        own, changed = sorted_out(folder)
        before_ending &= folder / layout.ENDING in own
        saved = read_checkpoint(folder / (layout.ENDING if before_ending else layout.CHECKPOINT))
        recipe = saved.recipe
        if "road graph" not in recipe:  # the first release left them to the run's own scene
            recipe = recipe | parts_of(read_scene(folder / layout.SCENE))
        for name, then in recipe.items():
            if (now := plan.recipe.get(name)) != then:
                change = "" if len(f"{then}{now}") > 60 else f" ({then}, not {now})"
                raise InputError(
                    f"{folder} was started with another {name}{change}; "
                    "resume it with the same options, or use --overwrite"
                )
        for path in changed:
            if path.name in (*saved.lengths, layout.RECEIVED, layout.STATUS):
                raise InputError(
                    f"{path} has been changed, or has lost rows, since the run stopped; "
                    "put it back, or use --overwrite, which keeps it"
                )
        journal = Journal.reopen(folder, plan.record["kind"], saved.lengths, saved.feed)
        run = OpenRun(folder, plan, journal, saved)
        run._before_ending = before_ending
        return run

    def catch_up(self) -> None:
        """Go back to the checkpoint, and take in again what the journal has after it."""
        if self._saved is None:
            return
        saved, self._saved = self._saved, None
        written = -math.inf if saved.time is None else saved.time
        same_code, own = saved.code == self.plan.code, sorted_out(self.folder)[0]
        for path in (self.folder / layout.RECORD, self.folder / layout.TREE):
            if os.path.lexists(path):
                (path if path in own else keep_beside(path, "track")).unlink()
        if (ending := self.folder / layout.ENDING) in own and self._before_ending:
            ending.replace(self.folder / layout.CHECKPOINT)
        elif ending in own:
            ending.unlink()
        snapshot = (
            read_snapshot(self.folder / layout.CHECKPOINT, self.plan.packages)
            if same_code
            else None
        )
        if snapshot is not None:
            self.plan.follower.restore(snapshot)
            self.time = written
        elif saved.time is not None:
            cause = "is damaged or holds no state" if same_code else OTHER_CODE
            warn(f"the checkpoint {cause}, so its state is rebuilt from {layout.READINGS}")
            warn_of_lost_past(self.journal.kept_from)
        for table in self._all_tables():
            table.cut()
        self._replay(written)
        if self.plan.retain:  # or each stop would add its lines for ever
            Ledger(self.folder).shorten()
        self._trim_if_due()

    def _replay(self, written: float) -> None:
        """Take in the rest of the journal. The tables already have the rows up to `written`."""
        try:
            for moment in self.journal.moments():
                if moment.time > self.time:
                    rows, self.time = self.plan.follower.update(moment), moment.time
                    if self.time > written:
                        self._append(rows)
        except UnsuitedError as refusal:
            self._start_again(refusal)

    def _start_again(self, refusal: UnsuitedError) -> None:
        """Withdraw every estimate, so that the whole run comes from one method."""
        self.plan, self.time = self.plan.instead(refusal), -math.inf
        warn_of_lost_past(self.journal.kept_from)
        if self._turns:  # the clock may yet be put right, so the start must stay within reach
            ends = [table.after_header().length for table in self._all_tables()]
            self._turns.clear()
            self._turns.append(Turn(self.time, ends, deepcopy(self.plan.follower.snapshot())))
        for table in self._tables.values():
            table.end = table.after_header()
        self._withdraw()
        self._replay(-math.inf)
        self.save()

    def _withdraw(self) -> None:
        """Cut the tables back to their ends, once a checkpoint no longer counts on more."""
        self.save()
        for table in self._all_tables():
            table.cut()

    def take(self, moment: Reading) -> None:
        self.journal.add(moment)
        doubts = len(self.plan.follower.approximations)
        try:
            self._append(self.plan.follower.update(moment))
        except UnsuitedError as refusal:
            self._start_again(refusal)
        self.time, self.has_taken_any = moment.time, True
        self._since_copy += 1
        self._trim_if_due()
        if time.monotonic() >= self._due or len(self.plan.follower.approximations) > doubts:
            try:
                self.save()
                self._copy_if_due()
            except PermissionError as error:  # the journal has all since the last checkpoint
                self._due = time.monotonic() + BLOCKED_SECONDS
                warn(f"{error}. The run goes on, and will try again")

    def _copy_if_due(self) -> None:
        """The copies never take more room than the tables."""
        wanted = "estimates.csv" in self._tables and self.plan.record["kind"] != "counts"
        wanted &= not (self.plan.retain or self.plan.recipe["workers"])
        room = self._bytes() - self._bytes_at_copy
        due = wanted and self._since_copy >= earlier.FEWEST_READINGS
        if due and room >= (self.folder / layout.CHECKPOINT).stat().st_size:
            earlier.keep_copy(self.folder, self.time)
            self._since_copy, self._bytes_at_copy = 0, self._bytes()

    def _bytes(self) -> int:
        return sum(table.length for table in self._all_tables())

    def take_live(self, moment: Reading, memory: dict[str, Any]) -> None:
        """As `take`, for a feed with this `memory`. If its time goes back, a wrong clock has been
        put right."""
        if memory.get("ended") and not self._ending:  # the feed that follows may add to this time
            self._ending, self.journal.feed = True, memory
            self.save(layout.ENDING)
        if moment.time <= self.time and self._turns:
            self._go_back(moment.time)
        if moment.time <= self.time:  # a resumed feed is sending its old rows again
            return
        gap = moment.time - self.time
        if not self._turns or is_leap(gap, self._gaps):
            ends, state = [t.length for t in self._all_tables()], self.plan.follower.snapshot()
            self._turns.append(Turn(self.time, ends, deepcopy(state), moment.time))
        if math.isfinite(gap):
            self._gaps.append(gap)
        self.journal.feed = memory
        self.take(moment)

    def _go_back(self, time: float) -> None:
        """Withdraw all rows from `time` on. The withdrawn readings are kept in a file beside."""
        while len(self._turns) > 1 and self._turns[-1].time >= time:
            self._turns.pop()
        turn = self._turns[-1]
        if turn.time == self.time:
            return
        since = (moment for moment in self.journal.moments() if moment.time > turn.time)
        again = list(takewhile(lambda moment: moment.time < time, since))
        self._withdrawn[self.journal.keep_from(turn.lengths[0])] = time
        self.plan.follower.restore(deepcopy(turn.snapshot))
        if (first := self.journal.kept_from) is not None:
            self.journal.kept_from = min(time, first)
            self.plan.forget_before(self.journal.kept_from)
        self.time, self._trimmed_at = turn.time, -math.inf
        self._gaps.clear()
        for table, length in zip(self._all_tables(), turn.lengths, strict=True):
            table.end = end_of(table.path, length)
        self.journal.mark()
        self._withdraw()
        for moment in again:
            self.take(moment)

    def _trim_if_due(self) -> None:
        """The cuts are at multiples of a step, so that stops do not change what is kept."""
        retain, now = self.plan.retain, self.time
        if not retain or self._ending or math.isinf(now):  # `ENDING` counts on the present bytes
            return
        step = trimming.STEP * retain
        turn = self._turns[-1] if self._turns else None
        if turn and 0 <= now - turn.until < step < turn.until - turn.time:
            now = turn.time  # a wrong clock must not make all the past look old
        if math.isinf(now) or (cut := (now - retain) // step * step) <= self._trimmed_at:
            return
        self._trimmed_at, times = cut, (float(row[0]) for row in self._all_tables()[0].rows())
        if next(times, cut) < cut:
            first = next(time for time in times if time >= cut)
            times.close()
            if self._may_trim():
                self._trim(first)

    def _may_trim(self) -> bool:
        try:
            for table in self._all_tables():
                if not table.is_intact():
                    raise PermissionError(f"{table.path} has been changed by another program")
                with table.released():
                    replace_file(table.path, table.path)  # which fails where a new file would
            replace_file(self.folder / layout.CHECKPOINT, self.folder / layout.CHECKPOINT)
        except PermissionError as error:
            warn(f"{error}. Until then, --retain deletes nothing")
            return False
        return True

    def _trim(self, first: float) -> None:
        """Delete all that is before the time `first`."""
        tables, linked = self._all_tables(), "links.csv" in self._tables
        people = trimming.people_at(self._tables["estimates.csv"], first) if linked else ()
        spans = [trimming.kept_spans(table, first, people) for table in tables]
        for name in [name for name, then in self._withdrawn.items() if then < first]:
            del self._withdrawn[name]
            if Path(name).match("*.withdrawn-*") and Ledger(self.folder).shows(name, "track"):
                (self.folder / name).unlink()
        self.plan.forget_before(first)
        self.journal.kept_from = first
        with scratch_in(self.folder, PARTIAL) as scratch:
            ends = [
                t.copy(own, scratch / t.path.name) for t, own in zip(tables, spans, strict=True)
            ]
            self._write_checkpoint(scratch / layout.CHECKPOINT, ends)
            scratch.rename(self.folder / trimming.TRIMMED)
        with ExitStack() as stack:
            for table, end in zip(tables, ends, strict=True):
                stack.enter_context(table.released())
                table.end = end
            trimming.complete_trim(self.folder)
        for turn in self._turns:
            turn.lengths[:] = map(trimming.moved, turn.lengths, spans)

    def save(self, name: str = layout.CHECKPOINT) -> None:
        began = time.monotonic()
        for table in self._all_tables():
            table.sync()
        self._write_checkpoint(self.folder / name, [table.end for table in self._all_tables()])
        now = time.monotonic()
        self._due = now + max(CHECKPOINT_SECONDS, (now - began) / CHECKPOINT_SHARE)

    def _write_checkpoint(self, path: Path, ends: list[End]) -> None:
        plan, started = self.plan, math.isfinite(self.time)
        names = [table.path.name for table in self._all_tables()]
        lengths, checks = (dict(zip(names, own, strict=True)) for own in zip(*ends, strict=True))
        last, doubts = float(self.time) if started else None, plan.follower.approximations
        notes = self.journal.feed, self.journal.kept_from, self._withdrawn
        checkpoint = Checkpoint(plan.recipe, plan.code, last, lengths, checks, doubts, *notes)
        snapshot = plan.follower.snapshot() if started else None
        write_checkpoint(path, checkpoint, snapshot, plan.packages)

    def finish(self, record: dict[str, Any]) -> None:
        self.save()
        outcome = self.plan.follower.finish()
        record = self.plan.record | record | {"approximations": self.plan.follower.approximations}
        if self.plan.retain or self.journal.kept_from is not None:
            record["retained"] = {"seconds": self.plan.retain, "from": self.journal.kept_from}
        self._append(outcome.rows)
        for table in self._tables.values():
            table.sync()
        if outcome.learned:
            save_scene(outcome.learned, self.folder / layout.LEARNED, "track")
        # HDF5 cannot recover from a full disk, so it writes to memory.
        tree, text = tree_bytes(outcome.tree), json.dumps(record | outcome.totals, indent=2)
        grown = [table.path.name for table in self._all_tables() if table.is_intact()]
        Ledger(self.folder).add([*grown, layout.CHECKPOINT], "track")
        write_files(self.folder, {layout.TREE: tree, layout.RECORD: f"{text}\n".encode()}, "track")
        (self.folder / layout.RECEIVED).unlink(missing_ok=True)

    def close(self) -> None:
        for table in self._all_tables():
            table.close()

    def _append(self, rows: Rows) -> None:
        for name, new in rows.items():
            self._tables[name].append(new)

    def _all_tables(self) -> list[GrowingTable]:
        return [*self.journal.tables.values(), *self._tables.values()]
