"""The online loop for detections that name nobody: it opens, follows and closes tracks.

Each track is an agent of a local filter, with a chance of being present. It goes on from the
mixture of all its possible detections, weighed by the correspondence sampler, as in the
track-oriented multi-Bernoulli filter of Williams 2015. Mixing pulls neighbours' means together,
so an estimate is given the likeliest matching of its own frame.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from inference.arrivals import weighted_starts
from inference.compiled import Array
from inference.contract import Model, Observation, Reading, Sensor
from inference.detector import Detector, Rates, Tally
from inference.errors import ModelError
from inference.estimate import Estimate
from inference.matching import MISSED, MatchingSampler, Options, likeliest
from inference.method import Leg, Method
from inference.outlook import Outlook, outlook_type
from inference.tracker import Tracker

CANDIDATES = 8
GATE = 5.0  # root mean square distances of an agent's reading from its mean
LEAST_ODDS = 1e-3
# A track is opened above this chance, and closed when it falls below.
NEGLIGIBLE = 0.01
# Each frame, a track may end for a reason that the model lacks. Else none could be doubted.
UNFORESEEN_END = 1e-3
DRAWS_OF_A_START = 16
LONGEST_GAP_STEPS = 25


@dataclass(frozen=True)
class Tracks:
    """What is kept beside the filter's belief, by slot."""

    presence: Array = field(default_factory=lambda: np.zeros(0))
    stakes: Array = field(default_factory=lambda: np.zeros((0, len(Tally))))
    cells: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    """Where each was first detected."""
    numbers: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    """Its id, or zero if it has never been likely enough to need one."""

    def select(self, slots: Array) -> Tracks:
        return Tracks(*(getattr(self, each.name)[slots] for each in fields(self)))

    def joined(self, others: Tracks) -> Tracks:
        names = [each.name for each in fields(self)]
        return Tracks(*(np.concatenate([getattr(self, n), getattr(others, n)]) for n in names))

    def surviving(self, chance: Array) -> Tracks:
        presence = self.presence * chance * (1 - UNFORESEEN_END)
        # Being absent now includes having been present until just now.
        stakes = self.stakes * ((1 - self.presence) / (1 - presence))[:, None]
        return replace(self, presence=presence, stakes=stakes)

    def after(self, detected: Array, detection: float) -> tuple[Tracks, Array]:
        """Given each one's chance of having been detected. Also the changes to the tallies."""
        presence = (detected + (1 - detected) * self.if_missed(detection)).clip(max=1)
        events = np.zeros_like(self.stakes)
        events[:, Tally.HITS], events[:, Tally.MISSES] = detected, presence - detected
        changes = events + (presence - self.presence)[:, None] * self.stakes
        stakes = self.stakes + events / presence.clip(min=1e-300)[:, None]
        return replace(self, presence=presence, stakes=stakes), changes

    def if_missed(self, detection: float) -> Array:
        return self.presence * (1 - detection) / (1 - self.presence * detection)


class AnonymousTracker(Tracker):
    """A `Tracker` for readings with no ids, whose rows may be false and may leave agents out.

    `method` is `LocalSMC` or `LocalUKF`. Ids count up from 1, and are given to agents when they
    first become more likely present than not; until then an agent's id is empty. After a gap
    longer than `longest_gap`, every track is closed.
    """

    def __init__(
        self,
        model: Model,
        sensor: Sensor,
        method: Method[Any],
        detector: Detector | None = None,
        sampler: MatchingSampler | None = None,
        *,
        longest_gap: float | None = None,
        seed: int = 0,
    ) -> None:
        if sensor.measures is None or sensor.channels is not None:
            raise ModelError(
                f"detections are of a field, but {type(sensor).__name__} measures none"
            )
        self._outlook = outlook_type(method)
        super().__init__(model, sensor, method, seed=seed)
        self._sampler = sampler or MatchingSampler()
        self._longest_gap = longest_gap or LONGEST_GAP_STEPS * model.time_step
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
        if self._gap > self._longest_gap:
            self._beliefs, self._tracks, self._gap = [self._nobody], Tracks(), None

    def _advance(self, reading: Reading) -> None:
        count = len(self._tracks.presence)
        unread = _observation(reading.values.new_zeros(count, reading.values.shape[1]), False)
        leg = Leg(self._time if count else reading.time, reading.time, {}, unread, False)
        self._each(lambda belief: self._method.predict(self._problem, belief, leg))
        self._time = reading.time

    def _correct(self, reading: Reading) -> Estimate:
        frame, detection = reading.values, self.rates.detection
        arrivals, clutter = self.rates.begin_frame(frame.numpy(), self._law(frame), self._gap)
        unexplained = arrivals.sum(-1) + clutter
        outlook = self._outlook(self._problem, self._method, self._beliefs[0])
        before = self._tracks.surviving(outlook.presence.numpy())

        rows, near = _candidates(outlook, frame)
        values = torch.cat([frame, frame.new_zeros(1, frame.shape[1])])[rows]
        densities = outlook.densities(values)
        expected = (outlook.weights.unsqueeze(-1) * densities).sum(0).numpy()
        seen = before.presence * detection
        odds = (seen / (1 - seen))[:, None] * expected / np.append(unexplained, 1)[rows]
        options = Options.of(rows, np.where(near & (odds > LEAST_ODDS), odds, 0))
        random = np.random.default_rng(int(torch.randint(2**62, ())))
        matchings, best = self._sampler.sample(options, random), likeliest(options)

        chances = matchings.chances[:, 1:]
        tracks, changes = before.after(chances.sum(-1), detection)
        given_present = torch.from_numpy(chances / tracks.presence.clip(min=1e-300)[:, None])
        carried = outlook.updated(values, densities, given_present)
        chosen = (
            torch.arange(len(best))[:, None],
            torch.from_numpy(best - 1).clamp(min=0)[:, None],
        )
        hit = torch.from_numpy(best != MISSED)
        shown = outlook.updated(values[chosen], densities[:, *chosen], hit.double()[:, None])

        spare = 1 - np.bincount(rows.ravel(), chances.ravel(), len(frame) + 1)[:-1].clip(max=1)
        first = arrivals.sum(-1) / unexplained
        kinds = np.pad(arrivals / arrivals.sum(-1, keepdims=True), ((0, 0), (0, 2)))
        born = Tracks(
            spare * first, kinds, self.rates.cells_of(frame.numpy()), np.zeros(len(frame), np.int64)
        )
        tracks = tracks.joined(born)
        self.rates.end_frame(
            len(frame), np.concatenate([changes, born.presence[:, None] * kinds]), tracks.cells
        )

        taken = options.detections[np.arange(len(best)), best]
        left = ~np.isin(np.arange(len(frame)), taken)
        real = np.append(1 - spare * (1 - first), 1)
        presence = np.concatenate(
            [np.where(hit, real[taken], before.if_missed(detection)), left * real[:-1]]
        )
        rising = np.concatenate([tracks.presence[: len(best)] > before.presence, spare > 0.5])
        kept = (tracks.presence > NEGLIGIBLE) | rising | (presence > 0.5)
        if len(new := np.flatnonzero(kept[len(best) :])):
            sight = _observation(frame[new], True)
            fresh = self._method.admit(self._problem, self._nobody, len(new), {}, sight)
            fresh = self._method.update(self._problem, fresh, sight).belief
            carried, shown = outlook.joined(carried, fresh), outlook.joined(shown, fresh)
        slots = torch.from_numpy(np.flatnonzero(np.append(kept[: len(best)], [True] * len(new))))
        carried, shown = self._method.select(carried, slots), self._method.select(shown, slots)
        tracks, presence = tracks.select(kept), presence[kept]
        unnamed = (tracks.numbers == 0) & (presence > 0.5)
        self._tracks = replace(
            tracks, numbers=tracks.numbers + unnamed * (self._named + unnamed.cumsum())
        )
        self._named += int(unnamed.sum())
        carried, statistics = outlook.renewed(carried)
        self._beliefs = [carried]
        cloud = outlook.cloud(shown, torch.from_numpy(presence))
        read = torch.cat([values[chosen].squeeze(1), frame])[kept]
        observation = _observation(read, np.append(hit, left)[kept] & (presence > 0.5))
        ids = [str(number or "") for number in self._tracks.numbers.tolist()]
        statistics = {
            **statistics,
            **matchings.statistics,
            "detection": self.rates.detection,
            "clutter": self.rates.clutter,
            "tracks": len(ids),
        }
        return Estimate(reading.time, ids, cloud, observation, [cloud], [statistics], [], 0)

    def _law(self, frame: Tensor) -> Array:
        """The model's density of a first reading at each row."""
        if not len(frame):
            return np.zeros(0)
        shape = (DRAWS_OF_A_START, len(frame))
        _, log_weights = weighted_starts(self._problem, shape, {}, {}, _observation(frame, True))
        return log_weights.exp().mean(0).numpy()


def _candidates(outlook: Outlook[Any], frame: Tensor) -> tuple[Array, Array]:
    """The rows nearest to each agent's expected reading, and which of them are within its gate."""
    centres, reach = outlook.extent()
    distances, rows = KDTree(frame.numpy()).query(centres.numpy(), [*range(1, CANDIDATES + 1)])
    return rows, distances < GATE * reach.numpy()[:, None]


def _observation(values: Tensor, seen: Array | bool) -> Observation:
    on_time = values.new_zeros(len(values))
    return Observation(values, torch.as_tensor(seen).expand(len(values)), on_time, on_time)
