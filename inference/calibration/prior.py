"""A model's shared parameters as points with no bounds, where a normal distribution can live."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

from inference.errors import ModelError
from inference.runtime import seeded
from inference.shared import ancestral, switching
from inference.tracing.handlers import innermost

FARTHEST = 1e30
WIDER = 2.2  # the stretch of one axis in a broad draw; several axes are each stretched less


class Prior:
    """A whole number is the rounding of a coordinate, so one sampler serves every prior."""

    def __init__(self, model: object) -> None:
        self.model = model
        with seeded(0):
            points, self.whole, self.axes = self._drawn(512)
            low, self.centre, high = points.sort(0).values[128::128]
        # The range between the quartiles, since a prior may have no variance.
        self.unit = (high - low).clamp(min=1e-9)
        self._wider = math.pow(WIDER, max(len(self.axes), 1) ** -0.5)

    def draw(self, count: int) -> Tensor:
        """Points `[count, axes]`."""
        return self._drawn(count)[0]

    def _drawn(self, count: int) -> tuple[Tensor, Tensor, list[str]]:
        """Points, which axes stand for whole numbers, and the parameter that owns each."""
        columns, whole, names = [torch.zeros(count, 0)], [], []

        def draw(name: str, law: Any) -> Tensor:
            value: Tensor = law.expand((count, 1)).sample()
            if self._has_axes(name, law):
                point = _stretch(name, law).inv(value.double()).nan_to_num(0, 30, -30).flatten(1)
                columns.append(point + law.support.is_discrete * (torch.rand(point.shape) - 0.5))
                whole.extend([law.support.is_discrete] * point.shape[1])
                names.extend([name] * point.shape[1])
            return value.double() if value.is_floating_point() else value

        ancestral(self.model, draw)
        return torch.cat(columns, 1), torch.tensor(whole, dtype=torch.bool), names

    def at(self, points: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The values `[count, 1, ...]` at some points, and the points' log densities."""
        count, density, used = len(points), torch.zeros(len(points)), 0

        def read(name: str, law: Any) -> Tensor:
            nonlocal density, used
            usual: Tensor = law.expand((count, 1)).sample()
            if not self._has_axes(name, law):
                return usual.double() if usual.is_floating_point() else usual
            stretch = _stretch(name, law)
            shape = stretch.inverse_shape(usual.shape)
            point = points[:, used : (used := used + math.prod(shape[2:]))].reshape(shape)
            value = point.round() if law.support.is_discrete else stretch(point)
            inside = law.support.check(value) & (value.abs() < FARTHEST).flatten(1).all(1, True)
            value = torch.where(inside.view(-1, *[1] * (value.dim() - 1)), value, usual)
            value = value if usual.is_floating_point() else value.long()
            try:
                own = law.log_prob(value)
            except RuntimeError:  # its matrices are in single precision
                own = law.log_prob(value.to(usual.dtype))
            stretched = stretch.log_abs_det_jacobian(point, value.double()).reshape(count, -1)
            density = density + torch.where(inside, own + stretched.sum(1, True), -math.inf)[:, 0]
            return value

        values = ancestral(self.model, read)
        fixed = {name: v for name, v in values.items() if name not in switching(self.model)}
        return fixed, density.nan_to_num(-math.inf, -math.inf, -math.inf)

    def broad(self, count: int) -> Tensor:
        """Evenly spread points: half from the prior, and half from it stretched to its tails."""
        points, centre = self.draw(1 << (8 * count).bit_length()), self.centre
        points[::2] = centre + (points[::2] - centre) * self._wider
        # Halve them along each axis in turn, so that neighbours in the list are near in space.
        for level in range(count.bit_length() + 1):
            cells = points.view(1 << level, -1, len(centre))
            order = cells[..., level % len(centre)].argsort(1)
            points = cells.take_along_dim(order.unsqueeze(-1), 1).flatten(0, 1)
        rows = (torch.arange(count) + torch.rand(count)) * len(points) / count
        return torch.index_select(points, 0, rows.long())

    def broad_log_prob(self, points: Tensor) -> Tensor:
        """The log density of `broad`."""
        centre = self.centre
        both = self.at(torch.cat([points, centre + (points - centre) / self._wider]))[1]
        plain, stretched = both.view(2, -1) - math.log(2)
        return torch.logaddexp(plain, stretched - len(centre) * math.log(self._wider))

    def _has_axes(self, name: str, law: Any) -> bool:
        return name not in switching(self.model) and not isinstance(innermost(law), dist.Delta)


def _stretch(name: str, law: Any) -> Any:
    support = constraints.real if law.support.is_discrete else law.support
    if isinstance(innermost(law), dist.VonMises | dist.SineBivariateVonMises):
        support = dist.constraints.interval(-math.pi, math.pi)
    try:
        return biject_to(support)
    except NotImplementedError:
        raise ModelError(f"the prior of '{name}' has a support that cannot be stretched") from None
