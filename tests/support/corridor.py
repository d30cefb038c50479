"""A corridor in which everyone walks east through three zones, and a counter watches the first."""

from ppl_abm import Scene
from ppl_abm.scene.schema import CounterSettings, Gate, rectangle

WALKING = {"walking": {"pull": 1.0, "memory": 1.0, "spread": 0.1, "share": 1.0}}
CORRIDOR = Scene(
    gates=[
        Gate(name="west", ends=((0, 1), (0, 5)), role="entrance"),
        Gate(name="east", ends=((24, 1), (24, 5)), role="exit"),
    ],
    zones={
        "first": rectangle(-2, -2, 8, 8),
        "second": rectangle(8, -2, 16, 8),
        "third": rectangle(16, -2, 26, 8),
        "cupboard": rectangle(0, 50, 3, 53),
    },
    counters=CounterSettings(detection=1.0, places={"camera": "first"}),
    parameters={"behaviours": WALKING, "vanishing_rate": 0.0},
)
