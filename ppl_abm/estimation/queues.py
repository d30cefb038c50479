"""Who queues for each exit, and how long the next to join will wait: `queues.csv`."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import shapely
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import fdtri

from inference import Array
from ppl_abm.estimation.occupancy import INTERVAL
from ppl_abm.estimation.summary import People
from ppl_abm.files.csv_writing import escaped
from ppl_abm.runs.blocks import Row
from ppl_abm.scene.schema import Scene
from ppl_abm.scene.zones import SAME_TIME
from ppl_abm.space.floor import plan_grid, walkable_nodes
from ppl_abm.space.routes import Routes

SPAN = 2.0  # seconds, the least between two rows, over which speeds are taken
SLOW, CREEPING = 0.67, 0.03  # metres a second. The first is half a usual walking speed
FASTEST = 2.0  # metres a second, at which anyone passes a door
LINK, AT_THE_GATE, REACH = 1.2, 2.0, 10.0  # metres
AS_NARROW = 1.15
FEWEST, FEWEST_SERVED = 5, 3
MEMORY_PEOPLE, MEMORY_SECONDS = 40, 300.0  # of the rate at which a door is passed


class Queues:
    """A queue is a chain of slow people. It reaches a gate, or else a wall holds it back while it
    creeps towards one. Its wait is its length over the rate at which people pass its door."""

    def __init__(self, scene: Scene) -> None:
        self._scene, self._names = scene, [escaped(gate.name) for gate in scene.exits]
        self._walls = scene.floor.walkable().boundary if scene.floor else shapely.Point()
        self._before: tuple[float, list[str], Array] = -math.inf, [], np.zeros((0, 2))
        self._opened = np.zeros(len(self._names), bool)
        self._served = np.zeros((len(self._names), 2))
        """Fading sums for each gate: the people who passed its queue's door, and the seconds."""

    def rows(self, time: float, people: People | None) -> list[Row]:
        then, ids, points = self._before
        if (span := time - then) < SPAN - SAME_TIME:
            return []
        self._before = (time, people.ids, people.now.centre) if people else (time, [], points[:0])
        lengths, passed = np.zeros((2, len(self._names)), int)
        walks = np.zeros(len(self._names))
        if people and min(len(ids), len(people.ids)) >= FEWEST:
            for gate, length, served, walk in self._found(people, ids, points, span):
                # Of two jams on one way, the same people pass both.
                lengths[gate], passed[gate] = lengths[gate] + length, max(passed[gate], served)
                walks[gate] = max(walks[gate], walk)
        kept = np.exp(-passed / MEMORY_PEOPLE - span / MEMORY_SECONDS)[:, None]
        # The time before a door opens says nothing of its rate.
        timed = (lengths > 0) & self._opened
        self._opened = (lengths > 0) & (self._opened | (passed > 0))
        self._served = kept * self._served + np.column_stack(
            [passed * timed, np.where(timed, span, 0)]
        )
        return [
            (time, name, length, *_wait(length, walk, *served))
            for name, length, walk, served in zip(
                self._names, lengths.tolist(), walks.tolist(), self._served.tolist(), strict=True
            )
        ]

    def snapshot(self) -> Any:
        return self._before, self._opened, self._served

    def restore(self, snapshot: Any) -> None:
        self._before, self._opened, self._served = snapshot

    @cached_property
    def _routes(self) -> Routes:
        return Routes(self._scene)

    @cached_property
    def _plan(self) -> tuple[Array, Array, float]:
        """The walkable nodes of a grid, their distances to each exit, and its cell."""
        assert self._scene.floor
        grid = plan_grid(self._scene.floor)
        nodes = grid.nodes()[walkable_nodes(self._scene.floor, grid)]
        return nodes, self._to_go(nodes), grid.cell

    def _found(
        self, people: People, ids: list[str], earlier: Array, span: float
    ) -> Iterator[tuple[int, int, int, float]]:
        """Each queue's gate, its length, how many have passed its door in the `span`, and the
        seconds that it takes merely to shuffle there from its tail."""
        now, rows = people.now.centre, {person: row for row, person in enumerate(ids)}
        was = np.array([rows.get(person, -1) if person else -1 for person in people.ids])
        moved, known = np.hypot(*(now - earlier[was]).T), was >= 0
        slow = known & (moved < SLOW * span)
        if not (jams := _chains(now, np.flatnonzero(slow))):
            return
        to_go, had_to_go = self._to_go(now), self._to_go(earlier)
        progress = (had_to_go[was] - to_go) * known[:, None]
        bound = self._bound(jams, people, to_go, progress / span)
        for gate in np.unique(bound[bound >= 0]).tolist():
            far, had, after = to_go[:, gate], had_to_go[:, gate], np.full(len(earlier), -1.0)
            after[was[known]] = far[known]
            # Those who have room to walk faster, between a jam and its door, are ahead of it too.
            along = (bound == gate) | ((bound < 0) & (progress[:, gate] > moved / 2))
            for crowd in _chains(now, np.flatnonzero(along)):
                if not len(jam := crowd[bound[crowd] == gate]):
                    continue
                head, tail = jam[far[jam].argmin()], far[crowd[slow[crowd]]].max()
                tail = far[crowd][far[crowd] < tail + LINK].max()  # the last have only just slowed
                door = max(self._door(gate, now[head], far[head]), far[crowd].min() - AT_THE_GATE)
                if not len(queue := crowd[(far[crowd] >= door) & (far[crowd] <= tail)]):
                    continue
                crossed = ((had >= door) != (after >= door)) & (had < door + FASTEST * span)
                if not door:  # then the crowd may touch the next gate too
                    crossed &= had_to_go.argmin(1) == gate
                near = cdist(earlier[crossed], now[crowd]).min(1) < AT_THE_GATE
                served = np.where(had[crossed][near] >= door, 1, -1).sum()
                pace = max(SLOW, progress[queue, gate].mean() / span)
                yield gate, len(queue), int(served), (tail - door) / pace

    def _bound(self, jams: list[Array], people: People, to_go: Array, towards: Array) -> Array:
        """The gate for which each person is in a jam, or -1. `towards` has speeds to each gate."""
        bound = np.full(len(to_go), -1)
        for jam in jams:
            if len(reached := np.flatnonzero(to_go[jam].min(0) < AT_THE_GATE)):
                bound[jam] = reached[to_go[jam][:, reached].argmin(1)]
            elif self._walls.distance(shapely.multipoints(people.now.centre[jam])) < LINK:
                gate = people.choices.get("exit", towards)[jam].sum(0).argmax()
                bound[jam] = gate if towards[jam, gate].mean() > CREEPING else -1
        return bound

    def _door(self, gate: int, head: Array, to_go: float) -> float:
        """How far from the gate the way is last at its narrowest, soon after a jam's `head`."""
        if not self._scene.floor:
            return 0.0
        nodes, distances, cell = self._plan
        ahead = to_go - distances[:, gate]
        own = np.flatnonzero((ahead > -LINK) & (ahead < REACH))
        own = own[np.hypot(*(nodes[own] - head).T) < REACH + LINK]
        steps, counts = np.unique(np.rint(distances[own, gate] / cell), return_counts=True)
        if len(steps) < 3:
            return 0.0
        widths = np.convolve(counts, np.ones(3), "valid")
        door = float(cell * steps[1 + np.argmax(widths <= AS_NARROW * widths.min())])
        return door if door > LINK / 2 else 0.0

    def _to_go(self, points: Array) -> Array:
        return self._routes.distances(torch.from_numpy(points)[None])[0].numpy()


def _chains(points: Array, chosen: Array) -> list[Array]:
    """The groups of the `chosen` in which each is near another."""
    if len(chosen) < FEWEST:
        return []
    pairs = KDTree(points[chosen]).query_pairs(LINK, output_type="ndarray")
    if len(pairs) < FEWEST - 1:
        return []
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(chosen), len(chosen)))
    group = connected_components(links, directed=False)[1]
    return [chosen[group == each] for each in np.flatnonzero(np.bincount(group) >= FEWEST)]


def _wait(length: int, walk: float, served: float, seconds: float) -> list[float | str]:
    """With its interval, for a Poisson server whose rate is known only from those `served`."""
    if not length:
        return [0.0] * 3
    if served < FEWEST_SERVED:
        return [""] * 3
    factors = 1, *fdtri(2 * length, 2 * served, INTERVAL)
    return [round(float(max(length * seconds / served, walk) * each), 1) for each in factors]
