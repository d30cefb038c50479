"""Gives each row of a source to a track, or to none. An id is strong evidence, and no more."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import gammaln

from inference.compiled import Array
from inference.fusion.source import SourceState

NEW, TAILS = -1, 6.0
FIRMEST = 8.0  # the log odds that an id is still the same agent's as in the last frame
RENAMING = 0.02  # the chance that a source gives an agent a new id while in its view
IMPOSSIBLE = -1e6


def log_student(misses: Array, covariance: Array) -> Array:
    """The log density of `misses`, `[..., axes]`, under Student's t with this covariance."""
    axes, precision = misses.shape[-1], np.linalg.inv(covariance)
    squares = np.einsum("...i,...ij,...j->...", misses, precision, misses)
    peak = gammaln((TAILS + axes) / 2) - gammaln(TAILS / 2)
    peak -= (axes * math.log(math.pi * (TAILS - 2)) + np.linalg.slogdet(covariance)[1]) / 2
    return np.asarray(peak - (TAILS + axes) / 2 * np.log1p(squares / (TAILS - 2)))


@dataclass(frozen=True)
class Prospects:
    """The tracks as one source is about to see them. Arrays are by track."""

    keys: list[str]
    centres: Array
    covariances: Array
    """Of its reading."""
    presence: Array
    in_view: Array
    recent: Array
    """Whether any source has read it lately. If not, it is open only to its own id."""
    others: Array
    """How many other sources have an id for it."""
    unread: Array
    """The log chance that the other sources which should see it, and do not, all miss it."""


def linked(
    source: SourceState, ids: list[str], rows: Array, tracks: Prospects, novel: Array, steps: float
) -> tuple[Array, Array]:
    """Each row's track in the likeliest matching, or `NEW`; and the new strength of its link.

    `novel` is the log odds of each row if it is of someone with no track. `steps` of the model
    have passed since the source's last frame.
    """
    slots, count = {key: slot for slot, key in enumerate(tracks.keys)}, len(ids)
    links = [source.links.get(name) for name in ids]
    own = np.array([slots.get(link.track, NEW) if link else NEW for link in links], int)
    strength = np.array([link.strength if link else 0.0 for link in links])
    # Not being read costs a track as much as being read would have been expected.
    fits = log_student(rows[:, None] - tracks.centres, tracks.covariances)
    read = tracks.presence.clip(1e-3, 1) * source.detection
    fits += np.log(read) - np.log1p(-read * tracks.in_view) + tracks.unread / (tracks.others + 1)
    fits = np.column_stack([fits, novel])

    # The id says whose earlier rows these were. Whether that is the agent whom another source
    # reads is a weaker matter, and is judged again at each frame.
    shared, has_track = np.append(tracks.others > 0, False), own != NEW
    revisable = np.column_stack([np.tile(shared[:-1], (count, 1)), shared[own]])
    costs = np.where(revisable, strength[:, None], FIRMEST) * has_track[:, None]
    held = [slots.get(link.track, NEW) for link in source.links.values() if link.current]
    costs[np.ix_(~has_track, [slot for slot in held if slot != NEW])] -= math.log(RENAMING)
    costs[:, :-1][:, ~tracks.recent] = -IMPOSSIBLE
    costs[has_track, own[has_track]] = 0
    chosen = _likeliest(fits - costs)

    # A rival must also pay for the row that it would displace.
    every, taken = np.arange(count), chosen != NEW
    rivals = np.where((revisable | ~has_track[:, None]) & (costs < -IMPOSSIBLE), fits, IMPOSSIBLE)
    rivals[:, chosen[taken]] += fits[every[taken], chosen[:, None]] - fits[every, chosen][taken]
    rivals[every, chosen] = IMPOSSIBLE
    margins = (fits[every, chosen] - rivals.max(1, initial=IMPOSSIBLE)).clip(-FIRMEST, FIRMEST)
    kept = np.where(has_track & (chosen == own), strength, 0.0)
    return chosen, (kept + min(steps, 1) * margins).clip(0, FIRMEST)


def _likeliest(scores: Array) -> Array:
    """The last column stands for no track, and any number of rows may take it."""
    count, tracks = len(scores), scores.shape[1] - 1
    alone = np.where(np.eye(count, dtype=bool), scores[:, -1:], 2 * IMPOSSIBLE)
    chosen = linear_sum_assignment(np.hstack([scores[:, :-1], alone]), maximize=True)[1]
    return np.where(chosen < tracks, chosen, NEW)
