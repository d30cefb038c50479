"""Route fields and waiting places, by kernel regression on the grid."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from inference import Array
from ppl_abm.models.concourse.fit.gates import FoundGates
from ppl_abm.models.concourse.fit.walks import Walks
from ppl_abm.scene.schema import FittedFields, FloorPlan
from ppl_abm.space.floor import plan_grid, walkable_nodes
from ppl_abm.space.grid import Grid
from ppl_abm.space.shortest_paths import directions_to, streamlines_to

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
# Slower progress towards the gate than this, as a share of own speed, is another errand.
LEAST_PROGRESS = 0.2
LAST_SECONDS = 8.0  # of a track that is cut off, which show where it was going


class Explained(NamedTuple):
    """What the model already explains of each row, which the fields must not count again."""

    pace: Array
    """The share of their own speed at which the model has a person walk there."""
    drift: Array
    """The velocity that the model adds to the person's own, `[rows, 2]`."""
    stopping: Array
    """The chance of stopping to wait."""


def shortest_routes(walks: Walks, found: FoundGates, plan: FloorPlan | None) -> FittedFields:
    """The fields that are assumed where nobody has walked."""
    low, high = np.quantile(walks.position, [0.0005, 0.9995], axis=0)
    grid = plan_grid(plan) if plan else Grid.covering(low, high, MARGIN, NODES)
    if plan:
        ways = streamlines_to(found.exits, grid, walkable_nodes(plan, grid))
    else:
        ways = directions_to(found.exits, grid, _cost(walks, grid))
    flows = {gate.name: way.astype(np.float32) for gate, way in zip(found.exits, ways, strict=True)}
    return FittedFields(grid[:2], grid.cell, flows, np.ones(grid.shape, dtype=np.float32))


def last_progress(walks: Walks, routes: FittedFields) -> Array:
    """`[people, exits]`: the metres that each came towards each exit at the end of their track."""
    nodes = Grid(*routes.origin, routes.cell, *routes.waiting.shape).nearest(walks.position)
    seconds = walks.step * (walks.time > walks.time[walks.last[walks.person]] - LAST_SECONDS)
    metres = ((flow[nodes] * walks.velocity).sum(1) * seconds for flow in routes.flows.values())
    return np.stack([np.bincount(walks.person, each) for each in metres], 1)


def learn_fields(
    shortest: FittedFields,
    walks: Walks,
    found: FoundGates,
    speeds: Array,
    known: Explained,
    rows: Array,
) -> FittedFields:
    """Learn the route and waiting fields from some `rows`. `speeds` has each person's speed."""
    grid = Grid(*shortest.origin, shortest.cell, *shortest.waiting.shape)
    later = walks.ahead(max(1, round(LEAD / walks.step)))
    rates = np.c_[known.drift, speeds[walks.person] * known.pace]
    totals = np.pad((rates[:-1] * np.diff(walks.time)[:, None]).cumsum(0), ((1, 0), (0, 0)))
    drifted, walked = np.hsplit(totals[later] - totals, [2])
    onward = (walks.position[later] - walks.position - drifted) / (walked + 1e-9)
    teaches = rows & walks.moving & walks.continues & found.took_exit[walks.person]
    flows, exit = {}, found.exit[walks.person]
    for index, (name, prior) in enumerate(shortest.flows.items()):
        own = np.flatnonzero(teaches & (exit == index))
        own = own[(onward[own] * prior[grid.nearest(walks.position[own])]).sum(1) > LEAST_PROGRESS]
        flow = _regress(prior, grid, walks.position[own], onward[own], walks.step)
        flows[name] = flow.astype(np.float32)
    waiting = _waiting(walks, grid, rows, known.stopping).astype(np.float32)
    return replace(shortest, flows=flows, waiting=waiting)


def _cost(walks: Walks, grid: Grid) -> Array:
    """The cost of crossing each cell. With no plan, unwalked ground is probably an obstacle."""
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


def _waiting(walks: Walks, grid: Grid, rows: Array, stopping: Array) -> Array:
    """The stops near each place, divided by the stops expected from the traffic there."""
    moving = rows & walks.moving & walks.continues
    stops = moving & ~np.roll(walks.moving, -1)
    seen, passes = (
        _blur(_tally(grid, walks.position[which], weight), WAITING_BANDWIDTH / grid.cell)
        for which, weight in ((stops, 1.0), (moving, stopping[moving]))
    )
    expected = passes * stops.sum() / max(stopping[moving].sum(), 1e-12)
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
