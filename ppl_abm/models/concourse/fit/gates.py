"""Finds gates where tracks begin and end, and how often each entrance leads to each exit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import softmax

from inference import Array
from ppl_abm.errors import InputError, warn
from ppl_abm.models.concourse.fit.walks import Walks
from ppl_abm.scene.schema import Gate
from ppl_abm.space.gates import distance_to_gate

# A wide opening becomes several gates: which part of it someone wants decides their route.
WIDEST_GATE = 6.0
EXIT_SCATTER = 4 / 3  # how much wider than their door the last sightings may lie
GATES_ACROSS = 4  # a small site is cut at least this finely
MOST_GATES = 48
MOST_CLUSTERED = 4000
FEWEST_USERS = 0.004  # of all tracks; fewer ends in one place are lost tracks, not a gate
TABLE_PRIOR = 2.0  # imagined people for each entrance, who choose by the exits' popularity


@dataclass(frozen=True, eq=False)
class FoundGates:
    gates: list[Gate]
    entrances: list[Gate]
    exits: list[Gate]
    exit: Array
    """For each person, the exit that they took or ended nearest to; but see `with_exit_table`."""
    left: Array
    """For each person, whether the track ended before the file did."""
    took_exit: Array
    found_inside: float
    entrance: Array
    took_entrance: Array


def find_gates(walks: Walks, named: Sequence[Gate] = ()) -> FoundGates:
    """Any `named` gates are kept as they are drawn, and only their use is learned."""
    starts, ends = walks.position[walks.first], walks.position[walks.last]
    opened, closed = walks.recorded
    entered = _or_all((walks.time > opened + walks.step)[walks.first])
    left = _or_all((walks.time < closed - walks.step)[walks.last])
    span = np.ptp(np.quantile(walks.position, [0.01, 0.99], axis=0), axis=0).max()
    width = max(min(WIDEST_GATE, span / GATES_ACROSS), 4 * walks.noise, 1e-3)
    if named:
        entrances, exits = ([g for g in named if g.role != role] for role in ("exit", "entrance"))
        entry, at_entrance = _at_named(starts, entered, entrances, "begin at an entrance")
        exit, at_exit = _at_named(ends, left, exits, "end at an exit")
    else:
        entrances, entry, at_entrance = _found(starts, entered, width, [])
        exits, exit, at_exit = _found(ends, left, width, entrances)

    shares = _shares(entry[at_entrance], entrances)
    for k, gate in enumerate(entrances):
        off = distance_to_gate(starts[at_entrance & (entry == k)], gate)
        depth = round(float(np.mean([*off**2, gate.depth**2]) ** 0.5), 3) if named else gate.depth
        use = {"share": round(float(shares[k]), 5), "depth": depth}
        entrances[k] = gate.model_copy(update=use)
    gates = list({gate.name: gate for gate in [*(named or entrances), *exits, *entrances]}.values())
    found_inside = float(((~at_entrance).sum() + 1) / (len(starts) + 2))
    return FoundGates(
        gates, entrances, exits, exit, left, at_exit, found_inside, entry, at_entrance
    )


def with_exit_table(found: FoundGates, progress: Array) -> FoundGates:
    """Learn where each entrance leads. A track that is cut off is bound for where it made
    `progress`, and not for the nearest exit. To leave those out would favour the short trips."""
    popularity, whole = _shares(found.exit[found.took_exit], found.exits), found.took_exit[:, None]
    guess = softmax(progress + np.log(popularity), axis=1)
    chances = np.where(whole, np.eye(len(popularity))[found.exit], guess)
    counts = np.zeros((len(found.entrances), len(popularity)))
    np.add.at(counts, found.entrance[found.took_entrance], chances[found.took_entrance])
    table = (counts + TABLE_PRIOR * popularity) / (counts.sum(1, keepdims=True) + TABLE_PRIOR)
    names = [gate.name for gate in found.exits]
    into = {
        gate.name: gate.model_copy(update={"exits": dict(zip(names, row, strict=True))})
        for gate, row in zip(found.entrances, table.round(6).tolist(), strict=True)
    }
    gates = [into.get(gate.name, gate) for gate in found.gates]
    return replace(found, gates=gates, entrances=[*into.values()], exit=chances.argmax(1))


def _shares(taken: Array, gates: list[Gate]) -> Array:
    """A gate that nobody took counts one imagined person, so that it stays usable."""
    users = np.bincount(taken, minlength=len(gates)).clip(min=1)
    return np.asarray(users / users.sum())


def _at_named(points: Array, usable: Array, gates: list[Gate], what: str) -> tuple[Array, Array]:
    distances = np.array([distance_to_gate(points, gate) for gate in gates])
    close = usable & (distances.min(0) < WIDEST_GATE / 2)
    said = f"{close.sum()} of {usable.sum()} tracks {what} of the scene given to --gates"
    if not close.any():
        raise InputError(f"{said}; are they on one map?")
    if close.sum() < usable.sum() / 2:
        warn(f"only {said}; does it lack a gate?")
    return distances.argmin(0), close


def _found(
    points: Array, usable: Array, width: float, entrances: list[Gate]
) -> tuple[list[Gate], Array, Array]:
    """Entrances or, given those, exits; with each point's gate, and whether it took that gate.

    People are last seen a stride short of a door, mostly by its two edges. So clusters that stand
    alone, and span no more than a door would, are one gate unless entrances tell them apart.
    """
    gate, close = _cluster(points, usable, width)
    centres = np.array([points[close & (gate == k)].mean(0) for k in range(gate.max() + 1)])
    reaches = [np.full(len(centres), width / 2), *(distance_to_gate(centres, g) for g in entrances)]
    beside = np.argmin(reaches, axis=0)
    door = connected_components(cdist(centres, centres) < width)[1]
    for pieces in (np.flatnonzero(door == each) for each in np.unique(door)):
        own = points[close & np.isin(gate, pieces)]
        along = own @ np.linalg.eigh(np.cov(own.T, bias=True))[1][:, 1]
        wide = np.ptp(np.quantile(along, [0.05, 0.95])) / (EXIT_SCATTER if entrances else 1)
        if wide < width and not np.ptp(beside[pieces]):
            gate[np.isin(gate, pieces)] = pieces[0]
    gate = np.unique(gate, return_inverse=True)[1]
    name = "out" if entrances else "in"
    role: Literal["entrance", "exit"] = "exit" if entrances else "entrance"
    shapes = (_shape(points[close & (gate == k)], width) for k in range(gate.max() + 1))
    return [Gate(name=f"{name}-{k}", role=role, **s) for k, s in enumerate(shapes, 1)], gate, close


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
    # Points that bunch at its edges would make it longer than the ground that they cover.
    seen, spare = (points - centre) @ axes[:, 1], width / len(points)
    reach = np.clip(np.sqrt(3 * along) * np.array([-1, 1]), seen.min() - spare, seen.max() + spare)
    ends = np.round(centre + reach[:, None] * axes[:, 1], 3).tolist()
    return {"ends": ends, "depth": round(float(np.sqrt(across)), 3)}
