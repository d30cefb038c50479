"""What a Kalman update needs from a sensor, whether its points are sigma points or an ensemble."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from inference.contract import READING, Observation, Sensor
from inference.errors import ModelError, blaming
from inference.kalman.sigma import as_block_matrices, as_blocks, root, weighted_mean
from inference.method import Problem
from inference.numerics.constants import LOG_TWO_PI
from inference.numerics.matrices import cholesky, weighted_products
from inference.state import State

# If a sensor has glitches, a reading this many standard deviations off is taken for one.
GLITCH = 5.0
# Otherwise a joint filter sets aside one this far off, which would drag other agents with it.
ABSURD = 50.0


@dataclass(frozen=True)
class Innovation:
    """Shapes end in `[hypotheses, blocks, values]`. A value that was not read has no influence."""

    offsets: Tensor
    """Of each point's expected reading from their mean."""
    residual: Tensor
    noise: Tensor
    covariance: Tensor
    """Of the expected readings, without the sensor's noise."""
    used: Tensor
    glitches: Tensor
    """`[hypotheses, blocks]`: the log density of the readings that were set aside."""

    def factor(self) -> Tensor:
        """Cholesky's, of the residual's covariance."""
        factor, failed = cholesky(self.covariance + self.noise)
        if failed.any():  # a negative weight, or a noise lost in rounding
            repaired = root(self.covariance)
            stacked = torch.cat([repaired, root(self.noise)], dim=-1)
            factor = torch.linalg.qr(stacked.mT).R.mT
            factor = factor * factor.diagonal(0, -2, -1).sign().unsqueeze(-2)
        return factor

    def fit(self, factor: Tensor) -> tuple[Tensor, Tensor]:
        """The residual's squared standard length, and the log density of the readings."""
        standard = torch.linalg.solve_triangular(factor, self.residual.unsqueeze(-1), upper=False)
        squared = standard.square().sum((-2, -1))
        scale = factor.diagonal(0, -2, -1).log().sum(-1) + 0.5 * LOG_TWO_PI * self.used.sum(-1)
        return squared, self.glitches - 0.5 * squared - scale


def innovation(
    sensor: Sensor,
    points: State,
    weights: tuple[Tensor, Tensor],
    values: Tensor,
    seen: Tensor,
    joint: bool,
) -> Innovation:
    """`points` has a row for each point and hypothesis; `weights` are for means and covariances.
    `values` are NaN where they are missing."""
    for_mean, for_covariance = weights
    with blaming(sensor, "distribution"):
        law = sensor.distribution(points)
    rows = (len(for_mean), points.shape[0] // len(for_mean), len(seen))
    expected, noise = mean_and_covariance(sensor, law, rows)
    mean = weighted_mean(for_mean, expected)
    offsets, residual = expected - mean, values.reshape(len(seen), -1) - mean
    used, glitches = seen.expand(rows[1:]), torch.zeros(rows[1:], dtype=torch.float64)
    if sensor.patience > 1 or (joint and sensor.measures):
        limit = GLITCH if sensor.patience > 1 else ABSURD
        variance = offsets.square().mean(0) + noise.diagonal(0, -2, -1)
        if (wild := used & ((residual.square() / variance).nansum(-1) > limit**2)).any():
            densities = law.log_prob(values.nan_to_num()).reshape(rows).logsumexp(0) - math.log(
                rows[0]
            )
            used, glitches = used & ~wild, torch.where(wild, densities, 0.0)
    used = used.unsqueeze(-1) & ~values.reshape(len(seen), -1).isnan()
    noise = torch.where(used.unsqueeze(-1) & used.unsqueeze(-2), noise, torch.eye(noise.shape[-1]))
    offsets = as_blocks(offsets * used, joint)
    return Innovation(
        offsets,
        as_blocks(torch.where(used, residual, 0.0), joint),
        as_block_matrices(noise, joint),
        weighted_products(for_covariance, offsets, offsets),
        as_blocks(used, joint),
        glitches.sum(-1, keepdim=True) if joint else glitches,
    )


def mean_and_covariance(
    sensor: Sensor, law: torch.distributions.Distribution, rows: tuple[int, int, int]
) -> tuple[Tensor, Tensor]:
    """Each point's expected reading, and the sensor's covariance averaged over the points."""
    try:
        mean, variance = law.mean.reshape(*rows, -1), law.variance.reshape(*rows, -1)
    except NotImplementedError:
        mean = variance = torch.tensor(math.nan)
    if not (variance > 0).all() or variance.isinf().any():
        raise ModelError(
            f"a Kalman filter needs a mean and a variance above zero for the site '{READING}' "
            f"of {type(sensor).__name__}; use SMC"
        )
    if hasattr(law, "covariance_matrix"):
        return mean, law.covariance_matrix.reshape(*rows, *2 * law.event_shape).mean(0)
    return mean, torch.diag_embed(variance.mean(0))


def fresh_readings(sensor: Sensor, observation: Observation, absorbed: Tensor) -> Tensor:
    """The slots that were read, less the agents who took their reading in as they joined."""
    return observation.seen & ~absorbed if sensor.channels is None else observation.seen


def kalman_statistics(
    problem: Problem, time: float, log_evidence: float = 0.0, nis: float = math.nan
) -> dict[str, float]:
    """An update's diagnostics; by default, those of an update with nobody to correct."""
    if math.isnan(log_evidence):
        raise ModelError(f"at time {time:g}, {type(problem.model).__name__} gave NaN")
    return {"log_evidence": log_evidence, "nis": nis}
