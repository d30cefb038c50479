"""Every shipped model and example under every method, and the awkward inputs under each."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from inference import ModelError
from ppl_abm import InputWarning, score, simulate, track
from ppl_abm.estimation.methods import METHODS
from ppl_abm.models import Concourse
from ppl_abm.models.concourse.defaults import USUAL_BEHAVIOURS
from ppl_abm.parallel.netcdf import tree_bytes
from tests.support.examples import MODELS
from tests.support.runs import run_on, walker
from tests.support.shortcuts import tables_only

IN_THE_HALL = ["concourse", "shoppers", "luggage", "camera"]
GAUSSIAN = ["ukf", "enkf", "rjukf"]
crowd_of = cache(simulate)  # for tests that leave it unchanged


def hall_of_walkers():
    """The example hall, where nobody ever does anything but walk."""
    hall, behaviours = Concourse.example_scene(), {}
    for name, usual in USUAL_BEHAVIOURS.items():
        behaviours[name] = usual.model_dump() | {"share": float(name == "walking"), "rates": {}}
    return hall.model_copy(update={"parameters": hall.parameters | {"behaviours": behaviours}})


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    @cache
    def folder_of(name, only_walking):
        folder = tmp_path_factory.mktemp("crowd")
        scene = hall_of_walkers() if only_walking else None
        steps = 14 if name in IN_THE_HALL else 50
        simulate(MODELS[name], folder, scene=scene, agents=4, steps=steps)
        return folder

    return folder_of


@pytest.mark.parametrize("joint", [False, True], ids=["local", "joint"])
@pytest.mark.parametrize("method", METHODS["tracks"])
@pytest.mark.parametrize("name", MODELS)
def test_each_pair_beats_the_sensor_or_is_refused_with_the_reason(
    simulated, name, method, joint, trees, tmp_path, monkeypatch
):
    monkeypatch.setattr("inference.filtering.recorder.PAST_TIMES", 3)  # each costs a forecast
    # The paper's RJUKF holds one guess of a behaviour and judges it by one reading, which is too
    # little to tell who has stopped. So it is given people who only walk.
    folder = simulated(name, name in IN_THE_HALL and joint and method == "rjukf")
    options = {"scene": folder / "scene.toml", "model": MODELS[name], "method": method}
    options |= {"joint": joint, "known": folder / "agents.csv"}
    options["forecast"] = [{"station": 1, "grand-central": 0.08}.get(name, 0.8)]
    if joint and method == "ukf" and name in IN_THE_HALL:
        with pytest.raises(ModelError, match="discrete site 'behaviour', which is not known"):
            track(folder / "observations.csv", tmp_path, **options)
        return
    if joint and method == "smc":
        options["particles"] = 2000
    run = track(folder / "observations.csv", tmp_path, **options)
    scores = score(run, folder / "truth.csv")
    assert scores["now"]["error"] < 0.9 * scores["sensor"]["error"]
    assert np.isfinite(run.forecasts().drop(columns="id").to_numpy()).all()
    assert {"posterior", "sample_stats", "observed_data"} <= set(trees[0])
    if name == "luggage":  # it has the most kinds of field, and writing is slow
        assert tree_bytes(trees[0]).startswith(b"\x89HDF")


@tables_only
def test_the_papers_rjukf_beats_the_sensor_by_jumping_to_exits_that_are_not_known(tmp_path):
    ratios = []
    for seed in range(4):
        folder = tmp_path / str(seed)
        crowd = simulate(
            "concourse", folder, scene=hall_of_walkers(), agents=4, steps=20, seed=seed
        )
        crowd.agents.drop(columns="exit").to_csv(known := folder / "known.csv", index=False)
        options = {"scene": crowd.scene, "known": known, "method": "rjukf", "joint": True}
        scores = score(track(crowd.observations, folder / "run", **options), folder / "truth.csv")
        ratios.append(scores["now"]["error"] / scores["sensor"]["error"])
    # The mean is 0.8, with a standard error of 0.07. Keeping the first guesses gives 1.5.
    assert np.mean(ratios) < 1


@pytest.mark.parametrize("joint", [False, True], ids=["local", "joint"])
@pytest.mark.parametrize("method", GAUSSIAN)
@tables_only
def test_cutting_the_input_short_leaves_earlier_rows_unchanged(method, joint, tmp_path):
    crowd = crowd_of("grand-central", agents=3, steps=50)
    crowd.agents[["id", "exit"]].to_csv(tmp_path / "known.csv", index=False)
    options = {
        "scene": crowd.scene,
        "method": method,
        "joint": joint,
        "known": tmp_path / "known.csv",
    }
    whole = run_on(crowd.observations, tmp_path / "whole", **options).estimates()
    short = run_on(
        crowd.observations.query("time < 1.5"), tmp_path / "short", **options
    ).estimates()
    assert short.equals(whole.query("time < 1.5"))


@pytest.mark.parametrize("method", METHODS["tracks"])
def test_the_population_goes_from_none_to_three_to_one_to_none(method, tmp_path):
    times = np.arange(0, 19, 0.8).round(1)
    nobody = [(time, "", "", "") for time in (*times[:3], *times[16:])]
    three = walker("a", times[3:16]) + walker("b", times[3:8], 5) + walker("c", times[3:8], 10)
    with pytest.warns(InputWarning, match="skipped 11 row"):
        estimates = run_on(nobody + three, tmp_path, method=method).estimates()
    people = estimates.groupby("time").size().reindex(times, fill_value=0)
    assert people.iloc[[2, 3, 7, 13, 15, 21, 23]].tolist() == [0, 3, 3, 1, 1, 0, 0]


@pytest.mark.filterwarnings("ignore:.*too fast for people on foot")
@pytest.mark.parametrize("method", METHODS["tracks"])
@pytest.mark.parametrize("model", ["concourse", "grand-central", "open floor"])
@tables_only
def test_one_wild_reading_disturbs_nobody_for_long(model, method, tmp_path):
    simulated = "concourse" if model == "open floor" else model
    crowd = crowd_of(simulated, agents=6, steps=15 if simulated == "concourse" else 70, seed=2)
    readings = crowd.observations.copy()
    wild = readings[readings["id"] == "0"].iloc[7]
    readings.loc[wild.name, "x"] += 100
    scene = None if model == "open floor" else crowd.scene
    estimates = run_on(readings, tmp_path, scene=scene, method=method).estimates()
    rows = estimates.merge(crowd.truth, on=["time", "id"], suffixes=("", "_true"))
    miss = np.hypot(rows["x"] - rows["x_true"], rows["y"] - rows["y_true"])
    excused = (rows["id"] == "0") & (rows["time"] == wild["time"]) & (scene is not None)
    assert np.isfinite(estimates[["x", "y", "sd_x", "sd_y", "corr"]].to_numpy()).all()
    assert miss[~excused].max() < 2.5


@pytest.mark.parametrize("method", METHODS["tracks"])
@tables_only
def test_someone_unseen_for_a_while_is_picked_up_again(method, tmp_path):
    times = np.arange(0, 17, 0.8).round(1)
    rows = walker("steady", times) + walker("hidden", [*times[:8], *times[18:]], y=5)
    estimates = run_on(rows, tmp_path, method=method).estimates()
    hidden = estimates.query("id == 'hidden'").set_index("time")
    assert hidden.loc[times[8], "sd_x"] > hidden.loc[times[7], "sd_x"]
    assert (hidden.loc[times[18:], "x"] - 1.2 * times[18:]).abs().max() < 0.7


@pytest.mark.parametrize("method", GAUSSIAN)
def test_a_speed_that_is_not_known_is_estimated(method, trees, tmp_path):
    crowd = simulate("station", tmp_path, agents=1, steps=150, seed=3)
    track(tmp_path / "observations.csv", tmp_path, scene=crowd.scene, method=method)
    speed = trees[0]["posterior"]["speed"].isel(row=-1)
    assert float(speed.std()) < 0.03
    assert abs(float(speed.mean()) - crowd.agents["speed"][0]) < 3.3 * float(speed.std())


@pytest.mark.parametrize("method", ["smc", "ukf"])
@tables_only
def test_smoothing_has_its_own_file_and_changes_no_online_one(method, hall, tmp_path):
    rows = pd.read_csv(hall / "observations.csv").query("time < 17")
    options = {"scene": hall / "scene.toml", "method": method}
    online = run_on(rows, tmp_path / "online", **options)
    lagged = run_on(rows, tmp_path / "lagged", lag=3, **options)
    assert lagged.estimates().equals(online.estimates())
    assert not (online.folder / "smoothed.csv").exists()
    scores = score(lagged, hall / "truth.csv")
    assert scores["smoothed"]["rows"] == len(rows)
    assert scores["smoothed"]["error"] < 0.85 * scores["now"]["error"]


@pytest.mark.parametrize("method", GAUSSIAN)
@tables_only
def test_a_joint_kalman_filter_treats_a_wild_reading_as_a_missing_one(method, tmp_path):
    crowd = simulate("station", tmp_path, agents=4, steps=40, seed=1)
    options = {"scene": crowd.scene, "known": tmp_path / "agents.csv", "joint": True}
    wild = crowd.observations.copy()
    wild.loc[20, "x"] += 100
    found, expected = (
        run_on(rows, tmp_path / name, method=method, **options).estimates()[["x", "y"]]
        for name, rows in (("wild", wild), ("missing", wild.drop(20)))
    )
    assert np.allclose(found, expected)


def test_inflation_does_not_blow_up_a_speed(hall, tmp_path):
    options = {"scene": hall / "scene.toml", "method": "enkf", "settings": {"inflation": 1.3}}
    run = track(pd.read_csv(hall / "observations.csv").query("time < 24"), tmp_path, **options)
    assert run.to_datatree()["posterior"]["speed"].max() < 4
