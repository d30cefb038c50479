"""Hypotheses whose discrete sites can change in a step: an interacting-multiple-model mix."""

from __future__ import annotations

from dataclasses import replace

import torch
from pyro import poutine
from torch import Tensor

from inference.kalman.mixture import Mixture, heaviest
from inference.kalman.placing import Place
from inference.method import Known, Problem
from inference.program import run_step


def switch(problem: Problem, belief: Mixture, dt: float, known: Known, most: int) -> Mixture:
    """The `most` likely hypotheses for the coming step, each a merger of those that lead to it."""
    if not belief.layout.lasting.keys() & problem.structure.step_sites.keys():
        return belief
    agents = belief.weights.shape[1]
    flows = _transitions(problem, belief, dt) * belief.weights
    masses = flows.sum(1) * belief.combinations.allowed(known, agents)
    numbers, weights = heaviest(masses, most)
    shares = flows.permute(0, 2, 1)[numbers, torch.arange(agents)].transpose(0, 1)
    shares = shares / shares.sum(-1, keepdim=True)

    offsets = (belief.mean - belief.mean[:1]).transpose(0, 1)
    second = belief.covariance.transpose(0, 1) + _outer(offsets)
    merged = shares @ offsets
    covariance = (shares @ second.flatten(2)).view(*merged.shape, -1) - _outer(merged)
    others = belief.others.gather(shares.argmax(-1).T)
    return replace(
        belief,
        others=belief.combinations.assigned(others, numbers),
        mean=belief.mean[:1] + merged.transpose(0, 1),
        covariance=covariance.transpose(0, 1),
        weights=weights / weights.sum(0),
        log_evidence=belief.log_evidence + masses.sum(0).log(),
    )


def _transitions(problem: Problem, belief: Mixture, dt: float) -> Tensor:
    """`[combinations, hypotheses, agents]`, from a step of the means in which nobody switches."""
    state, combinations = belief.centres(), belief.combinations
    with poutine.trace() as tracer, Place({}, {name: state[name] for name in combinations.options}):
        run_step(problem.model, state, dt)
    chances = torch.ones((), dtype=torch.float64)
    for name, options in combinations.options.items():
        values = options.reshape(-1, 1, 1).to(state[name].dtype)
        site = tracer.trace.nodes.get(name)
        by_option = values == state[name] if site is None else site["fn"].log_prob(values).exp()
        chances = chances * combinations.spread(name, by_option)
    return chances


def _outer(vectors: Tensor) -> Tensor:
    return vectors.unsqueeze(-1) * vectors.unsqueeze(-2)
