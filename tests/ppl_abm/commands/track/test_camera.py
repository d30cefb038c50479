"""`track` on detections whose errors lean and last, with people who hide, and with scores."""

import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from inference import (
    ApproximationWarning,
    Association,
    LocalUKF,
    Reading,
    State,
    Tracker,
    holding,
    run_start,
)
from inference.detections.detector import ENDS
from inference.runtime import seeded
from ppl_abm import ReadOptions, read_readings, track
from ppl_abm.models import Concourse
from ppl_abm.models.concourse.defaults import first_day, for_detections
from ppl_abm.models.learned_routes import Newcomers
from ppl_abm.report.scores.sets import gospa
from ppl_abm.scene import SensorSettings
from ppl_abm.sensors import CameraSensor
from tests.support.runs import tables_of
from tests.support.shortcuts import tables_only

RATE = 5
SITES = Path(__file__).parents[3] / "support/sites"
SCORED = "time,x,y,score\n" + "".join(
    f"{frame / RATE},{frame / 4},{y},{score}\n"
    for frame in range(6)
    for y, score in ((0, 0.9 - frame / 100), (5, "" if frame == 2 else 0.6))
)


def learned(covariance, kept):
    """The error's covariance and its correlation between frames, after 30 people for 10 s."""
    random, model = np.random.default_rng(0), Concourse()
    sensor = CameraSensor(SensorSettings(noise=0.3))
    tracker = Tracker(model, sensor, Association(LocalUKF()))
    places, errors = 12.0 * np.mgrid[:6, :5].reshape(2, -1).T, random.normal(size=(30, 2))
    for frame in range(50):
        errors = kept * errors + (1 - kept**2) ** 0.5 * random.normal(size=(30, 2))
        read = (
            places + np.array([1.2, 0]) * frame / RATE + errors @ np.linalg.cholesky(covariance).T
        )
        tracker.update(Reading(frame / RATE, (), torch.from_numpy(read)))
    with holding(tracker.snapshot()["beliefs"][0].learned.values(sensor)):
        factor = sensor.error(torch.from_numpy(read.mean(0)))[0, 0].numpy()
        fades = sensor.drift(torch.ones(2), 1 / RATE).mean.flatten()[0]
        return factor @ factor.T, float(fades * sensor.learned("lasting").sigmoid())


def test_the_shape_of_the_error_and_how_it_lasts_are_learned():
    way = np.array([0.8, -0.6])
    covariance, lasts = learned(0.1**2 * np.eye(2) + 0.24 * np.outer(way, way), 0.7)
    variances, ways = np.linalg.eigh(covariance)
    # Heavy tails are assumed, and a slow error passes for walking, so sizes are only near.
    assert variances**0.5 == pytest.approx([0.1, 0.5], rel=0.25)
    assert abs(ways[:, 1] @ way) > 0.99
    round_one, fresh = learned(0.3**2 * np.eye(2), 0.0)
    assert np.linalg.eigvalsh(round_one) ** 0.5 == pytest.approx([0.3, 0.3], rel=0.25)
    assert fresh < 0.2 < 0.5 < lasts


@pytest.mark.filterwarnings("ignore:.*with a missing value")
@pytest.mark.parametrize(("turn", "until"), [(0, 6), (1, 5.3)], ids=["straight on", "turning"])
@tables_only
def test_someone_who_is_hidden_for_a_second_or_two_keeps_their_id(turn, until, tmp_path):
    times = np.arange(8 * RATE) / RATE
    beyond = turn * 1.2 * (times - 4).clip(min=0)
    path = pd.DataFrame({"time": times, "x": 1.2 * times - beyond, "y": beyond})
    path.loc[(times >= 4) & (times < until), ["x", "y"]] = np.nan
    rows = track(path, tmp_path, noise=0.1).estimates()
    assert rows["time"].min() < 1
    assert rows["time"].max() == times[-1]
    assert rows["id"].nunique() == 1


@tables_only
def test_the_lowest_scores_open_no_track_and_high_ones_do(tmp_path):
    rows = [(f / RATE, f / 4, 3.0 * y, 0.5 + y / 20) for f in range(20) for y in range(5)]
    rows += [(f / RATE, f / 4, y, s) for f in range(10, 20) for y, s in ((20, 0.1), (26, 0.99))]
    table = pd.DataFrame(rows, columns=["time", "x", "y", "score"])

    def first_shown(folder, **options):
        shown = track(table, tmp_path / folder, noise=0.1, **options).estimates()
        return [shown["time"][(shown["y"] - y).abs() < 1].min() for y in (20, 26)]

    low, high = first_shown("with")
    assert np.isnan(low)
    assert high < 2.5
    low, high = first_shown("without", read=ReadOptions(columns="score=none"))
    assert high == low


def test_false_detections_beside_people_are_told_from_those_elsewhere():
    def doubling(away):
        random, sensor = np.random.default_rng(0), CameraSensor(SensorSettings(noise=0.1))
        tracker = Tracker(Concourse(), sensor, Association(LocalUKF()))
        for frame in range(30):
            places = np.array([[frame / 4, 0], [frame / 4, 9]])
            false = random.normal(places[: frame % 3 == 2], away)
            read = np.vstack([random.normal(places, 0.1), false])
            tracker.update(Reading(frame / RATE, (), torch.from_numpy(read)))
        return tracker.snapshot()["beliefs"][0].rates.doubling

    assert doubling(20) < 0.2 < 0.7 < doubling(0.2)


def rates_after(frames):
    tracker = Tracker(Concourse(), CameraSensor(SensorSettings(noise=0.1)), Association(LocalUKF()))
    for frame, read in enumerate(frames):
        tracker.update(Reading(0.4 * frame, (), torch.from_numpy(read)))
    return tracker.snapshot()["beliefs"][0].rates


def bursts(length, step=0.0):
    """Every other frame, something is detected for `length` frames, and moves by `step` in each."""
    random, frames = np.random.default_rng(0), [[] for _ in range(80)]
    for first in range(0, 74, 2):
        place = random.uniform(0, 30, 2)
        for age in range(length):
            frames[first + age].append(random.normal(place + step * age, 0.05))
    return [np.reshape(frame, (-1, 2)) for frame in frames]


def test_how_false_detections_linger_is_learned_and_they_do_not_move():
    once, twice, moving = (rates_after(bursts(*how)) for how in ([1], [2], [2, 0.35]))
    assert once.lingering(0.2) < 0.1
    assert twice.lingering(0.2) > 0.35
    assert moving.repeats < twice.repeats / 4


def test_a_track_that_ends_at_once_says_nothing_of_where_people_leave():
    assert rates_after(bursts(2, 0.35)).totals[ENDS].sum() < 0.1
    assert rates_after(bursts(6, 0.35)[:70]).totals[ENDS].sum() > 10


def test_the_longer_someone_is_hidden_the_sooner_they_are_due_out():
    silence = torch.tensor([[0.4, 3.0]], dtype=torch.float64)
    places = torch.tensor([[[0.0, 0.0], [9.0, 9.0]]], dtype=torch.float64)
    state = State(position=places, silence=silence, missed=silence.sign(), seen=0 * silence)
    lately, long_ago = CameraSensor(SensorSettings(noise=0.3)).detected(state, 0.1)[0]
    assert long_ago > lately


@tables_only
def test_newcomers_take_their_pace_and_heading_from_earlier_ones_and_resume_exactly(tmp_path):
    rows = [(0.4 * (6 * who + k), 0.0, 0.9 * k) for who in range(12) for k in range(12)]
    seen = pd.DataFrame(rows, columns=["time", "x", "y"]).round(1).sort_values("time")
    whole = track(seen, tmp_path / "whole", noise=0.1, forecast=[0.8])
    ahead = whole.forecasts().groupby("id").first().sort_values("time")
    now = whole.estimates().groupby("id").first().sort_values("time")
    assert now["y"].iloc[-1] < 0.3  # from the first detection alone
    assert ahead["y"].iloc[-1] > 1.2
    track(seen[seen["time"] < 15], tmp_path / "parts", noise=0.1, forecast=[0.8])
    resumed = track(seen, tmp_path / "parts", noise=0.1, forecast=[0.8], resume=True)
    for name in ("estimates.csv", "forecasts.csv"):
        assert tables_of(resumed)[name] == tables_of(whole)[name]


def test_a_newcomers_pace_is_that_of_earlier_walkers_and_not_of_those_who_stood():
    model = Concourse(for_detections(first_day()))
    model.learned_routes.newcomers = Newcomers(np.zeros(60, complex), np.tile([2.2j, 0.1], 30))
    with seeded(0):
        assert float(run_start(model, (2000, 1)).speed.median()) == pytest.approx(2.1, abs=0.1)


def test_agility_frees_only_short_steps_and_a_scenes_own_value_holds():
    def spread(scene, dt):
        model, here = Concourse(scene), torch.zeros(2000, 1, 2, dtype=torch.float64)
        walking = torch.zeros(2000, 1, dtype=torch.long)
        state = State(position=here, velocity=here, behaviour=walking, present=walking == 0)
        with seeded(0):
            return float(model.position(state, here, dt).std())

    usual = first_day()
    own = usual.model_copy(update={"parameters": usual.parameters | {"agility": 1.0}})
    assert spread(for_detections(usual), 0.1) / spread(usual, 0.1) == pytest.approx(2.5, abs=0.05)
    assert spread(for_detections(usual), 0.6) == pytest.approx(spread(usual, 0.6))
    assert spread(for_detections(own), 0.1) == pytest.approx(spread(usual, 0.1))


@tables_only
def test_scores_reach_the_run_from_a_file_or_a_feed_and_survive_resuming(tmp_path):
    (tmp_path / "in.csv").write_text(SCORED)
    whole = tables_of(track(tmp_path / "in.csv", tmp_path / "file", noise=0.1))
    kept = pd.read_csv(io.StringIO(whole["readings.csv"]))
    pd.testing.assert_frame_equal(kept, pd.read_csv(tmp_path / "in.csv"), check_dtype=False)
    early = "".join(SCORED.splitlines(keepends=True)[:9])
    track(io.BytesIO(early.encode()), tmp_path / "feed", noise=0.1)
    resumed = track(io.BytesIO(SCORED.encode()), tmp_path / "feed", noise=0.1, resume=True)
    assert tables_of(resumed) == whole


@tables_only
def test_a_run_that_began_without_scores_goes_on_without(tmp_path):
    table = pd.read_csv(io.StringIO(SCORED))
    track(table[["time", "x", "y"]][:8], tmp_path / "run", noise=0.1)
    resumed = track(table, tmp_path / "run", noise=0.1, resume=True)
    plain = track(table[["time", "x", "y"]], tmp_path / "plain", noise=0.1)
    assert tables_of(resumed) == tables_of(plain)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,x,y,Confidence\n0,1,2,0.75\n1,2,2,high\n", {}),
        ("time;x;y;conf\n0;1;2;0,75\n1;2;2;\n", {}),
        ('{"t": 0, "x": 1, "y": 2, "score": 0.75}\n{"t": 1, "x": 2, "y": 2}\n', {}),
        ("1,-1,8,9,6,21,0.75,1,2,0\n2,-1,8,9,6,21,nan,2,2,0\n", {"fps": 1}),
    ],
    ids=["words", "commas", "json", "mot"],
)
def test_a_score_is_read_as_detectors_write_it_and_may_be_missing(text, options, tmp_path):
    (tmp_path / "in.txt").write_text(text)
    scores = [
        each.scores.item() for each in read_readings(tmp_path / "in.txt", ReadOptions(**options))
    ]
    assert scores == pytest.approx([0.75, np.nan], nan_ok=True)


def fixtures_in(readings, folder, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ApproximationWarning)
        run = track(readings, folder, **options)
    return run.estimates(), [str(w.message) for w in caught if "seen to move" in str(w.message)]


@tables_only
def test_a_poster_is_named_once_with_its_place_and_a_way_to_mask_it(tmp_path):
    _, said = fixtures_in(SITES / "poster.csv", tmp_path, scene=SITES / "hall.toml")
    assert len(said) == 1
    assert "at (10.0, 11.5)" in said[0]
    assert "[sensor] a `view`" in said[0]


@tables_only
@pytest.mark.parametrize("hidden", [0, 12])
def test_someone_who_walks_in_and_stands_is_kept_and_is_no_poster(hidden, tmp_path):
    time = np.arange(110.0)
    x, y = np.random.default_rng(0).normal([(1.2 * time).clip(max=6), 0 * time + 5], 0.1)
    seen = pd.DataFrame({"time": time, "x": x, "y": y})[(time < 20) | (time >= 20 + hidden)]
    found, said = fixtures_in(seen, tmp_path)
    assert not said
    assert set(found["time"]) >= set(time[35:])


@tables_only
def test_fast_walkers_are_not_taken_for_an_error_that_lasts(tmp_path):
    rows = [(0.4 * (4 * who + k), k, 2.0 * (who % 5)) for who in range(40) for k in range(15)]
    seen = pd.DataFrame(rows, columns=["time", "x", "y"]).round(1).sort_values("time")
    truth = seen.copy()
    seen[["x", "y"]] += np.random.default_rng(0).normal(0, 0.2, (len(seen), 2))
    found = track(seen, tmp_path, noise=0.3).estimates()
    assert gospa(found, truth, np.unique(truth["time"]))["error"] < 0.25  # as the raw detections'
