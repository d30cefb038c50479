"""New agents for the Kalman filters, from the model's `start` and their first readings."""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch
from pyro import poutine
from torch import Tensor

from inference.checks import require_possible
from inference.contract import Observation
from inference.guides import Lookahead, first_sight_guide, following
from inference.handlers import log_weights
from inference.inspection import SiteInfo
from inference.kalman.mixture import Mixture
from inference.kalman.placing import Place, balanced_normals
from inference.layout import Combinations, Layout
from inference.method import Known, Problem
from inference.program import run_sensor, run_start
from inference.state import State

ROWS, FEWEST_POINTS = 1024, 16


def absorbs(problem: Problem, sight: Observation | None) -> bool:
    """Whether the first reading is used at once. A prior as wide as a floor is no normal."""
    return sight is not None and problem.sensor.measures is not None


def weighted_starts(
    problem: Problem,
    shape: tuple[int, int],
    normals: Mapping[str, Tensor],
    fixed: Known,
    sight: Observation | None,
) -> tuple[State, Tensor]:
    """New agents and their log weights, which include the first reading if it is absorbed."""
    ahead = None if sight is None else Lookahead(problem.sensor, sight, imminent=True)
    with poutine.trace() as tracer, Place(normals, fixed), following(first_sight_guide, ahead):
        state = run_start(problem.model, shape, midway=sight is not None)
    weights = log_weights(tracer.trace).expand(shape)
    if absorbs(problem, sight):
        reading = poutine.trace(run_sensor).get_trace(problem.sensor, state, sight)
        weights = weights + log_weights(reading)
    return state, weights


def arriving_mixture(
    problem: Problem,
    layout: Layout,
    combinations: Combinations,
    count: int,
    known: Known,
    sight: Observation | None,
) -> Mixture:
    """A local mixture with every combination, in order. It is exact for a linear normal start."""
    sites = problem.structure.midway_sites if sight else problem.structure.start_sites
    hypotheses, axes = combinations.count, sum(math.prod(s.event_shape) for s in sites.values())
    points = 2 * max(ROWS // hypotheses // 2, FEWEST_POINTS // 2, axes)
    normals = by_site(balanced_normals(points, axes).repeat_interleave(hypotheses, 0), sites)
    listed = {name: values.repeat(points)[:, None] for name, values in combinations.values.items()}
    shape = (points * hypotheses, count)
    state, weights = weighted_starts(problem, shape, normals, {**known, **listed}, sight)
    # A site that `start` does not draw has its one value, whatever was listed.
    as_listed = combinations.number(state) == torch.arange(hypotheses).repeat(points)[:, None]
    weights = weights.masked_fill(~as_listed, -math.inf).reshape(points, hypotheses, count)
    weights = weights.masked_fill(~combinations.allowed(known, count), -math.inf)
    masses = weights.logsumexp(0)
    require_possible(problem, known, masses)

    shares = weights.softmax(0).nan_to_num(1 / points).unsqueeze(-1)
    vectors = layout.pack(state).reshape(points, hypotheses, count, -1)
    mean = vectors[0] + (shares * (vectors - vectors[0])).sum(0)
    offsets = vectors - mean
    return Mixture(
        layout,
        combinations,
        joint=False,
        others=layout.others(state).map(lambda value: value[:hypotheses]),
        mean=mean,
        covariance=(shares * offsets).movedim(0, -1) @ offsets.movedim(0, -2),
        weights=masses.softmax(0),
        presence=torch.ones(count, dtype=torch.float64),
        absorbed=torch.full((count,), absorbs(problem, sight)),
        log_evidence=masses.logsumexp(0) - math.log(points),
    )


def by_site(normals: Tensor, sites: Mapping[str, SiteInfo]) -> dict[str, Tensor]:
    """Deal the columns of `[rows, axes]` to the sites, the same for every agent."""
    parts = torch.split(normals, [math.prod(site.event_shape) for site in sites.values()], dim=-1)
    return {
        name: part.reshape(len(normals), 1, *site.event_shape)
        for (name, site), part in zip(sites.items(), parts, strict=True)
    }
