"""`calibrate` and `track --learn`, on a model that has an exact likelihood."""

from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pytest
import torch

import ppl_abm
from inference import ApproximationWarning, Gaussian, Likelihood
from inference.calibration import offline
from ppl_abm import InputError, Scene
from ppl_abm.cli import main
from ppl_abm.models import Concourse
from ppl_abm.models.parameters import with_values
from ppl_abm.sensors.positions import PositionSensor
from tests.support.shared_toys import NOISE, exact
from tests.support.shortcuts import tables_only
from tests.support.tethered import MODEL, Tethered

SMALL = {"model": MODEL, "chains": 2, "draws": 40}


class Blurry(Tethered):
    def sensor(self):
        return Own(self.scene.sensor, self.keep)


class Own(PositionSensor):
    def __init__(self, settings, noise):
        super().__init__(settings)
        self.noise = noise

    def distribution(self, state):
        return Gaussian(state.position, self.noise)


def scene(**parameters):
    return Scene(model="custom", parameters=parameters)


@pytest.fixture(scope="module")
def tracks():
    made = ppl_abm.simulate(MODEL, scene=scene(keep=0.7), agents=6, steps=11, every=1)
    return made.observations


def kalman(tracks, keep, noise=NOISE):
    rows = [rows[["x", "y"]].to_numpy().flatten() for _, rows in tracks.groupby("time")]
    readings = [type("Read", (), {"values": torch.tensor(each)}) for each in rows]
    return exact(readings, keep, 0.8, noise)


def test_the_sensors_noise_has_its_exact_likelihood(tracks):
    values = {"keep": [0.3, 0.7, 0.7], "noise": [0.5, 0.1, 1.5]}
    function = ppl_abm.log_likelihood(tracks, model=MODEL, scene=scene(unused=0), learn=["noise"])
    assert function(values).numpy() == pytest.approx(kalman(tracks, **values), abs=1e-4)


def test_a_sensor_may_be_built_from_a_parameter(tracks):
    function = ppl_abm.log_likelihood(tracks, model=Blurry, scene=scene(unused=0))
    keep = [0.3, 0.7]
    assert function({"keep": keep}).numpy() == pytest.approx(kalman(tracks, keep, keep), abs=1e-4)


def test_a_learned_parameter_of_concourse_acts_as_it_does_in_a_scene():
    hall = Concourse.example_scene()
    made = ppl_abm.simulate("concourse", agents=2, steps=7).observations
    values = {"heading_bias": 2.0, "behaviours.walking.memory": 1.0, "noise": 0.3}
    # Whether hypotheses share their points is decided on trial values, which differ here.
    likelihood = partial(ppl_abm.log_likelihood, made, settings={"sharing": False})
    free = likelihood(scene=hall, learn=list(values))
    banked = free({name: [value, 2 * value] for name, value in values.items()})
    fixed = with_values(hall, Concourse(hall), values)
    alone = likelihood(scene=fixed, learn=["avoidance"])({"avoidance": [1.0]})
    assert float(banked[0]) == pytest.approx(float(alone), abs=1e-6)


@tables_only
def test_online_learning_finds_a_noise_far_from_the_stated_one(tracks, tmp_path):
    nobody = pd.DataFrame({"time": [-1.0]})
    options = {"scene": scene(keep=0.7, unused=0), "learn": ["noise"], "settings": {"values": 32}}
    run = ppl_abm.track(pd.concat([nobody, tracks]), tmp_path, model=MODEL, noise=0.1, **options)
    last = run.parameters().iloc[-1]
    assert last["low"] < NOISE < last["high"] and run.record["restarts"] == 0


def test_it_writes_a_posterior_a_scene_and_a_report(tracks, tmp_path):
    found = ppl_abm.calibrate(tracks, tmp_path, **SMALL)
    assert list(az.summary(found).index) == ["keep", "unused"]
    stored = az.from_netcdf(tmp_path / "posterior.nc")["posterior"]["keep"].values
    written = ppl_abm.read_scene(tmp_path / "scene.toml")
    assert written.parameters["keep"] == pytest.approx(np.median(stored), abs=0.01)
    assert (written.draws.values["keep"] == stored.flatten()).all()
    assert "The data did not identify unused:" in (tmp_path / "report.html").read_text()
    run = ppl_abm.track(tracks, tmp_path / "run", scene=tmp_path / "scene.toml", model=MODEL)
    assert run.parameters().empty and (run.scene().draws.values["keep"] == stored.flatten()).all()


def test_a_doubt_is_warned_of_once_and_comes_first_on_the_page(tracks, tmp_path, monkeypatch):
    monkeypatch.setattr(offline, "MOST_STAGES", 1)
    with pytest.warns(ApproximationWarning, match="keep, unused .* stages ran out") as caught:
        ppl_abm.calibrate(tracks, tmp_path, model=MODEL, chains=1)
    assert sum("stages ran out" in str(each.message) for each in caught) == 1
    page = (tmp_path / "report.html").read_text()
    assert page.index("stages ran out") < page.index("The data did not identify")
    assert "stages ran out" in az.from_netcdf(tmp_path / "posterior.nc")["posterior"].approximations


def test_a_stop_loses_no_finished_stage(tracks, tmp_path, monkeypatch):
    passes, of_bank = [], Likelihood.of_bank

    def counted(self, values):
        passes.append(values)
        if len(passes) == 2:
            raise KeyboardInterrupt
        return of_bank(self, values)

    whole = ppl_abm.calibrate(tracks, **SMALL)
    monkeypatch.setattr(Likelihood, "of_bank", counted)
    with pytest.raises(KeyboardInterrupt):
        ppl_abm.calibrate(tracks, tmp_path, **SMALL)
    resumed = ppl_abm.calibrate(tracks, tmp_path, **SMALL)
    assert (
        len(passes) == int(whole["sample_stats"]["stages"].max()) + 1 + 2
    )  # and two of replicates
    assert (resumed["posterior"]["keep"] == whole["posterior"]["keep"]).all()
    assert not (tmp_path / "unfinished-stages.npz").exists()


def test_a_stopped_calibration_does_not_pass_for_the_one_before(tracks, tmp_path, monkeypatch):
    def kill(*_, **__):
        raise SystemExit

    ppl_abm.calibrate(tracks, tmp_path, **SMALL)
    assert not (note := tmp_path / "calibration-unfinished.txt").exists()
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Likelihood, "of_bank", kill)
        ppl_abm.calibrate(tracks, tmp_path, **SMALL, seed=1)
    assert "Repeat the same command" in note.read_text()
    with pytest.warns(ppl_abm.InputWarning, match="calibrate has not finished there; repeat"):
        ppl_abm.read_scene(tmp_path / "scene.toml")


def test_workers_give_the_same_draws(tracks):
    here, apart = (ppl_abm.calibrate(tracks, **SMALL, workers=count) for count in (0, 1))
    assert (here["posterior"]["keep"] == apart["posterior"]["keep"]).all()


def test_track_learns_online_and_resumes(tracks, tmp_path):
    options = {"model": MODEL, "forecast": [2], "settings": {"values": 64, "window": 6}}
    whole = ppl_abm.track(tracks, tmp_path / "whole", **options)
    ppl_abm.track(tracks[tracks["time"] < 5], tmp_path / "parts", **options)
    parts = ppl_abm.track(tracks, tmp_path / "parts", **options, resume=True)
    for table in ("parameters", "forecasts", "occupancy_forecasts"):
        pd.testing.assert_frame_equal(getattr(whole, table)(), getattr(parts, table)())
    grid = np.linspace(0, 1, 201)
    mean = np.average(grid, weights=np.exp(kalman(tracks, grid)))
    last = whole.parameters().query("parameter == 'keep'").iloc[-1]
    assert last["mean"] == pytest.approx(mean, abs=0.5 * last["sd"])
    assert whole.to_datatree()["posterior"]["keep"].shape == (1, 100)
    assert "Shared parameters" in ppl_abm.write_report(whole).read_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": MODEL, "learn": ["kep"]}, "did you mean 'keep'"),
        ({"model": MODEL, "scene": scene(keep=0.5, unused=0)}, "nothing to learn"),
        ({"model": "concourse"}, "nothing to learn"),
    ],
)
def test_bad_input_is_refused(tracks, options, cause):
    with pytest.raises(InputError, match=cause):
        ppl_abm.calibrate(tracks, **options)


def test_the_command_refuses_with_status_2(tracks, tmp_path, capsys):
    tracks.to_csv(named := tmp_path / "tracks.csv", index=False)
    tracks.drop(columns="id").to_csv(unnamed := tmp_path / "detections.csv", index=False)
    ppl_abm.write_scene(scene(keep=2.0), tmp_path / "scene.toml")
    for arguments, cause in (
        ([unnamed], "calibrate on tracks"),
        ([named, "--scene", tmp_path / "scene.toml"], "outside the support"),
        ([named, "--method", "enkf"], "no sound evidence"),
    ):
        with pytest.raises(SystemExit) as stopped:
            main(
                ["calibrate", *map(str, arguments), "--model", MODEL, "--out", str(tmp_path / "o")]
            )
        assert stopped.value.code == 2 and cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("cause", "columns"),
    [
        ("has detections: .*evidence.*; calibrate on tracks", {"x": 1.0, "y": 2.0}),
        ("the scene has no zones", {"sensor": "hall", "count": 3}),
        ("needs at least 16 reports", {"gate": "main", "in": 3, "out": 2}),
    ],
)
def test_readings_that_can_teach_nothing_are_refused_with_the_cause(cause, columns):
    readings = pd.DataFrame({"time": [0, 60, 120], **columns})
    for function in (ppl_abm.calibrate, ppl_abm.log_likelihood):
        with pytest.raises(InputError, match=cause):
            function(readings, model=MODEL)
