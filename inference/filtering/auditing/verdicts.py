"""Whether what the shadows have shown is a fault, or could be their own Monte Carlo error."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from inference.filtering.auditing.findings import LOCALITY, NORMAL
from inference.filtering.auditing.shadows import EVIDENCE, Shadow
from inference.method import Problem

TOLERATED = {NORMAL: 0.22, LOCALITY: 0.1}  # standard deviations
# Particles are a poor judge of a real attribute, which thins out, and of the evidence.
ROUGH = 2.0
# Readings in a shadow: before it can convict, before it can acquit, and in all.
SOONEST, BRIEF, USUAL, LONGEST = 4, 3, 4, 24
# Standard errors beyond the limit: to go on looking, to warn at once, and to warn if it lasts. The
# bar falls from the one to the other after so many readings.
SUSPECT, SURE, LASTING, PATIENT = 0.3, 2.5, 1.2, 8
# A census remembers about this many readings. It has no error of sampling, so its limit is lower.
MEMORY, CENSUS_TOLERATED = 40, 0.2


class Ruling(NamedTuple):
    """On the field whose bias is most surely too large."""

    name: str
    size: float
    """In standard deviations."""
    convicts: bool
    undecided: bool = False


def verdict_on(problem: Problem, cause: str, shadow: Shadow, linear: bool) -> Ruling:
    """From a shadow alone, whose agents and readings are a sample of the run's. One of a `linear`
    step is acquitted sooner."""
    name, size, excess = "", 0.0, -math.inf
    for each in shadow.terms:
        mean, error = shadow.bias(each)
        limit = TOLERATED[cause] * _leniency(problem, each)
        if (over := (mean - limit**2) / (error + 1e-9)) > excess:
            name, size, excess = each, math.sqrt(max(mean, 0)), over
    bar = max(SURE * PATIENT / max(shadow.readings, PATIENT), LASTING)
    undecided = shadow.readings < (LONGEST if excess > SUSPECT else BRIEF if linear else USUAL)
    return Ruling(name, size, shadow.readings >= SOONEST and excess > bar, undecided)


@dataclass(frozen=True)
class Census:
    """Fading sums over all shadows that held the whole crowd. Any other reading counts as right."""

    squares: dict[str, float] = field(default_factory=dict)
    """By field, of the squared bias."""
    estimates: float = 0.0

    def faded(self, agents: int) -> "Census":
        kept = 1 - 1 / MEMORY
        squares = {name: kept * total for name, total in self.squares.items()}
        return Census(squares, kept * self.estimates + agents)

    def joined(self, shadow: Shadow) -> "Census":
        """With the shadow's latest reading."""
        latest = {name: float(terms[-1].nansum()) for name, terms in shadow.terms.items()}
        sums = {name: self.squares.get(name, 0.0) + more for name, more in latest.items()}
        return Census(self.squares | sums, self.estimates)

    def verdict(self, problem: Problem, agents: int) -> Ruling | None:
        for name, total in self.squares.items():
            limit = CENSUS_TOLERATED * _leniency(problem, name)
            if total > limit**2 * max(self.estimates, MEMORY * agents):
                return Ruling(name, math.sqrt(total / self.estimates), convicts=True)
        return None


def _leniency(problem: Problem, name: str) -> float:
    structure = problem.structure
    thins = name in structure.attributes and not structure.latents[name].discrete
    return ROUGH if thins or name == EVIDENCE else 1.0
