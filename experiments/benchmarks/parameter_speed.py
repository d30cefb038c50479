"""`calibrate` on a linear model: against an exact grid, and beside PMMH in `particles`.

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
import pyro
import pyro.distributions as dist
from pyro.nn import PyroSample
from scipy.special import softmax

from experiments.tables import print_table
from inference import (
    Array,
    Learning,
    Likelihood,
    LocalUKF,
    Model,
    Sensor,
    State,
    Tracker,
    calibrate,
    fix,
    simulate,
)

AGENTS, STEPS, NOISE, PEER_SECONDS = 20, 49, 0.5, 10
NAMES = ("keep", "spread")


class Reverting(Model):
    keep = PyroSample(dist.Uniform(0.0, 1.0))
    spread = PyroSample(dist.LogNormal(0.0, 1.0))

    def start(self, midway: bool) -> State:
        return State(x=pyro.sample("x", dist.Normal(0.0, 1.0)))

    def step(self, state: State, dt: float) -> State:
        return state.replace(x=pyro.sample("x", dist.Normal(self.keep * state.x, self.spread)))


class Blurred(Sensor):
    def distribution(self, state: State) -> Any:
        return dist.Normal(state.x, NOISE)


def exact(readings: Array) -> tuple[Array, Array]:
    """The posterior's mean and covariance, by a Kalman filter on a grid."""
    axes = np.meshgrid(np.linspace(0.4, 0.95, 120), np.exp(np.linspace(-0.7, 0.3, 120)))
    keep, spread = (axis.reshape(-1, 1) for axis in axes)
    mean: Any = np.zeros_like(keep)
    variance: Any = 1.0
    total = -0.5 * np.log(spread[:, 0]) ** 2
    for values in readings:
        miss, wide = values - mean, variance + NOISE**2
        total = total - 0.5 * (miss**2 / wide + np.log(wide)).sum(1)
        mean = keep * (mean + variance / wide * miss)
        variance = keep**2 * variance * NOISE**2 / wide + spread**2
    points, weights = np.hstack([keep, spread]), softmax(total)
    return weights @ points, np.cov(points.T, aweights=weights, ddof=0)


def effective(draws: Array) -> float:
    """The lesser bulk ESS of `[chains, draws, parameters]`."""
    return min(float(arviz.ess(draws[..., axis])) for axis in range(2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="of an environment with `particles`")
    python = parser.parse_args().python
    fix(true := Reverting(), {"keep": 0.7, "spread": 0.8})
    readings = simulate(true, Blurred(), AGENTS, STEPS).readings
    table = np.array([reading.values.numpy() for reading in readings])
    mean, covariance = exact(table)

    def row(
        name: str, draws: Array, worth: float, seconds: float, weights: Any = None
    ) -> list[str]:
        points, deviation = draws.reshape(-1, 2), covariance.diagonal() ** 0.5
        off = np.abs(np.average(points, 0, weights) - mean) / deviation
        widths = np.cov(points.T, aweights=weights).diagonal() ** 0.5 / deviation
        figures = f"{off.max():.2f}", f"{np.abs(widths - 1).max():.0%}", f"{worth:.0f}"
        return [name, *figures, f"{seconds:.1f}", f"{worth / seconds:.1f}"]

    calibrate(Likelihood(Reverting(), Blurred(), readings[:3]), chains=1, draws=10)  # loads kernels
    began = time.process_time()
    tree = calibrate(Likelihood(Reverting(), Blurred(), readings), predictive=False)
    seconds = time.process_time() - began
    draws = np.stack([tree["posterior"][name] for name in NAMES], -1)
    worth = min(effective(draws), float(tree["sample_stats"]["effective_draws"].sum()))
    rows = [row("`calibrate`", draws, worth, seconds)]

    began, tracker = time.process_time(), Tracker(Reverting(), Blurred(), Learning(LocalUKF()))
    values, weights = [tracker.update(reading).shared for reading in readings][-1] or ({}, None)
    draws, shares = np.stack([values[name] for name in NAMES], -1), np.asarray(weights)
    rows.append(row("Online", draws, 1 / (shares**2).sum(), time.process_time() - began, shares))

    problem = {"readings": table.tolist(), "noise": NOISE, "seconds": PEER_SECONDS}
    problem |= {"mean": mean.tolist(), "covariance": covariance.tolist()}
    command = [python, "-I", str(Path(__file__).with_name("pmmh_peer.py"))]
    for name, run in json.loads(
        subprocess.check_output(command, input=json.dumps(problem).encode())
    ).items():
        draws = np.array([run["draws"]])
        rows.append(row(name, draws, effective(draws), run["seconds"]))
    heads = ["Mean off, deviations", "Width off", "Effective draws", "CPU seconds", "A second"]
    print_table(["Sampler", *heads], rows)


if __name__ == "__main__":
    main()
