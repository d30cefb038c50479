"""A sensor that reports who it saw, and roughly where."""

import math

import pyro
import torch
from pyro.distributions.torch_distribution import TorchDistribution
from torch import Tensor

from inference import Gaussian, Observation, Sensor, State, held, real, squared_length, unit_uniform
from ppl_abm.files.users_code import fill_in
from ppl_abm.scene.schema import SensorSettings

# The log chance of reading someone who has left: finite, so that a filter survives it.
GHOST = -100.0


class PositionSensor(Sensor):
    """Reads each person's `position`, with the noise, glitches and gaps of a scene's `settings`."""

    measures = "position"
    learned_as: str | None = None
    """The name of the shared latent that stands for `noise`, if that is learned."""

    def __init__(self, settings: SensorSettings) -> None:
        self.settings = settings
        # Where glitches happen, one wild reading is no reason to doubt the track.
        fill_in(self, noise=settings.noise, patience=2 if settings.glitch_share else 1)

    def distribution(self, state: State) -> TorchDistribution:
        learned = held(self.learned_as) if self.learned_as else None
        noise = real(self.noise) if learned is None else learned
        if not self.settings.glitch_share:
            return Gaussian(state.position, noise)
        glitch_scale = noise.hypot(real(self.settings.glitch_scale))
        return Glitchy(state.position, noise, self.settings.glitch_share, glitch_scale)

    def observe(self, state: State, observation: Observation) -> None:
        """Condition on the positions that were read, and on who was read or has been silent."""
        super().observe(state, observation)
        # Being read says that someone is here; a long silence, that they have probably gone.
        silence = self._log_silent(observation.overdue) - self._log_silent(
            observation.overdue_before
        )
        if_present = torch.where(observation.seen, 0.0, silence)
        if_gone = GHOST * observation.seen.double()
        pyro.factor("attendance", torch.lerp(if_gone, if_present, state.present.double()))

    def _log_silent(self, overdue: Tensor) -> Tensor:
        """The log chance that the reading of someone present is at least this late."""
        return (overdue > 0) * (math.log(self.settings.dropout) - overdue / self.settings.gap)


class NodeSensor(Sensor):
    """Reads the point `[2]` of each agent's `node`, with normal noise."""

    def __init__(self, points: Tensor, noise: float) -> None:
        self.points, self.noise = points, noise

    def distribution(self, state: State) -> TorchDistribution:
        return Gaussian(self.points[state.node], self.noise)


class Glitchy(Gaussian):
    """Normal noise, but for a share of Student's t with two degrees of freedom.

    `variance` is that of the normal part, since the tail has none.
    """

    def __init__(
        self, loc: Tensor, scale: Tensor | float, share: float, tail_scale: Tensor | float
    ) -> None:
        super().__init__(loc, scale)
        self.share, self.tail_scale = share, real(tail_scale)

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape, 1)
        stretch = (self.tail_scale / self.scale).unsqueeze(-1) / (
            -torch.log1p(-unit_uniform(shape))
        ).sqrt()
        error = super().rsample(sample_shape) - self.loc
        return self.loc + error * torch.where(unit_uniform(shape) < self.share, stretch, 1.0)

    def log_prob(self, value: Tensor) -> Tensor:
        distance = squared_length(value - self.loc)
        variance, tail_variance = self.scale.square(), self.tail_scale**2
        core = (1 - self.share) / variance * (distance / (-2 * variance)).clamp(min=-700).exp()
        tail = self.share / tail_variance / (1 + distance / (2 * tail_variance)).square()
        return (core + tail).log() - math.log(2 * math.pi)
