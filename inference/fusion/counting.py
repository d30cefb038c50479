"""The numbers at places, seen or not, and their correction by counts.

A count changes the remainder and the hidden agents' weights. It moves no track.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from inference.cloud import Cloud
from inference.contract import Reading, Sensor
from inference.counts.census import Places, channel_numbers, counted_places
from inference.counts.response import Response, noise_at
from inference.errors import ModelError
from inference.fusion.source import Share, SourceState
from inference.fusion.unseen import ENTRANCE, TINY, UNCOUNTED, UnseenCrowd
from inference.occupancy import Numbers
from inference.state import State

# Agents go in parties, and arrive in bursts, which widens the variance of independent ones by these
# factors. The model also misplaces a share of the unseen. All were tuned on a railway concourse.
PARTY, BURSTS, MISFIT = 1.3, 2.5, 0.1
DOOR_MISFIT = 0.3  # the variance that a wrong exit adds to a count out, for each agent expected
STAY_ERRORS = (0.2, 0.35)  # as shares, where the mean stay is known and where it is not
SURE = 0.999
STEEPEST = 3.0  # the log of the most by which one count changes any odds
FOLLOWED = 0.3  # those counted in get columns if each is still unseen with this chance
LESSON_STEPS, COUNT_MEMORY = 12, 6  # in which counts teach a rate, and in which one is outdated
EVERYONE = Places(["all"], lambda state: torch.ones((*state.shape, 1), dtype=torch.bool))


@dataclass
class PastCounts:
    """What earlier counts have left."""

    flows: dict[str, Share] = field(default_factory=dict)
    """By channel out: those counted, among those who were expected."""
    variances: dict[str, tuple[float, float]] = field(default_factory=dict)
    """By place: when it was last counted, and its number's variance then."""
    passed: dict[tuple[str, bool], float] = field(default_factory=dict)
    """By gate, and whether inward: how many tracks have begun or ended there."""

    def saw(self, gates: Places | None, inward: bool, numbers: Tensor) -> None:
        for gate, number in zip(gates.names if gates else (), numbers.tolist(), strict=False):
            self.passed[gate, inward] = self.passed.get((gate, inward), 0) + number

    def compare(self, state: SourceState, gate: str, inward: bool, count: float) -> None:
        now = np.array([self.passed.get((gate, way), 0) for way in (inward, not inward)])
        same, other = np.minimum(now - state.marks.get((gate, inward), now), count)
        state.marks[gate, inward] = now
        if count > 0:
            state.backwards.setdefault(gate, Share()).add(other - same, count)


class Counter:
    """`tracks` is the cloud of those in view, and `free` the chance that each hidden agent is not
    one of them."""

    def __init__(self, crowd: UnseenCrowd, past: PastCounts, tracks: Cloud, free: Tensor) -> None:
        self.crowd, self.past, self.tracks, self.free = crowd, past, tracks, free

    def numbers(self) -> Numbers:
        places = self.crowd.settings.places or EVERYONE
        (seen, hidden, rest), _ = self._chances(places.locate)
        mean, time = seen.sum(0) + hidden.sum(0) + rest, self.crowd.belief.time
        variance = (seen * (1 - seen)).sum(0) + self._variance(hidden, rest)
        for number, place in enumerate(places.names):
            then, counted = self.past.variances.get(place, (-math.inf, 0.0))
            kept = math.exp((then - time) / self.crowd.step / COUNT_MEMORY)
            variance[number] -= kept * (variance[number] - counted).clamp(min=0)
        least = (seen > SURE).sum(0)
        return Numbers(
            places.names, *(each.numpy() for each in (mean.maximum(least), variance, least))
        )

    def take(
        self, sensor: Sensor, reading: Reading, state: SourceState, key: Callable[[], str]
    ) -> list[float]:
        """Take in a source's counts, and give each one's squared error in variances. `key` makes
        one for a new column."""
        steps = np.nan_to_num((reading.time - state.last_frame) / self.crowd.step)
        response, doors = Response.of(sensor, reading.time), self.crowd.settings.doors
        channels, errors = channel_numbers(sensor, reading.ids).tolist(), []
        crossed: dict[tuple[str | None, bool], list[tuple[float, Response]]] = {}
        for name, channel, count in zip(
            reading.ids, channels, reading.values.flatten().tolist(), strict=True
        ):
            own = response.select(np.array([channel]))
            if name in doors:
                crossed.setdefault(doors[name], []).append((count, own))
            elif count >= 0 and own.slope[0] > 0:
                errors.append(self._present(sensor, channel, count, own, steps))
        for (gate, inward), counts in crossed.items():
            own, at = counts[0][1], self._gates(gate, inward)
            total = sum(max(n - r.offset[0], 0) if n >= 0 else math.nan for n, r in counts)
            if gate:
                self.past.compare(state, gate, inward, total)
            if inward:
                self._came_in(at, total, float(own.slope[0]), key)
            else:
                self._went_out(f"{gate}", at, total, own)
        return errors

    def _present(
        self, sensor: Sensor, channel: int, count: float, own: Response, steps: float
    ) -> float:
        places, crowd = counted_places(sensor, "a count beside tracks"), self.crowd
        chances, (agents, rest) = self._chances(
            lambda state: places.locate(state)[..., channel, None]
        )
        seen, hidden, loose = (each[..., 0] for each in chances)
        number = (count - own.offset[0]) / own.slope[0]
        expected = float(seen.sum() + hidden.sum() + loose)
        noise = float(noise_at(own.relative_noise(), np.array([max(number, expected)]))[0])
        doubt, variance = (
            noise + float((seen * (1 - seen)).sum()),
            float(self._variance(hidden, loose)),
        )
        factor = _tilt(hidden, loose, (number - expected) * variance / (variance + doubt + TINY))
        crowd.weigh(1 + (factor - 1) * agents[..., 0])
        units, lesson = crowd.belief.units, min(steps / LESSON_STEPS, 1) * rest[..., 0]
        found = factor * crowd.by_entrance(crowd.masses * lesson)
        masses = crowd.masses * (1 + (factor - 1) * rest[..., 0])
        crowd.notice(crowd.by_entrance(units * lesson), found)
        crowd.belief.units = masses / crowd.rates[crowd.belief.remainder[ENTRANCE]]
        name = (sensor.channels or ())[channel]
        place = getattr(sensor, "watches", {}).get(name, name)
        self.past.variances[place] = crowd.belief.time, variance * doubt / (variance + doubt + TINY)
        return float((number - expected) ** 2 / (variance + doubt + 1))

    def _came_in(self, at: Tensor, count: float, caught: float, key: Callable[[], str]) -> None:
        """Those counted leave the remainder, and each gets a column."""
        crowd, belief = self.crowd, self.crowd.belief
        new = belief.remainder[UNCOUNTED] & at[belief.remainder[ENTRANCE]]
        spans, belief.uncounted_for = (
            belief.uncounted_for * at,
            belief.uncounted_for.masked_fill(at, 0),
        )
        belief.remainder = belief.remainder.replace(
            **{UNCOUNTED: belief.remainder[UNCOUNTED] & ~new}
        )
        came = crowd.rates * spans.masked_fill(~at, 0)
        if not came.sum() > 0 or math.isnan(count):  # a first count is of an unknown time
            return
        masses, missed = crowd.masses * new, max(1 - caught, 0)
        unseen = min(float(masses.sum() / came.sum()), 1.0)
        columns = round(count / max(caught, 1)) if unseen > FOLLOWED and count <= len(masses) else 0
        if columns:
            presence = torch.full((columns,), unseen * (1 - 1e-3))
            crowd.add(
                [key() for _ in range(columns)],
                crowd.drawn(masses, columns),
                torch.ones(columns),
                presence,
            )
            self.free = torch.cat([self.free, torch.ones(columns)])
        masses = masses * (missed + (count / max(caught, 1) - columns) / came.sum()).clamp(min=0)
        crowd.notice(caught * spans.masked_fill(~at, 0), count * came / came.sum())
        belief.units = torch.where(
            new, masses / crowd.rates[belief.remainder[ENTRANCE]], belief.units
        )

    def _went_out(self, door: str, at: Tensor, count: float, own: Response) -> None:
        belief, flow = self.crowd.belief, self.past.flows.get(door)
        hidden, loose = belief.left[at].sum(0) * self.free, belief.remainder_left[at].sum()
        expected, self.past.flows[door] = float(hidden.sum() + loose), flow or Share()
        if flow and not math.isnan(count):
            # A model knows better when agents leave than by which door, so only changes count.
            number = count / flow.mean(float(own.slope[0]))
            noise = noise_at(own.relative_noise(), np.array([expected]))[0] + DOOR_MISFIT * (
                expected + 1
            )
            variance = float((hidden * (1 - hidden)).sum() + loose)
            factor = _tilt(hidden, loose, (number - expected) * variance / (variance + noise))
            self.crowd.weigh(1.0, torch.where(at, factor, 1.0).unsqueeze(1))
            flow.add(count, expected)
        belief.left, belief.remainder_left = (
            belief.left * ~at.unsqueeze(1),
            belief.remainder_left * ~at,
        )

    def _gates(self, gate: str | None, inward: bool) -> Tensor:
        """Which entrances, or exits, a door counts."""
        settings = self.crowd.settings
        places = settings.entrances if inward else settings.exits
        counted = {name for name, way in settings.doors.values() if way == inward}
        if not places and gate:
            raise ModelError(f"the door at '{gate}' needs `entrances` and `exits` in Unseen")
        names = places.names if places else [""]
        return torch.tensor([name == gate if gate else name not in counted for name in names])

    def _chances(self, locate: Callable[[State], Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """By place: each track's chance and each hidden agent's, and the remainder's number. Also
        whether each particle of those two is there."""
        belief, tracks = self.crowd.belief, self.tracks
        states = tracks.state, belief.agents, belief.remainder
        weights = (
            tracks.weights * tracks.state.present,
            belief.weights * self.free,
            self.crowd.masses,
        )
        there = [locate(state).double() for state in states]
        seen, hidden, rest = (
            torch.einsum("pa,paz->az", *pair) for pair in zip(weights, there, strict=True)
        )
        return [seen.clamp(max=1), hidden.clamp(max=1), rest.sum(0)], there[1:]

    def _variance(self, hidden: Tensor, rest: Tensor) -> Tensor:
        """Of the unseen number. The remainder's rate is in doubt too, and so are the stays where no
        source sees much of them."""
        belief = self.crowd.belief
        unseen = float((belief.weights * self.free).sum() + self.crowd.masses.sum())
        blind = unseen / (unseen + float(self.tracks.presence.sum()) + TINY)
        error = STAY_ERRORS[self.crowd.settings.stay is None]
        stays = (error * blind**2 * (hidden.sum(0) + rest)) ** 2
        doubt = 1 / (float(self.crowd.belief.arrived.sum()) + 1) + 4 * MISFIT**2
        independent = (hidden * (1 - hidden)).sum(0)
        misfit = stays.maximum((MISFIT * hidden.sum(0)) ** 2)
        return PARTY * independent + BURSTS * rest + misfit + doubt * rest**2


def _tilt(chances: Tensor, poisson: Tensor, change: float) -> float:
    """The factor on all their odds that adds `change` to the expected number."""
    factors = torch.linspace(-STEEPEST, STEEPEST, 121).exp().unsqueeze(1)
    means = (chances * factors / (1 + chances * (factors - 1))).sum(1) + poisson * factors[:, 0]
    if means[-1] - means[0] < 1e-9:
        return 1.0
    return float(np.interp(float(chances.sum() + poisson) + change, means, factors[:, 0]))
