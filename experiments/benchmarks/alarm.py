"""How soon the alarm of the manual's example is noticed, and how often falsely."""

from __future__ import annotations

import runpy
from pathlib import Path

import numpy as np

from experiments.tables import print_table
from inference import Array, Learning, LocalUKF, Tracker, carried, simulate

Foyer = runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/alarm.py"))["Foyer"]
RUNS, PEOPLE, STEPS, AFTER = 16, 8, 140, 12


def trial(seed: int) -> tuple[Array, Array]:
    """Whether the alarm is on, and its chance, at each reading until a while after it sounds."""
    model = Foyer()
    truth, readings = simulate(model, model.sensor(), PEOPLE, STEPS, seed=seed)
    on = np.array([bool(carried(state)["alarm"]) for state in truth])
    tracker, chances = Tracker(model, model.sensor(), Learning(LocalUKF()), seed=seed), []
    for reading in readings[: (~on).sum() + AFTER]:
        shared = tracker.update(reading).shared
        assert shared
        chances.append(float(shared[1] @ shared[0]["alarm"].double()))
    return on[: len(chances)], np.array(chances)


def main() -> None:
    runs, step, rows = [trial(seed) for seed in range(RUNS)], Foyer.time_step, []
    calm = sum((~on).sum() for on, _ in runs) * step / 60
    for level in (0.5, 0.9, 0.99):
        sounded = [chances[on] > level for on, chances in runs if on.sum() == AFTER]
        # The step in which it sounds is the first that it acts in.
        delays = [(raised.argmax() + 1) * step for raised in sounded if raised.any()]
        false = sum((np.diff(1 * (chances[~on] > level)) > 0).sum() for on, chances in runs)
        noticed = f"{len(delays)} of {len(sounded)}"
        rows.append([level, noticed, np.median(delays), max(delays), f"{false} in {calm:.0f} min"])
    print_table(["Chance above", "Noticed", "Median delay, s", "Longest, s", "False alarms"], rows)


if __name__ == "__main__":
    main()
