"""`track` on detections that name nobody."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from ppl_abm import InputError, InputWarning, Run, score, simulate, track
from ppl_abm.sensors.detections import detect
from tests.support.runs import tables_of, walker
from tests.support.shortcuts import tables_only

NOISE = 0.1
EITHER_FILTER = pytest.mark.parametrize("method", ["smc", "ukf"])


def frames(rows, empty=()):
    """Detections from `time,id,x,y` rows, with a blank row for each frame in `empty`."""
    rows = [(time, x, y) for time, _, x, y in rows] + [(time, None, None) for time in empty]
    return pd.DataFrame(rows, columns=["time", "x", "y"]).sort_values("time", kind="stable")


def followed(detections, folder, **options):
    return track(detections, folder, **{"noise": NOISE, **options})


def times_by_id(run):
    return run.estimates().groupby("id", sort=False)["time"].agg(list).to_dict()


@pytest.fixture(scope="module")
def crowd(tmp_path_factory):
    folder = tmp_path_factory.mktemp("crowd")
    simulate("concourse", folder, agents=25, steps=40, noise=0.3, sensors="anonymous", seed=2)
    return folder


@pytest.fixture(scope="module")
def crowd_run(crowd):
    options = {"scene": crowd / "scene.toml", "forecast": [1.6], "chains": 3}
    return track(crowd / "observations.csv", crowd / "run", **options), options


def test_the_estimates_beat_the_detections_and_keep_their_names(crowd, crowd_run):
    scores = score(crowd_run[0], crowd / "truth.csv")
    assert scores["now"]["gospa"] < 0.8 * scores["sensor"]["gospa"]
    assert scores["now"]["idf1"] > 0.85
    keys = [table[["time", "id"]] for table in (crowd_run[0].estimates(), crowd_run[0].forecasts())]
    assert keys[0].equals(keys[1])
    assert not keys[0].duplicated().any()


def test_the_samplers_diagnostics_reach_arviz(crowd_run):
    statistics = crowd_run[0].to_datatree()["sample_stats"].isel(time=slice(10, None))
    statistics = statistics.isel(time=statistics["sweeps"][0] > 0)  # small frames are exact
    assert statistics.sizes["time"] >= 10
    assert statistics.sizes["chain"] == 3
    assert (statistics["r_hat"] <= 1.05).all()
    assert (statistics["ess_bulk"] >= 100).all()
    assert 0 < statistics["acceptance_rate"].mean() < 1
    assert statistics["acceptance_rate"].std("chain").mean() > 0


@tables_only
def test_a_feed_cut_short_gives_the_earlier_rows_of_the_file(crowd, crowd_run, tmp_path):
    header, *lines = (crowd / "observations.csv").read_text().splitlines(keepends=True)
    early = "".join(line for line in lines if float(line.split(",")[0]) < 9)
    cut = track(io.BytesIO((header + early).encode()), tmp_path, **crowd_run[1])
    whole = tables_of(crowd_run[0])
    assert len(cut.estimates()) > 30
    for name, text in tables_of(cut).items():
        assert whole[name].startswith(text), name
        assert whole[name] != text, name


def test_the_commands_run_from_detections_to_a_report(crowd, command, tmp_path):
    arguments = ("--noise", 0.3, "--method", "ukf", "--set", "clutter=2")
    assert command("track", crowd / "observations.csv", "--out", tmp_path, *arguments).status == 0
    assert Run(tmp_path).record["settings"]["clutter"] == 2
    scores = json.loads(command("score", tmp_path, "--truth", crowd / "truth.csv", "--json").out)
    assert scores["now"]["gospa"] < scores["sensor"]["gospa"]
    assert command("report", tmp_path).status == 0


@EITHER_FILTER
def test_tracks_open_and_close_as_the_crowd_goes_from_none_to_three_to_one_to_none(
    method, tmp_path
):
    rows = walker("a", range(2, 10)) + walker("b", range(2, 10), 8) + walker("c", range(2, 16), 16)
    run = followed(frames(rows, [0, 1, *range(16, 22)]), tmp_path, method=method)
    estimates = run.estimates()
    lanes = estimates.groupby((estimates["y"] / 8).round())
    assert lanes["id"].nunique().tolist() == [1, 1, 1]
    # One detection may be false, and a silence or two may be misses.
    assert lanes["time"].min().isin([2, 3]).all()
    assert (lanes["time"].max() - [9, 9, 15]).isin([0, 1, 2]).all()
    assert (estimates["x"] - 1.2 * estimates["time"]).abs().max() < 0.5
    assert run.to_datatree()["sample_stats"]["tracks"][0, -1] == 0


@EITHER_FILTER
@tables_only
def test_a_track_crosses_an_empty_frame_and_a_gap_with_growing_doubt(method, tmp_path):
    times = [*range(8), 9, 10, 11, 15, 16]
    run = followed(frames(walker("a", times), empty=[8]), tmp_path, method=method)
    ((_, shown),) = times_by_id(run).items()
    assert shown == sorted([8, *times])[-len(shown) :]
    assert len(shown) >= len(times)
    at = run.estimates().set_index("time")
    assert at["sd_x"][8] > 2 * at["sd_x"][7]
    assert at["present"][8] < at["present"][7]
    assert at["x"][8] == pytest.approx(9.6, abs=0.3)


@tables_only
def test_a_long_gap_closes_every_track_and_says_so(tmp_path):
    rows = walker("a", range(5)) + [(time + 1e6, *rest) for time, *rest in walker("a", range(5))]
    with pytest.warns(InputWarning, match=r"1 gap\(s\) between frames closed every track"):
        first, second = times_by_id(followed(frames(rows), tmp_path)).values()
    assert (first[-1], second[-1]) == (4, 1e6 + 4)


@EITHER_FILTER
@tables_only
def test_people_who_cross_keep_their_names(method, tmp_path):
    rows = [(t, "", 1.2 * t, sign * (t - 6) * 0.8) for t in range(13) for sign in (-1, 1)]
    estimates = followed(frames(rows), tmp_path, method=method).estimates()
    ends = estimates[estimates["time"].isin([2, 12])].groupby("id")["y"]
    assert (ends.first() * ends.last()).tolist() == pytest.approx([-3.2 * 4.8] * 2, rel=0.1)


@tables_only
def test_a_wild_detection_disturbs_nobody(tmp_path):
    rows = walker("a", range(12)) + walker("b", range(12), 5)
    wild = [(t, who, x + 100 * ((t, who) == (6, "a")), y) for t, who, x, y in rows]
    estimates = followed(frames(wild), tmp_path).estimates()
    near = estimates[estimates["x"] < 50]
    assert near.groupby("id").size().min() >= 11
    assert (near["x"] - 1.2 * near["time"]).abs().max() < 0.5
    assert len(estimates) - len(near) <= 1


@pytest.mark.filterwarnings("ignore:only .* continued a track")
@pytest.mark.parametrize("settings", [{}, {"clutter": 5}], ids=str)
@tables_only
def test_clutter_makes_no_tracks(settings, tmp_path):
    nobody = pd.DataFrame(columns=["time", "x", "y"])
    clutter = detect(nobody, 0, clutter=5, times=np.arange(50), bounds=(0, 0, 40, 40))
    run = followed(clutter, tmp_path, particles=64, settings=settings)
    # Until clutter has been seen to vanish, a first detection may well be a person.
    assert len(run.estimates().query("time >= 10")) <= 0.01 * len(clutter)
    assert run.record["clutter"] == pytest.approx(5, abs=3.1 * (5 / 50) ** 0.5)


@tables_only
def test_detections_that_make_no_tracks_draw_a_warning(tmp_path):
    rows = [(time, "", 100.0 * time, 0) for time in range(12)]
    with pytest.warns(InputWarning, match="only 0% of the detections continued a track"):
        followed(frames(rows), tmp_path, particles=16)


@tables_only
def test_chains_that_have_not_mixed_are_reported(tmp_path, monkeypatch):
    monkeypatch.setattr("inference.correspondence.mixing.GOOD_ESS", 10_000)
    monkeypatch.setattr("inference.detections.matching.FEW_DETECTIONS", 0)
    with pytest.warns(InputWarning, match=r"3 of 4 frame\(s\) .* not mixed.*most_thinning"):
        followed(frames(walker("a", range(4))), tmp_path, settings={"most_thinning": 2})


@pytest.mark.filterwarnings("ignore::ppl_abm.InputWarning")
@EITHER_FILTER
@pytest.mark.parametrize(
    "options",
    [
        {"noise": 1e-6},
        {"settings": {"detection": 1, "clutter": 0}},
        {"settings": {"detection": 0.01, "clutter": 1e6}},
        {"settings": {"commitment": 1}, "chains": 1, "particles": 1},
    ],
    ids=str,
)
def test_extreme_settings_and_equal_detections_give_finite_rows(method, options, tmp_path):
    rows = walker("a", range(5)) * 12 + walker("far", [0, 1, 4], 5e6)
    run = followed(frames(rows, empty=[5]), tmp_path, method=method, forecast=[1], **options)
    for table in (run.estimates(), run.forecasts()):
        assert np.isfinite(table[["x", "y", "sd_x", "sd_y", "corr"]].to_numpy(float)).all()
    assert np.isfinite(run.occupancy()["mean"]).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "enkf"}, "need the method correspondence or smc or ukf"),
        ({"joint": True}, "--joint does not apply to anonymous"),
        ({"lag": 2}, "--lag needs readings with ids"),
        ({"noise": 0}, "noise"),
        ({"settings": {"detection": 1.5}}, "detection"),
        ({"settings": {"cluter": 1}}, "unknown key 'cluter'; did you mean 'clutter'"),
        ({"method": "ukf", "settings": {"filter": "smc"}}, "contradicts"),
    ],
    ids=str,
)
def test_what_detections_cannot_do_is_refused_with_the_cause(options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        followed(frames(walker("a", range(3))), tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()
