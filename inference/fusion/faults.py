"""Each source's offset and the shape of its error, learned from agents whom two sources read.

The difference of two readings of one agent does not depend on where the agent is. Its mean is the
difference of the offsets, and its covariance the sum of the errors'. Least squares over all pairs
then gives each source's own.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from inference.compiled import Array
from inference.contract import Sensor
from inference.distributions import Gaussian
from inference.state import State

MEMORY = 2000  # of the model's steps
STEPS_A_LESSON = 4  # errors linger, so one agent teaches only this often
PRIOR_LESSONS = 10  # that a stated noise is worth
LEAST_NOISE, MOST_LINGERING = 0.3, 0.8  # as a share of the stated noise, and as a correlation


@dataclass(frozen=True)
class Faults:
    """Sums over the pairs of sources, `[sources, sources, ...]`, of their readings' differences."""

    noise: Array
    spread: Array
    """`[sources]`: each one's stated noise, and the prior standard deviation of its offset."""
    lessons: Array
    totals: Array
    at_once: Array
    """The lessons from readings of one time. Only those say how large the errors are."""
    squares: Array
    lagged: Array
    """The products of one difference with the one before, per axis, and of each with itself."""

    @staticmethod
    def of(sensors: Sequence[Sensor], axes: int) -> "Faults":
        noise, spread = np.array([(each.noise, each.offset_spread) for each in sensors]).T
        shapes = (), (axes,), (), (axes, axes), (2,)
        return Faults(noise, spread, *(np.zeros((len(noise),) * 2 + each) for each in shapes))

    def after(self, residuals: Array, fresh: Array, steps: float) -> "Faults":
        """`residuals` is `[2, agents, sources, axes]`, now and a reading ago, with NaN for none.
        `fresh`, `[agents, sources]`, marks those just read. `steps` have passed since the last."""
        raw = residuals[:, :, :, None] - residuals[:, :, None]
        offsets = self.offsets[0]
        now, before = np.nan_to_num(raw - (offsets[:, None] - offsets))
        known, again = ~np.isnan(raw[..., 0]) & ~np.eye(len(offsets), dtype=bool)
        either = known & (fresh[:, :, None] | fresh[:, None])
        both = known & fresh[:, :, None] & fresh[:, None]
        products = np.stack([now * before, (now**2 + before**2) / 2], -1).mean(-2)
        new = (
            either.sum(0),
            np.einsum("akl,akli->kli", either, np.nan_to_num(raw[0])),
            both.sum(0),
            np.einsum("akl,akli,aklj->klij", both, now, now),
            np.einsum("akl,akli->kli", both & again, products),
        )
        old = self.lessons, self.totals, self.at_once, self.squares, self.lagged
        kept, weight = np.exp(-steps / MEMORY), min(steps / STEPS_A_LESSON, 1)
        sums = (kept * each + weight * more for each, more in zip(old, new, strict=True))
        return Faults(self.noise, self.spread, *sums)

    @cached_property
    def offsets(self) -> tuple[Array, Array]:
        """The posterior means `[sources, axes]`, and the variance of each pair's difference."""
        precisions = 1 / (self.noise[:, None] ** 2 + self.noise**2)
        weights = self.lessons * precisions
        prior = np.diag(1 / self.spread.clip(min=1e-6) ** 2)
        covariance = np.linalg.inv(np.diag(weights.sum(1)) - weights + prior)
        mean = covariance @ np.einsum("kl,kli->ki", precisions, self.totals)
        own = covariance.diagonal()
        return mean * (self.spread > 0)[:, None], own[:, None] + own - 2 * covariance

    @cached_property
    def errors(self) -> tuple[Array, Array]:
        """Each source's error covariance, and the factor by which its lingering widens that: many
        readings with one error say no more than a few."""
        axes = self.squares.shape[-1]
        stated = self.noise[:, None, None] ** 2 * np.eye(axes)
        excess = self.squares - self.at_once[..., None, None] * (stated[:, None] + stated)
        normal = np.diag(self.at_once.sum(1) + PRIOR_LESSONS) + self.at_once
        learned = stated + np.tensordot(np.linalg.inv(normal), excess.sum(1), 1)
        sizes, ways = np.linalg.eigh(learned)
        sizes = np.maximum(sizes, (LEAST_NOISE * self.noise[:, None]) ** 2)
        lagged, own = self.lagged.sum(1).T
        lingering = (lagged / (own + 2 * PRIOR_LESSONS * self.noise**2)).clip(0, MOST_LINGERING)
        return (ways * sizes[:, None]) @ ways.swapaxes(1, 2), (1 + lingering) / (1 - lingering)


def is_round(sensor: Sensor, trial: State) -> bool:
    """Whether its law is the measured field with a normal error of its `noise`."""
    law = sensor.distribution(trial)
    plain = isinstance(law, Gaussian) and bool((law.scale == sensor.noise).all())
    return plain and torch.equal(law.mean, trial[sensor.measures or ""])


def with_error(sensor: Sensor, covariance: Array) -> Sensor:
    """The sensor, with a normal error of this covariance in place of its own."""
    changed, factor = copy(sensor), torch.from_numpy(np.linalg.cholesky(covariance))
    law = partial(_normal, sensor.measures or "", factor)
    vars(changed).update(distribution=law, noise=float(np.linalg.eigvalsh(covariance)[-1] ** 0.5))
    return changed


def _normal(field: str, factor: Tensor, state: State) -> dist.MultivariateNormal:
    return dist.MultivariateNormal(state[field], scale_tril=factor, validate_args=False)
