"""Replicates of a reading from the one-step-ahead predictive, for checks that can fail.

A posterior has seen the reading, so its replicates fit whatever the model is.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from inference.cloud import Cloud
from inference.contract import law_given
from inference.distributions import real
from inference.errors import blaming
from inference.filtering.estimate import Estimate
from inference.filtering.forecast import roll_forward
from inference.filtering.trees import GroupPart
from inference.method import Known, Problem, Update
from inference.occupancy import Numbers
from inference.shared import carried, holding

DRAWS, NUDGE = 100, 1e-9
TRAILING = 0.2  # the weight of the latest reading in a trailing mean

Replicates = tuple[Tensor, Tensor]
"""Draws `[draws, slots, ...]`, and the log density `[draws, slots]` of what was read under each."""


def from_numbers(problem: Problem, expected: Numbers, now: Estimate) -> Replicates:
    """`expected` has a place for each channel that was read."""
    drawn = real(expected.sample(DRAWS)).flatten(0, 1)
    totals = drawn.new_zeros(len(drawn), len(now.observation.seen))
    totals[:, now.observation.seen] = drawn
    law = law_given(problem.sensor, totals, now.time)
    return law.sample(), law.log_prob(now.observation.values)


def from_cloud(
    problem: Problem, cloud: Cloud, before: Estimate, time: float, read: Tensor
) -> Replicates:
    """`read` is laid out by the slots of `before`, or by channel."""
    law = law_ahead(problem, cloud, before.known, time - before.time, DRAWS)
    with blaming(problem.sensor, "distribution"):
        law = law.expand((DRAWS, len(read)))
        return law.sample(), law.log_prob(read)


def law_ahead(problem: Problem, cloud: Cloud, known: Known, span: float, draws: int) -> Any:
    """The law of a reading a `span` later, for each of some `draws` of the cloud."""
    named = problem.sensor.channels is None  # whoever is read by name has stayed
    (ahead,) = roll_forward(problem.model, cloud, known, [span], draws, stride=1, staying=named)
    state = ahead.draw(draws) if named else ahead.draw_with_absence(draws)
    with blaming(problem.sensor, "distribution"), holding(carried(state)):
        return problem.sensor.distribution(state)


def from_prediction(problem: Problem, update: Update[Any], slots: Tensor) -> Replicates | None:
    """For those `slots` alone. None unless the update has its `predicted` belief, and the sensor
    reads these agents just as well without the others."""
    if update.predicted is None or update.log_densities is None:
        return None
    sensor, crowd = problem.sensor, update.predicted.centres.state.map(lambda value: value[:1])
    try:
        among, alone = (sensor.distribution(state) for state in (crowd, crowd.select(slots)))
        for moment in ("mean", "variance"):
            if not torch.equal(getattr(among, moment)[:, slots], getattr(alone, moment)):
                return None
    except Exception:  # it is made for a whole crowd
        return None
    with blaming(sensor, "distribution"):
        law = sensor.distribution(update.predicted.select(slots).draw(DRAWS))
        drawn = law.expand((DRAWS, len(slots))).sample()
    return drawn, update.log_densities[slots].expand(DRAWS, -1)


def predictive_rows(
    time: float, ids: list[str], read: Tensor, last: Tensor, chains: list[Replicates]
) -> list[GroupPart]:
    """As `described` gives them, and the log densities, which are the same in every draw."""
    replicates, densities = (torch.stack(each).double() for each in zip(*chains, strict=True))
    pointwise = densities.logsumexp(1, keepdim=True) - math.log(densities.shape[1])
    return [
        *described(time, ids, read, last, {"posterior_predictive": replicates}),
        log_likelihoods(time, ids, pointwise.expand_as(densities)),
    ]


def log_likelihoods(time: float, ids: list[str], densities: Tensor) -> GroupPart:
    """From `[chains, draws, ids]`, nudged, since ArviZ takes equal ones for a heavy tail."""
    count = densities.shape[0] * densities.shape[1]
    nudges = NUDGE * torch.linspace(-1, 1, count, dtype=torch.float64)
    nudged = densities + nudges.view(*densities.shape[:2], 1)
    return GroupPart("log_likelihood", time, ids, {"reading": nudged.numpy()})


def described(
    time: float, ids: list[str], read: Tensor, last: Tensor, groups: Mapping[str, Tensor]
) -> Iterator[GroupPart]:
    """What was `read`, `[ids, ...]`, beside its replicates `[chains, draws, ids, ...]` by group.
    `last` is `[ids, 2, ...]`: each id's reading before, and a trailing mean of its readings.

    Readings of many agents spread far more widely than any forecast errs, so a wrong model shows
    only in other forms: the `step` from the last reading; the `miss`, which is the distance from
    the predictive mean in standard deviations; and `onward`, the part of that miss which lies the
    way that the readings had been going.
    """
    replicates = groups["posterior_predictive"].flatten(0, 1)
    read, last, trailing = (each.reshape(replicates.shape[1:]) for each in (read, *last.unbind(1)))
    heading = torch.nn.functional.normalize((last - trailing).reshape(len(ids), -1))
    replicates = replicates[~replicates.isnan().flatten(1).any(1)]
    centre, spread = replicates.mean(0), replicates.std(0)
    for group, values in {"observed_data": read, **groups}.items():
        standard = (values - centre) / torch.where(spread > 0, spread, 1.0)
        standard = standard.reshape(*values.shape[: values.dim() - read.dim() + 1], -1)
        miss, onward = standard.norm(dim=-1), (standard * heading).sum(-1)
        shown = {"reading": values, "step": values - last, "miss": miss, "onward": onward}
        yield GroupPart(group, time, ids, {name: each.numpy() for name, each in shown.items()})
