"""Stores a release's surface, its manual, and one small example of each thing that it writes.

Run it in an empty folder named after the commit, with that commit's checkout on `PYTHONPATH`.
All data is simulated. `commands.json` says how each run was started, so that a test can resume it.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd

import ppl_abm

ROOM = """
[floor]
outline = [[0, 0], [12, 0], [12, 6], [0, 6]]
[zones]
west = [[0, 0], [6, 0], [6, 6], [0, 6]]
[capacities]
west = 2
[[gates]]
name = "street"
ends = [[0, 2], [0, 4]]
[[gates]]
name = "stairs"
ends = [[12, 2], [12, 4]]
"""
WALKERS = "concourse --scene room.toml --agents 4 --steps 12"
# For each run: how its crowd is simulated, and how it is tracked.
RUNS = {
    "tracks": (WALKERS, "--scene site.toml --noise 0.5 --forecast 2 --lag 2"),
    "first-day": (WALKERS, "--forecast 2"),
    "learning": (WALKERS, "--scene {}/scene.toml --learn speed_median --set values=16"),
    "detections": (f"{WALKERS} --sensors anonymous --noise 0.3", "--scene {}/scene.toml"),
    "zones": (
        f"{WALKERS} --sensors counts --observed 0.25",
        "--scene {}/scene.toml --phones {}/phones.csv --particles 64 --forecast 4",
    ),
    "doors": (f"{WALKERS} --sensors doors", "--scene {}/scene.toml --particles 64 --forecast 4"),
    "roads": (
        "evacuation --scene town.toml --agents 8 --steps 10 --counters 3 --observed 0.25",
        "--scene {}/scene.toml --phones {}/phones.csv --particles 32 --forecast 2",
    ),
    "stopped": (WALKERS, "--scene {}/scene.toml --forecast 2"),
    "killed": ("station --agents 3 --steps 60", "--scene {}/scene.toml --particles 32"),
}
SIGNALS = {"stopped": signal.SIGINT, "killed": signal.SIGKILL}
READINGS_TAKEN = 6


def track_line(name):
    return f"track {name}/observations.csv --out {name}/run {RUNS[name][1].replace('{}', name)}"


def trial(size, seed):
    return {"doubled": 2 * size}


def command(line):
    from ppl_abm.cli import main

    try:
        main(line.split())
    except SystemExit as stop:
        assert stop.code in (0, 130), line  # the latter after Ctrl-C


def track_the_start(name):
    """A finished run of the first readings. The files then grow, so that it can be extended."""
    files = {path: path.read_bytes() for path in Path(name).glob("[op]*.csv")}
    last = pd.read_csv(f"{name}/observations.csv")["time"].unique()[READINGS_TAKEN]
    for path in files:
        pd.read_csv(path).query(f"time <= {last}").to_csv(path, index=False)
    command(track_line(name))
    for path, whole in files.items():
        path.write_bytes(whole)


def stop_early(name):
    """Sends this process its signal two readings after a checkpoint."""
    from ppl_abm.runs import folder

    take, taken = folder.OpenRun.take, []

    def taking(run, moment):
        take(run, moment)
        taken.append(moment)
        if len(taken) == READINGS_TAKEN - 2:
            run.save()
        if len(taken) == READINGS_TAKEN:
            os.kill(os.getpid(), SIGNALS[name])

    folder.OpenRun.take, folder.CHECKPOINT_SECONDS = taking, 1e9
    command(track_line(name))


def manual(docs):
    """The code of each page, and the example files."""
    fence = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.DOTALL | re.MULTILINE)
    pages = {
        page.name: fence.findall(page.read_text())
        for page in sorted(docs.rglob("*.md"))
        if page.parent.name != "tutorials"
    }
    files = {path.name: path.read_text() for path in sorted(docs.glob("examples/*.py"))}
    return {"pages": {name: blocks for name, blocks in pages.items() if blocks}, "files": files}


def make():
    import surface  # beside this script

    Path("room.toml").write_text(ROOM)
    Path("town.toml").write_text('model = "evacuation"\n[parameters]\nnodes = 12\n')
    past = ppl_abm.simulate("concourse", scene="room.toml", agents=60, noise=0.05, seed=1)
    ppl_abm.fit(past.observations, "site.toml", zones="2x1")
    for name, (crowd, _) in RUNS.items():
        command(f"simulate {crowd} --out {name}")
        for unused in ("truth.csv", "agents.csv"):
            Path(name, unused).unlink()
        if name in SIGNALS:
            subprocess.run([sys.executable, __file__, name], check=False)
        else:
            track_the_start(name)
    command(
        "calibrate tracks/observations.csv --scene room.toml --learn speed_median "
        "--chains 2 --draws 10 --out calibration"
    )
    command("what-if stopped/run --out what-if --seconds 8 --close stairs --draws 20")
    ppl_abm.sweep(trial, {"size": [1, 2]}, "sweep", repeats=2, workers=0)
    for unused in ("room.toml", "town.toml"):
        Path(unused).unlink()
    shutil.rmtree("__pycache__", ignore_errors=True)
    documents = {
        "surface.json": {part: getattr(surface, part)() for part in ("names", "homes", "commands")},
        "manual.json": manual(Path(ppl_abm.__file__).parents[1] / "docs"),
        "commands.json": {name: track_line(name) for name in RUNS},
    }
    for name, content in documents.items():
        Path(name).write_text(json.dumps(content, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    stop_early(sys.argv[1]) if sys.argv[1:] else make()
