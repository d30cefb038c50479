"""A trained guide beside the prior, on herds that it was not trained on."""

from __future__ import annotations

import runpy
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

from experiments.tables import print_table
from inference import LocalSMC, Tracker, prior_guide, simulate, train_guide
from inference.runtime import seeded

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/animals.py"))
HERDS, ANIMALS, STEPS, PARTICLES = 10, 20, 30, 256


def figures(guide: Any, seed: int) -> list[float]:
    """The first reading is left out, since `start` draws the particles for it."""
    model, sensor = EXAMPLE["Herd"](), EXAMPLE["Mast"]()
    truth, readings = simulate(model, sensor, ANIMALS, STEPS, seed=seed)
    tracker, began = (
        Tracker(model, sensor, LocalSMC(PARTICLES, guide), seed=seed),
        time.process_time(),
    )
    estimates = [tracker.update(reading) for reading in readings][1:]
    seconds = time.process_time() - began
    means = torch.stack([estimate.cloud.mean("position") for estimate in estimates])
    errors = (means - torch.cat([state.position for state in truth[1:]])).norm(dim=-1)
    size = np.mean([estimate.statistics[0]["ess"] for estimate in estimates])
    return [float(size), float(errors.mean()), seconds]


def main() -> None:
    with seeded(0):
        guide = EXAMPLE["Spotter"]()
    train_guide(LocalSMC(guide=guide), EXAMPLE["Herd"](), EXAMPLE["Mast"]())
    rows = []
    for name, each in (("prior", prior_guide), ("trained", guide)):
        runs = np.array([figures(each, seed) for seed in range(1, HERDS + 1)])
        summary = zip(runs.mean(0), runs.std(0, ddof=1) / HERDS**0.5, strict=True)
        rows.append([name, *(f"{mean:.3f} ± {error:.3f}" for mean, error in summary)])
    print_table(["Guide", "Effective sample size", "Error, m", "CPU seconds"], rows)


if __name__ == "__main__":
    main()
