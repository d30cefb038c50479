"""Simulate a crowd on a floor, and read it as tracks, anonymous detections or counts."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import torch
from pyro import poutine
from torch import Tensor

from inference import State
from inference.errors import ModelError, blaming
from inference.inspection import inspect
from inference.program import run_start, run_step
from inference.runtime import seeded
from ppl_abm.errors import InputError, warn
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.loading import SHIPPED, build_model
from ppl_abm.progress import with_progress
from ppl_abm.scene import CounterSettings, Scene
from ppl_abm.sensors.detections import detect
from ppl_abm.zoning import count_tracks

USUAL_AGENTS = 30
FLOOR_SENSORS = ("tracks", "anonymous", "counts")
# Without a number of steps, a run ends this long after the last entry even if people remain.
PATIENCE_STEPS = 50_000
# The crowd's stream is apart from the sensor's, so that a sensor's settings change no walk.
# Neither is a filter's stream, which with the same seed would replay the truth's own draws.
CROWD_STREAM, SENSOR_STREAM = 100, 101


def simulate_floor(
    kind: type[CrowdModel],
    given_scene: Scene | None,
    *,
    agents: int | None,
    steps: int | None,
    every: int | None,
    noise: float | None,
    observed: float | None,
    sensors: str | None,
    seed: int,
    progress: bool,
) -> tuple[dict[str, pd.DataFrame], Scene]:
    """The tables by the name of their file, and the scene."""
    agents, sensors = agents or USUAL_AGENTS, sensors or "tracks"
    if sensors not in FLOOR_SENSORS:
        raise InputError(f"on a floor, --sensors is {', '.join(FLOOR_SENSORS)}, not '{sensors}'")
    if sensors == "anonymous" and observed is not None:
        raise InputError("--observed is for tracks; set the scene's sensor.detection")
    share = float(sensors == "tracks") if observed is None else observed
    with blaming(kind, "example_scene"):
        given_scene = given_scene or kind.example_scene()
    crowd = build_model(kind, given_scene, noise)
    if "position" not in inspect(crowd).empty:
        raise ModelError(f"the state of {kind.__name__} has no field 'position'")

    with seeded(seed, CROWD_STREAM):
        entry_steps, people, attributes = draw_people(crowd, agents)
        last = int(entry_steps.max()) + PATIENCE_STEPS if steps is None else steps
        walk = islice(walk_crowd(crowd, entry_steps, people), last + 1)
        frames = _follow(walk, agents, attributes, progress)
    if steps is None and len(frames[-1][0]):
        warn(f"stopped after {last} steps, with {len(frames[-1][0])} agent(s) still inside")
    with seeded(seed, SENSOR_STREAM):
        tracked = torch.randperm(agents) < round(share * agents)
        readings = _read(crowd, frames[:: every or crowd.reading_interval], tracked)

    written = {"parameters": crowd.parameters.model_dump(mode="json") or crowd.scene.parameters}
    variant = None if kind in SHIPPED.values() else kind.__name__
    scene = crowd.scene.model_copy(update={**written, "variant": variant})
    truth = _tracks([(state.time, ids, state.position[0]) for ids, state in frames])
    tables = {
        "truth.csv": truth,
        "observations.csv": _tracks(readings) if tracked.any() else _times_alone(readings),
        "agents.csv": _agents(crowd, entry_steps, attributes)[(entry_steps <= last).numpy()],
    }
    times = np.array([time for time, _, _ in readings])
    if sensors == "counts":
        if tracked.any():
            tables["phones.csv"] = tables["observations.csv"]
        tables["observations.csv"] = count_tracks(truth, scene, times, seed)
        scene = scene.model_copy(update={"counters": scene.counters or CounterSettings()})
    elif sensors == "anonymous":
        rates = scene.sensor.model_dump(include={"detection", "clutter"}, exclude_none=True)
        seen = detect(truth, scene.sensor.noise, **rates, seed=seed, times=times)
        tables["observations.csv"] = seen
    return tables, scene


def draw_people(model: CrowdModel, agents: int) -> tuple[Tensor, State, dict[str, Tensor]]:
    """Everyone's entry step, state on entry, and attributes."""
    with blaming(model, "entry_steps"):
        entry_steps = model.entry_steps(agents)
    trace = poutine.trace(run_start).get_trace(model, (1, agents))
    attributes = {name: trace.nodes[name]["value"][0].clone() for name in model.attributes}
    return entry_steps, trace.nodes["_RETURN"]["value"], attributes


def walk_crowd(
    model: CrowdModel, entry_steps: Tensor, people: State
) -> Iterator[tuple[Tensor, State]]:
    """Ids and their state at each step until all have left. Someone's last state has them gone."""
    ids = torch.zeros(0, dtype=torch.long)
    state, step, last_entry = people.select(ids), 0, int(entry_steps.max())
    while len(ids) or step <= last_entry:
        if len(ids):
            state = run_step(model, state, model.time_step)
        if len(entering := (entry_steps == step).nonzero().flatten()):
            ids, order = torch.cat([ids, entering]).sort()
            state = State.concatenate([state, people.select(entering)], dim=1).select(order)
        state = state.at(_time(model, step))
        yield ids, state
        ids, state = _those_present(ids, state)
        step += 1


def _follow(
    walk: Iterator[tuple[Tensor, State]], agents: int, attributes: dict[str, Tensor], progress: bool
) -> list[tuple[Tensor, State]]:
    """Keep those present at each step, and each one's latest attributes: exits can change."""
    frames = []

    def departures() -> Iterator[None]:
        for ids, state in walk:
            if not state.position.isfinite().all():
                raise ModelError(f"at time {state.time:g} the model gave NaN as a position")
            for name in attributes.keys() & state.keys():
                attributes[name][ids] = state[name][0].to(attributes[name].dtype)
            frames.append(_those_present(ids, state))
            yield from [None] * (len(ids) - len(frames[-1][0]))

    for _ in with_progress(departures(), "Simulating", progress, agents):
        pass
    return frames


def _those_present(ids: Tensor, state: State) -> tuple[Tensor, State]:
    slots = state.present[0].nonzero().flatten()
    return (ids, state) if len(slots) == len(ids) else (ids[slots], state.select(slots))


def _read(
    model: CrowdModel, frames: list[tuple[Tensor, State]], tracked: Tensor
) -> list[tuple[float, Tensor, Tensor]]:
    with blaming(model, "sensor"):
        sensor = model.sensor()
        values = [sensor.distribution(state).sample()[0] for _, state in frames]
    return [
        (state.time, ids[tracked[ids]], read[tracked[ids]])
        for (ids, state), read in zip(frames, values, strict=True)
    ]


def _tracks(frames: list[tuple[float, Tensor, Tensor]]) -> pd.DataFrame:
    times, ids, points = zip(*frames, strict=True)
    x, y = torch.cat(points).numpy().round(6).T
    time = np.repeat(times, [len(present) for present in ids])
    return pd.DataFrame({"time": time, "id": torch.cat(ids).numpy().astype(str), "x": x, "y": y})


def _times_alone(frames: list[tuple[float, Tensor, Tensor]]) -> pd.DataFrame:
    """With nobody read, a filter still needs to know when to report."""
    return pd.DataFrame({"time": [time for time, _, _ in frames], "id": "", "x": "", "y": ""})


def _agents(model: CrowdModel, entry_steps: Tensor, attributes: dict[str, Tensor]) -> pd.DataFrame:
    columns: dict[str, Any] = {
        "id": [str(number) for number in range(len(entry_steps))],
        "entry_time": [_time(model, step) for step in entry_steps.tolist()],
    }
    for name, values in attributes.items():
        names = model.labels().get(name)
        columns[name] = [names[int(value)] for value in values] if names else values.tolist()
    return pd.DataFrame(columns)


def _time(model: CrowdModel, step: int) -> float:
    return round(step * model.time_step, 9)
