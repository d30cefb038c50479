"""`calibrate` on an outbreak that is read as daily cases, beside PMMH in `particles`.

That package needs an old NumPy, so give the Python of an environment that has it.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import time
from pathlib import Path
from typing import Any

import arviz
import numpy as np

import ppl_abm
from experiments.tables import print_table
from inference import Array, Likelihood, fix, simulate
from ppl_abm.models.loading import defined_in_file

EXAMPLE = Path(__file__).parents[2] / "docs/examples/outbreak.py"
PEOPLE, DAYS, PEER_SECONDS = 500, 60, 120
TRUE = {"home": 0.15, "recovery": 0.25, "street": 0.17}


def row(name: str, draws: Array, seconds: float, cores: int) -> list[str]:
    """`draws` is `[chains, draws, parameters]`."""
    worth = min(float(arviz.ess(draws[..., axis])) for axis in range(len(TRUE)))
    spreads = zip(draws.mean((0, 1)), draws.std((0, 1)), strict=True)
    rates = f"{worth:.0f}", f"{seconds:.0f}", f"{worth / seconds / cores:.1f}"
    return [name, *(f"{mean:.3f} ± {deviation:.3f}" for mean, deviation in spreads), *rates]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="of an environment with `particles`")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    kind, sensor = defined_in_file(f"{EXAMPLE}:Outbreak"), defined_in_file(f"{EXAMPLE}:Clinic")()
    fix(true := kind(PEOPLE), TRUE)
    readings = simulate(true, sensor, PEOPLE, DAYS - 1, seed=given.seed).readings

    began = time.monotonic()
    likelihood = Likelihood(kind(PEOPLE), sensor, readings, agents=PEOPLE)
    tree = ppl_abm.calibrate(likelihood, workers=2, progress=True)
    seconds, draws = time.monotonic() - began, np.stack([tree["posterior"][n] for n in TRUE], -1)
    particles = tree["sample_stats"].attrs["particles"]
    rows = [row(f"`calibrate`, {particles} particles, two workers", draws, seconds, 2)]

    cases, points = [int(reading.values) for reading in readings], draws.reshape(-1, len(TRUE))
    problem: dict[str, Any] = {"cases": cases, "people": PEOPLE, "seconds": PEER_SECONDS}
    problem |= {"mean": points.mean(0).tolist(), "covariance": np.cov(points.T).tolist()}
    command = [given.python, "-I", str(Path(__file__).with_name("pmmh_outbreak_peer.py"))]
    run = json.loads(subprocess.check_output(command, input=json.dumps(problem).encode()))
    rows.append(row(f"PMMH, {run['count']} particles", np.array([run["draws"]]), run["seconds"], 1))
    print_table(["Sampler", *TRUE, "Effective draws", "Seconds", "A second, on each core"], rows)


if __name__ == "__main__":
    main()
