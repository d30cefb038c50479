"""One crowd under one filter, and the collisions of crowds under none."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from experiments.crowds import follow, known_of, readings
from experiments.malleson2020 import printed
from inference import LocalSMC, Reading
from inference.numerics.resampling import effective_size
from inference.runtime import seeded
from inference.tracing.program import run_start
from ppl_abm.commands.simulate.command import Simulation, simulate
from ppl_abm.models import Station

WINDOW, NOISE = 100, 1.0  # table 1
WEIGHTINGS = {"none": None, "printed": printed.inverse_distance, "likelihood": printed.likelihood}
USUAL_PARTICLES, USUAL_JITTER, MORE_JITTER = 100, 0.25, 0.5
DEFAULT = "default"
# The weighting, particles and jitter of the filters that run together, in one trial.
BATCHES = {
    "up to 100": [
        ("none", USUAL_PARTICLES, USUAL_JITTER),
        ("printed", USUAL_PARTICLES, 0.0),
        *product(["printed"], [1, 10, 100], [USUAL_JITTER, MORE_JITTER]),
        *product(["likelihood"], [10, 100], [USUAL_JITTER]),
    ],
    "1,000": [("printed", 1000, USUAL_JITTER)],
    "1,000, variants": [("printed", 1000, MORE_JITTER), ("likelihood", 1000, USUAL_JITTER)],
    "10,000": [("printed", 10_000, USUAL_JITTER)],
    "10,000, more jitter": [("printed", 10_000, MORE_JITTER)],
}

Row = dict[str, Any]


@lru_cache(maxsize=8)
def crowd_of(agents: int, steps: int | None, seed: int) -> Simulation:
    return simulate("station", agents=agents, steps=steps, every=WINDOW, noise=NOISE, seed=seed)


def windows(batch: str, agents: int, steps: int | None, seed: int) -> list[Row]:
    """A row for each window and filter. `batch` is `default`, or a key of `BATCHES`."""
    crowd = crowd_of(agents, steps, seed)
    if batch == DEFAULT:
        return list(_default(crowd, seed))
    with seeded(seed):
        return list(_printed(crowd, BATCHES[batch]))


def collisions(agents: int, crowds: int, seed: int) -> list[Row]:
    """Independent crowds walk side by side, on the particle axis, until all have left."""
    model = Station()
    with seeded(seed):
        entry_steps = torch.stack([model.entry_steps(agents) for _ in range(crowds)])
        state = printed.outside(run_start(model, (crowds, agents)))
        while state.time < entry_steps.max() or state.present.any():
            state = printed.step_and_admit(model, state, entry_steps)
    return [{"crowd": n, "collisions": total} for n, total in enumerate(state.collisions.sum(1))]


def _printed(crowd: Simulation, batch: list[tuple[str, int, float]]) -> Iterator[Row]:
    model = Station(crowd.scene)
    filters = [printed.Filter(WEIGHTINGS[name], size, jitter) for name, size, jitter in batch]
    inputs = (known_of(model, crowd), readings(crowd.observations))
    for of_each in printed.run_filters(model, *inputs, filters):
        for (method, particles, jitter), window in zip(batch, of_each, strict=True):
            yield _row(crowd, window.reading, printed.estimate(window), window.after) | {
                "method": method,
                "jitter": jitter,
                "before": printed.mean_error(window.before, window.reading.values),
                "effective_share": float(effective_size(window.weights)) / particles,
            }


def _default(crowd: Simulation, seed: int) -> Iterator[Row]:
    estimates = follow(Station(crowd.scene), LocalSMC(USUAL_PARTICLES), crowd, seed)
    for reading, estimate in zip(readings(crowd.observations), estimates, strict=True):
        cloud = estimate.cloud.select(torch.tensor([estimate.ids.index(i) for i in reading.ids]))
        with seeded(seed):
            resampled = cloud.draw(USUAL_PARTICLES).position
        yield _row(crowd, reading, cloud.mean("position"), resampled) | {"method": DEFAULT}


def _row(crowd: Simulation, reading: Reading, estimate: Tensor, resampled: Tensor) -> Row:
    """`after` is the paper's error, for the whole crowd; `error` is one agent's, from the truth."""
    then = crowd.truth[crowd.truth["time"] == reading.time].set_index("id")
    truth = then.loc[list(reading.ids), ["x", "y"]].to_numpy()
    return {
        "particles": len(resampled),
        "time": reading.time,
        "read": len(reading.ids),
        "after": printed.mean_error(resampled, reading.values),
        "variance": float(resampled.var(0, correction=0).mean()),
        "error": np.linalg.norm(estimate.numpy() - truth, axis=1).mean(),
        "sensor_error": np.linalg.norm(reading.values.numpy() - truth, axis=1).mean(),
    }
