"""The joint UKF against FilterPy's, and local methods against the crowd's size. Run it alone."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from experiments.tables import print_table
from inference import JointUKF, LocalEnKF, LocalRJUKF, LocalSMC, LocalUKF, Reading, State, Tracker
from inference.compiled import Array
from inference.distributions import real
from inference.method import Method
from inference.runtime import seeded
from inference.tracing.program import run_start, run_step
from ppl_abm.models import GrandCentral, Station
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.scene import FloorPlan, Scene

EVERY, CYCLES, WARM_UP = 5, 14, 4
AGENTS, CROWDS = 30, (100, 1000)
LOCAL: dict[str, Method[Any]] = {
    "ukf": LocalUKF(),
    "enkf": LocalEnKF(),
    "rjukf": LocalRJUKF(),
    "smc": LocalSMC(),
}

Cycle = Callable[[Reading], object]


def walk(model: CrowdModel, state: State) -> list[Reading]:
    ids, readings = [str(agent) for agent in range(state.shape[1])], []
    for cycle in range(1, CYCLES + 1):
        for _ in range(EVERY):
            state = run_step(model, state, model.time_step)
        values = model.sensor().distribution(state).sample()[0]
        values = values.masked_fill(~state.present[0, :, None], torch.nan)
        readings.append(Reading(cycle * EVERY * model.time_step, ids, values))
    return readings


def median_seconds(contenders: Sequence[tuple[Cycle, list[Reading]]]) -> list[float]:
    """They take turns, so that a change in the machine's pace meets them alike."""
    seconds: list[list[float]] = [[] for _ in contenders]
    for number in range(CYCLES):
        for (cycle, readings), own in zip(contenders, seconds, strict=True):
            started = time.perf_counter()
            cycle(readings[number])
            own.append(time.perf_counter() - started)
    return [statistics.median(own[WARM_UP:]) for own in seconds]


def filterpy_cycle(model: Station, start: State, steps_a_call: int) -> Cycle:
    """FilterPy calls the compiled model once for each sigma point."""

    def move(places: Array, dt: float) -> Array:
        state = start.replace(position=real(places).reshape(1, -1, 2))
        for _ in range(steps_a_call):
            state = run_step(model, state, dt)
        return state.position.flatten().numpy()

    size = 2 * start.shape[1]
    points = MerweScaledSigmaPoints(size, alpha=1.0, beta=2.0, kappa=0.0)
    ukf = UnscentedKalmanFilter(size, size, model.time_step, lambda places: places, move, points)
    ukf.x, ukf.P, ukf.Q = start.position.flatten().numpy(), np.eye(size), 0.01 * np.eye(size)

    def cycle(reading: Reading) -> None:
        for _ in range(EVERY // steps_a_call):
            ukf.predict()
        ukf.update(reading.values.flatten().numpy())

    return cycle


def against_filterpy() -> None:
    model = Station()
    start = run_start(model, (1, AGENTS))
    known = {
        str(agent): {"entry_time": 0.0, "exit": int(exit), "speed": float(speed)}
        for agent, (exit, speed) in enumerate(zip(start.exit[0], start.speed[0], strict=True))
    }
    cycles: dict[str, Cycle] = {
        "Ours, with its estimate and diagnostics": Tracker(
            model, model.sensor(), JointUKF(), known=known
        ).update,
        "FilterPy, predicting at each step": filterpy_cycle(model, start, 1),
        "FilterPy, predicting once a cycle": filterpy_cycle(model, start, EVERY),
    }
    readings = walk(model, start)
    seconds = median_seconds([(cycle, readings) for cycle in cycles.values()])
    rows = [
        [name, f"{1000 * each:.1f} ms", f"{each / seconds[0]:.1f}"]
        for name, each in zip(cycles, seconds, strict=True)
    ]
    print_table(
        [f"Joint UKF, {AGENTS} agents, {EVERY} steps and an update", "Time", "Over ours"], rows
    )


def enlarged(factor: float) -> GrandCentral:
    usual = GrandCentral.default_scene()
    assert usual.floor
    gates = [
        g.model_copy(update={"ends": (factor * np.array(g.ends)).tolist()}) for g in usual.gates
    ]
    floor = FloorPlan(outline=[(factor * x, factor * y) for x, y in usual.floor.outline])
    return GrandCentral(Scene(model=usual.model, floor=floor, gates=gates))


def against_size() -> None:
    crowds = []
    for people in CROWDS:
        model = enlarged((people / CROWDS[0]) ** 0.5)
        spread_out = model.low + (model.high - model.low) * torch.rand(1, people, 2)
        crowds.append(
            (model, walk(model, run_start(model, (1, people)).replace(position=spread_out)))
        )
    rows = []
    for name, method in LOCAL.items():
        few, many = median_seconds([(Tracker(m, m.sensor(), method).update, r) for m, r in crowds])
        rows.append([name, f"{1000 * few:.0f} ms", f"{1000 * many:.0f} ms", f"{many / few:.1f}"])
    print_table(["One cycle", *(f"{people:,} people" for people in CROWDS), "Ratio"], rows)


def main() -> None:
    with seeded(0):
        against_filterpy()
        against_size()


if __name__ == "__main__":
    main()
