"""The reversible-jump UKF of Clay 2021: a current and a candidate filter of the whole crowd."""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor

from inference.contract import Observation
from inference.distributions import choose, unit_uniform
from inference.errors import ModelError
from inference.kalman.arrivals import arriving_mixture
from inference.kalman.jumps import JumpGuide, even_guide, proposal_chances
from inference.kalman.mixture import Mixture
from inference.kalman.rjukf import require_discrete_site
from inference.kalman.ukf import JointUKF
from inference.method import Known, Leg, Problem, Update
from inference.numerics.constants import LOG_TWO_PI
from inference.settings import Configurable, setting
from inference.state import State


@dataclass(frozen=True)
class Contest:
    current: Mixture
    candidate: Mixture
    priors: Tensor
    """`[combinations, agents]`, as each agent joined."""
    earlier: State
    """The current filter's means when the candidate was drawn."""
    log_hastings: float = 0.0
    log_prior_ratio: float = 0.0
    log_evidence_ratio: float = 0.0
    updates: int = 0


@dataclass(frozen=True)
class JointRJUKF(Configurable):
    """The reversible-jump UKF of Clay 2021: a current and a candidate `ukf` of the whole crowd.

    `guide` proposes the candidate's discrete values. They stay as they are between jumps, whatever
    the model's step would draw.
    """

    ukf: JointUKF = field(default_factory=JointUKF)
    guide: JumpGuide = even_guide
    redrawn: int = setting(5, ge=1)
    """The paper's s: how many agents get new values in a candidate."""
    window: int = setting(1, ge=1)
    """The paper's R, in readings: how long the two filters run before one is chosen."""
    printed_ratio: bool = setting(False)
    """Compare the filters by equation 2 and appendix B, which score a reading by a posterior that
    has seen it. The default compares their predictive densities over the window, and priors."""

    local: ClassVar[bool] = False

    def init(self, problem: Problem) -> Contest:
        empty = self.ukf.init(problem)
        require_discrete_site(problem, empty)
        if self.printed_ratio and problem.sensor.measures is None:
            raise ModelError("the printed ratio needs a sensor that measures a field directly")
        priors = empty.weights.expand(empty.combinations.count, 0)
        return Contest(empty, empty, priors, empty.centres())

    def admit(
        self, problem: Problem, belief: Contest, count: int, known: Known, sight: Observation | None
    ) -> Contest:
        layout, combinations = belief.current.layout, belief.current.combinations
        every = arriving_mixture(problem, layout, combinations, count, known, sight)
        drawn = choose(every.weights, unit_uniform((count,))).unsqueeze(0)
        arrivals = every.pick(drawn, torch.ones(drawn.shape, dtype=torch.float64))
        return replace(
            belief,
            current=belief.current.joined(arrivals),
            candidate=belief.candidate.joined(arrivals),
            priors=torch.cat([belief.priors, every.weights], dim=1),
            earlier=State.concatenate([belief.earlier, arrivals.centres()], dim=1),
        )

    def select(self, belief: Contest, slots: Tensor) -> Contest:
        return replace(
            belief,
            current=belief.current.select(slots),
            candidate=belief.candidate.select(slots),
            priors=belief.priors[:, slots],
            earlier=belief.earlier.select(slots),
        )

    def predict(self, problem: Problem, belief: Contest, leg: Leg) -> Contest:
        current = self.ukf.predict(problem, belief.current, leg)
        candidate = self.ukf.predict(problem, belief.candidate, leg)
        return replace(belief, current=current, candidate=candidate)

    def update(
        self, problem: Problem, belief: Contest, observation: Observation
    ) -> Update[Contest]:
        current, statistics = self.ukf.correct(problem, belief.current, observation)
        candidate, rival = self.ukf.correct(problem, belief.candidate, observation)
        ratio = belief.log_evidence_ratio + rival["log_evidence"] - statistics["log_evidence"]
        belief = replace(belief, current=current, candidate=candidate, log_evidence_ratio=ratio)
        belief = replace(belief, updates=belief.updates + 1)
        statistics["acceptance_rate"] = math.nan
        if belief.updates >= self.window and len(current.presence):
            log_ratio = ratio + belief.log_prior_ratio
            if self.printed_ratio:
                present = (mixture.presence > 0.5 for mixture in (belief.current, belief.candidate))
                log_ratio = printed_log_ratio(problem, belief, observation, *present)
            accepted = float(unit_uniform(()).log()) < log_ratio + belief.log_hastings  # equation 1
            statistics["acceptance_rate"] = float(accepted)
            belief = self._challenge(candidate if accepted else current, belief)
        return Update(belief, belief.current.cloud(), statistics)

    def _challenge(self, current: Mixture, last: Contest) -> Contest:
        """A candidate with the same normal state, and new discrete values for a few agents."""
        combinations, now = current.combinations, current.centres()
        chances = proposal_chances(self.guide, combinations, now, last.earlier, last.priors > 0)
        held, agents = combinations.number(now), len(current.presence)
        drawn = choose(chances, unit_uniform((agents,)))
        proposed = torch.where(torch.randperm(agents) < self.redrawn, drawn, held)

        def log_ratio(table: Tensor) -> float:
            ratios = table.gather(0, proposed) / table.gather(0, held)
            return float(ratios[proposed != held].log().sum())

        candidate = replace(current, others=combinations.assigned(current.others, proposed))
        hastings = -log_ratio(chances)  # equation 3
        return Contest(current, candidate, last.priors, now, hastings, log_ratio(last.priors))


def printed_log_ratio(
    problem: Problem, pair: Contest, observation: Observation, current: Tensor, candidate: Tensor
) -> float:
    """Equation 2 over the agents that each filter holds, with appendix B's change of dimension.

    A filter is padded with auxiliary agents for those that only the other holds, which have the
    other's density. The padded states correspond one to one, so the Jacobian is 1.
    """

    def density(mixture: Mixture, agents: Tensor) -> float:
        read = agents & observation.seen
        wanted = read.outer(mixture.layout.components(problem.sensor.measures)).flatten()
        miss = observation.values[read].flatten() - mixture.mean.flatten()[wanted]
        spread = mixture.covariance[0, 0][wanted][:, wanted] + 1e-12 * torch.eye(len(miss))
        squared = miss @ torch.linalg.solve(spread, miss)
        return -0.5 * float(squared + torch.linalg.slogdet(spread)[1] + len(miss) * LOG_TWO_PI)

    posteriors = density(pair.candidate, candidate) - density(pair.current, current)
    padding_of_candidate = density(pair.current, current & ~candidate)
    padding_of_current = density(pair.candidate, candidate & ~current)
    return posteriors + padding_of_candidate - padding_of_current
