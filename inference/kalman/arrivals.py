"""New agents for the Kalman filters, from the model's `start` and their first readings."""

import math
from collections.abc import Mapping

import torch
from pyro import poutine
from torch import Tensor

from inference.contract import Observation
from inference.kalman.layout import Combinations, VectorLayout
from inference.kalman.mixture import Mixture
from inference.kalman.placing import Place, balanced_normals
from inference.kalman.suitability import KALMAN, Unweighted
from inference.method import Known, Problem
from inference.numerics.indexing import put
from inference.numerics.resampling import effective_size
from inference.refusals import refusal, require_possible
from inference.state import State
from inference.tracing.guides import Lookahead, first_sight_guide, following
from inference.tracing.handlers import log_weights
from inference.tracing.inspection import SiteInfo
from inference.tracing.program import run_sensor, run_start

ROWS, FEWEST_POINTS, MANY_HYPOTHESES = 1024, 16, 32
FEW_POINTS = 64  # more are spread evenly
# A search for new agents ends once its points are worth `ENOUGH`, and fails below `ELITE`.
SEARCH_POINTS, SEARCH_ROUNDS, ELITE, ENOUGH = 4096, 8, 40, 600


def searches(problem: Problem, sight: Observation | None) -> bool:
    """Whether new agents have a prior that is not normal, and no guide to their first reading."""
    normal = all(site.normal or site.discrete for site in problem.structure.midway_sites.values())
    return sight is not None and problem.sensor.measures is None and not normal


def absorbs(problem: Problem, sight: Observation | None) -> bool:
    """Whether the first reading is used at once. A prior as wide as a floor is no normal."""
    return (sight is not None and problem.sensor.measures is not None) or searches(problem, sight)


def weighted_starts(
    problem: Problem,
    shape: tuple[int, int],
    normals: Mapping[str, Tensor],
    fixed: Known,
    sight: Observation | None,
    blind: bool = False,
) -> tuple[State, Tensor]:
    """New agents and their log weights, which include the first reading if it is absorbed, and
    they are not `blind` to it."""
    ahead = None if sight is None or blind else Lookahead(problem.sensor, sight, imminent=True)
    guide = following(first_sight_guide, ahead)
    with poutine.trace() as tracer, Unweighted(problem), Place(normals, fixed), guide:
        state = run_start(problem.model, shape, midway=sight is not None)
    weights = log_weights(tracer.trace).expand(shape)
    if absorbs(problem, sight) and not blind:
        reading = poutine.trace(run_sensor).get_trace(problem.sensor, state, sight)
        weights = weights + log_weights(reading)
    return state, weights


def first_draws(
    problem: Problem,
    shape: tuple[int, int],
    normals: Mapping[str, Tensor],
    fixed: Known,
    sight: Observation | None,
) -> tuple[State, Tensor, Tensor]:
    """`weighted_starts`, and whether each agent's first reading is in its weights. Noise can put a
    reading beyond the prior's range, and it is then left for the update."""
    state, weights = weighted_starts(problem, shape, normals, fixed, sight)
    absorbed = torch.full(shape[1:], absorbs(problem, sight))
    if not (beyond := absorbed & weights.isneginf().all(0)).any():
        return state, weights, absorbed
    prior, unread = weighted_starts(problem, shape, normals, fixed, sight, blind=True)
    slots = beyond.nonzero().flatten()
    state = state.replace(**{n: put(state[n], slots, v[:, slots]) for n, v in prior.items()})
    return state, torch.where(beyond, unread, weights), absorbed & ~beyond


def searched_starts(
    problem: Problem, shape: tuple[int, int, int], fixed: Known, sight: Observation | None
) -> tuple[State, Tensor]:
    """`weighted_starts` for `(points, hypotheses, agents)`, by adaptive importance sampling.

    Each round places the sites' normals about the best points of the round before.
    """
    (points, hypotheses, agents), sites = shape, problem.structure.midway_sites
    standard = balanced_normals(points, axes := count_axes(sites), even=True).unsqueeze(1)
    standard = standard[torch.randperm(points)]  # evenly spaced draws would fall in step with them
    centre, factor = torch.zeros(agents, axes), torch.eye(axes).expand(agents, -1, -1)
    for _ in range(SEARCH_ROUNDS):
        normals = centre + (factor @ standard.unsqueeze(-1)).squeeze(-1)
        placed = by_site(normals.clamp(-7, 7).repeat_interleave(hypotheses, 0), sites)
        state, weights = weighted_starts(
            problem, (points * hypotheses, agents), placed, fixed, sight
        )
        ratios = (standard.square() - normals.square()).sum(-1) / 2 + factor.logdet()
        weights = weights.reshape(shape) + ratios.unsqueeze(1)
        scores = weights.logsumexp(1)
        sizes = effective_size(scores.softmax(0))
        if (sizes > ENOUGH).all():
            break
        elite = scores >= scores.topk(ELITE, dim=0).values[-1]
        shares = torch.where(sizes > ELITE, scores, elite.double().log()).softmax(0).unsqueeze(-1)
        centre = (shares * normals).sum(0)
        covariance = torch.einsum("pai,paj->aij", shares * (normals - centre), normals - centre)
        # Wider than the target, so that its tails are covered.
        factor = torch.linalg.cholesky((1 + 2 / axes**0.5) * covariance + 1e-18 * torch.eye(axes))
    if (sizes <= ELITE).any():
        name = next(name for name, site in sites.items() if not (site.normal or site.discrete))
        raise refusal(problem.model, KALMAN, name, "is far from normal after a first reading")
    return state, weights.flatten(0, 1)


def arriving_mixture(
    problem: Problem,
    layout: VectorLayout,
    combinations: Combinations,
    count: int,
    known: Known,
    sight: Observation | None,
) -> Mixture:
    """A local mixture with every combination, in order. It is exact for a linear normal start."""
    sites = problem.structure.midway_sites if sight else problem.structure.start_sites
    # Listed sites get no axis, so an attribute that nothing reads moves no point.
    sites = {name: site for name, site in sites.items() if name not in combinations.values}
    hypotheses, axes = combinations.count, max(count_axes(sites), 1)
    rows = ROWS if hypotheses < MANY_HYPOTHESES else ROWS // 2
    points = 2 * max(rows // hypotheses // 2, FEWEST_POINTS // 2, axes)
    points = SEARCH_POINTS if searches(problem, sight) else points
    listed = {name: values.repeat(points)[:, None] for name, values in combinations.values.items()}
    fixed = {**known, **listed}
    absorbed = torch.ones(count, dtype=torch.bool)
    if searches(problem, sight):
        state, weights = searched_starts(problem, (points, hypotheses, count), fixed, sight)
    else:
        normals = balanced_normals(points, axes, points > FEW_POINTS).repeat_interleave(
            hypotheses, 0
        )
        shape = (points * hypotheses, count)
        state, weights, absorbed = first_draws(
            problem, shape, by_site(normals, sites) if sites else {}, fixed, sight
        )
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
        absorbed=absorbed,
        log_evidence=masses.logsumexp(0) - math.log(points),
    )


def count_axes(sites: Mapping[str, SiteInfo]) -> int:
    return sum(math.prod(site.event_shape) for site in sites.values())


def by_site(normals: Tensor, sites: Mapping[str, SiteInfo]) -> dict[str, Tensor]:
    """Deal the columns of `[rows, axes]` or `[rows, agents, axes]` to the sites."""
    parts = torch.split(normals, [math.prod(site.event_shape) for site in sites.values()], dim=-1)
    return {
        name: part.reshape(len(normals), -1, *site.event_shape)
        for (name, site), part in zip(sites.items(), parts, strict=True)
    }
