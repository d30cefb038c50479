"""Exits found by the RJUKF on `grand-central`: noise 0.5 m, a reading every 5 steps.

As in Clay 2021, each person's entrance, entry time and speed are known.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from experiments.tables import print_table
from ppl_abm import InputWarning, Scene, score, simulate, track

# People, steps between their entries, and crowds simulated.
CROWDS = {"30": (30, 15.6, 3), "300": (300, 15.6, 1), "300 at once": (300, 0.5, 1)}
FORMS = {"Default": (False, {}), "--joint": (True, {}), "Printed": (True, {"printed_ratio": True})}
KNOWN = ["id", "entry_time", "entry", "entry_offset", "speed"]
# The slowest walkers would take many times as long as everyone else.
STEPS_AFTER_LAST_ENTRY = 1500


def right_at_three_quarters(
    estimates: pd.DataFrame, truth: pd.DataFrame, agents: pd.DataFrame
) -> pd.Series:
    """For each finished walk, whether the likeliest exit was the true one by then."""
    times = truth.groupby("id")["time"].agg(["min", "max"])
    times = times[times["max"] < truth["time"].max()]
    then = (0.25 * times["min"] + 0.75 * times["max"]).rename("time").reset_index()
    guesses = pd.merge_asof(then.sort_values("time"), estimates, "time", by="id").set_index("id")
    return guesses["exit"] == agents.set_index("id")["exit"][guesses.index]


def measure(crowd: str, form: str, work: Path) -> list[object]:
    (people, interval, seeds), (joint, settings) = CROWDS[crowd], FORMS[form]
    scene = Scene(model="grand-central", parameters={"steps_between_entries": interval})
    steps = round(people * interval) + STEPS_AFTER_LAST_ENTRY
    right, ratios, most = [], [], 0
    for seed in range(seeds):
        made = simulate("grand-central", work, scene=scene, agents=people, steps=steps, seed=seed)
        made.agents[KNOWN].to_csv(work / "known.csv", index=False)
        run = track(
            work / "observations.csv",
            work,
            scene=made.scene,
            known=work / "known.csv",
            method="rjukf",
            joint=joint,
            settings=settings,
            overwrite=True,
        )
        right += right_at_three_quarters(run.estimates(), made.truth, made.agents).tolist()
        scores = score(run, work / "truth.csv")
        ratios.append(scores["now"]["error"] / scores["sensor"]["error"])
        most = max(most, made.truth.groupby("time").size().max())
    share, ratio = sum(right) / len(right), sum(ratios) / seeds
    return [crowd, most, form, len(right), f"{share:.1%}", f"{ratio:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--crowds", nargs="+", choices=CROWDS, default=list(CROWDS))
    parser.add_argument("--forms", nargs="+", choices=["default", "joint", "printed"])
    given = parser.parse_args()
    forms = [form for form in FORMS if not given.forms or form.lower().strip("-") in given.forms]
    warnings.simplefilter("ignore", InputWarning)  # the paper's form does lose people
    titles = ["People", "Most at once", "Form", "Walks", "Gates right", "Error over the sensor's"]
    with TemporaryDirectory() as folder:
        print_table(
            titles, (measure(c, form, Path(folder)) for c in given.crowds for form in forms)
        )


if __name__ == "__main__":
    main()
