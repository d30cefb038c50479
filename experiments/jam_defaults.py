"""Learns the defaults of `concourse` for crowds from the Jülich runs, and prints them.

Each particle of a simulation has its own parameters. A plane through their flows and speeds gives
a Gauss-Newton step towards the most probable values, and the next round is drawn about those.
"""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from experiments.bottlenecks import RUNS, THIN_RUNS, RealRun, crossings, flow, steady_speed, walked
from experiments.real_data import SHARED, RealData
from experiments.tables import print_table
from inference import Array, State, holding, real, run_start, run_step, seeded
from ppl_abm.models import Concourse
from ppl_abm.models.parameters import make_learnable

# The median of each log-normal prior, and the deviation of its logarithm.
PRIORS = {
    "time_gap": (0.6, 0.3),
    "jam_density": (4.2, 0.15),
    "gap_in_rooms": (0.4, 0.5),
    "counterflow": (0.7, 0.5),
    "sidestepping": (0.5, 0.5),
    "spreading": (0.1, 0.5),
}
FLOW_ERROR, SPEED_ERROR = 0.05, 0.08  # as deviations of logarithms
MEMBERS, LONGEST = 24, 200.0  # the second is in seconds
SPREADS = (0.7, 0.5, 0.4, 0.3)  # of the members in each round, in deviations of the priors
# Nobody lingered in the experiments, but a scene that knows only its plan must serve too.
LINGERING = (0.0, 1.0)
SEEDS = range(5)


@dataclass(frozen=True)
class FlowTarget:
    setup: RealRun
    model: Concourse
    flow: float
    speed: float

    @staticmethod
    def of(setup: RealRun, data: RealData) -> FlowTarget:
        tracks = data.juelich(setup.run, 1.0)
        make_learnable(model := Concourse(setup.scene()))
        passing = flow(crossings(tracks, setup.line))
        return FlowTarget(setup, model, passing, steady_speed(tracks, setup.line))

    def misfits(self, values: Mapping[str, Array]) -> list[Array]:
        """Each is `[members]`, in units of the error that is allowed for."""
        line, found = self.setup.line, []
        if self.setup in THIN_RUNS:  # their flow is only the rate of arrival
            crowds = self.crowds(values, LINGERING[:1])
        else:
            crowds = self.crowds(values, LINGERING)
            flows = np.reshape([flow(crossings(c, line)) for c in crowds], (len(LINGERING), -1))
            found += [*np.log(flows / self.flow) / FLOW_ERROR]
        if self.setup.run.startswith(("uo", "bo")):  # the corridors
            speeds = np.array([steady_speed(crowd, line) for crowd in crowds[:MEMBERS]])
            found.append(np.log(speeds.clip(min=0.05) / self.speed) / SPEED_ERROR)
        return found

    def crowds(
        self, values: Mapping[str, Array], lingering: tuple[float, ...]
    ) -> list[pd.DataFrame]:
        """The tracks that `simulate` would give for each lingering and member, all in one go."""
        model, people, count = self.model, self.setup.people, MEMBERS * len(lingering)
        each = {name: np.tile(drawn, len(lingering)) for name, drawn in values.items()}
        each["lingering"] = np.repeat(lingering, MEMBERS)
        due, rows = torch.stack([model.entry_steps(people) for _ in range(count)]), []
        with holding({name: real(drawn)[:, None] for name, drawn in each.items()}):
            state = run_start(model, (count, people))
            fields = {name: field.clone() for name, field in state.items()}
            outside, fields["present"] = state.present.clone(), ~state.present
            state = state.replace(**fields)
            for step in range(round(LONGEST / model.time_step)):
                for crowd in (outside & (due <= step)).any(1).nonzero().flatten():
                    slots = (outside[crowd] & (due[crowd] <= step)).nonzero().flatten()
                    one = State(
                        time=0.0, **{name: field[crowd, None] for name, field in state.items()}
                    )
                    slots = slots[model.admits(one, one.select(slots))]
                    state.present[crowd, slots], outside[crowd, slots] = True, False
                where, y = state.present.nonzero(), state.position[state.present][:, 1:]
                rows.append(torch.cat([where, y, torch.full_like(y, step * model.time_step)], 1))
                if (outside | state.present).double().mean(1).max() < 0.03:
                    break
                used = state.present.any(0).nonzero().flatten()
                for name, field in run_step(model, state.select(used), model.time_step).items():
                    state[name][:, used] = field
        tracks = pd.DataFrame(torch.cat(rows).numpy(), columns=["crowd", "id", "y", "time"])
        return [crowd for _, crowd in tracks.groupby("crowd")]


def learn(targets: list[FlowTarget], seed: int = 0) -> dict[str, float]:
    # In the thinnest run people walked as they liked.
    measured = {"speed_median": max(target.speed for target in targets)}
    # A gate that stands for a door has nothing but its capacity to limit it.
    doors = [target.flow / target.setup.door for target in targets if target.setup.door]
    measured["gate_capacity"] = np.exp(np.log(doors).mean())
    measured["capacity_doubt"] = np.log(doors).std(ddof=1)
    medians, deviations = np.array(list(PRIORS.values())).T
    random = np.random.default_rng(seed)
    middle = np.zeros(len(PRIORS))  # in deviations of the priors
    for number, spread in enumerate(SPREADS):
        members = middle + spread * random.standard_normal((MEMBERS, len(PRIORS)))
        values = dict(zip(PRIORS, (medians * np.exp(deviations * members)).T, strict=True))
        values |= {name: np.full(MEMBERS, value) for name, value in measured.items()}
        with seeded(seed, number):
            misfits = np.array([row for target in targets for row in target.misfits(values)]).T
        plane = np.linalg.lstsq(np.c_[np.ones(MEMBERS), members], misfits, rcond=None)[0]
        offset, slopes = plane[0], plane[1:]
        best = np.linalg.solve(slopes @ slopes.T + np.eye(len(PRIORS)), -slopes @ offset)
        # The plane holds only near the members.
        middle = middle + (best - middle).clip(-2 * spread, 2 * spread)
    found = dict(zip(PRIORS, medians * np.exp(deviations * middle), strict=True)) | measured
    return {name: float(f"{value:.3g}") for name, value in found.items()}


def flow_ratio(target: FlowTarget, values: Mapping[str, float]) -> float:
    """The flow that `simulate` gives, over the real one."""
    scene, (_, _, line, people, _) = target.setup.scene(**values), target.setup
    flows = [flow(crossings(walked(scene, people, seed), line)) for seed in SEEDS]
    return float(np.mean(flows)) / target.flow


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=SHARED)
    parser.add_argument("--leave-out", action="store_true", help="each run in turn")
    given = parser.parse_args()
    data = RealData(given.shared)
    targets = {name: FlowTarget.of(setup, data) for name, setup in RUNS.items()}
    thin = [FlowTarget.of(setup, data) for setup in THIN_RUNS]
    if not given.leave_out:
        values = learn([*targets.values(), *thin])
        print_table(["Parameter", "Learned"], values.items())
        ratios = ([name, f"{flow_ratio(each, values):.2f}"] for name, each in targets.items())
        print_table(["", "Flow over the real one"], ratios)
        return

    def without(name: str) -> list[object]:
        values = learn([*(each for other, each in targets.items() if other != name), *thin])
        return [name, f"{flow_ratio(targets[name], values):.2f}", *values.values()]

    titles = ["Left out", "Its flow over the real one", *PRIORS, "speed_median", "gate_capacity"]
    titles += ["capacity_doubt"]
    print_table(titles, map(without, targets))


if __name__ == "__main__":
    main()
