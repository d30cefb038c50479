"""Run a belief forward with no readings. It serves every method, since it starts from a cloud."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from pyro import poutine
from pyro.distributions.torch_distribution import TorchDistribution

from inference.cloud import Cloud
from inference.contract import LEAVES, Model
from inference.distributions import Chance
from inference.handlers import Know, Propose, log_weights
from inference.method import Known
from inference.program import run_step, split_time

# Unless told, draws times agents is kept near this. The fewest add about 1% to a forecast's error.
USUAL_CELLS, FEWEST_DRAWS, MOST_DRAWS = 5000, 48, 256


def roll_forward(
    model: Model, cloud: Cloud, known: Known, horizons: Sequence[float], particles: int | None
) -> list[Cloud]:
    """A cloud for each horizon, given that the agent is then still present.

    Agents that would leave by chance are held in, and weighted by the chance of staying,
    so that no particle is wasted on a future that is not asked about.
    """
    usual = min(max(USUAL_CELLS // cloud.state.shape[1], FEWEST_DRAWS), MOST_DRAWS)
    state = cloud.draw(particles or usual)
    staying = torch.zeros(state.shape, dtype=torch.float64)
    clouds, reached = {}, 0.0
    for horizon in sorted(set(horizons)):
        steps, dt = split_time(horizon - reached, model.time_step * model.forecast_stride)
        for _ in range(steps):
            if not state.present.any():
                break
            with poutine.trace() as tracer, Propose(_stay), Know(known):
                present, state = state.present, run_step(model, state, dt)
            staying = staying + torch.where(present, log_weights(tracer.trace), 0.0)
        clouds[horizon], reached = Cloud(state, staying.clamp(min=-1e12).softmax(0)), horizon
    return [clouds[horizon] for horizon in horizons]


def _stay(site: str, prior: TorchDistribution) -> TorchDistribution:
    return Chance(0.0) if site == LEAVES else prior
