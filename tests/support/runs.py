import itertools
import json
import os
import signal
import subprocess
import sys

import pandas as pd

from ppl_abm import track
from tests.support.paths import ROOT


def walker(person, times, y=0.0):
    return [(time, person, 1.2 * time, y) for time in times]


def run_on(rows, folder, **options):
    folder.mkdir(exist_ok=True)
    pd.DataFrame(rows, columns=["time", "id", "x", "y"]).to_csv(folder / "in.csv", index=False)
    return track(folder / "in.csv", folder / "run", **options)


def tables_of(run):
    names = [*run.record["tables"], "readings.csv"]
    return {name: (run.folder / name).read_text() for name in names}


def at_call(patch, owner, name, number, action, counts=lambda *_, **__: True):
    """Do `action` just before that call of a function, among the calls that `counts` accepts."""
    original, calls = getattr(owner, name), itertools.count()

    def counted(*arguments, **named):
        if counts(*arguments, **named) and next(calls) == number:
            action(*arguments)
        return original(*arguments, **named)

    patch.setattr(owner, name, counted)


def of_table(name):
    """For `at_call`, on a method of a run's tables."""
    return lambda table, *_: table.path.name == name


def ctrl_c(*_):
    signal.raise_signal(signal.SIGINT)


def killed(readings, out, options, *points):
    """The names of the folders in `out`, each a run that SIGKILL ended at one of the points."""
    job = json.dumps([readings, out, options], default=str)
    command = [sys.executable, "-m", "tests.support.killed_runs", job, *points]
    fork_safe = os.environ | {"NUMBA_THREADING_LAYER": "workqueue", "OMP_NUM_THREADS": "1"}
    deaths = json.loads(subprocess.check_output(command, cwd=ROOT, env=fork_safe, timeout=600))
    for point, status in deaths.items():
        assert status == -signal.SIGKILL, point
        assert not (out / point / "run.json").exists(), point
    return [*deaths]
