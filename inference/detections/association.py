"""The method for detections that name nobody: it opens, follows and closes tracks.

Each track is an agent of a local filter, with a chance of being present. It goes on from the
mixture of all its possible detections, weighed by the correspondence sampler, as in a
track-oriented multi-Bernoulli filter. Mixing pulls neighbours' means together, so an estimate is
given the likeliest matching of its own frame.
"""

import copy
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from inference.compiled import Array
from inference.contract import Observation
from inference.correspondence.sampler import Sampler, random_source
from inference.detections.detector import Detector, Rates, Tally
from inference.detections.fixtures import Sighting, fixtures
from inference.detections.frame import Frame
from inference.detections.learning import SensorEstimate
from inference.detections.matching import MISSED, committed, weigh_matchings
from inference.detections.outlook import outlook_type
from inference.detections.sensing import Sensing, rate_priors
from inference.detections.tracks import Tracks
from inference.method import Known, Leg, Method, Problem, Update
from inference.particles.smc import LocalSMC
from inference.settings import Configurable, setting
from inference.shared import holding

# A track is opened above this chance, and closed below it. One with an id may only be hidden.
NEGLIGIBLE, FORGOTTEN = 0.05, 0.002


@dataclass(frozen=True)
class Associated:
    filtered: Any
    """The local filter's belief, given that each track is present."""
    rates: Rates
    learned: SensorEstimate
    tracks: Tracks
    named: int = 0
    """The last id that was given."""
    gap: float = 0.0
    """Since the last frame; zero before the first."""
    sightings: dict[int, Sighting] = field(default_factory=dict)


@dataclass(frozen=True)
class Association(Configurable):
    """Follows readings with no ids, whose rows may be false and may leave agents out.

    Ids count up from 1, and are given to agents when they first become more likely present than
    not; until then an agent's id is empty.
    """

    filter: Method[Any] = field(default_factory=LocalSMC)
    """`LocalSMC` or `LocalUKF`, which follows each track."""
    detector: Detector = field(default_factory=Detector)
    sampler: Sampler = field(default_factory=Sampler)
    commitment: float = setting(0.3, ge=0, le=1)
    """From 0 to 1: how far tracks go on from the likeliest matching, and not from all of them."""
    longest_gap: float | None = setting(None, offered={"gt": 0})
    """A longer gap between frames closes every track. None is `longest_gap_steps` steps."""
    longest_gap_steps: ClassVar[int] = 25

    _sensings: list[Sensing] = field(default_factory=list, init=False, repr=False, compare=False)

    local: ClassVar[bool] = True
    finds_agents: ClassVar[bool] = True

    def init(self, problem: Problem) -> Associated:
        sensing, _ = self._sensing(problem), outlook_type(self.filter)
        sensing.check()
        learned, axes = (
            SensorEstimate.at_first(sensing.sensor),
            problem.structure.empty[sensing.field].shape[-1],
        )
        stakes = np.zeros((0, len(Tally) + len(learned.offsets)))
        tracks, _ = Tracks.opened(np.zeros(0), stakes, np.zeros(0, np.int64), np.zeros((0, axes)))
        rates = Rates(self.detector, rate_priors(sensing.sensor))
        return Associated(self.filter.init(sensing.problem), rates, learned, tracks)

    def admit(
        self, problem: Problem, belief: Any, count: int, known: Known, sight: Observation | None
    ) -> Associated:
        raise ValueError("Association opens its own tracks")

    def select(self, belief: Associated, slots: Tensor) -> Associated:
        filtered = self.filter.select(belief.filtered, slots)
        return replace(belief, filtered=filtered, tracks=belief.tracks.select(slots.numpy()))

    def predict(self, problem: Problem, belief: Associated, leg: Leg) -> Associated:
        belief = replace(belief, gap=leg.end - leg.start)
        if belief.gap > self._longest_gap(problem):
            belief = self.select(belief, torch.zeros(0, dtype=torch.long))
        nothing = torch.zeros(len(belief.tracks), leg.observation.values.shape[1])
        start = leg.start if len(belief.tracks) else leg.end
        unread = Leg(start, leg.end, {}, Observation.on_time(nothing, False), False)
        moved = self.filter.predict(self._sensing(problem).problem, belief.filtered, unread)
        return replace(belief, filtered=moved)

    def update(
        self, problem: Problem, belief: Associated, observation: Observation
    ) -> Update[Associated]:
        sensing, values = self._sensing(problem), observation.values
        scores = (
            np.full(len(values), np.nan)
            if observation.scores is None
            else observation.scores.numpy()
        )
        learned = belief.learned.shown(values.numpy(), scores)
        with holding(held := learned.values(sensing.sensor)):
            update = self._update(
                sensing, replace(belief, learned=learned), values, learned.ranks(scores)
            )
        return replace(update, held=held)

    def _update(
        self, sensing: Sensing, belief: Associated, values: Tensor, ranks: Array
    ) -> Update[Associated]:
        before, rates, problem = len(belief.tracks), copy.deepcopy(belief.rates), sensing.problem
        closed = belief.gap > self._longest_gap(problem)
        gap = None if closed or not belief.gap else belief.gap
        kind, dt = outlook_type(self.filter), gap or problem.model.time_step
        outlook = kind(sensing, self.filter, belief.filtered, dt)
        frame = Frame(outlook, belief.tracks, rates, belief.learned, values, ranks, gap)
        matchings = weigh_matchings(self.sampler, frame.candidates, len(values), random_source())
        matchings = committed(matchings, frame.candidates, self.commitment)
        verdict = frame.verdict(matchings)

        tracks, offered = verdict.tracks, frame.padded[frame.candidates.rows]
        alive = (tracks.presence + tracks.phantom)[:before, None].clip(min=1e-300)
        carried = outlook.updated(offered, frame.densities, matchings.chances / alive)
        chosen = frame.padded[matchings.best[:, None]]
        hit = (matchings.best[:, None] != MISSED).astype(float)
        shown = outlook.updated(chosen, outlook.densities(chosen), hit)
        least = np.where(tracks.numbers, FORGOTTEN, NEGLIGIBLE)
        kept = (tracks.presence > least) | verdict.promising | (verdict.presence > 0.5)
        if len(new := np.flatnonzero(kept[before:])):
            sight = Observation.on_time(values[new], True)
            nobody = self.filter.select(carried, torch.zeros(0, dtype=torch.long))
            fresh = self.filter.admit(problem, nobody, len(new), {}, sight)
            fresh = self.filter.update(problem, fresh, sight).belief
            if not sensing.plain:
                fresh = kind(sensing, self.filter, fresh, dt).placed(values[new])
            carried, shown = outlook.joined(carried, fresh), outlook.joined(shown, fresh)
        slots = np.append(np.flatnonzero(kept[:before]), before + np.arange(len(new)))
        carried, health = outlook.renewed(self.filter.select(carried, torch.from_numpy(slots)))

        presence, read = verdict.presence[kept], verdict.rows[kept]
        tracks, numbers = tracks.select(kept).named(
            presence > 0.5, belief.named, sensing.sensor.overlap
        )
        told = presence > NEGLIGIBLE
        shown = self.filter.select(shown, torch.from_numpy(slots[told]))
        seen = torch.from_numpy(((read != MISSED) & (presence > 0.5))[told])
        ids = [str(number or "") for number in numbers[told].tolist()]
        tallies = {"tracks": len(tracks), "gaps": int(closed), **rates.statistics()}
        named = int(numbers.max(initial=belief.named))
        rows = zip(numbers.tolist(), read.tolist(), strict=True)
        places = {n: values.numpy()[row] for n, row in rows if n and row != MISSED}
        sightings, doubts = fixtures(sensing.sensor, belief.sightings, belief.gap, places)
        return Update(
            Associated(carried, rates, verdict.learned, tracks, named, sightings=sightings),
            outlook.cloud(shown, torch.from_numpy(presence[told])),
            {**health, **tallies, **matchings.statistics},
            chains=[{"acceptance_rate": rate} for rate in matchings.acceptance],
            tracks=(ids, Observation.on_time(frame.padded[read[told]], seen)),
            approximations=doubts,
        )

    def _sensing(self, problem: Problem) -> Sensing:
        """Kept from one frame to the next, since it takes a trial of the model."""
        if not self._sensings or self._sensings[0].given is not problem:
            self._sensings[:] = [Sensing(problem)]
        return self._sensings[0]

    def _longest_gap(self, problem: Problem) -> float:
        return self.longest_gap or self.longest_gap_steps * problem.model.time_step
