"""Maximum a posteriori estimates of a Pyro program's sites."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import pyro
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, init_to_median
from pyro.optim import ClippedAdam
from torch import Tensor

FIRST_RATE, LAST_RATE = 0.1, 0.005


def most_probable(
    program: Callable[[], None], steps: int, count: Callable[[range], Iterable[int]] = iter
) -> dict[str, Tensor]:
    """`count` wraps the loop, for a progress bar. The caller's parameter store is left alone."""
    with pyro.get_param_store().scope():
        guide = AutoDelta(program, init_loc_fn=init_to_median(num_samples=101))
        decay = (LAST_RATE / FIRST_RATE) ** (1 / steps)
        optimiser = ClippedAdam({"lr": FIRST_RATE, "lrd": decay, "clip_norm": 1e9})
        svi = SVI(program, guide, optimiser, Trace_ELBO(max_plate_nesting=1))
        for _ in count(range(steps)):
            svi.step()
        return {name: value.detach() for name, value in guide.median().items()}
