"""Run a program at chosen points, in place of random draws."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import LowRankMultivariateNormal, MultivariateNormal

from inference.distributions import Choice, Finite, Gaussian
from inference.tracing.handlers import Site, give, innermost, unmasked
from inference.tracing.regrouped import Regrouped


class Place(Messenger):
    """Put each latent site at its `fixed` value or, where that is absent or NaN, at the quantile
    that its `normals` have in a standard normal. Both broadcast against the site."""

    def __init__(self, normals: Mapping[str, Tensor], fixed: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.normals, self.fixed = normals, fixed

    def _pyro_sample(self, site: Site) -> None:
        if site_is_subsample(site) or site["is_observed"]:
            return
        law, fixed = site["fn"], self.fixed.get(site["name"])
        if fixed is not None and not (fixed.is_floating_point() and fixed.isnan().any()):
            # Nothing is left to draw.
            site["value"] = fixed.to(value_type(law)).expand(law.shape())
            site["infer"] = {**site["infer"], "given": torch.tensor(True)}
            return
        normals = self.normals.get(site["name"])
        value = law.sample() if normals is None else quantile(law, normals.expand(law.shape()))
        if fixed is None:
            site["value"] = value
        else:
            give(site, fixed, value)


def quantile(law: Any, normals: Tensor) -> Tensor:
    """A law that has no quantile function is drawn from instead."""
    if isinstance(own := unmasked(law), Regrouped):
        normals = own.grouping.for_program(normals, own.event_dim)
        return own.grouping.for_filter(quantile(own.base_dist, normals), own.event_dim)
    whole, law = law, innermost(law)
    if isinstance(law, Gaussian | torch.distributions.Normal):
        return torch.addcmul(law.mean, law.stddev, normals)
    if isinstance(law, MultivariateNormal | LowRankMultivariateNormal):
        return torch.add(law.mean, (law.scale_tril @ normals.unsqueeze(-1)).squeeze(-1))
    levels: Tensor = torch.special.ndtr(normals)
    if law.has_enumerate_support and not (law.event_shape or isinstance(law, Choice)):
        options = law.enumerate_support(expand=False).reshape(-1, *[1] * normals.dim())
        below = law.log_prob(options).exp().cumsum(0)[:-1] < levels
        return torch.take(options, below.sum(0))
    try:
        value: Tensor = law.icdf(levels)
    except NotImplementedError:
        value = whole.sample()
    return value


def value_type(law: Any) -> torch.dtype:
    if isinstance(law, Finite):
        return torch.long
    dtype: torch.dtype = (
        law.enumerate_support(False).dtype if law.has_enumerate_support else torch.float64
    )
    return dtype


@lru_cache(maxsize=16)
def balanced_normals(count: int, axes: int, even: bool = False) -> Tensor:
    """`[count, axes]`, with a mean of exactly zero and a covariance of exactly the identity.

    `count` must be even, and at least twice `axes`. `even` points are Sobol's, which also come
    close in the higher moments. Without it, a further axis leaves the earlier ones as they were.
    """
    draws = torch.from_numpy(np.random.default_rng(0).normal(size=(axes, count // 2)).T)
    if even:
        sobol = torch.quasirandom.SobolEngine(axes, True, 0)  # type: ignore[no-untyped-call]
        draws = torch.special.ndtri(sobol.draw(count // 2, dtype=torch.float64).clamp(min=1e-9))
    half: Tensor = torch.linalg.qr(draws).Q * (count / 2) ** 0.5
    return torch.cat([half, -half])


@lru_cache(maxsize=16)
def simplex(axes: int) -> Tensor:
    """`[axes + 1, axes]`: the fewest points with a mean of zero and the identity as covariance.
    They are cosines, so that no point lies far out along any one axis."""
    angles = torch.outer(torch.arange(axes + 1).double() + 0.5, torch.arange(1, axes + 1).double())
    return 2**0.5 * (angles * (torch.pi / (axes + 1))).cos()


def staggered(normals: Tensor, agents: int) -> Tensor:
    """`[count, agents, axes]`. Each agent starts at another point, or all would lean one way."""
    return normals[
        (torch.arange(len(normals)).unsqueeze(-1) + 37 * torch.arange(agents)) % len(normals)
    ]
