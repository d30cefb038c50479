import hashlib

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from ppl_abm import InputWarning, score, simulate, track
from tests.support.runs import run_on, walker
from tests.support.shortcuts import tables_only

TABLES = ("estimates.csv", "forecasts.csv", "occupancy.csv")


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("model", ["concourse", "grand-central", "station"])
@tables_only
def test_cutting_the_input_short_leaves_earlier_rows_unchanged(model, joint, tmp_path):
    steps, horizon = {"concourse": (10, 1.6), "grand-central": (40, 0.2), "station": (40, 2)}[model]
    crowd = simulate(model, agents=12, steps=steps)
    readings = crowd.observations
    cut = readings["time"].median()
    # One person falls silent, and only a later reading shows that they had not left.
    readings = readings[(readings["id"] != "0") | ~readings["time"].between(0.7 * cut, cut)]
    options = {"scene": crowd.scene, "particles": 64, "joint": joint, "forecast": [horizon]}
    whole = run_on(readings, tmp_path / "whole", **options).folder
    short = run_on(readings[readings["time"] <= cut], tmp_path / "short", **options).folder
    for name in TABLES:
        header, *lines = (whole / name).read_text().splitlines()
        earlier = [line for line in lines if float(line.split(",")[0]) <= cut]
        assert 0 < len(earlier) < len(lines)
        assert (short / name).read_text().splitlines() == [header, *earlier]


def test_the_tables_have_the_promised_columns_and_rows(hall_run):
    headers = [(hall_run.folder / name).read_text().split("\n")[0] for name in TABLES]
    assert headers == [
        "time,id,present,x,y,sd_x,sd_y,corr,exit,exit_probability,exit_x,exit_y,behaviour",
        "time,id,horizon,x,y,sd_x,sd_y,corr",
        "time,place,mean,low,high",
    ]
    estimates, forecasts, readings = (
        table.set_index(["time", "id"])
        for table in (hall_run.estimates(), hall_run.forecasts(), hall_run.readings())
    )
    assert readings.index.isin(estimates.index).all()
    assert (estimates.drop(readings.index)["present"] > 0.5).all()
    assert forecasts.index.equals(estimates.index)
    assert np.isfinite(forecasts.to_numpy()).all()
    assert set(estimates["exit"]) <= {"street", "platform-1", "platform-2", "metro", "shops"}


def test_the_record_has_the_settings_and_a_hash_of_the_input(hall, hall_run):
    digest = hashlib.sha256((hall / "observations.csv").read_bytes()).hexdigest()
    record = hall_run.record
    assert record["inputs"]["readings"]["sha256"] == digest
    assert (record["format_version"], record["seed"], record["settings"]["chains"]) == (1, 0, 2)


def test_on_its_own_simulation_the_filter_beats_the_sensor_and_is_calibrated(hall, hall_run):
    scores = score(hall_run, hall / "truth.csv")
    assert scores["now"]["error"] < 0.8 * scores["sensor"]["error"]
    # A person's errors stay alike for about three readings.
    standard_error = np.sqrt(0.9 * 0.1 / (scores["now"]["rows"] / 3))
    assert scores["now"]["coverage_90"] == pytest.approx(0.9, abs=3.3 * standard_error)


def test_occupancy_intervals_hold_the_true_count(hall, hall_run):
    truth = pd.read_csv(hall / "truth.csv")
    true = (truth["x"].between(15, 26) & truth["y"].between(7, 17)).groupby(truth["time"]).sum()
    kiosk = hall_run.occupancy().query("place == 'kiosk'").set_index("time")
    assert true.max() > 2
    assert true.between(kiosk["low"], kiosk["high"]).mean() >= 0.9
    assert (kiosk["high"] - kiosk["low"]).mean() < 1.5


@pytest.mark.parametrize("opened", ["by us", "by ArviZ"])
def test_arviz_summarises_and_plots_the_run(hall_run, opened):
    data = hall_run.to_arviz() if opened == "by us" else az.from_netcdf(hall_run.folder / "run.nc")
    speeds = az.summary(data, var_names=["speed"])
    assert speeds["mean"].between(0.5, 2.5).all()
    assert np.isfinite(speeds["r_hat"]).all()
    rows = data["posterior"]["row"].to_numpy()[:3].tolist()
    az.plot_forest(data, var_names=["speed"], coords={"row": rows})
    assert plt.gcf().axes
    plt.close("all")


@pytest.mark.parametrize("observed", [0.5, 0.1])
def test_people_who_are_never_read_are_followed_from_what_is_known(observed, tmp_path):
    simulate("station", tmp_path, agents=10, steps=100, observed=observed)
    run = track(
        tmp_path / "observations.csv",
        tmp_path / "run",
        scene=tmp_path / "scene.toml",
        known=tmp_path / "agents.csv",
        particles=100,
    )
    assert run.readings()["id"].nunique() == 10 * observed
    assert run.estimates()["id"].nunique() == 10
    assert score(run, tmp_path / "truth.csv")["unobserved"]["coverage_90"] > 0.7


@tables_only
def test_a_clock_far_from_zero_and_a_night_without_readings_change_nothing(tmp_path):
    times = np.arange(12.0)
    near = run_on(walker("a", times), tmp_path / "near").estimates()
    shifted = [(time + 1.7e9, *rest) for time, *rest in walker("a", times)]
    far = run_on([*shifted, (1.8e9, "b", 0, 0)], tmp_path / "far").estimates()
    assert np.allclose(far[["x", "y"]][:-1], near[["x", "y"]])
    assert far["id"].iloc[-1] == "b"


@tables_only
def test_the_particle_explosion_is_gone(tmp_path):
    simulate("station", tmp_path, agents=40, every=100, noise=1, steps=300)

    def error(**options):
        files = {"scene": tmp_path / "scene.toml", "known": tmp_path / "agents.csv"}
        run = track(tmp_path / "observations.csv", tmp_path, **files, **options, overwrite=True)
        scores = score(run, tmp_path / "truth.csv")
        return scores["now"]["error"] / scores["sensor"]["error"]

    assert error(particles=100) < 0.8
    assert error(particles=1000, joint=True) > 1


def test_with_nobody_read_the_model_runs_alone(tmp_path):
    crowd = simulate("station", tmp_path, agents=3, steps=50, observed=0)
    with pytest.warns(InputWarning) as caught:
        known = tmp_path / "agents.csv"
        run = track(tmp_path / "observations.csv", tmp_path, scene=crowd.scene, known=known)
    assert any("the model runs alone" in str(warning.message) for warning in caught)
    assert score(run, tmp_path / "truth.csv")["unobserved"]["error"] < 2


@tables_only
def test_all_that_a_simulation_wrote_can_be_known_even_of_those_who_turned_back(hall, tmp_path):
    agents = pd.read_csv(hall / "agents.csv", dtype={"id": str})
    assert (agents["entry"] == agents["exit"]).any()
    files = {"scene": hall / "scene.toml", "known": hall / "agents.csv"}
    exits = track(hall / "observations.csv", tmp_path, **files).estimates().groupby("id")["exit"]
    assert exits.unique().map(list).to_dict() == {a.id: [a.exit] for a in agents.itertuples()}


@tables_only
def test_sparse_precise_readings_are_not_made_worse(tmp_path):
    crowd = simulate("concourse", tmp_path, agents=80, noise=0.1, every=8)
    run = track(tmp_path / "observations.csv", tmp_path, scene=crowd.scene)
    scores = score(run, tmp_path / "truth.csv")
    assert scores["now"]["error"] < 1.07 * scores["sensor"]["error"]


MISFITS = {
    "off the scene's floor": lambda rows: rows.assign(x=rows["x"] + 100),
    "in metres and seconds": lambda rows: rows.assign(time=rows["time"] * 25),
    "common clock": lambda rows: rows.assign(time=rows["time"] + rows["id"] / 1000),
    "do the clocks agree": lambda rows: rows.assign(time=rows["time"] + 1.7e9),
}


@pytest.mark.parametrize(("warning", "change"), MISFITS.items(), ids=MISFITS)
def test_readings_that_do_not_fit_draw_a_warning(warning, change, hall, tmp_path, monkeypatch):
    # Each is given before the first update, so none is needed.
    monkeypatch.setattr("ppl_abm.runs.loop.start", lambda *_: 1 / 0)
    rows = change(pd.read_csv(hall / "observations.csv").query("time < 25"))
    (tmp_path / "known.csv").write_text("id,entry_time\n0,0\n")
    with pytest.warns(InputWarning) as caught, pytest.raises(ZeroDivisionError):
        run_on(
            rows, tmp_path, scene=hall / "scene.toml", known=tmp_path / "known.csv", particles=32
        )
    assert any(warning in str(each.message) for each in caught)


@tables_only
def test_a_joint_filter_that_has_lost_the_crowd_says_so(hall, tmp_path):
    early = pd.read_csv(hall / "observations.csv").query("time < 16")
    with pytest.warns(InputWarning, match="far from their readings"):
        track(early, tmp_path, joint=True, particles=8)


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "ukf"),
        ({"particles": 8}, "smc"),
        ({"joint": True}, "smc"),
        ({"model": "station"}, "smc"),
    ],
)
@tables_only
def test_the_default_method_suits_the_model_and_the_options(options, method, tmp_path):
    assert (
        run_on(walker("a", range(2), 5), tmp_path, **options).record["settings"]["method"] == method
    )


@tables_only
def test_a_crowd_that_arrives_in_batches_is_the_same_crowd(tmp_path, monkeypatch):
    rows = [row for n in range(5) for row in walker(str(n), range(2), 10.0 * n)]
    whole = run_on(rows, tmp_path / "whole").estimates()
    monkeypatch.setattr("inference.kalman.ukf.ARRIVALS_AT_ONCE", 2)
    pd.testing.assert_frame_equal(run_on(rows, tmp_path / "batches").estimates(), whole)
