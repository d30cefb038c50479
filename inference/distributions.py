"""Pyro distributions for the inner loop of a model.

Any Pyro distribution works in a model. `Gaussian`, `Choice` and `Chance` equal Normal,
Categorical and Bernoulli, but skip the work that makes those slow on millions of short rows.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import torch
from pyro.distributions import (
    Independent,
    MaskedDistribution,
    MultivariateNormal,
    Normal,
    constraints,
)
from pyro.distributions.torch_distribution import TorchDistribution
from torch import Tensor

from inference.compiled import Array, arrays, empty, light_kernel
from inference.numerics.constants import LOG_TWO_PI
from inference.state import squared_length

Shape = torch.Size | tuple[int, ...]


def real(value: Any) -> Tensor:
    """`value` as a tensor in double precision."""
    if type(value) is Tensor and value.dtype is torch.float64:
        return value
    return torch.as_tensor(value, dtype=torch.float64)


def standard_normal(shape: Shape) -> Tensor:
    """Standard normal draws of this `shape`, as doubles, from torch's current stream."""
    # Torch draws single precision four times as fast, and noise needs no more digits.
    return torch.randn(shape, dtype=torch.float32).double()


def centred_normal(shape: Shape) -> Tensor:
    """Standard normal draws that sum to zero along the first axis, which steadies their average."""
    draws = standard_normal(shape)
    return draws.sub_(draws.mean(0)).mul_((1 - 1 / shape[0]) ** -0.5) if shape[0] > 1 else draws


def even_uniform(shape: Shape) -> Tensor:
    """Uniform draws `[rows, columns]` that are evenly spaced in each column, in a random order."""
    return (torch.randperm(shape[0]).unsqueeze(-1) / shape[0] + unit_uniform(shape[1:])).frac_()


def unit_uniform(shape: Shape) -> Tensor:
    """Uniform draws from 0 to 1 of this `shape`, as doubles. Torch's stream decides them."""
    if math.prod(shape) < 10_000:
        return torch.rand(shape, dtype=torch.float64)
    # NumPy draws many three times as fast; torch's stream still decides them.
    source = np.random.Generator(np.random.SFC64(int(torch.randint(2**62, ()))))
    return torch.from_numpy(source.random(tuple(shape)))


class Broadcasting(TorchDistribution):
    """A base whose parameters keep their own shapes when a plate expands the batch."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, batch_shape: Shape, event_shape: Shape = ()) -> None:
        super().__init__(torch.Size(batch_shape), torch.Size(event_shape), validate_args=False)

    def expand(self, batch_shape: Shape, _instance: None = None) -> Self:
        """A copy with this `batch_shape`, which shares the parameters."""
        expanded = object.__new__(type(self))
        expanded.__dict__ = {**self.__dict__, "_batch_shape": torch.Size(batch_shape)}
        return expanded


class Gaussian(Broadcasting):
    """Normal over the last axis of `loc`, with one `scale` for all of its components."""

    support = constraints.real_vector
    has_rsample = True

    def __init__(self, loc: Tensor, scale: Tensor | float) -> None:
        self.loc, self.scale = real(loc), real(scale)
        super().__init__(broadcast(loc.shape[:-1], self.scale.shape), loc.shape[-1:])

    @property
    def mean(self) -> Tensor:
        """`loc`, `[..., axes]`."""
        return self.loc.expand(self.shape())

    @property
    def variance(self) -> Tensor:
        """`scale` squared, `[..., axes]`."""
        return self.scale.square().unsqueeze(-1).expand(self.shape())

    @property
    def stddev(self) -> Tensor:
        """`scale` for each component, `[..., axes]`."""
        return self.scale.unsqueeze(-1).expand(self.shape())

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        """Draws `[*sample_shape, *batch_shape, axes]`, which pass gradients."""
        noise = standard_normal(self.shape(torch.Size(sample_shape)))
        return torch.addcmul(self.loc, noise, self.scale.unsqueeze(-1))

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density `[...]` of vectors `value`, `[..., axes]`."""
        axes: int = self.event_shape[0]
        distance = squared_length(value - self.loc) / self.scale.square()
        return -0.5 * distance - axes * (self.scale.log() + 0.5 * LOG_TWO_PI)


class TruncatedNormal(Broadcasting):
    """A normal with mean `loc` and standard deviation `scale`, redrawn until above `low`."""

    def __init__(self, loc: Tensor | float, scale: Tensor | float, low: float) -> None:
        self.loc, self.scale, self.low = real(loc), real(scale), low
        self.kept: Tensor = torch.special.ndtr((self.loc - low) / self.scale)
        super().__init__(self.kept.shape)

    @property
    def support(self) -> Any:
        """The numbers above `low`."""
        return constraints.greater_than_eq(self.low)

    @property
    def mean(self) -> Tensor:
        """The mean after truncation."""
        return (self.loc + self.scale * self._hazard()).expand(self.batch_shape)

    @property
    def variance(self) -> Tensor:
        """The variance after truncation."""
        hazard, cut = self._hazard(), (self.low - self.loc) / self.scale
        return (self.scale.square() * (1 + cut * hazard - hazard.square())).expand(self.batch_shape)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        """Draws `[*sample_shape, *batch_shape]`."""
        return self.icdf(unit_uniform(self.shape(torch.Size(sample_shape))))

    def icdf(self, value: Tensor) -> Tensor:
        """The number at each quantile `value`, from 0 to 1."""
        deviation: Tensor = torch.special.ndtri((1 - value) * self.kept)
        return (self.loc - self.scale * deviation).clamp(min=self.low)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density of each `value`."""
        distance = ((value - self.loc) / self.scale).square()
        inside = -0.5 * (distance + LOG_TWO_PI) - (self.scale * self.kept).log()
        return torch.where(value >= self.low, inside, -math.inf)

    def _hazard(self) -> Tensor:
        return self.scale * self.log_prob(real(self.low)).exp()


class Finite(Broadcasting):
    """A base for distributions over the integers below `options`."""

    has_enumerate_support = True

    def __init__(self, batch_shape: Shape, options: int) -> None:
        self.options = options
        super().__init__(batch_shape)

    @property
    def support(self) -> Any:
        """The integers from 0 to `options - 1`."""
        return constraints.integer_interval(0, self.options - 1)

    def enumerate_support(self, expand: bool = True) -> Tensor:
        """Every option along a new first axis; with `expand`, for the whole batch."""
        values = torch.arange(self.options).reshape((-1,) + (1,) * len(self.batch_shape))
        return values.expand(-1, *self.batch_shape) if expand else values


class Choice(Finite):
    """Categorical over the last axis of `probs`, which must sum to one."""

    def __init__(self, probs: Tensor) -> None:
        self.probs = real(probs)
        super().__init__(probs.shape[:-1], probs.shape[-1])

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        """Whole numbers, `[*sample_shape, *batch_shape]`."""
        return self.icdf(unit_uniform(self.shape(torch.Size(sample_shape))))

    def icdf(self, value: Tensor) -> Tensor:
        """The option at each quantile `value`, from 0 to 1."""
        by_option = self.probs.expand(*value.shape, -1).movedim(-1, 0).reshape(self.options, -1)
        return choose(by_option, value.flatten()).view(value.shape)

    def chances(self) -> Tensor:
        """`probs`, `[*batch_shape, options]`."""
        return self.probs.expand(*self.batch_shape, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log chance of each option in `value`."""
        shape = broadcast(value.shape, self.batch_shape)
        index = value.long().expand(shape).unsqueeze(-1)
        return self.probs.expand(*shape, -1).gather(-1, index).squeeze(-1).log()


def choose(by_option: Tensor, uniform: Tensor) -> Tensor:
    """The option that each uniform number falls in, for chances `[options, rows]`."""
    chosen = empty(len(uniform), dtype=np.int64)
    if by_option.T.is_contiguous():  # it needs no copy
        _choose(arrays(by_option.detach().T)[0].T, *arrays(uniform, chosen))
    else:
        _choose(*arrays(by_option.detach(), uniform, chosen))
    return chosen


@light_kernel
def _choose(by_option: Array, uniform: Array, chosen: Array) -> None:
    for row in range(len(chosen)):
        remaining, count = uniform[row], 0
        for option in range(len(by_option) - 1):
            remaining -= by_option[option, row]
            count += remaining >= 0
        chosen[row] = count


class Chance(Finite):
    """Bernoulli: 1 with probability `probs`, or else 0."""

    def __init__(self, probs: Tensor | float) -> None:
        self.probs = real(probs)
        super().__init__(self.probs.shape, 2)

    @property
    def mean(self) -> Tensor:
        """`probs`, in the batch's shape."""
        return self.probs.expand(self.batch_shape)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        """Zeros and ones, `[*sample_shape, *batch_shape]`."""
        return (unit_uniform(self.shape(torch.Size(sample_shape))) < self.probs).long()

    def log_prob(self, value: Tensor) -> Tensor:
        """The log chance of each `value`, which is 0 or 1."""
        return (1 - value - self.probs).abs().log()


class Sticky(Finite):
    """Keeps `current`, or with probability `redraw` chooses afresh by `probs`.

    It equals a Categorical, but a draw looks at the options only where it chooses afresh.
    """

    def __init__(self, current: Tensor, redraw: Tensor | float, probs: Tensor) -> None:
        self.current, self.redraw, self.probs = current, redraw, real(probs)
        super().__init__(current.shape, probs.shape[-1])

    def fresh(self, pick: Callable[[Tensor], Tensor]) -> Tensor:
        """The chances of a fresh choice. `pick` narrows a batch of vectors to the choosers."""
        return pick(self.probs)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        """Whole numbers, `[*sample_shape, *batch_shape]`."""
        return self.choose(unit_uniform(self.shape(torch.Size(sample_shape))))

    def choose(self, uniform: Tensor) -> Tensor:
        """The option that each number from 0 to 1 decides. Those below `redraw` choose afresh."""
        shape, levels = uniform.shape, (uniform / self.redraw).detach().numpy().ravel()
        chosen = self.current.expand(shape).numpy().flatten()
        if len(rows := np.flatnonzero(levels < 1)):
            by_option = self._fresh_at(shape, torch.from_numpy(rows)).T
            chosen[rows] = choose(by_option, torch.from_numpy(levels[rows])).numpy()
        return torch.from_numpy(chosen.reshape(shape))

    def chances(self, needed: Tensor | None = None) -> Tensor:
        """Of every option, whether kept or chosen afresh, `[*batch_shape, options]`. Where they are
        not `needed`, the fresh choice is left out."""
        shape = self.batch_shape
        redraw = real(self.redraw).expand(shape).unsqueeze(-1)
        if needed is None or needed.all():
            table = redraw * self.fresh(lambda vectors: vectors)
        else:
            rows = torch.from_numpy(np.flatnonzero(needed.expand(shape).numpy()))
            fresh = redraw.reshape(-1, 1).index_select(0, rows) * self._fresh_at(shape, rows)
            table = fresh.new_zeros(*shape, self.options)
            table.view(-1, self.options).index_copy_(0, rows, fresh)
        return table.scatter_add_(-1, self.current.long().expand(shape).unsqueeze(-1), 1 - redraw)

    def _fresh_at(self, shape: Shape, rows: Tensor) -> Tensor:
        """`[rows, options]`, for some rows of the flattened `shape`."""
        size = math.prod(shape)
        found = self.fresh(lambda v: v.expand(*shape, -1).reshape(size, -1).index_select(0, rows))
        return found.expand(len(rows), -1)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log chance of each option in `value`, whether kept or chosen afresh."""
        afresh = Choice(self.fresh(lambda vectors: vectors)).log_prob(value).exp()
        return ((1 - self.redraw) * (value == self.current).double() + self.redraw * afresh).log()


def quickest(law: Any) -> Any:
    """The same law: as a `Gaussian`, if it is Pyro's normal with one scale along its event."""
    if type(law) is not Independent or type(law.base_dist) is not Normal or law.event_dim != 1:
        return law
    loc, scale = law.base_dist.loc, law.base_dist.scale
    if scale.stride(-1):
        return law
    first = tuple(slice(None if stride else 1) for stride in scale.stride())
    return Gaussian(loc, scale[first][..., 0])


def marginal(law: Any, missing: Tensor) -> Any:
    """A law of vectors whose `missing` components add nothing to the density, if they are zero."""
    if type(law) is Gaussian:
        law = Normal(law.mean, law.stddev).to_event(1)
    if isinstance(law, torch.distributions.Independent):
        return MaskedDistribution(law.base_dist, ~missing).to_event(law.reinterpreted_batch_ndims)
    if not isinstance(law, torch.distributions.MultivariateNormal):
        raise NotImplementedError(f"{type(law).__name__} has no density for a part of its values")
    kept = ~missing.unsqueeze(-1) & ~missing.unsqueeze(-2)
    neutral = torch.eye(missing.shape[-1]) / (2 * math.pi)  # whose density at zero is one
    return MultivariateNormal(law.mean * ~missing, law.covariance_matrix.where(kept, neutral))


def is_plain_choice(law: Any) -> bool:
    """Whether it is a `Choice` or a `Sticky` whose law no subclass has changed."""
    kind = type(law)
    own = getattr(kind, "sample", None), getattr(kind, "log_prob", None)
    return own in ((Choice.sample, Choice.log_prob), (Sticky.sample, Sticky.log_prob))


def broadcast(first: Shape, second: Shape) -> tuple[int, ...]:
    # torch.broadcast_shapes imports a symbolic-shapes package, which takes a second.
    return tuple(first) if first == second else np.broadcast_shapes(first, second)
