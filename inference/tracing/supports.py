"""Between a latent's own range and the whole real line, where a normal distribution can live."""

import math

import torch
from torch import Tensor

from inference.tracing.inspection import SiteInfo

EDGE = 1e-9


def within(values: Tensor, site: SiteInfo) -> bool:
    """Whether values keep to a site's range. A step may take them out long after the trial run."""
    return site.unbounded or not ((values < site.low) | (values > site.high)).any()


def unbounded(values: Tensor, site: SiteInfo | None) -> Tensor:
    low, high = (site.low, site.high) if site else (-math.inf, math.inf)
    if math.isfinite(low) and math.isfinite(high):
        quantile: Tensor = torch.special.ndtri(
            ((values - low) / (high - low)).clamp(EDGE, 1 - EDGE)
        )
        return quantile
    if math.isfinite(low):
        return (values - low).clamp(min=EDGE).log()
    if math.isfinite(high):
        return (high - values).clamp(min=EDGE).log()
    return values


def bounded(values: Tensor, site: SiteInfo | None) -> Tensor:
    low, high = (site.low, site.high) if site else (-math.inf, math.inf)
    if math.isfinite(low) and math.isfinite(high):
        share: Tensor = torch.special.ndtr(values)
        return low + (high - low) * share
    if math.isfinite(low):
        return low + values.exp()
    if math.isfinite(high):
        return high - values.exp()
    return values
