"""Why weighted values may not stand for the posterior of the shared parameters, in words."""

import itertools
from collections.abc import Iterator, Sequence

import torch
from scipy.special import chdtri
from torch import Tensor

from inference.calibration.population import HEAVY_TAIL, MOST_MODES, Population, worth
from inference.calibration.prior import Prior
from inference.errors import Approximation

# The chance that chains which are right fail one test of their agreement.
FALSE_ALARM = 1e-5
# The share of the posterior that a proposal may miss.
MOST_MISSED = 0.02
SEARCH = "ask for more draws, which widens the search, or narrow the priors"
SIMPLIFY = "learn fewer parameters, narrow their priors, or under SMC use more particles"


def doubts(
    prior: Prior, chains: Sequence[Population], draws: int, failures: int, why: str
) -> Iterator[Approximation]:
    """The doubts about a calibration, at most one for each cause."""
    every = _names(prior)

    def doubt(cause: str, message: str, site: str = every) -> Approximation:
        return Approximation(cause, site, None, f"the posterior of {site} may be wrong: {message}")

    if failures:
        tried = sum(len(chain.points) for chain in chains)
        message = f"the filters of {failures} of {tried} values failed, and they got no weight"
        yield doubt("failures", f"{message}; the first said: {why}")
    worths = torch.tensor([worth(chain.log_weights) for chain in chains])
    if worths.min() < draws:
        message = f"the stages ran out with a chain's {draws} draws worth only {worths.min():.0f}"
        yield doubt("effective draws", f"{message}; {SIMPLIFY}")
    if not all(chain.settled and len(chain.modes) <= MOST_MODES for chain in chains):
        most = max(len(chain.modes) for chain in chains)
        yield doubt("modes", f"a chain could not weigh all of up to {most} peaks; {SEARCH}")
    if any(chain.heavy for chain in chains):
        message = f"a few values carry the weight (Pareto k is above {HEAVY_TAIL})"
        yield doubt("heavy tails", f"{message}; {SIMPLIFY}")
    if len(chains) == 1:
        return
    limit = chdtri(len(chains) - 1, FALSE_ALARM)
    if site := _missed(prior, chains):
        yield doubt("chains", f"a chain found a mode that another missed; {SEARCH}", site)
    elif site := _names(prior, _disagreement(chains, worths) > limit):
        yield doubt("chains", f"the chains disagree beyond their error; {SEARCH}", site)
    # The variance of a log evidence is at most one over the effective draws.
    evidence = torch.stack([chain.log_weights.logsumexp(0) for chain in chains])
    if worths @ (evidence - worths @ evidence / worths.sum()).square() > limit:
        span = f"{evidence.min():.2f} to {evidence.max():.2f}"
        yield doubt("evidence", f"the chains' log evidences run from {span}; {SEARCH}")


def unrenewed(prior: Prior, pool: Population, best: float, size: int, time: float) -> Approximation:
    """Online, new values keep failing to describe the posterior."""
    peaks = "" if pool.settled else f", and cannot weigh all of its {len(pool.modes)} peaks"
    message = (
        f"at time {time:g}, the posterior of {_names(prior)} may be wrong: after repeated renewals "
        f"its {size} values are worth {best:.0f}{peaks}; raise the setting values, {SIMPLIFY}"
    )
    return Approximation("renewal", _names(prior), time, message)


def forgotten(prior: Prior, time: float, fault: str) -> Approximation:
    """Online, the fit that stands for readings before the window does not serve."""
    message = (
        f"at time {time:g}, the posterior of {_names(prior)} may be wrong: readings before the "
        f"window count through a fit of normals, but their posterior {fault}; raise the "
        "setting window, or use calibrate"
    )
    return Approximation("window", _names(prior), time, message)


def _missed(prior: Prior, chains: Sequence[Population]) -> str:
    """The parameter that most sets apart a region which one chain found and another did not."""
    for chain, other in itertools.permutations(chains[:8], 2):
        if (missed := chain.missed_by(prior, other.proposal)).sum() > MOST_MISSED:
            usual = other.log_weights.softmax(0) @ other.points
            shift = (missed @ chain.points / missed.sum() - usual).abs() / chain.unit
            return _names(prior, shift >= shift.max() / 2)
    return ""


def _disagreement(chains: Sequence[Population], worths: Tensor) -> Tensor:
    """`[axes]`: the largest chi-square of the chains' masses below a quantile of them all."""
    points = torch.cat([chain.points for chain in chains])
    weights = torch.cat([chain.log_weights.softmax(0) for chain in chains]) / len(chains)
    ranked, order = points.T.contiguous().sort(1)
    levels = torch.linspace(0.1, 0.9, 9).repeat(len(ranked), 1)
    cuts = ranked.gather(1, torch.searchsorted(weights[order].cumsum(1), levels))
    below = torch.stack(
        [
            (c.points.T[:, None] <= cuts[..., None]).double() @ c.log_weights.softmax(0)
            for c in chains
        ],
        -1,
    )
    share = (below @ worths / worths.sum()).unsqueeze(-1)
    return ((below - share).square() / (share * (1 - share)).clamp(min=1e-3) @ worths).amax(1)


def _names(prior: Prior, chosen: Tensor | None = None) -> str:
    """The parameters that own the chosen axes; by default, all."""
    names = prior.axes if chosen is None else itertools.compress(prior.axes, chosen)
    return ", ".join(dict.fromkeys(names))
