"""How kernels are compiled, and how tensors reach them.

A kernel takes its randomness as arguments, and writes its results to arguments. Each has a twin
in plain torch, which states the rule more clearly and is tested to agree.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])


_forked_from_threads = False


def _note_fork() -> None:
    global _forked_from_threads
    with suppress(ValueError):  # no threads have started
        _forked_from_threads = numba.threading_layer() == "omp"


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    try:
        return numba.njit(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # there is nowhere to write a cache, so each process compiles afresh
        return numba.njit(error_model="numpy", **options)(function)


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Shares its `prange` loop between the cores, except in a fork, which OpenMP would abort."""
    twin = FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
    twin.__qualname__ += "_serial"  # the cache goes by name
    parallel, serial = _compiled(function, parallel=True), _compiled(twin)

    @wraps(function)
    def run(*arguments: Any) -> None:
        (serial if _forked_from_threads else parallel)(*arguments)

    return run


def light_kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Stays on one core: it does so little to each number that handing data over costs more."""
    return cast(Callable[..., None], _compiled(function))


def fixed(length: int) -> tuple[int, ...]:
    """A tuple's length is part of its type, so a kernel can unroll a loop over `len` of it."""
    return (0,) * length


def helper(function: Function) -> Function:
    """A function that kernels call. It may not allocate: counting references would double
    the cost of a call that passes arrays."""
    return cast(Function, _compiled(function, forceinline=True, _nrt=False))


def arrays(*tensors: Tensor) -> list[Array]:
    """Views in one memory layout and precision, so that a kernel is compiled only once."""
    views = [value.numpy() for value in tensors]
    return [np.ascontiguousarray(v, np.float64 if v.dtype.kind == "f" else None) for v in views]
