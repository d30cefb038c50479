"""Pyro effect handlers that steer a program, and the weights that its trace then carries."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import torch
from pyro.distributions import MaskedDistribution, constraints
from pyro.distributions.torch_distribution import ExpandedDistribution as Expanded
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from inference.distributions import Chance, quickest
from inference.tracing.regrouped import Regrouped

if TYPE_CHECKING:
    from pyro.distributions.torch_distribution import TorchDistribution
    from pyro.poutine import Trace

Site = dict[str, Any]


class Propose(Messenger):
    """Draw each latent site from `proposal(name, prior)`, and keep the prior in the trace."""

    def __init__(self, proposal: Callable[[str, TorchDistribution], TorchDistribution]) -> None:
        super().__init__()
        self.proposal = proposal

    def _pyro_sample(self, site: Site) -> None:
        if site_is_subsample(site) or site["is_observed"] or site["value"] is not None:
            return
        prior = site["fn"]
        proposal = self.proposal(site["name"], prior)
        if isinstance(proposal, Chance) and isinstance(prior, torch.distributions.Bernoulli):
            proposal = type(prior)(proposal.probs)  # whose density takes no integers
        if proposal is not prior:
            site["infer"] = {**site["infer"], "prior": prior}
            site["fn"] = proposal.expand(prior.batch_shape)

    def _pyro_post_sample(self, site: Site) -> None:
        """A draw outside the prior's support gets no weight, and the program gets a valid one."""
        prior = site["infer"].get("prior")
        if prior is None or prior.support.is_discrete or prior.support is constraints.real_vector:
            return
        if (outside := ~prior.support.check(site["value"])).any():
            site["infer"]["outside"] = outside
            outside = outside.reshape(*outside.shape, *[1] * prior.event_dim)
            site["value"] = torch.where(outside, prior.sample(), site["value"])


class Know(Messenger):
    """Condition scalar sites agent by agent, on values `[agents]` that are NaN where unknown."""

    def __init__(self, known: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.known = known

    def _pyro_sample(self, site: Site) -> None:
        values = self.known.get(site["name"])
        if values is not None and not site["is_observed"] and not values.isnan().all():
            give(site, values, site["fn"].sample())


def give(site: Site, values: Tensor, otherwise: Tensor) -> None:
    """Set a site to `values` where they are not NaN, so that `log_weights` counts their density."""
    given = ~values.isnan()
    site["value"] = torch.where(given, values.nan_to_num().to(otherwise.dtype), otherwise)
    site["infer"] = {**site["infer"], "given": given}


def sample_sites(trace: Trace) -> Iterator[Site]:
    """The random choices and observations of a trace, without plates or recorded values."""
    return (site for site in trace.nodes.values() if site["type"] == "sample" and is_random(site))


def is_random(site: Site) -> bool:
    return not (site_is_subsample(site) or site["infer"].get("_deterministic"))


def weighs(site: Site) -> bool:
    """Whether a site adds a weight of the program's own: a factor, an observation or a scale."""
    scale = site["scale"]
    return bool(site["is_observed"] or isinstance(scale, Tensor) or scale != 1)


def counts(site: Site) -> bool:
    """Whether a site has a weight at all. One that was drawn from its prior has none."""
    return weighs(site) or "given" in site["infer"] or "prior" in site["infer"]


def log_weights(trace: Trace) -> Tensor:
    """Log of target over proposal, `[particles, slots]`; a scalar zero if no site counts."""
    return sum(
        map(log_weight, filter(counts, sample_sites(trace))), torch.zeros((), dtype=torch.float64)
    )


def log_weight(site: Site) -> Tensor:
    """One site's share. If it was drawn from its prior it cancels, and no density is computed.

    A scale is a power on the site's density. A mask takes away the site's weight, but a masked
    latent still follows its prior.
    """
    law, value, infer = site["fn"], site["value"], site["infer"]
    term = torch.zeros((), dtype=torch.float64)
    if not counts(site):
        return term
    prior = quickest(infer.get("prior", law))
    if weighs(site):
        term = prior.log_prob(value).double() * (site["scale"] - int(not site["is_observed"]))
        if site["mask"] is not None:
            term = torch.where(torch.as_tensor(site["mask"]), term, 0.0)
    if "given" in infer:
        term = term + torch.where(infer["given"], unmasked(prior).log_prob(value), 0.0)
    elif "prior" in infer:
        term = term + unmasked(prior).log_prob(value) - law.log_prob(value)
    if "outside" in infer:
        term = term.masked_fill(infer["outside"], -torch.inf)
    return term.expand(law.batch_shape)


def unmasked(law: Any) -> Any:
    return law.base_dist if isinstance(law, MaskedDistribution) else law


def innermost(law: Any) -> Any:
    """A distribution without the wrappers of `to_event`, `expand` and `mask`."""
    wrappers = torch.distributions.Independent, MaskedDistribution, Expanded, Regrouped
    while isinstance(law, wrappers):
        law = law.base_dist
    return law
