"""`track` on feeds with the faults that people report."""

import io

import pandas as pd
import pytest

from ppl_abm import InputWarning, ReadOptions, track
from tests.support.feeds import CASES
from tests.support.runs import tables_of

DOOR = {"scene": CASES / "door.toml", "particles": 64}


def floor(run):
    return run.occupancy().query("place == 'floor'").set_index("time")


def feed(name, lines=None):
    return io.BytesIO(b"".join((CASES / name).read_bytes().splitlines(keepends=True)[:lines]))


def test_a_first_estimate_is_wide_and_raises_no_alert_but_a_real_crowd_does(tmp_path):
    run = track(feed("clean_totals.csv", 12), tmp_path / "usual", **DOOR)
    assert floor(run)["low"][0] < 10 and floor(run)["high"][0] > 300 and run.alerts().empty
    totals = pd.read_csv(CASES / "clean_totals.csv", index_col=["time", "door"])[:12]
    crowded = track(5 * totals, tmp_path / "crowded", **DOOR).alerts()
    assert crowded["state"].iloc[0] == "over" and crowded["time"].iloc[0] <= 120


def test_a_total_that_reads_zero_once_changes_little_but_the_interval(tmp_path):
    with pytest.warns(InputWarning, match="at time 1500 the count of 'main in' falls"):
        run = track(feed("zero_blip.csv", 40), tmp_path, **DOOR)
    inside, width = floor(run)["mean"][1:], floor(run)["high"] - floor(run)["low"]
    assert inside.between(30, 70).all() and width[1560] > 1.3 * width[1440]
    assert run.alerts().empty and run.record["feed"]["mended"] == 4


def test_totals_that_are_reset_each_night_end_with_a_few_inside(tmp_path):
    with pytest.warns(InputWarning):
        assert floor(track(CASES / "daily_totals.csv", tmp_path))["mean"].iloc[-1] < 10


def test_doors_in_two_zones_agree_once_the_zone_is_given(tmp_path):
    run = track(
        feed("two_zones.csv"), tmp_path, read=ReadOptions(time_zone="Europe/Berlin"), **DOOR
    )
    assert floor(run)["mean"][1:].max() <= 68 and run.record["time_zone"] == "Europe/Berlin"


@pytest.mark.parametrize("idle", [0, 400])
def test_the_first_estimate_after_a_silent_night_holds_the_few_who_have_come(idle, tmp_path):
    rows = pd.read_csv(CASES / "night.csv")
    evening = [rows.query("time == 352").assign(time=360 + 8 * n, out=0) for n in range(idle)]
    rows = pd.concat([rows, *evening]).sort_values("time", kind="stable")
    morning = floor(track(rows, tmp_path, scene=CASES / "night.toml", particles=256)).loc[28_800]
    assert morning["low"] <= 8 <= morning["high"] and 4 < morning["mean"] < 14


def test_a_door_that_falls_silent_is_named(tmp_path):
    rows = pd.DataFrame({"time": range(0, 1200, 60), "in": [0, 4] * 10, "out": [4, 0] * 10})
    rows = pd.concat([rows.assign(door="main"), rows[:8].assign(door="side", out=0)])
    with pytest.warns(InputWarning, match="'side' fell silent after time 420"):
        track(rows, tmp_path, **DOOR)


@pytest.mark.filterwarnings("ignore::ppl_abm.InputWarning")
def test_a_late_camera_is_waited_for(tmp_path):
    run = track(feed("late_camera.jsonl", 30), tmp_path)
    assert floor(run)["mean"][5.0] == pytest.approx(4, abs=0.1) and run.record["feed"]["late"] == 4


def test_a_run_with_no_scene_resumes_to_the_same_forecasts_of_numbers(tmp_path):
    track(feed("no_scene.csv", 150), tmp_path / "cut", forecast=[8])
    resumed = track(feed("no_scene.csv", 220), tmp_path / "cut", forecast=[8], resume=True)
    whole = track(feed("no_scene.csv", 220), tmp_path / "whole", forecast=[8])
    assert tables_of(resumed) == tables_of(whole)
