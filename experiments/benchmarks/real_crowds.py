"""Default settings with little training, and on other sites, beside a tuned Kalman filter."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from experiments.real_data import NOISE, RealData
from experiments.tables import print_table
from ppl_abm import Scene, fit, track

HORIZONS = (4.8, 9.6)
TITLES = ("Now", *(f"In {horizon:g} s" for horizon in HORIZONS), "Exits at halfway")
SHORT_TRAINING = 120.0
OTHER_SITES = ("biwi_eth", "biwi_hotel", "crowds_zara02", "students003")
TRAINING_SHARE = 0.6


def scored(
    data: RealData, scene: Scene | None, truth: Path, work: Path, method: str | None = None
) -> list[str]:
    observed = data.blur(truth, work / "observed.csv")
    run = track(
        observed, work, scene=scene, method=method, noise=NOISE, forecast=HORIZONS, overwrite=True
    )
    scores = data.score(truth, observed, run.folder)
    cells = [
        "{error:.2f} m, {ratio:.3f}, {coverage_90:.1%}".format(**scores[key])
        for key in ("now", *(f"in_{horizon:g}_s" for horizon in HORIZONS))
    ]
    return [*cells, f"{scores['exits_right_at_halfway']:.1%}" if scene else ""]


def saved(table: pd.DataFrame, path: Path) -> Path:
    table.to_csv(path, index=False)
    return path


def grand_central(data: RealData, work: Path) -> list[list[str]]:
    train = pd.read_csv(data.train)
    short = saved(train[train["time"] < train["time"].min() + SHORT_TRAINING], work / "short.csv")
    scenes = {"fitted on 2 minutes": fit(short), "no scene": None}
    return [
        [f"Grand Central, {name}", *scored(data, scene, data.test, work)]
        for name, scene in scenes.items()
    ]


def other_site(data: RealData, name: str, work: Path) -> list[str]:
    table = data.eth_ucy(name)
    early = table["time"] < table["time"].quantile(TRAINING_SHARE)
    scene = fit(saved(table[early], work / "early.csv"))
    return [name, *scored(data, scene, saved(table[~early], work / "late.csv"), work)]


def main() -> None:
    data = RealData.from_arguments(__doc__)
    with TemporaryDirectory() as folder:
        rows = grand_central(data, Path(folder))
        rows += [other_site(data, name, Path(folder)) for name in OTHER_SITES]
    print_table(["Data", *TITLES], rows)


if __name__ == "__main__":
    main()
