"""Every local method on the real Grand Central tracks, with one fitted scene.

The second table sets the stated chances of exits, by tenths, beside the shares that came true.
"""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from experiments.benchmarks.real_crowds import TITLES, scored
from experiments.real_data import RealData
from experiments.tables import print_table
from ppl_abm import Run, fit, read_tracks
from ppl_abm.estimation.methods import METHODS
from ppl_abm.space.gates import nearest_gate

TENTHS = [f"{10 * tenth} to {10 * tenth + 10}%" for tenth in range(10)]
FEWEST_PEOPLE = 100  # in a tenth that is shown


def stated_exits(run: Run, truth: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Tables of `id, chance, true`, for the likeliest exit and for every exit in `choices.csv`.

    Someone's exit is the gate nearest their last position. Walks that the file cuts off have none.
    """
    last, gates = truth.sort_values("time").groupby("id").last(), run.scene().exits
    last = last[last["time"] < truth["time"].max()]
    nearest = nearest_gate(last[["x", "y"]].to_numpy(), gates)
    taken = pd.Series([gates[gate].name for gate in nearest], last.index)

    def judged(rows: pd.DataFrame, exit: str, chance: str) -> pd.DataFrame:
        rows = rows[rows["id"].isin(taken.index)]
        true = rows[exit].astype(str) == rows["id"].map(taken)
        return pd.DataFrame({"id": rows["id"], "chance": rows[chance], "true": true})

    return {
        "likeliest": judged(run.estimates(), "exit", "exit_probability"),
        "all": judged(run.choices().query("choice == 'exit'"), "option", "probability"),
    }


def by_tenths(rows: pd.DataFrame) -> list[str]:
    """For each tenth of `chance`, the share that came true less the mean chance, in points."""
    tenth = (rows["chance"] * 10).astype(int).clip(upper=9)
    return [
        f"{100 * (own['true'].mean() - own['chance'].mean()):+.1f}"
        if own["id"].nunique() >= FEWEST_PEOPLE
        else ""
        for own in (rows[tenth == each] for each in range(10))
    ]


def main() -> None:
    data = RealData.from_arguments(__doc__)
    scene, truth = fit(data.train), read_tracks(data.test).table
    scores, tenths = [], []
    for method in METHODS["tracks"]:
        with TemporaryDirectory() as folder:
            scores.append([method, *scored(data, scene, data.test, Path(folder), method)])
            stated = stated_exits(Run(folder), truth)
        tenths += [[method, which, *by_tenths(rows)] for which, rows in stated.items()]
    print_table(["Method", *TITLES], scores)
    print_table(["Method", "Exits", *TENTHS], tenths)


if __name__ == "__main__":
    main()
