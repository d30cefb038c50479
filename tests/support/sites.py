"""A hall with two cameras, a blind passage between them, and a counter at each door."""

from ppl_abm import Scene
from ppl_abm.scene.schema import Gate, rectangle

TILTED = [[0.02, 0, 12], [0, -0.02, 8], [0, 0.0002, 1]]


def watched_hall(west="west", east="east", **settings):
    sources = {
        west: {"view": rectangle(-1, 0, 8, 6), "unit": "cm"},
        east: {"view": rectangle(12, 0, 21, 6), "homography": TILTED, "noise": 0.05},
    }
    usual = {
        "model": "concourse",
        "floor": {"outline": rectangle(0, 0, 20, 6)},
        "gates": [
            Gate(name="street", ends=((0, 1), (0, 5)), role="entrance"),
            Gate(name="trains", ends=((20, 1), (20, 5)), role="exit"),
        ],
        "zones": {"passage": rectangle(8, 0, 12, 6)},
        "sensor": {"noise": 0.2},
        "sources": sources,
        "parameters": {"arrival_rate": 0.6},
    }
    return Scene(**usual | settings)
