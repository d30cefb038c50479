"""`simulate`: run a model's program once, and read it with its sensor."""

import shlex
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from inference import Model
from ppl_abm.commands.simulate.floors import simulate_floor
from ppl_abm.commands.simulate.roads import simulate_roads
from ppl_abm.commands.simulate.sources import file_names
from ppl_abm.errors import InputError, require_range
from ppl_abm.files.csv_writing import write_table
from ppl_abm.files.outputs import staged
from ppl_abm.files.text import PathLike
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.loading import model_class
from ppl_abm.readings.scenes import as_scene
from ppl_abm.readings.timetables import Timetable
from ppl_abm.scene.schema import Scene
from ppl_abm.scene.storage import scene_files, scene_sources


@dataclass(frozen=True, eq=False)
class Simulation:
    """What `simulate` returns: the `truth` at every step, the sensors' `observations`, the
    attributes of the `agents`, and the `scene` to track them with.
    """

    truth: pd.DataFrame
    observations: pd.DataFrame
    agents: pd.DataFrame
    scene: Scene
    phones: pd.DataFrame | None = None
    """Tracks of a few people, beside counts."""
    shared: pd.DataFrame | None = None
    """Each shared state that changes, by time."""
    sources: dict[str, pd.DataFrame] = field(default_factory=dict)
    """If the scene has sources or a view: what each reads, by name, as `track` takes them."""

    def track_command(self, folder: PathLike) -> str:
        """The command that tracks the files of the `sources`, once they are saved in `folder`."""
        files = [f"{name}={Path(folder, file)}" for name, file in file_names(self.sources).items()]
        rest = ["--scene", Path(folder, "scene.toml"), "--out", Path(folder, "run")]
        return shlex.join(["ppl-abm", "track", *files, *map(str, rest)])

    def save(self, folder: PathLike, inputs: Iterable[object] = ()) -> None:
        """Write the tables and the scene, but refuse to change any of the files in `inputs`."""
        tables = {
            "truth.csv": self.truth,
            "observations.csv": self.observations,
            "agents.csv": self.agents,
            "phones.csv": self.phones,
            "shared.csv": self.shared,
        } | {file: self.sources[name] for name, file in file_names(self.sources).items()}
        scene = scene_files(self.scene, Path(folder, "scene.toml"), "simulate")
        with staged(folder, [*tables, *scene], "simulate", inputs) as scratch:
            for name, table in tables.items():
                if table is not None:
                    write_table(scratch / name, table)
            for name, content in scene.items():
                (scratch / name).write_bytes(content)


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
    timetable: PathLike | None = None,
) -> Simulation:
    """Simulate a crowd and its readings, as `ppl-abm simulate` does.

    Args:
        model: A built-in model's name, or your own as a class or as `file.py:Name`.
        out: The folder to save in, if any.
        scene: A scene or its file. By default the model's example.
        agents: How many people. By default 30, or 100 for `evacuation`.
        steps: Model steps. By default until all have left.
        every: Model steps between readings.
        noise: The sensor's standard deviation per axis, in the scene's units.
        observed: The share who are tracked or, beside counts, who have phones.
        sensors: On a floor `tracks`, `anonymous`, `counts` or `doors`. On roads `random`,
            `exit`, `rendezvous` or `both`.
        counters: How many counters, on roads.
        seed: Decides every random draw.
        progress: Show a bar on standard error.
        timetable: A file of `time,gate[,people]`, in seconds. Its people come beside the scene's
            usual arrivals, and `agents` is then only a limit.
    """
    for name, value, low in (("agents", agents, 1), ("steps", steps, 0), ("every", every, 1)):
        require_range(name, value, low)
    require_range("noise", noise, 0)
    require_range("observed", observed, 0, 1)
    require_range("seed", seed, 0)
    require_range("counters", counters, 0)
    given, events = as_scene(scene), None if timetable is None else Timetable(timetable)
    kind = model_class(model, given)
    options: dict[str, Any] = {"steps": steps, "every": every, "noise": noise, "seed": seed}
    options |= {"agents": agents, "observed": observed, "sensors": sensors}
    if issubclass(kind, CrowdModel):
        if counters is not None:
            raise InputError("--counters is for roads; on a floor, list them in the scene")
        tables, used = simulate_floor(kind, given, progress=progress, timetable=events, **options)
    elif events:
        raise InputError("a timetable needs a floor with gates, and not roads")
    else:
        tables, used = simulate_roads(kind, given, counters=counters, **options)
    named = {name.removesuffix(".csv"): table for name, table in tables.items()}
    simulation = Simulation(scene=used, **named)
    if out is not None:
        simulation.save(out, [model, timetable, *scene_sources(scene)])
    return simulation
