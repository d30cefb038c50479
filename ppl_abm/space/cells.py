"""A cell list: finds an agent's neighbours in time that does not grow with the crowd.

Cells are twice the search radius wide, so a search reads four. They wrap round a square table,
so the floor needs no bounds; far agents that share a cell are dropped by the distance test.
"""

import math

from inference import Array, compiled


def table_side(agents: int) -> int:
    """A power of two that gives at least four cells for each agent."""
    return 1 << max(2, math.ceil(math.log2(max(agents, 1)) / 2) + 1)


@compiled.helper
def clear_cells(first: Array) -> None:
    for column in range(len(first)):
        for row in range(len(first)):
            first[column, row] = -1


@compiled.helper
def add_to_cell(agent: int, points: Array, radius: float, first: Array, following: Array) -> None:
    """Chain an agent into its cell. `first` is `[side, side]`, and -1 where a cell is empty."""
    wrap, scale = len(first) - 1, 0.5 / radius
    column = math.floor(points[agent, 0] * scale) & wrap
    row = math.floor(points[agent, 1] * scale) & wrap
    following[agent] = first[column, row]
    first[column, row] = agent


@compiled.helper
def find_near(
    x: float,
    y: float,
    me: int,
    points: Array,
    radius: float,
    first: Array,
    following: Array,
    found: Array,
) -> int:
    """Write the others within `radius` of a point to `found`, and return how many they are."""
    wrap, scale = len(first) - 1, 0.5 / radius
    left, bottom = math.floor(x * scale - 0.5), math.floor(y * scale - 0.5)
    count = 0
    for corner in range(4):
        other = first[(left + (corner >> 1)) & wrap, (bottom + (corner & 1)) & wrap]
        while other >= 0:
            found[count] = other
            distance = (points[other, 0] - x) ** 2 + (points[other, 1] - y) ** 2
            count += (distance <= radius * radius) & (other != me)
            other = following[other]
    return count
