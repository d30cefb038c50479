"""The RJUKF beside a UKF with no cap, in halls whose walls are cut into many exits.

The two take turns at each reading, so that a change in the machine's pace meets them alike.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from typing import Any

import pandas as pd
import torch

from experiments.tables import print_table
from inference import ApproximationWarning, LocalRJUKF, LocalUKF, Method, Tracker, simulate
from inference.runtime import seeded
from ppl_abm.estimation.vision import ConeOfVision
from ppl_abm.models import Concourse, GrandCentral
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.scene import Gate, Scene

# The model, its parameters, people, and steps after the last has entered.
CROWDS: dict[str, tuple[type[CrowdModel], dict[str, float], int, int]] = {
    "rush": (GrandCentral, {"steps_between_entries": 0.5}, 300, 700),
    "stream": (GrandCentral, {"steps_between_entries": 6.0}, 200, 700),
    "few": (GrandCentral, {}, 30, 700),
    "concourse": (Concourse, {}, 100, 40),
}
NO_CAP = LocalUKF(hypotheses=2000, resampled=1)


def hall(kind: type[CrowdModel], parameters: dict[str, float], exits: int) -> Scene:
    """The model's example, with its gates as entrances, and exits all round its walls."""
    usual = kind.example_scene()
    assert usual.floor
    wall = usual.floor.walkable().exterior
    cuts = [wall.interpolate(n / exits, normalized=True).coords[0] for n in range(exits + 1)]
    gates = [gate.model_copy(update={"role": "entrance", "exits": {}}) for gate in usual.gates]
    gates += [Gate(name=f"e{n}", ends=(cuts[n], cuts[n + 1]), role="exit") for n in range(exits)]
    return usual.model_copy(update={"gates": gates, "parameters": usual.parameters | parameters})


def trial(crowd: str, exits: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each method and person, three quarters through their time in the run, and a row
    for each method."""
    kind, parameters, people, after = CROWDS[crowd]
    model = kind(hall(kind, parameters, exits))
    with seeded(seed):
        entries = model.entry_steps(people)
    steps, every = int(entries.max()) + after, model.reading_interval
    truth, readings = simulate(
        model, model.sensor(), people, steps, every=every, entry_steps=entries, seed=seed
    )
    present = torch.cat([state.present for state in truth]).long()
    judged_at = present.argmax(0) + 3 * present.sum(0) // 4
    jumping = LocalRJUKF(guide=ConeOfVision(model.exits))
    methods: dict[str, Method[Any]] = {"ukf": NO_CAP, "rjukf": jumping}
    trackers = {name: Tracker(model, model.sensor(), m, seed=seed) for name, m in methods.items()}
    walks, runs = [], {name: {"seconds": 0.0, "evidence": 0.0} for name in methods}
    for number, (state, reading) in enumerate(zip(truth, readings, strict=True)):
        for name, tracker in trackers.items():
            started = time.process_time()
            estimate = tracker.update(reading)
            runs[name]["seconds"] += time.process_time() - started
            runs[name]["evidence"] += estimate.statistics[0]["log_evidence"]
            for slot, agent in enumerate(map(int, estimate.ids)):
                if judged_at[agent] == number:
                    chance, guess = estimate.cloud.probabilities("exit", exits)[slot].max(0)
                    right = float(guess == state.exit[0, agent])
                    walks.append((name, f"{seed} {agent}", right, float(chance)))
    for name, tracker in trackers.items():
        runs[name]["warnings"] = len(tracker.approximations)
        for found in tracker.approximations:
            print(f"{crowd}, seed {seed}, {name}: {found.message}", file=sys.stderr)
    return pd.DataFrame(walks, columns=["method", "walk", "right", "claim"]), pd.DataFrame(runs)


def measure(crowd: str, exits: int, seeds: list[int]) -> list[object]:
    people, totals = zip(*(trial(crowd, exits, seed) for seed in seeds), strict=True)
    walks = pd.concat(people).pivot(index="walk", columns="method").dropna()
    right, runs = 100 * walks["right"], pd.concat(totals).groupby(level=0).sum()
    gap, lost = right["rjukf"] - right["ukf"], runs["rjukf"] - runs["ukf"]

    def both(values: pd.Series, form: str) -> str:
        return f"{values['ukf']:{form}}, {values['rjukf']:{form}}"

    return [
        *(crowd, exits, len(walks), both(right.mean(), ".1f")),
        f"{gap.mean():+.1f} ± {gap.sem():.1f}",
        both(100 * walks["claim"].mean(), ".0f"),
        both(runs.loc["seconds"], ".0f"),
        f"{runs['rjukf']['seconds'] / runs['ukf']['seconds']:.2f}",
        f"{lost['evidence'] / len(walks):+.1f}",
        both(runs.loc["warnings"], ".0f"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--crowds", nargs="+", choices=CROWDS, default=list(CROWDS))
    parser.add_argument("--exits", nargs="+", type=int, default=[200])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    given = parser.parse_args()
    warnings.simplefilter("ignore", ApproximationWarning)  # each run's are printed below
    titles = ["Crowd", "Exits", "Walks", "Right, %", "Difference", "Claimed, %", "CPU seconds"]
    print_table(
        [*titles, "Ratio", "Log evidence a walk", "Warnings"],
        (measure(crowd, exits, given.seeds) for crowd in given.crowds for exits in given.exits),
    )


if __name__ == "__main__":
    main()
