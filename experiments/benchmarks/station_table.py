"""`station` beside the figures of its authors' program."""

from __future__ import annotations

import numpy as np
import torch

from experiments.tables import print_table
from inference import draw_agents, walk
from inference.runtime import seeded
from ppl_abm.models import Station

SEEDS = 20
MEASURES = ("Collisions", "Sidesteps", "Steps until empty", "Delay")
# By number of agents: the mean and standard deviation of each measure over 20 seeds.
AUTHORS = {
    10: ((572, 634), (52, 22), (1090, 434), (14.5, 15.2)),
    20: ((2556, 1161), (204, 44), (1409, 375), (28.8, 11.2)),
    40: ((12969, 4296), (849, 146), (1672, 206), (70.6, 20.9)),
}


def crowd_figures(model: Station, agents: int, seed: int) -> list[float]:
    """Delay is the mean of steps taken, less those that a free walk would need."""
    sidestepping = model.behaviours.index("sidestepping")
    collisions, last_step, sidesteps = torch.zeros(agents).long(), torch.zeros(agents), 0
    with seeded(seed):
        entry_steps = model.entry_steps(agents)
        people, _ = draw_agents(model, agents)
        for step, (ids, state) in enumerate(walk(model, people, entry_steps)):
            collisions[ids], last_step[ids] = state.collisions[0], step
            sidesteps += int((state.behaviour == sidestepping).sum())
    distance = (model.exit_point(people) - people.position).norm(dim=-1)
    delay = last_step - entry_steps - (distance - model.parameters.exit_radius) / people.speed
    return [float(collisions.sum()), sidesteps, float(last_step.max()), float(delay.mean())]


def main() -> None:
    rows = []
    for agents, published in AUTHORS.items():
        runs = np.array([crowd_figures(Station(), agents, seed) for seed in range(SEEDS)])
        ours = zip(runs.mean(0), runs.std(0, ddof=1), strict=True)
        for source, figures in (("authors", published), ("ours", ours)):
            rows.append([agents, source, *(f"{mean:,.0f} ± {sd:,.0f}" for mean, sd in figures)])
    print_table(["Agents", "Program", *MEASURES], rows)


if __name__ == "__main__":
    main()
