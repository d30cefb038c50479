"""Several sources on real crowds: Grand Central under cameras that leave gaps, and Wild-Track.

The Grand Central readings and their scores come from `tools/patchy.py` in the folder of real data.
"""

from __future__ import annotations

import runpy
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

import ppl_abm
from experiments.real_data import RealData
from experiments.tables import print_table

# Two side aisles and two ends, with the middle of the hall unseen.
AISLES = (
    {"n": (10, 47, 48, 55), "w": (10, 24, 22, 44), "e": (36, 24, 48, 44), "s": (20, 10, 40, 18)},
    {"centre": (22, 24, 36, 44), "north": (10, 44, 48, 47), "south": (10, 18, 48, 24)}
    | {"sw": (10, 5, 20, 18), "se": (40, 5, 48, 18)},
)
CUT, SPAN = "mid", (2340.0, 2400.0)  # the camera that is cut, and when


def followed(files: Any, scene: Path, out: Path) -> tuple[ppl_abm.Run, float]:
    """The run, and how many times faster than real time it was."""
    began = time.process_time()
    run = ppl_abm.track(files, out, scene=scene, overwrite=True)
    seconds, times = time.process_time() - began, run.occupancy()["time"]
    return run, (times.max() - times.min()) / seconds


def grand_central(data: RealData, patchy: dict[str, Any], folder: Path) -> None:
    truth, train, scene = pd.read_csv(data.test), pd.read_csv(data.train), folder / "scene.toml"
    ppl_abm.write_scene(ppl_abm.fit(data.train), scene)
    usual, rows = patchy["LAYOUT"], []
    for name, layout in {"Bands": usual, "Aisles": patchy["Layout"](*AISLES)}.items():
        *files, _, site = patchy["make"](truth, scene, folder / name, 0, layout)
        run, pace = followed(dict(each.split("=") for each in files), site, folder / "run")
        found = patchy["score"](truth, train, scene, run.folder, 0, layout)
        rows.append([name, *(f"{value:.3f}" for value in found.values()), f"{pace:.1f}"])
    print_table(["Layout", *found, "Times real time"], rows)

    watched = patchy["Layout"](usual.views, {CUT: usual.views[CUT]})
    truth = truth[truth["time"].between(SPAN[0] - 120, SPAN[1] + 60)]
    *files, _, site = patchy["make"](truth, scene, folder / "cut", 0, watched)
    tables = {name: pd.read_csv(path) for name, path in (each.split("=") for each in files)}
    tables[CUT] = tables[CUT][~tables[CUT]["time"].between(*SPAN)]
    said = followed(tables, site, folder / "run")[0].occupancy().query("place == @CUT")
    true = truth[patchy["inside"](usual.views[CUT], truth)].groupby("time").size()
    said = said.assign(true=said["time"].map(true)).dropna().query(f"time > {SPAN[0] - 60}")
    print_table(
        ["The camera", "People in its view", "Error", "Width of the interval", "It holds"],
        (
            [
                "Cut" if cut else "Working",
                f"{rows['true'].mean():.1f}",
                f"{(rows['mean'] - rows['true']).abs().mean():.2f}",
                f"{(rows['high'] - rows['low']).mean():.1f}",
                f"{rows['true'].between(rows['low'], rows['high']).mean():.0%}",
            ]
            for cut, rows in said.groupby(said["time"].between(*SPAN))
        ),
    )


def wildtrack(site: Path, patchy: dict[str, Any], folder: Path) -> None:
    run, pace = followed(site / "boxes.csv", site / "site.toml", folder / "run")
    tables = pd.read_csv(site / "truth.csv"), run.estimates()
    truth, found = (each.assign(tick=(2 * each["time"]).round().astype(int)) for each in tables)
    idf1 = patchy["idf1"](truth, found, patchy["Layout"]({"all": (-99, -99, 99, 99)}, {}))
    people = truth.groupby("time").size().mean(), run.occupancy()["mean"].mean()
    row = [*(f"{each:.2f}" for each in people), f"{idf1:.3f}", f"{pace:.1f}"]
    print_table(["People in Wild-Track", "Found", "IDF1", "Times real time"], [row])


def main() -> None:
    data = RealData.from_arguments(__doc__)
    patchy = runpy.run_path(str(data.folder / "tools/patchy.py"))
    with TemporaryDirectory() as folder:
        wildtrack(data.folder / "data/wildtrack", patchy, Path(folder))
        grand_central(data, patchy, Path(folder))


if __name__ == "__main__":
    main()
