"""Simulate a crowd on a floor, and read it as tracks, anonymous detections or counts."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from inference import (
    Array,
    DetectionSensor,
    ModelError,
    State,
    Switching,
    blaming,
    carried,
    declared,
    draw_agents,
    draw_shared,
    holding,
    seeded,
    structure_of,
    walk,
)
from ppl_abm.commands.progress import with_progress
from ppl_abm.commands.simulate.entries import entries
from ppl_abm.commands.simulate.records import counts_of, door_counts, labelled, scene_as_run
from ppl_abm.commands.simulate.sources import as_sent, cameras_of, in_view
from ppl_abm.errors import InputError, warn
from ppl_abm.models.base import build_model
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.learning import sensor_of
from ppl_abm.readings.timetables import Timetable
from ppl_abm.scene.schema import CounterSettings, Scene
from ppl_abm.sensors.camera import CameraSensor
from ppl_abm.sensors.detections import USUAL_DETECTION, detect

FLOOR_SENSORS = ("tracks", "anonymous", "counts", "doors")
# Without a number of steps, a run ends this long after the last entry even if people remain.
PATIENCE_STEPS = 50_000
# Apart, so that a sensor's settings change no walk. Neither is a filter's.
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
    timetable: Timetable | None,
) -> tuple[dict[str, Any], Scene]:
    """Simulate a crowd, and give its tables by file name, and the scene that was used."""
    sensors = sensors or "tracks"
    if sensors not in FLOOR_SENSORS:
        raise InputError(f"on a floor, --sensors is {', '.join(FLOOR_SENSORS)}, not '{sensors}'")
    if sensors in ("anonymous", "doors") and observed is not None:
        raise InputError("--observed is for tracks; set the scene's sensor.detection")
    share = float(sensors == "tracks") if observed is None else observed
    with blaming(kind, "example_scene"):
        given_scene = given_scene or kind.example_scene()
    crowd = build_model(kind, given_scene, noise)
    if "position" not in structure_of(crowd).empty:
        raise ModelError(f"the state of {kind.__name__} has no field 'position'")

    with seeded(seed, CROWD_STREAM):
        shared = draw_shared(crowd)
        drawn = {name: value[0, 0] for name, value in shared.items()}
        with holding(drawn):
            entry_steps, known = entries(crowd, agents, steps, timetable, seed)
        with holding(shared):
            people, sites = draw_agents(crowd, agents := len(entry_steps), known=known)
        attributes = {name: sites[name][0].clone() for name in crowd.attributes}
        last = int(entry_steps.max()) + PATIENCE_STEPS if steps is None else steps
        walked = islice(walk(crowd, people, entry_steps, admits=crowd.admits), last + 1)
        frames = _follow(walked, agents, attributes, progress)
    entry_steps = torch.full_like(entry_steps, last + 1)  # some may have waited outside
    for step, (ids, _) in reversed(list(enumerate(frames))):
        entry_steps[ids] = step
    if steps is None and len(frames[-1][0]):
        warn(f"stopped after {last} steps, with {len(frames[-1][0])} agent(s) still inside")
    with seeded(seed, SENSOR_STREAM), holding(shared):
        tracked = torch.randperm(agents) < round(share * agents)
        read = frames[:: every or crowd.reading_interval]
        readings = _read(crowd, read, tracked)
        own_detections = _detected(crowd, read, agents) if sensors == "anonymous" else None

    parameters = crowd.parameters.model_dump(mode="json") or crowd.scene.parameters
    own = declared(kind)
    changing = [name for name in shared if isinstance(own[name], Switching)]
    values = {k: v for k, v in crowd.scene.parameters.items() if k in own}
    values |= {name: value.tolist() for name, value in drawn.items() if name not in changing}
    scene = scene_as_run(crowd, parameters | values)
    truth = _tracks([(state.time, ids, state.position[0]) for ids, state in frames])
    tables: dict[str, Any] = {
        "truth.csv": truth,
        "observations.csv": _tracks(readings) if tracked.any() else _times_alone(readings),
        "agents.csv": _agents(crowd, entry_steps, attributes)[(entry_steps <= last).numpy()],
    }
    if changing:
        states = [(s.time, carried(s)) for ids, s in frames if len(ids)]
        rows = [
            {"time": time, **{name: int(now[name]) for name in changing}} for time, now in states
        ]
        tables["shared.csv"] = pd.DataFrame(rows)
    times = np.array([time for time, _, _ in readings])
    if sensors == "counts":
        if tracked.any():
            tables["phones.csv"] = tables["observations.csv"]
        with holding(shared):
            tables["observations.csv"] = counts_of(crowd, [state for _, state in read], seed)
        scene = scene.model_copy(update={"counters": scene.counters or CounterSettings()})
    elif sensors == "doors":
        with holding(shared):
            tables["observations.csv"] = door_counts(crowd, truth, times, seed)
    elif cameras := cameras_of(scene):
        sent = {}
        for number, name in enumerate(cameras, start=1):
            own_sensor = scene.source(name)
            crowd.scene = scene.model_copy(update={"sensor": own_sensor})
            visible = in_view(truth, own_sensor)
            with seeded(seed, SENSOR_STREAM, number), holding(shared):
                found = (
                    _detected(crowd, read, agents)
                    if sensors == "anonymous"
                    else _tracks(_read(crowd, read, tracked))
                )
            found = None if found is None else found.merge(visible[["time", "id"]])
            if found is None or sensors == "anonymous":
                found = _anonymous(crowd.scene, visible, found, times, (seed, number))
            sent[name] = as_sent(found, times, name, own_sensor)
        together = pd.concat(sent, names=["source"]).reset_index(0 if scene.sources else [])
        tables["observations.csv"] = together.sort_values("time", kind="stable", ignore_index=True)
        with holding(shared):
            for name, counts in _counters(crowd, scene, truth, read, seed):
                sent[name if name not in sent else f"{name} (counted)"] = counts
        tables["sources"] = sent
    elif sensors == "anonymous":
        tables["observations.csv"] = _anonymous(scene, truth, own_detections, times, seed)
    return tables, scene


def _counters(
    model: CrowdModel,
    scene: Scene,
    truth: pd.DataFrame,
    frames: list[tuple[Tensor, State]],
    seed: int,
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Beside cameras: a counter at each gate, and those that the scene lists for zones."""
    states, listed = [state for _, state in frames], scene.counters or CounterSettings()
    in_zones = {name: place for name, place in listed.places.items() if place in scene.places}
    counters = listed.model_copy(update={"places": in_zones})
    model.scene = scene.model_copy(update={"counters": counters})
    if scene.gates:
        yield "doors", door_counts(model, truth, np.array([state.time for state in states]), seed)
    if in_zones:
        yield "counts", counts_of(model, states, seed + 1)


def _anonymous(
    scene: Scene, truth: pd.DataFrame, own: pd.DataFrame | None, times: Array, seed: Any
) -> pd.DataFrame:
    """`own` are the true detections of a variant's sensor, if it has one."""
    rates = scene.sensor.model_dump(include={"detection", "clutter"}, exclude_none=True)
    rows, blur = truth, scene.sensor.noise
    if own is not None:  # only the clutter is left to add
        rows, blur, rates["detection"] = own, 0.0, 1.0
    return in_view(detect(rows, blur, **rates, seed=seed, times=times), scene.sensor)


def _follow(
    walked: Iterator[tuple[Tensor, State]],
    agents: int,
    attributes: dict[str, Tensor],
    progress: bool,
) -> list[tuple[Tensor, State]]:
    """The ids and state of those present at each step. It updates `attributes`, such as exits."""
    frames = []

    def departures() -> Iterator[None]:
        for ids, state in walked:
            if not state.position.isfinite().all():
                raise ModelError(f"at time {state.time:g} the model gave NaN as a position")
            for name in attributes.keys() & state.keys():
                attributes[name][ids] = state[name][0].to(attributes[name].dtype)
            slots = state.present[0].nonzero().flatten()
            left = len(ids) - len(slots)
            frames.append((ids[slots], state.select(slots)) if left else (ids, state))
            yield from [None] * left

    for _ in with_progress(departures(), "Simulating", progress, agents):
        pass
    return frames


def _read(
    model: CrowdModel, frames: list[tuple[Tensor, State]], tracked: Tensor
) -> list[tuple[float, Tensor, Tensor]]:
    with blaming(model, "sensor"):
        sensor, values = sensor_of(model, model.phone_sensor), []
        for ids, state in frames:
            with holding(carried(state) if len(ids) else {}):
                values.append(sensor.distribution(state).sample()[0])
    return [
        (state.time, ids[tracked[ids]], read[tracked[ids]])
        for (ids, state), read in zip(frames, values, strict=True)
    ]


def _detected(
    model: CrowdModel, frames: list[tuple[Tensor, State]], agents: int
) -> pd.DataFrame | None:
    """The true detections of a variant's own sensor, or None if it has the usual one."""
    drift, silence, found = torch.randn(1, agents, 2), torch.zeros(1, agents), []
    dt = frames[1][1].time - frames[0][1].time if len(frames) > 1 else model.time_step
    for ids, state in (frame for frame in frames if len(frame[0])):
        with blaming(model, "detection_sensor"), holding(carried(state)):
            sensor = model.detection_sensor()
            chance: Tensor | float | None = model.scene.sensor.detection
            if type(sensor) is CameraSensor or sensor.channels is not None:
                return None
            if isinstance(sensor, DetectionSensor):
                drift[:, ids] = sensor.drift(drift[:, ids], dt).sample()
                missed = (silence[:, ids] > 0).double()
                state = state.replace(missed=missed, seen=1 - missed, silence=silence[:, ids])
                state = state.replace(drift=drift[:, ids])
                chance = chance or sensor.detected(state, dt)
            hits = torch.rand(1, len(ids)) < (USUAL_DETECTION if chance is None else chance)
            found.append((state.time, ids[hits[0]], sensor.distribution(state).sample()[hits]))
        silence[:, ids] = (silence[:, ids] + dt) * ~hits
    return _tracks(found) if found else None


def _tracks(frames: list[tuple[float, Tensor, Tensor]]) -> pd.DataFrame:
    times, ids, points = zip(*frames, strict=True)
    x, y = torch.cat(points).numpy().round(6).T
    time = np.repeat(times, [len(present) for present in ids])
    return pd.DataFrame({"time": time, "id": torch.cat(ids).numpy().astype(str), "x": x, "y": y})


def _times_alone(frames: list[tuple[float, Tensor, Tensor]]) -> pd.DataFrame:
    """Empty rows for readings of nobody, which still tell a filter when to report."""
    return pd.DataFrame({"time": [time for time, _, _ in frames], "id": "", "x": "", "y": ""})


def _agents(model: CrowdModel, entry_steps: Tensor, attributes: dict[str, Tensor]) -> pd.DataFrame:
    ids = [str(number) for number in range(len(entry_steps))]
    times = [round(step * model.time_step, 9) for step in entry_steps.tolist()]
    return pd.DataFrame({"id": ids, "entry_time": times, **labelled(model, attributes)})
