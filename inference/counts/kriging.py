"""The method for counts of an open population: which counts are kept, and which believed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from inference.cloud import Cloud
from inference.compiled import Array
from inference.contract import Model, Observation, Sensor
from inference.counts.census import Places, channel_numbers, counted_places, log_likelihoods
from inference.counts.design import View
from inference.counts.linear import Counts, LinearEstimate
from inference.counts.response import Response
from inference.counts.survey import Survey
from inference.counts.traffic import Arrivals, Points
from inference.distributions import real
from inference.filtering.forecast import roll_forward
from inference.method import Known, Leg, Method, Problem, Update
from inference.occupancy import Numbers
from inference.particles.smc import LocalSMC
from inference.refusals import refuse_weights
from inference.runtime import seeded
from inference.settings import setting
from inference.tracing.inspection import structure_of

WILD = 8.0  # standard deviations from its forecast, at which a count is not explained
SURE = 1e-6  # the least variance that an error is measured against
MOST_KEPT, FEWEST_EACH = 1024, 4  # counts in all, and for each counter however many there are
FORECAST_DRAWS = 64
JOINING_TIME = 120.0  # over which the rate of newly followed agents is averaged


@dataclass(frozen=True)
class Tallied:
    survey: int
    """The seed of its simulated walks, which are too large for a checkpoint."""
    estimate: LinearEstimate
    doubted: Array
    """The counters whose last count was wild."""
    followed: Any
    """The belief about the agents who are read by name."""
    time: float = -math.inf
    joined: int = 0
    """How many of those have come since the last update."""
    joining: float = 0.0
    """How many come in a unit of time."""
    watched: float = 0.0
    """The weight of the time that `joining` is an average of, from 0 at the start to 1."""
    last_read: Array = field(default_factory=lambda: np.zeros(0))
    """When each of them was last read by name."""


@dataclass(frozen=True, eq=False)
class Kriging:
    """The best linear estimate of the numbers at places, for agents who come and go unnamed.

    It needs a `CountingSensor`. Its cost does not depend on any gap between readings. A wild count
    is set aside; a second in a row replaces all that its counter said before.
    """

    arrivals: Arrivals = field(default_factory=lambda: Arrivals(1.0, level=1.0, surges=0.4))
    """The prior of the rates at which agents come."""
    places: Places | None = None
    """Where to report. By default, at the sensor's channels."""
    most: Array | float = 1e5
    """The number that each place can hold. A count above that is never used."""
    source: str | None = None
    """A discrete site of `start`, each of whose values has an arrival rate of its own."""
    walks: int = setting(8192, offered={"ge": 16, "le": 200_000}, option="particles")
    """How many agents are simulated to learn how the numbers at places move together."""
    history: int = setting(32, offered={"ge": 1, "le": 1024})
    """How many past counts each counter keeps. The older ones are kept further apart."""
    memory: float = setting(math.inf, offered={"ge": 0, "le": 1e9})
    """The age at which a count is forgotten."""
    beside: Method[Any] = field(default_factory=LocalSMC)
    """The method that follows the agents that a second sensor names. It ignores the counts."""
    _surveys: dict[int, Survey] = field(default_factory=dict, init=False, repr=False)

    local: ClassVar[bool] = True
    finds_agents: ClassVar[bool] = True

    def init(self, problem: Problem) -> Tallied:
        refuse_weights(problem, "Kriging")
        counted = counted_places(problem.sensor, "Kriging")
        Response.of(problem.sensor, 0.0)
        with seeded(seed := int(torch.randint(2**62, ()))):
            settings = self.arrivals, self.most, self.walks, self.source
            survey = self._surveys[seed] = Survey(problem, counted, self.places, *settings)
        nothing = LinearEstimate.given(survey.traffic, Counts.none(), -math.inf)
        followed = self.beside.init(_named(problem)) if problem.beside else None
        return Tallied(seed, nothing, np.zeros(0, np.int64), followed)

    def admit(
        self, problem: Problem, belief: Tallied, count: int, known: Known, sight: Observation | None
    ) -> Tallied:
        if not problem.beside:
            raise ValueError("Kriging follows nobody by name without a sensor `beside`")
        followed = self.beside.admit(_named(problem), belief.followed, count, known, sight)
        last_read = np.append(belief.last_read, np.full(count, math.nan))
        return replace(belief, followed=followed, joined=belief.joined + count, last_read=last_read)

    def select(self, belief: Tallied, slots: Tensor) -> Tallied:
        followed = self.beside.select(belief.followed, slots)
        return replace(belief, followed=followed, last_read=belief.last_read[slots.numpy()])

    def predict(self, problem: Problem, belief: Tallied, leg: Leg) -> Tallied:
        if named := leg.observation.beside:
            ahead = replace(leg, observation=named)
            followed = self.beside.predict(_named(problem), belief.followed, ahead)
            belief = replace(belief, followed=followed)
        return replace(belief, time=leg.end)

    def update(
        self, problem: Problem, belief: Tallied, observation: Observation
    ) -> Update[Tallied]:
        survey, time, before = self._surveys[belief.survey], belief.time, belief.estimate
        cloud = Cloud(problem.structure.empty, torch.ones((1, 0), dtype=torch.float64))
        if observation.beside:
            own = self.beside.update(_named(problem), belief.followed, observation.beside)
            read = observation.beside.seen.numpy() | np.isnan(belief.last_read)
            last_read, cloud = np.where(read, time, belief.last_read), own.cloud
            belief = _with_joining(replace(belief, followed=own.belief, last_read=last_read))
        followed = _with_unread(survey, belief, cloud, cloud, 0.0)

        response = Response.of(problem.sensor, time)
        counters = np.flatnonzero(observation.seen.numpy())
        places, values = survey.watched[counters], observation.values.flatten().numpy()[counters]
        ahead, response = survey.numbers(before, time, followed), response.select(counters)
        expected, variance = response.moments(ahead.mean[places], ahead.variance[places])
        impossible = values > response.offset + response.slope.clip(min=1) * survey.most[places]
        # One is added so that no small change is wild, even where nothing was expected.
        far = np.abs(values - expected) > WILD * np.sqrt(variance + 1)
        kept = before.counts.select(before.counts.times >= time - self.memory)
        wild = far & ~impossible & np.isin(counters, kept.counters)
        again = wild & np.isin(counters, belief.doubted)
        used = ~impossible & (~wild | again) & (response.slope != 0)
        doubted = np.union1d(np.setdiff1d(belief.doubted, counters), counters[wild & ~again])

        new = _counts(problem, survey, time, counters[used], values[used], response.select(used))
        kept = kept.select(~np.isin(kept.counters, counters[again])).join(new)
        moments = np.column_stack([followed.mean, followed.variance])[kept.places]
        kept = replace(kept, followed=np.where(kept.times[:, None] == time, moments, kept.followed))
        estimate = LinearEstimate.given(survey.traffic, self._thinned(kept, time), time)

        ordinary, names = used & ~far, [survey.channels[counter] for counter in counters.tolist()]
        squares = np.square((values - expected)[ordinary]) / variance[ordinary].clip(min=SURE)
        statistics = {
            "surprise": float(squares.mean()) if len(squares) else math.nan,
            "unexplained": int((wild | impossible).sum()),
            "busy": estimate.busy,
            "unfinished": survey.unfinished,
        }
        return Update(
            replace(belief, estimate=estimate, doubted=doubted),
            cloud,
            statistics,
            numbers=survey.reported(estimate, time, followed),
            expected=ahead.select(places, names),
            set_aside=[*compress(names, wild | impossible)],
        )

    def numbers_ahead(
        self, problem: Problem, update: Update[Tallied], horizons: Sequence[float]
    ) -> list[Numbers]:
        """The numbers at the places, at each of the `horizons` after an `update`.

        They include those who will have come by then, and be followed by name.
        """
        belief, found = update.belief, []
        survey = self._surveys[belief.survey]
        clouds = [update.cloud] * len(horizons)
        if update.cloud.state.shape[1]:
            clouds = roll_forward(
                problem.model, update.cloud, {}, horizons, FORECAST_DRAWS, 1, False
            )
        for horizon, cloud in zip(horizons, clouds, strict=True):
            followed = _with_unread(survey, belief, update.cloud, cloud, horizon)
            found.append(survey.reported(belief.estimate, belief.time + horizon, followed))
        return found

    def shared(self, belief: Tallied, draws: int) -> dict[str, tuple[str, Sequence[str], Tensor]]:
        """The present arrival rate at each source, per unit of time: `[draws, sources]`."""
        survey = self._surveys[belief.survey]
        rates = np.array(belief.estimate.rates(survey.traffic))
        # The walks may have missed the last sources.
        padded = np.pad(rates, ((0, 0), (0, len(survey.sources) - rates.shape[1])))
        mean, variance = real(padded).clamp(min=1e-9)
        drawn = torch.distributions.Gamma(mean**2 / variance, mean / variance).sample((draws,))
        return {"arrival_rate": ("entrance", survey.sources, drawn)}

    def view(self, model: Model, sensor: Sensor, channels: Sequence[str], ages: Array) -> View:
        """The `View` of counts of these `ages` at these `channels`, in the usual flow."""
        problem = Problem(model, sensor, structure_of(model))
        survey = self._surveys[self.init(problem).survey]
        places = np.repeat(survey.watched[channel_numbers(sensor, channels)], len(ages))
        points, people = Points(np.resize(-ages, len(places)), places), survey.traffic.means[places]
        covariance = survey.traffic.covariance(points, points, busy=1.0)
        return View.through(sensor, channels, covariance, people.reshape(-1, len(ages)))

    def _thinned(self, counts: Counts, time: float) -> Counts:
        """Drop the count whose loss leaves the smallest gap for its age, until few enough stay."""
        counters = np.unique(counts.counters)
        limit = min(self.history, max(FEWEST_EACH, MOST_KEPT // max(1, len(counters))))
        keep = np.ones(len(counts.times), bool)
        for counter in counters:
            while len(rows := np.flatnonzero(keep & (counts.counters == counter))) > limit:
                times = counts.times[rows]
                gaps = (times[2:] - times[:-2]) / (time - times[1:-1])
                keep[rows[1 + gaps.argmin() if len(gaps) else 0]] = False
        return counts.select(keep)


def _named(problem: Problem) -> Problem:
    assert problem.beside
    return Problem(problem.model, problem.beside, problem.structure)


def _with_joining(belief: Tallied) -> Tallied:
    """Neither those who were there at first nor those who are started afresh have just come."""
    gap, joining, watched = belief.time - belief.estimate.time, belief.joining, belief.watched
    if 0 < gap < math.inf:
        weight = -math.expm1(-gap / JOINING_TIME)
        watched += weight * (1 - watched)
        joining += weight / watched * (belief.joined / gap - joining)
    return replace(belief, joined=0, joining=joining, watched=watched)


def _with_unread(
    survey: Survey, belief: Tallied, now: Cloud, then: Cloud, horizon: float
) -> Numbers:
    """The numbers after `horizon` of those who are read by name, or will be.

    A newcomer is counted before being read, and has waited as long as the others have since their
    last readings. To take them for unnamed would count them twice further on.
    """
    here, waits, weights = survey.followed(then.state, then.weights), np.zeros(1), np.ones(1)
    if now.state.shape[1] and (present := now.presence.numpy()).any():
        waits, which = np.unique(belief.time - belief.last_read, return_inverse=True)
        weights = np.bincount(which, present) / present.sum()
    filled = [survey.traffic.filled_after(wait + horizon) for wait in waits]
    coming = belief.joining * weights @ np.array(filled)
    return replace(here, mean=here.mean + coming, variance=here.variance + coming)


def _counts(
    problem: Problem, survey: Survey, time: float, counters: Array, read: Array, response: Response
) -> Counts:
    counts = np.zeros(len(survey.channels))
    counts[counters] = whole = np.floor(read).clip(min=0)
    fewer = log_likelihoods(problem.sensor, real(counts), (counts[None] - 1).clip(min=0), time)
    least = np.where(np.isinf(fewer[0, counters]) & (response.slope <= 1), whole, 0)
    values, noise = (read - response.offset) / response.slope, response.relative_noise()
    times, nobody = np.full(len(read), time), np.zeros((len(read), 2))
    return Counts(times, survey.watched[counters], counters, values, noise, least, nobody)
