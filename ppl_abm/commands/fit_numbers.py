"""The last stage of `fit`: the numbers that a model's class declares, by `inference.calibrate`."""

import numpy as np
import pandas as pd

from inference import Array, calibrate, draw_shared, seeded
from ppl_abm.commands.calibrate.command import log_likelihood
from ppl_abm.errors import InputError, warn
from ppl_abm.models.base import build_model
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.parameters import own_numbers
from ppl_abm.scene.schema import Scene

MOST_ROWS, FEWEST_READINGS = 600, 8
CHAINS, DRAWS, PRIOR_DRAWS = 2, 40, 1000
UNIDENTIFIED = 0.8  # the posterior's deviation over the prior's, in ranks among the prior's draws


def fit_numbers(kind: type[CrowdModel], scene: Scene, tracks: pd.DataFrame, seed: int) -> Scene:
    """The scene with a value for each of the model's own numbers, given all else in it."""
    rows = _sample(tracks, build_model(kind, scene, None).time_step)
    likelihood = log_likelihood(rows, model=kind, scene=scene, learn=own_numbers(kind), seed=seed)
    tree = calibrate(likelihood, chains=CHAINS, draws=DRAWS, seed=seed, predictive=False)
    draws = {name: np.concatenate(np.asarray(tree["posterior"][name])) for name in likelihood.names}
    with seeded(seed):
        prior = {n: v[:, 0].numpy() for n, v in draw_shared(likelihood.model, PRIOR_DRAWS).items()}
    # One joint draw, since medians may break a constraint or fall between two modes.
    central = sum(np.square(_ranks(each, each)).sum(1) for each in draws.values())
    values, usual = dict(scene.parameters), kind.default_scene().parameters
    for name, each in draws.items():
        spread, at_first = (_ranks(some, prior[name]).std(0) for some in (each, prior[name]))
        if (spread > UNIDENTIFIED * at_first).any():
            said = f"the {len(rows)} rows that were weighed do not identify '{name}'"
            warn(f"{said}, so its value is rough; try `calibrate --learn {name}` on more tracks")
        # A value from an earlier stage rests on every row, so it stays unless these rule it out.
        earlier = values[name] if values.get(name) not in (None, usual.get(name)) else np.nan
        if not ((each.min(0) <= earlier) & (earlier <= each.max(0))).all():
            values[name] = each[np.argmin(central)].tolist()
    return scene.model_copy(update={"parameters": values})


def _sample(tracks: pd.DataFrame, time_step: float) -> pd.DataFrame:
    """A span from the middle of the tracks, at about the model's step. It has everyone who was
    there, since a missing neighbour would bias whatever acts between people."""
    if not (interval := tracks.groupby("id")["time"].diff().median()) > 0:
        raise InputError("fitting needs someone who is read twice")
    every = max(round(time_step / interval), 1)
    tracks = tracks[tracks["time"].isin(tracks["time"].unique()[::every])]
    apart = (tracks["time"] - tracks["time"].iloc[len(tracks) // 2]).abs()
    reach = max(apart.nsmallest(MOST_ROWS).max(), FEWEST_READINGS * every * interval / 2)
    return tracks[apart <= reach]


def _ranks(values: Array, among: Array) -> Array:
    """From -1 to 1, `[values, components]`. They mean the same on any scale, and allow for ties."""
    return np.reshape(np.sign(values[:, None] - among).mean(1), (len(values), -1))
