"""A gradient for a function of a bank of values, by central differences."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from inference.errors import ModelError
from inference.shared import Values

STEP, SMALLEST = 1e-4, 1e-3  # a share of each value, and the least value that it is taken of


def with_gradient(found: Tensor, values: Values, function: Callable[[Values], Tensor]) -> Tensor:
    """What `function` gave for `values`, `[count, 1, ...]` by name, joined to their graph."""
    if not any(value.requires_grad for value in values.values()):
        return found
    joined: Tensor = _Differences.apply(found, function, [*values], *values.values())  # type: ignore[no-untyped-call]
    return joined


class _Differences(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, found: Tensor, function: Any, names: Any, *values: Tensor) -> Tensor:
        context.function, context.values = function, dict(zip(names, values, strict=True))
        return found.clone()

    @staticmethod
    def backward(context: Any, *outer: Tensor) -> tuple[Tensor | None, ...]:
        values = {name: value.detach() for name, value in context.values.items()}
        slopes: list[Tensor | None] = []
        for (name, value), wanted in zip(values.items(), context.needs_input_grad[3:], strict=True):
            if not wanted:
                slopes.append(None)
                continue
            steps = STEP * value.abs().clamp(min=SMALLEST).flatten(1).T.unsqueeze(-1)
            pushes = steps * torch.eye(axes := len(steps)).unsqueeze(1)
            bank = {other: torch.cat([each] * 2 * axes) for other, each in values.items()}
            bank[name] = bank[name] + torch.cat([pushes, -pushes]).view_as(bank[name])
            up, down = context.function(bank).view(2, axes, -1)
            if not (slope := (up - down) / (2 * steps[..., 0])).isfinite().all():
                raise ModelError(f"the likelihood has no gradient at these values of '{name}'")
            slopes.append((slope * outer[0]).T.reshape(value.shape))
        return None, None, None, *slopes
