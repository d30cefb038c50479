"""A crowd whose numbers have a known law."""

import pandas as pd
import pyro
import torch

from inference import Chance, Gaussian, State, real
from ppl_abm import Scene
from ppl_abm.models import CrowdModel
from ppl_abm.scene.schema import Gate, rectangle

HAZARD = 0.05
SCENE = Scene(
    model="custom",
    sensor={"dropout": 1e-4},
    zones={"west": rectangle(-50, -50, 0, 50), "east": rectangle(0, -50, 50, 50)},
    gates=[Gate(name=name, ends=((x, -1), (x, 1))) for name, x in (("w", -25), ("e", 25))],
)


class Stayers(CrowdModel):
    """They stand about where they came in, and leave at a constant rate."""

    def start(self, midway):
        entry = pyro.sample("entry", Chance(0.5))
        centre = real([[-25, 0], [25, 0]])[entry]
        return State(position=pyro.sample("position", Gaussian(centre * (not midway), 9.0)))

    def step(self, state, dt):
        stays = pyro.sample("leaves", Chance(-torch.expm1(real(-HAZARD * dt)))) == 0
        position = pyro.sample("position", Gaussian(state.position, 0.05))
        return state.replace(position=position, present=stays)


def standing(entries, stays, end):
    """Everyone is at the west gate, and read each second."""
    rows = [
        (time, person, -25.0, 0.0)
        for time in range(end)
        for person, (entry, stay) in enumerate(zip(entries, stays, strict=True))
        if entry <= time < entry + stay
    ]
    return pd.DataFrame(rows, columns=["time", "id", "x", "y"])
