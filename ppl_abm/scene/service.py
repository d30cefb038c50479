"""Fruin's levels of service, from Pedestrian Planning and Design (1971)."""

import shapely

from ppl_abm.scene.schema import WHOLE_FLOOR, Scene

LEVELS, SQUARE_FOOT = "ABCDEF", 0.3048**2
# The least square feet for each person at levels A to E.
SPACE = {"walkway": (35, 25, 15, 10, 5), "stairs": (20, 15, 10, 7, 4), "queue": (13, 10, 7, 3, 2)}


def highest_densities(use: str) -> list[float]:
    """The most people a square metre at levels A to E."""
    return [1 / (feet * SQUARE_FOOT) for feet in SPACE[use]]


def walkable_areas(scene: Scene) -> dict[str, float]:
    """Of each zone that has any, and of the whole floor if there is a plan."""
    zones = {name: shapely.Polygon(ring) for name, ring in scene.zones.items()}
    if scene.floor:
        floor = scene.floor.walkable()
        zones = {WHOLE_FLOOR: floor} | {name: floor & zone for name, zone in zones.items()}
    return {name: zone.area for name, zone in zones.items() if zone.area}
