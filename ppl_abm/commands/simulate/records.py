"""The tables that simulations of floors and of roads have in common."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from inference import Array, State, blaming, seeded
from ppl_abm.models.base import SceneModel, variant_name
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.readings.doors import ONLY_DOOR, WAYS, channels_of
from ppl_abm.scene.schema import Gate, Scene
from ppl_abm.scene.zones import SAME_TIME
from ppl_abm.space.gates import nearest_gate

COUNTS_STREAM = 113


def labelled(model: SceneModel, values: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    """The values as flat columns, with the model's labels in place of discrete values."""
    labels = {name: np.array(names, object) for name, names in model.labels().items()}
    flat = {name: value.flatten().numpy() for name, value in values.items()}
    return {n: labels[n][value.astype(int)] if n in labels else value for n, value in flat.items()}


def counts_of(model: SceneModel, states: Sequence[State], seed: int) -> pd.DataFrame:
    """The table `time,sensor,count` that the model's counters read from these states."""
    sensor = model.count_sensor()
    with blaming(sensor, "distribution"), seeded(seed, COUNTS_STREAM):
        counts = torch.cat([sensor.distribution(state).sample()[0] for state in states])
    # With no counters, a filter still needs to know when to report.
    names = np.array(sensor.channels or [""])
    times = np.repeat([state.time for state in states], len(names))
    rows = pd.DataFrame({"time": times, "sensor": np.tile(names, len(states))})
    return rows.assign(count=counts.round().clamp(min=0).long().numpy() if len(counts) else "")


def door_counts(model: CrowdModel, tracks: pd.DataFrame, times: Array, seed: int) -> pd.DataFrame:
    """The table `time,gate,in,out` that the model's door counters read from these tracks."""
    true = crossings(tracks, model.scene.gates, times)
    sensor = model.door_sensor(channels_of(true["gate"].unique().tolist()))
    passed = torch.tensor(true[list(WAYS)].to_numpy(float)).reshape(len(times), -1)
    with blaming(sensor, "distribution"), seeded(seed, COUNTS_STREAM):
        counts = sensor.distribution(State(crossings=passed)).sample()
    true[list(WAYS)] = counts.round().clamp(min=0).long().reshape(-1, len(WAYS)).numpy()
    return true


def crossings(tracks: pd.DataFrame, gates: Sequence[Gate], times: Array) -> pd.DataFrame:
    """The true `time,gate,in,out`. A person goes out at the first time after their last row."""
    names, people = [gate.name for gate in gates] or [ONLY_DOOR], tracks.sort_values("time")
    rows = pd.MultiIndex.from_product([times, names], names=["time", "gate"]).to_frame(index=False)
    for way, keep, slack in zip(WAYS, ("first", "last"), (-SAME_TIME, SAME_TIME), strict=True):
        ends = people.drop_duplicates("id", keep=keep)
        gate = nearest_gate(ends[["x", "y"]].to_numpy(), gates) if gates and len(ends) else 0
        row = np.searchsorted(times, ends["time"] + slack) * len(names) + gate
        rows[way] = np.bincount(row, minlength=len(rows))[: len(rows)]
    return rows


def scene_as_run(model: SceneModel, parameters: Mapping[str, Any]) -> Scene:
    """The model's scene with these parameters, and the name of a user's variant."""
    variant = variant_name(type(model))
    return model.scene.model_copy(update={"parameters": parameters, "variant": variant})
