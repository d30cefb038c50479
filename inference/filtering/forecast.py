"""Run a belief forward with no readings. It serves every method, since it starts from a cloud."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext

import torch
from pyro import poutine
from pyro.distributions.torch_distribution import TorchDistribution

from inference.cloud import Cloud
from inference.contract import LEAVES, Model
from inference.distributions import Chance
from inference.method import Known
from inference.tracing.handlers import Know, Propose, log_weight, sample_sites, weighs
from inference.tracing.program import run_step, split_time

# Unless told, draws times agents is kept near this. The fewest add about 1% to a forecast's error.
USUAL_CELLS, FEWEST_DRAWS, MOST_DRAWS = 5000, 48, 256


def roll_forward(
    model: Model,
    cloud: Cloud,
    known: Known,
    horizons: Sequence[float],
    particles: int | None,
    stride: int | None = None,
    staying: bool = True,
) -> list[Cloud]:
    """A cloud for each horizon, given that the agent is then still present.

    Agents that would leave by chance are held in, and weighted by the chance of staying,
    so that no particle is wasted on a future that is not asked about. That chance is each cloud's
    `survival`. Without `staying` they come and go as the model says. `stride` replaces the model's
    own, and `known` is as in an `Estimate`.
    """
    usual = min(max(USUAL_CELLS // cloud.state.shape[1], FEWEST_DRAWS), MOST_DRAWS)
    state = (cloud.draw if staying else cloud.draw_with_absence)(particles or usual)
    step = model.time_step * (stride or model.forecast_stride)
    joint = cloud.joint or cloud.weights.shape[1] == 1
    scores = torch.zeros((state.shape[0], 1 if joint else state.shape[1]), dtype=torch.float64)
    held = torch.zeros((), dtype=torch.float64)
    holding = Propose(_stay) if staying else nullcontext()
    clouds, reached = {}, 0.0
    for horizon in sorted(set(horizons)):
        steps, dt = split_time(horizon - reached, step)
        for _ in range(steps):
            if model.is_over(state):
                break
            with poutine.trace() as tracer, holding, Know(known):
                present, state = state.present, run_step(model, state, dt)
            for site in sample_sites(tracer.trace):
                if (term := log_weight(site)).dim():
                    term = torch.where(present, term, 0.0)
                    if site["name"] == LEAVES and "prior" in site["infer"]:
                        held = held + term
                    else:  # in a joint belief, a factor on one agent weighs its whole row
                        scores = scores + (term.sum(1, True) if joint and weighs(site) else term)
        weights = (scores + held).clamp(min=-1e12).softmax(0)
        survival = (scores.clamp(min=-1e12).softmax(0) * held.exp()).sum(0) if staying else None
        clouds[horizon], reached = Cloud(state, weights, joint=joint, survival=survival), horizon
    return [clouds[horizon] for horizon in horizons]


def _stay(site: str, prior: TorchDistribution) -> TorchDistribution:
    return Chance(0.0) if site == LEAVES else prior
