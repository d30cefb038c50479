"""How many hypotheses an agent keeps.

Those beyond the cap are resampled, which leaves every chance unbiased but adds noise. So the cap
rises while much of the weight is resampled. A site with more values than even that would hold keeps
them all, and the cap limits instead the hypotheses from which it is redrawn.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from inference.distributions import unit_uniform
from inference.kalman.layout import families_of
from inference.kalman.mixture import Mixture
from inference.method import Problem
from inference.numerics.ranking import pruned

RUNGS = (1, 1.5, 2, 3, 4, 6, 8, 12)  # times the usual cap


@dataclass(frozen=True)
class Cap:
    usual: int
    tolerance: float
    """The share of the crowd's weight that may be resampled before the cap rises."""

    def wide_site(self, belief: Mixture) -> str | None:
        """The redrawn site with most values, if the highest cap could not hold the combinations."""
        combinations = belief.combinations
        fits = combinations.families.shape[1] <= self.usual * RUNGS[-1]
        if fits or belief.chained or self.tolerance == 1:
            return None
        name = max(belief.layout.redrawn, key=lambda name: len(combinations.options[name]))
        return name if len(combinations.options[name]) > self.usual else None

    def families(self, belief: Mixture) -> tuple[Tensor, list[str]]:
        """The sets of combinations that each have a cap, and the sites that vary within one."""
        wide = self.wide_site(belief)
        free = [name for name in belief.layout.redrawn if name != wide]
        combinations = belief.combinations
        return families_of(combinations.options, free) if wide else combinations.families, free

    def applied(
        self, problem: Problem, belief: Mixture, prune: Callable[[int], Mixture]
    ) -> Mixture:
        """What `prune` gives under the lowest cap that will do, from the belief's last one up."""
        # One value's evidence must not depend on which others are in its bank.
        first = len(RUNGS) - 1 if problem.copies > 1 and self.tolerance < 1 else belief.rung
        for rung in range(first, len(RUNGS)):
            if (found := prune(int(self.usual * RUNGS[rung]))).resampled <= self.tolerance:
                break
        roomy = rung > 0 and found.resampled < self.tolerance / 4
        return replace(found, rung=rung - roomy)

    def joined(self, problem: Problem, belief: Mixture, arrivals: Mixture, share: float) -> Mixture:
        """The belief with `arrivals`, who have every combination, and are that `share` of all."""
        offsets, (families, _) = self.offsets(problem, arrivals), self.families(belief)

        def prune(most: int) -> Mixture:
            weights, light = pruned(arrivals.weights, families, most, offsets, self.usual)
            return replace(arrivals, weights=weights, resampled=share * float(light.mean()))

        found = self.applied(problem, belief, prune)
        return replace(belief.joined(found.in_order()), rung=max(belief.rung, found.rung))

    def offsets(self, problem: Problem, belief: Mixture) -> Tensor:
        """A uniform number for each agent's resampling, if any may be needed. The copies in a bank
        share theirs, so that their evidence differs little by chance."""
        agents = len(belief.presence)
        if belief.combinations.families.shape[1] <= self.usual:
            return torch.zeros(agents, dtype=torch.float64)
        return unit_uniform((-(-agents // problem.copies),)).repeat(problem.copies)[:agents]
