"""How many particles SMC's evidence needs.

It is unbiased with any number, so a sampler may change that as it goes. Its effective draws fall by
exp(variance), and its time grows with the particles, so a variance a little under 1 is the cheapest
(Tran and others 2013).
"""

import math
from dataclasses import replace
from statistics import fmean
from typing import Any

from torch import Tensor

from inference.errors import ModelError

FIRST_PARTICLES, PAIRS = 64, 12
VARIANCE, HOPELESS = 0.8, 4.0  # of the log evidence: the aim, and too much for any sampler
WILDEST = 16.0  # so that one run whose particles all died does not decide alone
# The most particles times agents. A local filter's evidence is approximate anyway, and costly.
MOST_CELLS, MOST_LOCAL_CELLS, MOST_PARTICLES = 2_000_000, 100_000, 32_768


class Noise:
    def __init__(self, method: Any, agents: int) -> None:
        self.first = method
        self.fewest = method.particles if method.local else method.particles // 2
        cells = MOST_LOCAL_CELLS if method.local else MOST_CELLS
        self.most = max(min(cells // agents, MOST_PARTICLES), method.particles)
        self.measured: list[float] = []
        """Each variance of the log evidence so far, times its number of particles."""

    def variance(self, particles: int) -> float:
        """From the latest measures, since one alone is rough."""
        return fmean(self.measured[-3:] or [math.nan]) / particles

    def tuned(self, method: Any, pairs: Tensor, most: float, falling: bool) -> Any:
        """The method for two log evidences at each of some values, `[2, values]`."""
        halves = (pairs[0] - pairs[1]).square() / 2
        variance = float(halves.nan_to_num(WILDEST).clamp(max=WILDEST).mean())
        self.measured.append(variance * method.particles)
        if method.particles == self.most and variance > HOPELESS and not method.local:
            raise ModelError(
                f"the evidence is too noisy to calibrate on: with {self.most:,} particles its "
                f"variance is still {variance:.0f} or more. The readings are too sharp, or "
                "far from the model: give the sensor more noise, or use fewer readings"
            )
        # A large variance needs no second measure, and a small change would only follow its error.
        variance = variance if variance > HOPELESS else self.variance(method.particles)
        if 0.5 * falling <= (factor := variance / VARIANCE) < 1.5:
            return method
        wanted = round(method.particles * min(max(factor, 0.5), most))
        wanted = min(max(wanted, self.fewest), self.most)
        return method if wanted == method.particles else replace(method, particles=wanted)
