"""How kernels are compiled, and how tensors reach them.

A kernel takes its randomness as arguments, and writes its results to arguments. Each has a twin
in plain torch, which states the rule more clearly and is tested to agree.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Shares its `prange` loop between the cores."""
    compiled = numba.njit(parallel=True, cache=True, error_model="numpy")(function)
    return cast(Callable[..., None], compiled)


def light_kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Stays on one core: it does so little to each number that handing data over costs more."""
    return cast(Callable[..., None], numba.njit(cache=True, error_model="numpy")(function))


def fixed(length: int) -> tuple[int, ...]:
    """A tuple's length is part of its type, so a kernel can unroll a loop over `len` of it."""
    return (0,) * length


def helper(function: Function) -> Function:
    """A function that kernels call. It may not allocate: counting references would double
    the cost of a call that passes arrays."""
    options = {"cache": True, "error_model": "numpy", "forceinline": True, "_nrt": False}
    return cast(Function, numba.njit(**options)(function))


def arrays(*tensors: Tensor) -> list[Array]:
    """Views in one memory layout and precision, so that a kernel is compiled only once."""
    views = [value.numpy() for value in tensors]
    return [np.ascontiguousarray(v, np.float64 if v.dtype.kind == "f" else None) for v in views]
