"""What-if against the truth: simulated crowds are tracked, then really run on with a door shut."""

from __future__ import annotations

import math
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import torch

from experiments.tables import print_table
from inference import State, run_start, run_step, seeded
from ppl_abm import Scene, track
from ppl_abm.commands.what_if.belief import StoredRun
from ppl_abm.commands.what_if.comparison import Question, answer
from ppl_abm.models import Concourse
from ppl_abm.scene.schema import FloorPlan, Gate, SensorSettings, rectangle

CROWDS, PEOPLE, READINGS, NOISE, SECONDS = 30, 100, 8, 0.2, 72.0
DOORS = {"south": ((12, 2.5), (12, 3.5)), "north": ((12, 6.5), (12, 7.5))}


def room(*doors: str) -> Scene:
    """12 m by 10 m, with doors of 1 m in one wall."""
    way_in = Gate(name="in", ends=((0, 1), (0, 9)), role="entrance")
    return Scene(
        floor=FloorPlan(outline=rectangle(0, 0, 12, 10)),
        gates=[way_in, *(Gate(name=name, ends=DOORS[name], role="exit") for name in doors)],
        sensor=SensorSettings(noise=NOISE),
        parameters={"vanishing_rate": 0.0},
    )


def time_to_clear(model: Concourse, state: State) -> float:
    last_few = int(state.present.sum()) * 5 // 100
    for step in range(round(SECONDS / model.time_step)):
        if state.present.sum() <= last_few:
            return step * model.time_step
        state = run_step(model, state, model.time_step)
    return math.inf


def trial(seed: int, folder: Path) -> pd.DataFrame:
    """The truth with a door shut is a room that lacks it, and owes nothing to what-if's code."""
    both, one = Concourse(room(*DOORS)), Concourse(room("south"))
    with seeded(seed, 1):
        spots = torch.cartesian_prod(torch.arange(3, 10.5, 0.6), torch.arange(1, 9.1, 0.6))
        state = run_start(both, (1, PEOPLE))
        state = state.replace(position=spots[torch.randperm(len(spots))[None, :PEOPLE]])
        rows = []
        for _ in range(READINGS):
            state = run_step(both, state, both.time_step)
            read = (state.position + NOISE * torch.randn_like(state.position))[0].tolist()
            inside = state.present[0].nonzero().flatten().tolist()
            rows += [(round(state.time, 6), person, *read[person]) for person in inside]
        truth = time_to_clear(both, state), time_to_clear(one, state.replace(exit=0 * state.exit))
    readings = pd.DataFrame(rows, columns=["time", "id", "x", "y"])
    run = track(readings, folder / "run", scene=both.scene, seed=seed)
    belief = StoredRun(run.folder).belief(None, None, None, None, progress=False)
    found = answer(belief, Question(SECONDS, ["north"], arrivals=0, seed=seed))
    return found.summary.query("measure == 'time_to_clear'").fillna(np.inf).assign(truth=truth)


def main(crowds: int = CROWDS) -> None:
    with TemporaryDirectory() as folder:
        trials = pd.concat(trial(seed, Path(folder, str(seed))) for seed in range(crowds))
    trials["held"] = trials["truth"].round(3).between(trials["low"], trials["high"])
    rows = [
        [
            str(name),
            *(f"{part[column].median():.1f}" for column in ("truth", "median", "low", "high")),
            f"{part['held'].sum()} of {len(part)}",
        ]
        for name, part in trials.groupby("scenario")
    ]
    print_table(["Seconds to clear", "Truth", "Median", "Low", "High", "Truth within"], rows)


if __name__ == "__main__":
    main()
