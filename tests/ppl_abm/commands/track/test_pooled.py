"""Chains that run apart, on workers."""

import numpy as np
import pytest

from ppl_abm import InputError, simulate, track
from tests.support.runs import tables_of


@pytest.fixture(scope="module")
def few(tmp_path_factory):
    folder = tmp_path_factory.mktemp("few")
    simulate("concourse", folder, agents=3, steps=6, seed=1)
    options = {"scene": folder / "scene.toml", "chains": 2, "forecast": [1.6]}
    return folder / "observations.csv", options


def test_rows_are_the_same_on_a_worker_as_here_and_near_those_of_one_process(few, tmp_path):
    readings, options = few
    here, apart = (track(readings, tmp_path / f"on-{n}", **options, workers=n) for n in (0, 1))
    assert tables_of(apart) == tables_of(here)
    first, second = apart.record["log_evidence"]
    assert first != second
    assert apart.to_datatree()["posterior"].sizes["chain"] == 2

    together = track(readings, tmp_path / "together", **options).estimates()
    both = together.merge(apart.estimates(), on=["time", "id"])
    assert len(both) >= len(apart.readings())
    # Each mean has the error of at least 100 effective draws.
    assert ((both["x_x"] - both["x_y"]) / both["sd_x_x"]).abs().median() < np.sqrt(2 / 100)


def test_smoothing_on_workers_is_refused(few, tmp_path):
    with pytest.raises(InputError, match="without --lag"):
        track(few[0], tmp_path, **few[1], lag=2, workers=2)
