"""The belief of `Balance`, a bank of extended Kalman filters, and its corrections by counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from inference.compiled import Array
from inference.counts.response import Response, noise_at
from inference.counts.stays import PHASES
from inference.occupancy import Numbers

# The bank: stays as multiples of the model's, and the size of the party in which agents move.
STRETCHES = np.concatenate([1.15 ** np.arange(-5.0, 6), 2.0 * 1.6 ** np.arange(1.0, 16)])
PARTIES = np.array([0.4, 1.5, 6.0])
STRETCH, PARTY = (each.ravel() for each in np.meshgrid(STRETCHES, PARTIES))
MODEST = 100  # agents in one count
RENEWAL = 1e-4  # the chance at each reading that the stays have changed
REFUTED = 1e-3  # of a filter's prior weight
WILD = 8.0  # standard deviations, beyond which a count pulls no harder
UNLIKELY = 0.02  # of the likeliest filter's weight
MOST_PEOPLE = 1e5


@dataclass(frozen=True)
class FlowLedger:
    """The state is the phases, each channel's unreported number, and each one's log bias."""

    stays: int
    """The key of its `Stays`, which the seed gives again."""
    channels: list[str]
    mean: Array
    """`[bank, state]`."""
    covariance: Array
    log_weights: Array
    origins: Array
    """`[bank, sources, phases]`: roughly, where those in each phase came from."""
    rates: Array
    """`[channels]`: the recent true flow."""
    reported: Array
    """`[channels, 3]`: when each last reported, and its two last gaps. NaN if there are none."""
    time: float = math.nan
    span: float = math.nan
    """Since the reading before."""
    started: bool = False
    watched: float = 0.0
    """The time since it started."""


def gaps(belief: FlowLedger, crossings: Array) -> tuple[Array, Array]:
    """The time since each channel last reported, and how much of it the count covers.

    After a regular counter has missed some reports, a count that is far too small for them all
    is for the last alone. So is a modest one from a channel that was idle before a long silence.
    """
    gap, usual, before = belief.time - belief.reported[:, 0], *belief.reported[:, 1:].T
    missed = (gap > 1.5 * usual) & (np.abs(usual - before) < 0.1 * usual)
    short = crossings < belief.rates * (gap + usual) / 2
    short |= (gap > 10 * usual) & (4 * belief.rates * gap < crossings) & (crossings < MODEST)
    return gap, np.where(missed & short, usual, gap)


def with_arrivals(belief: FlowLedger, counts: Array, noise: Array, channels: Array) -> FlowLedger:
    """Nothing says how many should have come, so these counts teach nothing of the biases."""
    size = PHASES + len(counts)
    bias = np.exp(belief.mean[:, size + channels])
    true, own = counts[channels] / bias, noise[channels] / bias**2 + 1e-9

    def observed(matrix: Array) -> Array:
        return matrix[:, PHASES + channels] + true[..., None] * matrix[:, size + channels]

    cross = observed(belief.covariance)
    total = observed(cross.swapaxes(1, 2)) + diagonal(own)
    gain = np.linalg.solve(total, cross).swapaxes(1, 2)
    gain[:, size:] = 0
    shift = gain @ (true - belief.mean[:, PHASES + channels])[..., None]
    lost = gain @ cross
    change = gain @ total @ gain.swapaxes(1, 2) - lost - lost.swapaxes(1, 2)
    return replace(belief, mean=belief.mean + shift[..., 0], covariance=belief.covariance + change)


def with_departures(
    belief: FlowLedger, counts: Array, response: Response, channels: Array
) -> tuple[FlowLedger, dict[str, float]]:
    """Only the sum is used: the model knows when agents leave far better than by which door."""
    size, before = PHASES + len(counts), log_softmax(belief.log_weights)
    biases, left = np.exp(belief.mean[:, size + channels]), belief.mean[:, PHASES + channels]
    shares = (counts[channels] + 1e-3) / biases
    shares /= shares.sum(1, keepdims=True)
    bias, left = (shares * biases).sum(1), left.sum(1)
    row = np.zeros_like(belief.mean)
    row[:, PHASES + channels] = bias[:, None]
    row[:, size + channels] = left.clip(min=0)[:, None] * shares * biases
    cross = np.einsum("bij,bj->bi", belief.covariance, row)
    miss = counts[channels].sum() - bias * left
    # The correction allows for the noise of a count that is larger than was expected. A predictive
    # density may not depend on the count.
    crossing = shares * np.stack([left.clip(min=0), left + miss.clip(min=0) / bias])[..., None]
    own = noise_at(response.noise[channels], crossing).sum(-1) + 0.1  # counts are whole numbers
    predicted, total = (cross * row).sum(1) + own
    squares, scores = miss**2 / total, before + _log_student(miss, total)
    evidence = float(logsumexp(before + _log_student(miss, predicted)))
    total = total * np.maximum(1, squares / WILD**2)
    corrected = replace(
        belief,
        mean=belief.mean + cross * (miss / total)[:, None],
        covariance=belief.covariance - outer(cross) / total[:, None, None],
        log_weights=scores - logsumexp(scores),
    )
    surprise = float(softmax(belief.log_weights) @ squares)
    return corrected, {"log_evidence": evidence, "surprise": surprise}


def _log_student(miss: Array, square: Array) -> Array:
    """Student's t with 5 degrees of freedom, so that no one count decides between the filters."""
    peak = np.log(8 / (3 * math.pi * np.sqrt(5 * square)))
    return np.asarray(peak - 3 * np.log1p(miss**2 / (5 * square)))


def settled(belief: FlowLedger, reported: Array, prior: Array, usual: Array) -> FlowLedger:
    """Clears what has been reported, and keeps the state within what is possible. `usual` are the
    log biases of the prior."""
    mean, covariance = (
        belief.mean.copy(),
        (belief.covariance + belief.covariance.swapaxes(1, 2)) / 2,
    )
    mean[:, reported] = covariance[:, reported] = covariance[..., reported] = 0
    inside, biases = mean[:, :PHASES], mean[:, -len(belief.rates) :]
    total = inside.sum(1, keepdims=True).clip(min=0)
    inside.clip(min=0, out=inside)
    inside *= total / inside.sum(1, keepdims=True).clip(min=1e-300)
    # No count shows what all the biases share, so any change in that is an error of linearising.
    biases -= (biases - usual).mean(1, keepdims=True)
    biases.clip(usual - 1, usual + 1, out=biases)
    weights = (1 - RENEWAL) * softmax(belief.log_weights) + RENEWAL * prior * (
        prior > 1e-3 * prior.max()
    )
    # A filter of long stays that the counts have refuted would go on filling. If a fault then gave
    # it the weight, its crowd would appear from nowhere. So it starts again from the best one.
    best, origins = weights.argmax(), belief.origins.copy()
    refuted = (weights < REFUTED * prior) & (total[:, 0] > 1.5 * total[best] + MODEST / 2)
    for part in (mean, covariance, origins):
        part[refuted] = part[best]
    logs = np.log(weights + 1e-12)
    return replace(belief, mean=mean, covariance=covariance, origins=origins, log_weights=logs)


def mixed(names: Sequence[str], belief: FlowLedger, means: Array, variances: Array) -> Numbers:
    """Without the least likely filters, whose far-off numbers would swamp the variance."""
    weights, means = softmax(belief.log_weights), means.clip(0, MOST_PEOPLE)
    weights = weights * (weights > UNLIKELY * weights.max())
    weights /= weights.sum()
    mean = weights @ means
    variance = weights @ (variances.clip(0, MOST_PEOPLE**2) + (means - mean) ** 2)
    return Numbers(names, mean, variance, np.zeros(len(names)))


def outer(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]


def diagonal(vectors: Array) -> Array:
    return vectors[..., None] * np.eye(vectors.shape[-1])
