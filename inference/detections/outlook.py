"""How a local filter weighs detections that may or may not be an agent's own.

A predicted belief is read as a mixture for the agent's next reading: a component for
each particle, or for each of a UKF's hypotheses. Beliefs here are given that the agent is present.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Generic

import numpy as np
import torch
from scipy.special import gammaln
from torch import Tensor

from inference.cloud import Cloud
from inference.compiled import Array
from inference.contract import Observation
from inference.detections.sensing import DRIFT, Linear, Sensing, apply, without_drift
from inference.distributions import Choice, standard_normal
from inference.errors import ModelError
from inference.jitter import automatic_jitter
from inference.kalman.mixture import Mixture
from inference.kalman.ukf import LocalUKF
from inference.kalman.unscented import LEAST_CHANCE
from inference.method import Belief, Method
from inference.numerics.matrices import cholesky, solve
from inference.numerics.moments import moments
from inference.numerics.updating import joseph
from inference.particles.smc import IMPOSSIBLE, LocalSMC, Particles
from inference.state import State

# Particles are widened until about this many lie within reach of a central reading.
WITHIN_REACH = 30
LEAST_DENSITY = 1e-100


class Reach:
    """Normals or Student's t, `[..., axes]`, given by their covariances."""

    def __init__(self, centres: Tensor, covariance: Tensor, tails: Tensor | None) -> None:
        self.centres, self.covariance = centres, covariance
        self.tails = None if tails is None else tails.unsqueeze(-1)
        factor = cholesky(covariance)[0]
        self.precision = solve(factor, torch.eye(centres.shape[-1]).expand_as(factor))
        self._log_volume = factor.diagonal(0, -2, -1).log().sum(-1, keepdim=True)

    def squares(self, values: Tensor) -> Tensor:
        """The squared Mahalanobis distances of `values`, `[..., candidates, axes]`."""
        # NumPy is the quicker on the few agents of a usual frame.
        misses = np.moveaxis(values.numpy() - self.centres.numpy()[..., None, :], -1, 0)
        precision = self.precision.numpy()[..., None]
        terms = [
            (1 + (i != j)) * precision[..., i, j, :] * miss * misses[j]
            for i, miss in enumerate(misses)
            for j in range(i + 1)
        ]
        return torch.from_numpy(np.maximum(sum(terms), 0))

    def log_densities(self, values: Tensor) -> Tensor:
        squares, half, tails = self.squares(values), values.shape[-1] / 2, self.tails
        if tails is None:
            return -squares / 2 - half * math.log(2 * math.pi) - self._log_volume
        free = tails.numpy()
        peak = gammaln(free / 2 + half) - gammaln(free / 2) - half * np.log(math.pi * (free - 2))
        fall = (free / 2 + half) * np.log1p(squares.numpy() / (free - 2))
        return torch.from_numpy(peak - self._log_volume.numpy() - fall)

    def trust(self, values: Tensor) -> Tensor:
        """How much of a normal's pull each value has, at most one."""
        if self.tails is None:
            return torch.ones(())
        typical = self.tails + values.shape[-1]
        return (typical / (self.tails - 2 + self.squares(values))).clamp(max=1)


class Outlook(ABC, Generic[Belief]):
    """Shapes start with `[components, agents]`, and `values` is `[agents, candidates, axes]`.

    `dt` is the time since the last frame, over which the drift has yet to move.
    """

    presence: Tensor
    """`[agents]`: the chance of not having left since the last update."""
    weights: Tensor
    reach: Reach
    """Of each component's reading."""
    expected: State
    """One row: the likeliest component, with the mean of the measured field and of the drift."""

    def __init__(self, sensing: Sensing, method: Method[Belief], belief: Belief, dt: float) -> None:
        self.sensing, self.method, self.belief, self.dt = sensing, method, belief, dt
        self.field = sensing.field

    def _summarise(self, state: State, within: Tensor | float) -> None:
        """`within` is the components' mean covariance of the measured field and the drift."""
        both = torch.cat([state[self.field], state[DRIFT]], -1)
        mean, between = moments(both, self.weights, widened=False)
        self._joint = between + within
        place, drift = mean.unsqueeze(0).chunk(2, -1)
        likeliest = state.gather(self.weights.argmax(0, keepdim=True))
        self.expected = likeliest.replace(**{self.field: place, DRIFT: drift})

    def summary(self, agents: Tensor, rows: int = 1) -> Reach:
        """One law for the reading of each of `agents`, under each row of a bank of values."""
        state = self.expected.gather(torch.zeros(rows, 1, dtype=torch.long), agents)
        drift = self.sensing.drifted(state[DRIFT], self.dt)
        read = self.sensing.reading(state.replace(**{DRIFT: drift.mean}))
        direct = torch.eye(drift.mean.shape[-1]).expand_as(read.slope)
        reads = torch.cat([direct, read.slope @ drift.slope], -1)
        noise = read.slope @ drift.covariance @ read.slope.mT + read.covariance
        return Reach(read.mean, reads @ self._joint[agents] @ reads.mT + noise, read.tails)

    def extent(self) -> tuple[Tensor, Tensor]:
        """Each agent's expected reading, and its covariance."""
        mean, between = moments(self.reach.centres, self.weights, widened=False)
        return mean, between + (self.weights[..., None, None] * self.reach.covariance).sum(0)

    def densities(self, values: Tensor) -> Tensor:
        """`[components, agents, candidates]`, above zero."""
        return self.reach.log_densities(values).clamp_(min=math.log(LEAST_DENSITY)).exp_()

    def updated(self, values: Tensor, densities: Tensor, chances: Array) -> Belief:
        """The mixture of the posteriors given each candidate, as in probabilistic data association.

        `chances` is `[agents, candidates]`. What a row lacks of one is the chance of a miss.
        """
        given = torch.from_numpy(chances)
        shares = densities * (given / (self.weights.unsqueeze(-1) * densities).sum(0))
        missed = (1 - given.sum(-1)).clamp(min=0)
        factors = shares.sum(-1) + missed
        shares = shares * self.reach.trust(values) / factors.unsqueeze(-1)
        return self._updated(values, shares, self.weights * factors)

    @abstractmethod
    def _updated(self, values: Tensor, shares: Tensor, weights: Tensor) -> Belief:
        """`shares` are the candidates' chances within each component."""

    @abstractmethod
    def placed(self, values: Tensor) -> Belief:
        """As if the measured field had been unknown until `values`, `[agents, axes]`, were read."""

    @abstractmethod
    def joined(self, belief: Belief, arrivals: Belief) -> Belief: ...

    @abstractmethod
    def cloud(self, belief: Belief, presence: Tensor) -> Cloud: ...

    @abstractmethod
    def renewed(self, belief: Belief) -> tuple[Belief, Mapping[str, float]]:
        """The belief made ready for the next prediction, and its diagnostics."""


class ParticleOutlook(Outlook[Particles]):
    """No guide can steer particles to a reading that is not yet known to be theirs. So where
    they are sparse beside the sensor's noise, each stands for a small normal about it."""

    def __init__(
        self, sensing: Sensing, method: Method[Particles], belief: Particles, dt: float
    ) -> None:
        super().__init__(sensing, method, belief, dt)
        cloud, places = Cloud(belief.state, belief.log_weights.softmax(0)), belief.state[self.field]
        self.presence, self.weights = cloud.presence, cloud.weights_if_present
        self._summarise(belief.state, 0.0)
        drift = sensing.drifted(belief.state[DRIFT], dt)
        self._state = belief.state.replace(**{DRIFT: drift.mean + _noise(drift.covariance)})
        self._read = read = sensing.reading(self._state)
        spread = cloud.covariance(self.field).diagonal(0, -2, -1).mean(-1)
        share = min(1.0, WITHIN_REACH / len(self.weights)) ** (2 / places.shape[-1])
        self._blur = (share * spread - read.covariance.diagonal(0, -2, -1).mean(-1)).clamp(min=0)
        if self.field not in sensing.problem.structure.step_sites:
            least = automatic_jitter(places, sensing.sensor.noise, torch.tensor(True))
            self._blur = self._blur.maximum(least.square())
        self._blur = self._blur[..., None, None] * torch.eye(places.shape[-1])
        self.reach = Reach(read.mean, read.covariance + self._blur, read.tails)

    def _updated(self, values: Tensor, shares: Tensor, weights: Tensor) -> Particles:
        state, log_weights = self._state, weights.log().clamp(min=IMPOSSIBLE)
        if not self._blur.any():
            return Particles(state, log_weights)
        missed = (1 - shares.sum(-1, keepdim=True)).clamp(min=0)
        chosen = Choice(torch.cat([shares, missed], dim=-1)).sample()
        blur = self._blur[..., :1, :1]
        gain = (chosen < shares.shape[-1])[..., None, None] * blur * self.reach.precision
        read = values[torch.arange(len(values)), chosen.clamp(max=shares.shape[-1] - 1)]
        # A draw of the blur, corrected by a perturbed reading, is a draw of its posterior.
        jolt = blur[..., 0].sqrt() * standard_normal(read.shape)
        miss = read - self._read.mean - jolt - _noise(self._read.covariance)
        moved = state[self.field] + jolt + apply(gain, miss)
        return Particles(state.replace(**{self.field: moved}), log_weights)

    def placed(self, values: Tensor) -> Particles:
        miss = values - self._read.mean - _noise(self._read.covariance)
        state = self._state.replace(**{self.field: self._state[self.field] + miss})
        return Particles(state, self.belief.log_weights)

    def joined(self, belief: Particles, arrivals: Particles) -> Particles:
        state = State.concatenate([belief.state, arrivals.state], dim=1)
        return Particles(state, torch.cat([belief.log_weights, arrivals.log_weights], dim=1))

    def cloud(self, belief: Particles, presence: Tensor) -> Cloud:
        gone = belief.state.map(lambda value: value[:1])
        gone = gone.replace(present=torch.zeros_like(gone.present))
        weights = torch.cat([belief.log_weights.softmax(0) * presence, 1 - presence.unsqueeze(0)])
        return Cloud(without_drift(State.concatenate([belief.state, gone], dim=0)), weights)

    def renewed(self, belief: Particles) -> tuple[Particles, Mapping[str, float]]:
        nothing = Observation.on_time(torch.zeros(0), False)
        update = self.method.update(self.sensing.problem, belief, nothing)
        return update.belief, {k: v for k, v in update.statistics.items() if k != "log_evidence"}


class MixtureOutlook(Outlook[Mixture]):
    """The reading is a part of the state's vector, so each hypothesis has a Kalman update."""

    def __init__(
        self, sensing: Sensing, method: Method[Mixture], belief: Mixture, dt: float
    ) -> None:
        super().__init__(sensing, method, belief, dt)
        self.presence, self.weights = belief.presence, belief.weights
        whole, centres = torch.eye(belief.layout.size), belief.centres()
        self._place, own = (whole[belief.layout.components(name)] for name in (self.field, DRIFT))
        both = torch.cat([self._place, own])
        within = np.einsum("ha,haij->aij", self.weights.numpy(), belief.covariance.numpy())
        self._summarise(centres, both @ torch.from_numpy(within) @ both.T)

        drift = sensing.drifted(centres[DRIFT], dt)
        faded = own - drift.slope @ own
        self.belief = replace(
            belief,
            mean=belief.mean + (drift.mean - centres[DRIFT]) @ own,
            covariance=joseph(belief.covariance, own.T, faded, drift.covariance, torch.ones(())),
        )
        read: Linear = sensing.reading(centres.replace(**{DRIFT: drift.mean}))
        self._reads, self._sensor = self._place + read.slope @ own, read.covariance
        self._cross = self.belief.covariance @ self._reads.mT
        self.reach = Reach(read.mean, self._reads @ self._cross + self._sensor, read.tails)

    def _updated(self, values: Tensor, shares: Tensor, weights: Tensor) -> Mixture:
        return self._corrected(self._cross @ self.reach.precision, values, shares, weights)

    def placed(self, values: Tensor) -> Mixture:
        sure = torch.ones(*self.weights.shape, 1)
        return self._corrected(self._place.T, values.unsqueeze(-2), sure, self.weights)

    def _corrected(self, gain: Tensor, values: Tensor, shares: Tensor, weights: Tensor) -> Mixture:
        misses, shares = values - self.reach.centres.unsqueeze(-2), shares.unsqueeze(-1)
        read = shares.sum(-2, keepdim=True).clamp(max=1)
        mean_miss = (shares * misses).sum(-2, keepdim=True)
        # Every term is a sum of squares, which rounding cannot make negative.
        apart = misses - mean_miss
        doubt = (shares * apart).mT @ apart + (1 - read) * mean_miss.mT @ mean_miss
        noise = read * self._sensor + doubt
        return replace(
            self.belief,
            mean=self.belief.mean + (gain @ mean_miss.mT).squeeze(-1),
            covariance=joseph(self.belief.covariance, gain, self._reads, noise, read[..., 0, 0]),
            weights=weights.clamp(min=LEAST_CHANCE) * (self.weights > 0),
            presence=torch.ones_like(self.presence),
        )

    def joined(self, belief: Mixture, arrivals: Mixture) -> Mixture:
        return belief.joined(arrivals)

    def cloud(self, belief: Mixture, presence: Tensor) -> Cloud:
        layout, kept = belief.layout, ~belief.layout.components(DRIFT)
        return replace(
            belief,
            layout=replace(layout, shapes={n: s for n, s in layout.shapes.items() if n != DRIFT}),
            mean=belief.mean[..., kept],
            covariance=belief.covariance[..., kept, :][..., kept],
            presence=presence,
        ).cloud()

    def renewed(self, belief: Mixture) -> tuple[Mixture, Mapping[str, float]]:
        return belief.in_order(), {}


def _noise(covariance: Tensor) -> Tensor:
    return apply(cholesky(covariance)[0], standard_normal(covariance.shape[:-1]))


def outlook_type(method: Method[Any]) -> type[Outlook[Any]]:
    if isinstance(method, LocalSMC):
        return ParticleOutlook
    if isinstance(method, LocalUKF):
        return MixtureOutlook
    raise ModelError(
        f"{type(method).__name__} cannot weigh detections that compete for an agent; "
        "use local SMC or the local UKF"
    )
