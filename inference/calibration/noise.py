"""How many particles SMC's evidence needs.

It is unbiased with any number, so a sampler may change that as it goes. Its effective draws fall by
exp(variance), and its time grows with the particles, so a variance a little under 1 is the cheapest
(Tran and others 2013).
"""

from dataclasses import replace
from typing import Any

from torch import Tensor

from inference.errors import ModelError

FIRST_PARTICLES, PAIRS = 64, 12
VARIANCE, HOPELESS = 0.6, 4.0  # of the log evidence: the aim, and too much for any sampler
WILDEST = 16.0  # so that one run whose particles all died does not decide alone
# The most particles times agents. A local filter's evidence is approximate anyway, and costly.
MOST_CELLS, MOST_LOCAL_CELLS, MOST_PARTICLES = 2_000_000, 100_000, 32_768


class Noise:
    def __init__(self, method: Any, agents: int) -> None:
        self.first = method
        self.fewest = method.particles if method.local else method.particles // 2
        cells = MOST_LOCAL_CELLS if method.local else MOST_CELLS
        self.most = max(min(cells // agents, MOST_PARTICLES), method.particles)
        self.variance = float("nan")
        """Of the log evidence, as it was last measured."""

    def tuned(self, method: Any, pairs: Tensor, most: float, falling: bool) -> Any:
        """The method for two log evidences at each of some values, `[2, values]`."""
        halves = (pairs[0] - pairs[1]).square() / 2
        self.variance = float(halves.nan_to_num(WILDEST).clamp(max=WILDEST).mean())
        if method.particles == self.most and self.variance > HOPELESS and not method.local:
            raise ModelError(
                f"the evidence is too noisy to calibrate on: with {self.most:,} particles its "
                f"variance is still {self.variance:.0f} or more. The readings are too sharp, or "
                "far from the model: give the sensor more noise, or use fewer readings"
            )
        # The measure is rough, so a small change would only follow its error.
        if 0.5 * falling <= (factor := self.variance / VARIANCE) < 1.5:
            return method
        wanted = round(method.particles * min(max(factor, 0.5), most))
        wanted = min(max(wanted, self.fewest), self.most)
        return method if wanted == method.particles else replace(method, particles=wanted)
