"""Recommended counters against random ones, on the paper's worlds and on a floor."""

from __future__ import annotations

import numpy as np
import pandas as pd

from experiments.intervals import mean
from experiments.tables import print_table
from ppl_abm import Scene, grid_zones, simulate
from ppl_abm.commands.place.command import NONE, PRESENT, RANDOM, RECOMMENDED, place_counters
from ppl_abm.models import Concourse

WORLDS, COUNTERS = 12, 8
GRID, ZONES, FLOOR_TRIALS = "4x3", 3, 6


def on_roads(seed: int) -> pd.DataFrame:
    """The present counters are the paper's best layout."""
    scene: Scene = simulate("evacuation", steps=0, sensors="both", seed=seed).scene
    return place_counters(scene, COUNTERS, trials=1, seed=seed).errors


def show(title: str, errors: pd.DataFrame) -> None:
    rows = [
        [name, f"{np.mean(errors[name]):.1f}", f"{mean(errors[name] - errors[RECOMMENDED]):.1f}"]
        for name in (RECOMMENDED, PRESENT, RANDOM, NONE)
        if name in errors
    ]
    print_table([title, "Mean summed error", "Above recommended (95% interval)"], rows)


if __name__ == "__main__":
    show(f"{WORLDS} of the paper's worlds", pd.concat(map(on_roads, range(WORLDS))))
    hall = grid_zones(Concourse.example_scene().model_copy(update={"zones": {}}), GRID)
    show(
        f"{ZONES} zones of the example hall",
        place_counters(hall, ZONES, trials=FLOOR_TRIALS).errors,
    )
