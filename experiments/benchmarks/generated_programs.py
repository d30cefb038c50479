"""Whether each of many random programs is filtered rightly, or else warned of.

`python -m experiments.benchmarks.generated_programs [FIRST [COUNT]]`
"""

import math
import sys
import warnings
from typing import Any, NamedTuple

import pandas as pd
import torch

from experiments.programs import GRID, Program, Reference, generated
from inference import (
    ApproximationWarning,
    Estimate,
    LocalSMC,
    LocalUKF,
    Method,
    ModelError,
    Tracker,
    default_method,
    seeded,
    simulate,
)

STEPS, COUNT, CHAINS = 40, 220, 16
# A result is wrong above this root mean square error, in the reference's standard deviations, or
# above this error in the log evidence, for each value that was read.
MOST_ERROR, MOST_NATS = 0.3, 0.05


class ProgramTrial(NamedTuple):
    seed: int
    family: str
    method: str
    error: float
    nats: float
    warned: str

    @property
    def wrong(self) -> bool:
        return self.error > MOST_ERROR or self.nats > MOST_NATS


def error_of(estimates: list[Estimate], answer: Reference) -> float:
    """The larger of the errors in the real field, by its mean and its spread, and in the chances.
    A fair coin's chance has a standard deviation of a half."""
    clouds, squares = [estimate.cloud for estimate in estimates], []
    if answer.mean is not None and answer.sd is not None:
        mean = torch.stack([cloud.mean("x")[:, 0] for cloud in clouds])
        sd = torch.stack([cloud.covariance("x")[:, 0, 0] for cloud in clouds]).sqrt()
        # A grid cannot tell a belief that is piled up on a bound from one as wide as a cell.
        sd, true = (torch.hypot(each, GRID[1] - GRID[0]) for each in (sd, answer.sd))
        squares.append(((mean - answer.mean) / true) ** 2 + (sd / true).log() ** 2)
    if answer.chances is not None:
        chances = torch.stack([c.probabilities("kind", answer.chances.shape[-1]) for c in clouds])
        squares.append(2 * (chances - answer.chances).square().sum(-1))
    return max(float(each.mean().sqrt()) for each in squares)


def trial(seed: int, method: Method[Any] | None = None, chains: int = 1) -> ProgramTrial:
    """The program of this number under a `method`, or else under its default.

    A particle filter may seem wrong by Monte Carlo error alone. It is then judged by many chains.
    """
    family, program = generated(seed)
    method = method or default_method(program, program.sensor).method
    readings = simulate(program, program.sensor, program.agents, STEPS, seed=seed).readings
    tracker = Tracker(
        program, program.sensor, method, known=_homes(program), seed=seed, chains=chains
    )
    with warnings.catch_warnings(action="ignore", category=ApproximationWarning):
        estimates = [tracker.update(reading) for reading in readings]
    with seeded(0):
        answer = program.answer(readings)
    logs = torch.tensor([[each["log_evidence"] for each in e.statistics] for e in estimates]).sum(0)
    evidence = float(logs.logsumexp(0)) - math.log(chains)
    nats = abs(evidence - answer.log_evidence) / (len(readings) * program.agents)
    warned = ", ".join(each.cause for each in tracker.approximations)
    found = ProgramTrial(
        seed, family, type(method).__name__, error_of(estimates, answer), nats, warned
    )
    noisy = found.wrong and not warned and chains == 1 and isinstance(method, LocalSMC)
    return trial(seed, method, CHAINS)._replace(method="noisy LocalSMC") if noisy else found


def _homes(program: Program) -> dict[str, dict[str, float]]:
    size = program.agents if program.agents < 6 else 3
    return {str(n): {"home": n // size} for n in range(program.agents) if program.together}


def tally(trials: list[ProgramTrial]) -> pd.DataFrame:
    table = pd.DataFrame(trials).assign(wrong=[each.wrong for each in trials])
    warned, wrong = table["warned"] != "", table["wrong"]
    kinds = {"right": ~wrong & ~warned, "right, warned": ~wrong & warned}
    kinds |= {"wrong, warned": wrong & warned, "wrong, silent": wrong & ~warned}
    counts = pd.DataFrame(kinds).groupby(table["family"]).sum()
    counts.loc["all"] = counts.sum()
    print(
        table[(wrong != warned) | table["method"].str.startswith("noisy")]
        .round(3)
        .to_string(index=False)
    )
    return counts


def main(first: int = 0, count: int = COUNT) -> None:
    trials = [trial(seed) for seed in range(first, first + count)]
    print("With the default method", tally(trials), sep="\n")
    forced = []
    for each in trials:
        try:
            forced += [trial(each.seed, LocalUKF())] if each.method != "LocalUKF" else []
        except ModelError:  # it refuses blocks, and a state with no real field
            continue
    if forced:
        print("With the UKF, where that is not the default", tally(forced), sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
