"""`track` on a site with several sources, and on trackers with habits."""

import io
import json
import os
import warnings

import numpy as np
import pandas as pd
import pytest

from ppl_abm import (
    InputError,
    InputWarning,
    Run,
    Scene,
    read_scene,
    simulate,
    track,
    what_if,
    write_scene,
)
from ppl_abm.estimation.follower import Follower
from tests.support.manual import run_commands
from tests.support.paths import ROOT
from tests.support.runs import at_call, killed, tables_of

SITES = ROOT / "tests/support/sites"
HALL = read_scene(SITES / "hall.toml")
TO_METRES = [[0.02, 0, 0], [0, -0.02, 12], [0, 0, 1]]


def box(left, right):
    return [[left, 0], [right, 0], [right, 12], [left, 12]]


def hall(**changes):
    return Scene(**HALL.model_dump(exclude_unset=True) | changes)


SITE = hall(
    sensor={"noise": 0.1},
    zones={"middle": box(10, 20)},
    sources={"west": {"view": box(0, 10)}, "east": {"view": box(20, 30), "homography": TO_METRES}},
)
TRUTH = pd.DataFrame(
    [
        (round(0.8 * (step + 5 * person), 1), person, step + 0.3, 4.5 + 1.5 * (person % 3))
        for person in range(4)
        for step in range(30)
    ],
    columns=["time", "id", "x", "y"],
).sort_values("time", kind="stable")
WEST = TRUTH.query("x < 10")
EAST = TRUTH.query("x > 20").eval("id = 10 - id").eval("x = 50 * x").eval("y = 50 * (12 - y)")
BOTH = pd.concat([WEST.assign(source="west"), EAST.assign(source="east")]).sort_values("time")
TIMES = np.arange(0, 36, 4.0)
DOORS = pd.concat(
    [
        pd.DataFrame({"time": TIMES, "gate": "west", "in": (TIMES < 13) * 1, "out": 0}),
        pd.DataFrame({"time": TIMES, "gate": "east", "in": 0, "out": (TIMES > 23) * 1}),
    ]
)


def feed(text):
    return io.BytesIO(text.encode())


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    files = {"west": WEST, "east": EAST, "doors": DOORS}
    with warnings.catch_warnings(action="error", category=InputWarning):
        return track(files, tmp_path_factory.mktemp("site"), scene=SITE, forecast=[4])


def test_a_person_has_one_id_and_has_rows_while_out_of_view(site):
    links = site.links().groupby(["source", "source_id"])["id"].last()
    assert [links["east", str(10 - n)] for n in range(4)] == [
        links["west", str(n)] for n in range(4)
    ]
    first = site.estimates().query("id == '1'").merge(TRUTH.query("id == 0"), on="time")
    assert first["time"].tolist() == sorted(t for t in {*BOTH["time"], *TIMES} if t < 23.3)
    assert (first["x_x"] - first["x_y"]).abs().max() < 2
    hidden = site.inferred().query("id == '1'")["time"]
    assert 8 <= hidden.min() <= 8.8 and hidden.max() == 15.2


def test_the_numbers_now_and_ahead_count_those_in_the_blind_part(site):
    true = TRUTH.query("10 <= x <= 20").groupby("time").size()
    now = site.occupancy().query("place == 'middle' and 12 <= time <= 20").set_index("time")
    assert (now["mean"] - true).abs().mean() < 0.5
    ahead = site.occupancy_forecasts().query("place == 'middle' and time == 12")
    assert ahead["mean"].item() == pytest.approx(true[16.0], abs=0.8)


def test_what_if_and_arviz_read_the_same_belief(site, tmp_path):
    assert site.to_datatree()["posterior"]["people"].sizes["people_at"] == 2
    what_if(site, tmp_path, at=12.8, seconds=1.6, arrivals=0)
    numbers = pd.read_csv(tmp_path / "occupancy.csv").query("place == 'floor'")
    believed = site.occupancy().query("place == 'floor' and time == 12.8")["mean"].item()
    assert numbers["mean"].iloc[0] == pytest.approx(believed, abs=0.4)
    assert believed > len(site.estimates().query("time == 12.8")) + 0.8  # those with no id


def test_files_by_name_one_file_and_a_feed_give_the_same_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_scene(SITE, "site.toml")
    WEST.to_csv("w.csv", index=False)
    EAST.to_csv("e.csv", index=False)
    run_commands(["ppl-abm track west=w.csv east=e.csv --scene site.toml --out named"])
    BOTH.rename(columns={"source": "Camera"}).to_csv("a=b.csv", index=False)
    run_commands(["ppl-abm track a=b.csv --scene site.toml --out one"])
    messages = BOTH.to_json(orient="records", lines=True)
    for name, text in {"csv": BOTH.to_csv(index=False), "json": messages}.items():
        live = track(feed(text), name, scene="site.toml")
        pd.testing.assert_frame_equal(live.estimates(), Run("named").estimates(), atol=1e-5)
        assert live.links().equals(Run("named").links())
    assert tables_of(Run("one"))["estimates.csv"] == tables_of(Run("named"))["estimates.csv"]


@pytest.mark.parametrize("stop", [14, 23])
def test_a_run_that_is_killed_and_resumed_gives_the_same_tables(site, stop, tmp_path, monkeypatch):
    def kill(*_):
        raise MemoryError

    given = {"west": WEST, "east": EAST, "doors": DOORS}, tmp_path
    with monkeypatch.context() as patch, pytest.raises((MemoryError, InputError)):
        patch.setattr("ppl_abm.runs.folder.CHECKPOINT_SECONDS", 0)
        patch.setattr("ppl_abm.runs.folder.CHECKPOINT_SHARE", 1e9 if stop == 23 else 1e-9)
        at_call(patch, Follower, "update", stop, kill)
        track(*given, scene=SITE, forecast=[4])
    assert tables_of(track(*given, scene=SITE, forecast=[4], resume=True)) == tables_of(site)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the runs to kill are forked")
def test_so_does_a_run_that_gets_no_chance_to_tidy_up(site, tmp_path):
    files = {name: tmp_path / f"{name}.csv" for name in ("west", "east", "doors")}
    for path, rows in zip(files.values(), (WEST, EAST, DOORS), strict=True):
        rows.to_csv(path, index=False)
    write_scene(SITE, tmp_path / "site.toml")
    options = {"scene": tmp_path / "site.toml", "forecast": [4]}
    for point in killed(files, tmp_path, options, "in the journal", "in a row", "in a checkpoint"):
        assert tables_of(track(files, tmp_path / point, **options, resume=True)) == tables_of(site)


def test_a_camera_that_is_cut_is_said_to_be_silent_and_its_people_stay(tmp_path):
    scene = hall(sources={"west": {"view": box(0, 8)}, "east": {"view": box(8, 30)}})
    crowd = pd.concat([TRUTH, TRUTH.eval("id = id + 10").eval("y = y + 0.8")])
    east = crowd.query("x > 8 and not 12 < time < 20")
    doors = DOORS.assign(**{"in": 2 * DOORS["in"]})
    with pytest.warns(InputWarning, match="'east' has fallen silent by time 1[456]"):
        run = track({"west": crowd.query("x < 8"), "east": east, "d": doors}, tmp_path, scene=scene)
    states = run.sources().query("source == 'east'")["state"]
    assert states[states != states.shift()].tolist() == ["waiting", "working", "silent", "working"]
    floor = run.occupancy().query("place == 'floor' and time == 16")
    assert floor["low"].item() <= 8 <= floor["high"].item() and floor["mean"].item() > 7


def test_one_source_with_a_view_keeps_its_ids_and_carries_people_on(tmp_path):
    scene = hall(sensor={"noise": 0.1, "view": box(0, 10)}, zones={"middle": box(10, 20)})
    run = track(WEST.assign(id="p" + WEST["id"].astype(str)), tmp_path, scene=scene)
    assert set(run.estimates()["id"]) == {"p0", "p1", "p2", "p3"}
    last = run.estimates().groupby("id").last()
    assert last["x"].to_numpy() == pytest.approx([24.3, 19.3, 14.3, 9.3], abs=3)
    assert (last["time"] == WEST["time"].max()).all()


def test_counts_in_zones_and_at_doors_need_no_camera(tmp_path):
    counts = pd.DataFrame({"time": TIMES, "sensor": "middle", "count": 6})
    run = track({"zones": counts, "doors": DOORS.assign(**{"in": 2})}, tmp_path, scene=SITE)
    assert run.occupancy().groupby("place")["mean"].last()["middle"] == pytest.approx(6.5, abs=1.5)
    assert set(run.sources()["source"]) == {"zones", "doors"}


@pytest.mark.filterwarnings("error::ppl_abm.InputWarning")
def test_a_file_for_each_door_gives_what_one_file_for_all_does(tmp_path):
    options = {"scene": HALL, "particles": 64}
    apart = track(dict([*DOORS.groupby("gate")]), tmp_path / "apart", **options)
    whole = track(DOORS.sort_values(["time", "gate"]), tmp_path / "whole", **options)
    assert tables_of(apart) == tables_of(whole)


@pytest.mark.filterwarnings("error::ppl_abm.InputWarning")
def test_a_counter_that_only_counts_in_is_no_footfall_beside_a_camera(tmp_path):
    run = track({"west": WEST[:9], "in": DOORS.query("gate == 'west'")[:3]}, tmp_path, scene=SITE)
    assert set(run.sources()["source"]) == {"west", "in"}


def test_overlapping_cameras_give_each_person_once_or_else_a_warning(tmp_path):
    rows = pd.read_csv(SITES / "overlap.csv")
    with pytest.warns(InputWarning, match=r"tracks look doubled.*\[sources\]"):
        track(rows, tmp_path / "one", scene=HALL)
    scene = hall(sources={"A": {}, "B": {}})
    run = track(rows.assign(source=rows["id"].str[0]), tmp_path / "two", scene=scene)
    assert run.occupancy()["mean"].to_numpy() == pytest.approx(3, abs=0.05)
    assert run.estimates()["id"].nunique() == 3


@pytest.mark.parametrize("live", [False, True], ids=["file", "feed"])
def test_door_messages_among_tracks_are_used_and_a_strange_door_is_named(live, tmp_path):
    path = SITES / "tracks_and_doors.jsonl"
    with pytest.warns(InputWarning, match="the door 'street' is no gate"):
        run = track(feed(path.read_text()) if live else path, tmp_path, scene=HALL)
    sent = [json.loads(line) for line in path.read_text().splitlines() if "gate" in line]
    assert run.readings()["count"].sum() == sum(each["in"] + each["out"] for each in sent)
    assert set(run.estimates()["id"]) == {"a"}


def test_a_feed_may_begin_with_its_doors_alone(tmp_path):
    pieces = [table.to_json(orient="records", lines=True) for table in (DOORS.head(1), BOTH)]

    class Slow(io.RawIOBase):
        def read(self, _size):
            return pieces.pop(0).encode() if pieces else b""

    run = track(Slow(), tmp_path, scene=SITE)
    assert set(run.readings()["source"]) == {"doors", "west", "east"}
    assert run.estimates()["id"].nunique() == 4


def messages(*tables):
    rows = [row for table in tables for row in table.to_dict("records")]
    return feed("".join(f"{json.dumps(row)}\n" for row in sorted(rows, key=lambda r: r["time"])))


@pytest.mark.parametrize(
    ("patience", "unheard"), [(1200, ""), (10, "'east', ")], ids=["end", "live"]
)
def test_cameras_and_counters_that_never_report_are_named(patience, unheard, tmp_path, monkeypatch):
    monkeypatch.setattr("ppl_abm.estimation.roll_call.PATIENCE", patience)
    places = {"west": "west", "turnstile": "east", "beam": "middle"}
    scene = Scene(**SITE.model_dump(exclude_unset=True) | {"counters": {"places": places}})
    sent = messages(BOTH, DOORS.query("gate == 'west'"))  # the east camera begins at 16 s
    with pytest.warns(InputWarning) as said:
        track(sent, tmp_path, scene=scene)
    named = [str(each.message) for each in said if "nothing has come" in str(each.message)]
    assert len(named) == 1
    assert f"from {unheard}'turnstile', 'beam' of the scene" in named[0]


def test_a_door_that_stops_is_named_unless_it_sends_only_when_someone_passes(tmp_path):
    times = TRUTH["time"].unique()
    west = pd.DataFrame({"time": times, "gate": "west", "in": 1 * np.isin(times, TIMES[:4])})
    east = west.assign(gate="east", **{"in": 0})
    doors, cameras = pd.concat([west, east]).assign(out=0), {"west": WEST, "east": EAST}
    stopped = doors.query("gate == 'west' or time < 9").sort_values("time")
    with pytest.warns(InputWarning, match="door 'east' fell silent after time 8.8,") as said:
        track(cameras | {"doors": stopped}, tmp_path / "stopped", scene=SITE)
    assert len(said) == 1
    events = doors.query("gate == 'east' or `in` > 0").sort_values("time")
    with warnings.catch_warnings(action="error"):
        track(cameras | {"doors": events}, tmp_path / "events", scene=SITE)


def test_an_id_that_is_used_again_is_another_person(tmp_path):
    with pytest.warns(InputWarning, match="id 7 is read 29 m from where it was 2 s before"):
        run = track(SITES / "recycled.csv", tmp_path, scene=HALL)
    walks = run.estimates().groupby("id")["x"].agg(["first", "last"]).round()
    assert walks.loc[["7", "7#2"]].to_numpy() == pytest.approx(np.array([[15, 29], [0, 29]]), abs=1)


def test_someone_who_stands_and_is_seldom_sent_stays_once_that_habit_is_stated(tmp_path):
    with pytest.warns(InputWarning, match=r"give resend = 60 under \[sensor\]"):
        track(
            pd.read_csv(SITES / "stationary.csv").query("id in ('w', 'p0')"),
            tmp_path / "plain",
            scene=HALL,
        )
    run = track(SITES / "stationary.csv", tmp_path / "told", scene=hall(sensor={"resend": 60}))
    rows = run.estimates().query("time <= 188")
    standing = rows.query("id == 'w'")
    assert len(standing) == rows["time"].nunique()
    assert standing.query("time > 15")["x"].to_numpy() == pytest.approx(10.6, abs=0.5)
    assert rows.query("id == 'p0'")["time"].max() < 26


def test_a_view_masks_a_detection_that_never_moves(tmp_path):
    scene = hall(sensor={"view": [[0, 0], [30, 0], [30, 11], [0, 11]]})
    run = track(pd.read_csv(SITES / "poster.csv").query("time < 30"), tmp_path, scene=scene)
    assert len(run.estimates()) > 20 and run.estimates()["y"].max() < 9


@pytest.mark.parametrize(
    ("sources", "cause"),
    [
        ({"a": {"view": box(100, 110)}}, "sources.a.view is off the floor"),
        ({"a": {"view": [[0, 0], [1, 1]]}}, "three different corners"),
        ({"a": {"homography": [[1, 2, 3], [2, 4, 6], [0, 0, 1]]}}, "has no inverse"),
        ({"a": {"homography": [[0.1, 0.2, 0.3], [0.4, 0.5, 0.6], [0.7, 0.8, 0.9]]}}, "no inverse"),
        ({"a": {"homography": TO_METRES, "unit": "cm"}}, "not both"),
        ({"a": {"unit": "furlongs"}}, "must be m, cm"),
    ],
)
def test_a_bad_source_is_refused_with_the_cause(sources, cause, tmp_path):
    text = "".join(f"{key} = {json.dumps(value)}\n" for key, value in sources["a"].items())
    (tmp_path / "s.toml").write_text((SITES / "hall.toml").read_text() + f"[sources.a]\n{text}")
    with pytest.raises(InputError, match=cause):
        read_scene(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("readings", "options", "cause"),
    [
        ({"west": WEST, "north": WEST}, {}, r"'north' has no entry in the scene; add \[sources.no"),
        (BOTH.replace("east", "north"), {}, r"row \d+: the source 'north' has no entry"),
        (BOTH.head(0), {}, "no row names its source"),
        (BOTH, {"lag": 2}, "--lag needs one source"),
        (
            {"west": WEST, "east": EAST.assign(time=pd.to_datetime(EAST["time"], unit="s"))},
            {},
            "one clock",
        ),
    ],
    ids=["by name", "in a column", "no rows", "lag", "clocks"],
)
def test_what_cannot_be_fused_is_refused(readings, options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        track(readings, tmp_path, scene=SITE, **options)


def test_readings_that_name_none_of_the_scenes_sources_are_warned_of(tmp_path):
    with pytest.warns(InputWarning, match=r"names no source, so the scene's \[sources\]"):
        assert track(WEST.head(3), tmp_path, scene=SITE).kind == "tracks"


def test_a_source_keeps_its_own_settings_and_takes_the_rest_from_sensor(tmp_path):
    write_scene(
        hall(sensor={"noise": 0.1, "gap": 5}, sources={"a": {"noise": 0.5}, "b": {}}),
        tmp_path / "s.toml",
    )
    again = read_scene(tmp_path / "s.toml")
    assert [(again.source(n).noise, again.source(n).gap) for n in "ab"] == [(0.5, 5), (0.1, 5)]


@pytest.mark.parametrize("swapped", [[], ["west"]])
def test_a_door_whose_in_and_out_are_swapped_is_named(swapped, tmp_path):
    views = {"left": {"view": box(0, 10)}, "right": {"view": box(20, 30)}}
    scene = hall(sensor={"noise": 0.1}, sources=views, parameters={"arrival_rate": 0.8})
    files = dict(simulate("concourse", scene=scene, agents=40, steps=55, seed=0).sources)
    doors = files["doors"]
    wrong = doors["gate"].isin(swapped)
    doors.loc[wrong, ["in", "out"]] = doors.loc[wrong, ["out", "in"]].to_numpy()
    with warnings.catch_warnings(record=True, action="always") as caught:
        track(files, tmp_path, scene=scene)
    said = [str(each.message) for each in caught if "swapped" in str(each.message)]
    assert [each.split("'")[3] for each in said] == swapped
    states = pd.read_csv(tmp_path / "sources.csv").groupby("source")["state"].last()
    assert states["doors"] == ("disagrees" if swapped else "working")
