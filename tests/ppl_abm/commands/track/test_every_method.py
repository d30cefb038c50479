"""Every shipped model and example under every method, and the awkward inputs under each."""

import numpy as np
import pandas as pd
import pytest

from inference import ModelError
from ppl_abm import InputWarning, read_scene, score, simulate, track
from ppl_abm.estimation.methods import METHODS
from tests.support.paths import ROOT
from tests.support.runs import run_on, walker

EXAMPLES = ROOT / "docs/examples"
MODELS = {
    **{name: name for name in ("station", "grand-central", "concourse")},
    "shoppers": f"{EXAMPLES}/shoppers.py:Shoppers",
    "luggage": f"{EXAMPLES}/luggage.py:Luggage",
    "camera": f"{EXAMPLES}/camera.py:Filmed",
}
GAUSSIAN = ["ukf", "enkf", "rjukf"]


@pytest.fixture(scope="module", params=MODELS.values(), ids=MODELS)
def simulated(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("crowd")
    simulate(
        request.param,
        folder,
        agents=3,
        steps=60 if ":" in request.param or request.param == "concourse" else 120,
    )
    return request.param, folder


@pytest.mark.parametrize("joint", [False, True], ids=["local", "joint"])
@pytest.mark.parametrize("method", METHODS["tracks"])
def test_each_pair_beats_the_sensor_or_is_refused_with_the_reason(
    simulated, method, joint, tmp_path
):
    model, folder = simulated
    options = {"scene": folder / "scene.toml", "model": model, "method": method, "joint": joint}
    options |= {"known": folder / "agents.csv", "forecast": [1]}
    if joint and method == "ukf" and read_scene(folder / "scene.toml").model == "concourse":
        with pytest.raises(ModelError, match="discrete site 'behaviour', which is not known"):
            track(folder / "observations.csv", tmp_path, **options)
        return
    if joint and method == "smc":
        options["particles"] = 2000
    run = track(folder / "observations.csv", tmp_path, **options)
    scores = score(run, folder / "truth.csv")
    # The paper's RJUKF holds one behaviour at a time, and is often wrong about it.
    allowed = 3 if joint and method == "rjukf" else 1
    assert scores["now"]["error"] < allowed * scores["sensor"]["error"]
    assert np.isfinite(run.forecasts().drop(columns="id").to_numpy()).all()
    assert {"posterior", "sample_stats", "observed_data"} <= set(run.to_datatree())


@pytest.mark.parametrize("joint", [False, True], ids=["local", "joint"])
@pytest.mark.parametrize("method", GAUSSIAN)
def test_cutting_the_input_short_leaves_earlier_rows_unchanged(method, joint, tmp_path):
    crowd = simulate("grand-central", tmp_path, agents=4, steps=100)
    crowd.agents[["id", "exit"]].to_csv(tmp_path / "known.csv", index=False)
    options = {
        "scene": crowd.scene,
        "method": method,
        "joint": joint,
        "known": tmp_path / "known.csv",
    }
    whole = run_on(crowd.observations, tmp_path / "whole", **options).estimates()
    short = run_on(crowd.observations.query("time < 3"), tmp_path / "short", **options).estimates()
    assert short.equals(whole.query("time < 3"))


@pytest.mark.parametrize("method", METHODS["tracks"])
def test_the_population_goes_from_none_to_three_to_one_to_none(method, tmp_path):
    times = np.arange(0, 48, 0.8).round(1)
    nobody = [(time, "", "", "") for time in (*times[:3], *times[40:])]
    three = walker("a", times[3:40]) + walker("b", times[3:15], 5) + walker("c", times[3:15], 10)
    with pytest.warns(InputWarning, match="skipped 23 row"):
        estimates = run_on(nobody + three, tmp_path, method=method).estimates()
    people = estimates.groupby("time").size().reindex(times, fill_value=0)
    assert people.iloc[[2, 3, 14, 20, 39, 45, 59]].tolist() == [0, 3, 3, 1, 1, 0, 0]


@pytest.mark.parametrize("method", METHODS["tracks"])
@pytest.mark.parametrize("model", ["concourse", "grand-central", "open floor"])
def test_one_wild_reading_disturbs_nobody_for_long(model, method, tmp_path):
    simulated = "concourse" if model == "open floor" else model
    crowd = simulate(simulated, agents=6, steps=40 if simulated == "concourse" else 200, seed=2)
    readings = crowd.observations.copy()
    wild = readings[readings["id"] == "0"].iloc[12]
    readings.loc[wild.name, "x"] += 100
    scene = None if model == "open floor" else crowd.scene
    estimates = run_on(readings, tmp_path, scene=scene, method=method).estimates()
    rows = estimates.merge(crowd.truth, on=["time", "id"], suffixes=("", "_true"))
    miss = np.hypot(rows["x"] - rows["x_true"], rows["y"] - rows["y_true"])
    excused = (rows["id"] == "0") & (rows["time"] == wild["time"]) & (scene is not None)
    assert np.isfinite(estimates[["x", "y", "sd_x", "sd_y", "corr"]].to_numpy()).all()
    assert miss[~excused].max() < 2.5


@pytest.mark.parametrize("method", METHODS["tracks"])
def test_someone_unseen_for_a_while_is_picked_up_again(method, tmp_path):
    times = np.arange(0, 32, 0.8).round(1)
    rows = walker("steady", times) + walker("hidden", [*times[:15], *times[25:]], y=5)
    estimates = run_on(rows, tmp_path, method=method).estimates()
    hidden = estimates.query("id == 'hidden'").set_index("time")
    assert hidden.loc[times[15], "sd_x"] > hidden.loc[times[14], "sd_x"]
    assert (hidden.loc[times[25:], "x"] - 1.2 * times[25:]).abs().max() < 0.7


@pytest.mark.parametrize("method", GAUSSIAN)
def test_a_speed_that_is_not_known_is_estimated(method, tmp_path):
    crowd = simulate("station", tmp_path, agents=1, steps=150, seed=3)
    run = track(tmp_path / "observations.csv", tmp_path, scene=crowd.scene, method=method)
    speed = run.to_datatree()["posterior"]["speed"].isel(row=-1)
    assert float(speed.std()) < 0.03
    assert abs(float(speed.mean()) - crowd.agents["speed"][0]) < 3.3 * float(speed.std())


@pytest.mark.parametrize("method", ["smc", "ukf"])
def test_smoothing_has_its_own_file_and_changes_no_online_one(method, hall, tmp_path):
    rows = pd.read_csv(hall / "observations.csv").query("time < 30")
    options = {"scene": hall / "scene.toml", "method": method}
    online = run_on(rows, tmp_path / "online", **options)
    lagged = run_on(rows, tmp_path / "lagged", lag=3, **options)
    assert lagged.estimates().equals(online.estimates())
    assert not (online.folder / "smoothed.csv").exists()
    scores = score(lagged, hall / "truth.csv")
    assert scores["smoothed"]["rows"] == len(rows)
    assert scores["smoothed"]["error"] < 0.85 * scores["now"]["error"]


@pytest.mark.parametrize("method", GAUSSIAN)
def test_a_joint_kalman_filter_treats_a_wild_reading_as_a_missing_one(method, tmp_path):
    crowd = simulate("station", tmp_path, agents=4, steps=60, seed=1)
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
    run = track(hall / "observations.csv", tmp_path, **options)
    assert run.to_datatree()["posterior"]["speed"].max() < 4
