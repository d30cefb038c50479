"""Noise added by a filter whose model has too little of its own."""

import pyro
import torch
from torch import Tensor

from inference.distributions import Gaussian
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


def automatic_jitter(values: Tensor, noise: float, read: Tensor, floor: bool = True) -> Tensor:
    """A blur `[particles, agents]` that closes the gap around each particle of those `read`.

    One width for a whole cloud would smear its sharp peaks, and still leave holes in its tails.
    The gaps vanish as the particles grow in number. The `floor` does not, so it is a bias.
    """
    least = noise * (LEAST_BLUR if floor else NO_BLUR)
    blur = ((BLUR_PER_SPACING * spacing(values)).square() + least**2).sqrt()
    return torch.where(read, blur, NO_BLUR * noise)


def rescuing_jitter(values: Tensor, noise: float, read: Tensor) -> Tensor | None:
    """A blur `[agents]` for clouds so wide that few particles can be near a reading, if any are."""
    particles, _, axes = values.shape
    spread = (squared_length(values - values.mean(0)).mean(0) / axes).sqrt()
    needy = read & (particles * (noise / spread) ** axes < ENOUGH_NEAR_A_READING)
    if not needy.any():
        return None
    return torch.where(needy, bandwidth(particles, axes) * spread, NO_BLUR * noise)
