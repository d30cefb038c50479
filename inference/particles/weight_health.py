"""Measures of how far importance weights can be trusted."""

import math

from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from inference.numerics.resampling import effective_size

SHORTEST_TAIL = 5


def weight_statistics(weights: Tensor, survivors: Tensor) -> dict[str, float]:
    """Summaries over the columns of `[particles, columns]`; Pareto k is the worst column's."""
    if weights.shape[1] == 0:
        return dict.fromkeys(("ess", "ess_min", "pareto_k", "survivors"), math.nan)
    sizes = effective_size(weights)
    return {
        "ess": float(sizes.median()),
        "ess_min": float(sizes.min()),
        "pareto_k": pareto_k(weights[:, sizes.argmin()]),
        "survivors": float(survivors.mean()),
    }


def pareto_k(weights: Tensor) -> float:
    """The tail index of the largest weights; NaN if they are too few or too alike to have one."""
    size = math.ceil(min(0.2 * len(weights), 3 * math.sqrt(len(weights))))
    if size < SHORTEST_TAIL:
        return math.nan
    largest = weights.topk(size + 1).values
    excess = largest[:-1] - largest[-1]
    excess = excess[excess > 0]
    if len(excess) < SHORTEST_TAIL:
        return math.nan
    try:
        # The fit divides by the lower quartile, which overflows for weights that have vanished.
        return float(fit_generalized_pareto((excess / excess[0]).clamp(min=1e-100))[0])
    except ZeroDivisionError:  # a tail of equal weights
        return math.nan
