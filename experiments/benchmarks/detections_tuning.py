"""The settings for anonymous detections, ours and Stone Soup's, tried on the training tracks."""

from __future__ import annotations

from functools import cache

import pandas as pd

from experiments.benchmarks.detections import NOISE, TITLES, DetectionTrial, ours
from experiments.real_data import RealData
from experiments.stone_soup import SHOWINGS, Showing, Tuning, nearest_neighbour, tuned
from experiments.tables import print_table

START, SECONDS = 290.0, 48.0  # the training tracks' busiest spell, which is like the test's
COMMITMENTS = (0.0, 0.3, 0.6, 1.0)


def stone_soup_tunings(trial: DetectionTrial) -> None:
    @cache
    def scores(tuning: Tuning) -> dict[Showing, dict[str, float]]:
        tracks = nearest_neighbour(trial.detections, NOISE, tuning)
        return {showing: trial.scores(showing.of(tracks)) for showing in SHOWINGS}

    best = Tuning()
    for name, sign in (("gospa", 1), ("idf1", -1)):

        def losses(tuning: Tuning, name: str = name, sign: int = sign) -> dict[Showing, float]:
            return {showing: sign * found[name] for showing, found in scores(tuning).items()}

        best = tuned(lambda tuning: min(losses(tuning).values()), best)
        showing = min(SHOWINGS, key=losses(best).__getitem__)
        print(f"Best {name}: {best}, {showing}: {scores(best)[showing]}", flush=True)
    print(f"{scores.cache_info().currsize} tunings tried\n")


def main() -> None:
    trial = DetectionTrial.of(pd.read_csv(RealData.from_arguments(__doc__).train), SECONDS, START)
    stone_soup_tunings(trial)
    rows = (
        trial.row(f"No scene, commitment {share}", *ours(trial, settings={"commitment": share}))
        for share in COMMITMENTS
    )
    print_table(TITLES, rows)


if __name__ == "__main__":
    main()
