"""Decides when a filter is audited, and on which agents."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from operator import gt
from typing import Any

import torch
from torch import Tensor

from inference.contract import Observation
from inference.errors import Approximation, ModelError
from inference.filtering.auditing.findings import LOCALITY, NORMAL, UNCHECKED, finding, unchecked
from inference.filtering.auditing.influence import coupled_groups
from inference.filtering.auditing.shadows import Shadow, runs_from
from inference.filtering.auditing.tallies import Tallies
from inference.filtering.auditing.verdicts import LONGEST, MEMORY, Census, verdict_on
from inference.filtering.estimate import Estimate
from inference.method import Leg, Method, Problem, Update
from inference.particles.blocks import block_numbers
from inference.particles.smc import SMC, JointSMC, LocalSMC
from inference.shared import Values, bare, holding

# Agents in a shadow, and particles times agents in each of its runs.
SHADOWED, SHADOWED_JOINTLY, NEIGHBOURS, WHOLE_CROWD = 12, 2, 24, 64
CELLS, FEWEST_PARTICLES, MOST_PARTICLES = 3072, 128, 2048
FIRST_GAP, LONGEST_GAP = 12, 256  # readings from one planned audit to the next
LARGER_GAPS, FEW = 3, 8  # for a crowd of more than a few, whose innovations tell more
LEAST_BEND = 0.01  # below this nonlinearity a step counts as linear
# Above this nonlinearity its growth opens a shadow, and a small crowd is always shadowed.
RESTLESS = 0.05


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
    whole: bool = False
    """Whether the model has failed on a part of its crowd, so that shadows must take all of it."""
    tallies: Tallies = field(default_factory=Tallies)
    census: Census = field(default_factory=Census)


@dataclass(frozen=True)
class Auditor:
    """Looks at one update of one chain. It draws from torch's stream, and changes no estimate."""

    problem: Problem
    method: Method[Any]
    before: tuple[Estimate, Any] | None
    """The estimate and the belief that the update started from."""
    now: Estimate
    update: Update[Any]

    def watch(self, audits: Audits) -> tuple[Audits, list[Approximation]]:
        problem, method, now, found = self.problem, self.method, self.now, list[Approximation]()
        if not now.ids:
            return replace(audits, shadows={}), []
        audits = replace(audits, tallies=audits.tallies.after(problem, method, now, self.update))
        for cause, name, size in audits.tallies.faults(problem, method, now):
            if cause not in (*audits.failed, *(each.cause for each in found)):
                found.append(finding(cause, problem, name, now.time, size))
        named = problem.sensor.channels is None and self.update.tracks is None
        audits = replace(audits, census=audits.census.faded(len(now.ids)))
        wanted = audits.readings >= audits.due or self._stirred(audits)
        if named and UNCHECKED not in audits.failed and (wanted or audits.shadows):
            auditor, values = self._at_one_value()
            try:
                with holding(values) if values else nullcontext():
                    audits, more = auditor._with_shadows(audits, wanted)
            except ModelError as error:
                audits, more = replace(audits, shadows={}), [unchecked(problem, now.time, error)]
            found += more
        failed = *audits.failed, *(each.cause for each in found)
        return replace(audits, failed=failed, readings=audits.readings + 1), found

    def _at_one_value(self) -> tuple["Auditor", Values]:
        """A method that learns is audited through its filter for a typical value."""
        if not (typical := getattr(self.method, "typical", None)):
            return self, {}
        method, belief, values = typical(self.update.belief)
        before = self.before and (self.before[0], typical(self.before[1])[1])
        problem = self._scaled(len(self.update.shared[1]) if self.update.shared else 1)
        update = replace(self.update, belief=belief)
        return Auditor(problem, method, before, self.now, update), values

    def _with_shadows(self, audits: Audits, wanted: bool) -> tuple[Audits, list[Approximation]]:
        try:
            return self._judged(self._shadowed(audits, wanted))
        except ModelError:
            if audits.whole:
                raise
        again = replace(audits, shadows={}, due=audits.readings, whole=True)
        return self._with_shadows(again, True)

    def _scaled(self, factor: float) -> Problem:
        return replace(self.problem, scale=self.problem.scale * factor)

    @property
    def _levels(self) -> list[float]:
        return [self.update.statistics.get(name, math.nan) for name in ("nonlinearity", "nis")]

    def _stirred(self, audits: Audits) -> bool:
        """Whether a normal belief is to be checked before that is planned."""
        usual = RESTLESS, 1 + 4 * math.sqrt(2 / max(int(self.now.observation.seen.sum()), 1))
        limits = (max(2 * old, low) for old, low in zip(audits.passed, usual, strict=True))
        return self._restless(audits) or any(map(gt, self._levels, limits))

    def _restless(self, audits: Audits) -> bool:
        """In a small crowd, one agent's bad moment between two shadows could spoil the result."""
        small = max(len(self.now.ids), audits.census.estimates / MEMORY) <= self._shadowed_at_most
        return small and audits.tallies.nonlinearity > RESTLESS

    @property
    def _shadowed_at_most(self) -> int:
        return SHADOWED if self.method.local else SHADOWED_JOINTLY

    def _judged(self, audits: Audits) -> tuple[Audits, list[Approximation]]:
        """Close each shadow that has convicted or acquitted, or no longer stands for the crowd."""
        shadows, found, due, census, now = {}, [], audits.due, audits.census, self.now
        linear = all(bend < LEAST_BEND for bend in (audits.passed[0], self._levels[0]))
        for cause, shadow in audits.shadows.items():
            verdict = verdict_on(self.problem, cause, shadow, linear and cause == NORMAL)
            if everyone := cause == NORMAL and len(shadow.ids) == len(now.ids):
                census = census.joined(shadow)
                verdict = census.verdict(self.problem, len(now.ids)) or verdict
            staying = everyone and self._restless(audits) and shadow.readings < LONGEST
            if 2 * len(shadow.ids) <= min(len(now.ids), self._shadowed_at_most):
                due = min(due, audits.readings + FIRST_GAP)
            elif verdict.convicts:
                found.append(finding(cause, self.problem, verdict.name, now.time, verdict.size))
            elif verdict.undecided or staying:
                shadows[cause] = shadow
        return replace(audits, shadows=shadows, due=due, census=census), found

    def _shadowed(self, audits: Audits, wanted: bool) -> Audits:
        """Open the shadows that are due or `wanted`, and take each through this reading."""
        planned, shadows, now = audits.readings >= audits.due, dict(audits.shadows), self.now
        normal = getattr(self.method, "assumes_normal", False) and NORMAL not in audits.failed
        before, whole = self.before if self.before and self.before[0].ids else None, audits.whole
        if normal and NORMAL not in shadows and wanted:
            shadows[NORMAL] = self._of_normal(*before, whole) if before else self._of_first(whole)
        if before:
            for cause, shadow in shadows.items():
                reference = self._reference(shadow.runs[0].state.shape[0])
                problem = self._scaled(len(now.ids) / len(shadow.ids))
                shadows[cause] = shadow.followed(
                    problem, self.method, reference, before[0].time, now
                )
        local = self.method.local and len(now.ids) > 1
        if local and planned and LOCALITY not in (*audits.failed, *shadows):
            shadows |= self._of_locality(whole)
        passed = (0.0, 0.0) if planned else audits.passed
        if NORMAL in shadows:
            passed = max(passed[0], self._levels[0]), max(passed[1], self._levels[1])
        gap = max(audits.readings, FIRST_GAP) * (1 if len(now.ids) <= FEW else LARGER_GAPS)
        due = audits.readings + min(gap, LONGEST_GAP) if planned else audits.due
        return replace(audits, shadows=shadows, passed=passed, due=due)

    def _reference(self, particles: int) -> SMC:
        kind = LocalSMC if self.method.local else JointSMC
        return kind(particles, jitter=0.0)

    def _some(self, eligible: Tensor, whole: bool) -> tuple[Tensor, SMC]:
        """A few slots at random, and the particle filter to follow them with."""
        slots = eligible.nonzero().flatten()
        slots = slots[torch.randperm(len(slots))[: None if whole else self._shadowed_at_most]]
        return slots.sort().values, self._reference(_particles_for(len(slots)))

    def _of_first(self, whole: bool) -> Shadow:
        """It starts from the model's `start`, which need not be normal either."""
        problem, method, now = self.problem, self.method, self.now
        slots, reference = self._some(now.observation.seen, whole)
        if len(slots) < (problem.structure.size or 1):
            return Shadow([], slots[:0].bool(), ())
        seen, known = now.observation.select(slots), {k: v[slots] for k, v in now.known.items()}

        def started(kind: Method[Any], nobody: Any) -> Any:
            nothing = Leg(now.time, now.time, {}, seen.select(slots[:0]), True)
            return kind.admit(
                problem, kind.predict(problem, nobody, nothing), len(slots), known, seen
            )

        runs = tuple(started(reference, reference.init(problem)) for _ in range(2))
        tested = method.update(
            problem, started(method, method.select(self.update.belief, slots[:0])), seen
        )
        shadow = Shadow(_named(now, slots), torch.ones_like(slots).bool(), runs)
        return shadow.judged(problem, reference, seen, tested)

    def _of_normal(self, estimate: Estimate, belief: Any, whole: bool) -> Shadow:
        slots, reference = self._some(torch.ones(len(estimate.ids)), whole)
        belief = self.method.select(belief, slots)
        unread = Observation.on_time(estimate.observation.values[slots], False)
        cloud = self.method.update(self.problem, belief, unread).cloud
        draws = cloud.draw_with_absence(2 * reference.particles)
        runs, counted = runs_from(draws, reference, [None, None]), torch.ones_like(slots).bool()
        return Shadow(_named(estimate, slots), counted, runs, belief)

    def _of_locality(self, whole: bool) -> dict[str, Shadow]:
        """Blocks of agents who move each other, beside the same agents apart."""
        now, measured = self.now, self.problem.sensor.measures
        slots = torch.arange(len(now.ids))
        if len(slots) > WHOLE_CROWD and not whole:
            places = now.cloud.mean(measured) if measured else slots.unsqueeze(-1).double()
            apart = (places - places[torch.randint(len(slots), ())]).norm(dim=-1)
            slots = apart.argsort()[:NEIGHBOURS].sort().values
        reference = self._reference(_particles_for(len(slots) // 2))
        draws = bare(now.chains[0].select(slots).draw_with_absence(4 * reference.particles))
        draws = draws.at(self.before[0].time) if self.before else draws  # a table may end now
        named = now.known[name][slots] if (name := self.problem.model.together) else None
        blocks = torch.arange(len(slots)) if named is None else block_numbers(named, 1)
        if (groups := coupled_groups(self.problem, draws, blocks)) is None:
            return {}
        runs = runs_from(draws, reference, [groups, groups, named, named])
        return {LOCALITY: Shadow(_named(now, slots), torch.ones_like(slots).bool(), runs)}


def _particles_for(agents: int) -> int:
    return min(max(CELLS // max(agents, 1), FEWEST_PARTICLES), MOST_PARTICLES)


def _named(estimate: Estimate, slots: Tensor) -> Sequence[str]:
    return [estimate.ids[slot] for slot in slots.tolist()]
