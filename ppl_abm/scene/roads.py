"""Road graphs, and the shortest ways across them. Every street can be walked both ways."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy import sparse

SIDE = 100.0


@dataclass(frozen=True, eq=False)
class RoadGraph:
    names: list[str]
    points: NDArray[np.float64]
    """The place of each node, `[nodes, 2]`."""
    edges: NDArray[np.int64]
    """The nodes at the ends of each street, `[streets, 2]`. No pair appears twice."""
    lengths: NDArray[np.float64]
    """The length of each street, `[streets]`, above zero."""
    crs: str | None = None
    """The coordinate system of the points, if they have one."""

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: node for node, name in enumerate(self.names)}

    @cached_property
    def pieces(self) -> NDArray[np.int64]:
        """The number of each node's connected component."""
        from scipy.sparse import csgraph  # slow to import, and every scene imports this module

        labels: NDArray[np.int64] = csgraph.connected_components(self.matrix(by_length=False))[1]
        return labels

    def matrix(self, by_length: bool) -> sparse.csr_array:
        """The adjacency matrix `[nodes, nodes]`, holding each street's length or else one."""
        from scipy import sparse

        costs = self.lengths if by_length else np.ones(len(self.edges))
        one_way = sparse.csr_array((costs, self.edges.T.astype(np.int32)), (len(self.names),) * 2)
        return one_way + one_way.T

    def joined_to(self, nodes: Sequence[int]) -> NDArray[np.bool_]:
        """Whether each node has a way to one of `nodes`."""
        return np.isin(self.pieces, self.pieces[list(nodes)])

    def routes(self, goals: Sequence[Sequence[int]], by_length: bool) -> tuple[NDArray[Any], ...]:
        """The next node toward the nearest of each set of goals, and the cost of that street.

        Both are `[sets, nodes]`. At a goal, or with no way to one, the node is its own next and
        the cost is infinite.
        """
        from scipy.sparse import csgraph

        matrix, nodes = self.matrix(by_length), np.arange(len(self.names))
        following, costs = [], []
        for goal in goals:
            before = csgraph.dijkstra(matrix, True, goal, True, min_only=True)[1]
            following.append(np.where(before < 0, nodes, before))
            costs.append(np.where(before < 0, np.inf, matrix[nodes, following[-1]]))
        return np.array(following), np.array(costs)


def nearest_neighbour_graph(nodes: int, neighbours: int, random: np.random.Generator) -> RoadGraph:
    """Lueck 2019, section 2.2: random points in a square, each joined to its nearest few."""
    from scipy.spatial import KDTree

    points = (SIDE * random.random((nodes, 2))).round(6)
    nearest = KDTree(points).query(points, neighbours + 1)[1][:, 1:]
    pairs = np.column_stack([np.repeat(np.arange(nodes), neighbours), nearest.ravel()])
    edges = np.unique(np.sort(pairs, axis=1), axis=0)
    return RoadGraph([str(node) for node in range(nodes)], points, edges, spans(points, edges))


def spans(points: NDArray[np.float64], edges: NDArray[np.int64]) -> NDArray[np.float64]:
    """The straight distance between each street's ends."""
    lengths: NDArray[np.float64] = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    return lengths
