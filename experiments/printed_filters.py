"""The Kalman filters as the papers print them, where they differ from the joint ones."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, field, replace

import torch

from inference import Analysis, JointEnKF, JointUKF, Observation, State
from inference.kalman.enkf import Ensemble
from inference.kalman.mixture import Mixture
from inference.kalman.sigma import as_blocks, weighted_mean
from inference.kalman.unscented import GONE
from inference.method import Leg, Problem, Update
from inference.numerics.matrices import weighted_products
from inference.tracing.program import run_step, split_time


@dataclass(frozen=True)
class PrintedUKF(JointUKF):
    """Q is the identity, whatever the model. For R to be so too, tell the sensor `noise=unit`."""

    unit: float = 1.0
    """The length, in the model's units, that the identity stands for."""

    def predict(self, problem: Problem, belief: Mixture, leg: Leg) -> Mixture:
        """Clay 2020, equation 1: each sigma point runs through the window with its own draws."""
        steps, dt = split_time(leg.end - leg.start, problem.model.time_step)
        if not steps or not len(belief.presence):
            return belief.at_time(leg.end)
        spread = self.sigma.about(belief.covariance)
        points = belief.at(spread.offsets).at(leg.start)
        points = points.replace(present=(belief.presence >= GONE).expand(points.shape))
        for _ in range(steps):
            points = run_step(problem.model, points, dt)
        vectors = belief.layout.pack(points).unsqueeze(1)
        mean = weighted_mean(spread.for_mean, vectors)
        offsets = as_blocks(vectors - mean, joint=True)
        return replace(
            belief.at_time(leg.end),
            mean=mean,
            covariance=weighted_products(spread.for_covariance, offsets, offsets),
            presence=belief.presence * points.present.double().mean(0),
        )

    def correct(
        self, problem: Problem, belief: Mixture, observation: Observation
    ) -> tuple[Mixture, dict[str, float]]:
        """Q comes once a window, so it is added here: entries may cut a window into legs."""
        measured = belief.layout.components(problem.sensor.measures).repeat(len(belief.presence))
        noisy = belief.covariance + self.unit**2 * torch.diag(measured.double())
        return super().correct(_trusting(problem), replace(belief, covariance=noisy), observation)


@dataclass(frozen=True)
class PrintedEnKF(JointEnKF):
    """Suchak 2019, equations 3.7 to 3.10: a noisy copy of the reading for each member."""

    members: int = 10
    analysis: Analysis = field(default_factory=lambda: Analysis(perturbed=True))
    jitter: float | None = 0.0
    forecasts: list[State] = field(default_factory=list)
    """Gathers the members as they were just before each update."""

    def update(
        self, problem: Problem, belief: Ensemble, observation: Observation
    ) -> Update[Ensemble]:
        self.forecasts.append(belief.state)
        return super().update(_trusting(problem), belief, observation)


def _trusting(problem: Problem) -> Problem:
    """The papers take in every reading. Ours set aside one that is far from the measured field."""
    sensor = copy(problem.sensor)
    sensor.measures, sensor.patience = None, 1
    return replace(problem, sensor=sensor)
