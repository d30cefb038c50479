"""A mixture given a reading: in closed form if the sensor reads a field as it is, and otherwise by
the unscented transform."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from inference.contract import Observation, Sensor
from inference.errors import blaming
from inference.kalman.innovation import (
    GLITCH,
    fresh_readings,
    innovation,
    kalman_statistics,
    mean_and_covariance,
)
from inference.kalman.mixture import Mixture
from inference.kalman.sigma import SigmaPoints, Spread
from inference.kalman.suitability import attendance, require_linear
from inference.kalman.unscented import GONE, LEAST_CHANCE
from inference.kalman.weighing import weighed
from inference.method import Problem
from inference.numerics.conditioning import Conditioned, condition
from inference.numerics.matrices import solve, weighted_products
from inference.state import State


def corrected(
    problem: Problem, belief: Mixture, sigma: SigmaPoints, observation: Observation
) -> tuple[Mixture, dict[str, float]]:
    """The corrected belief and its statistics."""
    if not belief.mean.numel():
        return belief, kalman_statistics(problem, belief.others.time) | {"nonlinearity": 0.0}
    sensor, nis, bend, values = problem.sensor, math.nan, 0.0, observation.with_gaps
    fresh, found = fresh_readings(sensor, observation, belief.absorbed), None
    if not belief.joint and sensor.channels is None and observation.missing is None:
        points = _probes(belief)
        found = _directly(sensor, belief, points, values, fresh)
    if found is None:
        spread = sigma.about(belief.covariance)
        points = _as_likely(belief.at(spread.offsets), belief)
        if fresh.any():
            found, bend = _unscented(sensor, belief, spread, points, values, fresh)
    if found is not None and fresh.any():
        belief, nis = _reweighted(belief, found)
    chances = torch.stack([belief.presence, 1 - belief.presence]).clamp(min=0).log()
    chances[0].clamp_(min=math.log(LEAST_CHANCE))
    chances = chances + attendance(sensor, points, observation)
    evidence = belief.log_evidence + chances.logsumexp(0)
    updated = replace(
        belief,
        presence=chances.softmax(0)[0],
        absorbed=torch.zeros_like(belief.absorbed),
        log_evidence=torch.zeros_like(evidence),
        samples=None,
        log_densities=None if belief.joint else evidence,
    )
    statistics = kalman_statistics(problem, belief.others.time, float(evidence.sum()), nis)
    return updated, statistics | {"nonlinearity": belief.strains.linear + bend}


def _as_likely(points: State, belief: Mixture) -> State:
    return points.replace(present=(belief.presence >= 0.5).expand(points.shape))


def _probes(belief: Mixture) -> State:
    """Every mean, and then a point on each side of the first, to show what a sensor depends on."""
    first = replace(belief, others=belief.others.map(lambda v: v[:1]), mean=belief.mean[:1])
    deviations = belief.covariance[0].diagonal(0, -2, -1).clamp(min=0).sqrt()
    return _as_likely(first.at(torch.stack([deviations, -deviations]), before=[belief]), belief)


def _directly(
    sensor: Sensor, belief: Mixture, probes: State, values: Tensor, fresh: Tensor
) -> Conditioned | None:
    """None unless the reading's mean is the very tensor of a field, and its noise is the same at
    all the `probes`. Nothing was then computed from the field, so the sensor is surely linear."""
    with blaming(sensor, "distribution"):
        law = sensor.distribution(probes)
    expected, noise = mean_and_covariance(sensor, law, (1, *probes.shape))
    spans = [
        belief.layout.plain_span(name)
        for name, field in probes.items()
        if field.data_ptr() == expected.data_ptr()
        and field.numel() == expected.numel()
        and expected.is_contiguous()
    ]
    if not (spans and spans[0] and torch.equal(noise, noise[:1].expand_as(noise))):
        return None
    limit = GLITCH if sensor.patience > 1 else math.inf
    read = values.reshape(len(fresh), -1)
    found = condition(belief.mean, belief.covariance, spans[0], noise[0], read, fresh, limit)
    found = weighed(belief, found, spans[0], noise[0], read)
    if (wild := fresh & (found.used == 0)).any():
        as_glitch = law.log_prob(values)[: len(wild)]
        found = found._replace(log_density=torch.where(wild, as_glitch, found.log_density))
    return None if found.log_density.isnan().any() else found


def _unscented(
    sensor: Sensor, belief: Mixture, spread: Spread, points: State, values: Tensor, fresh: Tensor
) -> tuple[Conditioned, float]:
    """The update, and the share of a reading's variance that comes from the sensor's bend."""
    weights = (spread.for_mean, spread.for_covariance)
    found = innovation(sensor, points, weights, values, fresh, belief.joint)
    factor = found.factor()
    cross = weighted_products(spread.for_covariance, found.offsets, spread.offsets)
    gain = solve(factor, cross).mT
    shift = (gain @ found.residual.unsqueeze(-1)).reshape(belief.mean.shape)
    if belief.joint:
        here = (belief.presence >= GONE) | (fresh if sensor.channels is None else False)
        shift = shift * here.unsqueeze(-1)
    # Joseph's form: a sum of squares, which rounding cannot make negative.
    left = spread.offsets - (found.offsets.movedim(0, -2) @ gain.mT).movedim(-2, 0)
    covariance = weighted_products(spread.for_covariance, left, left) + gain @ found.noise @ gain.mT

    variances = (each.diagonal(0, -2, -1) for each in (belief.covariance, covariance))
    require_linear(sensor, belief.layout, points, *variances)
    bends = found.offsets[0].square() / (found.covariance + found.noise).diagonal(0, -2, -1)
    mean, used = belief.mean + shift, found.used.sum(-1)
    return Conditioned(mean, covariance, *found.fit(factor), used), float(bends[0].amax(-1).mean())


def _reweighted(belief: Mixture, found: Conditioned) -> tuple[Mixture, float]:
    """The belief given the values that were read, and their normalised innovation squared."""
    scores = found.log_density if belief.joint else belief.weights.log() + found.log_density
    total, sharers = scores.logsumexp(0), len(belief.presence) if belief.joint else 1
    shares = (scores - total).exp()
    updated = replace(
        belief,
        mean=found.mean,
        covariance=found.covariance,
        weights=shares.clamp(min=LEAST_CHANCE) * (belief.weights > 0),
        log_evidence=belief.log_evidence + total / sharers,
    )
    return updated, float((shares * found.squared).sum() / (shares * found.used).sum())
