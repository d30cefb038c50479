"""Measures one scenario as its draws step forward: clearing times, exits, occupancy and density."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.spatial import KDTree

from inference import Array, State
from ppl_abm.commands.what_if.worlds import World
from ppl_abm.estimation.occupancy import INTERVAL
from ppl_abm.scene.schema import WHOLE_FLOOR, Point
from ppl_abm.scene.zones import Zones

CLEAR_PERCENT = 95
REACH = 1.0  # metres about a person, within which the density is taken
MAP_CELLS = 80  # along the longer side, at most
Bounds = tuple[float, float, float, float]


class Measures:
    def __init__(self, world: World, zones: Mapping[str, list[Point]], bounds: Bounds) -> None:
        self.world, self._zones, self._latest = world, Zones(zones), world.state
        draws, self._slots = world.state.shape
        self._staying = world.state.present.numpy()
        """Which of the people who were inside at the start are still inside."""
        self._allowed = np.outer([100 - CLEAR_PERCENT, 0], self._staying.sum(1)) // 100
        self.cleared = np.where(self._staying.sum(1) <= self._allowed, 0.0, np.inf)
        """`[2, draws]`: the seconds until 95% of those people have left, and until all have."""
        self._exits = list(world.model.exits.names) or [WHOLE_FLOOR]
        self._left = np.zeros((draws, len(self._exits)), int)
        self._densest = np.zeros((draws, len(self._zones.names)))
        self.occupancy: list[tuple[float, str, float, int, int]] = []
        low, high = np.array(bounds[:2]), np.array(bounds[2:])
        cell = max(REACH, float((high - low).max()) / MAP_CELLS)
        self.edges = [np.arange(a, b + cell, cell) for a, b in zip(low, high, strict=True)]
        self.maps: dict[float, Array] = {}
        """By time, the expected people a square metre, `[columns, rows]`."""

    def step(self, seconds: float, stepped: State, joined: State) -> None:
        """Count who left in the step that ended so many `seconds` after the start."""
        before = self._latest.present
        gone = before & ~stepped.present[:, : before.shape[1]]
        draw, slot = gone.nonzero().T
        if len(self._exits) == 1:
            exit = 0 * slot
        elif "exit" in stepped:
            exit = stepped.exit[draw, slot]
        else:
            exit = self.world.nearest_exit(stepped.position[draw, slot])
        np.add.at(self._left, (draw.numpy(), exit.numpy()), 1)
        self._staying = self._staying & ~gone[:, : self._slots].numpy()
        done = self._staying.sum(1) <= self._allowed
        self.cleared = np.where(done, np.minimum(self.cleared, seconds), np.inf)
        self._latest = joined

    def look(self, time: float) -> None:
        """Record occupancy and density after the latest step."""
        state, draws = self._latest, len(self._left)
        draw, points = state.present.nonzero()[:, 0].numpy(), state.position[state.present].numpy()
        apart = np.column_stack([points, 2 * REACH * draw])
        pairs = KDTree(apart, balanced_tree=False).query_pairs(REACH, output_type="ndarray")
        density = (1 + np.bincount(pairs.ravel(), minlength=len(draw))) / (np.pi * REACH**2)
        for place, inside in enumerate(self._zones.holding(points).T):
            people = np.bincount(draw[inside], minlength=draws)
            low, high = map(int, quantiles(people, INTERVAL))
            name = self._zones.names[place]
            self.occupancy.append((time, name, round(float(people.mean()), 3), low, high))
            np.maximum.at(self._densest[:, place], draw[inside], density[inside])
        area = np.diff(self.edges[0])[0] ** 2
        self.maps[time] = np.histogramdd(points, self.edges)[0] / (draws * area)

    def by_draw(self) -> dict[tuple[str, str], Array]:
        """By measure and place. A time that was not reached is infinite."""
        columns = [
            *zip(("time_to_clear", "time_to_empty"), [WHOLE_FLOOR] * 2, self.cleared, strict=True),
            *(("left", *pair) for pair in zip(self._exits, self._left.T, strict=True)),
            *(("peak_density", *p) for p in zip(self._zones.names, self._densest.T, strict=True)),
        ]
        return {(measure, place): values for measure, place, values in columns}

    def summary(self) -> Iterator[tuple[str, str, float, float, float]]:
        """Measure, place, median, low and high. A time that was not reached is NaN."""
        for (measure, place), values in self.by_draw().items():
            found = quantiles(values, (0.5, *INTERVAL)).astype(float).round(3)
            median, low, high = np.where(np.isinf(found), np.nan, found).tolist()
            yield measure, place, median, low, high


def quantiles(values: Array, levels: tuple[float, ...]) -> Array:
    """Quantiles without interpolation, which would be meaningless next to an infinite value."""
    found: Array = np.sort(values)[np.ceil(np.array(levels) * len(values) - 1e-9).astype(int) - 1]
    return found
