"""`simulate`: run a model's program once, and read it with its sensor."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import torch
from pyro import poutine
from torch import Tensor

from inference import Model, State
from inference.errors import ModelError, blaming
from inference.inspection import inspect
from inference.program import run_start, run_step
from inference.runtime import seeded
from ppl_abm.errors import InputError, InputWarning, require_range
from ppl_abm.files.scenes import as_scene, write_scene
from ppl_abm.files.tables import write_table
from ppl_abm.files.text import PathLike, staged
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.loading import SHIPPED, build_model, model_class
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


@dataclass(frozen=True, eq=False)
class Simulation:
    truth: pd.DataFrame
    observations: pd.DataFrame
    agents: pd.DataFrame
    scene: Scene
    phones: pd.DataFrame | None = None
    """Tracks of a few people, beside counts."""

    def save(self, folder: PathLike) -> None:
        tables = {
            "truth.csv": self.truth,
            "observations.csv": self.observations,
            "agents.csv": self.agents,
            "phones.csv": self.phones,
        }
        with staged(
            folder, [*tables, "scene.fields.npz", "scene.graphml", "scene.toml"]
        ) as scratch:
            for name, table in tables.items():
                if table is not None:
                    write_table(scratch / name, table)
            write_scene(self.scene, scratch / "scene.toml")


def simulate(
    model: str | type[Model],
    out: PathLike | None = None,
    *,
    scene: Scene | PathLike | None = None,
    agents: int | None = None,
    steps: int | None = None,
    every: int | None = None,
    noise: float | None = None,
    observed: float | None = None,
    sensors: str | None = None,
    counters: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Simulation:
    """Simulate a crowd and its readings, and save them if `out` is given.

    The arguments are the options of `ppl-abm simulate`.
    """
    for name, value, low in (("agents", agents, 1), ("steps", steps, 0), ("every", every, 1)):
        require_range(name, value, low)
    require_range("noise", noise, 0)
    require_range("observed", observed, 0, 1)
    require_range("seed", seed, 0)
    given = as_scene(scene)
    kind = model_class(model, given)
    options: dict[str, Any] = {"steps": steps, "every": every, "noise": noise, "seed": seed}
    options |= {"agents": agents, "observed": observed, "sensors": sensors}
    if issubclass(kind, CrowdModel):
        if counters is not None:
            raise InputError("--counters is for roads; on a floor, list them in the scene")
        simulation = _on_a_floor(kind, given, progress=progress, **options)
    else:
        from ppl_abm.road_simulation import simulate_roads

        tables, used = simulate_roads(kind, given, counters=counters, **options)
        named = {name.removesuffix(".csv"): table for name, table in tables.items()}
        simulation = Simulation(scene=used, **named)
    if out is not None:
        simulation.save(out)
    return simulation


def _on_a_floor(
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
) -> Simulation:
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
        message = f"stopped after {last} steps, with {len(frames[-1][0])} agent(s) still inside"
        warnings.warn(message, InputWarning, stacklevel=2)
    with seeded(seed, SENSOR_STREAM):
        tracked = torch.randperm(agents) < round(share * agents)
        readings = _read(crowd, frames[:: every or crowd.reading_interval], tracked)

    written = {"parameters": crowd.parameters.model_dump(mode="json") or crowd.scene.parameters}
    variant = None if kind in SHIPPED.values() else kind.__name__
    simulation = Simulation(
        truth=_tracks([(state.time, ids, state.position[0]) for ids, state in frames]),
        observations=_tracks(readings) if tracked.any() else _times_alone(readings),
        agents=_agents(crowd, entry_steps, attributes)[(entry_steps <= last).numpy()],
        scene=crowd.scene.model_copy(update={**written, "variant": variant}),
    )
    times = np.array([time for time, _, _ in readings])
    if sensors == "counts":
        counts = count_tracks(simulation.truth, simulation.scene, times, seed)
        counted = simulation.scene.counters or CounterSettings()
        return replace(
            simulation,
            observations=counts,
            phones=simulation.observations if tracked.any() else None,
            scene=simulation.scene.model_copy(update={"counters": counted}),
        )
    if sensors == "anonymous":
        settings = simulation.scene.sensor
        rates = settings.model_dump(include={"detection", "clutter"}, exclude_none=True)
        seen = detect(simulation.truth, settings.noise, **rates, seed=seed, times=times)
        return replace(simulation, observations=seen)
    return simulation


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
