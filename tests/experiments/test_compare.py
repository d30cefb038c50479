import time

import numpy as np
import pandas as pd

from experiments.compare import plan
from experiments.compare.cost import measured
from experiments.compare.problems import crowd_of, scene_of
from experiments.compare.trials import gates_right, trial
from experiments.study import Study
from ppl_abm.parallel.workers import Workers


def test_the_meter_sees_memory_that_was_freed_before_the_end():
    with measured() as cost:
        block = np.ones(10_000_000)
        time.sleep(0.3)
        del block
    assert 75 < cost["megabytes"] < 100


def test_gates_are_judged_halfway_for_walks_that_end_at_one():
    ends = {"right": (0, 12), "late": (40, 18), "lost": (30, 12), "unfinished": (0, 12)}
    truth = pd.DataFrame(
        {"time": float(step), "id": person, "x": x, "y": y}
        for step in range(13)
        for person, (x, y) in ends.items()
        if step < 12 or person == "unfinished"
    )
    estimates = truth.assign(exit=np.where(truth["time"] <= 6, "street", "platform-1"))
    assert gates_right(estimates, truth, scene_of("hall")) == 0.5


def test_a_method_that_cannot_run_a_problem_gives_its_reason():
    found = trial("grand-central", None, 4, "grand-central", "ukf --joint", None, seed=0)
    assert "cannot hold the discrete site 'exit'" in found["refusal"]


def test_missing_real_data_is_skipped_with_a_reason(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "REAL_FILES", {"yi": [tmp_path / "train.csv"]})
    problems = plan._problems(Study(tmp_path, Workers(0)))
    assert {problem["excerpt"] for problem in problems} == {None}
    assert "train.csv is missing" in (tmp_path / "summary.md").read_text()


def test_real_excerpts_do_not_overlap_and_lie_on_the_plan(shared):
    first, second = (crowd_of("ternes", number, 50, seed=0).truth for number in (0, 1))
    assert first["time"].max() < second["time"].min()
    assert np.allclose(np.diff(second["time"].unique()), 0.8)
    assert 45 < second["x"].max() < 54
