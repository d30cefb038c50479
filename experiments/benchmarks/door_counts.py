"""The number inside from biased counters at the doors: a concourse, and a real office counter."""

from __future__ import annotations

import time
from collections.abc import Iterator
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from experiments import intervals
from experiments.real_data import RealData
from experiments.tables import print_table
from inference.compiled import Array
from ppl_abm import Scene, fit, track
from ppl_abm.commands.simulate.records import crossings
from ppl_abm.scene.schema import WHOLE_FLOOR

INTERVAL, ENDS, SEEDS = 8.0, 80.0, 8
CAUGHT, ASSUMED = {"in": 0.95, "out": 0.85}, 0.9
NIGHT, AFTERNOON = 4, 14  # hours


def inside(counts: pd.DataFrame | str, scene: Scene | None) -> pd.DataFrame:
    with TemporaryDirectory() as folder:
        rows = track(counts, folder, scene=scene).occupancy()
    return rows[rows["place"] == WHOLE_FLOOR].set_index("time")


def scores(tracks: pd.DataFrame, scene: Scene, seed: int) -> Iterator[dict[str, object]]:
    times = np.arange(tracks["time"].min(), tracks["time"].max(), INTERVAL)
    true, random = crossings(tracks, scene.gates, times), np.random.default_rng(seed)
    counts = true.assign(**{way: random.binomial(true[way], CAUGHT[way]) for way in CAUGHT})
    whole, counted = (each.groupby("time")[list(CAUGHT)].sum() for each in (true, counts))
    people = (whole["in"] - whole["out"]).cumsum().to_numpy()
    scored = (times >= times[0] + ENDS) & (times <= times[-1] - ENDS)

    # Each age stands for those who came during one interval.
    ages = INTERVAL * (np.arange(len(times))[:, None] + np.linspace(0.05, 0.95, 10))
    survival = (np.array(scene.stays)[:, None, None] > ages).mean((0, 2))
    survivors = np.convolve(counted["in"], survival)[: len(times)]
    ours = inside(counts, scene)
    guesses: dict[str, Array] = {
        "In minus out": (counted["in"] - counted["out"]).cumsum().to_numpy(),
        "Arrivals times the survival curve": survivors / ASSUMED,
        "The same, told the bias": survivors / CAUGHT["in"],
        "`balance`": ours["mean"].to_numpy(),
    }
    for name, guess in guesses.items():
        yield {"method": name, "error": np.abs(guess - people)[scored].mean()}
    low, high = ours[["low", "high"]].to_numpy()[scored].T
    yield {
        "method": "`balance`",
        "width": 100 * (high - low).mean() / people[scored].mean(),
        "covered": 100 * ((low <= people[scored]) & (people[scored] <= high)).mean(),
    }


def concourse_table(tracks: pd.DataFrame, scene: Scene) -> None:
    found = pd.DataFrame([row for seed in range(SEEDS) for row in scores(tracks, scene, seed)])
    rows = [
        [
            name,
            *(
                f"{intervals.mean(values):.1f}" if len(values := part[column].dropna()) else ""
                for column in ("error", "width", "covered")
            ),
        ]
        for name, part in found.groupby("method", sort=False)
    ]
    print_table(["Method", "Error, people", "Width, %", "Covered, %"], rows)


def office(path: str) -> None:
    started = time.process_time()
    ours = inside(path, None)
    seconds, counts = time.process_time() - started, pd.read_csv(path)
    hour = ours.index.to_numpy() / 3600 % 24
    night, day = (ours["mean"][hour == each] for each in (NIGHT, AFTERNOON))
    print(
        f"{len(ours)} rows in {seconds:.0f} s of CPU; least {ours['low'].min():.0f}; at {NIGHT}:00 "
        f"median {night.median():.1f} and most {night.max():.1f}; at {AFTERNOON}:00 median "
        f"{day.median():.1f}; in minus out ends at {(counts['in'] - counts['out']).sum()}"
    )


def main() -> None:
    data = RealData.from_arguments(__doc__)
    concourse_table(pd.read_csv(data.test), fit(data.train))
    office(str(data.folder / "data/calit2/counts.csv"))


if __name__ == "__main__":
    main()
