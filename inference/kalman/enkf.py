"""The ensemble Kalman filter (Suchak 2019). Every real field is corrected, attributes included."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import torch
from pyro.distributions.torch_distribution import TorchDistribution
from torch import Tensor

from inference.cloud import Cloud
from inference.contract import LEAVES, Observation
from inference.distributions import standard_normal, unit_uniform
from inference.kalman.arrivals import (
    SEARCH_POINTS,
    first_draws,
    searched_starts,
    searches,
)
from inference.kalman.ensemble_update import Analysis, analyse
from inference.kalman.innovation import fresh_readings, kalman_statistics
from inference.kalman.layout import VectorLayout
from inference.kalman.suitability import (
    UNCERTAIN,
    Unweighted,
    attendance,
    checked_layout,
    exact,
    kalman_jitter,
    require_certain,
)
from inference.method import Known, Leg, Problem, Update
from inference.numerics.resampling import systematic
from inference.refusals import refusal, require_possible
from inference.settings import Configurable, setting
from inference.state import State
from inference.tracing.guides import Lookahead, reading_guide, run_guided
from inference.tracing.program import run_step, split_time

USUAL_JITTER = 0.01  # of the sensor's noise; members find most jumps themselves
DRAWS_A_MEMBER = 4  # for those who join at a reading, and are resampled by it


@dataclass(frozen=True)
class Ensemble:
    layout: VectorLayout
    state: State
    log_weights: Tensor
    """`[members, agents]`. They carry only the evidence on whether an unread agent has left."""
    absorbed: Tensor
    """`[agents]`: whether the coming reading is already in, as it is for those who join by it."""
    log_evidence: Tensor
    """`[agents]`, gathered since the last update."""


@dataclass(frozen=True)
class EnKF(Configurable):
    """The steps that `LocalEnKF` and `JointEnKF` share.

    No reading changes a member's discrete values, so they must be known, or `approximated`.
    """

    members: int = setting(128, ge=2, offered={"le": 1_000_000}, option="particles")
    analysis: Analysis = field(default_factory=Analysis)
    jitter: float | None = setting(None, offered={"ge": 0, "le": 1e6})
    """Noise per axis added to the measured field at every step, as for the UKF."""

    local: ClassVar[bool]
    assumes_normal: ClassVar[bool] = True
    reads_parts: ClassVar[bool] = True

    def init(self, problem: Problem) -> Ensemble:
        layout = checked_layout(problem, "EnKF", self.local, self.jitter)
        for name in exact(problem, layout.lasting):
            if name not in problem.model.attributes and layout.lasting[name].options != 1:
                raise refusal(problem.model, "the EnKF", name, UNCERTAIN)
        state = problem.structure.empty.map(lambda v: v.expand(self.members, *v.shape[1:]))
        nobody = torch.zeros(state.shape, dtype=torch.float64)
        return Ensemble(layout, state, nobody, nobody[0].bool(), nobody[0])

    def admit(
        self,
        problem: Problem,
        belief: Ensemble,
        count: int,
        known: Known,
        sight: Observation | None,
    ) -> Ensemble:
        points, absorbed = DRAWS_A_MEMBER * self.members, torch.ones(count, dtype=torch.bool)
        if searches(problem, sight):
            points = max(points, SEARCH_POINTS)
            draws, weights = searched_starts(problem, (points, 1, count), known, sight)
        else:
            draws, weights, absorbed = first_draws(problem, (points, count), {}, known, sight)
        require_possible(problem, known, weights)
        chosen = systematic(weights.softmax(0), unit_uniform((count,)), self.members)
        arrivals = draws.gather(chosen)
        return Ensemble(
            belief.layout,
            State.concatenate([belief.state, arrivals], dim=1),
            torch.cat([belief.log_weights, weights.new_zeros(arrivals.shape)], dim=1),
            torch.cat([belief.absorbed, absorbed]),
            torch.cat([belief.log_evidence, weights.logsumexp(0) - math.log(points)]),
        )

    def select(self, belief: Ensemble, slots: Tensor) -> Ensemble:
        return replace(
            belief,
            state=belief.state.select(slots),
            log_weights=belief.log_weights[:, slots],
            absorbed=belief.absorbed[slots],
            log_evidence=belief.log_evidence[slots],
        )

    def predict(self, problem: Problem, belief: Ensemble, leg: Leg) -> Ensemble:
        state, weights = belief.state.at(leg.start), belief.log_weights
        steps, dt = split_time(leg.end - leg.start, problem.model.time_step)
        ahead, measured = Lookahead(problem.sensor, leg.observation, False), problem.sensor.measures
        jitter = kalman_jitter(problem.sensor, belief.layout, self.jitter, USUAL_JITTER)
        for _ in range(steps):
            if problem.model.is_over(state):
                break
            present, step = state.present, partial(run_step, problem.model, state, dt)
            with Unweighted(problem):
                state, ratios = run_guided(step, leg.known, _keep_those_read, ahead)
            weights = weights + torch.where(present, ratios, 0.0)
            if measured and jitter:
                blur = jitter * standard_normal(state[measured].shape)
                state = state.replace_where_present(**{measured: state[measured] + blur})
        return replace(belief, state=state.at(leg.end), log_weights=weights)

    def update(
        self, problem: Problem, belief: Ensemble, observation: Observation
    ) -> Update[Ensemble]:
        state, sensor = belief.state, problem.sensor
        if not state.shape[1]:
            nothing = kalman_statistics(problem, state.time)
            return Update(belief, Cloud(state, belief.log_weights), nothing)
        require_certain(problem, state, belief.layout.others(state))
        read = observation.seen if sensor.channels is None else torch.zeros_like(belief.absorbed)
        chances = attendance(sensor, state, observation)
        state = state.replace(present=state.present | read)
        weights = belief.log_weights + torch.where(state.present, chances[0], chances[1])
        evidence = weights.logsumexp(0) - math.log(self.members)
        weights = torch.where(read, 0.0, weights - evidence)

        fresh = fresh_readings(sensor, observation, belief.absorbed)
        state, log_density, nis = analyse(
            self.analysis,
            sensor,
            belief.layout,
            state,
            observation.with_gaps,
            fresh,
            not self.local,
        )
        evidence = evidence + belief.log_evidence
        total = float(evidence.sum() + log_density.sum())
        statistics = kalman_statistics(problem, state.time, total, nis)
        spent = torch.zeros_like(evidence)
        corrected = Ensemble(belief.layout, state, weights, spent.bool(), spent)
        densities = evidence + log_density if self.local else None
        return Update(
            corrected, Cloud(state, weights.softmax(0), joint=not self.local), statistics, densities
        )


class LocalEnKF(EnKF):
    """An ensemble Kalman filter that corrects each agent by its own reading alone.

    `members` is the ensemble's size, and `analysis` holds the settings of the correction.
    """

    local = True


class JointEnKF(EnKF):
    """Corrects every agent by every reading, as in the paper, unless the analysis has a radius.

    It takes the arguments of `LocalEnKF`.
    """

    local = False


def _keep_those_read(site: str, prior: TorchDistribution, ahead: Lookahead) -> TorchDistribution:
    return reading_guide(site, prior, ahead) if site == LEAVES else prior
