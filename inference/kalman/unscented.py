"""The unscented transform of a model's step, for every hypothesis at once."""

from dataclasses import replace

import torch
from pyro import poutine
from pyro.poutine import Trace
from torch import Tensor

from inference.contract import LEAVES
from inference.distributions import Chance, standard_normal, unit_uniform
from inference.kalman.arrivals import by_site, count_axes
from inference.kalman.mixture import Mixture, Strains
from inference.kalman.placing import Place, balanced_normals, simplex, staggered
from inference.kalman.probes import Probes
from inference.kalman.sharing import lend, loans_of
from inference.kalman.sigma import (
    SigmaPoints,
    Spread,
    as_block_matrices,
    as_blocks,
    weighted_mean,
)
from inference.kalman.suitability import (
    DEPENDENT,
    Unweighted,
    exact,
    require_certain,
)
from inference.method import Problem
from inference.numerics.indexing import taking
from inference.numerics.matrices import weighted_products
from inference.refusals import refusal
from inference.state import State
from inference.tracing.handlers import Site, sample_sites
from inference.tracing.program import run_step

# Below this presence an agent stands still and is in nobody's way, until it is read again.
GONE = 0.01
# No chance falls below this, so that one surprise cannot rule a hypothesis out for good.
LEAST_CHANCE = 1e-12
ENOUGH_POINTS = 40
MANY_POINTS, FEWEST_POINTS, MOST_ROWS = 2048, 32, 2_000_000
# A shortcut is dropped above this strain. Where doing without it would take fewer rows than are
# costly, it is dropped sooner, down to the strictest share of that strain.
TOLERANCE, COSTLY_ROWS, STRICTEST = 0.12, 100_000, 0.01
# A step that is not nearly linear takes many points for that alone, if they are cheap.
NEARLY_LINEAR, CHEAP_ROWS = 0.003, 25_000
FADING = 0.7  # at each step, so that one lucky probe does not bring a shortcut back


def audited_step(
    problem: Problem, belief: Mixture, sigma: SigmaPoints, dt: float, jitter: float
) -> Mixture:
    """Predict by one step, and take it again without any shortcut that its probes find to fail."""
    strains, dropped = Strains(*(FADING * each for each in belief.strains)), None
    while (failing := _failing(problem, belief, strains)) != dropped:
        predicted, found = unscented_step(problem, belief, sigma, dt, jitter, *failing)
        strains, dropped = Strains(*map(max, strains, found)), failing
    return replace(predicted, strains=strains)


def _failing(problem: Problem, belief: Mixture, strains: Strains) -> tuple[bool, bool]:
    """Whether the step needs many points, and whether hypotheses may not share."""
    filters, many = belief.weights.numel() * problem.scale, _many_points(belief)

    def exceeds(strain: float, points: int) -> bool:
        return strain > TOLERANCE * min(max(filters * points / COSTLY_ROWS, STRICTEST), 1)

    cheap = filters * many <= CHEAP_ROWS and not (belief.joint or belief.sharing)
    bends = cheap and strains.linear > NEARLY_LINEAR
    skewed = belief.skewed or bends or exceeds(strains.additive, many)
    return skewed, skewed or exceeds(strains.sharing, 3 * belief.layout.size)


def unscented_step(
    problem: Problem,
    belief: Mixture,
    sigma: SigmaPoints,
    dt: float,
    jitter: float,
    skewed: bool,
    unshared: bool,
) -> tuple[Mixture, Strains]:
    """Predict a mixture by one step, with one run of the model on all its sigma points.

    The rows after the sigma points measure the process noise. If hypotheses share a linearisation,
    only the lenders have points, and every hypothesis's mean comes before them. The probes come
    first of all. `jitter` is extra noise per axis on the measured field. The copies in a bank share
    their random numbers, so that the evidence is a smooth function of their values.
    """
    layout, offered, full = belief.layout, loans_of(belief), belief
    if loans := None if unshared else offered:
        full = belief.pick(loans.lenders, belief.weights[: len(loans.lenders)])
        belief = replace(belief, mean=taking(belief.weights.shape, loans.starts)(belief.mean))
    probes, (hypotheses, agents, _) = Probes.of(belief, offered), full.mean.shape
    probed = len(probes.rows.mean)
    first = probed + len(belief.mean) * bool(loans)
    if skewed or loans:
        spread, normals, noise_points = _augmented(full, problem.copies, skewed)
    else:
        spread = _apart(sigma.about(full.covariance), problem.copies)
        spread, normals, noise_points = _with_noise(spread, full, problem.copies)
    points = len(spread.for_mean)
    state = full.at(spread.offsets, noise_points, [probes.rows, *[belief] * bool(loans)])
    state = state.replace(present=(belief.presence >= GONE).expand(state.shape))
    fixed = {name: state[name] for name in layout.lasting} | {LEAVES: torch.tensor(0)}
    for name, value in normals.items():
        before = value.new_zeros(first, *value.shape[1:])  # the means get no noise
        before[:probed] = probes.normals[name]
        normals[name] = torch.cat([before, value.repeat_interleave(hypotheses, 0)])
    with poutine.trace() as tracer, Unweighted(problem), Place(normals, fixed):
        moved = run_step(problem.model, state, dt)
    _check_step(problem, full, tracer.trace, state, moved, first)

    every = layout.pack(moved)
    vectors = every[first:].reshape(-1, hypotheses, agents, layout.size)
    mean = weighted_mean(spread.for_mean, vectors[:points])
    offsets = as_blocks(vectors[:points] - mean, belief.joint)
    covariance = weighted_products(spread.for_covariance, offsets, offsets)
    if noise_points:
        effects = vectors[points::2] - vectors[points + 1 :: 2]
        noise = weighted_products(torch.full((len(effects),), 0.25), effects, effects)
        covariance = covariance + as_block_matrices(noise, belief.joint)
    if jitter:
        blurred = layout.components(problem.sensor.measures).repeat(agents if belief.joint else 1)
        covariance = covariance + torch.diag(blurred.double() * jitter**2)

    stayed = (moved.present | ~state.present).double()
    if (site := tracer.trace.nodes.get(LEAVES)) is not None:
        stayed = stayed * torch.where(state.present, _chance_of_staying(site), 1.0)
    stays = stayed[first:].reshape(-1, hypotheses, agents)[:points].mean(0)
    if loans:
        cross = weighted_products(spread.for_covariance, offsets, spread.offsets)
        centres = every[probed:first]
        mean, covariance = lend(loans, belief.covariance, centres, mean, covariance, cross)
        stays = stayed[probed:first].scatter(0, loans.lenders, stays)
    weights = belief.weights * stays.clamp(min=LEAST_CHANCE)
    staying = weights.sum(0)
    predicted = replace(
        belief,
        others=layout.others(moved).map(lambda value: value[probed : probed + len(weights)]),
        mean=mean,
        covariance=covariance,
        weights=weights / staying,
        presence=(belief.presence * staying).clamp(max=1.0),
        samples=vectors.movedim(0, 2) if skewed and not (jitter or belief.joint) else None,
    )
    return predicted, probes.strains(every[:probed], covariance, state.present[0])


def _chance_of_staying(leaves: Site) -> Tensor:
    law = leaves["fn"]
    return 1.0 - law.probs if type(law) is Chance else law.log_prob(leaves["value"]).exp()


def _check_step(
    problem: Problem, belief: Mixture, trace: Trace, state: State, moved: State, first: int
) -> None:
    """Refuse what the trial run did not reach. The points of `belief` start at row `first`."""
    model, lasting = problem.model, belief.layout.lasting
    for name in (site["name"] for site in sample_sites(trace)):
        if name not in problem.structure.step_sites and name != LEAVES:
            raise refusal(model, "the UKF", name, "is drawn only in later steps")
    require_certain(problem, moved, belief.layout.others(moved).keys() - lasting.keys())
    for name in exact(problem, lasting):
        if not torch.equal(moved[name], state[name]):
            raise refusal(model, "the UKF", name, "is changed by a step, but not at its site")
        if (site := trace.nodes.get(name)) is not None:
            chances = (
                site["fn"].log_prob(site["value"])[first:].exp().reshape(-1, *belief.weights.shape)
            )
            if not torch.allclose(chances, chances[0]):
                raise refusal(model, "the UKF", name, DEPENDENT)


def _many_points(belief: Mixture) -> int:
    hypotheses, agents = belief.weights.shape
    usual = max(MANY_POINTS // hypotheses, MANY_POINTS // 4)
    usual = max(usual, min(CHEAP_ROWS // (hypotheses * agents), MANY_POINTS))
    return min(usual, max(MOST_ROWS // (hypotheses * agents), FEWEST_POINTS))


def _augmented(belief: Mixture, copies: int, skewed: bool) -> tuple[Spread, dict[str, Tensor], int]:
    """As `_with_noise`, but the points lie in the space of the state and the noise together. Many
    fill it if the noise is skewed. Otherwise they are the fewest that are exact for a linear step,
    reflected at random so that their errors do not add up."""
    _, agents, size = belief.mean.shape
    axes = (size + count_axes(belief.layout.noise)) * (agents if belief.joint else 1)
    many = 2 * max(_many_points(belief) // 2, axes)
    normals = balanced_normals(many, axes, even=True) if skewed else simplex(axes)
    if belief.joint:
        normals = normals.reshape(many, agents, -1)
    else:
        normals = staggered(normals, agents // copies)
        if not skewed:
            normals = normals * (unit_uniform(normals.shape[1:]) - 0.5).sign()
        normals = normals.repeat(1, copies, 1) if copies > 1 else normals
    offsets = belief.offsets(as_blocks(normals[..., :size], belief.joint))
    weights = torch.full((len(normals),), 1 / len(normals), dtype=torch.float64)
    return Spread(offsets, weights, weights), by_site(normals[..., size:], belief.layout.noise), 0


def _apart(spread: Spread, copies: int) -> Spread:
    """Give each block its outer points in another order. In the same order neighbours would all
    shift together, and no collision would be seen."""
    points, _, blocks, _ = spread.offsets.shape
    if blocks == copies:
        return spread
    keys = torch.rand(points, blocks // copies)
    keys[0] = -1
    order = keys.argsort(0).repeat(1, copies)[:, None, :, None].expand_as(spread.offsets)
    return replace(spread, offsets=spread.offsets.gather(0, order))


def _with_noise(
    spread: Spread, belief: Mixture, copies: int
) -> tuple[Spread, dict[str, Tensor], int]:
    """The normals of every noise site, and the number of points added to measure it.

    A real site rests at its median, and gets a pair of points for each component. A discrete
    one has no middle, so it is drawn, in a way that cannot correlate with the state: each sigma
    point runs with a draw and with its opposite or, if there are enough for the draws to average
    out, opposite points share one.
    """
    layout, agents = belief.layout, belief.mean.shape[1]
    real = {name: site for name, site in layout.noise.items() if not site.discrete}
    discrete = {name: site for name, site in layout.noise.items() if site.discrete}
    axes, points = count_axes(real), len(spread.offsets)
    shared, normals = belief.joint and points > ENOUGH_POINTS, {}
    for name, site in discrete.items():
        rows = points // 2 + 1 if shared else points
        draws = torch.cat(
            [standard_normal((rows, agents // copies, *site.event_shape))] * copies, 1
        )
        at_centre = draws[:1].expand(2 * axes, *draws.shape[1:])
        normals[name] = torch.cat([draws, draws[1:] if shared else -draws, at_centre])
    if discrete and not shared:
        halves = (weights.repeat(2) / 2 for weights in (spread.for_mean, spread.for_covariance))
        spread = Spread(spread.offsets.repeat(2, 1, 1, 1), *halves)
    if not real:
        return spread, normals, 0
    pairs = torch.stack([torch.eye(axes), -torch.eye(axes)], dim=1).flatten(0, 1)
    normals |= by_site(torch.cat([torch.zeros(len(spread.offsets), axes), pairs]), real)
    return spread, normals, 2 * axes
