"""What commit 5e200f8 promised: its names, its manual, and the files that it stored."""

import json
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

from ppl_abm import Run, read_scene, simulate, sweep, write_report
from ppl_abm.cli import main
from tests.release import surface
from tests.release.make import RUNS, track_arguments, trial
from tests.support.manual import run_blocks

STORED = Path(__file__).with_name("stored")
SURFACE, MANUAL = (json.loads((STORED / f"{n}.json").read_text()) for n in ("surface", "manual"))


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


def broken_calls(then, now):
    """The ways in which a call that suited the arguments `then` could fail or change `now`."""
    by_name = {name: (kind, default) for name, kind, default in now}
    for place, (name, kind, default) in enumerate(then):
        if kind.startswith("VAR"):
            continue
        if name not in by_name:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and now[place : place + 1] != [[name, kind, by_name[name][1]]]:
            yield f"{name} has moved"
        elif default not in ("required", by_name[name][1]):
            yield f"{name} has another default"
    for name, kind, default in now:
        if (
            default == "required"
            and not kind.startswith("VAR")
            and name not in [n[0] for n in then]
        ):
            yield f"{name} is new, and required"


def test_every_released_name_takes_the_arguments_that_it_took():
    now = surface.names()
    assert sorted(SURFACE["names"].keys() - now.keys()) == []
    faults = {name: list(broken_calls(then, now[name])) for name, then in SURFACE["names"].items()}
    assert {name: found for name, found in faults.items() if found} == {}


def test_that_check_sees_each_kind_of_break():
    one, two = (["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "POSITIONAL_OR_KEYWORD", "2"])
    for now in ([two], [two, one], [[*one[:2], "3"]], [one, [*two[:2], "required"]]):
        assert list(broken_calls([one], now))
    assert not list(broken_calls([one], [one, two]))


def test_every_released_command_has_its_flags():
    now = surface.commands()
    for command, flags in SURFACE["commands"].items():
        assert set(flags) <= set(now[command])


@pytest.mark.parametrize("page", [page for page in MANUAL["pages"] if page != "README.md"])
def test_the_released_manual_runs_unchanged(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in MANUAL["files"].items():
        Path(name).write_text(text)
    run_blocks(MANUAL["pages"][page])
    plt.close("all")


def test_a_fitted_scene_opens_with_its_fields(stored):
    scene = read_scene("site.toml")
    assert list(scene.fields.flows) == [gate.name for gate in scene.exits]
    assert len(simulate("concourse", scene=scene, agents=2, steps=9).truth) > 5


@pytest.mark.parametrize("name", RUNS)
def test_an_unfinished_run_opens_and_resumes_with_its_rows_unchanged(name, stored):
    folder = Path(name, "run")
    if name != "killed":
        assert not Run(folder).record["complete"]
        assert len(Run(folder).occupancy())
        assert "<canvas" in write_report(folder).read_text()
    before = {path: path.read_bytes() for path in folder.glob("*.csv")}
    if name == "killed":  # rows after its checkpoint, at time 15, are worked out again
        before = {path: text.split(b"\n20.0,")[0] for path, text in before.items()}
    if name == "tracks":  # the last times were smoothed without the later readings
        before[folder / "smoothed.csv"] = b"\n".join(before[folder / "smoothed.csv"].split()[:3])

    with pytest.raises(SystemExit) as stop:
        main([*track_arguments(name), "--resume"])
    assert stop.value.code == 0
    assert [path for path, text in before.items() if not path.read_bytes().startswith(text)] == []
    run, times = Run(folder), pd.read_csv(f"{name}/observations.csv")["time"]
    assert run.record["complete"]
    assert set(run.occupancy()["time"]) >= set(times)
    assert not run.occupancy().duplicated(["time", "place"]).any()
    assert run.to_datatree()["sample_stats"]["time"].max() == times.max()
    assert "<canvas" in write_report(folder).read_text()


def test_a_sweep_goes_on_from_its_finished_trials(stored):
    before = {path: path.stat().st_mtime_ns for path in Path("sweep/trials").iterdir()}
    results = sweep(trial, {"size": [1, 2, 3]}, "sweep", repeats=2, workers=0)
    assert results["doubled"].tolist() == [2, 4, 6] * 2
    assert len(before) == 4
    assert {path: path.stat().st_mtime_ns for path in before} == before
    assert len(list(Path("sweep/trials").iterdir())) == 6
