"""What a person heading for each exit meets at each place."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from inference import Array
from ppl_abm.scene.schema import Scene
from ppl_abm.space.floor import PLAN_NODES, plan_grid, walkable_nodes
from ppl_abm.space.gates import distance_to_gate
from ppl_abm.space.grid import Grid, interpolate, interpolate_twin, nearest_values

FAR = 1e6
OPEN_MARGIN = 10.0


class Routes:
    """Fitted flows where the scene has them, and shortest paths for any other exit.

    A scene without gates has a single route, which leads nowhere.
    """

    def __init__(self, scene: Scene, compiled: bool = True) -> None:
        self._interpolate = interpolate if compiled else interpolate_twin
        self._scene, self._grid = scene, _grid(scene)
        waiting = scene.fields.waiting if scene.fields else np.ones(self._grid.shape)
        self._waiting = torch.from_numpy(waiting).double()[None, ..., None]
        if scene.gates:
            nodes = self._grid.nodes()
            distances = np.stack([distance_to_gate(nodes, gate) for gate in scene.exits])
            table = np.concatenate([_flows(scene, self._grid), distances[..., None]], axis=-1)
        else:
            table = np.tile([0.0, 0.0, FAR], (1, *self._grid.shape, 1))
        self._table = torch.from_numpy(table)

    def toward(self, exit: Tensor, position: Tensor) -> tuple[Tensor, Tensor]:
        """The flow `[..., 2]` in units of a person's own speed, and the distance to the gate."""
        values = self._interpolate(self._table, self._grid, exit, position)
        return values[..., :2], values[..., 2]

    def distances(self, position: Tensor) -> Tensor:
        """`[..., exits]`: about how many metres it is to each exit, round the walls."""
        return nearest_values(self._distances, self._grid, position)

    @cached_property
    def _distances(self) -> Array:
        scene, grid = self._scene, self._grid
        if scene.floor is None:
            return self._table[..., 2].movedim(0, -1).contiguous().numpy()
        from ppl_abm.space.shortest_paths import WALL_COST, costs_to  # slow to import

        cost = np.where(walkable_nodes(scene.floor, grid), 1.0, WALL_COST)
        return np.stack(costs_to(scene.exits, grid, cost), -1)

    def waiting(self, position: Tensor) -> Tensor:
        """How many times likelier than usual it is to stop and wait here."""
        layer = torch.zeros(position.shape[:-1], dtype=torch.long)
        return self._interpolate(self._waiting, self._grid, layer, position)[..., 0]


def _grid(scene: Scene) -> Grid:
    if scene.fields:
        columns, rows = scene.fields.waiting.shape
        return Grid(*scene.fields.origin, scene.fields.cell, columns, rows)
    if not scene.gates:
        return Grid(0.0, 0.0, 1.0, 2, 2)
    if scene.floor:
        return plan_grid(scene.floor)
    ends = np.array([gate.ends for gate in scene.gates]).reshape(-1, 2)
    return Grid.covering(ends.min(0), ends.max(0), OPEN_MARGIN, PLAN_NODES)


def _flows(scene: Scene, grid: Grid) -> Array:
    flows: dict[str, Array] = dict(scene.fields.flows) if scene.fields else {}
    if unfitted := [gate for gate in scene.exits if gate.name not in flows]:
        from ppl_abm.space.shortest_paths import directions_to, streamlines_to  # slow to import

        if scene.floor:
            ways = streamlines_to(unfitted, grid, walkable_nodes(scene.floor, grid))
        else:
            ways = directions_to(unfitted, grid, np.ones(grid.shape))
        flows |= {gate.name: way for gate, way in zip(unfitted, ways, strict=True)}
    return np.stack([flows[gate.name] for gate in scene.exits]).astype(np.float64)
