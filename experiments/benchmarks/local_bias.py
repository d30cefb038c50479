"""What local SMC gets wrong about agents who meet, against a joint filter with ample particles."""

from __future__ import annotations

import numpy as np
import torch

from experiments.crowds import beside_truth, follow
from experiments.intervals import mean
from experiments.tables import print_table
from inference import JointEnKF, JointSMC, LocalEnKF, LocalSMC, Reading, Tracker
from inference.compiled import Array
from inference.distributions import real
from inference.particles.smc import SMC
from inference.runtime import seeded
from inference.tracing.program import run_start, run_step
from ppl_abm import simulate
from ppl_abm.models import Station

SPEEDS = (0.6, 1.6, 2.2)  # each catches up with those who entered before
HEAD_START, STEPS, EVERY = 10, 80, 5
WALKS, PARTICLES = 30, 20_000
CROWD_SIZES, CROWDS, CROWD_STEPS, MEMBERS = (5, 10, 20, 40, 80), 6, 100, 2000


def meeting(model: Station, agents: int, seed: int) -> tuple[list[Reading], list[Array]]:
    """Readings and true positions of agents who share an entrance and an exit."""
    known = _known(agents)
    ids, readings, truths = list(known), [], []
    with seeded(seed):
        state = run_start(model, (1, agents))
        state = state.replace(
            position=model.entrances.point(
                torch.ones_like(state.exit), 2 * torch.rand(1, agents) - 1
            ),
            exit=torch.zeros_like(state.exit),
            speed=real([SPEEDS[:agents]]),
        )
        entries = real([[row["entry_time"] for row in known.values()]])
        for step in range(1, STEPS + 1):
            state = run_step(model, state.replace(present=entries < step), 1.0)
            if step % EVERY == 0 and state.present.all():
                readings.append(Reading(step, ids, model.sensor().distribution(state).sample()[0]))
                truths.append(state.position[0].numpy())
    return readings, truths


def _known(agents: int) -> dict[str, dict[str, float]]:
    return {
        str(agent): {"entry_time": HEAD_START * agent, "entry": 1, "exit": 0, "speed": speed}
        for agent, speed in enumerate(SPEEDS[:agents])
    }


def posterior(
    model: Station, method: SMC, readings: list[Reading], seed: int
) -> tuple[Array, Array]:
    """Means `[times, agents, 2]` and root mean square distances from them `[times, agents]`."""
    tracker = Tracker(model, model.sensor(), method, known=_known(len(readings[0].ids)), seed=seed)
    clouds = [tracker.update(reading).cloud for reading in readings]
    variances = np.array([cloud.covariance("position").diagonal(0, 1, 2) for cloud in clouds])
    return np.array([cloud.mean("position") for cloud in clouds]), np.sqrt(variances.sum(-1))


def compare(model: Station, agents: int) -> list[list[object]]:
    methods = {"Joint, another seed": JointSMC(PARTICLES), "Local": LocalSMC(PARTICLES)}
    figures: dict[str, list[list[float]]] = {name: [] for name in methods}
    for seed in range(WALKS):
        readings, truths = meeting(model, agents, seed)
        reference, spread = posterior(model, JointSMC(PARTICLES), readings, seed=0)
        for name, method in methods.items():
            centre, own_spread = posterior(model, method, readings, seed=1)
            shift, error, least = (
                np.linalg.norm(miss, axis=-1).mean()
                for miss in (centre - reference, centre - truths, reference - truths)
            )
            figures[name].append([shift, own_spread.mean(), error, spread.mean(), least])
    rows: list[list[object]] = []
    for name, walks in figures.items():
        shift, own_spread, error, spread, least = np.mean(walks, axis=0)
        ratios = (shift / spread, own_spread / spread, error / least)
        rows.append([agents, name, *(f"{ratio:.2f}" for ratio in ratios)])
    return rows


def by_density(agents: int) -> list[str]:
    """No joint particle filter can follow so many, so the two forms of the EnKF are compared."""
    figures = []
    for seed in range(CROWDS):
        crowd = simulate("station", agents=agents, steps=CROWD_STEPS, seed=seed)
        model = Station(crowd.scene)
        runs = ((JointEnKF(MEMBERS), 0), (JointEnKF(MEMBERS), 1), (LocalEnKF(MEMBERS), 1))
        joint, again, local = (
            beside_truth(model, follow(model, method, crowd, own), crowd.truth)
            for method, own in runs
        )
        spread, own_spread = (np.hypot(r["sd_x"], r["sd_y"]).mean() for r in (joint, local))
        pairs = (joint.merge(other, on=["time", "id"]) for other in (again, local))
        shifts = [np.hypot(p["x_x"] - p["x_y"], p["y_x"] - p["y_y"]).mean() for p in pairs]
        ratios = own_spread / spread, local["error"].mean() / joint["error"].mean()
        figures.append([*np.divide(shifts, spread), *ratios])
    return [str(agents), *(f"{mean(column):.2f}" for column in np.transpose(figures))]


def main() -> None:
    titles = ["Shift of the mean, in spreads", "Spread ratio", "Error ratio"]
    rows = [row for agents in (2, 3) for row in compare(Station(), agents)]
    print_table(["Agents", "Filter", *titles], rows)
    print_table(["Agents", "Shift by another seed", *titles], map(by_density, CROWD_SIZES))


if __name__ == "__main__":
    main()
