"""PMMH in the `particles` package, for `parameter_speed`, which runs this in its environment.

It reads the problem as JSON, and prints each sampler's chain and CPU seconds. Each starts at the
posterior mean with the optimal random walk for the true covariance, so it needs no burn-in.
"""

from __future__ import annotations

import json
import sys
import time
from typing import Any

import numpy as np
import particles
from particles import distributions, kalman, mcmc

GIVEN = json.load(sys.stdin)
DATA, NOISE = np.array(GIVEN["readings"]), GIVEN["noise"]
AGENTS, RANDOM = DATA.shape[1], np.random.default_rng(0)
PRIOR = distributions.StructDist(
    {"keep": distributions.Uniform(0, 1), "spread": distributions.LogNormal(0.0, 1.0)}
)


def linear(keep: float, spread: float) -> Any:
    one = np.eye(AGENTS)
    return kalman.MVLinearGauss(
        F=keep * one, G=one, covX=spread**2 * one, covY=NOISE**2 * one, cov0=one
    )


class Adapted(particles.FeynmanKac):
    """The fully adapted filter, in plain NumPy: the best that a particle filter can do here."""

    def __init__(self, ssm: tuple[float, float], data: Any) -> None:
        super().__init__(len(data))
        self.keep, self.spread = ssm

    def M0(self, count: int) -> Any:
        return np.zeros((count, AGENTS))

    def M(self, t: int, before: Any) -> Any:
        """The state at t - 1 given its reading, so that the weight is that of the next reading."""
        variance = self.spread**2 if t > 1 else 1.0
        gain, mean = variance / (variance + NOISE**2), self.keep * before
        blur = gain**0.5 * NOISE * RANDOM.standard_normal(before.shape)
        return mean + gain * (DATA[t - 1] - mean) + blur

    def logG(self, t: int, _: Any, state: Any) -> Any:
        wide = (self.spread**2 if t else 1.0) + NOISE**2
        squares = ((DATA[t] - self.keep * state) ** 2).sum(1)
        return -0.5 * (squares / wide + AGENTS * np.log(2 * np.pi * wide))


def by_particles(keep: float, spread: float, count: int) -> float:
    run = particles.SMC(fk=Adapted((keep, spread), DATA), N=count, collect="off")
    run.run()
    return float(run.logLt)


def by_its_kalman(keep: float, spread: float) -> float:
    run = kalman.Kalman(ssm=linear(keep, spread), data=list(DATA))
    run.filter()
    return float(np.sum(run.logpyt))


def by_numpy(keep: float, spread: float) -> float:
    mean, variance, total = 0.0, 1.0, 0.0
    for values in DATA:
        miss, wide = values - mean, variance + NOISE**2
        total -= 0.5 * (miss @ miss / wide + AGENTS * np.log(2 * np.pi * wide))
        mean = keep * (mean + variance / wide * miss)
        variance = keep**2 * variance * NOISE**2 / wide + spread**2
    return total


class Exact(mcmc.PMMH):
    def compute_post(self) -> None:
        self.prop.lpost[0] = self.prior.logpdf(self.prop.theta)[0]
        if np.isfinite(self.prop.lpost[0]):
            self.prop.lpost[0] += self.ssm_cls(*self.prop.theta[0])


def chain(kind: Any, **options: Any) -> dict[str, Any]:
    """For about the seconds that were given."""
    steps = 20
    for _ in range(2):
        start = np.array([tuple(GIVEN["mean"])], dtype=PRIOR.dtype)
        walk = {"adaptive": False, "rw_cov": 2.38**2 / 2 * np.array(GIVEN["covariance"])}
        sampler = kind(niter=steps, prior=PRIOR, data=DATA, theta0=start, **walk, **options)
        began = time.process_time()
        sampler.run()
        seconds = time.process_time() - began
        steps = int(steps * GIVEN["seconds"] / seconds)
    return {"draws": sampler.chain.theta.tolist(), "seconds": seconds}


def main() -> None:
    np.random.seed(0)  # noqa: NPY002, since the package draws from this stream
    keep, spread = GIVEN["mean"]
    by_particles(keep, spread, 10)  # compiles its resampling
    count = 16  # doubled until the log likelihood's deviation is 1.2, the usual optimum
    while np.std([by_particles(keep, spread, count) for _ in range(40)]) > 1.2:
        count *= 2
    pairs = {"ssm_cls": lambda keep, spread: (keep, spread), "fk_cls": Adapted}
    chains = {
        f"PMMH, fully adapted, {count} particles": chain(mcmc.PMMH, **pairs, Nx=count),
        "The same walk, with its Kalman filter": chain(Exact, ssm_cls=by_its_kalman),
        "The same walk, with a Kalman filter written for this model": chain(
            Exact, ssm_cls=by_numpy
        ),
    }
    json.dump(chains, sys.stdout)


if __name__ == "__main__":
    main()
