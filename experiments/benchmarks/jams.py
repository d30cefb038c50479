"""`concourse` in a jam: flows beside the Jülich runs and JuPedSim, RiMEA's tests, and tracking."""

from __future__ import annotations

import argparse
import io
import json
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from experiments import figures, rimea
from experiments.bottlenecks import (
    QUEUES,
    RUNS,
    THIN_RUNS,
    clearing,
    crossings,
    flow,
    packing,
    steady,
    walked,
)
from experiments.real_data import SHARED, RealData
from experiments.tables import mean_and_range, print_table
from ppl_abm import Scene, fit, track

SEEDS = range(5)
PARTS = ("flows", "clearing", "peer", "rimea", "diagram", "tracking")
TIME_GAPS = (0.8,)  # JuPedSim's; its default is 1
NOISE, INTERVAL, HORIZONS = 0.2, 0.5, (2.5, 5.0)


def cell(runs: list[pd.DataFrame], line: float | None) -> str:
    close, most = zip(*map(packing, runs), strict=True)
    flows = [flow(crossings(tracks, line)) for tracks in runs]
    shown = mean_and_range(flows, ".2f") if len(runs) > 1 else f"{flows[0]:.2f}"
    return f"{shown}; {np.mean(close):.1%}; {max(most)}"


def flows(data: RealData) -> None:
    rows = [
        [
            name,
            cell([data.juelich(run, 1.0)], line),
            cell([walked(scene(), people, seed) for seed in SEEDS], line),
        ]
        for name, (run, scene, line, people, _) in RUNS.items()
    ]
    print_table(["", "Real", "`concourse`"], rows)


def times_to_clear(data: RealData) -> None:
    def row(name: str, run: str) -> list[str]:
        with TemporaryDirectory() as folder:
            seconds, found = clearing(data, run, Path(folder))
        interval = "{low:.1f} to {high:.1f}".format(**found)
        return [name, f"{seconds:.1f}", f"{found['median']:.1f}", interval]

    rows = (row(name, run) for name, run in QUEUES.items())
    print_table(["Seconds to clear", "Real", "What-if", "Its 90% interval"], rows)


def peer(python: Path) -> None:
    def run(scene: Scene, people: int, time_gap: float) -> pd.DataFrame:
        assert scene.floor is not None
        ways = [(a.ends, b.ends) for a in scene.entrances for b in scene.exits if a != b]
        job = {"floor": scene.floor.walkable().wkt, "ways": ways, "people": people, "seed": 0}
        job |= {"rate": scene.parameters["arrival_rate"], "time_gap": time_gap}
        script = Path(__file__).parents[1] / "jupedsim_peer.py"
        tracks = subprocess.check_output([python, "-I", script], input=json.dumps(job).encode())
        return pd.read_csv(io.BytesIO(tracks))

    def outcome(scene: Scene, line: float, people: int, time_gap: float) -> str:
        tracks = run(scene, people, time_gap)
        through = len(crossings(tracks, line))
        return cell([tracks], line) if through == people else f"{through} of {people} pass"

    rows = (
        [name, *(outcome(scene(), line, people, gap) for gap in TIME_GAPS)]
        for name, (_, scene, line, people, _) in RUNS.items()
        if "corridor" in name.lower()
    )
    print_table(["JuPedSim", *(f"Time gap {gap:g} s" for gap in TIME_GAPS)], rows)


def rimea_tests() -> None:
    speeds = ", ".join(f"{rimea.speed_at(d):.2f}" for d in (0.5, 1, 2, 3, 4, 5, 6))
    four, two = rimea.time_to_empty(4), rimea.time_to_empty(2)
    rows = [
        [1, mean_and_range(map(rimea.corridor_time, range(20)), ".1f") + " s"],
        [4, f"{speeds} m/s at 0.5, 1, 2, 3, 4, 5 and 6 people a square metre"],
        [6, "{} round the corner, {} through a wall".format(*rimea.round_a_corner())],
        [9, f"{four:.0f} s with four doors, {two:.0f} s with two"],
        [11, f"{rimea.share_by_further_exit():.0%} take the further exit"],
        [12, "{:.1f} and {:.1f} people a square metre".format(*rimea.queues_at_two_bottlenecks())],
    ]
    print_table(["RiMEA test", "Result"], rows)


def diagram(data: RealData, picture: Path) -> None:
    """Both are measured alike: in the middle 4 m of the corridor, every 0.8 s or so, while
    the flow is steady."""

    def points(tracks: pd.DataFrame) -> pd.DataFrame:
        frames = steady(tracks, -4).groupby("time")["speed"]
        return pd.DataFrame({"density": frames.size() / (4 * 1.8), "speed": frames.mean()})

    setups = [*THIN_RUNS, *(setup for setup in RUNS.values() if setup.run.startswith("uo"))]
    ours = [walked(setup.scene(), setup.people, seed) for setup in setups for seed in range(3)]
    sets = {
        "Jülich runs": ([data.juelich(setup.run, 0.75) for setup in setups], figures.PAPER),
        "concourse": (ours, figures.OURS),
    }
    figure, (speed, flux) = figures.panels(2)
    for name, (tables, colour) in sets.items():
        found = pd.concat(map(points, tables)).dropna()
        found["flow"] = found["density"] * found["speed"]
        means = found.groupby((2 * found["density"]).round()).filter(lambda bin: len(bin) >= 10)
        means = means.groupby((2 * means["density"]).round()).mean()
        print_table([name, "Speed"], means[["density", "speed"]].round(2).to_numpy())
        for axes, column in ((speed, "speed"), (flux, "flow")):
            axes.plot(found["density"], found[column], ".", color=colour, alpha=0.2, markersize=4)
            axes.plot(means["density"], means[column], "o-", color=colour, label=name, zorder=3)
    speed.set(xlabel="People a square metre", ylabel="Speed (m/s)")
    flux.set(xlabel="People a square metre", ylabel="Flow (people a metre a second)")
    figures.legend(speed)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)


def tracking(data: RealData) -> None:
    scene = fit(data.folder / "data/juelich/uo-100-180-180.csv")
    with TemporaryDirectory() as folder:
        work = Path(folder)
        data.juelich("uo-180-180-070", INTERVAL).to_csv(truth := work / "truth.csv", index=False)
        seen = data.blur(truth, work / "observed.csv", NOISE)
        run = track(seen, work, scene=scene, noise=NOISE, forecast=HORIZONS, overwrite=True)
        scores = data.score(truth, seen, run.folder, NOISE)
    keys = ("now", *(f"in_{horizon:g}_s" for horizon in HORIZONS))
    row = ["{ratio:.3f}, {coverage_90:.1%}".format(**scores[key]) for key in keys]
    print_table(["Now", *(f"In {horizon:g} s" for horizon in HORIZONS)], [row])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--shared", type=Path, default=SHARED)
    parser.add_argument("--python", type=Path, help="for `peer`: one that has JuPedSim")
    parser.add_argument("--picture", type=Path, default="docs/images/jams/fundamental-diagram.png")
    given = parser.parse_args()
    if given.part == "peer" and given.python is None:
        parser.error("peer needs --python")
    data = RealData(given.shared)
    parts: dict[str, Callable[[], None]] = {
        "flows": partial(flows, data),
        "clearing": partial(times_to_clear, data),
        "peer": partial(peer, given.python),
        "rimea": rimea_tests,
        "diagram": partial(diagram, data, given.picture),
        "tracking": partial(tracking, data),
    }
    parts[given.part]()


if __name__ == "__main__":
    main()
