"""How often the bus tutorial's 90% intervals hold, and how far off it and its rival are."""

from __future__ import annotations

import runpy
from pathlib import Path

import numpy as np

from experiments.tables import print_table
from inference import Array, JointSMC, Likelihood, Tracker, calibrate, fix, simulate

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/buses.py"))
Buses, GPS, STOPS, HEADWAY = (EXAMPLE[name] for name in ("Buses", "GPS", "STOPS", "HEADWAY"))
TIMETABLE = {bus: {"entry_time": HEADWAY * number} for number, bus in enumerate("ABCD")}
RUNS, NOW = 40, 600


def trial(seed: int) -> Array:
    """The tutorial on a new pair of days. For each arrival ahead: whether its interval held, the
    forecast's error and the rival's, `[3, arrivals]`."""
    line, learned = Buses(), Buses()
    fix(line, {"demand": 4.0})
    past = simulate(line, GPS(), 4, 30, known=TIMETABLE, seed=2 * seed + 1).readings
    truth, readings = simulate(line, GPS(), 4, 90, known=TIMETABLE, seed=2 * seed)
    likelihood = Likelihood(Buses(), GPS(), past, JointSMC(64), known=TIMETABLE, adapt=True)
    fitted = calibrate(likelihood, chains=2, draws=100, predictive=False)
    fix(learned, {"demand": float(fitted["posterior"]["demand"].median())})

    tracker = Tracker(learned, GPS(), JointSMC(2000), known=TIMETABLE, seed=seed)
    for reading in (so_far := [each for each in readings if each.time <= NOW]):
        tracker.update(reading)
    paths = tracker.forecast(1200, particles=1000).draw(1000)["arrival"].numpy()
    true = truth[-1]["arrival"][0].numpy()
    assert paths.all() and true.all(), "a bus has not finished"
    low, middle, high = np.quantile(paths, [0.05, 0.5, 0.95], axis=0)
    driven = sum(past[-1].time - bus["entry_time"] for bus in TIMETABLE.values())
    naive = (NOW + (STOPS - so_far[-1].values) * driven / past[-1].values.sum()).numpy()
    scores = np.stack([(low <= true) & (true <= high), abs(middle - true), abs(naive - true)])
    return np.asarray(scores[:, middle > NOW])


def main() -> None:
    runs = [trial(seed) for seed in range(1, RUNS + 1)]  # the tutorial's own days are seed 0
    held, error, naive = np.concatenate(runs, axis=1)
    # One day's arrivals err together, so the standard error is between days.
    spread = np.std([run[0].mean() for run in runs], ddof=1) / RUNS**0.5
    wins = sum(run[1].mean() < run[2].mean() for run in runs)
    titles = ["Days", "Arrivals", "Held", "Error, s", "Rival's error, s", "Days ahead of the rival"]
    errors = [f"{each.mean():.1f}" for each in (error, naive)]
    print_table(titles, [[RUNS, len(held), f"{held.mean():.1%} ± {spread:.1%}", *errors, wins]])


if __name__ == "__main__":
    main()
