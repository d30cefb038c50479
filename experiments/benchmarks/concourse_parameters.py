"""Calibrate `concourse`: a variant's parameter on a simulation, and its own on real tracks."""

from __future__ import annotations

import argparse
import resource
import time
from pathlib import Path
from typing import Any

import pandas as pd
import pyro.distributions as dist
from pyro.nn import PyroSample
from torch import Tensor

import ppl_abm
from experiments.real_data import SHARED, RealData
from inference import State
from ppl_abm.models import Concourse
from ppl_abm.report.parameters import summary

HASTE, PEOPLE = 1.4, 25
OWN = [f"behaviours.{name}" for name in ("walking.memory", "swerving.memory", "swerving.spread")]
REAL_PEOPLE, FROM_SECONDS, SECONDS = 15, 300, 24
REAL_NOISE = 0.07  # as `fit` finds it


class Hurrying(Concourse):
    """People walk faster in the eastern half of the hall."""

    haste = PyroSample(dist.LogNormal(0.0, 0.5))

    def desired_velocity(self, state: State, flow: Tensor) -> Tensor:
        east = ((state.position[..., 0] - 20) / 2).sigmoid()
        factor: Tensor = 1 + (self.haste - 1) * east
        return super().desired_velocity(state, flow) * factor.unsqueeze(-1)


def show(tracks: pd.DataFrame, **options: Any) -> None:
    began = time.process_time()
    result = ppl_abm.calibrate(tracks, **options, progress=True)
    print(summary(result).round(3).to_string())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{len(tracks)} rows, {time.process_time() - began:.0f} CPU seconds, {peak:.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", choices=["simulated", "real"])
    parser.add_argument("--shared", type=Path, default=SHARED)
    parser.add_argument("--scene", type=Path, help="for the real tracks; by default an open floor")
    given = parser.parse_args()
    if given.data == "simulated":
        hall = Hurrying.example_scene()
        true = hall.model_copy(update={"parameters": hall.parameters | {"haste": HASTE}})
        made = ppl_abm.simulate(Hurrying, scene=true, agents=PEOPLE, steps=45)
        show(made.observations, model=Hurrying, scene=hall, chains=2, draws=32)
        return
    train = RealData(given.shared).train
    tracks = pd.read_csv(train)
    times = tracks.groupby("id")["time"]
    first = times.min()[times.agg(lambda t: t.diff().max()) < 1].sort_values(
        kind="stable"
    )  # no gaps
    part = tracks[tracks["id"].isin(first[first > FROM_SECONDS].index[:REAL_PEOPLE])]
    part = part[part["time"] < part["time"].min() + SECONDS]
    show(part, model="concourse", scene=given.scene, noise=REAL_NOISE, learn=OWN, draws=64)


if __name__ == "__main__":
    main()
