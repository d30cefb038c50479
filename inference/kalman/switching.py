"""Hypotheses whose discrete sites can change in a step: an interacting-multiple-model mix."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import torch
from pyro import poutine
from torch import Tensor

from inference.filtering.checks import refusal
from inference.kalman.layout import Combinations, Layout
from inference.kalman.mixture import Mixture, heaviest
from inference.kalman.placing import Place
from inference.kalman.suitability import DEPENDENT, exact
from inference.method import Known, Problem
from inference.runtime import seeded
from inference.state import State
from inference.tracing.handlers import unmasked
from inference.tracing.program import run_step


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
    """`[combinations, hypotheses, agents]`, from a step of the means."""
    chances = _chances(problem, belief.combinations, belief.centres(), dt, belief.chained)
    return reduce(torch.mul, chances.values())


def _chances(
    problem: Problem, combinations: Combinations, state: State, dt: float, chained: bool
) -> dict[str, Tensor]:
    """Each site's factor in the transitions. If `chained`, the step runs for every combination;
    otherwise one in which nobody switches is enough."""
    shape, chosen = (combinations.count, *state.shape), state
    if chained:
        state = State.concatenate([state] * combinations.count, dim=0)
        numbers = torch.arange(shape[0]).repeat_interleave(shape[1]).unsqueeze(-1)
        chosen = combinations.assigned(state, numbers.expand(state.shape))
    with (
        poutine.trace() as tracer,
        Place({}, {name: chosen[name] for name in combinations.options}),
    ):
        run_step(problem.model, state, dt)
    chances = {}
    for name, options in combinations.options.items():
        values = chosen[name] if chained else options.reshape(-1, 1, 1).to(state[name].dtype)
        if (site := tracer.trace.nodes.get(name)) is None:
            found = (values == state[name]).double()
        else:
            found = unmasked(site["fn"]).log_prob(values.to(site["value"].dtype)).exp()
        chances[name] = found.reshape(shape) if chained else combinations.spread(name, found)
    return chances


def try_switching(problem: Problem, layout: Layout, combinations: Combinations) -> bool:
    """Whether a step's discrete sites are chained. Refuses what the mix cannot stand for."""
    model, state = problem.model, problem.structure.trial
    redrawn = [name for name in layout.lasting if name in problem.structure.step_sites]
    if not redrawn:
        return False
    elsewhere = state.replace(**{name: state[name].roll(1, 0) for name in layout.shapes})
    apart, together, again, moved = (
        _chances(problem, combinations, start, model.time_step, chained)
        for start, chained in ((state, False), (state, True), (state, True), (elsewhere, True))
    )
    for name in redrawn:
        rival = moved if exact(problem, [name]) else again
        if not torch.allclose(together[name], rival[name]):
            raise refusal(model, "the UKF", name, DEPENDENT)

    def stepped(**old: Tensor) -> Tensor:
        with seeded(0), Place({}, {name: state[name] for name in redrawn}):
            return layout.pack(run_step(model, state.replace(**old), model.time_step))

    # Hypotheses are merged before the step, so it cannot be told where each came from.
    for name in exact(problem, redrawn):
        options = combinations.options[name]
        other = options.roll(1)[state[name].long() - options[0]].to(state[name].dtype)
        if not torch.allclose(stepped(**{name: other}), stepped()):
            raise refusal(
                model, "the UKF", name, "acts by its old value in the step that redraws it"
            )
    return not all(torch.allclose(apart[name], together[name]) for name in redrawn)


def _outer(vectors: Tensor) -> Tensor:
    return vectors.unsqueeze(-1) * vectors.unsqueeze(-2)
