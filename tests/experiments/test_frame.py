import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from experiments import intervals
from experiments.__main__ import EXPERIMENTS, main
from experiments.figures import band, panels


def root(number, seed):
    return {"root": float(np.sqrt(number)) if number >= 0 else 1 / 0}


def stand_in(monkeypatch, name, numbers):
    def run(study):
        rows = study.sweep("roots", root, {"number": numbers}, repeats=study.choose(3, 1))
        summary = intervals.summarise(rows, "number", "root")
        figure, (axes,) = panels()
        band(axes, summary, "root")
        study.save(figure, "roots")
        study.table("Roots", intervals.formatted(summary, ".1f").to_frame("Root"))

    monkeypatch.setitem(sys.modules, f"experiments.{name}", SimpleNamespace(run=run))


@pytest.mark.parametrize(("options", "rows"), [([], 6), (["--quick"], 2), (["--repeats=2"], 4)])
def test_an_experiment_writes_its_results_tables_and_figures(options, rows, tmp_path, monkeypatch):
    stand_in(monkeypatch, "compare", [4, 9])
    assert main(["compare", "--workers=0", f"--out={tmp_path}", *options]) == 0
    assert len(pd.read_csv(tmp_path / "compare/results.csv")) == rows
    assert "| 9 | 3.0" in (tmp_path / "compare/summary.md").read_text()
    assert (tmp_path / "compare/roots.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore:.*trials failed")
def test_a_failed_trial_fails_the_command_but_stops_no_experiment(tmp_path, monkeypatch, capsys):
    for name in EXPERIMENTS:
        stand_in(monkeypatch, name, {"clay2020": [4, -1], "clay2021": [-1]}.get(name, [4]))
    assert main(["all", "--quick", "--workers=0", f"--out={tmp_path}"]) == 1
    assert capsys.readouterr().err.endswith("failed: clay2020, clay2021\n")
    assert len(list(tmp_path.glob("*/results.csv"))) == len(EXPERIMENTS)
    failures = pd.read_csv(tmp_path / "clay2020/results.csv")["failure"]
    assert failures.fillna("").tolist() == ["", "ZeroDivisionError: division by zero"]


@pytest.mark.parametrize("option", ["--repeats=0", "--workers=-1", f"--out={__file__}"])
def test_bad_options_are_refused(option, tmp_path, monkeypatch, capsys):
    stand_in(monkeypatch, "compare", [4])
    assert main(["compare", "--workers=0", f"--out={tmp_path}", option]) == 2
    assert capsys.readouterr().err.startswith("error: ")


@pytest.mark.parametrize(
    ("estimator", "law", "truth"),
    [
        (intervals.mean, lambda random, size: random.normal(3, 2, size), 3),
        (intervals.geometric_mean, lambda random, size: random.lognormal(1, 1, size), np.e),
        (intervals.median, lambda random, size: random.exponential(1, size), np.log(2)),
        (intervals.share, lambda random, size: random.random(size) < 0.3, 0.3),
    ],
)
def test_intervals_cover_the_truth_95_times_in_100(estimator, law, truth):
    # With 17 values the discrete intervals too are within a point of 95%.
    samples = law(np.random.default_rng(0), (1000, 17))
    covered = np.mean([low <= truth <= high for _, low, high in map(estimator, samples)])
    assert covered == pytest.approx(0.95, abs=0.01 + 3 * np.sqrt(0.95 * 0.05 / len(samples)))


def test_one_trial_has_no_interval():
    assert f"{intervals.mean([2, np.nan]):.1f}" == "2.0"
    assert f"{intervals.median([1, 2, 7]):.0f}" == "2 (1 to 7)"
