"""Every local method on the real Grand Central tracks, with one fitted scene."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory

from experiments.benchmarks.real_crowds import TITLES, scored
from experiments.real_data import RealData
from experiments.tables import print_table
from ppl_abm import fit
from ppl_abm.estimation.methods import METHODS


def main() -> None:
    data = RealData.from_arguments(__doc__)
    scene = fit(data.train)

    def row(method: str) -> list[str]:
        with TemporaryDirectory() as folder:
            return [method, *scored(data, scene, data.test, Path(folder), method)]

    print_table(["Method", *TITLES], map(row, METHODS["tracks"]))


if __name__ == "__main__":
    main()
