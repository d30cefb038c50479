"""One frame set against the tracks: the odds of each pair, and what follows from the matchings."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from inference.compiled import Array
from inference.contract import Observation
from inference.detections.detector import SUREST_DETECTION, Rates, Tally
from inference.detections.learning import SensorEstimate, slopes
from inference.detections.matching import MISSED, Candidates, Matchings
from inference.detections.outlook import Outlook, Reach
from inference.detections.tracks import TINY, Tracks
from inference.distributions import real
from inference.errors import ModelError, blaming
from inference.kalman.arrivals import weighted_starts
from inference.shared import holding

CANDIDATES = 8
GATE = 5.0  # root mean square distances of an agent's reading from its mean
LEAST_ODDS, FIRM_ODDS = 1e-3, 10.0
DRAWS_OF_A_START = 16
LEAST_TEACHING = 0.02  # a pair with a lower chance is not learned from
# The error is learned from each of the first frames, and then from one in so many, for speed.
FIRST_LESSONS, LATER_LESSONS = 150, 3
# How likely a track is to have lost its agent to a new one, though it has a detection of its own.
ASTRAY = 0.1
# How often an agent strays from the forecast, for each `overlap` of time, and in a frame at most.
STRAYING, MOST_STRAYING = 2.0, 0.2
STRAY_TAILS = 5.0  # the degrees of freedom of how far it strays
# A younger track may be clutter, so its end says nothing of the place. The age is in frames.
SETTLED_AGE, SURE = 2.5, 0.9
REPEAT_VARIANCE = 0.7  # of a false detection about its last place, in the sensor's noise squared


@dataclass(frozen=True)
class FrameEffect:
    """A frame's effect on the tracks, followed by a new track for each of its rows."""

    tracks: Tracks
    promising: Array
    """Whether each is worth following, however unlikely it is so far."""
    rows: Array
    """Each one's row in the likeliest matching, or `MISSED`."""
    presence: Array
    """Given that matching."""
    learned: SensorEstimate


class Frame:
    """It changes `rates` in place. A `gap` of None starts afresh."""

    def __init__(
        self,
        outlook: Outlook[Any],
        tracks: Tracks,
        rates: Rates,
        learned: SensorEstimate,
        values: Tensor,
        ranks: Array,
        gap: float | None,
    ) -> None:
        self.outlook, self.rates, self.learned, self.values = outlook, rates, learned, values
        self.sensor, self.numbers = outlook.sensing.sensor, len(learned.offsets)
        self.bank, self.gradient = learned.values(self.sensor, bank=True), np.zeros(self.numbers)
        # A row past the frame's end stands for no candidate, and `MISSED` finds it too.
        self.padded = torch.cat([values, values.new_zeros(1, values.shape[1])])
        self.arrivals, even = rates.begin_frame(values.numpy(), gap)
        clutter = np.full(len(values), even)
        with holding(self.bank), blaming(self.sensor, "falseness"):
            ratios = self.sensor.falseness(real(np.nan_to_num(ranks))[None]) * real(
                np.isfinite(ranks)
            )
        self.of_false, falseness = slopes(ratios, self.numbers), ratios[0].exp().numpy()

        self.detection, self.of_hit, self.of_miss = self._detection(tracks)
        steps = outlook.dt / outlook.sensing.problem.model.time_step
        tracks = self._surviving(tracks, steps)
        lingering = self.sensor.lingering(outlook.dt)
        self.prior = replace(tracks, phantom=tracks.phantom * rates.lingering(lingering))
        rates.foreseen_repeats += lingering * float(tracks.phantom.sum())

        self.centres, self.spreads = outlook.extent()
        distances, rows = KDTree(values.numpy()).query(self.centres, [*range(1, CANDIDATES + 1)])
        near = distances < GATE * self.spreads.diagonal(0, -2, -1).sum(-1, True).sqrt().numpy()
        self.densities = outlook.densities(offered := self.padded[rows])
        expected = (outlook.weights.unsqueeze(-1) * self.densities).sum(0).numpy()
        self.doubles = np.zeros(len(values))
        if self.sensor.doubling and (seen := tracks.presence * (1 - tracks.missed)).sum() > 0.5:
            about = Reach(self.centres, self.sensor.doubling**2 * self.spreads, None)
            beside = seen[:, None] / seen.sum() * about.log_densities(offered).exp().numpy()
            doubles = np.bincount(rows.ravel(), beside.ravel(), len(values))[: len(values)]
            doubles = doubles * rates.doubling * rates.clutter
            clutter = (1 - rates.doubling) * clutter + doubles
            self.doubles = doubles / (clutter + TINY)
        agent = (self.prior.presence * self.detection)[:, None] * expected
        again, by_score = expected, np.append(falseness, 1)[rows]
        # A false detection stays where it is, unless it is the double of someone who moves.
        # One with a low score may be of something else that moves, such as a shadow.
        if lingering and self.sensor.noise:
            error = torch.eye(values.shape[1]) * REPEAT_VARIANCE * self.sensor.noise**2
            still = Reach(real(tracks.last_places), error, real(STRAY_TAILS)).log_densities(offered)
            moving = np.where(by_score > 1, 1, rates.doubling)
            again = moving * expected + (1 - moving) * still.exp().numpy()
        either = agent + self.prior.phantom[:, None] * by_score * again
        self.genuine = agent / (either + TINY)
        odds = either / self.prior.unseen(self.detection)[:, None]
        # The model's law is dear. In a video, whoever arrives soon makes a row that nobody claims.
        claims = odds / np.append(self.arrivals[:, 1:].sum(-1) + clutter * falseness, np.inf)[rows]
        claimed = set(rows[np.arange(len(rows)), claims.argmax(1)][claims.max(1) > FIRM_ODDS])
        self.arrivals[:, 0] *= 0 if steps < 0.5 and len(claimed) == len(values) else self._law()
        self.unexplained = self.arrivals.sum(-1) + clutter * falseness
        odds = odds / np.append(self.unexplained, 1)[rows]
        self.candidates = Candidates(rows, np.where(near & (odds > LEAST_ODDS), odds, 0))

    def verdict(self, matchings: Matchings) -> FrameEffect:
        """Update each track's presence, the rates, and what the sensor has learned."""
        prior, best, spare, dt = self.prior, matchings.best, matchings.spare, self.outlook.dt
        frame, hit = self.values.numpy(), best != MISSED
        cells = self.rates.cells_of(frame)
        chances = matchings.chances * self.genuine
        false = (matchings.chances - chances).sum(-1)
        old = self._tallied(
            *prior.after(chances.sum(-1), false, self.detection, (self.of_hit, self.of_miss))
        )
        old = replace(
            old,
            last_places=np.where(hit[:, None], self.centres, old.last_places),
            silence=np.where(hit, 0, old.silence + dt),
            age=old.age + dt,
        )

        arriving = self.arrivals.sum(-1)
        arrived, stakes = spare * arriving / self.unexplained, np.zeros((len(frame), len(Tally)))
        stakes[:, : Tally.HITS] = self.arrivals / arriving[:, None]
        new = self._tallied(
            *Tracks.opened(arrived, np.hstack([stakes, -self.of_false]), cells, frame)
        )
        new = replace(new, phantom=(spare - arrived).clip(min=0))
        if hit.sum() < len(frame) or (spare > LEAST_TEACHING).any():  # else none will be kept
            new = replace(new, forebears=self._forebears(hit))
        self.rates.repeats += float(false.sum())
        doubles = float(new.phantom @ self.doubles)
        self.rates.end_frame(len(frame), doubles, float(new.phantom.sum()) - doubles)

        every_row = np.arange(len(frame))
        rows = np.append(best, np.where(np.isin(every_row, best), MISSED, every_row))
        genuine = np.append(
            (self.genuine * (self.candidates.rows == best[:, None])).max(1), np.ones(len(frame))
        )
        unread = np.append(prior.if_missed(self.detection), np.zeros(len(frame)))
        presence = np.where(
            rows == MISSED, unread, genuine * np.append(1 - spare + arrived, 0)[rows]
        )
        # However rare arrivals have been, one that goes on being detected must get a track.
        promising = np.append((old.presence > prior.presence) | (old.phantom > 0.5), spare > 0.5)
        learned = self._learned(chances, spare, new.phantom) if self.numbers else self.learned
        return FrameEffect(old.joined(new), promising, rows, presence, learned)

    def _learned(self, chances: Array, spare: Array, false: Array) -> SensorEstimate:
        of_place, shares = np.zeros((0, self.numbers)), np.zeros(0)
        if self.learned.frames < FIRST_LESSONS or not self.learned.frames % LATER_LESSONS:
            pairs = np.nonzero(chances > LEAST_TEACHING)
            read, shares = self.padded[self.candidates.rows[pairs]], chances[pairs]
            with holding(self.bank):
                law = self.outlook.summary(torch.from_numpy(pairs[0]), 1 + self.numbers)
            of_place = slopes(law.log_densities(read.unsqueeze(-2)).squeeze(-1), self.numbers)
        presence, detection = self.prior.presence, self.detection
        events = [
            (of_place, shares),
            (self.of_false, false),
            (self.of_hit, presence * detection),
            (self.of_miss, presence * (1 - detection)),
        ]
        return self.learned.stepped(
            self.gradient + shares @ of_place + spare @ self.of_false, events
        )

    def _surviving(self, tracks: Tracks, steps: float) -> Tracks:
        """An end counts where the agent would have been next, which may be beyond the view."""
        outlook, rates = self.outlook, self.rates
        places = outlook.expected[outlook.sensing.field][0].numpy()
        cells, just_seen = tracks.last_cells.copy(), tracks.silence == 0
        cells[just_seen] = rates.cells_of(places[just_seen])
        settled = tracks.age > SETTLED_AGE * outlook.dt
        zones = rates.zones(places, settled & (tracks.presence * (1 - tracks.missed) > SURE))
        staying = rates.staying(outlook.presence.numpy(), places, zones, steps)
        tracks = replace(tracks, last_cells=cells)
        return self._tallied(*tracks.surviving(*staying, zones * settled[:, None]))

    def _detection(self, tracks: Tracks) -> tuple[Array, Array, Array]:
        """Each track's chance of being detected, and the slopes of a detection and of a miss."""
        history = {"missed": tracks.missed, "silence": tracks.silence}
        history["seen"] = tracks.presence * (1 - tracks.missed)
        state = self.outlook.expected.replace(**{n: real(v)[None] for n, v in history.items()})
        chances: Tensor | None = None
        if self.rates.given.detection is None:
            with holding(self.bank), blaming(self.sensor, "detected"):
                chances = self.sensor.detected(state, self.outlook.dt)
        chances = real(self.rates.detection) if chances is None else real(chances)
        if not ((chances >= 0) & (chances <= 1)).all():
            raise ModelError(f"{type(self.sensor).__name__}.detected must give chances from 0 to 1")
        chances = chances.clamp(1 - SUREST_DETECTION, SUREST_DETECTION)
        chances = chances.expand(1 + self.numbers, len(tracks))
        of_hit, of_miss = (slopes(each.log(), self.numbers) for each in (chances, 1 - chances))
        return chances[0].numpy(), of_hit, of_miss

    def _forebears(self, hit: Array) -> Array:
        """For each row, the id of a track whose agent is likelier to be there than an arrival, if
        it has strayed from the model's forecast. It may have stopped where it was last detected."""
        tracks, found = self.prior, np.zeros(len(self.values), np.int64)
        ids = np.where(tracks.numbers, tracks.numbers, tracks.forebears)
        if not (self.sensor.overlap and ids.any() and len(found)):
            return found
        half = (real(tracks.last_places) - self.centres) / 2
        spread = 2 * self.spreads + half.square().sum(-1)[:, None, None] * torch.eye(half.shape[-1])
        wide = Reach(self.centres + half, spread, real(STRAY_TAILS))
        rows = self.candidates.rows
        straying = min(STRAYING * self.outlook.dt / self.sensor.overlap, MOST_STRAYING)
        chances = tracks.presence * (ids > 0) * np.where(hit, ASTRAY, 1) * straying
        odds = chances[:, None] * wide.log_densities(self.padded[rows]).exp().numpy()
        odds = odds / np.append(self.arrivals.sum(-1), np.inf)[rows]
        agents, columns = np.nonzero(odds > 1)
        for pair in np.argsort(odds[agents, columns], kind="stable"):
            found[rows[agents[pair], columns[pair]]] = ids[agents[pair]]
        return found

    def _tallied(self, tracks: Tracks, changes: Array) -> Tracks:
        self.rates.add(changes[:, : len(Tally)], tracks.first_cells, tracks.last_cells)
        self.gradient += changes[:, len(Tally) :].sum(0)
        return tracks

    def _law(self) -> Array:
        """The model's density of a first reading at each row."""
        if not len(self.values):
            return np.zeros(0)
        shape, sight = (DRAWS_OF_A_START, len(self.values)), Observation.on_time(self.values, True)
        weights = weighted_starts(self.outlook.sensing.problem, shape, {}, {}, sight)[1]
        return weights.exp().mean(0).numpy()
