"""The process-wide settings that a run needs, put back afterwards."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyro
import torch

from inference.tracing.handlers import Precision


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """The compiled kernels take the cores, and sums come out the same on any number of them."""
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
