"""Identical-twin runs for the Kalman papers: one true crowd, read and followed in many ways."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from experiments.crowds import follow, with_error
from inference import JointSMC
from inference.method import Method
from ppl_abm.commands.simulate.command import Simulation, simulate
from ppl_abm.models.base import build_model
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.loading import SHIPPED

# One particle that is never corrected is a second run of the model, with the same people.
MODEL_ALONE = JointSMC(particles=1, jitter=0.0, move=False)


@lru_cache(maxsize=8)
def true_crowd(model: str, agents: int, steps: int, seed: int) -> Simulation:
    """Kept, since every cell of a grid reads the same walks."""
    return simulate(model, agents=agents, steps=steps, seed=seed)


def model_of(crowd: Simulation, noise: float) -> CrowdModel:
    """The crowd's model, with a sensor that is believed to have this noise."""
    model = build_model(SHIPPED[crowd.scene.model], crowd.scene, noise)
    assert isinstance(model, CrowdModel)
    return model


def read(crowd: Simulation, every: int, noise: float, seed: int, share: float = 1.0) -> Simulation:
    """The crowd with new readings, and with its truth cut down to their times.

    With one seed, the errors are the same but for their scale, and whoever is read at one share
    is also read at a larger one.
    """
    source, everyone = np.random.default_rng(seed), crowd.agents["id"]
    tracked = source.permutation(everyone)[: round(share * len(everyone))]
    noisy = crowd.truth.copy()
    noisy[["x", "y"]] += noise * source.standard_normal((len(noisy), 2))
    due = (noisy["time"] / model_of(crowd, 1.0).time_step).round() % every == 0
    observations = noisy[due & noisy["id"].isin(tracked)]
    return replace(crowd, truth=crowd.truth[due], observations=observations)


def estimated(
    model: CrowdModel,
    method: Method[Any],
    crowd: Simulation,
    seed: int,
    known: Sequence[str] | None = None,
) -> pd.DataFrame:
    """For each row of the truth, the estimated `x`, `y` and `exit`, and the `error` of position.

    Someone whom the filter has let go too early stays at their last estimate.
    """
    rows = []
    for estimate in follow(model, method, crowd, seed, known, crowd.truth["time"].unique()):
        if estimate.ids:
            places = estimate.cloud.mean("position").tolist()
            gates = estimate.cloud.probabilities("exit", len(model.exits)).argmax(-1).tolist()
            for agent, place, gate in zip(estimate.ids, places, gates, strict=True):
                rows.append((estimate.time, agent, *place, model.exits.names[gate]))
    found = pd.DataFrame(rows, columns=["time", "id", "x", "y", "exit"])
    held = pd.merge_asof(crowd.truth[["time", "id"]], found, on="time", by="id")
    return with_error(held, crowd.truth)


def grand_median(errors: pd.DataFrame) -> float:
    """Clay 2020, equations 4 and 5: the median over agents of each one's median error."""
    return float(errors.groupby("id")["error"].median().median())
