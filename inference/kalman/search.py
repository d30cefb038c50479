"""A few filters for each agent, over attributes with many values: which values have one, when
others are tried, and when that is not enough."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from inference.contract import Observation
from inference.distributions import real, unit_uniform
from inference.errors import Approximation
from inference.kalman.history import History, span_of
from inference.kalman.mixture import Mixture
from inference.kalman.tries import accepted, effects, nearby, tries_of
from inference.kalman.ukf import LocalUKF
from inference.method import Leg, Problem
from inference.numerics.indexing import put
from inference.numerics.ranking import pruned

DEFENSIVE = 0.1  # the share of a proposal that ignores the values held, so any move can be undone
STAYING = 8  # one filter in so many is for a value that is held, and the rest are for tries
# The regret that a replay must end, for its cost and times `replays`; and the least that accrues.
WORTH, LEAST_REGRET = 0.04, 0.002
# It warns when the crowd's doubt or its innovations have been above these for so many readings.
MOST_DOUBT, MOST_NIS, PATIENCE = 0.5, 2.0, 10
WORDS = {
    "filters": "the jumps do not mix: the weight rests on values that were tried by luck, or that "
    "do not fit the readings. Check the sensor's noise, and raise 'replays' or 'filters'",
    "history": "an agent is still in doubt, but has stayed too long to jump. Raise 'history'",
}


@dataclass(frozen=True)
class Search:
    history: History
    chances: Tensor
    """`[values, agents]`: the chance by which each value was kept, or zero if it was not."""
    regret: Tensor
    """`[agents]`: each one's squared `doubt`, summed over the time since it last jumped."""
    credit: float = 0.0
    """The time, summed over agents, that may still be replayed."""
    strikes: int = 0

    def joined(self, filters: Mixture, arrivals: Mixture, most: int) -> tuple[Mixture, Search]:
        (old, kept), (new, drawn) = thinned(filters, most), thinned(arrivals, most)
        history, chances = self.history.joined(arrivals), torch.cat([self.chances * kept, drawn], 1)
        regret = torch.cat([self.regret, torch.zeros_like(new.presence)])
        return old.joined(new), replace(self, history=history, chances=chances, regret=regret)

    def select(self, slots: Tensor) -> Search:
        own = self.history.select(slots), self.chances[:, slots], self.regret[slots]
        return Search(*own, self.credit, self.strikes)

    def doubt(self, filters: Mixture) -> Tensor:
        """`[agents]`: the variance of the chances of each one's values, summed over the values."""
        return (filters.by_family().square() * (1 - self.chances)).sum(0)

    def after(
        self, given: Leg | Observation, filters: Mixture, replays: float, memory: int
    ) -> Search:
        span = span_of(given)
        regret = self.regret + span * (self.doubt(filters).square() + LEAST_REGRET)
        history, credit = self.history.after(given, filters, memory), replays * span * len(regret)
        return replace(self, history=history, regret=regret, credit=self.credit + credit)

    def due(self, replays: float) -> tuple[Tensor, float]:
        """The slots that jump now, and the cost. They are all who came after some event: the one
        that ends the most regret for its cost, if that is enough and there is credit for it."""
        firsts, events = self.history.firsts, self.history.events
        if not (able := (firsts >= 0) & (self.chances < 1).any(0)).any():
            return firsts[:0], 0.0
        costs = real([span_of(given) * len(serials) for given, serials, _ in events[::-1]]).cumsum(
            0
        )
        ages = len(events) - 1 - firsts
        gains = torch.zeros_like(costs).index_add(0, ages[able], self.regret[able]).cumsum(0)
        worth, age = (gains / costs).nan_to_num().max(0)
        able &= (ages <= age) & (worth * replays > WORTH) & (costs[age] <= self.credit)
        return able.nonzero().flatten(), float(costs[age])

    def jumped(
        self,
        problem: Problem,
        ukf: LocalUKF,
        filters: Mixture,
        slots: Tensor,
        guided: Tensor,
        most: int,
    ) -> tuple[Mixture, Search]:
        """Propose, replay and accept. The values held are replayed beside the tries, so that all
        meet the same neighbours. `guided` has the guide's chances, `[values, agents]`."""
        now, arrivals = filters.select(slots), self.history.arrivals.select(slots)
        prior, staying = arrivals.by_family(), max(most // STAYING, 1)
        features = effects(problem, now, arrivals)
        near = nearby(features, now.by_family(), self.chances[:, slots], prior > 0)
        far = prior * guided[:, slots]
        tries = tries_of(near.lerp(far / far.sum(0), DEFENSIVE), min(most - staying, len(prior)))
        held = thinned(now, staying)[0].by_family()
        pool = arrivals.scaled((held > 0).scatter(0, tries.values, True))
        again = self.history.replayed(problem, ukf, slots, pool)
        weights = accepted(held, target := again.by_family(), tries)
        again = replace(again.scaled((weights / target).nan_to_num()), presence=now.presence)
        chances = torch.where(prior > 0, tries.chances * (weights > 0), 1.0)
        chances, regret = put(self.chances, slots, chances), self.regret.index_fill(0, slots, 0.0)
        return filters.put(slots, again).in_order(), replace(self, chances=chances, regret=regret)

    def judged(self, filters: Mixture, nis: float) -> tuple[Search, list[Approximation]]:
        doubt, time = self.doubt(filters), filters.others.time
        failing = doubt.mean() > MOST_DOUBT or (nis > MOST_NIS and (self.chances < 1).any())
        strikes = self.strikes + 1 if failing else self.strikes * math.isnan(nis)
        stuck = bool((doubt[self.history.firsts < 0] > MOST_DOUBT).any())
        sites = "', '".join(n for n in filters.layout.lasting if n not in filters.layout.redrawn)
        said = f"at time {time:.10g}, the RJUKF may have missed the true '{sites}', since "
        causes = ["history"] if stuck else ["filters"] * (strikes >= PATIENCE)
        found = [
            Approximation("jumps", c, time, f"{said}{WORDS[c]}, or use the UKF") for c in causes
        ]
        return replace(self, strikes=strikes), found


def thinned(filters: Mixture, most: int) -> tuple[Mixture, Tensor]:
    """An unbiased sample of at most so many values, and the chance by which each was kept."""
    weights, offsets = filters.by_family(), unit_uniform(filters.presence.shape)
    kept, _ = pruned(weights, torch.arange(len(weights)).unsqueeze(0), most, offsets)
    factors = (kept / weights).nan_to_num(1.0)
    return filters.scaled(factors), torch.where(factors > 0, 1 / factors, 0.0)
