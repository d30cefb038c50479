"""Flows and waits of runs on the Jülich tracks with noise, beside those of the true tracks."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import shapely

from experiments.bottlenecks import crossings, scene_of
from experiments.real_data import SHARED, RealData
from experiments.tables import print_table
from ppl_abm import InputWarning, Run, track

NOISE = 0.1
SLOW = 0.67  # metres a second, below which someone has joined a queue
CORRIDOR = ((0, 7.9), (1.8, 7.9)), ((-1, -6.5), (2.8, -6.5)), -4.0, 0.5
# The entrance, the exit, the y of the door, and the seconds between readings.
RUNS = {
    **{f"uo-180-180-{door:03}": CORRIDOR for door in (70, 95, 120, 180)},
    **{f"uo-{way:03}-180-180": CORRIDOR for way in (50, 100)},
    "040_c_56_h-": (((-2.8, 6.5), (2.8, 6.5)), ((-3.5, -2), (3.5, -2)), -1.1, 0.4),
    "ao-500-400": (((-2, 8), (4, 8)), ((-9.1, -6.5), (10.9, -6.5)), -0.5, 0.5),
}


def tracked(data: RealData, name: str, folder: Path) -> Run:
    entrance, exit, *_, interval = RUNS[name]
    floor = shapely.from_wkt((data.folder / f"data/juelich/{name}.wkt").read_text())
    data.juelich(name, interval).to_csv(truth := folder / "truth.csv", index=False)
    seen = data.blur(truth, folder / "seen.csv", NOISE)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        scene = scene_of(floor, [entrance], [exit], 2.0)
        return track(seen, folder / "run", scene=scene, noise=NOISE)


def by_pedpy(tracks: pd.DataFrame, door: float) -> tuple[np.ndarray, pd.DataFrame]:
    """When each person crosses the door's line, and the tracks with their speeds over 2 s."""
    import pedpy

    rate = round(1 / np.diff(np.unique(tracks["time"])).min())
    tracks = tracks.assign(frame=(tracks["time"] * rate).round().astype(int))
    data = pedpy.TrajectoryData(tracks[["id", "frame", "x", "y"]], rate)
    line = pedpy.MeasurementLine([(-20, door), (20, door)])
    crossed = pedpy.compute_n_t(traj_data=data, measurement_line=line)[1]
    speeds = pedpy.compute_individual_speed(traj_data=data, frame_step=rate)
    return np.sort(crossed["frame"] / rate), tracks.merge(speeds, on=["id", "frame"])


def middle_flow(flows: pd.DataFrame, times: np.ndarray) -> tuple[float, float]:
    """The run's and the true one, over the rows in which the middle 60% of the people pass."""
    first, last = np.quantile(times, [0.2, 0.8])
    rows = flows.assign(start=flows["time"].shift())
    rows = rows[(rows["time"] > first) & (rows["start"] < last)]
    seconds = (rows["time"] - rows["start"]).sum()
    true = ((times > rows["start"].min()) & (times <= rows["time"].max())).sum()
    return (rows["mean"] * (rows["time"] - rows["start"])).sum() / seconds, true / seconds


def real_waits(
    walking: pd.DataFrame, passing: np.ndarray, door: float, times: pd.Series
) -> list[float]:
    """How long the door really took to pass all who were no further back than the last slow one."""
    waits = []
    for time in times:
        now = walking[np.isclose(walking["time"], time) & (walking["y"] > door)]
        slow, later = now[now["speed"] < SLOW], passing[passing > time]
        ahead = min((now["y"] <= slow["y"].max()).sum(), len(later))
        waits.append(later[ahead - 1] - time if len(slow) >= 5 else 0.0)
    return waits


def measured(data: RealData, name: str, folder: Path) -> dict[str, tuple[float, float]]:
    """Pairs of the run's figure and the true one. Waits are means over the times with a queue."""
    run, door = tracked(data, name, folder), RUNS[name][2]
    tracks = pd.read_csv(data.folder / f"data/juelich/{name}.csv")
    passing, walking = by_pedpy(tracks, door)
    flows, queues = run.flows(), run.queues()
    queues["real"] = real_waits(walking, passing, door, queues["time"])
    queueing = queues.query("real > 0")
    busy = queueing.dropna()
    entered = tracks.groupby("id")["time"].min().loc[lambda first: first > 3].to_numpy()
    found = {
        "out": middle_flow(flows.query("direction == 'out'"), crossings(tracks, None)),
        "door": (np.mean(crossings(tracks, door)), passing.mean()),
        "wait": (busy["wait"].mean(), busy["real"].mean()),
        "miss": ((busy["wait"] - busy["real"]).abs().mean(), len(busy)),
        "held": (busy["real"].between(busy["low"], busy["high"]).sum(), len(busy)),
        "false": (len(queues.query("real == 0 and people > 0")), len(queues) - len(queueing)),
        "blank": (len(queueing) - len(busy), len(queueing)),
    }
    if len(entered) > 20:
        found["in"] = middle_flow(flows.query("direction == 'in'"), entered)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", default=list(RUNS))
    parser.add_argument("--shared", type=Path, default=SHARED)
    given, rows = parser.parse_args(), []
    columns = {
        "in": ("Flow in: run, true", "{:.2f}, {:.2f}"),
        "out": ("Flow out", "{:.2f}, {:.2f}"),
        "wait": ("Mean wait, s", "{:.1f}, {:.1f}"),
        "miss": ("A row is off by, s", "{:.1f}"),
        "held": ("Intervals that hold", "{} of {}"),
        "blank": ("No wait given", "{} of {}"),
        "false": ("False queues", "{} of {}"),
        "door": ("Mean time at the door: ours, PedPy's", "{:.2f}, {:.2f}"),
    }
    for name in given.runs:
        with TemporaryDirectory() as folder:
            found = measured(RealData(given.shared), name, Path(folder))
        cells = [form.format(*found[k]) if k in found else "" for k, (_, form) in columns.items()]
        rows.append([name, *("" if "nan" in cell else cell for cell in cells)])
    print_table(["Run", *(title for title, _ in columns.values())], rows)


if __name__ == "__main__":
    main()
