"""Pyro effect handlers that steer a program, and the weights that its trace then carries."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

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
        if proposal is not prior:
            site["infer"] = {**site["infer"], "prior": prior}
            site["fn"] = proposal.expand(prior.batch_shape)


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
    for site in trace.nodes.values():
        is_sample = site["type"] == "sample" and not site_is_subsample(site)
        if is_sample and not site["infer"].get("_deterministic"):
            yield site


def log_weights(trace: Trace) -> Tensor:
    """Log of target over proposal, `[particles, slots]`; a scalar zero if no site counts.

    A site that was drawn from its prior cancels, so its density is never computed.
    """
    total = torch.zeros((), dtype=torch.float64)
    for site in sample_sites(trace):
        law, value, infer = site["fn"], site["value"], site["infer"]
        if site["is_observed"]:
            term = law.log_prob(value)
        elif "given" in infer:
            term = torch.where(infer["given"], law.log_prob(value), 0.0)
        elif "prior" in infer:
            term = infer["prior"].log_prob(value) - law.log_prob(value)
        else:
            continue
        if site["mask"] is not None:
            term = torch.where(torch.as_tensor(site["mask"]), term, 0.0)
        total = torch.add(total, term, alpha=float(site["scale"])).expand(law.batch_shape)
    return total
