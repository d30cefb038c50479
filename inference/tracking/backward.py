"""The UKF's trajectories, by filtering forward and sampling backward.

Given a draw at one reading, a hypothesis at the reading before is chosen by its weight times the
density of that draw under its prediction. Its state is then drawn from a conditional normal.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from inference.contract import Reading
from inference.distributions import Choice, standard_normal, unit_uniform
from inference.kalman.layout import MOST_COMBINATIONS, VectorLayout
from inference.kalman.mixture import Mixture
from inference.kalman.sigma import root
from inference.kalman.ukf import LocalUKF
from inference.method import Leg, Problem
from inference.numerics.indexing import put, taking
from inference.state import State
from inference.tracking.tracker import Tracker
from inference.wrapping import Extended

SOURCE = "source"  # a field for the vector that a prediction starts from, and its hypothesis
RIDGE = 1e-10


def sampled_backward(
    problem: Problem,
    ukf: LocalUKF,
    readings: Sequence[Reading],
    draws: int,
    options: Mapping[str, Any],
) -> list[tuple[Sequence[str], State]]:
    """For each reading, the ids and their states `[draws, agents]`."""
    tracker = Tracker(problem.model, problem.sensor, ukf, structure=problem.structure, **options)
    filtered = [(tracker.update(reading), tracker.snapshot()["beliefs"][0]) for reading in readings]
    size, empty = filtered[0][1].layout.size, problem.structure.empty
    model = Extended(problem.model, [SOURCE], lambda state: torch.zeros(*state.shape, size + 1))
    structure = replace(problem.structure, empty=empty.replace(**{SOURCE: model.blank(empty)}))
    extended = replace(problem, model=model, structure=structure)
    ukf = replace(ukf, hypotheses=MOST_COMBINATIONS, resampled=1)
    moments: list[tuple[Sequence[str], State]] = []
    for (now, belief), later in reversed([*zip_longest(filtered, [e for e, _ in filtered[1:]])]):
        drawn, restarted = _independent(belief, draws), later.restarted if later else ()
        slot_of = {
            a: slot for slot, a in enumerate(later.ids if later else ()) if a not in restarted
        }
        if pairs := [(slot, slot_of[a]) for slot, a in enumerate(now.ids) if a in slot_of]:
            slots, theirs = torch.tensor(pairs).T.contiguous()
            leg = Leg(now.time, later.time, now.known, now.observation, False)
            given = _given(extended, ukf, belief, leg, slots, moments[-1][1].select(theirs))
            drawn = drawn.replace(**{name: put(drawn[name], slots, given[name]) for name in drawn})
        moments.append((now.ids, drawn.at(now.time)))
    return moments[::-1]


def _independent(belief: Mixture, draws: int) -> State:
    """Unlike a cloud's draws, which are spread evenly."""
    chosen = Choice((belief.weights / belief.weights.sum(0)).T).sample((draws,))
    take = taking(belief.weights.shape, chosen)
    vectors = take(belief.mean) + _noise(take(root(belief.covariance)))
    present = unit_uniform(chosen.shape) < belief.presence
    return belief.others.map(take).replace(**belief.layout.unpack(vectors), present=present)


def _given(
    problem: Problem, ukf: LocalUKF, belief: Mixture, leg: Leg, slots: Tensor, ends: State
) -> State:
    """Draws of the agents in `slots` at the start of a leg, given their `ends`."""
    layout, own, stayed = belief.layout, belief.select(slots), ends.present
    numbers, vectors = belief.combinations.number(ends), layout.pack(ends)
    # The best of scores with Gumbel noise is a draw. Someone who has gone may have gone before.
    best = torch.where(stayed, -math.inf, (1 - own.presence).log() + _gumbel(ends.shape))
    present, starts = stayed, torch.nn.functional.pad(vectors, (0, 1))
    for part in _apart(belief, VectorLayout.of(problem.structure)):
        sources, moved = part.select(slots), ukf.predict(problem, part, leg).select(slots)
        score, drawn = _conditional(moved, numbers, vectors)
        if not stayed.all():  # they come from a source as it is, by its chance of leaving
            score = score.where(stayed, (sources.presence - moved.presence).clamp(min=0).log())
            drawn = drawn.where(stayed.unsqueeze(-1), _independent(sources, len(drawn))[SOURCE])
        better = (score := score + sources.log_evidence + _gumbel(ends.shape)) > best
        starts = drawn.where(better.unsqueeze(-1), starts)
        best, present = score.where(better, best), present | better
    fixed = sum(map(layout.components, problem.structure.attributes), torch.zeros(layout.size)) > 0
    fields = layout.unpack(vectors.where(fixed & stayed.unsqueeze(-1), starts[..., :-1]))
    hypotheses = starts[..., -1].round().long().clamp(0, len(own.weights) - 1)
    return own.others.gather(hypotheses).replace(**fields, present=present)


def _conditional(moved: Mixture, numbers: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The log density of some ends under a prediction, and a draw of the source given each."""
    size, kinds = vectors.shape[-1], moved.combinations.number(moved.others)
    chance, rows = (moved.weights * (kinds == numbers.unsqueeze(1))).max(1)
    take = taking(moved.weights.shape, rows)
    ahead, cross = moved.covariance[..., :size, :size], moved.covariance[..., :size, size:]
    ridge = RIDGE * (ahead.diagonal(0, -2, -1) + RIDGE**0.5)
    whiten = torch.linalg.cholesky(ahead + ridge.diag_embed()).inverse()
    gain, mean = (whiten @ cross).mT, take(moved.mean)
    standard = take(whiten) @ (vectors - mean[..., :size]).unsqueeze(-1)
    density = take(whiten.diagonal(0, -2, -1).log().sum(-1)) - standard.square().sum((-2, -1)) / 2
    left = root(moved.covariance[..., size:, size:] - gain @ gain.mT)
    drawn = mean[..., size:] + (take(gain) @ standard).squeeze(-1) + _noise(take(left))
    return (chance * moved.presence).log() + density, drawn


def _apart(belief: Mixture, layout: VectorLayout) -> list[Mixture]:
    """The belief in parts that have one hypothesis of each family at most, so that a step merges
    none. Each vector is followed by a copy of itself and its hypothesis. A part's share of the
    weight is its `log_evidence`."""
    (count, agents), families = belief.weights.shape, belief.families
    own = torch.arange(count).double().view(-1, 1, 1).expand(-1, agents, 1)
    twice = torch.nn.functional.pad(belief.covariance.repeat(1, 1, 2, 2), (0, 1, 0, 1))
    mean = torch.cat([belief.mean, belief.mean, own], -1)
    whole = replace(belief, layout=layout, mean=mean, covariance=twice, samples=None)
    earlier = torch.ones(count, count).tril(-1).unsqueeze(-1) * (belief.weights > 0)
    ranks = (
        (earlier * (families.unsqueeze(1) == families)).sum(1).masked_fill(belief.weights == 0, -1)
    )
    parts = []
    for rank in range(int(ranks.max()) + 1):
        shares = (weights := belief.weights * (ranks == rank)).sum(0)
        weights[0] += shares == 0
        parts.append(replace(whole, weights=weights, log_evidence=shares.log()).in_order())
    return parts


def _noise(factors: Tensor) -> Tensor:
    return (factors @ standard_normal((*factors.shape[:-1], 1))).squeeze(-1)


def _gumbel(shape: tuple[int, int]) -> Tensor:
    return -(-unit_uniform(shape).log()).log()
