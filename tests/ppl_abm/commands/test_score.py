import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from ppl_abm import score, simulate, track
from tests.support.shortcuts import tables_only


def test_figures_for_estimates_with_a_known_miss(hall, hall_run, tmp_path):
    folder = shutil.copytree(hall_run.folder, tmp_path / "run")
    truth = pd.read_csv(hall / "truth.csv")
    estimates = pd.read_csv(folder / "estimates.csv").drop(columns=["x", "y"]).merge(truth)
    estimates = estimates.assign(x=estimates["x"] + 3, y=estimates["y"] + 4, sd_x=2, sd_y=2, corr=0)
    estimates.to_csv(folder / "estimates.csv", index=False)

    def crps(miss):
        below = integrate.quad(lambda x: stats.norm.cdf(x, miss, 2) ** 2, -30, 0)[0]
        return below + integrate.quad(lambda x: stats.norm.sf(x, miss, 2) ** 2, 0, 30)[0]

    now = score(folder, hall / "truth.csv")["now"]
    assert now["rows"] == len(truth)
    assert [now["error"], now["nees"], now["coverage_90"]] == pytest.approx([5, 6.25, 0])
    assert now["crps"] == pytest.approx(np.mean([crps(3), crps(4)]))


def test_it_agrees_with_an_independent_scorer(hall, hall_run, shared, tmp_path):
    files = [hall / "truth.csv", hall / "observations.csv", hall_run.folder]
    printed = subprocess.check_output(
        [sys.executable, shared / "tools/yardstick.py", "score", *files]
    )
    # A later row shows that the last walk was not cut off; the other scorer takes that for granted.
    (tmp_path / "longer.csv").write_text((hall / "truth.csv").read_text() + "9999,later,0,0\n")
    theirs, ours = json.loads(printed), score(hall_run, tmp_path / "longer.csv")
    for key in ("error", "coverage_90"):
        assert ours["now"][key] == pytest.approx(theirs["now"][key], abs=1e-3)
    exits = "exits_right_at_halfway"
    assert ours[exits] == pytest.approx(theirs[exits], abs=1e-3)


@tables_only
def test_walks_that_the_file_cuts_off_do_not_count_as_wrong_exits(tmp_path):
    scene = simulate("grand-central", tmp_path, agents=6, steps=600).scene
    known = tmp_path / "agents.csv"
    run = track(tmp_path / "observations.csv", tmp_path, scene=scene, known=known, particles=32)
    assert score(run, tmp_path / "truth.csv")["exits_right_at_halfway"] == 1
