"""Guides: where a particle filter draws a site from, in place of the model's prior.

As with Pyro's `GuideMessenger`, these are consulted at each site as the model reaches it.
They see the prior there, so the model's geometry is computed once, not twice.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions.torch_distribution import TorchDistribution
from torch import Tensor

from inference.contract import LEAVES, Observation, Sensor
from inference.distributions import Chance, Gaussian, quickest, real
from inference.state import State, squared_length
from inference.tracing.handlers import Know, Propose, log_weights

# A reading further off than this many standard deviations may be a glitch, and is not chased.
STEERING_RANGE = 5.0
# An overdue agent leaves in at least this share of particles, however unlikely that was.
OVERDUE_LEAVING = 0.1


@dataclass(frozen=True)
class Lookahead:
    """The reading that a filter is stepping towards."""

    sensor: Sensor
    observation: Observation
    imminent: bool
    """Whether the reading comes at the end of this step."""
    state: State | None = None
    """The particles before the step. None for agents who are being drawn by `start`."""
    dt: float = 0.0

    @property
    def noise(self) -> Tensor:
        """The sensor's noise: one number or, while it is being learned, one for each slot."""
        return real(getattr(self.sensor, "slot_noise", self.sensor.noise))


class Guide(Protocol):
    """A proposal for SMC: a function `guide(site, prior, ahead)` that returns a distribution.

    `site` is a name, `prior` the model's distribution there, and `ahead` a `Lookahead`.
    """

    def __call__(self, site: str, prior: TorchDistribution, ahead: Lookahead) -> TorchDistribution:
        """The distribution to draw `site` from; `prior` itself leaves the site alone. It may
        instead draw the site with `pyro.sample`."""


def prior_guide(site: str, prior: TorchDistribution, ahead: Lookahead) -> TorchDistribution:
    """The model's own prior: the bootstrap filter."""
    return prior


def reading_guide(site: str, prior: TorchDistribution, ahead: Lookahead) -> TorchDistribution:
    """The default guide: it keeps agents about to be read, and draws them near their readings."""
    observation = ahead.observation
    if ahead.sensor.channels is not None:
        return prior
    if site == LEAVES:
        floor = (observation.overdue > 0) * OVERDUE_LEAVING
        return Chance(prior.mean.clamp(min=floor) * ~observation.seen)
    if site == ahead.sensor.measures and ahead.imminent:
        return _toward_reading(prior, observation, ahead.noise)
    return prior


def first_sight_guide(site: str, prior: TorchDistribution, ahead: Lookahead) -> TorchDistribution:
    """Place new agents at their first reading: a draw from a wide prior would never land there."""
    if site != ahead.sensor.measures:
        return prior
    if _is_normal(prior):
        return _toward_reading(prior, ahead.observation, ahead.noise, reach=torch.inf)
    return Gaussian(ahead.observation.values, ahead.noise)


def _is_normal(prior: TorchDistribution) -> bool:
    independent = isinstance(prior, torch.distributions.Independent)
    return isinstance(prior, Gaussian) or (
        independent and isinstance(prior.base_dist, torch.distributions.Normal)
    )


def _toward_reading(
    prior: TorchDistribution, observation: Observation, noise: Tensor, reach: float = STEERING_RANGE
) -> TorchDistribution:
    """A normal prior times the reading's likelihood: the optimal proposal for a normal sensor."""
    if not _is_normal(prior):
        return prior
    miss, prior = observation.values - prior.mean, quickest(prior)
    if isinstance(prior, Gaussian):
        variance = prior.scale.square()
        total = variance + noise**2
        steered = observation.complete & (squared_length(miss) < reach**2 * total)
        loc = torch.addcmul(prior.loc, (steered * variance / total).unsqueeze(-1), miss)
        return Gaussian(loc, _narrowed(variance, noise, steered))
    noise = noise.unsqueeze(-1)
    total = prior.variance + noise**2
    near = squared_length(miss / total.sqrt()) < reach**2
    steered = (observation.complete & near).unsqueeze(-1)
    loc = prior.mean + steered * prior.variance / total * miss
    return dist.Normal(loc, _narrowed(prior.variance, noise, steered)).to_event(1)


def _narrowed(variance: Tensor, noise: Tensor, steered: Tensor) -> Tensor:
    return (variance / (1 + steered * variance / noise**2)).sqrt()


def following(guide: Guide, ahead: Lookahead | None) -> Propose:
    """A handler that draws each site from the guide or, with no reading ahead, from its prior."""
    return Propose(lambda site, prior: prior if ahead is None else guide(site, prior, ahead))


def run_guided(
    program: Callable[[], State], known: Mapping[str, Tensor], guide: Guide, ahead: Lookahead | None
) -> tuple[State, Tensor]:
    """Trace a program under a guide; return its result and its log importance ratios."""
    with poutine.trace() as tracer, following(guide, ahead), Know(known):
        state = program()
    return state, log_weights(tracer.trace)
