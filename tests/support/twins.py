"""Kernels' rules in plain torch or NumPy, where only tests need them."""

import math

import numpy as np
import torch
from torch import Tensor

from inference.compiled import Array
from inference.correspondence.moves import Moves
from inference.correspondence.sightings import Sightings
from inference.kalman.sharing import LIGHTEST, WIDEST
from inference.numerics.medians import ITERATIONS, SOFTENING, TINY
from inference.numerics.ranking import SLIGHT
from inference.numerics.shrinkage import BORROWED, COLLAPSED, DOUBT, ENOUGH_TO_CENTRE
from inference.numerics.spacing import COMPARED, _thinning
from ppl_abm.space.gates import FARTHEST


def take_twin(field: Tensor, rows: Tensor, slots: Tensor) -> Tensor:
    return field[rows, slots]


def put_twin(field: Tensor, slots: Tensor, values: Tensor) -> Tensor:
    changed = field.clone()
    changed[:, slots] = values
    return changed


def medians_twin(values: Tensor, weights: Tensor, centres: Tensor) -> Tensor:
    for _ in range(ITERATIONS):
        distances = (values - centres).norm(dim=-1)
        pulls = weights / (distances + SOFTENING * (weights * distances).sum(0) + TINY)
        centres = torch.einsum("pa,pai->ai", pulls / pulls.sum(0), values)
    return centres


def moments_twin(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    mean = torch.einsum("pa,pai->ai", weights, values)
    padded = weights + weights.square().sum(0).square() / len(weights)
    return mean, torch.einsum("pa,pai,paj->aij", padded, values - mean, values - mean)


def systematic_twin(weights: Tensor, offsets: Tensor, draws: int) -> Tensor:
    particles, columns = weights.shape
    cumulative = weights.cumsum(0)
    below = (cumulative / cumulative[-1] * draws + offsets).floor().clamp(max=draws).long()
    counts = below.diff(dim=0, prepend=torch.zeros_like(below[:1])).T
    rows = torch.arange(particles).repeat(columns, 1)
    if draws != particles:
        return rows.flatten().repeat_interleave(counts.flatten()).reshape(columns, draws).T
    copies = rows.flatten().repeat_interleave((counts - 1).clamp(min=0).flatten())
    return rows.masked_scatter(counts == 0, copies).T


def draw_within_twin(weights: Array, edges: Array, segments: Array, uniform: Array) -> Array:
    below, low, high = np.append(0, np.cumsum(weights)), edges[segments], edges[segments + 1]
    points = below[low] + uniform * (below[high] - below[low])
    drawn: Array = (np.searchsorted(below, points, "right") - 1).clip(low, high - 1)
    return drawn


def shrink_twin(
    values: Tensor,
    weights: Tensor,
    strata: Tensor,
    ancestors: Tensor,
    noise: Tensor,
    width: float,
    widest: Tensor,
) -> Tensor:
    together = strata.unsqueeze(2) == strata.unsqueeze(1)
    shares = together * weights.unsqueeze(1)
    shares = shares / shares.sum(-1, keepdim=True)
    means = shares @ values
    deviations = values - means
    products = deviations.unsqueeze(-1) * deviations.unsqueeze(-2)
    in_pool = weights + weights.square().mean(1, keepdim=True)
    pooled = torch.einsum("aq,aqij->aij", in_pool, products).unsqueeze(1)
    own = (1 / (1 + BORROWED * shares.square().sum(-1)))[..., None, None]
    covariances = own * torch.einsum("apq,aqij->apij", shares, products) + (1 - own) * pooled

    of_ancestor = (torch.arange(len(values)).unsqueeze(-1), ancestors)
    room = 1 - (covariances.diagonal(dim1=2, dim2=3) / widest).clamp(max=1)
    health = (1 - COLLAPSED * weights.square().sum(1, keepdim=True)).clamp(min=0)
    gain = width**2 + DOUBT * (shares.square().sum(-1) * health).unsqueeze(-1) * room
    roots = (gain.sqrt().unsqueeze(-1) * torch.linalg.cholesky(covariances))[of_ancestor]
    scattered = math.sqrt(1 - width**2) * deviations[of_ancestor]
    scattered = scattered + (roots @ noise.unsqueeze(-1)).squeeze(-1)
    fellows = (strata[of_ancestor].unsqueeze(2) == strata[of_ancestor].unsqueeze(1)).double()
    copies = fellows.sum(-1, keepdim=True)
    drift = fellows @ scattered / copies * (copies >= ENOUGH_TO_CENTRE)
    moved: Tensor = means[of_ancestor] + scattered - drift
    return moved


def spacing_twin(values: Tensor) -> Tensor:
    apart = (values.unsqueeze(1) - values[:COMPARED]).square().sum(-1).sqrt()
    apart.diagonal().fill_(torch.inf)
    padded = torch.cat([apart, torch.full_like(apart[:, :1], torch.inf)], dim=1)
    return padded.kthvalue(2, dim=1).values.nan_to_num(posinf=0.0) * _thinning(values)


def bumps_twin(position: Tensor, centres: Tensor, axes: Tensor, peaks: Tensor) -> Tensor:
    standard = torch.einsum("gij,...gj->...gi", axes, position.unsqueeze(-2) - centres)
    square = standard.square().sum(-1)
    return peaks * (-0.5 * square).exp() * (square < FARTHEST)


def heaviest_twin(weights):
    needed = max(1, int((weights > 0).sum(0).max()))
    kept, rows = (each[:needed] for each in weights.sort(dim=0, descending=True, stable=True))
    return torch.where(kept > 0, rows, rows[:1]), kept


def pruned_twin(weights, families, room, offsets, fewest=None):
    own = weights[families]
    needed = (own / own.sum(1, keepdim=True) / SLIGHT).nan_to_num().clamp(max=1).sum(1, True)
    most = needed.ceil().clamp(min=fewest or room).clamp(max=room)
    tails = own.sort(dim=1, descending=True).values.flip(1).cumsum(1).flip(1)
    places = (most - torch.arange(tails.shape[1])[:, None]).clamp(min=0)
    level = (tails / places).nan_to_num(math.inf).amin(1, keepdim=True)
    light = own * (own < level) * ((own > 0).sum(1, keepdim=True) > most)
    reached = (light.cumsum(1) / level + offsets).nan_to_num().floor()
    kept = own - light + level * (reached.diff(dim=1, prepend=0 * level) > 0)
    crowded = (light * (most == room)).sum((0, 1))
    return weights.index_copy(0, families.flatten(), kept.flatten(0, 1)), crowded


def mix_twin(table, columns, allowed, weights, mean, covariance, pruning):
    flows = table[..., columns].prod(-1).movedim(-1, 0) * weights * allowed.unsqueeze(1)
    family = pruning.families.flatten().argsort() // pruning.families.shape[1]
    flows = flows * (family[:, None, None] == pruning.members)
    kept, light = pruned_twin(
        flows.sum(1), pruning.families, pruning.most, pruning.offsets, pruning.fewest
    )
    numbers, masses = heaviest_twin(kept)
    shares = flows.gather(0, numbers.unsqueeze(1).expand(-1, *weights.shape))
    shares = shares / shares.sum(1, keepdim=True)
    merged = torch.einsum("kha,hai->kai", shares, mean)
    offsets = mean - merged.unsqueeze(1)
    spread = torch.einsum("kha,khai,khaj->kaij", shares, offsets, offsets)
    spread = spread + torch.einsum("kha,haij->kaij", shares, covariance)
    return (numbers, masses, shares.argmax(1), merged, spread, flows.sum((0, 1)), light)


def condition_twin(mean, covariance, span, noise, values, seen, limit):
    reads = torch.eye(mean.shape[2], dtype=mean.dtype)[[*span]]
    residual, spread = values - mean @ reads.T, reads @ covariance @ reads.T + noise
    used = seen & ((residual.square() / spread.diagonal(0, -2, -1)).sum(-1) <= limit**2)
    gain = covariance @ reads.T @ spread.inverse() * used[..., None, None]
    squared = (residual * torch.linalg.solve(spread, residual)).sum(-1) * used
    log_density = -0.5 * (squared + used * (spread.logdet() + len(span) * math.log(2 * math.pi)))
    moments = mean + (gain @ residual[..., None])[..., 0], covariance - gain @ reads @ covariance
    return (*moments, squared, log_density, used * float(len(span)))


def group_twin(kinds, weights, most):
    firsts = (kinds.unsqueeze(1) == kinds).long().argmax(1)
    lends = firsts == torch.arange(len(kinds)).unsqueeze(1)
    groups = (lends.cumsum(0) - 1).gather(0, firsts)
    lenders = torch.zeros(int(groups.max()) + 1, kinds.shape[1], dtype=torch.long)
    light = weights < LIGHTEST * weights.gather(0, firsts)
    starts = torch.where(light, firsts, torch.arange(len(kinds)).unsqueeze(1))
    return lenders.scatter(0, groups, firsts), groups, starts


def lend_twin(loans, before, centres, mean, covariance, cross):
    agents = torch.arange(mean.shape[1])
    own, lender = (loans.groups, agents), (loans.lenders[loans.groups, agents], agents)
    precision = torch.linalg.pinv(before[lender], hermitian=True)
    share = WIDEST * mean.shape[2] / (precision * before).sum((-2, -1), keepdim=True)
    slope = cross[own] @ precision
    added = slope @ (share.clamp(max=1) * before - before[lender]) @ slope.mT
    apart = (loans.starts != lender[0]).unsqueeze(-1)
    return mean[own] + apart * (centres - centres[lender]), covariance[own] + apart[
        ..., None
    ] * added


def joseph_twin(covariance, gain, reads, noise, share):
    kept = torch.eye(covariance.shape[-1]) - gain @ reads
    mapped = covariance.lerp(kept @ covariance @ kept.mT, share[..., None, None])
    return mapped + gain @ noise @ gain.mT


def scatter_twin(factors, rows, normals):
    vectors = normals.repeat_interleave(len(rows) // len(normals), 0).unsqueeze(-1)
    return (factors[rows, torch.arange(factors.shape[1])] @ vectors).squeeze(-1)


def mixture_moments_twin(means, covariances, weights, span):
    means, covariances = means[..., [*span]], covariances[..., [*span], :][..., [*span]]
    offsets = means - (mean := torch.einsum("ha,hai->ai", weights, means))
    squares = covariances + offsets.unsqueeze(-1) * offsets.unsqueeze(-2)
    return mean, torch.einsum("ha,haij->aij", weights, squares)


def copy_columns_twin(source, first, target, start, count):
    target[..., start : start + count] = source[..., first : first + count]


def nearest_values_twin(table, grid, position):
    return torch.from_numpy(table[grid.nearest(position.numpy())])


def near_pairs_twin(position: Tensor, present: Tensor, radius: float) -> Tensor:
    """Whether each two agents are a pair, `[particles, agents, agents]`."""
    close: Tensor = (position.unsqueeze(2) - position.unsqueeze(1)).norm(dim=-1) <= radius
    others = ~torch.eye(present.shape[1], dtype=torch.bool)
    return close & others & present.unsqueeze(2) & present.unsqueeze(1)


def run_chain_twin(
    weights: Tensor, chances: Tensor, start: Tensor, uniform: Tensor
) -> tuple[Tensor, Tensor]:
    agents, visits, accepted = torch.arange(len(start)), [start], []
    odds = weights / chances
    for pick, level in uniform.permute(1, 2, 0):
        candidate = choose_twin(chances / chances.sum(0), pick)
        accepted.append(level * odds[visits[-1], agents] < odds[candidate, agents])
        visits.append(torch.where(accepted[-1], candidate, visits[-1]))
    return torch.stack(visits[1:]), torch.stack(accepted).sum(0)


def choose_twin(by_option: Tensor, uniform: Tensor) -> Tensor:
    return (uniform >= by_option[:-1].cumsum(0)).sum(0)


def total_laws_twin(sightings: Sightings) -> Array:
    laws = np.zeros((sightings.heads.shape[1], sightings.agents + 1))
    for counter, heads in enumerate(sightings.heads.toarray().T):
        law = np.ones(1)
        for low, high in zip(sightings.first, sightings.first[1:], strict=False):
            law = np.convolve(law, np.bincount(heads[low:high], sightings.prior[low:high]))
        laws[counter, : len(law)] = law
    return laws


def walk_twin(
    sightings: Sightings,
    log_likelihood: Array,
    moves: Moves,
    vector: Array,
    random: np.random.Generator,
) -> Array:
    """The next draw, with every vector's density worked out afresh."""
    heads, first = sightings.heads.toarray(), sightings.first
    options = np.split(np.arange(first[-1]), first[1:-1])
    free = np.flatnonzero(np.diff(first) > 1)

    def changed(units: list[int], values: list[int]) -> tuple[Array, float]:
        proposal = vector.copy()
        proposal[units] = values
        fit = log_likelihood[np.arange(heads.shape[1]), heads[proposal].sum(0)]
        return proposal, fit.sum() + np.log(sightings.prior[proposal]).sum()

    for turn in range(moves.flips):
        unit = free[turn % len(free) if moves.informed else int(random.random() * len(free))]
        unseen, *seen = options[unit]
        if moves.informed:
            densities = np.array([changed([unit], [option])[1] for option in options[unit]])
            below = np.exp(densities - densities.max()).cumsum()
            vector = changed([unit], [unseen + (random.random() * below[-1] >= below).sum()])[0]
            continue
        joined, joins = seen[int(random.random() * len(seen))], vector[unit] == unseen
        proposal, density = changed([unit], [joined if joins else unseen])
        factor = float(len(seen)) ** ((1 if joins else -1) * moves.hastings)
        if np.log(random.random() / factor) < density - changed([], [])[1]:
            vector = proposal
    groups = [unit for unit in free if heads[options[unit]].sum(1).max() > 1]
    for trade in [False] * moves.swaps + [True] * moves.trades * bool(groups):
        if len(sightings.rivals) and not trade:
            pair = sightings.rivals[int(random.random() * len(sightings.rivals))].tolist()
        else:
            among = groups if trade else free, free
            pair = [units[int(random.random() * len(units))] for units in among]
        own = options[pair[0]]
        wanted = heads[own[int(random.random() * len(own))] if trade else vector[pair[1]]]
        shares, uniform = (wanted, heads[vector[pair]].sum(0) - wanted), random.random()
        both = zip(pair, shares, strict=True)
        taken = [o for unit, share in both for o in options[unit] if (heads[o] == share).all()]
        if len(taken) == 2 and pair[0] != pair[1]:
            proposal, density = changed(pair, taken)
            if np.log(uniform) < density - changed([], [])[1]:
                vector = proposal
    return vector
