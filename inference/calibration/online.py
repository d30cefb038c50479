"""The posterior of the shared latents, one reading at a time: iterated batch importance sampling.

When few values carry the weight, new ones are drawn, and the recent readings replayed for them.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from inference.calibration.bank import Bank, Corrected, Filters
from inference.calibration.doubts import MOST_MISSED, unrenewed
from inference.calibration.folding import sensor_noise
from inference.calibration.past import Past
from inference.calibration.population import Population, Proposal, resampled, shuffled, worth
from inference.calibration.prior import Prior
from inference.cloud import Cloud
from inference.contract import Observation
from inference.errors import Approximation, ModelError
from inference.method import Known, Leg, Method, Problem, Update
from inference.particles.smc import SMC
from inference.settings import Configurable, setting
from inference.shared import carry, switching

RENEW_BELOW, ENOUGH, MOST_STAGES = 0.35, 0.5, 6  # the first two are shares of the values
# It warns once this many renewals in a row have failed, if the values are worth under this share.
MOST_FAILED, TOO_FEW = 3, 0.15
# Members times agents in the cloud is kept near this, within the two bounds.
SHOWN_SLOTS, FEWEST_SHOWN, MOST_SHOWN = 2048, 8, 32
PAST_TIMES, PAST_DRAWS = 64, 100


@dataclass(frozen=True)
class Anchor:
    """The bank at an earlier reading, and the calls that followed, up to the next anchor."""

    filters: Filters
    stage: Population | None
    """The posterior then. None stands for the prior."""
    calls: tuple[tuple[Any, ...], ...] = ()
    readings: int = 0


@dataclass(frozen=True)
class LearningBelief:
    filters: Filters
    drawn: Population
    """The values, with their heights before the evidence that the filters hold."""
    log_total: float
    """The log of the sum of their weights at the last update."""
    anchors: tuple[Anchor, ...]
    past: tuple[tuple[float, dict[str, Tensor]], ...] = ()
    """Draws of the posterior at evenly spaced updates, and at the latest."""
    updates: int = 0
    rest: int = 0
    """Updates to go before the next renewal, after one that did not succeed."""
    failed: int = 0
    """How many renewals in a row did not succeed."""
    dead: int = 0
    """How many of the filters had failed by the end of the last update."""

    @property
    def log_weights(self) -> Tensor:
        """`[members]`. The weights sum to one after an update."""
        ratios = self.drawn.log_weights - self.log_total
        return (ratios.unsqueeze(1) + self.filters.log_weights).flatten()

    @property
    def population(self) -> Population:
        """The posterior of the parameters."""
        return replace(self.drawn, heights=self.drawn.heights + self.filters.log_likelihood)


@dataclass(frozen=True)
class Learning(Configurable):
    """A method that infers a model's shared latents along with its agents.

    Each estimate has their posterior as `shared`, and its cloud carries them into forecasts.

    Args:
        method: The local UKF or SMC, which is run for each value.
        values: How many values of the parameters the bank holds.
        window: The most readings that are replayed for new values, which bounds time and memory.
            Older ones count through a normal fit to each mode of the posterior that they had given.
        histories: How many histories of the states that switch are kept for each value.
    """

    method: Method[Any]
    values: int = setting(256, ge=16, offered={"le": 4096})
    window: int = setting(200, ge=2, offered={"le": 100_000})
    histories: int = setting(6, ge=2, offered={"le": 256})

    learns: ClassVar[bool] = True

    @property
    def local(self) -> bool:
        """As for its `method`."""
        return self.method.local

    @property
    def reads_parts(self) -> bool:
        """As for its `method`."""
        return self._bank.reads_parts

    @property
    def _bank(self) -> Bank:
        return Bank(self.method, self.histories)

    def init(self, problem: Problem) -> LearningBelief:
        empty, prior = self._bank.init(problem), Prior(problem.model)
        if prior.axes:
            points = (proposal := Proposal(self.values)).draw(prior)
            values, density = prior.at(points)
            drawn = Population.of(prior, proposal, points, density, isinstance(self.method, SMC))
        else:  # only states that switch
            values, nought = {}, torch.zeros(1)
            drawn = Population(
                torch.zeros(1, 0), nought, Proposal(1), nought, nought, nought, prior.unit
            )
        filters = self._bank.filled(problem, empty, values, len(drawn.points))
        total = float(drawn.log_weights.logsumexp(0))
        return LearningBelief(filters, drawn, total, (Anchor(filters, None),))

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
        again = belief.filters.read_at == belief.filters.time
        met = done = self._bank.correct(problem, belief.filters, observation)
        failures = int(done.filters.failed.sum()) - belief.dead
        belief = _noted(belief, done.filters, "correct", observation)
        if not (effective := worth(belief.population.log_weights)):
            why = done.filters.cause and f"; the first filter to fail said: {done.filters.cause}"
            raise ModelError(
                f"the reading at time {done.filters.time:g} is impossible under every value of "
                f"the shared latents of {type(problem.model).__name__}{why}"
            )
        evidence = float(belief.log_weights.logsumexp(0))
        due = effective < RENEW_BELOW * len(belief.drawn.points) or belief.failed > 0
        doubts: list[Approximation] = []
        if renews := due and not belief.rest:
            belief, done, doubts = self._renewed(problem, belief, done)
        total = float(belief.population.log_weights.logsumexp(0))
        dead = int(belief.filters.failed.sum())
        belief = replace(belief, log_total=total, rest=max(belief.rest - 1, 0), dead=dead)
        belief = belief if again else self._remembered(belief)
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
        cloud = _cloud(belief, done)
        by_agent = densities if self.local else None
        return Update(belief, cloud, statistics, by_agent, shared=shared, approximations=doubts)

    def shared(
        self, belief: LearningBelief, draws: int
    ) -> dict[str, tuple[str, list[Any], Tensor]]:
        """Draws of each shared latent now and, as `NAME_over_time`, at some earlier updates."""
        if not belief.past:
            return {}
        times, past = zip(*belief.past, strict=True)
        rows = torch.arange(draws) % PAST_DRAWS
        found: dict[str, tuple[str, list[Any], Tensor]] = {}
        for name in past[0]:
            over_time = torch.stack([each[name][rows] for each in past], 1)
            found[name] = "", [], over_time[:, -1]
            found[f"{name}_over_time"] = "learned_at", list(times), over_time
        return found

    def typical(self, belief: LearningBelief) -> tuple[Method[Any], Any, dict[str, Tensor]]:
        """The filter of the likeliest value, for audits: its method, its belief and that value."""
        best = self._bank.picked(belief.filters, belief.log_weights.argmax(0, keepdim=True))
        return self.method, best.inner, best.values

    def _remembered(self, belief: LearningBelief) -> LearningBelief:
        rows = shuffled(_spaced(belief, PAST_DRAWS))
        now = belief.filters.time, {n: v[rows, 0] for n, v in belief.filters.values.items()}
        # The stride doubles whenever the record is full. Its last entry is always the latest.
        count = belief.updates
        stride = 1 << (max(count - 1, 0) // PAST_TIMES).bit_length()
        past = belief.past if (count - 1) % stride == 0 else belief.past[:-1]
        past = past[::2] if len(past) > PAST_TIMES else past
        anchors = belief.anchors
        if anchors[-1].readings >= self.window // 2:
            anchors = anchors[-1], Anchor(belief.filters, belief.population)
        return replace(belief, past=(*past, now), updates=count + 1, anchors=anchors)

    def _renewed(
        self, problem: Problem, belief: LearningBelief, done: Corrected
    ) -> tuple[LearningBelief, Corrected, list[Approximation]]:
        """The best of a few stages of population Monte Carlo, and any doubts about it."""
        prior, anchor, pool = Prior(problem.model), belief.anchors[0], belief.population
        past = Past(prior, anchor.stage) if anchor.stage else None
        calls = [call for each in belief.anchors for call in each.calls]
        best = worth(pool.log_weights)
        for _ in range(MOST_STAGES):
            points = (proposal := pool.next(self.values)).draw(prior)
            density, filters = self._restarted(problem, prior, anchor.filters, past, points)
            for name, *arguments in calls:
                step = getattr(self._bank, name)
                found = step(*[problem] * (name != "select"), filters, *arguments)
                filters = found.filters if name == "correct" else found
            drawn = Population.of(prior, proposal, points, density, isinstance(self.method, SMC))
            stage = (new := replace(belief, filters=filters, drawn=drawn)).population
            pool, effective = pool.joined(prior, stage), worth(stage.log_weights)
            # Values that lack a mode can have the more even weights.
            lacking = pool.missed_by(prior, belief.drawn.proposal).sum() > MOST_MISSED
            if effective > (0 if lacking else best):
                belief, done, best = new, found, effective
            if best >= ENOUGH * self.values and pool.settled:
                break
        # A noisy evidence can keep every stage poor, and to try at each reading would not help.
        good = best >= RENEW_BELOW * self.values and pool.settled
        failed, rest = (0, 0) if good else (belief.failed + 1, 2 + len(calls) // 8)
        time = belief.filters.time
        doubts = [*past.doubts(belief.population, time)] if past else []
        if failed >= MOST_FAILED and (best < TOO_FEW * self.values or not pool.settled):
            doubts.append(unrenewed(prior, pool, best, self.values, time))
        return replace(belief, rest=rest, failed=failed), done, doubts

    def _restarted(
        self, problem: Problem, prior: Prior, then: Filters, past: Past | None, points: Tensor
    ) -> tuple[Tensor, Filters]:
        """The log density of new points at the anchor, and their filters there: each borrows that
        of the nearest old point."""
        values, density = prior.at(points)
        fresh = self._bank.filled(problem, then, values, len(points))
        if past is None:
            return density, fresh
        nearest, histories = past.nearest(points), fresh.log_weights.shape[1]
        members = (nearest.unsqueeze(1) * histories + torch.arange(histories)).flatten()
        borrowed = self._bank.picked(then, members)
        states = {name: borrowed.values[name] for name in switching(problem.model)}
        chances = then.log_weights[nearest].log_softmax(1).nan_to_num(-math.inf)
        filters = replace(
            borrowed, values=fresh.values | states, log_weights=chances, failed=fresh.failed
        )
        return torch.where(density > -math.inf, past.log_prob(points), -math.inf), filters


def _noted(belief: LearningBelief, filters: Filters, *call: Any) -> LearningBelief:
    if len(belief.drawn.points) == 1:  # only states that switch, so there is nothing to replay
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
