"""The places that kriging holds, and the traffic through them that simulated walks show."""

import numpy as np
import torch
from torch import Tensor

from inference.compiled import Array
from inference.contract import READING
from inference.counts.census import Places
from inference.counts.linear import LinearEstimate
from inference.counts.traffic import Arrivals, Traffic
from inference.counts.walks import simulate_walks
from inference.errors import ModelError
from inference.method import Problem
from inference.occupancy import Numbers
from inference.state import State


class Survey:
    """The places to report, and then one for each channel that counts something else.

    A channel shares the place of its name, unless some simulated agent tells the two apart.
    """

    def __init__(
        self,
        problem: Problem,
        counted: Places,
        places: Places | None,
        arrivals: Arrivals,
        most: Array | float,
        walks: int,
        source: str | None,
    ) -> None:
        self._counted, self._places, self.channels = counted, places or counted, counted.names
        self._sensor, shown = type(problem.sensor).__name__, list(self._places.names)
        watches = getattr(problem.sensor, "watches", {})
        hints = (watches.get(channel, channel) for channel in self.channels)
        self.watched = np.array([shown.index(h) if h in shown else -1 for h in hints], np.int64)
        """Each channel's place."""
        site = problem.structure.start_sites.get(source or "")
        source = source if site and site.discrete else None
        self._own = self.watched < 0
        while True:
            self._differing = self._own.copy()
            found = simulate_walks(problem.model, self._locate, arrivals.rate, walks, source)
            if (self._differing == self._own).all():
                break
            self._own = self._differing
        self.watched[self._own] = len(shown) + np.arange(self._own.sum())
        self.names = [*shown, *np.array(self.channels)[self._own].tolist()]
        self.most = np.full(len(self.names), np.max(most))
        self.most[: len(shown)] = most
        self.traffic, self.unfinished = Traffic(found, arrivals), found.unfinished
        numbered = [*map(str, range(int(site.high) + 1 if site and source else 1))]
        self.sources = problem.model.labels().get(source or "", numbered)

    def followed(self, state: State, weights: Tensor) -> Numbers:
        """The numbers of some independent agents, from their weighted particles."""
        chances = np.zeros((0, len(self.names)))
        if state.shape[1]:
            inside = self._locate(state) * (weights * state.present).unsqueeze(-1)
            chances = inside.numpy().sum(0).clip(max=1.0)
        mean = chances.sum(0)
        return Numbers(self.names, mean, (chances * (1 - chances)).sum(0), 0 * mean)

    def numbers(self, estimate: LinearEstimate, time: float, followed: Numbers) -> Numbers:
        found = estimate.numbers(self.traffic, time, followed)
        mean = np.minimum(found.mean, np.maximum(self.most, found.least))
        return Numbers(self.names, mean, np.minimum(found.variance, self.most**2), found.least)

    def reported(self, estimate: LinearEstimate, time: float, followed: Numbers) -> Numbers:
        shown = self._places.names
        return self.numbers(estimate, time, followed).select(np.arange(len(shown)), shown)

    def _locate(self, state: State) -> Tensor:
        counted = self._counted.locate(state)
        if counted.dtype != torch.bool and (counted > 1).any():
            raise ModelError(
                f"the site '{READING}' of {self._sensor} counts an agent more than once; use "
                "Correspondence or JointSMC"
            )
        inside = counted.bool() if self._places is self._counted else self._places.locate(state)
        differs = inside.numpy()[..., self.watched.clip(0, inside.shape[-1] - 1)] != counted.numpy()
        self._differing |= differs[state.present.numpy()].any(0)
        return torch.cat([inside, counted[..., torch.from_numpy(self._own)].bool()], dim=-1)
