"""Forecasts of numbers from tracks and detections, against crowds whose law is known."""

import math

import numpy as np
import pandas as pd
import pytest

from experiments.benchmarks.what_if import room
from inference import ArrivalProcess
from ppl_abm import Run, score, track, write_report
from ppl_abm.estimation import hindsight, numbers
from tests.support.shortcuts import tables_only
from tests.support.stayers import HAZARD, SCENE, Stayers, standing

pytestmark = pytest.mark.filterwarnings("ignore:.*the median speed")

HORIZON = 10.0


def forecasts(readings, folder, **options):
    options = {"scene": SCENE, "model": Stayers, "forecast": [HORIZON], "method": "ukf", **options}
    rows = track(readings, folder, **options).occupancy_forecasts()
    return rows.set_index(["place", "time"]).sort_index()


@tables_only
def test_those_who_will_have_left_are_not_counted(tmp_path):
    first = forecasts(standing([0] * 100, [9] * 100, 1), tmp_path).loc["west", 0]
    assert first["mean"] == pytest.approx(100 * math.exp(-HAZARD * HORIZON), abs=0.01)
    # The binomial's own quantiles are 53 and 69.
    assert (first["low"], first["high"]) == pytest.approx((53, 69), abs=1)


def steady_crowds_error(folder):
    """Two come each second, with stays spread evenly over their law. They add 15.7 in all."""
    people, kept = np.arange(80), math.exp(-HAZARD * HORIZON)
    readings = standing(people / 2, -np.log((0.5 + people * 0.618034) % 1) / HAZARD, 40)
    ahead = forecasts(readings, folder)["mean"]
    now = Run(folder).occupancy().query("place == 'floor'").set_index("time")["mean"]
    exact = now * kept + 2 * (1 - kept) / HAZARD
    return (ahead["floor"] - exact).loc[10:].abs().max(), ahead["east"].iloc[-1]


@tables_only
def test_arrivals_are_counted_at_the_rate_and_the_gate_that_the_run_has_shown(tmp_path):
    error, at_the_unused_gate = steady_crowds_error(tmp_path)
    assert error < 2.5
    assert at_the_unused_gate < 2  # by the scene's shares, it would be 7.9


@tables_only
def test_that_check_fails_a_forecast_with_no_arrivals(tmp_path, monkeypatch):
    monkeypatch.setattr(ArrivalProcess, "learn", lambda *_: [])
    assert steady_crowds_error(tmp_path)[0] > 10


@tables_only
def test_a_model_that_is_wrong_about_leaving_is_corrected(tmp_path):
    """Here nobody ever leaves, where the model expects 8 of the 20 to."""
    ahead = forecasts(standing([0] * 20, [999] * 20, 100), tmp_path, scene=None).loc["floor"]
    assert ahead["mean"].iloc[0] == pytest.approx(12.1, abs=0.1)
    assert ahead["mean"].iloc[-1] == pytest.approx(20, abs=1)


@pytest.mark.parametrize("columns", [["time", "id", "x", "y"], ["time", "x", "y"]])
@tables_only
def test_no_row_depends_on_a_later_reading_or_on_a_stop(columns, hall, tmp_path):
    readings = pd.read_csv(hall / "observations.csv").query("time < 16")[columns]
    options = {"scene": hall / "scene.toml", "forecast": [2.4, 4.0]}
    whole = track(readings, tmp_path / "whole", **options).occupancy_forecasts()
    early = track(readings.query("time < 9"), tmp_path / "cut", **options).occupancy_forecasts()
    assert set(early["place"]) == {"floor", "kiosk", "platforms"}
    assert early.equals(whole.query("time < 9"))
    assert (
        track(readings, tmp_path / "cut", **options, resume=True)
        .occupancy_forecasts()
        .equals(whole)
    )


@tables_only
def test_a_queue_drains_at_its_doors_capacity(tmp_path, monkeypatch):
    spots = [(11.6 - 0.5 * (n // 7), 1.5 + 0.5 * (n % 7)) for n in range(49)]
    readings = pd.DataFrame(spots, columns=["x", "y"]).assign(time=0, id=range(49))
    parameters = {"arrival_rate": 1e-6, "gate_capacity": 2.0}
    scene = room("south").model_copy(update={"parameters": parameters})
    options = {"scene": scene, "model": None, "forecast": [16], "overwrite": True}

    def leaving_a_second():
        ahead = forecasts(readings, tmp_path, **options)["mean"]["floor", 0]
        return (49 - ahead) / 16

    assert 1.5 < leaving_a_second() < 2.3
    monkeypatch.setattr(numbers, "JAM_PEOPLE", 99)
    assert leaving_a_second() < 1.5


def test_they_are_scored_and_shown(hall, hall_run):
    scores = score(hall_run, hall / "truth.csv")["numbers_in_4.8_s"]
    assert 0 < scores["error"] < 1.5
    assert scores["coverage_90"] > 0.85
    assert (
        'id="place-horizon"'
        in write_report(hall_run, hall_run.folder.parent / "n.html").read_text()
    )


def test_few_forecasts_wait_however_long_the_horizon():
    past = hindsight.Hindsight.blank(1)
    now = numbers.Numbers(["floor"], *np.ones((3, 1)))
    for time in range(2000):
        past = past.after(time, now, 1.0).awaiting(900.0, *np.ones((5, 1)))
    assert 0 < len(past.pending) <= hindsight.MOST_PENDING + 1
