"""How kernels are compiled, and how tensors reach them.

A kernel takes its randomness as arguments, and writes its results to arguments. Each has a twin
in plain torch, which states the rule more clearly and is tested to agree.
"""

import multiprocessing
import os
import sys
from collections.abc import Callable
from functools import wraps
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Only `prange` is shared out. Numba would otherwise compile a threaded loop for each array call.
LOOPS = dict.fromkeys(
    ["comprehension", "reduction", "setitem", "numpy", "stencil", "fusion"], False
)
BLOCK = 32  # agents that a thread takes at once, with one set of scratch arrays
LONGEST_UNROLLED = 8
ONE_THREAD = cast(Any, numba.config).NUMBA_NUM_THREADS == 1

_forked = False


def _note_fork() -> None:
    """OpenMP would wait for ever for its parent's threads, whether torch or Numba began them."""
    global _forked
    _forked = True
    torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
if multiprocessing.parent_process() and multiprocessing.get_start_method(True) == "fork":
    _note_fork()  # which came before this import
if sys.platform == "darwin" and "NUMBA_THREADING_LAYER_PRIORITY" not in os.environ:
    # Torch brings its own OpenMP there, and a second one in the process aborts it.
    cast(Any, numba.config).THREADING_LAYER_PRIORITY = ["tbb", "workqueue", "omp"]


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    try:
        return numba.njit(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # there is nowhere to write a cache, so each process compiles afresh
        return numba.njit(error_model="numpy", **options)(function)


def kernel(function: Callable[..., None], **options: Any) -> Callable[..., None]:
    """Shares its `prange` loop between the cores.

    A plain loop runs instead in a fork, which OpenMP would abort, and on one thread, because it
    compiles in half the time.
    """
    twin = FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
    twin.__qualname__ += "_serial"  # the cache goes by name
    parallel, serial = (
        _compiled(function, parallel={**LOOPS}, **options),
        _compiled(twin, **options),
    )

    @wraps(function)
    def run(*arguments: Any) -> None:
        (serial if ONE_THREAD or _forked else parallel)(*arguments)

    return run


def summing_kernel(function: Callable[..., None]) -> Callable[..., None]:
    """A `kernel` whose sums may be regrouped for vector instructions, alike in every thread."""
    return kernel(function, fastmath={"reassoc", "contract"})


def light_kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Stays on one core: it does so little to each number that handing data over costs more."""
    return cast(Callable[..., None], _compiled(function))


def fixed(length: int) -> Any:
    """A tuple's length is part of its type, so a kernel can unroll a loop over `len` of it. All
    long loops share one compilation."""
    return (0,) * length if length <= LONGEST_UNROLLED else np.empty(length)


def empty(*shape: int, dtype: type = np.float64) -> Tensor:
    """Room for a kernel's results. NumPy makes it in a third of torch's time."""
    return torch.from_numpy(np.empty(shape, dtype))


def helper(function: Function) -> Function:
    """A function that kernels call. It may not allocate: counting references would double
    the cost of a call that passes arrays."""
    return cast(Function, _compiled(function, forceinline=True, _nrt=False))


def any_gradient(*values: Tensor | float) -> bool:
    """A kernel passes no gradient, so where one is wanted its twin must run."""
    return any(isinstance(value, Tensor) and value.requires_grad for value in values)


def by_particle(particles: int, *settings: Tensor | float) -> Array:
    """`[particles, settings]`, from some that are numbers and some that are `[particles, 1]`."""
    table = np.empty((particles, len(settings)))
    if not any(isinstance(setting, Tensor) for setting in settings):
        table[:] = settings
        return table
    for column, setting in enumerate(settings):
        table[:, column] = np.asarray(setting).ravel()
    return table


def arrays(*tensors: Tensor) -> list[Array]:
    """Views in one memory layout and precision, so that a kernel is compiled only once."""
    return [
        np.ascontiguousarray(value.numpy(), np.float64 if value.is_floating_point() else None)
        for value in tensors
    ]
