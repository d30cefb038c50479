"""PMMH in the `particles` package, for `outbreak`, which runs this in its environment.

The model is that of docs/examples/outbreak.py, in plain NumPy. The chain starts at the posterior
mean with the optimal random walk for the posterior's covariance, so it needs no burn-in.
"""

from __future__ import annotations

import json
import sys
import time
from typing import Any

import numpy as np
import particles
from particles import distributions, mcmc
from scipy.special import gammaln

GIVEN = json.load(sys.stdin)
CASES, PEOPLE, RANDOM = GIVEN["cases"], GIVEN["people"], np.random.default_rng(0)
WELL, NEW, ILL, IMMUNE = range(4)
PRIOR = distributions.StructDist(
    {
        "home": distributions.Beta(2.0, 12.0),
        "recovery": distributions.Beta(6.0, 18.0),
        "street": distributions.LogNormal(-1.9, 0.4),
    }
)


class Outbreak(particles.FeynmanKac):
    """A particle is `[4, homes]`, so that a home's total is a sum of rows."""

    def __init__(self, ssm: dict[str, float], data: Any) -> None:
        super().__init__(len(data))
        self.home, self.street, self.recovery = (
            np.float32(ssm[n]) for n in ("home", "street", "recovery")
        )

    def M0(self, count: int) -> Any:
        return (RANDOM.random((count, 4, PEOPLE // 4)) < 0.02).astype(np.int8)

    def M(self, t: int, before: Any) -> Any:
        ill, draws = (before == NEW) | (before == ILL), RANDOM.random(before.shape, np.float32)
        at_home = ill.sum(1, np.float32, keepdims=True)
        risk = self.street * at_home.sum(2, keepdims=True) / PEOPLE - np.log1p(-self.home) * at_home
        caught = (before == WELL) & (draws < -np.expm1(-risk))
        return before + caught + (before == NEW) + (ill & (draws < self.recovery))

    def logG(self, t: int, _: Any, state: Any) -> Any:
        mean = 0.6 * np.count_nonzero(state == NEW, (1, 2)) + 0.2
        return CASES[t] * np.log(mean) - mean - gammaln(CASES[t] + 1)


def evidence(count: int) -> float:
    run = particles.SMC(
        fk=Outbreak(dict(zip(PRIOR.laws, GIVEN["mean"], strict=True)), CASES),
        N=count,
        collect="off",
    )
    run.run()
    return float(run.logLt)


def main() -> None:
    np.random.seed(0)  # noqa: NPY002, since the package draws from this stream
    count, steps = 8, 20  # the particles double until the deviation is 1.2, the usual optimum
    while np.std([evidence(count) for _ in range(60)]) > 1.2:
        count *= 2
    start = np.array([tuple(GIVEN["mean"])], dtype=PRIOR.dtype)
    walk = {"adaptive": False, "rw_cov": 2.38**2 / 3 * np.array(GIVEN["covariance"])}
    model = {"ssm_cls": dict, "fk_cls": Outbreak, "prior": PRIOR, "data": CASES, "Nx": count}
    for _ in range(2):
        sampler = mcmc.PMMH(niter=steps, theta0=start, **walk, **model)
        began = time.process_time()
        sampler.run()
        seconds = time.process_time() - began
        steps = int(steps * GIVEN["seconds"] / seconds)
    json.dump(
        {"draws": sampler.chain.theta.tolist(), "seconds": seconds, "count": count}, sys.stdout
    )


if __name__ == "__main__":
    main()
