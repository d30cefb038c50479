"""What a release stored opens whole, and can be taken further."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

from ppl_abm import Run, read_scene, simulate, sweep, what_if, write_report, write_scene
from tests.release.make import command, trial
from tests.release.releases import HERE, RELEASES, document
from tests.support.shortcuts import read_trees_once

RUNS = [(release, name) for release in RELEASES for name in document(release, "commands")]
# The time of the first row that is worked out again, since it came after the last checkpoint.
REDONE = {"killed": b"\n20.0,"}


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Moves into a copy of what a release stored."""
    read_trees_once(monkeypatch)
    return lambda release: monkeypatch.chdir(shutil.copytree(HERE / release, tmp_path / release))


@pytest.mark.parametrize("release", RELEASES)
def test_a_fitted_scene_opens_with_its_fields_and_loses_nothing_when_saved(release, stored):
    stored(release)
    scene = read_scene("site.toml")
    assert list(scene.fields.flows) == [gate.name for gate in scene.exits]
    assert len(simulate("concourse", scene=scene, agents=2, steps=9).truth) > 5
    write_scene(scene, "again/site.toml")
    assert set(Path("site.toml").read_text().split("\n")) <= set(
        Path("again/site.toml").read_text().split("\n")
    )
    with np.load("site.fields.npz") as then, np.load("again/site.fields.npz") as now:
        assert all(np.array_equal(then[name], now[name]) for name in then)


def assert_opens_whole(folder):
    run = Run(folder)
    for name in run.record["tables"]:
        table, written = getattr(run, name.removesuffix(".csv"))(), pd.read_csv(folder / name)
        assert list(table.columns) == list(written.columns)
        numbers = table.select_dtypes("number").columns
        np.testing.assert_allclose(table[numbers], written[numbers].astype(float))
    assert len(run.occupancy())
    assert len(run.readings())
    assert run.to_datatree()["sample_stats"]["time"].max() == run.occupancy()["time"].max()
    assert "<canvas" in write_report(folder).read_text()


@pytest.mark.parametrize(("release", "name"), RUNS)
def test_a_run_opens_and_resumes_with_its_rows_unchanged(release, name, stored):
    stored(release)
    folder, times = Path(name, "run"), pd.read_csv(f"{name}/observations.csv")["time"]
    before = {path: path.read_bytes() for path in folder.glob("*.csv")}
    if name in REDONE:
        before = {path: text.split(REDONE[name])[0] for path, text in before.items()}
    else:
        assert_opens_whole(folder)
        assert Run(folder).occupancy()["time"].max() < times.max()
    if name == "tracks":  # the last times were smoothed without the later readings
        before[folder / "smoothed.csv"] = b"\n".join(before[folder / "smoothed.csv"].split()[:3])

    command(document(release, "commands")[name] + " --resume")
    assert [path for path, text in before.items() if not path.read_bytes().startswith(text)] == []
    run = Run(folder)
    assert run.record["complete"]
    assert set(run.occupancy()["time"]) >= set(times)
    assert not run.occupancy().duplicated(["time", "place"]).any()
    assert_opens_whole(folder)


@pytest.mark.parametrize("release", RELEASES)
def test_a_sweep_goes_on_from_its_finished_trials(release, stored):
    stored(release)
    before = {path: path.stat().st_mtime_ns for path in Path("sweep/trials").iterdir()}
    results = sweep(trial, {"size": [1, 2, 3]}, "sweep", repeats=2, workers=0)
    assert results["doubled"].tolist() == [2, 4, 6] * 2
    assert len(before) == 4
    assert {path: path.stat().st_mtime_ns for path in before} == before
    assert len(list(Path("sweep/trials").iterdir())) == 6


def test_learned_routes_open(stored):
    stored("deb7188")
    with np.load("first-day/run/learned-scene.routes.npz") as arrays:
        assert len(arrays["sums"])
        routes = read_scene("first-day/run/learned-scene.toml").routes
        np.testing.assert_array_equal(routes.sums, arrays["sums"])


def test_a_calibration_opens_and_its_draws_reach_a_what_if(stored):
    stored("deb7188")
    with xarray.open_datatree("calibration/posterior.nc", engine="h5netcdf") as tree:
        draws = tree["posterior"]["speed_median"].values.ravel()
    np.testing.assert_array_equal(
        read_scene("calibration/scene.toml").draws.values["speed_median"], draws
    )
    command("track tracks/observations.csv --scene calibration/scene.toml --out calibrated")
    what_if("calibrated", "ahead", 2, draws=20)
    assert "speed_median" in Path("ahead/report.html").read_text()


def test_a_what_if_is_asked_again_of_the_stored_run_and_replaces_its_own_files(stored):
    stored("deb7188")
    then = {name: pd.read_csv(f"what-if/{name}.csv") for name in ("occupancy", "summary")}
    files = sorted(Path("what-if").iterdir())
    answer = what_if("stopped/run", "what-if", 8, close=["stairs"], draws=20)
    files = sorted([*files, Path("what-if/difference.csv")])
    assert sorted(Path("what-if").iterdir()) == files  # none was kept as a stranger's
    for name, table in then.items():
        keys = table.columns[:3]
        assert list(getattr(answer, name).columns) == list(table.columns)
        assert getattr(answer, name)[keys].values.tolist() == table[keys].values.tolist()
