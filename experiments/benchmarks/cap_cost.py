"""What the cap on hypotheses, sharing, and an attribute that nothing reads cost on real people."""

import time
from typing import Any

import numpy as np
import pandas as pd
import pyro
import torch

import ppl_abm
from experiments.real_data import RealData
from experiments.tables import print_table
from inference import Chance, LocalUKF, Reading, State, Tracker
from ppl_abm.models import Concourse

PEOPLE, SEEDS, UNCAPPED = 60, 6, 2000


class Idle(Concourse):
    attributes = (*Concourse.attributes, "coin")

    def start(self, midway: bool) -> State:
        return super().start(midway).replace(coin=pyro.sample("coin", Chance(0.3)))


CASES: dict[str, tuple[type[Concourse], dict[str, Any]]] = {
    "No cap": (Concourse, {"hypotheses": UNCAPPED}),
    "No cap, and no sharing": (Concourse, {"hypotheses": UNCAPPED, "sharing": False}),
    "The default": (Concourse, {}),
    "A cap that cannot rise": (Concourse, {"resampled": 1}),
    "The default, with a coin that nothing reads": (Idle, {}),
}


def followed(model: Concourse, method: LocalUKF, readings: list[Reading], seed: int) -> list[Any]:
    """The log evidence, the CPU time, and the chances of the exits at every reading."""
    tracker = Tracker(model, model.sensor(), method, seed=seed, audit=False)
    began, evidence, chances = time.process_time(), 0.0, []
    for reading in readings:
        estimate = tracker.update(reading)
        evidence += estimate.statistics[0]["log_evidence"]
        slots = [estimate.ids.index(person) for person in reading.ids]
        chances.append(estimate.cloud.probabilities("exit", len(model.exits))[slots])
    return [evidence, time.process_time() - began, torch.cat(chances)]


def main() -> None:
    data = RealData.from_arguments(__doc__)
    scene, rows = ppl_abm.fit(data.train), pd.read_csv(data.test).query("2200 <= time < 2216")
    readings = list(ppl_abm.read_readings(rows[rows["id"].isin(rows["id"].unique()[:PEOPLE])]))
    found = {
        name: [followed(kind(scene), LocalUKF(**own), readings, seed) for seed in range(SEEDS)]
        for name, (kind, own) in CASES.items()
    }
    evidence, seconds, chances = zip(*found["No cap"], strict=True)
    table = []
    for name, runs in found.items():
        logs, times, own = zip(*runs, strict=True)
        # Against another seed, so that the first row shows what chance alone does.
        gaps = (torch.stack(own) - torch.stack(chances).roll(1, 0)).abs().amax(-1)
        lost = f"{np.mean(logs) - np.mean(evidence):+.1f} ± {np.std(logs, ddof=1):.1f}"
        table.append([name, lost, f"{gaps.mean():.3f}", f"{min(times) / min(seconds):.2f}"])
    print_table(["Filter", "Log evidence", "Largest error in an exit's chance", "Time"], table)


if __name__ == "__main__":
    main()
