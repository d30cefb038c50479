"""Every local method on the real Grand Central tracks, with one fitted scene."""

from __future__ import annotations

import time
from pathlib import Path
from tempfile import TemporaryDirectory

from experiments.real_crowds import TITLES, scored
from experiments.real_data import RealData
from experiments.tables import print_table
from ppl_abm import fit
from ppl_abm.method_settings import METHODS


def main() -> None:
    data = RealData.from_arguments(__doc__)
    scene = fit(data.train)

    def row(method: str) -> list[str]:
        started = time.perf_counter()
        with TemporaryDirectory() as folder:
            cells = scored(data, scene, data.test, Path(folder), method)
        return [method, *cells, f"{time.perf_counter() - started:.0f} s"]

    print_table(["Method", *TITLES, "Time, with scoring"], map(row, METHODS))


if __name__ == "__main__":
    main()
