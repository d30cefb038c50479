"""The reversible-jump UKF, agent by agent.

An agent keeps a filter for each value of its fixed attributes or, if those are many, for a few:
it then tries others by replaying its readings. A chain over the filters gives the reported draws.
"""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor

from inference.cloud import Cloud
from inference.contract import Observation
from inference.distributions import standard_normal, unit_uniform
from inference.errors import Approximation, ModelError
from inference.kalman.history import History
from inference.kalman.jumps import JumpGuide, even_guide, proposal_chances, run_chain
from inference.kalman.mixture import Mixture
from inference.kalman.search import Search
from inference.kalman.sigma import root
from inference.kalman.ukf import LocalUKF
from inference.method import Known, Leg, Problem, Update
from inference.numerics.matrices import scatter
from inference.settings import Configurable, setting
from inference.state import State

DRAWS, GUIDED_AMONG = 256, 48
FEW_VALUES = 2.5  # times `filters`: up to here, a filter for each costs less than replays would
FREE_FILTERS = 1200  # in a whole crowd, so many cost no more than the fixed part of a step


@dataclass(frozen=True)
class Chains:
    filters: Mixture
    earlier: State
    """`[1, agents]`: the means of the hypotheses at which the chains stopped."""


@dataclass(frozen=True)
class Searching(Chains):
    """Chains whose filters hold only some of the values."""

    search: Search


@dataclass(frozen=True)
class LocalRJUKF(Configurable):
    """A Markov chain for each agent over the hypotheses of a local `ukf`, proposed by `guide`.

    If the fixed attributes have many values, it keeps `filters` for a few, and jumps to others by
    replaying the agent's readings. Its `log_evidence` is then lower than the UKF's, on average.
    """

    ukf: LocalUKF = field(default_factory=LocalUKF)
    guide: JumpGuide = even_guide
    thinning: int = setting(8, ge=1, offered={"le": 1000})
    """How many jumps are proposed for each draw that an update reports."""
    filters: int = setting(20, ge=2)
    """How many values of its fixed attributes each agent of a large crowd keeps a filter for."""
    replays: float = setting(2.0, gt=0, offered={"le": 1000})
    """The most steps that are replayed for each step that is filtered, over a run."""
    history: int = setting(500, ge=1)
    """For how many readings after its admission an agent can jump."""

    local: ClassVar[bool] = True
    assumes_normal: ClassVar[bool] = True
    reads_parts: ClassVar[bool] = True

    def init(self, problem: Problem) -> Chains:
        filters = self.ukf.init(problem)
        require_discrete_site(problem, filters)
        few = len(filters.combinations.families) <= FEW_VALUES * self.filters
        # A replay could not follow the values that a bank holds, and its evidence must be smooth.
        if few or problem.copies > 1 or problem.structure.shared:
            return Chains(filters, filters.centres())
        history = History(filters, filters.presence.long(), filters.presence.long())
        search = Search(history, filters.by_family(), filters.presence)
        return Searching(filters, filters.centres(), search)

    def admit(
        self, problem: Problem, belief: Chains, count: int, known: Known, sight: Observation | None
    ) -> Chains:
        if isinstance(belief, Searching):
            nobody = belief.filters.select(torch.arange(0))
            arrivals = self.ukf.admit(problem, nobody, count, known, sight)
            most = self._most(len(belief.filters.presence) + count)
            filters, search = belief.search.joined(belief.filters, arrivals, most)
            belief = replace(belief, search=search)
        else:
            filters = self.ukf.admit(problem, belief.filters, count, known, sight)
        new = filters.centres().map(lambda value: value[:1, -count:])
        return replace(belief, filters=filters, earlier=State.concatenate([belief.earlier, new], 1))

    def select(self, belief: Chains, slots: Tensor) -> Chains:
        return replace(belief, **{name: part.select(slots) for name, part in vars(belief).items()})

    def predict(self, problem: Problem, belief: Chains, leg: Leg) -> Chains:
        filters = self.ukf.predict(problem, belief.filters, leg)
        return replace(self._noting(belief, leg), filters=filters)

    def update(self, problem: Problem, belief: Chains, observation: Observation) -> Update[Chains]:
        filters, statistics = self.ukf.correct(problem, belief.filters, observation)
        if not len(filters.presence):
            own = ["acceptance_rate", *["doubt"] * isinstance(belief, Searching)]
            nothing = statistics | dict.fromkeys(own, math.nan)
            return Update(replace(belief, filters=filters), filters.cloud(), nothing)
        belief = replace(self._noting(belief, observation), filters=filters.in_order())
        doubts: list[Approximation] = []
        if isinstance(belief, Searching):
            belief, doubts = self._searched(problem, belief, statistics["nis"])
            statistics["doubt"] = float(belief.search.doubt(belief.filters).mean())
        visits, statistics["acceptance_rate"] = self._visits(belief)
        chains = replace(belief, earlier=belief.filters.centres().gather(visits[-1:]))
        cloud = _draws(belief.filters, visits)
        return Update(chains, cloud, statistics, filters.log_densities, approximations=doubts)

    def _most(self, agents: int) -> int:
        return max(self.filters, FREE_FILTERS // agents)

    def _noting(self, belief: Chains, given: Leg | Observation) -> Chains:
        if not (isinstance(belief, Searching) and len(belief.filters.presence)):
            return belief
        search = belief.search.after(given, belief.filters, self.replays, self.history)
        return replace(belief, search=search)

    def _searched(
        self, problem: Problem, belief: Searching, nis: float
    ) -> tuple[Searching, list[Approximation]]:
        search, filters, history = belief.search, belief.filters, belief.search.history
        slots, cost = search.due(self.replays)
        if len(slots):
            guided = self._guided(belief, history.arrivals)[filters.combinations.families].sum(1)
            most = self._most(max(len(event.serials) for event in history.events))
            search = replace(search, credit=search.credit - cost)
            filters, search = search.jumped(problem, self.ukf, filters, slots, guided, most)
        search, doubts = search.judged(filters, nis)
        return Searching(filters, belief.earlier, search), doubts

    def _guided(self, belief: Chains, among: Mixture) -> Tensor:
        """The guide's chances `[combinations, agents]`, over those that a mixture has."""
        combinations, best = among.combinations, belief.filters.centres().map(lambda v: v[:1])
        possible = torch.zeros((combinations.count, len(among.presence)), dtype=torch.bool)
        possible.scatter_(0, combinations.number(among.others), True)
        return proposal_chances(self.guide, combinations, best, belief.earlier, possible)

    def _visits(self, belief: Chains) -> tuple[Tensor, float]:
        """The hypotheses visited `[draws, agents]`, and the share of proposals accepted."""
        filters, combinations = belief.filters, belief.filters.combinations
        numbers, alive = combinations.number(filters.others), filters.weights > 0
        chances = self._guided(belief, filters).gather(0, numbers) * alive
        # Among many hypotheses a guide alone seldom hits a likely one.
        guided = min(GUIDED_AMONG / len(numbers), 1)
        chances = filters.weights.lerp(chances / chances.sum(0), guided)
        # A chain goes on from where it stopped or, if that hypothesis is gone, from the best.
        start = (alive & (numbers == combinations.number(belief.earlier))).long().argmax(0)
        uniform = unit_uniform((len(start), DRAWS * self.thinning, 2))
        visits, accepted = run_chain(filters.weights, chances, start, uniform)
        rate = float(accepted.double().mean()) / uniform.shape[1]
        return visits[self.thinning - 1 :: self.thinning].contiguous(), rate


def _draws(filters: Mixture, visits: Tensor) -> Cloud:
    """For each visit, a draw from that hypothesis's normal distribution."""
    if len(filters.weights) > len(visits):  # only those visited need a root
        filters = filters.pick(visits, filters.weights.gather(0, visits))
        visits = torch.arange(len(visits)).unsqueeze(1).expand_as(visits).contiguous()
    index = (visits, torch.arange(visits.shape[1]))
    noise = standard_normal((*visits.shape, filters.layout.size))
    vectors = filters.mean[index] + scatter(root(filters.covariance), visits, noise)
    draws = filters.others.gather(visits).replace(**filters.layout.unpack(vectors))
    weights = torch.full(visits.shape, 1 / len(visits), dtype=torch.float64)
    return filters.with_absence(draws, weights, chain=True)


def require_discrete_site(problem: Problem, filters: Mixture) -> None:
    if not filters.layout.lasting:
        model = type(problem.model).__name__
        raise ModelError(f"{model} keeps no discrete site to jump between; use the UKF")
