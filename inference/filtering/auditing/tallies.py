"""The audits that cost nothing: running tallies of what a method's own statistics show."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from inference.filtering.auditing.findings import CAP, PARTICLES, SWINGS
from inference.filtering.auditing.swings import Swings
from inference.filtering.estimate import Estimate
from inference.method import Method, Problem, Update
from inference.particles.smc import SMC

STARVED_BELOW = 8  # effective particles
# Fading means above which a run warns: the share of starved agents, and of resampled weight.
MOST_STARVED, MOST_RESAMPLED, FADING = 0.2, 0.05, 0.85
PARTICLES_A_VALUE = 4
MOST_THINNED = 0.5  # about where a 90% interval holds the truth three times in four


@dataclass(frozen=True)
class Tallies:
    starved: float = 0.0
    resampled: float = 0.0
    nonlinearity: float = 0.0
    thinned: dict[str, float] = field(default_factory=dict)
    """By id: the Monte Carlo variance of a fixed real attribute's mean, over its true variance.
    Each resampling of n effective particles adds 1/n, and nothing takes that away."""
    swings: dict[str, Swings] = field(default_factory=dict)
    """By fixed attribute with listed values."""

    def after(
        self, problem: Problem, method: Method[Any], now: Estimate, update: Update[Any]
    ) -> "Tallies":
        sizes, thinned = update.sizes, {}
        starved = 0.0 if sizes is None else float((sizes < STARVED_BELOW).double().mean())
        if sizes is not None and isinstance(method, SMC) and _unknown(problem, now, False):
            added = (sizes < method.resample_below * method.particles) / sizes
            pairs = zip(now.ids, added.expand(len(now.ids)).tolist(), strict=True)
            fresh = set(now.restarted)
            thinned = {a: more + self.thinned.get(a, 0.0) * (a not in fresh) for a, more in pairs}
        sites, swings = problem.structure.latents, {}
        for name in _unknown(problem, now, True) if update.tracks is None else ():
            if sites[name].low >= 0:
                chances = now.cloud.probabilities(name, int(sites[name].high) + 1)
                swings[name] = self.swings.get(name, Swings()).after(now, chances)
        return Tallies(
            FADING * self.starved + (1 - FADING) * starved,
            FADING * self.resampled + (1 - FADING) * update.statistics.get("resampled", 0.0),
            FADING * self.nonlinearity + (1 - FADING) * update.statistics.get("nonlinearity", 0.0),
            thinned,
            swings,
        )

    def faults(
        self, problem: Problem, method: Method[Any], now: Estimate
    ) -> Iterator[tuple[str, str, float]]:
        """The cause, the site and the size of each."""
        if self.resampled > MOST_RESAMPLED:
            yield CAP, "hypotheses", self.resampled
        for name, swings in self.swings.items():
            if swings.too_wide(jumping="doubt" in now.statistics[0]):
                yield SWINGS, name, swings.lost / swings.agents
        if isinstance(method, SMC) and (listed := _unknown(problem, now, True)):
            options = {name: problem.structure.latents[name].options for name in listed}
            if PARTICLES_A_VALUE * (count := math.prod(options.values())) > method.particles:
                yield PARTICLES, max(options, key=options.__getitem__), count
        if self.starved > MOST_STARVED:
            yield PARTICLES, "particles", self.starved
        # Pooled chains show their differences in their spread.
        thinned = sum(self.thinned.values()) / max(len(self.thinned), 1) / len(now.chains)
        if thinned > MOST_THINNED:
            yield PARTICLES, _unknown(problem, now, False)[0], math.sqrt(thinned)


def _unknown(problem: Problem, now: Estimate, listed: bool) -> list[str]:
    """The fixed attributes to be inferred: those with `listed` values, or the real ones."""

    def open_to_doubt(values: Tensor | None) -> bool:
        return values is None or bool(values.isnan().any())

    return [
        name
        for name, site in problem.structure.latents.items()
        if (site.options if listed else not site.discrete)
        if name in problem.structure.attributes and open_to_doubt(now.known.get(name))
    ]
