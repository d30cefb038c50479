"""Noise added by a filter whose model has too little of its own."""

from __future__ import annotations

import pyro
import torch
from torch import Tensor

from inference.contract import Sensor
from inference.distributions import Gaussian
from inference.kalman.layout import VectorLayout
from inference.numerics.shrinkage import bandwidth
from inference.numerics.spacing import spacing
from inference.state import State, squared_length
from inference.tracing.program import plates

# The least blur before a reading, as a share of the sensor's noise.
LEAST_BLUR = 0.15
NO_BLUR = 1e-6  # not zero, so that the site keeps a density
BLUR_PER_SPACING = 0.8
ENOUGH_NEAR_A_READING = 20


def run_jitter(state: State, field: str, scale: Tensor | float) -> State:
    """Blur a field of those present (Malleson 2020, section 3.13).

    The blur is a site with the field's name, so a guide can steer it like any other.
    """
    with plates(*state.shape):
        blurred = pyro.sample(field, Gaussian(state[field], scale))
    return state.replace_where_present(**{field: blurred})


def automatic_jitter(values: Tensor, noise: float, read: Tensor) -> Tensor:
    """A blur `[particles, agents]` that closes the gap around each particle of those `read`.

    One width for a whole cloud would smear its sharp peaks, and still leave holes in its tails.
    """
    blur = ((BLUR_PER_SPACING * spacing(values)).square() + (LEAST_BLUR * noise) ** 2).sqrt()
    return torch.where(read, blur, NO_BLUR * noise)


def rescuing_jitter(values: Tensor, noise: float, read: Tensor) -> Tensor | None:
    """A blur `[agents]` for clouds so wide that few particles can be near a reading, if any are."""
    particles, _, axes = values.shape
    spread = (squared_length(values - values.mean(0)).mean(0) / axes).sqrt()
    needy = read & (particles * (noise / spread) ** axes < ENOUGH_NEAR_A_READING)
    if not needy.any():
        return None
    return torch.where(needy, bandwidth(particles, axes) * spread, NO_BLUR * noise)


def kalman_jitter(sensor: Sensor, layout: VectorLayout, given: float | None, usual: float) -> float:
    """Noise per axis on the measured field, at each step. Unless it is `given`, a model gets the
    `usual` share of the sensor's noise if it moves by discrete choices alone, whose jumps a few
    points cannot all find."""
    if given is not None:
        return given
    jumps = any(site.discrete for site in layout.noise.values())
    needed = jumps and sensor.measures is not None and sensor.measures not in layout.noise
    return usual * sensor.noise if needed else 0.0
