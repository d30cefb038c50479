"""Hypotheses whose discrete sites can change in a step: an interacting-multiple-model mix."""

from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from inference.distributions import Sticky, is_plain_choice
from inference.kalman.cap import Cap
from inference.kalman.layout import Combinations, VectorLayout
from inference.kalman.mixture import Mixture
from inference.kalman.placing import Place, value_type
from inference.kalman.suitability import DEPENDENT, exact
from inference.method import Known, Problem
from inference.numerics.indexing import taking
from inference.numerics.mixing import NO_JUMPS, Jumps, Pruning, mix
from inference.numerics.ranking import heaviest, pruned
from inference.refusals import refusal
from inference.runtime import seeded
from inference.shared import holding
from inference.state import State
from inference.tracing.handlers import Site, unmasked
from inference.tracing.program import run_step
from inference.tracing.regrouped import Regrouped

TINY = 1e-300


def switch(problem: Problem, belief: Mixture, dt: float, known: Known, cap: Cap) -> Mixture:
    """The hypotheses for the coming step, each a merger of those that lead to it."""
    if not belief.layout.redrawn:
        return belief
    combinations, agents = belief.combinations, belief.weights.shape[1]
    wide, (families, free) = cap.wide_site(belief), cap.families(belief)
    tables = _chances(
        problem, combinations, belief.centres(), dt, belief.chained, wide, belief.weights > 0
    )
    weights, law = belief.weights, tables.pop(wide) if wide else None
    if belief.chained:
        table = reduce(torch.mul, tables.values())
        columns = torch.arange(combinations.count).unsqueeze(1)
    else:
        table = torch.cat([*tables.values(), weights.new_empty(*weights.shape, 0)], -1)
        columns = combinations.columns_but(wide) if wide else combinations.columns
    allowed, offsets = combinations.allowed(known, agents), cap.offsets(problem, belief)
    staying = weights * (1 - law.redraw) if law else weights
    given = table, columns, allowed, staying, belief.mean
    members = combinations.number(belief.others, but=free)

    def mixture(most: int) -> Mixture:
        jumps, noise = NO_JUMPS, 0.0
        if wide and law:
            places = combinations.values[wide][families[:, 0]] - combinations.options[wide][0]
            jumps, noise = _sampled_redraws(law, weights - staying, places, most, offsets)
        mixed = mix(
            *given, belief.covariance, Pruning(families, members, offsets, most, cap.usual), jumps
        )
        return replace(
            belief,
            others=combinations.assigned(belief.others.gather(mixed.sources), mixed.numbers),
            mean=mixed.mean,
            covariance=mixed.covariance,
            weights=mixed.masses / mixed.masses.sum(0),
            log_evidence=belief.log_evidence + mixed.total.log(),
            resampled=float((mixed.resampled / mixed.total).mean()) + noise,
        )

    return cap.applied(problem, belief, mixture)


def _sampled_redraws(
    law: Sticky, weights: Tensor, places: Tensor, most: int, offsets: Tensor
) -> tuple[Jumps, float]:
    """The redraws of an unbiased sample of the hypotheses, into the options at `places`. Also the
    share that was resampled, which adds less noise the more values it is spread over."""
    kept, light = pruned(weights, torch.arange(len(weights)).unsqueeze(0), most, offsets)
    sources, kept = heaviest(kept)
    take = taking(weights.shape, sources)
    fresh = law.fresh(lambda vectors: take(vectors.detach().expand(*weights.shape, -1)))
    noise = light * (kept * fresh.square().sum(-1)).sum(0) / kept.sum(0).clamp(min=TINY)
    return Jumps(sources, kept.unsqueeze(-1) * fresh[..., places]), float(noise.mean())


class _Done(BaseException):
    """Ends a step early. It is no `Exception`, so that a model's own `except` lets it pass."""


class _Laws(Messenger):
    """Keeps the laws of some sites, and ends the program once it has them all."""

    def __init__(self, names: set[str]) -> None:
        super().__init__()
        self.names = names
        self.laws: dict[str, Any] = {}

    def _pyro_sample(self, site: Site) -> None:
        if site["name"] in self.names:
            self.laws[site["name"]] = unmasked(site["fn"])
            if len(self.laws) == len(self.names):
                raise _Done


def _chances(
    problem: Problem,
    combinations: Combinations,
    state: State,
    dt: float,
    chained: bool,
    wide: str | None = None,
    needed: Tensor | None = None,
) -> dict[str, Any]:
    """Each site's factor in the transitions, `[hypotheses, agents, options]`, from a step in which
    nobody switches. If `chained` it runs for every combination, and those are the last axis.
    A `wide` site's is a `Sticky` law, whose table need not be made. Only the rows that are
    `needed` are sure to be right."""
    shape, chosen = (combinations.count, *state.shape), state
    if chained:
        state = State.concatenate([state] * combinations.count, dim=0)
        numbers = torch.arange(shape[0]).repeat_interleave(shape[1]).unsqueeze(-1)
        chosen = combinations.assigned(state, numbers.expand(state.shape))
    found = _Laws(combinations.options.keys() & problem.structure.step_sites.keys())
    with suppress(_Done), found, Place({}, {name: chosen[name] for name in combinations.options}):
        run_step(problem.model, state, dt)
    chances: dict[str, Any] = {}
    for name, options in combinations.options.items():
        law = found.laws.get(name)
        if name == wide and isinstance(law, Sticky) and (law.current == state[name]).all():
            chances[name] = law
            continue
        if (
            not chained
            and (table := _table(law, needed)) is not None
            and table.shape[-1] == len(options)
        ):
            chances[name] = table
            continue
        values = chosen[name] if chained else options.reshape(-1, 1, 1).to(state[name].dtype)
        if law is None:
            table = (values == state[name]).double()
        else:
            table = law.log_prob(values.to(value_type(law))).exp()
        chances[name] = (table.reshape(shape) if chained else table).movedim(0, -1)
    if wide and isinstance(table := chances[wide], Tensor):
        own = (state[wide].long() - combinations.options[wide][0]).unsqueeze(-1)
        moving = table.expand(*state.shape, -1).scatter(-1, own, 0.0)
        redraw = moving.sum(-1, keepdim=True)
        chances[wide] = Sticky(state[wide], redraw[..., 0], moving / redraw.clamp(min=TINY))
    return chances


def _table(law: Any, needed: Tensor | None) -> Tensor | None:
    """The chances of all its options, if a law can give them at once."""
    if isinstance(law, Regrouped) and is_plain_choice(law.base_dist):
        with holding(law.values):
            return law.grouping.for_filter(law.base_dist.chances(), 1)
    if not is_plain_choice(law):
        return None
    table: Tensor = law.chances(needed) if isinstance(law, Sticky) else law.chances()
    return table


def try_switching(problem: Problem, layout: VectorLayout, combinations: Combinations) -> bool:
    """Whether a step's discrete sites are chained. Refuses what the mix cannot stand for."""
    model, state = problem.model, problem.structure.trial
    if not (redrawn := layout.redrawn):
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
    spread = {name: combinations.spread(name, apart[name].movedim(-1, 0)) for name in redrawn}
    return not all(torch.allclose(spread[n].movedim(0, -1), together[n]) for n in redrawn)
