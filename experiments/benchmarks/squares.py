"""Simulated crowds of any size and length, in a square that grows with them."""

from __future__ import annotations

from pathlib import Path

import pandas as pd
import torch

from inference import State
from inference.tracing.inspection import structure_of
from inference.tracing.program import run_start, run_step
from ppl_abm import Scene, write_scene
from ppl_abm.models import Concourse
from ppl_abm.scene.schema import FloorPlan, Gate, rectangle

DENSITY = 0.25  # people to the square metre


def square(people: int) -> Scene:
    """Two doors in each wall."""
    side, ends = (people / DENSITY) ** 0.5, []
    for low, high in ((0.2 * side, 0.3 * side), (0.7 * side, 0.8 * side)):
        for wall in (0.0, side):
            ends += [((wall, low), (wall, high)), ((low, wall), (high, wall))]
    return Scene(
        floor=FloorPlan(outline=rectangle(0, 0, side, side)),
        gates=[Gate(name=str(number), ends=pair) for number, pair in enumerate(ends)],
        parameters={"found_inside": 1.0, "vanishing_rate": 0.0},
    )


def write_crowd(people: int, readings: int, folder: Path) -> None:
    """Whoever leaves is replaced by someone new, anywhere on the floor."""
    model = Concourse(square(people))
    truth: list[pd.DataFrame] = []
    seen: list[pd.DataFrame] = []
    state, ids, issued = structure_of(model).empty, torch.zeros(0, dtype=torch.long), 0
    for number in range(readings):
        if missing := people - len(ids):
            new = run_start(model, (1, missing), midway=True)
            new = new.replace(position=model.floor.bring_inside(new.position))
            state = State.concatenate([state, new], dim=1)
            ids, issued = torch.cat([ids, issued + torch.arange(missing)]), issued + missing
        read = model.sensor().distribution(state).sample()
        for rows, places in ((truth, state.position), (seen, read)):
            x, y = places[0].T.numpy().round(3)
            time = round(number * model.time_step, 6)
            rows.append(pd.DataFrame({"time": time, "id": ids, "x": x, "y": y}))
        state = run_step(model, state, model.time_step)
        staying = state.present[0].nonzero().flatten()
        state, ids = state.select(staying), ids[staying]
    pd.concat(truth).to_csv(folder / "truth.csv", index=False)
    pd.concat(seen).to_csv(folder / "seen.csv", index=False)
    write_scene(model.scene, folder / "scene.toml")
