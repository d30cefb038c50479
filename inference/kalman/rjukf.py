"""The reversible-jump UKF, agent by agent.

Each agent keeps a filter and a running evidence for each hypothesis, over all its readings. A
chain jumps between them, and its visits are the reported probabilities.
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from inference.cloud import Cloud
from inference.contract import Observation
from inference.distributions import choose, standard_normal, unit_uniform
from inference.errors import ModelError
from inference.kalman.jumps import JumpGuide, even_guide, proposal_chances, run_chain
from inference.kalman.mixture import Mixture
from inference.kalman.sigma import root
from inference.kalman.ukf import LocalUKF
from inference.method import Known, Leg, Problem, Update
from inference.settings import Configurable, setting
from inference.state import State

DRAWS = 256


@dataclass(frozen=True)
class Chains:
    filters: Mixture
    earlier: State
    """`[1, agents]`: the means of the hypotheses at which the chains stopped."""


@dataclass(frozen=True)
class LocalRJUKF(Configurable):
    """A Markov chain for each agent over the hypotheses of a local `ukf`, proposed by `guide`.

    It only samples the mixture that the UKF has already computed.
    """

    ukf: LocalUKF = field(default_factory=LocalUKF)
    guide: JumpGuide = even_guide
    thinning: int = setting(8, ge=1, offered={"le": 1000})
    """How many jumps are proposed for each draw that an update reports."""

    local: ClassVar[bool] = True
    assumes_normal: ClassVar[bool] = True

    def init(self, problem: Problem) -> Chains:
        filters = self.ukf.init(problem)
        require_discrete_site(problem, filters)
        return Chains(filters, filters.centres())

    def admit(
        self, problem: Problem, belief: Chains, count: int, known: Known, sight: Observation | None
    ) -> Chains:
        filters = self.ukf.admit(problem, belief.filters, count, known, sight)
        arrivals = filters.centres().map(lambda value: value[:1, -count:])
        return Chains(filters, State.concatenate([belief.earlier, arrivals], dim=1))

    def select(self, belief: Chains, slots: Tensor) -> Chains:
        return Chains(belief.filters.select(slots), belief.earlier.select(slots))

    def predict(self, problem: Problem, belief: Chains, leg: Leg) -> Chains:
        return Chains(self.ukf.predict(problem, belief.filters, leg), belief.earlier)

    def update(self, problem: Problem, belief: Chains, observation: Observation) -> Update[Chains]:
        filters, statistics = self.ukf.correct(problem, belief.filters, observation)
        if not len(filters.presence):
            nothing = statistics | {"acceptance_rate": math.nan}
            return Update(Chains(filters, belief.earlier), filters.cloud(), nothing)
        filters = filters.in_order()
        visits, accepted = self._jump(filters, belief.earlier)
        statistics["acceptance_rate"] = float(accepted.double().mean())
        chains = Chains(filters, filters.centres().gather(visits[-1:]))
        return Update(chains, _draws(filters, visits), statistics, filters.log_densities)

    def _jump(self, filters: Mixture, earlier: State) -> tuple[Tensor, Tensor]:
        """The hypotheses visited `[draws, agents]`, and which proposals were accepted."""
        combinations, alive = filters.combinations, filters.weights > 0
        numbers, best = combinations.number(filters.others), filters.centres().map(lambda v: v[:1])
        possible = torch.zeros((combinations.count, alive.shape[1]), dtype=torch.bool)
        possible.scatter_(0, numbers, True)
        chances = proposal_chances(self.guide, combinations, best, earlier, possible)
        chances = chances.gather(0, numbers) * alive
        # A chain goes on from where it stopped or, if that hypothesis is gone, from the best.
        start = (alive & (numbers == combinations.number(earlier))).long().argmax(0)
        shape = (DRAWS * self.thinning, len(start))
        proposed = choose(chances.repeat(1, shape[0]), unit_uniform(shape).flatten()).view(shape)
        odds = torch.where(alive, filters.weights / chances, 0.0)
        visits, accepted = run_chain(odds, start, proposed, unit_uniform(shape))
        return visits[self.thinning - 1 :: self.thinning], accepted


def _draws(filters: Mixture, visits: Tensor) -> Cloud:
    """For each visit, a draw from that hypothesis's normal distribution."""
    index = (visits, torch.arange(visits.shape[1]))
    noise = standard_normal((*visits.shape, filters.layout.size, 1))
    vectors = filters.mean[index] + (root(filters.covariance)[index] @ noise).squeeze(-1)
    draws = filters.others.gather(visits).replace(**filters.layout.unpack(vectors))
    weights = torch.full(visits.shape, 1 / len(visits), dtype=torch.float64)
    return filters.with_absence(draws, weights, chain=True)


def require_discrete_site(problem: Problem, filters: Mixture) -> None:
    if not filters.layout.lasting:
        model = type(problem.model).__name__
        raise ModelError(f"{model} keeps no discrete site to jump between; use the UKF")
