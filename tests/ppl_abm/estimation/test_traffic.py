"""Flows, queues, trips and levels of service, on crowds whose true figures are known."""

import numpy as np
import pandas as pd
import pytest

from experiments.benchmarks import gate_traffic
from experiments.real_data import SHARED, RealData
from ppl_abm import InputError, Scene, track
from ppl_abm.scene.schema import FloorPlan, rectangle
from tests.support.shortcuts import tables_only
from tests.support.turnstile import HALL, turnstile

pytestmark = [tables_only, pytest.mark.filterwarnings("ignore::ppl_abm.InputWarning")]


def passed(flows, gate, direction, start=0.0):
    rows = flows[(flows["gate"] == gate) & (flows["direction"] == direction)]
    return (rows["mean"] * np.diff(rows["time"], prepend=start)).sum()


@pytest.fixture(scope="module")
def queued(tmp_path_factory):
    return track(turnstile(), tmp_path_factory.mktemp("queue"), scene=HALL, noise=0.05)


def test_a_turnstile_has_its_flow_its_queue_and_its_wait(queued):
    flows, queues = queued.flows(), queued.queues().set_index(["gate", "time"])
    late = flows[flows["time"].between(21, 40)].groupby(["gate", "direction"])["mean"].mean()
    assert late["=west", "in"] == pytest.approx(1, abs=0.01)
    assert late["east", "out"] == pytest.approx(0.5, abs=0.01)
    assert late["=west", "out"] == late["east", "in"] == 0
    assert ((flows["low"] <= flows["mean"]) & (flows["mean"] < flows["high"])).all()
    standing = turnstile().query("time == 40 and queueing and y == 5")
    people, wait, low, high = queues.loc["east", 40]
    assert len(standing) > 10 and people == pytest.approx(len(standing), abs=1)
    assert wait == pytest.approx(2 * len(standing), rel=0.1) and low < wait < high
    # Six people stand and talk by the wall all the while, and they are no queue.
    assert not queues.loc["=west", "people"].any()
    assert not queues.loc["east", "people"].loc[:12].any()


def test_trips_are_of_those_who_left_in_the_span(queued):
    spans = turnstile().groupby("id")["time"].agg(["min", "max"]).query("min > 0 and max < 42")
    for start, stop in ((0, 42), (25, 35)):
        own = spans[spans["max"].between(start, stop, "left")]
        median = (own["max"] - own["min"]).median()
        assert queued.trips(start, stop).to_numpy().tolist() == [
            ["=west", "east", len(own), median]
        ]
    assert list(queued.trips(90).columns) == ["entry", "exit", "people", "median_seconds"]


def test_no_row_depends_on_a_later_reading_or_on_a_stop(queued, tmp_path):
    options = {"scene": HALL, "noise": 0.05}
    track(turnstile().query("time < 28"), tmp_path, **options)
    names = "flows.csv", "queues.csv", "walks.csv"
    for name in names:
        assert (queued.folder / name).read_bytes().startswith((tmp_path / name).read_bytes())
    track(turnstile(), tmp_path, resume=True, **options)
    for name in names:
        assert (queued.folder / name).read_bytes() == (tmp_path / name).read_bytes()


def test_false_detections_are_no_flow(tmp_path):
    walkers = [(t, 0.2 + 1.4 * (t - n), 4 + n % 3) for n in range(3, 13) for t in range(n, n + 15)]
    false = [(t + later, 0.3, 6) for t in (18, 24) for later in (0, 1)]
    readings = pd.DataFrame(
        walkers + false + [(t, np.nan, np.nan) for t in (0, 1, 2, *range(27, 36))],
        columns=["time", "x", "y"],
    )
    run = track(
        readings.sort_values("time"), tmp_path, scene=HALL, noise=0.05, method="smc", particles=64
    )
    assert run.estimates()["id"].nunique() > 11
    totals = [passed(run.flows(), gate, way) for gate in ("=west", "east") for way in ("in", "out")]
    assert totals == pytest.approx([10, 0, 0, 10])


def test_someone_who_is_missed_at_a_gate_and_found_again_leaves_once(tmp_path):
    rows = [(t, "stays", 10, 5) for t in range(41)]
    rows += [(t, "a", 19.9, 5) for t in range(25) if not 8 <= t < 13]
    readings = pd.DataFrame(rows, columns=["time", "id", "x", "y"])
    run = track(readings, tmp_path, scene=HALL, noise=0.05)
    assert 12 not in run.estimates().query("id == 'a'")["time"].tolist()
    flows = run.flows()
    assert passed(flows, "east", "out") - passed(flows, "east", "in") == pytest.approx(1)


def test_door_counts_give_each_doors_flow_allowing_for_those_missed(tmp_path):
    rows = [(t, "=west", 30, 6) for t in range(0, 601, 60)]
    rows += [(t, "east", 0, 48) for t in range(0, 601, 120)]
    counts = pd.DataFrame(rows, columns=["time", "door", "in", "out"]).sort_values("time")
    run = track(counts, tmp_path, scene=HALL, particles=64)
    means = run.flows().groupby(["gate", "direction"])["mean"].mean()
    assert means.tolist() == pytest.approx(np.array([0.5, 0.1, 0, 0.4]) / 0.9, rel=0.05)
    assert run.queues().empty and run.trips().empty


def test_several_sources_count_each_person_once(tmp_path):
    scene = HALL.model_validate(
        HALL.model_dump(exclude_unset=True)
        | {"sources": {n: {"view": rectangle(x, 0, x + 13, 10)} for n, x in (("a", -1), ("b", 8))}}
    )
    tracks = turnstile()[["time", "id", "x", "y"]]
    seen = {"a": tracks.query("x < 12"), "b": tracks.query("x > 8")}
    flows = track(seen, tmp_path, scene=scene, noise=0.05).flows()
    late = flows[flows["time"].between(21, 40)].groupby(["gate", "direction"])["mean"].mean()
    assert late.tolist() == pytest.approx([1, 0, 0, 0.5], abs=0.06)


def test_the_level_of_service_is_fruins_on_the_walkable_area(tmp_path):
    floor = FloorPlan(outline=rectangle(0, 0, 10, 10), obstacles=[rectangle(2, 1, 4, 3)])
    scene = Scene(floor=floor, zones={"nook": rectangle(-5, 1, 4, 3)})  # 4 m² can be walked on
    spots = [(x, y) for x in (0.5, 1.5) for y in (1.5, 2.5)]
    rows = [(t, n, *spot) for t in range(3) for n, spot in enumerate(spots)]
    run = track(
        pd.DataFrame(rows, columns=["time", "id", "x", "y"]), tmp_path, scene=scene, noise=0.02
    )
    for use, level in (("walkway", "D"), ("stairs", "C"), ("queue", "B")):  # for 10.8 ft² each
        last = run.level_of_service(use).groupby("place").last()
        assert last["level"].to_dict() == {"floor": "A", "nook": level}
        assert last["density"].tolist() == pytest.approx([4 / 96, 1], rel=0.01)
    with pytest.raises(InputError, match="walkway, stairs, queue"):
        run.level_of_service("ramp")


def test_a_real_jam_before_a_wide_gate_has_its_true_flow_and_wait(tmp_path):
    pytest.importorskip("pedpy")
    if not (SHARED / "data/juelich").exists():
        pytest.skip("the Jülich runs are not here; set PPL_ABM_DATA")
    found = gate_traffic.measured(RealData(SHARED), "uo-180-180-120", tmp_path)
    for name in ("in", "out", "wait"):
        assert found[name][0] == pytest.approx(found[name][1], rel=0.1)
    assert found["door"][0] == pytest.approx(found["door"][1], abs=0.07)
    assert found["false"][0] == 0
