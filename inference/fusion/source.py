"""What is known of one source while it runs: its ids, its pace, and how much it sees."""

import math
import statistics
from dataclasses import dataclass, field

import numpy as np

from inference.compiled import Array
from inference.filtering.roster import GRACE

GAPS_KEPT = 9
MARGIN = 10  # about all that a source has read, in its noise
MEMORY = 2000  # events, after which a share has faded to 1/e
# The prior of each share is worth so many events.
USUAL_DETECTION, SUREST_DETECTION, PRIOR_EVENTS = 0.9, 0.99, 20
FAILURE_ODDS = 0.01  # that a source has stopped, when a frame of it first fails to come
LAPSED = 0.25  # an id has lapsed when so long a silence has a lower chance than this


@dataclass
class Link:
    """One of a source's ids, and whose it is thought to be."""

    track: str
    strength: float
    """The log odds that it is of the same agent as the track's other ids."""
    last_read: float
    missed: int = 0
    """Frames in a row."""
    current: bool = True
    doubted: bool = False
    """Whether its last row was too far from its track, and was taken for a glitch."""
    residuals: list[Array] = field(default_factory=list)
    """Its last two readings, less the estimate at their times. The latest is first."""


@dataclass
class Share:
    """Successes among trials, both fading."""

    successes: float = 0.0
    trials: float = 0.0

    def add(self, successes: float, trials: float) -> None:
        kept = math.exp(-trials / MEMORY)
        self.successes, self.trials = kept * self.successes + successes, kept * self.trials + trials

    def mean(self, prior: float) -> float:
        return (self.successes + PRIOR_EVENTS * prior) / (self.trials + PRIOR_EVENTS)


@dataclass
class SourceState:
    step: float
    """The model's time step."""
    links: dict[str, Link] = field(default_factory=dict)
    last_frame: float = math.nan
    gaps: list[float] = field(default_factory=list)
    empty_frames: int = 0
    """Since the last that came. A file has no row for a frame with nobody in it."""
    failure: float = -math.inf
    """The log odds that it has stopped, and is not just seeing nobody."""
    read: Share = field(default_factory=Share)
    """Of the tracks in its view."""
    recovered: Share = field(default_factory=Share)
    """Of the frames after a miss, for ids that came back."""
    shared: Share = field(default_factory=Share)
    """Of the tracks in its view that other sources read, those that it has an id for."""
    strangers: float = 1.0
    watched: float = 0.0
    """How many it has found whom nothing foretold, and in how many steps. Both fade."""
    bounds: Array | None = None
    """`[2, axes]`: the least and the most that it has read."""
    surprise: Share = field(default_factory=Share)
    """For counts: their squared errors, in variances."""
    marks: dict[tuple[str, bool], Array] = field(default_factory=dict)
    """By door and way: how many had been seen to pass that way and the other, at its last count."""
    backwards: dict[str, Share] = field(default_factory=dict)
    """By door: of those counted, how many more were seen to go the other way than that way."""

    @property
    def period(self) -> float:
        return statistics.median_low(self.gaps) if self.gaps else 10 * self.step

    @property
    def detection(self) -> float:
        return min(max(self.read.mean(USUAL_DETECTION), 1 - SUREST_DETECTION), SUREST_DETECTION)

    @property
    def pickup(self) -> float:
        """The chance, in a frame, of reading an agent in its view whom it missed in the last."""
        return min(self.recovered.mean(-math.expm1(-2 * self.period / self.step)), self.detection)

    @property
    def working(self) -> float:
        """The chance that it is. One that has never reported is not."""
        return 0.0 if math.isnan(self.last_frame) else 1 / (1 + math.exp(min(self.failure, 50)))

    def stranger_intensity(self, time: float, rows: Array, noise: float) -> float:
        """Of first readings that nothing foretold, spread evenly over all that it has read."""
        ends = rows if self.bounds is None else np.concatenate([self.bounds, rows])
        self.bounds = np.stack([ends.min(0), ends.max(0)])
        steps = min(time - self.last_frame, 2 * self.period) / self.step
        expected = self.strangers * steps / (self.watched + 10)
        if self.working < 0.5:  # any of them may have been there for long
            expected = len(rows) / 4
        return float(expected / np.prod(self.bounds[1] - self.bounds[0] + MARGIN * noise))

    def heard(self, time: float) -> None:
        if time > self.last_frame:
            steps = min(time - self.last_frame, 2 * self.period) / self.step
            kept = math.exp(-steps / MEMORY)
            self.strangers, self.watched = (
                1 + kept * (self.strangers - 1),
                kept * self.watched + steps,
            )
            self.gaps = [*self.gaps[1 - GAPS_KEPT :], time - self.last_frame]
        self.last_frame, self.empty_frames, self.failure = time, 0, -math.inf

    def frames_due(self, time: float) -> int:
        """How many more frames should have come by now."""
        late = (time - self.last_frame) / self.period - (GRACE - 1)
        return max(math.floor(late) - self.empty_frames, 0) if late > 0 else 0

    def unheard(self, frames: int, unlikely: float) -> None:
        """Take in some frames that did not come, where the log odds against an empty one were
        `unlikely`."""
        self.empty_frames += frames
        self.failure = max(self.failure, math.log(FAILURE_ODDS)) + unlikely

    def mark_missed(self, time: float, frames: int = 1) -> None:
        for link in self.links.values():
            if link.last_read < time:
                link.missed += frames
                link.current = link.current and (1 - self.detection) ** link.missed >= LAPSED
