"""The process-wide settings that a run needs, put back afterwards."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from functools import cache
from typing import Any, Self, cast

import numpy as np
import pyro
import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.modules.module import register_module_forward_pre_hook


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Keep torch to one thread, so that its sums do not depend on the number of cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@contextmanager
def seeded(*key: int) -> Iterator[None]:
    """Draw from a stream that depends only on `key`, in double precision, on one torch thread.

    Pyro's validation is off, since `structure_of` has done it once. So are gradients: to train
    inside, enter `torch.enable_grad()`.
    """
    stream, dtype = torch.get_rng_state(), torch.get_default_dtype()
    torch.default_generator.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
    torch.set_default_dtype(torch.float64)
    try:
        with pyro.validation_enabled(False), one_torch_thread(), torch.no_grad(), Precision():
            yield
    finally:
        torch.set_default_dtype(dtype)
        torch.set_rng_state(stream)


def for_pyro(law: Any) -> Any:
    """A distribution from `torch.distributions` as one of Pyro's. Anything else is unchanged."""
    if isinstance(law, Distribution) and not isinstance(law, TorchDistributionMixin):
        law = copy(law)
        law.__class__ = _pyro_twin(cast(Any, type(law)))
    return law


@cache
def _pyro_twin(kind: type) -> type:
    return type(kind.__name__, (kind, TorchDistributionMixin), {})


class Precision(Messenger):
    """Let parameters and modules in single precision meet a state in double, and stay unchanged."""

    def __enter__(self) -> Self:
        self.hook = register_module_forward_pre_hook(_in_own_precision)
        super().__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self.hook.remove()
        super().__exit__(*error)

    def _pyro_post_param(self, site: dict[str, Any]) -> None:
        # A module's parameters must stay its own, for its optimiser's sake.
        if (value := site["value"]).dtype == torch.float32 and "$$$" not in site["name"]:
            site["value"] = value.double()
            site["value"].unconstrained = getattr(value, "unconstrained", None)


def _in_own_precision(module: torch.nn.Module, inputs: tuple[Any, ...]) -> Any:
    own = next(module.parameters(), None)
    return tuple(
        value.to(own.dtype)
        if own is not None and isinstance(value, Tensor) and value.is_floating_point()
        else value
        for value in inputs
    )
