"""What ArviZ needs to check a calibrated model: replicates and densities of its readings.

A posterior replicate of a reading is forecast from the earlier readings, under one draw of the
parameters. A prior replicate comes from a run of the model that has seen no reading.
"""

import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from inference.calibration.bank import Bank, Corrected, Filters
from inference.calibration.folding import folded
from inference.contract import Observation, Reading
from inference.distributions import Choice
from inference.filtering.estimate import Estimate
from inference.filtering.predictive import TRAILING, described, law_ahead, log_likelihoods
from inference.filtering.trees import GroupPart
from inference.method import Method, Problem
from inference.particles.smc import IMPOSSIBLE, JointSMC
from inference.runtime import seeded
from inference.shared import switched
from inference.tracking.tracker import Tracker

PRIOR, POSTERIOR = "prior_predictive", "posterior_predictive"
MOST_ROWS = 1000  # with replicates; beyond it, evenly spaced times are taken
STREAM, PATHS = 8, 8
WHOLE = "all"  # the id of a joint filter's row, which has all that was read at one time


@dataclass(frozen=True)
class Replicating(Bank):
    """A bank that keeps its latest update, and the weights before it."""

    problem: Any = None
    blind: bool = False
    latest: list[Any] = field(default_factory=list)

    def correct(self, problem: Problem, belief: Filters, observation: Observation) -> Corrected:
        self.latest[:] = belief.log_weights, super().correct(problem, belief, observation)
        done: Corrected = self.latest[1]
        return done


def replicating(problem: Problem, method: Method[Any], group: str) -> tuple[Replicating, Any]:
    """The bank and the sensor for a group."""
    if group == POSTERIOR:
        return Replicating(method, problem=problem), problem.sensor
    blind = copy(problem.sensor)
    vars(blind).update(measures=None, observe=lambda *_: None)
    return Replicating(JointSMC(1), problem=problem, blind=True), blind


def _rows(readings: Sequence[Reading]) -> Iterator[tuple[Reading, list[str], dict[str, Tensor]]]:
    """Each reading, the ids that have a value in it, and those that get a replicate. For each of
    those it has `[3, ...]`: what was read, what was read before, and a trailing mean of that."""
    stride = max(math.ceil(sum(len(each.ids) for each in readings) / MOST_ROWS), 1)
    past: dict[str, tuple[Tensor, Tensor]] = {}
    for number, reading in enumerate(readings):
        read, shown = [], {}
        for agent, row in zip(reading.ids, reading.values, strict=True):
            read += [agent] * bool(row.isfinite().any())
            if row.isfinite().all():
                if agent in past and (len(readings) - 1 - number) % stride == 0:
                    shown[agent] = torch.stack([row, *past[agent]])
                past[agent] = row, past.get(agent, (row, row))[1].lerp(row, TRAILING)
        yield reading, read, shown


def replicated(
    tracker: Tracker, bank: Replicating, readings: Sequence[Reading], key: int
) -> Tensor:
    """`[values, columns]`: each replicate, flattened, and then each row's log density."""
    replicates, densities = list[Tensor](), list[Tensor]()
    places: dict[str, int] = {}
    before: tuple[Estimate, Corrected] | None = None
    for number, (reading, read, shown) in enumerate(_rows(readings)):
        now, (weights, done) = tracker.update(reading), bank.latest
        if shown and before:
            with seeded(key, STREAM, number):
                origin, then = (now, done) if bank.blind else before
                replicates.append(_replicates(bank, origin, then, now.time, shown))
        ids, read = (now.ids, read) if bank.method.local else ([WHOLE], [WHOLE] * bool(read))
        places |= {agent: len(densities) + row for row, agent in enumerate(read)}
        densities += [torch.zeros(len(weights), dtype=torch.float64) for _ in read]
        # By the chain rule over agents, so that the rows sum to the likelihood under any history.
        steps = torch.nn.functional.pad(done.log_densities.view(*weights.shape, len(ids)), (1, 0))
        terms = (weights.unsqueeze(-1) + steps.cumsum(-1)).logsumexp(1).diff()
        terms = terms.where(terms > IMPOSSIBLE / 10, -math.inf)
        for slot, agent in enumerate(ids if densities else ()):
            densities[places.get(agent, -1)] += terms[:, slot]  # a silence counts with the last row
        before = now, done
    columns = [*replicates, *(each.unsqueeze(1) for each in densities * (not bank.blind))]
    return torch.cat([torch.zeros(len(bank.latest[0]), 0), *columns], 1)


def _replicates(
    bank: Replicating, origin: Estimate, done: Corrected, time: float, shown: dict[str, Tensor]
) -> Tensor:
    """`[values, columns]`, forecast from an `origin`. They are NaN for an agent that it lacks."""
    filters, problem, channels = done.filters, bank.problem, bank.problem.sensor.channels
    (count, histories), names = filters.log_weights.shape, [*(channels or origin.ids)]
    drawn = torch.full((count, len(names) + 1, next(iter(shown.values()))[0].numel()), math.nan)
    if origin.ids:
        chances = filters.log_weights.softmax(1).nan_to_num(1 / histories)
        members = torch.arange(count) * histories + Choice(chances).sample()
        values = {name: value[members] for name, value in filters.values.items()}
        bank_problem = folded(
            problem, switched(problem.model, values, time - origin.time), filters.agents
        )
        known = {name: each.repeat(count) for name, each in origin.known.items()}
        cloud = done.cloud(filters.slots(members))
        paths = PATHS if channels is None else 1
        law = law_ahead(bank_problem, cloud, known, time - origin.time, paths)
        drawn[:, :-1] = law.expand((paths, count * len(names))).sample()[0].view_as(drawn[:, :-1])
    drawn[filters.failed] = math.nan
    return drawn[:, [names.index(agent) if agent in names else -1 for agent in shown]].flatten(1)


def parts(
    readings: Sequence[Reading], local: bool, prior: Tensor, posterior: Tensor
) -> Iterator[GroupPart]:
    """The groups, from what `replicated` gave for the draws, `[chains, draws, columns]`."""
    rows, used = [*_rows(readings)], 0
    for reading, _, shown in rows:
        if shown:
            read, *last = torch.stack([*shown.values()]).unbind(1)
            both = {
                group: each[..., used : used + read.numel()].view(*each.shape[:2], *read.shape)
                for group, each in ((POSTERIOR, posterior), (PRIOR, prior))
            }
            used += read.numel()
            if (
                kept := ~both[POSTERIOR].isnan().flatten(0, 1).all(0).view(len(read), -1).any(1)
            ).any():
                ids = [agent for agent, keep in zip(shown, kept, strict=True) if keep]
                both = {group: each[:, :, kept] for group, each in both.items()}
                yield from described(
                    reading.time, ids, read[kept], torch.stack(last, 1)[kept], both
                )
    for reading, named, _ in rows:
        if ids := named if local else [WHOLE] * bool(named):
            yield log_likelihoods(
                reading.time, ids, posterior[..., used : (used := used + len(ids))]
            )
