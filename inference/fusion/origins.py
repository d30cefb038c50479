"""Who it is that has come into view: someone who was out of it, or a stranger.

A new track is set against every hidden agent's particles, by where it appeared and then by how it
moves. For a few steps it only borrows the likeliest one's name. Meanwhile the others appear too, or
fail to, and that settles most cases.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from scipy.special import softmax

from inference.compiled import Array
from inference.correspondence.sampler import Sampler, random_source
from inference.detections.matching import MISSED, Candidates, weigh_matchings
from inference.fusion.linking import log_student
from inference.fusion.unseen import ENTRANCE, PACE, TINY, UnseenCrowd, flat

CANDIDATES, LEAST_ODDS = 6, 1e-3
BANDWIDTH = 0.2  # a kernel's share of the variance of its agent's particles
WIDE_SHARE, WIDE = 0.03, 9.0  # of each kernel, and by how much its variance is then larger
PACE_STEPS = 3.5  # over which a newcomer's pace is measured
SWERVING = 0.02  # the variance that a pace gains in a step, over the crowd's mean square
FALSE_ROW = 0.9  # the chance that a lone row, which nothing foretold, was of nobody
BORROWED = 2.0  # the particles that the crowd's spread of paces is worth
REMAINDER, STRANGER = "remainder", "stranger"


@dataclass(frozen=True)
class Appearance:
    """A row that may be an agent's first. Arrays are by the possible `origins`: some columns, and
    then the remainder, and a stranger whom nothing foretold."""

    time: float
    place: Array
    noise: Array
    origins: list[str]
    log_densities: Array
    """Of the row, with each column's `log_scale` added, so that later evidence shows."""
    paces: Array
    spreads: Array
    """The mean and the covariance of the pace of each origin's particles near the row."""
    entrances: Array
    """The remainder's share from each."""
    square: float
    """The crowd's mean squared pace, per axis."""
    log_fits: Array
    """Of the pace that the track has shown since."""

    def followed(self, time: float, centre: Array, covariance: Array, step: float) -> Appearance:
        """With the pace that its track's estimate at a later `time` shows."""
        if (
            not 0
            < (span := time - self.time)
            <= max(PACE_STEPS * step, span * (not self.log_fits.any()))
        ):
            return self
        noise = (self.noise + covariance) / span**2
        noise = noise + SWERVING * self.square * (1 + span / step) * np.eye(len(centre))
        misses = (centre - self.place) / span - self.paces
        return replace(self, log_fits=log_student(misses, self.spreads + noise))

    def density(self, log_scales: Mapping[str, float]) -> float:
        """Of the row, from all origins but the columns that have no scale."""
        return float(np.exp(self._logs(log_scales)).sum())

    def genuine(self, log_scales: Mapping[str, float]) -> float:
        """The chance that there was an agent. A stranger who is read only once may be false."""
        logs = self._logs(log_scales)
        return 1 - (not self.log_fits.any()) * FALSE_ROW * float(softmax(logs)[-1])

    def favouring(self, key: str, log_odds: float) -> Appearance:
        own = log_odds * (np.array(self.origins) == key)
        return replace(self, log_densities=self.log_densities + own)

    def _logs(self, log_scales: Mapping[str, float]) -> Array:
        scales = [log_scales.get(key, math.inf) for key in self.origins[:-2]]
        return np.asarray(self.log_densities + self.log_fits - np.array([*scales, 0, 0]))

    def odds(self, log_scales: Mapping[str, float]) -> tuple[Array, float]:
        """Each column's odds against the two other origins, and the remainder's share of those."""
        logs = self._logs(log_scales)
        others = np.logaddexp(*logs[-2:])
        return np.exp((logs[:-2] - others).clip(max=20)), float(np.exp(logs[-2] - others))


def sighted(crowd: UnseenCrowd, rows: Array, noise: Array, stranger: float) -> list[Appearance]:
    """`noise` is the sensor's covariance, and `stranger` the intensity of those."""
    belief, axes = crowd.belief, rows.shape[1]
    places, paces = (belief.agents[name].numpy() for name in (crowd.field, PACE))
    rest, rest_paces = (flat(belief.remainder[name]) for name in (crowd.field, PACE))
    every = np.concatenate([paces.reshape(-1, axes), rest_paces])
    every = every[~np.isnan(every[:, 0])]
    square = float(np.mean(every**2)) if len(every) else 0.0

    # Each kernel is drawn towards its agent's mean, which keeps the mean and the variance.
    weights = belief.weights.numpy()
    shares = weights / (weights.sum(0) + TINY)
    centres = np.einsum("pc,pci->ci", shares, places)
    spread = np.einsum("pc,pci,pcj->cij", shares, places - centres, places - centres)
    shrunk = centres + math.sqrt(1 - BANDWIDTH) * (places - centres)
    width = noise + square * crowd.step**2 / 2 * np.eye(axes)
    masses, entrances, found = flat(crowd.masses), flat(belief.remainder[ENTRANCE]), []
    for row in rows:
        near = weights * _kernel(row - shrunk, noise + BANDWIDTH * spread)
        best = np.argsort(-near.sum(0), kind="stable")[:CANDIDATES]
        loose = masses * _kernel(row - rest, width)
        origins = [*((near[:, c], paces[:, c]) for c in best), (loose, rest_paces)]
        means, spreads = zip(
            *(_pace(*each, square) for each in [*origins, (row[:0], rows[:0])]), strict=True
        )
        logs = np.log(np.array([*near.sum(0)[best], loose.sum(), stranger]) + TINY)
        logs[:-2] += belief.log_scale.numpy()[best]
        came_by = np.bincount(entrances, loose, len(belief.shares)) / (loose.sum() + TINY)
        names = [*(belief.keys[column] for column in best), REMAINDER, STRANGER]
        moving = np.array(means), np.array(spreads), came_by, square, 0 * logs
        found.append(Appearance(belief.time, row, noise, names, logs, *moving))
    return found


def _kernel(misses: Array, covariance: Array) -> Array:
    precision, axes = np.linalg.inv(covariance), misses.shape[-1]
    pairs = ((i, j) for i in range(axes) for j in range(i + 1))
    squares = sum(
        (1 + (i != j)) * precision[..., i, j] * misses[..., i] * misses[..., j] for i, j in pairs
    )
    wide = WIDE_SHARE / WIDE ** (axes / 2) * np.exp(-squares / (2 * WIDE))
    scale = np.sqrt(np.linalg.det(2 * math.pi * covariance))
    return np.asarray(((1 - WIDE_SHARE) * np.exp(-squares / 2) + wide) / scale)


def _pace(weights: Array, paces: Array, square: float) -> tuple[Array, Array]:
    """Their mean and covariance. With few particles it is that of anyone going any way."""
    known, anyone = ~np.isnan(paces[:, 0]), square * np.eye(paces.shape[1])
    weights, paces = weights[known], paces[known]
    if not weights.sum() > 1e-100:
        return anyone[0] * 0, anyone
    weights = weights / weights.sum()
    mean, count = weights @ paces, 1 / np.square(weights).sum()
    own = (weights * (paces - mean).T) @ (paces - mean)
    return mean, (count * own + BORROWED * anyone / 4) / (count + BORROWED)


@dataclass(frozen=True)
class Origins:
    """The matchings of new tracks with hidden agents, weighed together."""

    chances: dict[str, dict[str, float]]
    """By track, and then by column."""
    likeliest: dict[str, str]
    from_remainder: dict[str, float]
    """For each track, the chance of that if it is no column."""

    def claimed(self, crowd: UnseenCrowd, by: Collection[str] | None = None) -> torch.Tensor:
        """`[columns]`: the chance that one of these tracks, or of all, is that agent."""
        totals = dict.fromkeys(crowd.belief.keys, 0.0)
        for track in self.chances if by is None else by:
            for key, chance in self.chances[track].items():
                totals[key] += chance
        return torch.tensor([*totals.values()]).clamp(max=1)

    def without(self, tracks: Collection[str]) -> Origins:
        return Origins(
            *({k: v for k, v in each.items() if k not in tracks} for each in vars(self).values())
        )


def weigh_origins(crowd: UnseenCrowd, sightings: Mapping[str, Appearance]) -> Origins:
    keys, tracks = crowd.belief.keys, list(sightings)
    scales = crowd.log_scales
    columns, odds, loose = (
        {key: n for n, key in enumerate(keys)},
        np.zeros((len(keys), len(tracks))),
        {},
    )
    for number, (track, sighting) in enumerate(sightings.items()):
        own, loose[track] = sighting.odds(scales)
        for key, each in zip(sighting.origins, own, strict=False):
            if each > LEAST_ODDS:
                odds[columns[key], number] = each
    chances, likeliest = np.zeros_like(odds), dict[str, str]()
    for agents, rows in _contests(odds):
        candidates = Candidates(
            np.tile(np.arange(len(rows)), (len(agents), 1)), odds[np.ix_(agents, rows)]
        )
        found = weigh_matchings(Sampler(), candidates, len(rows), random_source())
        chances[np.ix_(agents, rows)] = found.chances
        pairs = zip(agents, found.best, strict=True)
        likeliest |= {tracks[rows[row]]: keys[agent] for agent, row in pairs if row != MISSED}
    by_track = {
        track: {keys[column]: float(own[column]) for column in np.flatnonzero(own)}
        for track, own in zip(tracks, chances.T, strict=True)
    }
    return Origins(by_track, likeliest, loose)


def _contests(odds: Array) -> list[tuple[Array, Array]]:
    """The columns and the tracks of each group that has no bearing on any other."""
    count, groups = connected_components((odds.T > 0) @ (odds > 0))
    members = (np.flatnonzero(groups == group) for group in range(count))
    return [
        (agents, rows) for rows in members if len(agents := np.flatnonzero(odds[:, rows].any(1)))
    ]
