"""A single file at a turnstile, which one person joins each second and one leaves every two."""

from functools import cache

import pandas as pd

from ppl_abm import Scene
from ppl_abm.scene.schema import FloorPlan, Gate, rectangle

HALL = Scene(
    floor=FloorPlan(outline=rectangle(0, 0, 20, 10)),
    gates=[Gate(name=name, ends=((x, 4), (x, 6))) for name, x in (("=west", 0), ("east", 20))],
    zones={"<b>lane": rectangle(14, 4.5, 20, 5.5)},
)
SPEED, SHUFFLE = 1.4, 0.3  # metres a second


@cache
def turnstile():
    rows = []
    for time in range(46):
        rows += [
            (time, f"talker {n}", 6 + 0.6 * (n % 3), 9 + 0.6 * (n // 3), True) for n in range(6)
        ]
        for person in range(time - 2):
            free = 0.2 + SPEED * (time - 3 - person)
            held = 19.9 - SHUFFLE * (17 + 2 * person - time)
            if held <= 19.9:
                rows.append((time, str(person), min(free, held), 5, held <= free))
    return pd.DataFrame(rows, columns=["time", "id", "x", "y", "queueing"])
