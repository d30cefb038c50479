"""Whether the chances of a fixed attribute swing more than true chances can.

True chances are a martingale: later readings move them towards an earlier favourite as much as
away from it (Augenblick and Rabin 2021). So what the favourites lose, on average, measures how far
the chances were too sure. It needs no truth and no second filter.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from inference.contract import Reading
from inference.filtering.estimate import Estimate
from inference.filtering.roster import align

MOST_LOST, WITH_JUMPS = 0.25, 0.65  # of chance, for each agent
SURE = 5.0  # standard errors
REMEMBERED = 400  # agents


@dataclass(frozen=True)
class Swings:
    recent: Reading = Reading(0.0, [], torch.zeros(0))  # noqa: RUF009
    """Each agent's chances at the last two readings, `[agents, 2, options]`."""
    lost: float = 0.0
    variance: float = 0.0
    agents: float = 0.0

    def after(self, now: Estimate, chances: Tensor) -> "Swings":
        past = align(self.recent, ["" if a in now.restarted else a for a in now.ids])
        both = torch.stack([chances, chances], 1)
        both = both.where(~past.seen.view(-1, 1, 1), past.values) if past.seen.any() else both
        # The favourite is from two readings ago, so that a cloud's own noise is no swing.
        losses = (both[:, 0] * (both[:, 1] - chances)).sum(-1) * (now.cloud.presence > 0.5)
        agents = self.agents + int((~past.seen).sum())
        kept = min(REMEMBERED / agents, 1)
        lost, variance = self.lost + float(losses.sum()), self.variance + float(losses @ losses)
        recent = Reading(now.time, now.ids, torch.stack([both[:, 1], chances], 1))
        return Swings(recent, kept * lost, kept**2 * variance, kept * agents)

    def too_wide(self, jumping: bool) -> bool:
        """A filter that jumps between values moves its chances by as much as its stated doubt."""
        variance = min(self.variance, self.agents / 2)  # true chances cannot swing more than that
        return self.lost > max(
            (WITH_JUMPS if jumping else MOST_LOST) * self.agents, SURE * variance**0.5
        )
