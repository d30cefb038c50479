"""The online loop for detections that name nobody: it opens, follows and closes tracks.

Each track is an agent of a local filter, with a chance of being present. It goes on from the
mixture of all its possible detections, weighed by the correspondence sampler, as in a
track-oriented multi-Bernoulli filter. Mixing pulls neighbours' means together, so an estimate is
given the likeliest matching of its own frame.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from inference.compiled import Array
from inference.contract import Model, Observation, Reading, Sensor
from inference.correspondence.sampler import Sampler
from inference.detections.detector import Detector, Rates
from inference.detections.matching import MISSED, Candidates, Matchings, committed, sample_matchings
from inference.detections.outlook import Outlook, outlook_type
from inference.detections.tracks import Tracks
from inference.errors import ModelError
from inference.estimate import Estimate
from inference.kalman.arrivals import weighted_starts
from inference.method import Leg, Method
from inference.tracker import Tracker

CANDIDATES = 8
GATE = 5.0  # root mean square distances of an agent's reading from its mean
LEAST_ODDS = 1e-3
# A track is opened above this chance, and closed when it falls below.
NEGLIGIBLE = 0.05
COMMITMENT = 0.3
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


class AnonymousTracker(Tracker):
    """A `Tracker` for readings with no ids, whose rows may be false and may leave agents out.

    `method` is `LocalSMC` or `LocalUKF`. Ids count up from 1, and are given to agents when they
    first become more likely present than not; until then an agent's id is empty. After a gap
    longer than `longest_gap`, every track is closed. `commitment`, from 0 to 1, is how far
    neighbours that compete for detections go on from the likeliest matching alone.
    """

    def __init__(
        self,
        model: Model,
        sensor: Sensor,
        method: Method[Any],
        detector: Detector | None = None,
        sampler: Sampler | None = None,
        *,
        commitment: float = COMMITMENT,
        longest_gap: float | None = None,
        seed: int = 0,
    ) -> None:
        if sensor.measures is None or sensor.channels is not None:
            raise ModelError(
                f"detections are of a field, but {type(sensor).__name__} measures none"
            )
        if not 0 <= commitment <= 1:
            raise ValueError(f"commitment must be from 0 to 1, not {commitment}")
        self._outlook = outlook_type(method)
        super().__init__(model, sensor, method, seed=seed)
        self._sampler, self._commitment = sampler or Sampler(), commitment
        self.longest_gap = longest_gap or LONGEST_GAP_STEPS * model.time_step
        self._nobody = self._beliefs[0]
        self._tracks, self._named = Tracks(), 0
        self._gap: float | None = None
        self.rates = Rates(detector or Detector())

    def update(self, reading: Reading) -> Estimate:
        """Take in the next frame, which may be empty. Its ids are ignored."""
        return super().update(replace(reading, ids=[*map(str, range(len(reading.values)))]))

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {
            "tracks": (self._tracks, self._named, copy.deepcopy(self.rates))
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        super().restore(snapshot)
        self._tracks, self._named, self.rates = copy.deepcopy(snapshot["tracks"])

    def _give_up(self, time: float) -> None:
        self._gap = time - self._time
        if self._gap > self.longest_gap:
            self._beliefs, self._tracks, self._gap = [self._nobody], Tracks(), None

    def _advance(self, reading: Reading) -> None:
        count = len(self._tracks)
        unread = _observation(reading.values.new_zeros(count, reading.values.shape[1]), False)
        leg = Leg(self._time if count else reading.time, reading.time, {}, unread, False)
        self._each(lambda belief: self._method.predict(self._problem, belief, leg))
        self._time = reading.time

    def _correct(self, reading: Reading) -> Estimate:
        frame, before = reading.values, len(self._tracks)
        arrivals, clutter = self.rates.begin_frame(frame.numpy(), self._law(frame), self._gap)
        outlook = self._outlook(self._problem, self._method, self._beliefs[0])
        staying = self.rates.staying(outlook.presence.numpy(), self._tracks.last_cells)
        detection = self.rates.detection
        prior = self._tallied(*self._tracks.surviving(*staying))

        rows, near = _nearest(outlook, frame)
        # A row past the frame's end stands for no candidate, and `MISSED` finds it too.
        padded = torch.cat([frame, frame.new_zeros(1, frame.shape[1])])
        densities = outlook.densities(padded[rows])
        expected = (outlook.weights.unsqueeze(-1) * densities).sum(0).numpy()
        unexplained = np.append(arrivals.sum(-1) + clutter, 1)[rows]
        odds = prior.odds_of_detection(detection)[:, None] * expected / unexplained
        candidates = Candidates(rows, np.where(near & (odds > LEAST_ODDS), odds, 0))
        random = np.random.default_rng(int(torch.randint(2**62, ())))
        matchings = sample_matchings(self._sampler, candidates, len(frame), random)
        matchings = committed(matchings, candidates, self._commitment)
        verdict = self._verdict(prior, matchings, frame.numpy(), arrivals, clutter, detection)

        presence = verdict.tracks.presence[:before, None].clip(min=1e-300)
        carried = outlook.updated(padded[rows], densities, matchings.chances / presence)
        chosen = padded[matchings.best[:, None]]
        hit = (matchings.best[:, None] != MISSED).astype(float)
        shown = outlook.updated(chosen, outlook.densities(chosen), hit)
        if len(new := np.flatnonzero(verdict.kept[before:])):
            sight = _observation(frame[new], True)
            fresh = self._method.admit(self._problem, self._nobody, len(new), {}, sight)
            fresh = self._method.update(self._problem, fresh, sight).belief
            carried, shown = outlook.joined(carried, fresh), outlook.joined(shown, fresh)
        slots = np.append(np.flatnonzero(verdict.kept[:before]), before + np.arange(len(new)))
        carried, health = outlook.renewed(self._method.select(carried, torch.from_numpy(slots)))

        presence, read = verdict.presence[verdict.kept], verdict.rows[verdict.kept]
        tracks = verdict.tracks.select(verdict.kept).named(presence > 0.5, self._named)
        self._beliefs, self._tracks = [carried], tracks
        self._named = int(tracks.numbers.max(initial=self._named))

        told = presence > NEGLIGIBLE
        shown = self._method.select(shown, torch.from_numpy(slots[told]))
        cloud = outlook.cloud(shown, torch.from_numpy(presence[told]))
        observation = _observation(padded[read[told]], ((read != MISSED) & (presence > 0.5))[told])
        ids = [str(number or "") for number in tracks.numbers[told].tolist()]
        rates = {"detection": self.rates.detection, "clutter": self.rates.clutter}
        shared = {**health, **rates, "tracks": len(tracks)}
        statistics = [shared | chain for chain in matchings.statistics]
        return Estimate(reading.time, ids, cloud, observation, [cloud], statistics, [], 0)

    def _verdict(
        self,
        prior: Tracks,
        matchings: Matchings,
        frame: Array,
        arrivals: Array,
        clutter: float,
        detection: float,
    ) -> Verdict:
        """Update each track's presence, and the rates."""
        cells, best = self.rates.cells_of(frame), matchings.best
        arrived = matchings.spare * arrivals.sum(-1) / (arrivals.sum(-1) + clutter)
        old = self._tallied(*prior.after(matchings.chances.sum(-1), detection))
        new = self._tallied(*Tracks.opened(arrived, arrivals, cells))
        self.rates.end_frame(len(frame))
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

    def _tallied(self, tracks: Tracks, changes: Array) -> Tracks:
        self.rates.add(changes, tracks.first_cells, tracks.last_cells)
        return tracks

    def _law(self, frame: Tensor) -> Array:
        """The model's density of a first reading at each row."""
        if not len(frame):
            return np.zeros(0)
        shape = (DRAWS_OF_A_START, len(frame))
        _, log_weights = weighted_starts(self._problem, shape, {}, {}, _observation(frame, True))
        return log_weights.exp().mean(0).numpy()


def _nearest(outlook: Outlook[Any], frame: Tensor) -> tuple[Array, Array]:
    """The rows nearest to each agent's expected reading, and which of them are within its gate."""
    centres, reach = outlook.extent()
    distances, rows = KDTree(frame.numpy()).query(centres.numpy(), [*range(1, CANDIDATES + 1)])
    return rows, distances < GATE * reach.numpy()[:, None]


def _observation(values: Tensor, seen: Array | bool) -> Observation:
    on_time = values.new_zeros(len(values))
    return Observation(values, torch.as_tensor(seen).expand(len(values)), on_time, on_time)
