"""What simulations of floors and of roads both write down."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from inference import State, blaming, seeded
from ppl_abm.models.loading import SHIPPED, SceneModel
from ppl_abm.scene import Scene

COUNTS_STREAM = 113


def labelled(model: SceneModel, values: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    """Flat columns, with names in place of the numbers that have them."""
    labels = {name: np.array(names, object) for name, names in model.labels().items()}
    flat = {name: value.flatten().numpy() for name, value in values.items()}
    return {n: labels[n][value.astype(int)] if n in labels else value for n, value in flat.items()}


def counts_of(model: SceneModel, states: Sequence[State], seed: int) -> pd.DataFrame:
    """`time,sensor,count`, as the model's counters read these states."""
    sensor = model.count_sensor()
    with blaming(sensor, "distribution"), seeded(seed, COUNTS_STREAM):
        counts = torch.cat([sensor.distribution(state).sample()[0] for state in states])
    # With no counters, a filter still needs to know when to report.
    names = np.array(sensor.channels or [""])
    times = np.repeat([state.time for state in states], len(names))
    rows = pd.DataFrame({"time": times, "sensor": np.tile(names, len(states))})
    return rows.assign(count=counts.round().clamp(min=0).long().numpy() if len(counts) else "")


def scene_as_run(model: SceneModel, parameters: Mapping[str, Any]) -> Scene:
    """The model's scene with these parameters, and the name of a user's variant."""
    variant = None if type(model) in SHIPPED.values() else type(model).__name__
    return model.scene.model_copy(update={"parameters": parameters, "variant": variant})
