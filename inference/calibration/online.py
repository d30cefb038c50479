"""The posterior of the shared latents, one reading at a time: iterated batch importance sampling.

When few values carry the weight, new ones are drawn, and the recent readings replayed for them.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from inference.calibration.bank import Bank, Corrected, Filters
from inference.calibration.folding import sensor_noise
from inference.calibration.population import Normals, Stage, moments, resampled, worth
from inference.calibration.prior import Prior
from inference.cloud import Cloud
from inference.contract import Observation
from inference.errors import ModelError
from inference.method import Known, Leg, Method, Problem, Update
from inference.settings import Configurable, setting
from inference.shared import carry, switching

RENEW_BELOW, ENOUGH, MOST_STAGES = 0.4, 0.55, 6  # the first two are shares of the values
# Members times agents in the cloud is kept near this, within the two bounds.
SHOWN_SLOTS, FEWEST_SHOWN, MOST_SHOWN = 2048, 8, 32
PAST_TIMES, PAST_DRAWS = 64, 100


@dataclass(frozen=True)
class Anchor:
    """The bank at an earlier reading, and the calls that followed, up to the next anchor."""

    filters: Filters
    stage: Stage | None
    """The posterior then. None stands for the prior."""
    calls: tuple[tuple[Any, ...], ...] = ()
    readings: int = 0


@dataclass(frozen=True)
class LearningBelief:
    filters: Filters
    points: Tensor
    ratios: Tensor
    """`[values]`: with the filters' evidence, their log weights, which sum to one at an update."""
    anchors: tuple[Anchor, ...]
    past: tuple[tuple[float, dict[str, Tensor]], ...] = ()
    """Draws of the posterior at evenly spaced updates, and at the latest."""
    updates: int = 0
    rest: int = 0
    """Updates to go before the next renewal, after one that did not succeed."""

    @property
    def log_weights(self) -> Tensor:
        """`[members]`."""
        return (self.ratios.unsqueeze(1) + self.filters.log_weights).flatten()


@dataclass(frozen=True)
class Learning(Configurable):
    """A method that infers a model's shared latents along with its agents.

    Each estimate has their posterior as `shared`, and its cloud carries them into forecasts.

    Args:
        method: The local UKF or local SMC, which is run for each value.
        values: How many values of the parameters the bank holds.
        window: The most readings that are replayed for new values, which bounds time and memory.
            Older ones count through a normal fit to the posterior that they had given.
        histories: How many histories of the states that switch are kept for each value.
    """

    method: Method[Any]
    values: int = setting(256, ge=16, offered={"le": 4096})
    window: int = setting(200, ge=2, offered={"le": 100_000})
    histories: int = setting(6, ge=2, offered={"le": 256})

    local: ClassVar[bool] = True
    learns: ClassVar[bool] = True

    @property
    def _bank(self) -> Bank:
        return Bank(self.method, self.histories)

    def init(self, problem: Problem) -> LearningBelief:
        empty, prior = self._bank.init(problem), Prior(problem.model)
        points = prior.draw(self.values)[0]
        points = points if points.shape[1] else points[:1]
        values, density = prior.at(points)
        filters = self._bank.filled(problem, empty, values, len(points))
        ratios = torch.where(density > -math.inf, -math.log(len(points)), -math.inf)
        return LearningBelief(filters, points, ratios, (Anchor(filters, None),))

    def admit(
        self,
        problem: Problem,
        belief: LearningBelief,
        count: int,
        known: Known,
        sight: Observation | None,
    ) -> LearningBelief:
        filters = self._bank.admit(problem, belief.filters, count, known, sight)
        return _noted(belief, filters, "admit", count, dict(known), sight)

    def select(self, belief: LearningBelief, slots: Tensor) -> LearningBelief:
        return _noted(belief, self._bank.select(belief.filters, slots), "select", slots)

    def predict(self, problem: Problem, belief: LearningBelief, leg: Leg) -> LearningBelief:
        return _noted(belief, self._bank.predict(problem, belief.filters, leg), "predict", leg)

    def update(
        self, problem: Problem, belief: LearningBelief, observation: Observation
    ) -> Update[LearningBelief]:
        before = belief.log_weights.log_softmax(0).unsqueeze(1)
        met = done = self._bank.correct(problem, belief.filters, observation)
        failures = int((done.filters.failed & ~belief.filters.failed).sum())
        belief = _noted(belief, done.filters, "correct", observation)
        stage = Stage(belief.points, belief.ratios + done.filters.log_likelihood)
        if not (effective := worth(stage.log_weights)):
            why = done.filters.cause and f"; the first filter to fail said: {done.filters.cause}"
            raise ModelError(
                f"the reading at time {done.filters.time:g} is impossible under every value of "
                f"the shared latents of {type(problem.model).__name__}{why}"
            )
        evidence = float(stage.log_weights.logsumexp(0))
        renews = effective < RENEW_BELOW * len(belief.points) and not belief.rest
        if renews:
            belief, done = self._renewed(problem, belief, stage, done)
        total = belief.log_weights.logsumexp(0)
        belief = replace(belief, ratios=belief.ratios - total, rest=max(belief.rest - 1, 0))
        belief = self._remembered(belief)
        statistics = met.statistics | {"log_evidence": evidence, "effective_values": effective}
        statistics |= {"renewals": float(renews), "failures": failures}
        if renews and "nis" in statistics:
            statistics["nis"] = math.nan  # it is a mean over values, of which many are now wrong
        densities = (before + met.log_densities.nan_to_num(-math.inf)).logsumexp(0)
        values = {name: value[:, 0] for name, value in belief.filters.values.items()}
        shared = values, belief.log_weights.softmax(0)
        noise = problem.sensor.measures and sensor_noise(problem, belief.filters.values)
        if isinstance(noise, Tensor):
            statistics["sensor_noise"] = float(shared[1] @ noise)
        return Update(belief, _cloud(belief, done), statistics, densities, shared=shared)

    def shared(
        self, belief: LearningBelief, draws: int
    ) -> dict[str, tuple[str, list[Any], Tensor]]:
        """Draws of each shared latent now and, as `NAME_over_time`, at some earlier updates."""
        if not belief.past:
            return {}
        times, past = zip(*belief.past, strict=True)
        rows = torch.randperm(PAST_DRAWS)[torch.arange(draws) % PAST_DRAWS]
        found: dict[str, tuple[str, list[Any], Tensor]] = {}
        for name in past[0]:
            over_time = torch.stack([each[name][rows] for each in past], 1)
            found[name] = "", [], over_time[:, -1]
            found[f"{name}_over_time"] = "learned_at", list(times), over_time
        return found

    def _remembered(self, belief: LearningBelief) -> LearningBelief:
        rows = _spaced(belief, PAST_DRAWS)
        now = belief.filters.time, {n: v[rows, 0] for n, v in belief.filters.values.items()}
        # The stride doubles whenever the record is full. Its last entry is always the latest.
        count = belief.updates
        stride = 1 << (max(count - 1, 0) // PAST_TIMES).bit_length()
        past = belief.past if (count - 1) % stride == 0 else belief.past[:-1]
        past = past[::2] if len(past) > PAST_TIMES else past
        anchors = belief.anchors
        if anchors[-1].readings >= self.window // 2:
            stage = Stage(belief.points, belief.ratios + belief.filters.log_likelihood)
            anchors = anchors[-1], Anchor(belief.filters, stage)
        return replace(belief, past=(*past, now), updates=count + 1, anchors=anchors)

    def _renewed(
        self, problem: Problem, belief: LearningBelief, stage: Stage, done: Corrected
    ) -> tuple[LearningBelief, Corrected]:
        """The best of a few stages of population Monte Carlo."""
        prior, anchor, best = Prior(problem.model), belief.anchors[0], worth(stage.log_weights)
        calls = [call for each in belief.anchors for call in each.calls]
        for _ in range(MOST_STAGES):
            proposal = Normals.after([stage])
            points = proposal.draw(len(belief.points))
            density, filters = self._restarted(problem, prior, anchor, points)
            for name, *arguments in calls:
                step = getattr(self._bank, name)
                found = step(*[problem] * (name != "select"), filters, *arguments)
                filters = found.filters if name == "correct" else found
            ratios = density - proposal.log_prob(points)
            if not (effective := worth(ratios + filters.log_likelihood)):
                continue
            stage = Stage(points, ratios + filters.log_likelihood)
            if effective > best:
                best, done = effective, found
                belief = replace(belief, filters=filters, points=points, ratios=ratios)
            if best >= ENOUGH * len(points):
                break
        # A noisy evidence can keep every stage poor, and to try at each reading would not help.
        rest = 0 if best >= RENEW_BELOW * len(belief.points) else 2 + len(calls) // 8
        return replace(belief, rest=rest), done

    def _restarted(
        self, problem: Problem, prior: Prior, anchor: Anchor, points: Tensor
    ) -> tuple[Tensor, Filters]:
        """The log density of new points at the anchor, and their filters there: each borrows that
        of the nearest old point."""
        values, density = prior.at(points)
        fresh = self._bank.filled(problem, anchor.filters, values, len(points))
        if anchor.stage is None:
            return density, fresh
        old, weights = anchor.stage.points, anchor.stage.log_weights.softmax(0)
        whole, spread = prior.draw(1)[1], old.std(0)
        alike = (points[:, None, whole].round() == old[:, whole].round()).all(-1)
        mean, covariance = moments(old[:, ~whole], weights, spread[~whole].square().diag())
        fit = Normals(torch.ones(1), mean[None], torch.linalg.cholesky(covariance)[None])
        past = fit.log_prob(points[:, ~whole]) + (alike * weights).sum(1).log()
        apart = torch.cdist(points / spread, old / spread) + 1e6 * ~(alike & (weights > 0))
        nearest, histories = apart.argmin(1), fresh.log_weights.shape[1]
        members = (nearest.unsqueeze(1) * histories + torch.arange(histories)).flatten()
        borrowed = self._bank.picked(anchor.filters, members)
        states = {name: borrowed.values[name] for name in switching(problem.model)}
        chances = anchor.filters.log_weights[nearest].log_softmax(1).nan_to_num(-math.inf)
        filters = replace(
            borrowed, values=fresh.values | states, log_weights=chances, failed=fresh.failed
        )
        return torch.where(density > -math.inf, past, -math.inf), filters


def _noted(belief: LearningBelief, filters: Filters, *call: Any) -> LearningBelief:
    if len(belief.points) == 1:  # only states that switch, so there is nothing to replay
        return replace(belief, filters=filters)
    last = belief.anchors[-1]
    last = replace(last, calls=(*last.calls, call), readings=last.readings + (call[0] == "correct"))
    return replace(belief, filters=filters, anchors=(*belief.anchors[:-1], last))


def _spaced(belief: LearningBelief, count: int) -> Tensor:
    """Members drawn by weight, evenly along the first parameter."""
    first = next(iter(belief.filters.values.values()))
    order = first.flatten(1)[:, 0].argsort(stable=True)
    return order[resampled(belief.log_weights[order], count)]


def _cloud(belief: LearningBelief, done: Corrected) -> Cloud:
    """The clouds of some members, one after another, with their values."""
    filters, agents = belief.filters, belief.filters.agents
    count = min(max(SHOWN_SLOTS // max(agents, 1), FEWEST_SHOWN), MOST_SHOWN)
    members, repeats = torch.unique_consecutive(_spaced(belief, count), return_counts=True)
    cloud = done.cloud(filters.slots(members))
    rows = cloud.state.shape[0]

    def stacked(field: Tensor) -> Tensor:
        return (
            field.reshape(rows, len(members), agents, *field.shape[2:])
            .transpose(0, 1)
            .flatten(0, 1)
        )

    shares = (repeats / count).repeat_interleave(rows).unsqueeze(1)
    values = {n: v[members].repeat_interleave(rows, 0) for n, v in filters.values.items()}
    state = carry(cloud.state.map(stacked), values)
    return replace(
        cloud, state=state, weights=stacked(cloud.weights.expand(cloud.state.shape)) * shares
    )
