"""Where a newcomer is at each age, and so where those who have come are now, and will be."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from inference import Array, Numbers, holding, seeded, simulate_walks
from ppl_abm.estimation.arrivals import Came
from ppl_abm.estimation.sources import nearest_of
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.scene.zones import Zones
from ppl_abm.sensors.counts import zone_places

WALK_STREAM, LONGEST_WALK = 104, 2000  # steps
AGES = np.append(0, 1.15 ** np.arange(-3.0, 100))  # seconds
EVERYWHERE = slice(None)  # of the places, the first of which is the whole floor
KNOTS = 128  # of the arrivals that are remembered
MEMORY, TRUST = 30.0, 3.0  # in mean stays: of what is learned, and what the model is worth
LEAST_MISFIT = 0.05
PACE = 0.25  # mean stays between two inferences of arrivals from the numbers inside


@dataclass(frozen=True)
class Visits:
    spent: Array
    """`[AGES, entrances, places]`: the seconds that a newcomer has spent at each place by then."""
    stretch: float = 1.0
    """How many times longer real stays are."""

    @staticmethod
    def simulated(
        model: CrowdModel,
        entrances: int,
        seconds: float,
        walks: int,
        seed: int,
        values: Mapping[str, Tensor],
    ) -> Visits:
        """From lone walks of up to so many `seconds`, with these `values` of the shared latents.
        If they are whole, the scene's sample of stays replaces their lengths."""
        zones, gates, step = Zones(model.scene.zones), model.scene.entrances, model.time_step
        places = zone_places(zones, {name: name for name in zones.names})
        source, longest = (
            nearest_of(gates).locate if gates else None,
            min(seconds / step + 2, LONGEST_WALK),
        )
        with seeded(seed, WALK_STREAM), holding({n: v[None, None] for n, v in values.items()}):
            found = simulate_walks(model, places.locate, 1e-9, walks, source, int(longest))
        # Where few walks or none begin, they are like the average one.
        own = np.zeros((entrances, *found.visits.shape[1:]))
        own[: len(found.visits)] = found.visits * walks
        own += found.visits.sum(0)
        own /= own[:, :1, :1].clip(min=1e-300)
        sums = np.concatenate([0 * own[:, :1], (own[:, 1:] + own[:, :-1]).cumsum(1) * step / 2], 1)
        visits = Visits(_at(step * np.arange(sums.shape[1]), sums.swapaxes(0, 1), AGES))
        stays = model.scene.stays
        return visits._lasting(np.array(stays)) if stays and math.isinf(seconds) else visits

    def _lasting(self, stays: Array) -> Visits:
        stretch = stays.mean() / self.spent[-1, :, 0].mean()
        shares = np.diff(replace(self, stretch=stretch).by(AGES), axis=0)
        shares += 1e-9 * self.spent[-1]  # for whoever outstays every walk
        inside = np.diff(np.minimum(stays, AGES[:, None]).mean(1))[:, None, None]
        return Visits(np.cumsum([0 * shares[0], *(inside * shares / shares[..., :1])], 0))

    @property
    def stay(self) -> float:
        return max(self.stretch * float(self.spent[-1, :, 0].mean()), 1e-3)

    def by(self, ages: Array, places: Any = EVERYWHERE) -> Array:
        return self.stretch * _at(AGES, self.spent[..., places], ages / self.stretch)

    def chances(self, edges: Array, time: Any, places: Any = EVERYWHERE) -> Array:
        """`[..., bins, entrances, places]`: of being there at each `time`, by when one came."""
        widths = np.diff(edges).clip(min=1e-9)[:, None, None]
        return np.asarray(
            -np.diff(self.by(np.subtract.outer(time, edges), places), axis=-3) / widths
        )

    def remaining(self, horizons: Array) -> Array:
        """The share of a steady crowd that is still there after each horizon."""
        return np.asarray(1 - self.by(horizons, slice(1)).mean((1, 2)) / self.stay).clip(min=0)


@dataclass(frozen=True)
class Influx:
    """Who has come lately, and how well that accounts for the numbers at the places."""

    edges: Array
    people: Array
    """`[bins, entrances]`, between the `edges`."""
    sums: Array
    """`[4, places]`: fading sums over time of the estimated numbers and of the modelled ones, and
    of the squares of the latter and of their difference."""
    first: float

    @staticmethod
    def steady(time: float, now: Array, visits: Visits, shares: Array) -> Influx:
        """As if those who are there at first had been coming for ever."""
        rate = shares * now[0] / max(shares @ visits.by(AGES[-1:])[0, :, 0], 1e-9)
        edges = np.array([time - AGES[-1], time])
        return Influx(edges, AGES[-1] * rate[None], np.zeros((4, len(now))), time)

    def inside(self, visits: Visits, time: Any, places: Any = EVERYWHERE) -> Array:
        """How many of them the walks put at each place, at each `time`."""
        return np.asarray(
            np.einsum("bs,...bsp->...p", self.people, visits.chances(self.edges, time, places))
        )

    def staying(
        self, visits: Visits, time: float, now: Numbers, horizons: Array, places: Any
    ) -> Array:
        """`[2, horizons, places]`: the mean and variance of how many `now` inside are there."""
        kept, own = (
            visits.remaining(horizons)[:, None],
            np.append(0, np.arange(len(now.mean))[places]),
        )
        found, some = np.zeros((2, len(horizons), len(own))), kept[:, 0] > 1e-6
        ahead, kept = np.append(0, horizons[some]), kept[some]
        modelled = self.scale(visits)[own] * self.inside(visits, time + ahead, own)
        mean = (modelled[1:] + kept * (now.mean[own] - modelled[0])).clip(min=0)
        mean = np.minimum(mean, mean[:, :1].clip(max=now.mean[0]))
        floor = mean[:, :1] / max(now.mean[0], 1e-9)
        # Nobody is known to be in the same zone after more than a small part of a stay.
        same = np.where(own, np.minimum(floor, kept) ** 8, floor)
        found[:, some] = mean, same**2 * now.variance[own] + mean * (1 - same)
        return found[..., 1:]

    def scale(self, visits: Visits) -> Array:
        """`[places]`: by what the walks' share of the crowd must be multiplied to be right."""
        (seen, modelled), worth = self.sums[:2], TRUST * visits.stay
        return np.asarray((seen + worth) / (modelled * (seen[0] + 1) / (modelled[0] + 1) + worth))

    def misfit(self, visits: Visits) -> float:
        """By what share the walks have missed the number on the floor, beyond chance."""
        _, modelled, squares, misses = self.sums[:, 0]
        beyond = max(misses - modelled / 2, 0) / (squares + TRUST * visits.stay)
        return min(math.sqrt(beyond + LEAST_MISFIT**2), 0.5)

    def inferred(self, visits: Visits, time: float, came: Came, now: Array) -> Came:
        """With the guesses replaced by the arrivals that best account for the numbers `now`."""
        span, guessed = time - self.edges[-1], came.guessed
        if span < PACE * visits.stay:
            return came._replace(people=came.people * ~guessed, spans=came.spans * ~guessed)
        usual = np.where(guessed, came.people * span / came.spans.clip(min=1e-9), came.people)
        new, scale = visits.chances(np.array([time - span, time]), time)[0], self.scale(visits)
        miss = now / scale - self.inside(visits, time) - usual @ new
        doubt = guessed * (usual + usual.mean()) * (1 + usual.sum() + max(miss[0], 0))
        noise = np.diag(np.append(1e-6, 4 * (1 + now[1:] + (0.2 * now[1:]) ** 2)))
        usual += doubt * (new @ np.linalg.solve(new.T * doubt @ new + noise, miss))
        total, usual = usual[guessed].sum(), usual.clip(min=0)
        usual[guessed] *= total.clip(min=0) / (usual[guessed].sum() + 1e-300)
        return Came(usual, np.where(guessed, span, came.spans), guessed)

    def after(self, time: float, came: Came, whole: bool) -> Influx:
        """Spread each count over its span. Unless the time is `whole`, no bin is closed."""
        edges, people = self.edges, self.people.copy()
        if whole and time > edges[-1]:
            edges, people = np.append(edges, time), np.vstack([people, 0 * people[0]])
        overlap = np.diff(
            edges[:, None].clip(min=np.minimum(time - came.spans, edges[-1] - 1e-6)), axis=0
        )
        people += overlap / overlap.sum(0) * came.people
        if len(edges) > KNOTS:  # join the two bins that are narrowest for their age
            at = int(((edges[2:] - edges[:-2]) / (time - edges[1:-1]))[1:].argmin()) + 1
            people[at + 1] += people[at]
            edges, people = np.delete(edges, at + 1), np.delete(people, at, 0)
        return replace(self, edges=edges, people=people)

    def compared(self, visits: Visits, gap: float, now: Array) -> tuple[Influx, Visits]:
        """Learn from the numbers `now` how long the stays are, and where they are spent."""
        time, stay = self.edges[-1], visits.stay
        modelled, kept = self.inside(visits, time), math.exp(-gap / (MEMORY * stay))
        sums = kept * self.sums + min(gap, stay) * np.array(
            [now, modelled, modelled**2, (now - modelled) ** 2]
        )
        watched = min(time - self.first + stay, MEMORY * stay)
        usual = max(sums[0, 0] / watched, now[0] / 2, modelled[0] / 2) + 1
        step = (
            min(gap / min(watched, TRUST * stay + watched / 4), 0.5)
            * (now[0] - modelled[0])
            / usual
        )
        stretch = float(np.clip(visits.stretch * math.exp(step), 0.1, 1e4))
        return replace(self, sums=sums), replace(visits, stretch=stretch)


def _at(nodes: Array, table: Array, points: Array) -> Array:
    """Interpolate along the first axis, and keep the last row beyond it."""
    place = np.interp(points, nodes, np.arange(len(nodes)))
    below = np.minimum(place.astype(int), len(nodes) - 2)
    share = (place - below)[..., None, None]
    return np.asarray(table[below] * (1 - share) + table[below + 1] * share)
