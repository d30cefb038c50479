"""How a local filter weighs detections that may or may not be an agent's own.

A predicted belief is read as a mixture of normals for the agent's next reading: a component for
each particle, or for each of a UKF's hypotheses. Beliefs here are given that the agent is present.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Generic

import torch
from torch import Tensor

from inference.cloud import Cloud
from inference.compiled import Array
from inference.contract import READING, Observation, Sensor
from inference.distributions import Choice, standard_normal
from inference.errors import ModelError, blaming
from inference.jitter import automatic_jitter
from inference.kalman.mixture import Mixture
from inference.kalman.ukf import LocalUKF
from inference.kalman.unscented import LEAST_CHANCE
from inference.method import Belief, Method, Problem
from inference.numerics.moments import moments
from inference.particles.smc import IMPOSSIBLE, LocalSMC, Particles
from inference.state import State
from inference.tracing.program import run_start

# Particles are widened until about this many lie within reach of a central reading.
WITHIN_REACH = 30
LEAST_DENSITY = 1e-100


class Outlook(ABC, Generic[Belief]):
    """Shapes start with `[components, agents]`, and `values` is `[agents, candidates, axes]`."""

    presence: Tensor
    """`[agents]`: the chance of not having left since the last update."""
    weights: Tensor
    centres: Tensor
    variances: Tensor
    """Of each component's reading, as a mean over the axes."""

    def __init__(self, problem: Problem, method: Method[Belief], belief: Belief) -> None:
        assert problem.sensor.measures is not None
        self.problem, self.method, self.belief = problem, method, belief
        self.field = problem.sensor.measures

    def extent(self) -> tuple[Tensor, Tensor]:
        """Each agent's expected reading, and the root mean square distance from it."""
        mean, covariance = moments(self.centres, self.weights, widened=False)
        own = mean.shape[-1] * (self.weights * self.variances).sum(0)
        return mean, (covariance.diagonal(0, -2, -1).sum(-1) + own).sqrt()

    @abstractmethod
    def densities(self, values: Tensor) -> Tensor:
        """`[components, agents, candidates]`, above zero."""

    def updated(self, values: Tensor, densities: Tensor, chances: Array) -> Belief:
        """The mixture of the posteriors given each candidate, as in probabilistic data association.

        `chances` is `[agents, candidates]`. What a row lacks of one is the chance of a miss.
        """
        given = torch.from_numpy(chances)
        shares = densities * (given / (self.weights.unsqueeze(-1) * densities).sum(0))
        missed = (1 - given.sum(-1)).clamp(min=0)
        factors = shares.sum(-1) + missed
        return self._updated(values, shares / factors.unsqueeze(-1), self.weights * factors)

    @abstractmethod
    def _updated(self, values: Tensor, shares: Tensor, weights: Tensor) -> Belief:
        """`shares` are the candidates' chances within each component."""

    @abstractmethod
    def joined(self, belief: Belief, arrivals: Belief) -> Belief: ...

    @abstractmethod
    def cloud(self, belief: Belief, presence: Tensor) -> Cloud: ...

    @abstractmethod
    def renewed(self, belief: Belief) -> tuple[Belief, Mapping[str, float]]:
        """The belief made ready for the next prediction, and its diagnostics."""

    @classmethod
    def check(cls, problem: Problem) -> None:
        """Refuses a sensor that it would misread, by a trial on some new agents."""
        if problem.sensor.measures is None or problem.sensor.channels is not None:
            name = type(problem.sensor).__name__
            raise ModelError(f"detections are of a field, but {name} measures none")
        cls._noise(problem.sensor, run_start(problem.model, (4, 16), midway=True))

    @classmethod
    def _noise(cls, sensor: Sensor, state: State) -> Tensor:
        """The sensor's covariance, `[components, agents, axes, axes]`."""
        place = state[sensor.measures or ""]
        with blaming(sensor, "distribution"):
            law = sensor.distribution(state)
            mean, variance = law.mean, law.variance.expand_as(place)
        if not ((variance > 0) & (variance < math.inf) & ((mean - place).abs() < 1e-6)).all():
            raise ModelError(
                f"detections need the site '{READING}' of {type(sensor).__name__} to have its mean "
                f"at '{sensor.measures}', and a variance above zero; with ids, use SMC"
            )
        full: Tensor | None = getattr(law, "covariance_matrix", None)
        return torch.diag_embed(variance) if full is None else full.expand(*place.shape, -1)


class ParticleOutlook(Outlook[Particles]):
    """No guide can steer particles to a reading that is not yet known to be theirs. So where
    they are sparse beside the sensor's noise, each stands for a small normal about it."""

    def __init__(self, problem: Problem, method: Method[Particles], belief: Particles) -> None:
        super().__init__(problem, method, belief)
        cloud = Cloud(belief.state, belief.log_weights.softmax(0))
        self.centres = belief.state[self.field]
        self.presence, self.weights = cloud.presence, cloud.weights_if_present
        noise = self._noise(problem.sensor, belief.state)[..., 0, 0]
        spread = cloud.covariance(self.field).diagonal(0, -2, -1).mean(-1)
        reach = min(1.0, WITHIN_REACH / len(self.weights)) ** (2 / self.centres.shape[-1])
        self._blur = (reach * spread - noise).clamp(min=0)
        if self.field not in problem.structure.step_sites:
            least = automatic_jitter(self.centres, problem.sensor.noise, torch.tensor(True))
            self._blur = self._blur.maximum(least.square())
        self.variances = noise + self._blur

    @classmethod
    def _noise(cls, sensor: Sensor, state: State) -> Tensor:
        noise = super()._noise(sensor, state)
        if not torch.allclose(noise[:1], noise[:1, :, :1, :1] * torch.eye(noise.shape[-1])):
            raise ModelError(
                f"the site '{READING}' of {type(sensor).__name__} errs more in some directions "
                "than in others; for detections, that needs the UKF"
            )
        return noise

    def densities(self, values: Tensor) -> Tensor:
        variances = self.variances.unsqueeze(-1)
        squares = sum(
            (
                (mine.unsqueeze(-1) - theirs).square_()
                for mine, theirs in zip(self.centres.unbind(-1), values.unbind(-1), strict=True)
            ),
            torch.zeros(()),
        )
        peaks = (2 * math.pi * variances) ** (-values.shape[-1] / 2)
        return squares.div_(-2 * variances).clamp_(min=math.log(LEAST_DENSITY)).exp_().mul_(peaks)

    def _updated(self, values: Tensor, shares: Tensor, weights: Tensor) -> Particles:
        state, log_weights = self.belief.state, weights.log().clamp(min=IMPOSSIBLE)
        if not self._blur.any():
            return Particles(state, log_weights)
        missed = (1 - shares.sum(-1, keepdim=True)).clamp(min=0)
        chosen = Choice(torch.cat([shares, missed], dim=-1)).sample()
        gain = (chosen < shares.shape[-1]) * self._blur / self.variances
        read = values[torch.arange(len(values)), chosen.clamp(max=shares.shape[-1] - 1)]
        noise = (self._blur * (1 - gain)).sqrt().unsqueeze(-1) * standard_normal(read.shape)
        moved = torch.lerp(self.centres, read, gain.unsqueeze(-1)) + noise
        return Particles(state.replace(**{self.field: moved}), log_weights)

    def joined(self, belief: Particles, arrivals: Particles) -> Particles:
        state = State.concatenate([belief.state, arrivals.state], dim=1)
        return Particles(state, torch.cat([belief.log_weights, arrivals.log_weights], dim=1))

    def cloud(self, belief: Particles, presence: Tensor) -> Cloud:
        gone = belief.state.map(lambda value: value[:1])
        gone = gone.replace(present=torch.zeros_like(gone.present))
        weights = torch.cat([belief.log_weights.softmax(0) * presence, 1 - presence.unsqueeze(0)])
        return Cloud(State.concatenate([belief.state, gone], dim=0), weights)

    def renewed(self, belief: Particles) -> tuple[Particles, Mapping[str, float]]:
        nothing = Observation.on_time(torch.zeros(0), False)
        update = self.method.update(self.problem, belief, nothing)
        return update.belief, {k: v for k, v in update.statistics.items() if k != "log_evidence"}


class MixtureOutlook(Outlook[Mixture]):
    """The reading is a part of the state's vector, so each hypothesis has a Kalman update."""

    def __init__(self, problem: Problem, method: Method[Mixture], belief: Mixture) -> None:
        super().__init__(problem, method, belief)
        self.presence, self.weights = belief.presence, belief.weights
        self._reads = torch.eye(belief.layout.size)[belief.layout.components(self.field)]
        self.centres = belief.mean @ self._reads.T
        self._sensor = self._noise(problem.sensor, belief.centres())
        self._total = self._reads @ belief.covariance @ self._reads.T + self._sensor
        self._precision = self._total.inverse()
        self.variances = self._total.diagonal(0, -2, -1).mean(-1)

    def densities(self, values: Tensor) -> Tensor:
        misses = values - self.centres.unsqueeze(-2)
        squares = torch.linalg.vecdot(misses @ self._precision, misses)
        peaks = (2 * math.pi * self._total).det().rsqrt().unsqueeze(-1)
        densities: Tensor = peaks * (-squares / 2).clamp(min=math.log(LEAST_DENSITY)).exp()
        return densities

    def _updated(self, values: Tensor, shares: Tensor, weights: Tensor) -> Mixture:
        prior = self.belief.covariance
        gain = prior @ self._reads.T @ self._precision
        misses, shares = values - self.centres.unsqueeze(-2), shares.unsqueeze(-1)
        read = shares.sum(-2, keepdim=True).clamp(max=1)
        mean_miss = (shares * misses).sum(-2, keepdim=True)
        # Every term is a sum of squares, which rounding cannot make negative.
        apart = misses - mean_miss
        doubt = (shares * apart).mT @ apart + (1 - read) * mean_miss.mT @ mean_miss
        kept = torch.eye(prior.shape[-1]) - gain @ self._reads
        covariance = torch.lerp(prior, kept @ prior @ kept.mT, read)
        return replace(
            self.belief,
            mean=self.belief.mean + (gain @ mean_miss.mT).squeeze(-1),
            covariance=covariance + gain @ (read * self._sensor + doubt) @ gain.mT,
            weights=weights.clamp(min=LEAST_CHANCE) * (self.weights > 0),
            presence=torch.ones_like(self.presence),
        )

    def joined(self, belief: Mixture, arrivals: Mixture) -> Mixture:
        return belief.joined(arrivals)

    def cloud(self, belief: Mixture, presence: Tensor) -> Cloud:
        return replace(belief, presence=presence).cloud()

    def renewed(self, belief: Mixture) -> tuple[Mixture, Mapping[str, float]]:
        return belief.likeliest(len(belief.weights)), {}


def outlook_type(method: Method[Any]) -> type[Outlook[Any]]:
    if isinstance(method, LocalSMC):
        return ParticleOutlook
    if isinstance(method, LocalUKF):
        return MixtureOutlook
    raise ModelError(
        f"{type(method).__name__} cannot weigh detections that compete for an agent; "
        "use local SMC or the local UKF"
    )
