"""Finds gates where tracks begin and end, and how often each entrance leads to each exit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial import KDTree
from torch import Tensor

from inference import Array, real
from ppl_abm.models.concourse.fit.walks import Walks
from ppl_abm.scene.schema import Gate

# A wide opening becomes several gates: which part of it someone wants decides their route.
WIDEST_GATE = 6.0
GATES_ACROSS = 4  # a small site is cut at least this finely
MOST_GATES = 48
MOST_CLUSTERED = 4000
FEWEST_USERS = 0.004  # of all tracks; fewer ends in one place are lost tracks, not a gate
TABLE_PRIOR = 2.0  # imagined people for each entrance, who choose by the exits' popularity


@dataclass(frozen=True, eq=False)
class FoundGates:
    entrances: list[Gate]
    exits: list[Gate]
    shares: Tensor
    """Of those who took an exit, the share who took each."""
    exit: Array
    """For each person, the exit that they took or were nearest to at the end."""
    left: Array
    """For each person, whether the track ended before the file did."""
    took_exit: Array
    found_inside: float
    entrance: Array
    took_entrance: Array


def find_gates(walks: Walks) -> FoundGates:
    starts, ends = walks.position[walks.first], walks.position[walks.last]
    opened, closed = walks.recorded
    entered = _or_all((walks.time > opened + walks.step)[walks.first])
    left = _or_all((walks.time < closed - walks.step)[walks.last])
    span = np.ptp(np.quantile(walks.position, [0.01, 0.99], axis=0), axis=0).max()
    width = max(min(WIDEST_GATE, span / GATES_ACROSS), 4 * walks.noise, 1e-3)
    entry, at_entrance = _cluster(starts, entered, width)
    exit, at_exit = _cluster(ends, left, width)

    counts = np.zeros((entry.max() + 1, exit.max() + 1))
    np.add.at(counts, (entry[at_entrance & at_exit], exit[at_entrance & at_exit]), 1)
    popularity = np.bincount(exit[at_exit]) / at_exit.sum()
    table = (counts + TABLE_PRIOR * popularity) / (counts.sum(1, keepdims=True) + TABLE_PRIOR)
    exits = [
        Gate(name=f"out-{k + 1}", role="exit", **_shape(ends[at_exit & (exit == k)], width))
        for k in range(len(popularity))
    ]
    entrances = [
        Gate(
            name=f"in-{k + 1}",
            role="entrance",
            share=round(np.mean(entry[at_entrance] == k), 5),
            exits={gate.name: round(share, 6) for gate, share in zip(exits, row, strict=True)},
            **_shape(starts[at_entrance & (entry == k)], width),
        )
        for k, row in enumerate(table)
    ]
    found_inside = ((~at_entrance).sum() + 1) / (len(starts) + 2)
    return FoundGates(
        entrances,
        exits,
        real(popularity),
        exit,
        left,
        at_exit,
        float(found_inside),
        entry,
        at_entrance,
    )


def _or_all(whole: Array) -> Array:
    """The usable ends or, in a clip so short that nearly every track is cut off, all of them."""
    return whole if whole.mean() > 0.2 else np.ones_like(whole)


def _cluster(points: Array, usable: Array, width: float) -> tuple[Array, Array]:
    """Each point's nearest gate, and whether it is a usable point close to that gate."""
    sample = points[usable][:: -(-usable.sum() // MOST_CLUSTERED)]
    groups = np.zeros(1, dtype=int)
    if len(sample) > 1:
        groups = fcluster(linkage(sample, "complete"), width, "distance") - 1
    sizes = np.bincount(groups)
    fewest = min(max(2, FEWEST_USERS * len(sample)), sizes.max())
    busiest = [k for k in np.argsort(-sizes, kind="stable")[:MOST_GATES] if sizes[k] >= fewest]
    centres = np.array([sample[groups == k].mean(0) for k in busiest])
    for _ in range(20):
        distance, nearest = KDTree(centres).query(sample)
        members = [sample[(nearest == k) & (distance < width)] for k in range(len(centres))]
        centres = np.array([group.mean(0) for group in members if len(group)])
    # Numbered anticlockwise, so that neighbours have neighbouring names.
    around = centres - centres.mean(0)
    centres = centres[np.argsort(np.arctan2(around[:, 1], around[:, 0]))]
    distance, nearest = KDTree(centres).query(points)
    close = usable & (distance < 0.75 * width)
    return KDTree(centres[np.unique(nearest[close])]).query(points)[1], close


def _shape(points: Array, width: float) -> dict[str, Any]:
    """A gate's line and depth, with the spread of the points plus one imagined stray."""
    centre = points.mean(0)
    scatter = (points - centre).T @ (points - centre) + np.eye(2) * (width / 6) ** 2
    (across, along), axes = np.linalg.eigh(scatter / len(points))
    half = axes[:, 1] * np.sqrt(3 * along)
    ends = np.round([centre - half, centre + half], 3).tolist()
    return {"ends": ends, "depth": round(float(np.sqrt(across)), 3)}
