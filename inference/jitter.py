"""Noise added to particles whose model has too little of its own."""

from __future__ import annotations

import pyro
import torch
from torch import Tensor

from inference.distributions import Gaussian
from inference.program import plates
from inference.shrinkage import bandwidth
from inference.state import State, squared_length

# The least blur before a reading, as a share of the sensor's noise.
LEAST_BLUR = 0.1


def run_jitter(state: State, field: str, scale: Tensor | float) -> State:
    """Blur a field of those present (Malleson 2020, section 3.13).

    The blur is a site with the field's name, so a guide can steer it like any other.
    """
    with plates(*state.shape):
        blurred = pyro.sample(field, Gaussian(state[field], scale))
    return state.replace(**{field: torch.where(state.present.unsqueeze(-1), blurred, state[field])})


def automatic_jitter(values: Tensor, noise: float) -> Tensor:
    """A blur `[agents]` that closes the gaps between particles: Silverman's bandwidth."""
    particles, _, axes = values.shape
    variance = squared_length(values - values.mean(0)).mean(0) / axes
    return (bandwidth(particles, axes) ** 2 * variance + (LEAST_BLUR * noise) ** 2).sqrt()
