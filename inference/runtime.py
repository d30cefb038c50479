"""The process-wide settings that a run needs, put back afterwards."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyro
import torch


@contextmanager
def seeded(*key: int) -> Iterator[None]:
    """Draw from a stream that depends only on `key`, in double precision.

    Torch runs on one thread: the compiled kernels take the cores, and sums then come out the
    same on any number of them. Pyro's validation is off, since `inspect` has done it once.
    """
    stream, threads = torch.get_rng_state(), torch.get_num_threads()
    dtype = torch.get_default_dtype()
    torch.default_generator.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    try:
        with pyro.validation_enabled(False):
            yield
    finally:
        torch.set_default_dtype(dtype)
        torch.set_num_threads(threads)
        torch.set_rng_state(stream)
