"""Decides when a filter is audited, and what it is warned of."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from inference.contract import Observation
from inference.errors import Approximation, ModelError
from inference.filtering.auditing.findings import CAP, LOCALITY, NORMAL, PARTICLES, finding
from inference.filtering.auditing.influence import coupled_groups
from inference.filtering.auditing.shadows import EVIDENCE, Shadow, runs_from
from inference.filtering.estimate import Estimate
from inference.method import Leg, Method, Problem, Update
from inference.particles.blocks import block_numbers
from inference.particles.smc import SMC, JointSMC, LocalSMC
from inference.shared import bare, holding

# Agents in a shadow, and particles times agents in each of its runs.
SHADOWED, SHADOWED_JOINTLY, NEIGHBOURS, WHOLE_CROWD = 8, 2, 24, 64
CELLS, FEWEST_PARTICLES, MOST_PARTICLES = 3072, 256, 2048
# Readings in a shadow: before it can convict, before it can acquit, and in all.
SOONEST, USUAL, LONGEST = 4, 5, 24
FIRST_GAP, LONGEST_GAP = 12, 256  # readings from one planned audit to the next
LARGER_GAPS = 3  # for a crowd that does not fit in a shadow, whose innovations tell more
TOLERATED = {NORMAL: 0.22, LOCALITY: 0.1}  # standard deviations
# Particles are a poor judge of a real attribute, which thins out, and of the evidence.
ROUGH = 2.0
# Standard errors beyond that: to go on looking, to warn at once, and to warn if it lasts. The bar
# falls from the one to the other after so many readings.
SUSPECT, SURE, LASTING, PATIENT = 0.3, 2.5, 1.2, 8
LEAST_BEND = 0.01
STARVED_BELOW = 8  # effective particles
# Fading means above which a run warns: the share of starved agents, and of resampled weight.
MOST_STARVED, MOST_RESAMPLED, FADING = 0.2, 0.25, 0.85
PARTICLES_A_VALUE = 4


@dataclass(frozen=True)
class Audits:
    """How far the audits of one run have come."""

    shadows: dict[str, Shadow] = field(default_factory=dict)
    """Those that are open, by cause."""
    failed: tuple[str, ...] = ()
    """The causes that need no more watching."""
    readings: int = 0
    due: int = 0
    passed: tuple[float, float] = (0.0, 0.0)
    """The highest nonlinearity and innovation that a shadow has seen since the last planned one."""
    starved: float = 0.0
    resampled: float = 0.0


@dataclass(frozen=True)
class Auditor:
    """Watches one chain of a method. It draws from torch's stream, and changes no estimate."""

    problem: Problem
    method: Method[Any]

    def watch(
        self,
        audits: Audits,
        before: tuple[Estimate, Any] | None,
        now: Estimate,
        update: Update[Any],
    ) -> tuple[Audits, list[Approximation]]:
        """Look at an update. `before` has the estimate and the belief that it started from."""
        if typical := getattr(self.method, "typical", None):
            method, belief, values = typical(update.belief)
            before = before and (before[0], typical(before[1])[1])
            update = replace(update, belief=belief)
            with holding(values):
                return Auditor(self.problem, method).watch(audits, before, now, update)
        if not now.ids:
            return replace(audits, shadows={}), []
        audits, found = self._counted(audits, now, update)
        if self.problem.sensor.channels is None and update.tracks is None:
            # A model may be made for its whole crowd, and fail on a few of it.
            with suppress(ModelError):
                audits = self._shadowed(audits, before, now, update)
        audits, more = self._judged(audits, now)
        failed = *audits.failed, *(each.cause for each in found + more)
        return replace(audits, failed=failed, readings=audits.readings + 1), found + more

    def _judged(self, audits: Audits, now: Estimate) -> tuple[Audits, list[Approximation]]:
        """Close each shadow that has convicted or acquitted, or no longer stands for the crowd."""
        shadows, found, due = {}, [], audits.due
        for cause, shadow in audits.shadows.items():
            name, size, excess = self._worst(cause, shadow)
            bar = max(SURE * PATIENT / max(shadow.readings, PATIENT), LASTING)
            if 2 * len(shadow.ids) <= min(len(now.ids), self._shadowed_at_most):
                due = min(due, audits.readings + FIRST_GAP)
            elif shadow.readings >= SOONEST and excess > bar:
                found.append(finding(cause, self.problem, name, now.time, size))
            elif shadow.readings < (LONGEST if excess > SUSPECT else USUAL):
                shadows[cause] = shadow
        return replace(audits, shadows=shadows, due=due), found

    @property
    def _shadowed_at_most(self) -> int:
        return SHADOWED if self.method.local else SHADOWED_JOINTLY

    def _counted(
        self, audits: Audits, now: Estimate, update: Update[Any]
    ) -> tuple[Audits, list[Approximation]]:
        """What the method's own statistics show."""
        starved = 0.0 if update.sizes is None else (update.sizes < STARVED_BELOW).double().mean()
        starved = FADING * audits.starved + (1 - FADING) * float(starved)
        lost = FADING * audits.resampled + (1 - FADING) * update.statistics.get("resampled", 0.0)
        sites = [(CAP, "hypotheses", lost)] * (lost > MOST_RESAMPLED)
        sites += [(PARTICLES, "particles", starved)] * (starved > MOST_STARVED)
        if isinstance(self.method, SMC) and not audits.readings:
            sites = [*self._outnumbering(self.method.particles, now), *sites][:1]
        new = [each for each in sites if each[0] not in audits.failed]
        found = [finding(cause, self.problem, name, now.time, size) for cause, name, size in new]
        return replace(audits, starved=starved, resampled=lost), found

    def _outnumbering(self, particles: int, now: Estimate) -> Iterator[tuple[str, str, float]]:
        """Fixed attributes with so many values that the true ones may never be drawn."""
        structure = self.problem.structure
        sizes = {
            name: site.options
            for name, site in structure.latents.items()
            if site.options and name not in structure.step_sites
            if name not in now.known or now.known[name].isnan().any()
        }
        if sizes and PARTICLES_A_VALUE * (count := math.prod(sizes.values())) > particles:
            yield PARTICLES, max(sizes, key=sizes.__getitem__), count

    def _shadowed(
        self,
        audits: Audits,
        before: tuple[Estimate, Any] | None,
        now: Estimate,
        update: Update[Any],
    ) -> Audits:
        """Open the shadows that are due, and take each through this reading."""
        planned, shadows = audits.readings >= audits.due, dict(audits.shadows)
        levels = [update.statistics.get(name, math.nan) for name in ("nonlinearity", "nis")]
        read = max(int(now.observation.seen.sum()), 1)
        usual = LEAST_BEND, 1 + 4 * math.sqrt(2 / read)
        grown = any(
            x > max(2 * old, low) for x, old, low in zip(levels, audits.passed, usual, strict=True)
        )
        normal = getattr(self.method, "assumes_normal", False) and NORMAL not in audits.failed
        before = before if before and before[0].ids else None
        if normal and (planned or grown) and NORMAL not in shadows:
            shadows[NORMAL] = self._of_normal(*before) if before else self._of_first(now, update)
        if before:
            for cause, shadow in shadows.items():
                reference = self._reference(shadow.runs[0].state.shape[0])
                shadows[cause] = shadow.followed(
                    self.problem, self.method, reference, before[0].time, now
                )
        local = self.method.local and len(now.ids) > 1
        if local and planned and LOCALITY not in (*audits.failed, *shadows):
            shadows |= self._of_locality(now)
        passed = (0.0, 0.0) if planned else audits.passed
        if NORMAL in shadows:
            passed = max(passed[0], levels[0]), max(passed[1], levels[1])
        gap = max(audits.readings, FIRST_GAP) * (1 if len(now.ids) <= SHADOWED else LARGER_GAPS)
        due = audits.readings + min(gap, LONGEST_GAP) if planned else audits.due
        return replace(audits, shadows=shadows, passed=passed, due=due)

    def _reference(self, particles: int) -> SMC:
        kind = LocalSMC if self.method.local else JointSMC
        return kind(particles, jitter=0.0)

    def _some(self, eligible: Tensor) -> tuple[Tensor, SMC]:
        """A few slots at random, and the particle filter to follow them with."""
        slots = eligible.nonzero().flatten()
        slots = slots[torch.randperm(len(slots))[: self._shadowed_at_most]]
        return slots.sort().values, self._reference(_particles_for(len(slots)))

    def _of_first(self, now: Estimate, update: Update[Any]) -> Shadow:
        """It starts from the model's `start`, which need not be normal either."""
        problem, method = self.problem, self.method
        slots, reference = self._some(now.observation.seen)
        if not len(slots):
            return Shadow([], slots.bool(), ())
        seen, known = now.observation.select(slots), {k: v[slots] for k, v in now.known.items()}

        def started(kind: Method[Any], nobody: Any) -> Any:
            nothing = Leg(now.time, now.time, {}, seen.select(slots[:0]), True)
            return kind.admit(
                problem, kind.predict(problem, nobody, nothing), len(slots), known, seen
            )

        runs = tuple(started(reference, reference.init(problem)) for _ in range(2))
        tested = method.update(
            problem, started(method, method.select(update.belief, slots[:0])), seen
        )
        shadow = Shadow(_named(now, slots), torch.ones_like(slots).bool(), runs)
        return shadow.judged(problem, reference, seen, tested)

    def _of_normal(self, estimate: Estimate, belief: Any) -> Shadow:
        slots, reference = self._some(torch.ones(len(estimate.ids)))
        belief = self.method.select(belief, slots)
        unread = Observation.on_time(estimate.observation.values[slots], False)
        cloud = self.method.update(self.problem, belief, unread).cloud
        draws = cloud.draw_with_absence(2 * reference.particles)
        runs, counted = runs_from(draws, reference, [None, None]), torch.ones_like(slots).bool()
        return Shadow(_named(estimate, slots), counted, runs, belief)

    def _of_locality(self, now: Estimate) -> dict[str, Shadow]:
        """Blocks of agents who move each other, beside the same agents apart."""
        slots, measured = torch.arange(len(now.ids)), self.problem.sensor.measures
        if len(slots) > WHOLE_CROWD:
            places = now.cloud.mean(measured) if measured else slots.unsqueeze(-1).double()
            apart = (places - places[torch.randint(len(slots), ())]).norm(dim=-1)
            slots = apart.argsort()[:NEIGHBOURS].sort().values
        reference = self._reference(_particles_for(len(slots) // 2))
        draws = bare(now.chains[0].select(slots).draw_with_absence(4 * reference.particles))
        named = now.known[name][slots] if (name := self.problem.model.together) else None
        blocks = torch.arange(len(slots)) if named is None else block_numbers(named, 1)
        if (groups := coupled_groups(self.problem, draws, blocks)) is None:
            return {}
        runs = runs_from(draws, reference, [groups, groups, named, named])
        return {LOCALITY: Shadow(_named(now, slots), torch.ones_like(slots).bool(), runs)}

    def _worst(self, cause: str, shadow: Shadow) -> tuple[str, float, float]:
        """The field whose bias is most surely too large, that bias in standard deviations, and by
        how many standard errors its square is over the limit."""
        structure, verdicts = self.problem.structure, [("", 0.0, -math.inf)]
        for name in shadow.terms:
            site, (mean, error) = structure.latents.get(name), shadow.bias(name)
            fixed = site and not site.discrete and name in self.problem.model.attributes
            limit = TOLERATED[cause] * (ROUGH if fixed or name == EVIDENCE else 1)
            verdicts.append((name, math.sqrt(max(mean, 0)), (mean - limit**2) / (error + 1e-9)))
        return max(verdicts, key=lambda verdict: verdict[2])


def _particles_for(agents: int) -> int:
    return min(max(CELLS // max(agents, 1), FEWEST_PARTICLES), MOST_PARTICLES)


def _named(estimate: Estimate, slots: Tensor) -> Sequence[str]:
    return [estimate.ids[slot] for slot in slots.tolist()]
