"""Forecasts of the number of people in each zone, at any horizon.

Newcomers are draws of the arrivals, times the chance that one of that age is in the zone. At a near
horizon, those who are there now are counted along the paths of their own forecasts. At a far one
they are counted by their ages too, so that nobody is stepped forward.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr

from inference import Array, Cloud, Estimate, Numbers, roll_forward
from ppl_abm.estimation.arrivals import Came, SiteArrivals
from ppl_abm.estimation.hindsight import GATELESS_TRUST, LASTING_TRUST, Hindsight
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.newcomers import Coming, Law, mixture
from ppl_abm.estimation.summary import Ahead, People, Positions, middle_values, reported
from ppl_abm.estimation.visits import EVERYWHERE, Influx, Visits
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.scene.schema import WHOLE_FLOOR, CounterSettings
from ppl_abm.scene.zones import Zones

WALKS, DRAWS, STREAM = 4096, 256, 106
JAM_PEOPLE, JAM_DRAWS = 12, 32  # the first is for each metre of an exit
SCAN, SCANS = 15.0, 24  # seconds between the times that alerts look at, and how many for a horizon
AGE_BINS = 0.02 * 1.4 ** np.arange(24.0)  # before a horizon, in mean stays
NEAR_MISFIT = 0.2  # of the walks, as a share of the newcomers on the floor
FAR_WIDENING = 2.0
FAR_MARGIN = 10.0  # metres


class NumberForecaster:
    def __init__(
        self, model: CrowdModel, arrivals: SiteArrivals, job: Job, walks: int | None
    ) -> None:
        self._model, self._arrivals, self._seed = model, arrivals, job.seed
        self._zones, self._horizons = Zones(model.scene.zones), list(job.horizons)
        self.far = [h for h in job.horizons if job.kind == "counts" or h not in job.near(model)]
        self.near = [h for h in job.horizons if h not in self.far]
        self._walks = min(walks or WALKS, WALKS)
        self._hindsight = dict.fromkeys(self._horizons, Hindsight.blank(len(self._zones.names)))
        self._by_ages = bool(self.far or job.sources)
        self._visits = self._simulated({})
        self._influx: Influx | None = None
        self._updates = 0
        self._watched = np.flatnonzero(
            [name in model.scene.capacities for name in self._zones.names]
        )
        self._scanned = _between(job.horizons) if self.far and len(self._watched) else []

    def learn(self, estimate: Estimate, came: Came) -> Came:
        """It gives who `came`, as the numbers inside show it where they were only guessed."""
        # New values of the shared latents are taken up ever more seldom.
        if estimate.shared and not self._updates & (self._updates + 1):
            found = self._simulated(middle_values(estimate))
            self._visits = replace(found, stretch=self._visits.stretch)
        self._updates += 1
        if not self._by_ages:
            return came
        time, now, visits = estimate.time, self._now(estimate).mean, self._visits
        if (stay := estimate.statistics[0].get("stay")) is not None:
            visits = replace(visits, stretch=visits.stretch * stay / visits.stay)
        influx = self._influx or Influx.steady(time, now, visits, self._arrivals.shares)
        gap, guessing = time - influx.edges[-1], came.guessed.any()
        came = influx.inferred(visits, time, came, now) if guessing else came
        whole = bool((came.spans[came.guessed] if guessing else came.spans).any())
        influx = influx.after(time, came, whole)
        if whole:
            influx, fitted = influx.compared(visits, gap, now)
            visits = visits if guessing or stay else fitted
        self._influx, self._visits = influx, visits
        return came._replace(people=came.people * self._gain(estimate))

    def _gain(self, estimate: Estimate) -> float:
        """The learned bias of the counters over the scene's. It wavers, so the arrivals are
        learned without it."""
        bias = estimate.statistics[0].get("bias_in", math.nan)
        return bias / (self._model.scene.counters or CounterSettings()).detection if bias > 0 else 1

    def _simulated(self, values: Mapping[str, torch.Tensor]) -> Visits:
        sizes = (
            len(self._arrivals.names),
            math.inf if self._by_ages else max(self.near),
            self._walks,
        )
        return Visits.simulated(self._model, *sizes, self._seed, values)

    def snapshot(self) -> Any:
        return dict(self._hindsight), self._visits, self._influx, self._updates

    def restore(self, snapshot: Any) -> None:
        hindsight, self._visits, self._influx, self._updates = snapshot
        self._hindsight = dict(hindsight)

    def forecasts(
        self, estimate: Estimate, paths: Mapping[float, Cloud], own: Mapping[float, Numbers]
    ) -> Ahead:
        """`paths` has the near forecasts of the people who are there now, and `own` any that the
        method makes of the numbers, which know best how the zones share the crowd."""
        time, now, names, visits = (
            estimate.time,
            self._now(estimate),
            self._zones.names,
            self._visits,
        )
        random = np.random.default_rng([self._seed, STREAM])
        edges = self._offsets(visits.stay)
        rates, party = self._arrivals.process.draw(time + edges, DRAWS, random)
        coming = Coming(edges, rates / self._gain(estimate), party, random)
        laws, staying = {}, self._staying(estimate, paths)
        if self.near:  # whose errors are corrected in hindsight, and so are left to the walks
            found = coming.inside(
                replace(visits, stretch=1.0), np.array(self.near), EVERYWHERE, 1.0, NEAR_MISFIT
            )
            for horizon, means, variances in zip(self.near, *found, strict=True):
                total = staying[horizon][0] + means, staying[horizon][1] + variances
                laws[horizon] = self._corrected(horizon, now, time, *total)
        if self.far:
            found = self._by_age(coming, time, now, self.far)
            for horizon, means, variances in zip(self.far, *found, strict=True):
                law = self._shared_out(own.get(horizon), horizon, means, variances)
                laws[horizon] = self._corrected(horizon, now, time, *law)
        scanned = {}
        if self._scanned:
            means, variances = self._by_age(coming, time, now, self._scanned, self._watched)
            limits = [self._model.scene.capacities[names[at]] + 0.5 for at in self._watched]
            over = ndtr((means - limits) / np.sqrt(variances + 1e-9)).mean(1).T.tolist()
            for at, chances in zip(self._watched, over, strict=True):
                scanned[names[at]] = dict(zip(self._scanned, chances, strict=True))
        gates = [*self._arrivals.names, WHOLE_FLOOR]
        return Ahead(
            {horizon: mixture(names, *law, random) for horizon, law in laws.items()},
            {h: mixture(gates, *coming.by(h), random) for h in self._horizons if self.far},
            scanned,
        )

    def with_far_places(self, people: People) -> People:
        """Whoever is still inside at a far horizon has stayed put, or may be anywhere."""
        floor, seen = self._model.scene.rough_floor, self._arrivals.sightings
        corners = np.vstack(
            [np.reshape(floor.bounds, (2, 2)) if floor else seen, people.now.centre]
        )
        if not len(people.ids):
            return people
        low, high, ahead = corners.min(0), corners.max(0), dict(people.ahead)
        away, anywhere = (
            (low + high) / 2 - people.now.centre,
            np.diag(np.square(high - low + FAR_MARGIN) / 12),
        )
        for horizon in (h for h in self._horizons if h not in ahead):
            moved = max(-math.expm1(-horizon / self._visits.stay), 0.5)
            spread = (1 - moved) * (
                people.now.covariance + moved * away[:, :, None] * away[:, None]
            )
            ahead[horizon] = Positions(people.now.centre + moved * away, spread + moved * anywhere)
        return replace(people, ahead=ahead)

    def _offsets(self, stay: float) -> Array:
        """The edges of the bins in which arrivals are drawn. They are finest before a horizon."""
        edges = np.union1d([0.0, *self._scanned], self._horizons)
        ages = np.append(0, AGE_BINS * stay)
        for start, end in pairwise(edges.tolist()):
            if end in self._horizons:
                finer = end - ages[(ages < 0.8 * (end - start)) & (ages > (end - start) / 200)]
                edges = np.union1d(edges, finer)
        return np.append(edges, 1e-3) if len(edges) == 1 else edges

    def _by_age(
        self,
        coming: Coming,
        time: float,
        now: Numbers,
        horizons: list[float],
        places: Any = EVERYWHERE,
    ) -> Law:
        assert self._influx
        visits, influx, spans = self._visits, self._influx, np.array(horizons)
        means, variances = coming.inside(
            visits, spans, places, influx.scale(visits)[places], influx.misfit(visits)
        )
        mean, variance = influx.staying(visits, time, now, spans, places)
        return means + mean[:, None], variances + variance[:, None]

    def _staying(self, estimate: Estimate, paths: Mapping[float, Cloud]) -> dict[float, Law]:
        """By near horizon: the mean and variance of how many now inside are at each place."""
        model, cloud = self._model, estimate.cloud
        if paths and self._jams(cloud):
            free = roll_forward(model, cloud, estimate.known, [*paths], JAM_DRAWS, staying=False)
            paths = dict(zip(paths, free, strict=True))
        parts, misfit = [(cloud, paths)], np.zeros(1)
        if estimate.fused and estimate.numbers and self.near:
            if (rest := estimate.fused.remainder).state.shape[1]:
                later = roll_forward(model, rest, {}, self.near, JAM_DRAWS)
                parts.append((rest, dict(zip(self.near, later, strict=True))))
            misfit = (estimate.numbers.variance - self._numbers(cloud, 1.0).variance).clip(min=0)
        found = {}
        for horizon in self.near:
            each = [self._along(first, then.get(horizon, first)) for first, then in parts]
            mean, variance = np.sum([(n.mean, n.variance) for n in each], 0)
            found[horizon] = mean, variance + misfit
        return found

    def _corrected(
        self, horizon: float, now: Numbers, time: float, means: Array, variances: Array
    ) -> Law:
        """A far forecast is only widened, since it has learned the stays in another way."""
        past = self._hindsight[horizon].after(time, now, max(horizon / 4, self._model.time_step))
        mean = modelled = means.mean(0)
        change, widening = modelled - now.mean, past.widening()
        if horizon in self.near:
            trust = LASTING_TRUST if self._model.scene.gates else GATELESS_TRUST
            change = (modelled + past.shift(modelled.max(), trust)).clip(min=0) - now.mean
            mean = now.mean + past.damping() * change
            variances = variances + (mean - modelled).clip(min=0)
        else:  # within bounds, since it may have learned a cycle since it made those errors
            widening = widening.clip(1, FAR_WIDENING)
        if self._arrivals.has_counted:  # a forecast from before then says nothing of the later ones
            variance = variances.mean(0) + means.var(0)
            past = past.awaiting(horizon, modelled, mean, variance, now.mean, change)
        self._hindsight[horizon] = past
        return mean + (means - modelled) * widening**0.5, variances * widening

    def _shared_out(
        self, own: Numbers | None, horizon: float, means: Array, variances: Array
    ) -> Law:
        """The method's forecast, with the difference on the whole floor put down to newcomers."""
        if own is None or self._visits.remaining(np.array([horizon]))[0] < 0.02:
            return means, variances
        new = self._arrivals.shares @ self._visits.by(np.array([horizon]))[0]
        new /= max(new[0], 1e-9)
        floor = means[:, :1]
        variances = np.maximum(
            own.variance - new**2 * floor.var(), np.minimum(own.variance, variances)
        )
        return (own.mean + new * (floor - own.mean[0])).clip(min=0), variances

    def _now(self, estimate: Estimate) -> Numbers:
        """What a forecast is of: with ids, the people who have rows in `estimates.csv`."""
        if estimate.numbers:
            return estimate.numbers
        cloud, listed = estimate.cloud, torch.zeros(len(estimate.ids), dtype=torch.float64)
        listed[reported(estimate) if estimate.ids else []] = 1
        chances = self._chances(cloud, 1.0)
        mean = listed.numpy() / cloud.presence.numpy().clip(min=1e-9) @ chances
        # Whether those who were not read are there at all rests on the model alone.
        unread = (~estimate.observation.seen.numpy() if estimate.ids else listed.numpy()) @ chances
        return Numbers(
            self._zones.names, mean, (chances * (1 - chances)).sum(0) + unread**2, 0 * mean
        )

    def _along(self, now: Cloud, then: Cloud) -> Numbers:
        return self._numbers(then, 1.0 if then.survival is None else now.presence * then.survival)

    def _jams(self, cloud: Cloud) -> bool:
        """Whether an exit is so busy that paths which keep everyone inside would block it."""
        exits = self._model.exits
        if not len(exits) or "exit" not in cloud.centres.state:
            return False
        bound = cloud.presence @ cloud.probabilities("exit", len(exits))
        return bool((bound > JAM_PEOPLE * (2 * exits.half.norm(dim=-1)).clamp(min=1)).any())

    def _numbers(self, cloud: Cloud, share: torch.Tensor | float) -> Numbers:
        """The numbers in each zone, with each person counted independently, weighted by `share`."""
        chances = self._chances(cloud, share)
        mean, variance = chances.sum(0), (chances * (1 - chances)).sum(0)
        return Numbers(self._zones.names, mean, variance, np.zeros_like(mean))

    def _chances(self, cloud: Cloud, share: torch.Tensor | float) -> Array:
        cloud = cloud if self._model.scene.zones else cloud.centres  # the place does not matter
        weights = (cloud.weights * cloud.state.present * share).numpy()
        inside = self._zones.holding(cloud.state.position.numpy())
        return np.asarray(np.einsum("pa,paz->az", weights, inside).clip(0, 1))


def _between(horizons: Sequence[float]) -> list[float]:
    """The times before each horizon at which alerts also look."""
    times = []
    for start, end in pairwise([0.0, *horizons]):
        parts = min(int((end - start) / SCAN), SCANS)
        times += np.linspace(start, end, parts + 1)[1:-1].tolist()
    return [round(each, 3) for each in times]
