"""Makes `stored/`, from simulated data. Run it in an empty folder, with the release on the path."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import ppl_abm
from ppl_abm.running import folder

# For each run: how its crowd is simulated, and how it is tracked.
RUNS = {
    "tracks": (
        "concourse --agents 4 --steps 12",
        "--scene site.toml --noise 0.5 --forecast 2 --lag 2",
    ),
    "killed": ("station --agents 3 --steps 60", "--scene killed/scene.toml --particles 32"),
    "detections": (
        "concourse --sensors anonymous --agents 4 --steps 12 --noise 0.3",
        "--scene detections/scene.toml --particles 32 --forecast 2",
    ),
    "zones": (
        "concourse --sensors counts --agents 8 --steps 24 --every 2 --observed 0.25",
        "--scene zones/scene.toml --phones zones/phones.csv --particles 64 --forecast 4",
    ),
    "roads": (
        "evacuation --scene town.toml --agents 8 --steps 10 --counters 3 --observed 0.25",
        "--scene roads/scene.toml --phones roads/phones.csv --particles 32 --forecast 2",
    ),
}
READINGS_TAKEN = 6


def track_arguments(name):
    return ["track", f"{name}/observations.csv", "--out", f"{name}/run", *RUNS[name][1].split()]


def trial(size, seed):
    return {"doubled": 2 * size}


def command(line):
    subprocess.run([sys.executable, "-m", "ppl_abm.cli", *shlex.split(line)], check=True)


def stop_early(name):
    """Ctrl-C after some readings or, for `killed`, a kill two readings after a checkpoint."""
    from ppl_abm.cli import main

    take, taken = folder.OpenRun.take, []

    def taking(run, moment):
        take(run, moment)
        taken.append(moment)
        if len(taken) == READINGS_TAKEN - 2:
            run.save()
        if len(taken) == READINGS_TAKEN:
            os.kill(os.getpid(), signal.SIGKILL if name == "killed" else signal.SIGINT)

    folder.OpenRun.take, folder.CHECKPOINT_SECONDS = taking, 1e9
    main(track_arguments(name))


def manual(docs):
    """The code of each page, and the example files."""
    fence = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.DOTALL | re.MULTILINE)
    pages = {page.name: fence.findall(page.read_text()) for page in sorted(docs.rglob("*.md"))}
    files = {path.name: path.read_text() for path in sorted(docs.glob("examples/*.py"))}
    return {"pages": {name: blocks for name, blocks in pages.items() if blocks}, "files": files}


def make():
    import surface  # beside this script

    past = ppl_abm.simulate("concourse", agents=60, noise=0.05, seed=1)
    ppl_abm.fit(past.observations, "site.toml")
    Path("town.toml").write_text('model = "evacuation"\n[parameters]\nnodes = 12\n')
    for name, (crowd, _) in RUNS.items():
        command(f"simulate {crowd} --out {name}")
        subprocess.run([sys.executable, __file__, name], check=False)
        for unused in ("truth.csv", "agents.csv"):
            Path(name, unused).unlink()
    Path("town.toml").unlink()
    ppl_abm.sweep(trial, {"size": [1, 2]}, "sweep", repeats=2, workers=0)
    shutil.rmtree("__pycache__", ignore_errors=True)
    documents = {
        "surface.json": {"names": surface.names(), "commands": surface.commands()},
        "manual.json": manual(Path(ppl_abm.__file__).parents[1] / "docs"),
    }
    for name, content in documents.items():
        Path(name).write_text(json.dumps(content, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    stop_early(sys.argv[1]) if sys.argv[1:] else make()
