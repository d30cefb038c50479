"""The first two moments of each counter's reading, as its sensor's program gives them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from inference.compiled import Array
from inference.contract import READING, Sensor, law_given
from inference.errors import ModelError

PROBES = np.array([0.0, 1, 2, 7, 60, 500])  # true numbers: three to fit, and the rest to check
POWERS = PROBES[:, None] ** np.arange(3)


@dataclass(frozen=True)
class Response:
    """Of n agents, a count has the mean `offset + slope * n`. Arrays are by counter."""

    offset: Array
    slope: Array
    noise: Array
    """`[counters, 3]`: its variance, as the coefficients of 1, n and n squared."""

    @staticmethod
    def of(sensor: Sensor, time: float) -> Response:
        totals = torch.from_numpy(PROBES)[:, None].expand(-1, len(sensor.channels or ()))
        law = law_given(sensor, totals, time)
        try:
            means, variances = law.mean.double().numpy(), law.variance.double().numpy()
        except NotImplementedError:
            means = variances = np.full(totals.shape, np.nan)
        line = np.linalg.inv(POWERS[:2, :2]) @ means[:2]
        noise = np.linalg.inv(POWERS[:3]) @ variances[:3]
        fitted = np.stack([POWERS[:, :2] @ line, POWERS @ noise])
        if not np.allclose(fitted, [means, variances], rtol=0.01, atol=0.01):
            raise ModelError(
                f"this method needs the site '{READING}' of {type(sensor).__name__} to have a mean "
                "that is linear in the number, and a variance at most quadratic; use "
                "Correspondence or JointSMC"
            )
        return Response(line[0], line[1], noise.T)

    def select(self, counters: Array) -> Response:
        return Response(self.offset[counters], self.slope[counters], self.noise[counters])

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Those of a count, from those of the true number."""
        own = noise_at(self.noise, mean) + self.noise[:, 2] * variance
        return self.offset + self.slope * mean, own + self.slope**2 * variance

    def relative_noise(self) -> Array:
        """As `noise`, for the estimate of the number that a count gives."""
        relative: Array = self.noise / np.square(self.slope)[:, None]
        return relative


def noise_at(noise: Array, numbers: Array) -> Array:
    variance: Array = noise[:, 0] + noise[:, 1] * numbers + noise[:, 2] * numbers**2
    return variance.clip(min=0)
