"""The real test tracks against the clock, and the time to start. Run it alone."""

from __future__ import annotations

import os
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from experiments.benchmarks.real_crowds import HORIZONS
from experiments.benchmarks.timed_feed import TITLES, timed_track
from experiments.real_data import NOISE, RealData
from experiments.tables import print_table
from ppl_abm import fit

RUNS: dict[str, dict[str, Any]] = {
    "Default, with both forecasts": {"forecast": HORIZONS},
    "The same, with 16 hypotheses": {"forecast": HORIZONS, "settings": {"hypotheses": 16}},
    "Default, with none": {},
    "`smc`, with both forecasts": {"method": "smc", "forecast": HORIZONS},
}


def main() -> None:
    data = RealData.from_arguments(__doc__)
    with TemporaryDirectory() as folder:
        work, started = Path(folder), time.perf_counter()
        fit(data.train, work / "scene.toml")
        print(f"Fitting took {time.perf_counter() - started:.0f} s\n")
        given: dict[str, Any] = {"out": work / "run", "scene": work / "scene.toml", "noise": NOISE}
        observed = data.blur(data.test, work / "observed.csv")
        table = pd.read_csv(observed)
        table[table["time"] == table["time"].min()].to_csv(work / "first.csv", index=False)

        def one_reading() -> str:
            return f"{timed_track(work / 'first.csv', forecast=HORIZONS, **given).seconds:.1f} s"

        with patch.dict(os.environ, NUMBA_CACHE_DIR=str(work / "kernels")):
            print_table(["One reading, cold", "Warm"], [[one_reading(), one_reading()]])
        one_reading()  # the usual cache may be cold too
        rows = []
        for name, options in RUNS.items():
            timing = timed_track(observed, **given, **options)
            rows.append([name, f"{np.ptp(table['time']) / timing.seconds:.1f}", *timing.cells()])
        print_table(["Run", "Times real time", *TITLES], rows)


if __name__ == "__main__":
    main()
