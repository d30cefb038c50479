"""Starts runs, has each killed by SIGKILL at another point, and prints how they ended.

They are forks of this process, so that libraries and kernels are loaded only once.
"""

import itertools
import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

from ppl_abm import track
from ppl_abm.estimation.follower import Follower
from ppl_abm.runs import folder, journal, trimming
from ppl_abm.runs.growing import GrowingTable
from ppl_abm.runs.trimming import TRIMMED
from tests.support.runs import at_call, of_table
from tests.support.shortcuts import find_paths_once, pickle_trees


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def die_in_a_row(table, _rows):
    with table.path.open("ab") as file:
        file.write(b"3.2,torn,0.")
    die()


def die_in_a_checkpoint(file):
    file.write(b"PK\x03\x04")
    file.flush()
    die()


def is_checkpoint(path, _target):
    return path.name == "checkpoint.npz"


# Each is the arguments of `at_call`.
POINTS = {
    "making the tables": (GrowingTable, "__init__", 2, die),
    "in the first checkpoint": (np, "savez", 0, die_in_a_checkpoint),
    "before the first reading": (journal.Journal, "add", 0, die),
    "in the journal": (GrowingTable, "append", 5, die_in_a_row, of_table("readings.csv")),
    "in a row": (GrowingTable, "append", 5, die_in_a_row, of_table("forecasts.csv")),
    "in an update": (Follower, "update", 7, die),
    "in a checkpoint": (np, "savez", 2, die_in_a_checkpoint),
    "before a checkpoint is moved into place": (Path, "replace", 2, die, is_checkpoint),
    "before the tree": (Follower, "finish", 0, die),
    "before the record": (folder, "tree_bytes", 0, die),
}


def is_trimmed(name):
    return lambda path, _target: path.parent.name == TRIMMED and path.name == name


# In a run's second trim, so that the first has left it with no beginning.
TRIM_POINTS = {
    "copying a table": (GrowingTable, "copy", 1, die, lambda t, *_: t.path.name == "choices.csv"),
    "before the trim is ready": (Path, "rename", 1, die),
    "before anything is moved": (trimming, "complete_trim", 1, die),
    "before its checkpoint is moved": (Path, "replace", 1, die, is_trimmed("checkpoint.npz")),
    "before its journal is moved": (Path, "replace", 1, die, is_trimmed("readings.csv")),
    "between two tables": (Path, "replace", 1, die, is_trimmed("occupancy.csv")),
    "after the last table": (Path, "rmdir", 1, die, lambda path: path.name == TRIMMED),
    "after the trim": (journal.Journal, "mark", 1, die, lambda own: own.kept_from is not None),
}


def checkpoint_every_third_reading():
    take, calls = folder.OpenRun.take, itertools.count()

    def taking(run, moment):
        take(run, moment)
        if next(calls) % 3 == 2:
            run.save()

    folder.OpenRun.take, folder.CHECKPOINT_SECONDS = taking, 1e9


if __name__ == "__main__":
    readings, out, options = json.loads(sys.argv[1])
    find_paths_once(patch := pytest.MonkeyPatch())
    pickle_trees(patch)
    track(readings, Path(out, "warm-up"), **options)
    checkpoint_every_third_reading()
    endings = {}
    for point in sys.argv[2:] or POINTS:
        if not (child := os.fork()):
            at_call(patch, *(POINTS | TRIM_POINTS)[point])
            track(readings, Path(out, point), **options)
            os._exit(0)
        endings[point] = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    print(json.dumps(endings), flush=True)
    os._exit(0)  # Python takes a second to unload torch
