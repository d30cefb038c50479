"""What a local UKF was told, kept so that it can be replayed for other values of an attribute."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from inference.contract import Observation
from inference.kalman.mixture import Mixture
from inference.kalman.ukf import LocalUKF
from inference.method import Leg, Problem


class Event(NamedTuple):
    """A prediction or a correction, and each agent's likeliest filter just before it."""

    given: Leg | Observation
    serials: Tensor
    crowd: Mixture


@dataclass(frozen=True)
class History:
    arrivals: Mixture
    """Each agent as it was admitted, with a filter for every value."""
    serials: Tensor
    """`[agents]`: numbers that stay with the agents when their slots change."""
    firsts: Tensor
    """`[agents]`: the place of each one's first event. It is negative once that is forgotten."""
    events: tuple[Event, ...] = ()
    admitted: int = 0

    def joined(self, arrivals: Mixture) -> History:
        new, everyone = torch.arange(len(arrivals.presence)), self.arrivals.joined(arrivals)
        serials = torch.cat([self.serials, self.admitted + new])
        firsts = torch.cat([self.firsts, torch.full_like(new, len(self.events))])
        return History(everyone, serials, firsts, self.events, self.admitted + len(new))

    def select(self, slots: Tensor) -> History:
        own = self.arrivals.select(slots), self.serials[slots], self.firsts[slots]
        return History(*own, self.events, self.admitted)

    def after(self, given: Leg | Observation, filters: Mixture, memory: int) -> History:
        """With one more event. It starts at the oldest admission within `memory` readings."""
        weight, best = filters.weights.max(0, keepdim=True)
        crowd = replace(filters, samples=None).pick(best, weight / weight)
        events = (*self.events, Event(given, self.serials, crowd))
        ends = [n + 1 for n, event in enumerate(events) if isinstance(event.given, Observation)]
        needed = self.firsts[self.firsts >= max(ends[:-memory], default=0)]
        first = min(needed.tolist(), default=len(events))
        return replace(self, events=events[first:], firsts=self.firsts - first)

    def replayed(self, problem: Problem, ukf: LocalUKF, slots: Tensor, own: Mixture) -> Mixture:
        """The filters that the agents in `slots` would have now, had they been admitted as `own`.
        They meet everyone else where those were thought to be at the time."""
        for given, serials, crowd in self.events[int(self.firsts[slots].min()) :]:
            mine, theirs = (self.serials[slots, None] == serials).nonzero().unbind(1)
            both = crowd.put(theirs, own.select(mine))
            if isinstance(given, Leg):
                both = ukf.predict(problem, both, given)
            else:
                both, _ = ukf.correct(problem, both, given)
            own = own.put(mine, both.select(theirs))
        return replace(own, samples=None)


def span_of(given: Leg | Observation) -> float:
    return given.end - given.start if isinstance(given, Leg) else 0.0
