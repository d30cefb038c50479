"""A shadow: a few agents, followed for some readings both with a shortcut and without it.

Each particle filter runs twice. The product of the two runs' differences then has the squared bias
as its mean, however noisy they are. Their own variance is taken off it, since a noisy particle
filter is also biased.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from inference.cloud import Cloud
from inference.contract import Observation
from inference.filtering.estimate import Estimate
from inference.method import Leg, Method, Problem, Update
from inference.particles.smc import SMC, Particles
from inference.state import State

EVIDENCE = "log_evidence"
ENOUGH_AGENTS, ALIKE = 4, 8
FEWEST = 10  # effective particles, below which an agent counts no further
# Of a mean, in standard deviations, and of a chance. In a sample each term is bounded further,
# since one odd moment must not speak for a whole run.
MOST_SHIFT, MOST_GAP, MOST_TERM = 3.0, 0.3, 2.5
FINEST = (
    0.05  # of the sensor's noise; a belief that is piled up on a bound has no spread to judge by
)
LIKELY = 0.5  # the chance of being present above which an agent counts


@dataclass(frozen=True)
class Shadow:
    ids: Sequence[str]
    counted: Tensor
    """`[agents]`: whether each still has enough particles to be judged by."""
    runs: tuple[Particles, ...]
    """Two without the shortcut. Then two with it, unless that is another method's `belief`."""
    belief: Any = None
    terms: dict[str, Tensor] = field(default_factory=dict)
    """By field, `[readings, agents]`: estimates of the squared bias, over the lesser variance.
    They are NaN where an agent did not count. Those who have left still speak, and come last."""
    readings: int = 0

    def bias(self, name: str) -> tuple[float, float]:
        """A field's mean squared bias, and its standard error. An agent's terms are alike from one
        reading to the next, so that is taken between agents or, if they are few, widened."""
        terms = self.terms[name].clamp(-MOST_TERM, MOST_TERM)
        each, agents = terms[~terms.isnan()], terms.nanmean(0)
        agents = agents[~agents.isnan()]
        if len(each) < 2:
            return 0.0, math.inf
        error = float(each.std()) * math.sqrt(ALIKE / len(each) / self.readings**0.5)
        if len(agents) >= ENOUGH_AGENTS:
            error = max(error, float(agents.std()) / math.sqrt(len(agents)))
        return float(each.mean()), error

    def followed(
        self, problem: Problem, method: Method[Any], reference: SMC, start: float, now: Estimate
    ) -> Shadow:
        """After the next reading, without the agents whom the tracker has dropped."""
        slot_of = {agent: slot for slot, agent in enumerate(now.ids)}
        ids = [agent for agent in self.ids if agent in slot_of]
        if not ids:
            return replace(self, ids=[])
        runs, belief, counted, terms = self.runs, self.belief, self.counted, self.terms
        if len(ids) < len(self.ids):
            own = torch.tensor([self.ids.index(agent) for agent in ids])
            runs, counted = tuple(reference.select(run, own) for run in runs), counted[own]
            belief = belief and method.select(belief, own)
            gone = [slot for slot, agent in enumerate(self.ids) if agent not in slot_of]
            order = [*own.tolist(), *gone]
            terms = {n: t[:, [*order, *range(len(order), t.shape[1])]] for n, t in terms.items()}
        slots = torch.tensor([slot_of[agent] for agent in ids])
        seen, known = now.observation.select(slots), {k: v[slots] for k, v in now.known.items()}
        leg = Leg(start, now.time, known, seen, True)
        runs = _predicted_as_one(problem, reference, runs, leg)
        tested = belief and method.update(problem, method.predict(problem, belief, leg), seen)
        moved = replace(self, ids=ids, counted=counted, runs=runs, terms=terms)
        return moved.judged(problem, reference, seen, tested)

    def judged(
        self, problem: Problem, reference: SMC, seen: Observation, tested: Update[Any] | None
    ) -> Shadow:
        """With its particles updated by a reading, and compared with the `tested` method's."""
        updates, counted = [reference.update(problem, run, seen) for run in self.runs], self.counted
        for update in updates:
            counted = counted & (True if update.sizes is None else update.sizes > FEWEST)
        four = [*updates, tested, tested] if tested else updates
        clouds = [update.cloud for update in four]
        here = counted & torch.stack([cloud.presence > LIKELY for cloud in clouds]).all(0)
        products = dict(_products(problem, clouds))
        if (
            tested
            and len(own := [u.log_densities for u in four if u.log_densities is not None]) == 4
        ):
            gaps = (own[2] - torch.stack(own[:2])).clamp(-MOST_SHIFT, MOST_SHIFT)
            products[EVIDENCE] = _agreed(*gaps)
        rows = {name: each.where(here, math.nan).unsqueeze(0) for name, each in products.items()}
        terms = {n: _appended(self.terms.get(n, row[:0]), row) for n, row in rows.items()}
        runs, belief = tuple(update.belief for update in updates), tested and tested.belief
        judged = replace(self, counted=counted, runs=runs, belief=belief, terms=terms)
        return replace(judged, readings=self.readings + 1)


def _appended(terms: Tensor, row: Tensor) -> Tensor:
    gone = terms.shape[1] - row.shape[1]
    return torch.cat([terms, torch.nn.functional.pad(row, (0, gone), value=math.nan)])


def runs_from(
    draws: State, reference: SMC, groups: Sequence[Tensor | None]
) -> tuple[Particles, ...]:
    """A particle filter's belief for each of the `groups`, each from its own part of the draws."""
    count, columns = reference.particles, draws.shape[1] if reference.local else 1
    equal = torch.zeros(count, columns).log_softmax(0)
    return tuple(Particles(_part(draws, n, count), equal, each) for n, each in enumerate(groups))


def _part(state: State, number: int, count: int) -> State:
    return State(time=state.time, **{n: torch.split(v, count)[number] for n, v in state.items()})


def _predicted_as_one(
    problem: Problem, reference: SMC, runs: Sequence[Particles], leg: Leg
) -> tuple[Particles, ...]:
    """A step costs much the same for any few particles, so the runs take it side by side."""
    state, count = State.concatenate([run.state for run in runs], dim=0), reference.particles
    whole = reference.predict(
        problem, Particles(state, torch.cat([r.log_weights for r in runs])), leg
    )
    return tuple(
        Particles(
            _part(whole.state, n, count), torch.split(whole.log_weights, count)[n], run.groups
        )
        for n, run in enumerate(runs)
    )


def _products(problem: Problem, clouds: Sequence[Cloud]) -> Iterator[tuple[str, Tensor]]:
    """For each field, `[agents]`. A real one counts the shift of its mean in standard deviations,
    and the log ratio of those. Chances are scaled to match: that of a fair coin counts twice."""
    whole = set(problem.structure.discrete) - {"present"}
    for name, value in problem.structure.empty.items():
        site = problem.structure.latents.get(name)
        if site and site.options and site.low >= 0:
            chances = torch.stack([c.probabilities(name, int(site.high) + 1) for c in clouds])
            yield name, 2 * _agreed(*(chances[2:] - chances[:2]).clamp(-MOST_GAP, MOST_GAP)).sum(-1)
        elif (value.is_floating_point() or name in whole) and value.dim() <= 3:
            spreads = torch.stack([c.covariance(name).diagonal(0, 1, 2) for c in clouds])
            finest = FINEST * problem.sensor.noise if name == problem.sensor.measures else 0.0
            finest = 0.5 if name in whole else finest
            spreads = (spreads + finest**2 + 1e-12).sqrt()
            means = torch.stack([cloud.mean(name) for cloud in clouds]).view_as(spreads)
            shifts = (means[2:] - means[:2]) / spreads.view(2, 2, *spreads.shape[1:]).mean(1).amin(
                0
            )
            errors = torch.stack([shifts, (spreads[2:] / spreads[:2]).log()], 1)
            yield name, _agreed(*errors.clamp(-MOST_SHIFT, MOST_SHIFT)).sum(0).mean(-1)


def _agreed(one: Tensor, other: Tensor) -> Tensor:
    return one * other - (one - other).square() / 2
