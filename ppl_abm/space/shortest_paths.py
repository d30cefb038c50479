"""The direction of the way to each gate, from everywhere on a grid."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from inference import Array
from ppl_abm.scene.schema import Gate
from ppl_abm.space.gates import distance_to_gate
from ppl_abm.space.grid import Grid

# Walls are dear, not forbidden, so that a way also leads out of them.
WALL_COST = 50.0
WALL_BERTH = 0.4  # metres from a wall within which ways thin out
DETOUR = 1.0  # metres: a way that is longer by this much counts for 1/e
# Hops of up to three cells give 32 headings; the usual eight bend paths by up to 22 degrees.
HOPS = [(i, j) for i in range(4) for j in range(-3, 4) if math.gcd(i, j) == 1 and (i, j) > (0, 0)]


def streamlines_to(gates: Sequence[Gate], grid: Grid, free: Array) -> list[Array]:
    """For each gate, unit vectors `[columns, rows, 2]` that lead to it over the `free` nodes.

    The very shortest ways all graze a door's posts, and leave its middle empty. These are a mean
    over all ways, weighted by their length: up the slope of a scent that spreads and decays.
    """
    nodes, count = grid.nodes(), int(free.sum())
    # On a vast floor a scent that decayed sooner would be lost in rounding.
    reach = max(DETOUR, grid.cell * sum(grid.shape) / 200)
    ease = (ndimage.distance_transform_edt(free) * grid.cell / WALL_BERTH).clip(max=1)[free]
    index = free.cumsum().reshape(grid.shape) - 1
    pairs = [index[1:][free[1:] & free[:-1]], index[:, 1:][free[:, 1:] & free[:, :-1]]]
    before = [index[:-1][free[1:] & free[:-1]], pairs[1] - 1]
    i, j = np.concatenate(pairs), np.concatenate(before)
    links = sparse.csc_array((np.minimum(ease[i], ease[j]), (i, j)), shape=(count, count))
    links += links.T
    losses = sparse.diags(links.sum(1) + ease * (grid.cell / reach) ** 2)
    spread = splu(sparse.csc_array(losses - links), "MMD_AT_PLUS_A").solve
    depth, nearest = ndimage.distance_transform_edt(~free, return_indices=True)
    fields = []
    for gate in gates:
        distance = distance_to_gate(nodes, gate)[free]
        source = ease * (distance <= distance.min() + 1.5 * grid.cell)
        for _ in range(8):  # until the scent is even along the gate, or all would aim at its middle
            source /= spread(source).clip(min=1e-300)
        scent = spread(1e300 * source)
        # Where no way leads to the gate, people make straight for it.
        to_go = np.where(scent > 0, -reach * np.log(scent.clip(min=1e-320)), distance)
        fields.append(downhill(to_go[index[tuple(nearest)]] + WALL_COST * grid.cell * depth))
    return fields


def directions_to(gates: Sequence[Gate], grid: Grid, cost: Array) -> list[Array]:
    """For each gate, unit vectors `[columns, rows, 2]`, given the cost of a metre at each node."""
    return [downhill(to_go) for to_go in costs_to(gates, grid, cost)]


def costs_to(gates: Sequence[Gate], grid: Grid, cost: Array) -> list[Array]:
    """For each gate, the cost of the cheapest way to it from each node, `[columns, rows]`."""
    graph, nodes = _hop_graph(cost), grid.nodes()
    fields = []
    for gate in gates:
        distance = distance_to_gate(nodes, gate)
        sources = np.flatnonzero(distance <= distance.min() + 1.5 * grid.cell)
        to_go = dijkstra(graph, directed=False, indices=sources, min_only=True).reshape(grid.shape)
        fields.append(to_go * grid.cell)
    return fields


def downhill(to_go: Array) -> Array:
    return _unit(ndimage.gaussian_filter(_unit(-np.stack([*np.gradient(to_go)], -1)), (1, 1, 0)))


def _hop_graph(cost: Array) -> sparse.csr_array:
    columns, rows = cost.shape
    starts, ends, lengths = [], [], []
    for east, north in HOPS:
        i, j = np.meshgrid(
            np.arange(columns - east), np.arange(max(0, -north), min(rows, rows - north))
        )
        along = np.linspace(0, 1, 2 * max(east, abs(north)) + 1)
        mean = np.mean([cost[i + round(t * east), j + round(t * north)] for t in along], axis=0)
        starts.append((i * rows + j).ravel())
        ends.append(((i + east) * rows + j + north).ravel())
        lengths.append(mean.ravel() * math.hypot(east, north))
    edges = (np.concatenate(starts).astype(np.int32), np.concatenate(ends).astype(np.int32))
    return sparse.csr_array((np.concatenate(lengths), edges), shape=(cost.size, cost.size))


def _unit(vectors: Array) -> Array:
    unit: Array = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(min=1e-9)
    return unit
