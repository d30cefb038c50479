"""The compiled path against its torch twin, and the commands against the clock. Run it alone."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from pyro import poutine

from experiments.real_data import NOISE, RealData
from experiments.tables import print_table
from inference import State
from inference.program import run_start, run_step
from inference.runtime import seeded
from ppl_abm import read_tracks
from ppl_abm.models import GrandCentral

SHAPE = (1000, 40)
SETTLING_STEPS, ROUNDS, STEPS_A_ROUND = 150, 9, 10


def traced_step_seconds(model: GrandCentral, state: State, torch_threads: int) -> float:
    torch.set_num_threads(torch_threads)
    started = time.perf_counter()
    for _ in range(STEPS_A_ROUND):
        poutine.trace(run_step).get_trace(model, state, model.time_step)
    return (time.perf_counter() - started) / STEPS_A_ROUND


def steps() -> None:
    """The paths take turns, so that a change in the machine's pace meets them alike."""
    compiled, twin = GrandCentral(), GrandCentral(compiled=False)
    cores = torch.get_num_threads()
    paths = {
        "Compiled": (compiled, 1),
        "Dense twin, 1 thread": (twin, 1),
        f"Dense twin, {cores} threads": (twin, cores),
    }
    with seeded(0):
        state = run_start(compiled, SHAPE)
        for _ in range(SETTLING_STEPS):  # so that people are spread out, and meeting
            state = run_step(compiled, state, compiled.time_step)
        rounds = [
            [traced_step_seconds(model, state, threads) for model, threads in paths.values()]
            for _ in range(ROUNDS)
        ]
    seconds = [statistics.median(column) for column in zip(*rounds, strict=True)]
    rows = [
        [name, f"{1000 * each:.1f} ms", f"{each / seconds[0]:.1f}"]
        for name, each in zip(paths, seconds, strict=True)
    ]
    print_table(["Traced step, 1,000 particles of 40 agents", "Time", "Over compiled"], rows)


def timed_command(*arguments: object) -> tuple[float, float]:
    """Seconds from start to exit, and peak gigabytes."""
    command = [str(Path(sys.executable).with_name("ppl-abm")), *map(str, arguments)]
    started = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        raise SystemExit(f"ppl-abm {arguments[0]} failed")
    bytes_a_unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - started, usage.ru_maxrss * bytes_a_unit / 1e9


def commands(data: RealData, work: Path) -> None:
    scene, observed = work / "scene.toml", data.blur(data.test, work / "observed.csv")
    track = ("track", observed, "--scene", scene, "--noise", NOISE, "--out", work, "--overwrite")
    jobs = {
        "`fit train.csv`": (data.train, ("fit", data.train, "--out", scene)),
        "`track test.csv`": (data.test, track),
        "The same again": (data.test, track),
        "The same with two forecasts": (data.test, (*track, "--forecast=4.8", "--forecast=9.6")),
    }
    rows = []
    for name, (tracks, arguments) in jobs.items():
        seconds, gigabytes = timed_command(*arguments)
        pace = np.ptp(read_tracks(tracks).times) / seconds
        rows.append([name, f"{seconds:.1f} s", f"{pace:.1f}", f"{gigabytes:.2f} GB"])
    print_table(["Command", "Time", "Times real time", "Peak memory"], rows)


def main() -> None:
    steps()
    data = RealData.from_arguments(__doc__)
    with TemporaryDirectory() as folder:
        commands(data, Path(folder))


if __name__ == "__main__":
    main()
