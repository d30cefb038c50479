"""The method for counts of those who come in and go out: how many are inside, without drift.

In minus out drifts, since no counter is exact. But those who come in leave within a stay, so over
any longer time the two must balance, and that shows each counter's bias. An extended Kalman filter
holds the number in each phase of a stay, those whom each counter has yet to report, and the
logarithm of its bias. A bank of such filters learns how long the stays really are.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from inference.cloud import Cloud
from inference.compiled import Array
from inference.contract import READING, Observation
from inference.counts.census import Places, counted_places
from inference.counts.ledger import (
    PARTIES,
    PARTY,
    STRETCH,
    STRETCHES,
    FlowLedger,
    diagonal,
    gaps,
    mixed,
    outer,
    settled,
    with_arrivals,
    with_departures,
)
from inference.counts.response import Response, noise_at
from inference.counts.stays import PHASES, Stays
from inference.counts.walks import simulate_walks
from inference.errors import Approximation, ModelError
from inference.method import Known, Leg, Problem, Update
from inference.occupancy import Numbers
from inference.refusals import refuse_weights
from inference.settings import setting
from inference.state import State

FAR_OFF = 1e-4  # the prior chance of each stretch, however far it is from the model's
# Standard deviations of the log biases: shared by all, by a direction, and a counter's own.
SHARED_BIAS, DIRECTION_BIAS, OWN_BIAS = 0.03, 0.05, 0.05
DRIFT = 0.02**2 / 86_400  # their growth in variance, in a second
# Spreads, as shares of their means: of an unread flow, of one ahead, and of a place's number.
UNREAD_FLOW, FLOW_AHEAD, MISFIT = 0.6, 0.3, 0.2
UNKNOWN_RATE = 2.0  # likewise of the model's rate, before any count
# Those inside at the start came within so many deviations of the stay, and within so many seconds.
EARLIEST, FIRST_STAY = 10.0, 4 * 3600.0
LONG = 2.5  # times the stays that were measured, beyond which the counts contradict them


@dataclass(frozen=True, eq=False)
class Balance:
    """Estimates the numbers inside from counts at doors, and learns each counter's bias.

    It needs a `CountingSensor` whose census is the number who crossed at each channel since it last
    reported. The law of a count gives the prior of its bias. A negative count says that those
    crossings are unknown. A channel is taken to be unused until it first reports.
    """

    inward: Mapping[str, str | None]
    """The channels that count arrivals, each with the label of its `source` or None."""
    rate: float = 1.0
    """A rough number of arrivals per unit of time."""
    places: Places | None = None
    """Where to report. The first place must hold everyone, and by default is the only one."""
    source: str | None = None
    """The discrete site of `start` that says where an agent comes in."""
    stays: Sequence[float] = ()
    """A sample of how long agents really stay, if there is one, in place of the model's."""
    stay_spread: float = setting(0.2, offered={"ge": 0.01, "le": 10})
    """The prior standard deviation of the log ratio of true stays to the stays in use."""
    walks: int = setting(2048, offered={"ge": 16, "le": 200_000}, option="particles")
    """How many agents are simulated to learn how long they stay, and where."""
    _stays: dict[int, tuple[Stays, Array]] = field(default_factory=dict, init=False, repr=False)

    local: ClassVar[bool] = False
    finds_agents: ClassVar[bool] = True

    def init(self, problem: Problem) -> FlowLedger:
        refuse_weights(problem, "Balance")
        channels = counted_places(problem.sensor, "Balance").names
        response = Response.of(problem.sensor, 0.0)
        if problem.beside or (response.slope <= 0).any():
            raise ModelError(f"Balance needs the site '{READING}' alone, rising with the number")
        site = problem.structure.start_sites.get(self.source or "")
        source = self.source if site and site.discrete else None
        walks = simulate_walks(problem.model, self._places.locate, self.rate, self.walks, source)
        labels = list(problem.model.labels().get(source or "", ()))[: len(walks.shares)]
        sources = np.tile(walks.shares, (len(channels), 1))
        for row, name in zip(sources, map(self.inward.get, channels), strict=True):
            if name in labels and walks.shares[labels.index(name)]:
                row[:] = np.arange(len(row)) == labels.index(name)
        self._stays[key := len(self._stays)] = Stays(walks, self.stays), sources

        inward, count = self._inward(problem), len(channels)
        mean = np.concatenate([np.zeros(PHASES + count), np.log(response.slope)])
        covariance = np.zeros((len(mean), len(mean)))
        same_way = inward[:, None] == inward
        covariance[-count:, -count:] = (
            SHARED_BIAS**2 + DIRECTION_BIAS**2 * same_way + OWN_BIAS**2 * np.eye(count)
        )
        origins = 1e-9 * np.outer(walks.shares, np.ones(PHASES))
        mean, covariance, origins = (
            np.repeat(each[None], len(STRETCH), 0) for each in (mean, covariance, origins)
        )
        never = np.full((count, 3), np.nan)
        return FlowLedger(
            key,
            list(channels),
            mean,
            covariance,
            np.log(self._prior),
            origins,
            np.zeros(count),
            never,
        )

    def admit(
        self,
        problem: Problem,
        belief: FlowLedger,
        count: int,
        known: Known,
        sight: Observation | None,
    ) -> FlowLedger:
        raise ValueError("Balance follows nobody by name")

    def select(self, belief: FlowLedger, slots: Tensor) -> FlowLedger:
        return belief

    def predict(self, problem: Problem, belief: FlowLedger, leg: Leg) -> FlowLedger:
        """Leave the step to `update`, since it needs the counts of who came in meanwhile."""
        return replace(belief, time=leg.end, span=leg.end - belief.time)

    def update(
        self, problem: Problem, belief: FlowLedger, observation: Observation
    ) -> Update[FlowLedger]:
        response, inward = Response.of(problem.sensor, belief.time), self._inward(problem)
        seen, read = observation.seen.numpy(), observation.values.flatten().numpy()
        counts, count = (read - response.offset).clip(min=0), len(read)
        bias = np.exp(softmax(belief.log_weights) @ belief.mean[:, -count:])
        gap, covered = gaps(belief, counts / bias)
        rated = seen & (read >= 0) & (covered > 0)
        used, flows = rated & (covered == gap), np.where(rated, counts / bias / covered, 0)
        # A rate is averaged over about two stays, but its first value is taken whole.
        memory = 2 * self._stays[belief.stays][0].mean * self._stretch(belief)
        fading = np.where(np.isnan(belief.reported[:, 1]), 0, np.exp(-covered / memory))
        earlier = belief.rates
        rates = np.where(rated, flows + fading * (earlier - flows), earlier)
        reported = np.column_stack([np.full(count, belief.time), gap, belief.reported[:, 1]])
        belief = replace(
            belief, rates=rates, reported=np.where(seen[:, None], reported, belief.reported)
        )

        statistics, expected = {"log_evidence": 0.0, "surprise": math.nan}, None
        # After a silence of several stays, only these counts say who is inside.
        last = covered[rated & ~used].max(initial=0)
        if last and belief.span > memory + 3 * last and not counts[used & inward].any():
            used, rates = rated, np.where(rated, flows, rates)
            belief = replace(belief, span=last, rates=rates, started=False)
        if starting := rated.any() and not belief.started:
            belief = self._started(belief, inward)
        if belief.started:
            coming = np.where(rated, flows, rates) * belief.span * inward
            doors, before = ~inward & ~np.isnan(belief.reported[:, 0]), belief
            spread = np.where(used, 1.0, UNREAD_FLOW)
            belief = self._moved(belief, belief.span, coming, spread, (rates + 1e-9) * doors)
            expected = self._unreported(belief, problem, seen)
            noise = noise_at(response.noise, counts / bias)
            belief = with_arrivals(belief, counts, noise, came := np.flatnonzero(used & inward))
            if len(outward := np.flatnonzero(used & ~inward)):
                belief, statistics = with_departures(belief, counts, response, outward)
            if starting:  # these counts have set what was expected of them
                statistics["log_evidence"] = 0.0
            elif 0 < len(outward) < doors.sum():  # they have also set their doors' shares
                blind = self._moved(before, belief.span, coming, spread, (earlier + 1e-9) * doors)
                blind = with_arrivals(blind, counts, noise, came)
                statistics = with_departures(blind, counts, response, outward)[1]
            belief = settled(
                belief, PHASES + np.flatnonzero(seen), self._prior, np.log(response.slope)
            )
        bias = softmax(belief.log_weights) @ np.exp(belief.mean[:, -count:])
        for name, way in (("bias_in", inward), ("bias_out", ~inward)):
            flow = belief.rates * way
            statistics[name] = float(flow @ bias / flow.sum()) if flow.any() else math.nan
        statistics["stay"] = self._stays[belief.stays][0].mean * self._stretch(belief)
        nobody = Cloud(problem.structure.empty, torch.ones((1, 0), dtype=torch.float64))
        found: dict[str, Any] = {"numbers": self._numbers(belief), "expected": expected}
        return Update(belief, nobody, statistics, **found, approximations=self._doubts(belief))

    def numbers_ahead(
        self, problem: Problem, update: Update[FlowLedger], horizons: Sequence[float]
    ) -> list[Numbers]:
        """The numbers at each horizon, if agents go on arriving at the recent rates."""
        belief, inward = update.belief, self._inward(problem)
        flow, spread = belief.rates * inward, np.zeros(len(inward))
        return [
            self._numbers(self._moved(belief, span, span * flow, spread, spread, FLOW_AHEAD))
            for span in horizons
        ]

    def shared(
        self, belief: FlowLedger, draws: int
    ) -> dict[str, tuple[str, Sequence[str], Tensor]]:
        """Draws of each counter's bias: its expected count for each agent who crosses."""
        count, names = len(belief.rates), belief.channels
        member = torch.from_numpy(softmax(belief.log_weights)).multinomial(draws, True).numpy()
        spread = np.sqrt(belief.covariance.diagonal(0, 1, 2)[member, -count:])
        drawn = belief.mean[member, -count:] + spread * torch.randn(draws, count).numpy()
        return {"bias": ("counter", names, torch.from_numpy(np.exp(drawn)))}

    @property
    def _places(self) -> Places:
        return self.places or Places(["inside"], _everyone)

    @property
    def _prior(self) -> Array:
        widths = np.gradient(np.log(STRETCHES))
        chances = widths * np.exp(-0.5 * (np.log(STRETCHES) / self.stay_spread) ** 2)
        prior: Array = np.tile(chances / chances.sum() + FAR_OFF * (STRETCHES > 2), len(PARTIES))
        return prior / float(prior.sum())

    def _inward(self, problem: Problem) -> Array:
        return np.array([name in self.inward for name in problem.sensor.channels or ()])

    def _stretch(self, belief: FlowLedger) -> float:
        return float(np.exp(softmax(belief.log_weights) @ np.log(STRETCH)))

    def _doubts(self, belief: FlowLedger) -> list[Approximation]:
        long = self._stretch(belief) > max(LONG, math.exp(3 * self.stay_spread))
        if not (long and len(self.stays) and belief.watched > LONG * max(self.stays)):
            return []
        message = (
            f"by time {belief.time:.10g} the counts out no longer follow those in: the stays would "
            f"have to be over {LONG:g} times those that were given. A counter may be stuck or "
            "wrong, and the numbers inside too high; if stays really vary so, raise stay_spread"
        )
        return [Approximation("departures", "stays", belief.time, message)]

    def _started(self, belief: FlowLedger, inward: Array) -> FlowLedger:
        """Those already inside may be as many as the first flows would keep there, or none.

        A filter of far longer stays starts with no more than are credible. Otherwise its vast
        unseen crowd would explain any departures that a faulty count has put out of step.
        """
        flow, stays = (
            max(belief.rates[inward].sum(), belief.rates[~inward].sum()),
            self._stays[belief.stays][0],
        )
        longest = max(2.0, min(math.exp(EARLIEST * self.stay_spread), FIRST_STAY / stays.mean))
        steady = np.outer(STRETCH.clip(max=longest), stays.steady)
        mean, covariance, usual = belief.mean.copy(), belief.covariance.copy(), flow * steady / 2
        size = PHASES + len(inward)
        mean[:, :size] = covariance[:, :size] = covariance[..., :size] = 0
        mean[:, :PHASES] = usual
        each = 0.5 * usual**2 + usual + steady / steady.sum(1, keepdims=True)
        covariance[:, :PHASES, :PHASES] = outer(usual) + diagonal(each)
        return replace(belief, mean=mean, covariance=covariance, started=True, watched=0.0)

    def _moved(
        self,
        belief: FlowLedger,
        span: float,
        coming: Array,
        spread: Array,
        leaving: Array,
        surge: float = 0.0,
    ) -> FlowLedger:
        """A step in which about `coming` arrive by each channel, give or take the share `spread`
        each and `surge` together. Those who leave share the channels as the rates `leaving` do."""
        (stays, sources), count = self._stays[belief.stays], len(coming)
        laws = [stays.over(round(span / stretch, 9)) for stretch in STRETCH]
        onward, arriving = (np.stack(each) for each in zip(*laws, strict=True))
        shares = leaving / max(leaving.sum(), 1e-300)
        # From the phases and having left, to the phases and the unreported.
        into = np.zeros((PHASES + count, PHASES + 1))
        into[:PHASES, :PHASES], into[PHASES:, PHASES] = np.eye(PHASES), shares

        inside, size = belief.mean[:, :PHASES], PHASES + count
        after = np.einsum("bjk,bk->bj", onward, inside) + coming.sum() * arriving
        apart = (onward * inside[:, None]) @ onward.swapaxes(1, 2) + coming.sum() * outer(arriving)
        noise = into @ (PARTY[:, None, None] * (diagonal(after) - apart)) @ into.T
        left = after[:, -1, None, None]
        dealing = np.diag(shares) - np.outer(shares, shares)
        noise[:, PHASES:, PHASES:] += (PARTY[:, None, None] * left + 0.1 * left**2) * dealing
        entering = (arriving @ into.T)[..., None] + np.eye(size)[:, PHASES:]
        doubt = np.diag(coming + (spread * coming) ** 2) + surge**2 * np.outer(coming, coming)
        noise += entering @ doubt @ entering.swapaxes(1, 2)

        change = into @ onward - np.eye(size)[:, :PHASES]
        mean, covariance = belief.mean.copy(), belief.covariance.copy()
        mean[:, :size] += np.einsum("bjk,bk->bj", change, inside) + entering @ coming
        covariance[:, :size] += change @ covariance[:, :PHASES]
        covariance[..., :size] += covariance[..., :PHASES] @ change.swapaxes(1, 2)
        covariance[:, :size, :size] += noise
        covariance[:, size:, size:] += min(DRIFT * span, OWN_BIAS**2) * np.eye(count)
        origins = belief.origins @ onward[:, :PHASES].swapaxes(1, 2)
        origins += (coming @ sources + 1e-9 * sources.mean(0))[:, None] * arriving[:, None, :PHASES]
        return replace(
            belief, mean=mean, covariance=covariance, origins=origins, watched=belief.watched + span
        )

    def _unreported(self, belief: FlowLedger, problem: Problem, seen: Array) -> Numbers | None:
        """Those of the arrivals have seen their counts, and so check nothing."""
        rows, names = PHASES + np.flatnonzero(seen), problem.sensor.channels or ()
        variances = belief.covariance.diagonal(0, 1, 2)[:, rows]
        found = mixed([*compress(names, seen)], belief, belief.mean[:, rows], variances)
        return found if len(rows) else None

    def _numbers(self, belief: FlowLedger) -> Numbers:
        stays, names = self._stays[belief.stays][0], self._places.names
        origins = belief.origins / belief.origins.sum(1, keepdims=True).clip(min=1e-300)
        where = np.einsum("bsk,skp->bkp", origins, stays.where)
        where[..., 0] = 1
        inside, spread = belief.mean[:, :PHASES], belief.covariance[:, :PHASES, :PHASES]
        if not belief.started:  # the model alone
            inside = np.tile(self.rate * stays.steady, (len(STRETCH), 1))
            spread = UNKNOWN_RATE**2 * outer(inside)
        mean = np.einsum("bk,bkp->bp", inside, where)
        placing = np.einsum("bk,bkp->bp", inside, where * (1 - where))
        misfit = (MISFIT * mean * (1 - mean / mean[:, :1].clip(min=1e-300))) ** 2
        variance = (where * (spread @ where)).sum(1) + PARTIES[1] * placing + misfit
        return mixed(names, belief, mean, variance)


def _everyone(state: State) -> Tensor:
    return torch.ones((*state.shape, 1), dtype=torch.bool)
