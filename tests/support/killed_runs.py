"""Starts runs, has each killed by SIGKILL at another point, and prints how they ended.

They are forks of this process, so that libraries and kernels are loaded only once.
"""

import json
import os
import signal
import sys
from pathlib import Path

import numpy as np

from ppl_abm import track
from ppl_abm.estimation.follower import Follower
from ppl_abm.runs import folder, growing, journal


def half_a_row(table, _rows):
    with table.path.open("ab") as file:
        file.write(b"15.2,torn,0.")


def half_a_checkpoint(file, **_arrays):
    file.write(b"PK\x03\x04")
    file.flush()


# Each is a function, the call of it at which to die, and what to do just before.
POINTS = {
    "making the tables": (growing.GrowingTable, "__init__", 2, None),
    "in the first checkpoint": (np, "savez", 0, half_a_checkpoint),
    "before the first reading": (journal.Journal, "add", 0, None),
    "in the journal": (growing.GrowingTable, "append", 48, half_a_row),
    "in a row": (growing.GrowingTable, "append", 63, half_a_row),
    "in an update": (Follower, "update", 13, None),
    "in a checkpoint": (np, "savez", 3, half_a_checkpoint),
    "before a checkpoint is moved into place": (Path, "replace", 10, None),
    "before the tree": (Follower, "finish", 0, None),
    "before the record": (folder.runs, "tree_bytes", 0, None),
}


def die_at(owner, name, number, last_act):
    original, calls = getattr(owner, name), iter(range(10**9))

    def counted(*arguments, **named):
        if next(calls) == number:
            if last_act:
                last_act(*arguments, **named)
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments, **named)

    setattr(owner, name, counted)


def checkpoint_every_third_reading():
    take, calls = folder.OpenRun.take, iter(range(10**9))

    def taking(run, moment):
        take(run, moment)
        if next(calls) % 3 == 2:
            run.save()

    folder.OpenRun.take, folder.CHECKPOINT_SECONDS = taking, 1e9


if __name__ == "__main__":
    readings, out, options = sys.argv[1:]
    track(readings, Path(out, "warm-up"), **json.loads(options))
    checkpoint_every_third_reading()
    endings = {}
    for point, where in POINTS.items():
        if not (child := os.fork()):
            die_at(*where)
            track(readings, Path(out, point), **json.loads(options))
            os._exit(0)
        endings[point] = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    print(json.dumps(endings))
