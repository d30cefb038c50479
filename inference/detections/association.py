"""The method for detections that name nobody: it opens, follows and closes tracks.

Each track is an agent of a local filter, with a chance of being present. It goes on from the
mixture of all its possible detections, weighed by the correspondence sampler, as in a
track-oriented multi-Bernoulli filter. Mixing pulls neighbours' means together, so an estimate is
given the likeliest matching of its own frame.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from inference.compiled import Array
from inference.contract import Observation
from inference.correspondence.sampler import Sampler, random_source
from inference.detections.detector import Detector, Rates
from inference.detections.matching import MISSED, Candidates, Matchings, committed, sample_matchings
from inference.detections.outlook import Outlook, outlook_type
from inference.detections.tracks import Tracks
from inference.kalman.arrivals import weighted_starts
from inference.method import Known, Leg, Method, Problem, Update
from inference.particles.smc import LocalSMC

CANDIDATES = 8
GATE = 5.0  # root mean square distances of an agent's reading from its mean
LEAST_ODDS = 1e-3
# A track is opened above this chance, and closed when it falls below.
NEGLIGIBLE = 0.05
DRAWS_OF_A_START = 16
LONGEST_GAP_STEPS = 25


@dataclass(frozen=True)
class Verdict:
    """A frame's effect on the tracks, followed by a new track for each of its rows."""

    tracks: Tracks
    kept: Array
    """Whether each is worth following."""
    rows: Array
    """Each one's row in the likeliest matching, or `MISSED`."""
    presence: Array
    """Given that matching."""


@dataclass(frozen=True)
class Associated:
    filtered: Any
    """The local filter's belief, given that each track is present."""
    rates: Rates
    tracks: Tracks = field(default_factory=Tracks)
    named: int = 0
    """The last id that was given."""
    gap: float = 0.0
    """Since the last frame; zero before the first."""


@dataclass(frozen=True)
class Association:
    """Follows readings with no ids, whose rows may be false and may leave agents out.

    Ids count up from 1, and are given to agents when they first become more likely present than
    not; until then an agent's id is empty.
    """

    filter: Method[Any] = field(default_factory=LocalSMC)
    """`LocalSMC` or `LocalUKF`, which follows each track."""
    detector: Detector = field(default_factory=Detector)
    sampler: Sampler = field(default_factory=Sampler)
    commitment: float = 0.3
    """From 0 to 1: how far rivals for a detection go on from the likeliest matching alone."""
    longest_gap: float | None = None
    """A longer gap between frames closes every track. None is 25 of the model's steps."""

    local: ClassVar[bool] = True
    finds_agents: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not 0 <= self.commitment <= 1:
            raise ValueError(f"commitment must be from 0 to 1, not {self.commitment}")

    def init(self, problem: Problem) -> Associated:
        outlook_type(self.filter).check(problem)
        return Associated(self.filter.init(problem), Rates(self.detector))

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
        return replace(belief, filtered=self.filter.predict(problem, belief.filtered, unread))

    def update(
        self, problem: Problem, belief: Associated, observation: Observation
    ) -> Update[Associated]:
        frame, before, rates = observation.values, len(belief.tracks), copy.deepcopy(belief.rates)
        closed = belief.gap > self._longest_gap(problem)
        gap = None if closed or not belief.gap else belief.gap
        arrivals, clutter = rates.begin_frame(frame.numpy(), _law(problem, frame), gap)
        outlook = outlook_type(self.filter)(problem, self.filter, belief.filtered)
        staying = rates.staying(outlook.presence.numpy(), belief.tracks.last_cells)
        detection = rates.detection
        prior = _tallied(rates, *belief.tracks.surviving(*staying))

        rows, near = _nearest(outlook, frame)
        # A row past the frame's end stands for no candidate, and `MISSED` finds it too.
        padded = torch.cat([frame, frame.new_zeros(1, frame.shape[1])])
        densities = outlook.densities(padded[rows])
        expected = (outlook.weights.unsqueeze(-1) * densities).sum(0).numpy()
        unexplained = np.append(arrivals.sum(-1) + clutter, 1)[rows]
        odds = prior.odds_of_detection(detection)[:, None] * expected / unexplained
        candidates = Candidates(rows, np.where(near & (odds > LEAST_ODDS), odds, 0))
        matchings = sample_matchings(self.sampler, candidates, len(frame), random_source())
        matchings = committed(matchings, candidates, self.commitment)
        verdict = _verdict(rates, prior, matchings, frame.numpy(), arrivals, clutter, detection)

        presence = verdict.tracks.presence[:before, None].clip(min=1e-300)
        carried = outlook.updated(padded[rows], densities, matchings.chances / presence)
        chosen = padded[matchings.best[:, None]]
        hit = (matchings.best[:, None] != MISSED).astype(float)
        shown = outlook.updated(chosen, outlook.densities(chosen), hit)
        if len(new := np.flatnonzero(verdict.kept[before:])):
            sight = Observation.on_time(frame[new], True)
            fresh = self.filter.admit(problem, self.filter.init(problem), len(new), {}, sight)
            fresh = self.filter.update(problem, fresh, sight).belief
            carried, shown = outlook.joined(carried, fresh), outlook.joined(shown, fresh)
        slots = np.append(np.flatnonzero(verdict.kept[:before]), before + np.arange(len(new)))
        carried, health = outlook.renewed(self.filter.select(carried, torch.from_numpy(slots)))

        presence, read = verdict.presence[verdict.kept], verdict.rows[verdict.kept]
        tracks = verdict.tracks.select(verdict.kept).named(presence > 0.5, belief.named)
        told = presence > NEGLIGIBLE
        shown = self.filter.select(shown, torch.from_numpy(slots[told]))
        seen = torch.from_numpy(((read != MISSED) & (presence > 0.5))[told])
        ids = [str(number or "") for number in tracks.numbers[told].tolist()]
        tallies = {"tracks": len(tracks), "gaps": int(closed), **rates.statistics()}
        return Update(
            Associated(carried, rates, tracks, int(tracks.numbers.max(initial=belief.named))),
            outlook.cloud(shown, torch.from_numpy(presence[told])),
            {**health, **tallies, **matchings.statistics},
            chains=[{"acceptance_rate": rate} for rate in matchings.acceptance],
            tracks=(ids, Observation.on_time(padded[read[told]], seen)),
        )

    def _longest_gap(self, problem: Problem) -> float:
        return self.longest_gap or LONGEST_GAP_STEPS * problem.model.time_step


def _verdict(
    rates: Rates,
    prior: Tracks,
    matchings: Matchings,
    frame: Array,
    arrivals: Array,
    clutter: float,
    detection: float,
) -> Verdict:
    """Update each track's presence, and the rates."""
    cells, best = rates.cells_of(frame), matchings.best
    arrived = matchings.spare * arrivals.sum(-1) / (arrivals.sum(-1) + clutter)
    old = _tallied(rates, *prior.after(matchings.chances.sum(-1), detection))
    new = _tallied(rates, *Tracks.opened(arrived, arrivals, cells))
    rates.end_frame(len(frame))
    last_cells = np.where(best == MISSED, old.last_cells, np.append(cells, 0)[best])
    tracks = replace(old, last_cells=last_cells).joined(new)

    every_row = np.arange(len(frame))
    rows = np.append(best, np.where(np.isin(every_row, best), MISSED, every_row))
    real = np.append(1 - matchings.spare + arrived, 0)
    unread = np.append(prior.if_missed(detection), np.zeros(len(frame)))
    presence = np.where(rows == MISSED, unread, real[rows])
    # However rare arrivals have been, one that goes on being detected must get a track.
    rising = np.append(old.presence > prior.presence, matchings.spare > 0.5)
    kept = (tracks.presence > NEGLIGIBLE) | rising | (presence > 0.5)
    return Verdict(tracks, kept, rows, presence)


def _tallied(rates: Rates, tracks: Tracks, changes: Array) -> Tracks:
    rates.add(changes, tracks.first_cells, tracks.last_cells)
    return tracks


def _law(problem: Problem, frame: Tensor) -> Array:
    """The model's density of a first reading at each row."""
    if not len(frame):
        return np.zeros(0)
    shape, sight = (DRAWS_OF_A_START, len(frame)), Observation.on_time(frame, True)
    return weighted_starts(problem, shape, {}, {}, sight)[1].exp().mean(0).numpy()


def _nearest(outlook: Outlook[Any], frame: Tensor) -> tuple[Array, Array]:
    """The rows nearest to each agent's expected reading, and which of them are within its gate."""
    centres, reach = outlook.extent()
    distances, rows = KDTree(frame.numpy()).query(centres.numpy(), [*range(1, CANDIDATES + 1)])
    return rows, distances < GATE * reach.numpy()[:, None]
