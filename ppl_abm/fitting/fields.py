"""Route fields and waiting places, by kernel regression on the grid."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from inference import Array
from ppl_abm.fitting.gates import FoundGates
from ppl_abm.fitting.walks import Walks
from ppl_abm.scene import FittedFields, FloorPlan
from ppl_abm.space.floor import plan_grid, walkable_nodes
from ppl_abm.space.grid import Grid
from ppl_abm.space.shortest_paths import directions_to, walking_cost

NODES = 12_000
MARGIN = 4.0
# Velocity lags what a person wants, so the route is what they do over the next few seconds.
LEAD = 3.2
# Metres, coarse to fine. Each pass fits what the last one left, where there is data enough.
BANDWIDTHS = (4.0, 1.2)
PRIOR_SECONDS = 8.0  # of walking nearby, at which the data count as much as the pass before
UNTRODDEN_COST = 4.0
WAITING_BANDWIDTH = 1.0
WAITING_PRIOR = 2.0  # imagined stops near each place
FOLDS = 5
# Slower progress towards the gate than this, as a share of own speed, is another errand.
LEAST_PROGRESS = 0.2


def learn_fields(
    walks: Walks, found: FoundGates, speeds: Array, plan: FloorPlan | None
) -> tuple[FittedFields, Array, Array]:
    """The fields; and at each row the flow to every exit `[rows, exits, 2]` and the waiting factor.

    Those at the rows are fitted without the person in question. A route that has seen the walk
    would explain it too well, and the model would learn too little noise.
    """
    low, high = np.quantile(walks.position, [0.0005, 0.9995], axis=0)
    grid = plan_grid(plan) if plan else Grid.covering(low, high, MARGIN, NODES)
    node = grid.nearest(walks.position)
    exits = found.exits
    shortest = directions_to(exits, grid, _cost(walks, grid, plan))

    later = walks.ahead(max(1, round(LEAD / walks.step)))
    elapsed = (walks.time[later] - walks.time).clip(min=1e-9) * speeds[walks.person]
    onward = (walks.position[later] - walks.position) / elapsed[:, None]
    teaches = walks.moving & walks.continues & found.took_exit[walks.person]
    fold, exit = walks.person % FOLDS, found.exit[walks.person]

    def flow(index: int, rows: Array) -> Array:
        rows = rows & teaches & (exit == index)
        progress = (onward[rows] * shortest[index][node[0][rows], node[1][rows]]).sum(1)
        rows[rows] = progress > LEAST_PROGRESS
        return _regress(shortest[index], grid, walks.position[rows], onward[rows], walks.step)

    flows_at_rows = np.empty((len(fold), len(exits), 2), dtype=np.float32)
    waiting_at_rows = np.empty(len(fold))
    for held_out in (fold == number for number in range(FOLDS)):
        nodes = node[0][held_out], node[1][held_out]
        waiting_at_rows[held_out] = _waiting(walks, grid, ~held_out)[nodes]
        for index in range(len(exits)):
            flows_at_rows[held_out, index] = flow(index, ~held_out)[nodes]

    everyone = np.ones(len(fold), dtype=bool)
    flows = {
        gate.name: flow(index, everyone).astype(np.float32) for index, gate in enumerate(exits)
    }
    waiting = _waiting(walks, grid, everyone).astype(np.float32)
    return FittedFields(grid[:2], grid.cell, flows, waiting), flows_at_rows, waiting_at_rows


def _cost(walks: Walks, grid: Grid, plan: FloorPlan | None) -> Array:
    """With no plan, ground that nobody has walked on is probably an obstacle."""
    if plan:
        return walking_cost(walkable_nodes(plan, grid), grid)
    visits = _blur(_tally(grid, walks.position[walks.moving], 1.0), 0.6 / grid.cell)
    usual = np.median(visits[grid.nearest(walks.position[walks.moving])])
    # Where data are thin, an empty patch proves little.
    doubt = min(1.0, usual / 20)
    cost: Array = 1 + UNTRODDEN_COST * doubt * np.exp(-visits / (0.03 * usual))
    return cost


def _regress(prior: Array, grid: Grid, points: Array, values: Array, step: float) -> Array:
    field, node, visits = prior, grid.nearest(points), _tally(grid, points, 1.0)
    for bandwidth in BANDWIDTHS:
        residuals = (values - field[node]).T
        sums = [_blur(_tally(grid, points, axis), bandwidth / grid.cell) for axis in residuals]
        weight = _blur(visits, bandwidth / grid.cell) + PRIOR_SECONDS / step
        field = field + np.stack(sums, -1) / weight[..., None]
    return field


def _waiting(walks: Walks, grid: Grid, rows: Array) -> Array:
    """Stops near each place, over those expected from the traffic there."""
    moving = rows & walks.moving & walks.continues
    stops = moving & ~np.roll(walks.moving, -1)
    seen, passes = (
        _blur(_tally(grid, walks.position[which], 1.0), WAITING_BANDWIDTH / grid.cell)
        for which in (stops, moving)
    )
    expected = passes * stops.sum() / max(moving.sum(), 1)
    factor: Array = (seen + WAITING_PRIOR) / (expected + WAITING_PRIOR)
    return factor


def _tally(grid: Grid, points: Array, values: Array | float) -> Array:
    totals = np.zeros(grid.shape)
    np.add.at(totals, grid.nearest(points), values)
    return totals


def _blur(totals: Array, cells: float) -> Array:
    """A sum under a normal kernel whose peak is one."""
    cells = min(max(cells, 0.5), max(totals.shape))
    blurred: Array = ndimage.gaussian_filter(totals, cells, mode="constant", truncate=3.0)
    blurred *= 2 * np.pi * cells**2
    return blurred
