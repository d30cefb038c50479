import json
import math

import arviz as az
import numpy as np
import pandas as pd
import pytest
import torch

from inference import Reading, for_arviz
from ppl_abm import InputError, InputWarning, Scene, simulate, track
from ppl_abm.estimation.follower import Follower
from ppl_abm.estimation.job import Job
from ppl_abm.models import Concourse
from ppl_abm.runs.layout import TABLES
from ppl_abm.scene.schema import CounterSettings, rectangle
from ppl_abm.scene.zones import true_occupancy
from ppl_abm.sensors.counts import count_tracks
from tests.support.corridor import CORRIDOR

FEW = {"particles": 640}
HORIZON = 6.4


def job(**changes):
    usual = {"scene": CORRIDOR, "settings": FEW, "horizons": [HORIZON], "phones": True}
    return Job("counts", **usual | changes)


def moment(time, phones=None, **counts):
    values = torch.tensor(list(counts.values()), dtype=torch.float64)
    return Reading(time, list(counts), values, phones)


def tables(follower, moments):
    rows = {name: [] for name in follower.tables}
    for each in moments:
        for name, more in follower.update(each).items():
            rows[name] += more
    return {name: pd.DataFrame(rows[name], columns=TABLES[name]) for name in rows}


def means(follower, moments):
    rows = tables(follower, moments)["occupancy.csv"]
    assert np.isfinite(rows[["mean", "low", "high"]].to_numpy(float)).all()
    return rows.pivot(index="time", columns="place", values="mean")


@pytest.fixture(scope="module")
def built():
    follower = Follower(job())
    return follower, follower.snapshot()


@pytest.fixture
def follower(built):
    built[0].restore(built[1])
    return built[0]


@pytest.fixture(scope="module")
def crowd():
    return simulate("concourse", scene=CORRIDOR, agents=250, steps=240, noise=0.3, seed=3)


def moments_of(crowd, phones, every=2):
    """Half of the people have phones, read at a slower rate than the counter and between counts."""
    counts = count_tracks(crowd.truth, CORRIDOR).set_index("time")["count"]
    for step, (time, seen) in enumerate(crowd.observations.groupby("time")):
        seen = seen[seen["id"].astype(int) % 2 == 0]
        read = Reading(time, seen["id"].tolist(), torch.tensor(seen[["x", "y"]].to_numpy()))
        read = read if phones and step % 3 == 0 else None
        if step % every == 0:
            yield moment(time, read, camera=float(counts[time]))
        elif read:
            yield moment(time, read)


def beside_truth(rows, crowd):
    rows = rows.assign(time=(rows["time"] + rows.get("horizon", 0)).round(6))
    rows = rows.merge(true_occupancy(crowd.truth, CORRIDOR)).query("time > 25")
    covered = rows["people"].between(rows["low"], rows["high"])
    return rows.assign(miss=rows["mean"] - rows["people"], covered=covered)


def afresh(built, moments):
    follower, start = built
    follower.restore(start)
    return tables(follower, moments)


@pytest.fixture(scope="module")
def followed(built, crowd):
    """The crowd's tables, by whether phones were read."""
    return {phones: afresh(built, moments_of(crowd, phones)) for phones in (False, True)}


def test_a_counter_upstream_tells_of_the_zones_beyond_it_now_and_later(followed, crowd):
    made = followed[False]
    now = beside_truth(made["occupancy.csv"], crowd)
    counted = now[now["place"] == "first"]
    assert (counted["low"] == counted["people"]).all()
    assert (counted["high"] == counted["people"]).all()
    for rows in (now, beside_truth(made["occupancy_forecasts.csv"], crowd)):
        second = rows[rows["place"] == "second"]
        assert math.sqrt((second["miss"] ** 2).mean()) < 0.7 * second["people"].std()
        assert rows[rows["place"].isin(["second", "third"])]["covered"].mean() > 0.87
    assert made["estimates.csv"].empty


def test_phones_lower_the_error_beyond_the_counter(built, followed, crowd, monkeypatch):
    monkeypatch.setattr(built[0], "job", job(horizons=[]))
    # One crowd is too few: its error varies by as much as the phones gain.
    another = simulate("concourse", scene=CORRIDOR, agents=250, steps=240, noise=0.3, seed=4)

    def error(made, truth):
        now = beside_truth(made["occupancy.csv"], truth)
        return now.query("place == 'third'")["miss"].abs().mean()

    without, with_phones = (
        error(followed[phones], crowd) + error(afresh(built, moments_of(another, phones)), another)
        for phones in (False, True)
    )
    assert with_phones < without


def test_with_phones_nobody_is_counted_twice_or_left_out(followed, crowd):
    made = followed[True]
    now = beside_truth(made["occupancy.csv"], crowd)
    # Newcomers are counted before their phones are read, which could add 0.4 further on.
    assert abs(now.query("place == 'second'")["miss"].mean()) < 0.2
    ahead = beside_truth(made["occupancy_forecasts.csv"], crowd)
    # Half have phones, so either fault would be a half of the mean.
    for rows in (now.query("place == 'floor'"), ahead.query("place == 'first'")):
        assert abs(rows["miss"].mean()) < 0.2 * rows["people"].mean()
    for name in ("estimates.csv", "forecasts.csv"):
        assert set(made[name]["id"].astype(int) % 2) == {0}


def test_a_restored_follower_goes_on_exactly_and_a_cut_run_is_a_prefix(follower, crowd):
    moments = list(moments_of(crowd, phones=True))[:22]
    start = tables(follower, moments[:18])
    saved = follower.snapshot()
    rest, tree = tables(follower, moments[18:]), follower.finish().tree
    other = Follower(job())
    for name, table in tables(other, moments[:6]).items():
        pd.testing.assert_frame_equal(table, start[name][: len(table)])
    other.restore(saved)
    for name, table in tables(other, moments[18:]).items():
        pd.testing.assert_frame_equal(table, rest[name])
    assert other.finish().tree.identical(tree)


def test_a_variant_moves_the_people_and_chains_are_summarised_by_arviz(follower):
    class Slow(Concourse):
        def desired_velocity(self, state, flow):
            return super().desired_velocity(state, flow / 2)

    slow = Follower(job(model=Slow, chains=2))
    usual, slowed = (means(each, [moment(0.0)]) for each in (follower, slow))
    assert slowed["second"].item() == pytest.approx(2 * usual["second"].item(), rel=0.1)
    tables(slow, [moment(1.0, camera=9.0), moment(2.0, camera=10.0)])
    outcome = slow.finish()
    summary = az.summary(for_arviz(outcome.tree), kind="stats")
    assert float(summary.loc["people[first@2]", "mean"]) == 10
    assert "arrival_rate[west]" in summary.index
    assert json.loads(json.dumps(outcome.totals))["counts"] == 2


def test_after_a_long_gap_no_step_is_taken_and_each_count_stands_alone(follower, monkeypatch):
    monkeypatch.setattr(Concourse, "step", None)
    hourly = [moment(3600.0 * hour, camera=count) for hour, count in enumerate([2.0, 60.0, 2.0])]
    found = means(follower, [*hourly, moment(1.7e9, camera=2.0)])
    assert found["first"].tolist() == pytest.approx([2, 60, 2, 2], abs=0.01)
    assert found["second"].iloc[1] > 5 * found["second"].iloc[0]
    assert found["second"].iloc[[2, 3]].tolist() == [found["second"].iloc[0]] * 2


def test_with_every_count_missing_the_model_runs_alone(follower):
    found = means(follower, [moment(0.0), moment(1.0, camera=-1.0), moment(2.0, camera=math.nan)])
    # Little's law: one person a second, for the time that 8 m take.
    assert found["second"].tolist() == [pytest.approx(8 / 1.25, rel=0.1)] * 3
    with pytest.warns(InputWarning, match="model runs alone"):
        assert "observed_data" not in follower.finish().tree


def test_people_where_the_model_never_goes_are_reported_and_disturb_nothing(built, follower):
    usual = means(follower, [moment(float(t), camera=6.0) for t in range(5)])
    follower.restore(built[1])
    found = means(follower, [moment(float(t), camera=6.0, cupboard=5.0) for t in range(5)])
    assert found["cupboard"].tolist() == [pytest.approx(5, abs=0.01)] * 5
    assert found["second"].tolist() == pytest.approx(usual["second"].tolist(), rel=0.1)


@pytest.mark.parametrize("count", [300.0, 1e300])
def test_a_count_that_cannot_be_explained_is_set_aside_with_a_warning(follower, count):
    counts = [6.0, 7.0, count, 7.0]
    found = means(follower, [moment(float(t), camera=n) for t, n in enumerate(counts)])
    assert found["floor"].max() < 30
    with pytest.warns(InputWarning, match=r"1 count\(s\) of 4"):
        assert follower.finish().totals["unexplained"] == 1


def test_footfall_given_as_occupancy_draws_a_warning(follower):
    means(follower, [moment(0.0, camera=900.0)])
    with pytest.warns(InputWarning, match="not those who passed"):
        follower.finish()


def test_counters_that_are_noisier_than_the_scene_says_draw_a_warning(follower):
    means(follower, [moment(0.8 * step, camera=4.0 + 5 * (step % 2)) for step in range(20)])
    with pytest.warns(InputWarning, match="intervals are too narrow"):
        follower.finish()


def test_a_feed_goes_on_past_an_unknown_sensor(follower):
    assert means(follower, [moment(0.0, camra=50.0, camera=3.0)])["first"].item() == 3
    with pytest.warns(InputWarning, match="'camra' is no counter"):
        assert follower.finish().totals["unknown_sensors"] == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scene": None}, "give --scene"),
        ({"scene": Scene()}, "no zones.*--zones 4x4"),
        ({"preview": pd.DataFrame({"time": [0], "sensor": ["camra"]})}, "did you mean 'camera'"),
        (
            {"scene": Scene(zones=CORRIDOR.zones, counters=CounterSettings(places={"a": "b"}))},
            "'a' is at 'b'",
        ),
        ({"scene": Scene(model="station", zones=CORRIDOR.zones)}, "--set arrival_rate"),
        ({"method": "ukf"}, "kriging, not 'ukf'"),
        ({"joint": True}, "--joint"),
        ({"lag": 2}, "--lag"),
        ({"settings": {"burst": 1}}, "did you mean 'bursts'"),
    ],
)
def test_what_cannot_be_used_is_refused_with_what_is_needed(changes, message):
    with pytest.raises(InputError, match=message):
        Follower(job(**changes))


def test_a_floor_with_no_gates_is_refused(tmp_path):
    counts = pd.DataFrame({"time": [0], "sensor": "hall", "count": 10})
    with pytest.raises(InputError, match="need a scene with gates"):
        track(counts, tmp_path, scene=Scene(zones={"hall": rectangle(0, 0, 9, 9)}))
