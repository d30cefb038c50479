"""Forecasts of the number in each of 16 zones of a real concourse, from noisy tracks."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from experiments.benchmarks.zone_counts import STEP, ZONES, best_ridge, by_time
from experiments.real_data import NOISE, RealData
from experiments.tables import print_table
from ppl_abm import Run, Scene, fit, track
from ppl_abm.scene.schema import WHOLE_FLOOR
from ppl_abm.scene.zones import grid_zones, true_occupancy

HORIZONS = (9.6, 28.8, 120.0)
MARGIN = 75  # readings at each end, where a file of whole tracks fills and empties


def table(data: RealData, tracks: Path, scene: Scene, run: Run) -> None:
    train, test = (
        by_time(true_occupancy(pd.read_csv(path), scene), "people") for path in (data.train, tracks)
    )
    train, forecasts, rows = train[MARGIN:-MARGIN], run.occupancy_forecasts(), []
    for label, places in (("Zones", ZONES), ("Whole floor", [WHOLE_FLOOR])):
        for horizon in HORIZONS:
            steps, ours = round(horizon / STEP), forecasts[forecasts["horizon"] == horizon]
            made = slice(MARGIN, len(test) - MARGIN - steps)
            true = test[places].to_numpy()[steps:][made]
            mean, low, high = (
                by_time(ours, column)[places].to_numpy()[made] for column in ("mean", "low", "high")
            )
            # The baselines have the exact past counts of every zone.
            ridge = best_ridge(train[ZONES], train[places].to_numpy()[steps:], test[ZONES])
            guesses = mean, ridge[made], test[places].to_numpy()[made]
            errors = [f"{np.abs(guess - true).mean():.3f}" for guess in guesses]
            covered = f"{((low <= true) & (true <= high)).mean():.1%}"
            rows.append([f"{label}, in {horizon:g} s", *errors, covered])
    print_table(["Mean absolute error", "Forecast", "Ridge", "Persistence", "Covered"], rows)


def main() -> None:
    data = RealData.from_arguments(__doc__)
    scene = grid_zones(fit(data.train), "4x4")
    with TemporaryDirectory() as folder:
        readings = data.blur(data.test, Path(folder, "readings.csv"))
        run = track(readings, Path(folder, "run"), scene=scene, noise=NOISE, forecast=HORIZONS)
        table(data, data.test, scene, run)


if __name__ == "__main__":
    main()
