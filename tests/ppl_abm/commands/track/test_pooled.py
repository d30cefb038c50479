"""Chains that run apart, and the mixture of their rows."""

import numpy as np
import pandas as pd
import pytest

from ppl_abm import InputError, simulate, track
from ppl_abm.commands.track.pooled import pooled_rows
from ppl_abm.runs.layout import TABLES
from tests.support.runs import tables_of


@pytest.fixture(scope="module")
def few(tmp_path_factory):
    folder = tmp_path_factory.mktemp("few")
    simulate("concourse", folder, agents=6, steps=15, seed=1)
    options = {"scene": folder / "scene.toml", "chains": 2, "forecast": [1.6]}
    return folder / "observations.csv", options


def test_rows_are_the_same_on_any_number_of_workers_and_near_those_of_one_process(few, tmp_path):
    readings, options = few
    here, apart = (track(readings, tmp_path / f"on-{n}", **options, workers=n) for n in (0, 2))
    assert tables_of(apart) == tables_of(here)
    first, second = apart.record["log_evidence"]
    assert first != second
    assert apart.to_datatree()["posterior"].sizes["chain"] == 2

    together = track(readings, tmp_path / "together", **options).estimates()
    both = together.merge(apart.estimates(), on=["time", "id"])
    assert len(both) >= len(apart.readings())
    # Each mean has the error of at least 100 effective draws.
    assert ((both["x_x"] - both["x_y"]) / both["sd_x_x"]).abs().median() < np.sqrt(2 / 100)


def chain(x, present, exit_, more_than_none):
    return {
        "estimates.csv": [(0.0, "a", present, x, 0, 1, 1, 0, exit_, 1, x, 9, "walking")],
        "choices.csv": [(0.0, "a", "exit", exit_, 1.0), (0.0, "a", "behaviour", "walking", 1.0)],
        "occupancy.csv": [(0.0, "floor", present, 0, 1)],
        "crowding.csv": [(0.0, "floor", 0, more_than_none), (0.0, "floor", 1, 0.0)],
    }


def test_pooled_rows_are_the_mixture_given_presence():
    rows = list(pooled_rows([chain(0.0, 0.3, "west", 0.3), chain(4.0, 0.9, "east", 0.9)]))
    estimate, occupancy = (
        pd.Series(next(row for file, row in rows if file == name), TABLES[name])
        for name in ("estimates.csv", "occupancy.csv")
    )
    spread = np.sqrt(1 + 0.25 * 3**2 + 0.75 * 1**2)
    wanted = {"present": 0.6, "x": 3, "sd_x": spread, "sd_y": 1, "exit_probability": 0.75}
    assert estimate[list(wanted)].to_dict() == pytest.approx(wanted)
    assert (estimate["exit"], estimate["exit_x"]) == ("east", 4)
    assert occupancy[["mean", "low", "high"]].tolist() == [0.6, 0, 1]


def test_smoothing_on_workers_is_refused(few, tmp_path):
    with pytest.raises(InputError, match="without --lag"):
        track(few[0], tmp_path, **few[1], lag=2, workers=2)
