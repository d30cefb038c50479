"""A user's guide: traced, matched to the model's sites by name, and checked.

A step's weight is the model's density of the guide's values over the guide's own. An auxiliary
site counts in neither: the other sites are a proposal given its value.
"""

import inspect
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions.torch_distribution import TorchDistribution
from torch import Tensor

from inference.contract import LEAVES
from inference.errors import ModelError, blaming
from inference.state import State
from inference.tracing.guides import Guide, Lookahead, prior_guide, reading_guide
from inference.tracing.handlers import Site, sample_sites, unmasked
from inference.tracing.program import plates

GuideProgram = Callable[[State, Lookahead], object]
"""Runs in the model's plates before a step, and samples some of that step's sites."""


class Offer(NamedTuple):
    """What a guide proposes for one site."""

    law: TorchDistribution
    value: Tensor | None = None
    """Its draw, if later sites may depend on it."""
    steered: Tensor | bool = True
    """`[particles, agents]`: where it applies. The rest are drawn by the model."""


def trace_guide(
    guide: Callable[..., object], arguments: dict[str, object], matches: Collection[str]
) -> tuple[dict[str, Offer], object]:
    """The guide's sites, which must be among `matches` or auxiliary, and what it returned."""
    try:
        _signature(guide).bind(*arguments)
    except TypeError:
        wanted = f"({', '.join(arguments)})" + " or (state, ahead)" * ("prior" in arguments)
        raise ModelError(f"a guide takes {wanted}, not {_signature(guide)}") from None
    with poutine.trace() as tracer, blaming(guide, "__call__"):
        returned = guide(*arguments.values())
    sites = [site for site in sample_sites(tracer.trace) if not site["infer"].get("is_auxiliary")]
    for site in sites:
        if site["name"] not in matches or site["is_observed"]:
            raise ModelError(
                f"the guide's site '{site['name']}' matches none that it can propose; those are: "
                f"{', '.join(sorted(matches))}. Mark an extra one infer={{'is_auxiliary': True}}"
            )
    return {site["name"]: _offer(site) for site in sites}, returned


def _signature(guide: Callable[..., object]) -> inspect.Signature:
    return inspect.signature(guide.forward if isinstance(guide, torch.nn.Module) else guide)


def _offer(site: Site) -> Offer:
    law, steered = site["fn"], True if site["mask"] is None else site["mask"]
    if isinstance(law, dist.MaskedDistribution):
        law, steered = law.base_dist, steered & law._mask
    return Offer(law, site["value"], steered)


def _is_program(guide: Callable[..., object]) -> bool:
    parameters = _signature(guide).parameters.values()
    required = [p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    return len(required) == 2 and required[1].name != "prior"


def consult(
    guide: Callable[..., object], state: State, ahead: Lookahead, sites: Collection[str]
) -> Callable[[str, TorchDistribution], Offer | None]:
    """The guide's offer for a site and its prior, whichever of the two forms it has."""
    if _is_program(guide):
        with plates(*state.shape):
            offers, _ = trace_guide(guide, {"state": state, "ahead": ahead}, sites)
        # An agent that is not read has zeros for a reading, which nothing should steer towards.
        read = ahead.observation.seen if ahead.sensor.channels is None else True
        offers = {name: o._replace(steered=o.steered & read) for name, o in offers.items()}
        return lambda site, prior: offers.get(site)

    def ask(site: str, prior: TorchDistribution) -> Offer | None:
        with poutine.block(hide_types=["sample", "observe"]):  # from the model's handlers
            given = {"site": site, "prior": prior, "ahead": ahead}
            offers, returned = trace_guide(guide, given, {site, *sites})
        if site in offers:
            return offers[site]._replace(value=None)  # that draw was outside the plates
        if not isinstance(returned, torch.distributions.Distribution | None) and not offers:
            raise ModelError(f"the guide gave a {type(returned).__name__} for the site '{site}'")
        is_new = isinstance(returned, torch.distributions.Distribution) and returned is not prior
        return Offer(returned) if is_new else None

    return ask


def step_guides(
    guide: Any, state: State, ahead: Lookahead, sites: Collection[str]
) -> tuple[Guide, Guide]:
    """Guides for a step and for its jitter. What a program leaves goes to `reading_guide`."""
    if guide in (reading_guide, prior_guide):
        return guide, guide
    offered, is_program = consult(guide, state, ahead, sites), _is_program(guide)

    def steer(site: str, prior: TorchDistribution, ahead: Lookahead) -> TorchDistribution:
        if (offer := offered(site, prior)) is None:
            return reading_guide(site, prior, ahead) if is_program else prior
        # Whoever is read has not left, so a guide may rule that out.
        free = site == LEAVES and ahead.sensor.channels is None and ahead.observation.seen
        return _drawn(site, prior, offer._replace(steered=offer.steered & state.present), free)

    return steer, reading_guide if is_program else steer


def _drawn(site: str, prior: TorchDistribution, offer: Offer, free: Tensor | bool) -> dist.Delta:
    """The guide's draw with its density. Where `free`, it need not reach all that the prior can."""
    kinds = [(list(law.event_shape), law.support.is_discrete) for law in (offer.law, prior)]
    if kinds[0] != kinds[1]:
        raise ModelError(
            f"the site '{site}' has (event shape, is discrete) = {kinds[0]} in the guide, "
            f"but {kinds[1]} in the model"
        )
    law, spare = offer.law.expand(prior.batch_shape), prior.sample()
    value = law.sample() if offer.value is None else offer.value
    reached = has_chance(log_density(Offer(law, value), spare))
    if (offer.steered & ~(reached | free)).any():
        raise ModelError(f"the guide gives no chance to values of '{site}' that the model allows")
    # A value that the model rules out has no weight, and a harmless one stands in for it.
    possible = prior.support.check(value)
    density = torch.where(possible, law.log_prob(value), math.inf)
    density = torch.where(torch.as_tensor(offer.steered), density, unmasked(prior).log_prob(spare))
    return dist.Delta(_where(offer.steered & possible, value, spare), density, prior.event_dim)


def log_density(offer: Offer, values: Tensor) -> Tensor:
    """Minus infinity outside the guide's support, where torch would give nonsense or fail."""
    own = offer.law.sample() if offer.value is None else offer.value
    inside = offer.law.support.check(values)
    return torch.where(inside, offer.law.log_prob(_where(inside, values, own)), -math.inf)


def _where(chosen: Tensor, first: Tensor, second: Tensor) -> Tensor:
    chosen = chosen.view(*chosen.shape, *[1] * (first.dim() - chosen.dim()))
    return torch.where(chosen, first.to(second.dtype), second)


def has_chance(log_chances: Tensor) -> Tensor:
    """Torch's discrete distributions report a chance of zero as the precision of its type."""
    clamped = log_chances.new_tensor(torch.finfo(log_chances.dtype).eps).log()
    return (log_chances > -math.inf) & ((log_chances - clamped).abs() > 1e-9)
