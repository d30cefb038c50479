"""One distribution in two layouts: `[rows * copies, agents]`, and `[rows, copies * agents]`."""

from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

from inference.distributions import Broadcasting, Choice, Gaussian
from inference.shared import all_held, holding


class Grouping(NamedTuple):
    """A filter has a slot for each copy of each agent. A program has a particle for each copy of
    each row, so that neighbours never meet across copies."""

    rows: int
    copies: int
    agents: int

    @property
    def program_shape(self) -> tuple[int, int]:
        return self.rows * self.copies, self.agents

    @property
    def filter_shape(self) -> tuple[int, int]:
        return self.rows, self.copies * self.agents

    def for_program(self, value: Tensor, event_dim: int) -> Tensor:
        return _reshaped(value, event_dim, self.filter_shape, self.program_shape)

    def for_filter(self, value: Tensor, event_dim: int = 0) -> Tensor:
        batch = value.shape[: value.dim() - event_dim]
        if not batch:
            return value
        if batch == (self.agents,):  # the same in every particle, as a reading is
            return value.repeat(self.copies, *[1] * event_dim)
        return _reshaped(value, event_dim, self.program_shape, self.filter_shape)


def _reshaped(value: Tensor, event_dim: int, old: tuple[int, int], new: tuple[int, int]) -> Tensor:
    batch = value.dim() - event_dim
    leading, event = value.shape[: max(batch - 2, 0)], value.shape[batch:]
    return value.expand(*leading, *old, *event).reshape(*leading, *new, *event)


def regroup(law: Any, grouping: Grouping) -> Any:
    """A program's distribution as its filter sees it. Kinds that guides know stay of their kind."""
    out, kind = grouping.for_filter, type(law)
    if kind is Gaussian:
        law = Gaussian(out(law.loc, 1), out(law.scale))
    elif kind is dist.Independent and type(law.base_dist) is dist.Normal and law.event_dim == 1:
        law = dist.Normal(out(law.mean, 1), out(law.stddev, 1)).to_event(1)
    elif kind is dist.Bernoulli:
        law = dist.Bernoulli(out(law.probs))
    elif kind is dist.Categorical:  # whose own draws are several times slower
        law = Choice(out(law.probs, 1))
    elif kind is dist.MaskedDistribution:
        mask = out(law._mask) if isinstance(law._mask, Tensor) else law._mask
        law = regroup(law.base_dist, grouping).mask(mask)
    else:
        return Regrouped(law, grouping)
    return law.expand(grouping.filter_shape)


class Regrouped(Broadcasting):
    """Any other distribution. It keeps the shared values, which a lazy one reads after its run."""

    def __init__(self, law: Any, grouping: Grouping) -> None:
        same = law.batch_shape == grouping.program_shape
        self.base_dist = law if same else law.expand(grouping.program_shape)
        self.grouping, self.has_enumerate_support = grouping, law.has_enumerate_support
        self.values = all_held()
        super().__init__(grouping.filter_shape, law.event_shape)

    @property
    def support(self) -> Any:
        own = self.base_dist.support
        return own if own.is_discrete or own is constraints.real_vector else _Support(self)

    @property
    def mean(self) -> Tensor:
        return self.grouping.for_filter(self.base_dist.mean, self.event_dim)

    @property
    def variance(self) -> Tensor:
        return self.grouping.for_filter(self.base_dist.variance, self.event_dim)

    @property
    def covariance_matrix(self) -> Tensor:
        return self.grouping.for_filter(self.base_dist.covariance_matrix, 2)

    def enumerate_support(self, expand: bool = True) -> Tensor:
        values: Tensor = self.base_dist.enumerate_support(expand)
        return self.grouping.for_filter(values, self.event_dim) if expand else values

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        with holding(self.values):
            drawn = self.base_dist.sample(torch.Size(sample_shape))
        return self.grouping.for_filter(drawn, self.event_dim)

    def log_prob(self, value: Tensor) -> Tensor:
        own = self.grouping.for_program(value, self.event_dim)
        with holding(self.values):
            return self.grouping.for_filter(self.base_dist.log_prob(own))


class _Support(constraints.Constraint):
    def __init__(self, law: Regrouped) -> None:
        self.law = law

    def check(self, value: Tensor) -> Tensor:
        law, grouping = self.law.base_dist, self.law.grouping
        return grouping.for_filter(law.support.check(grouping.for_program(value, law.event_dim)))
