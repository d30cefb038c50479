"""Door counts in the shapes that counters export, from the file to the number inside."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest

from ppl_abm import InputError, InputWarning, ReadOptions, score, simulate, track
from ppl_abm.readings.feeds.feed import Feed
from ppl_abm.readings.reader import read_readings

EXPORTS = Path(__file__).parent / "exports"
SCENE = EXPORTS / "doors.toml"
QUICK = {"scene": SCENE, "particles": 64}


def counts(readings):
    return [
        (each.time, dict(zip(each.ids, each.values.tolist(), strict=True))) for each in readings
    ]


@pytest.fixture
def read(tmp_path):
    """The counts of a text, which must be the same as a file and as a feed."""

    def both(text, **options):
        (path := tmp_path / "doors.csv").write_text(text)
        found = counts(read_readings(path, ReadOptions(**options)))
        assert counts(Feed(io.BytesIO(text.encode()), ReadOptions(**options))) == found
        return found

    return both


def test_wide_long_and_nested_exports_give_the_same_counts(read):
    wide = read((EXPORTS / "doors.csv").read_text())
    first = {"street in": 169, "street out": 9, "platform in": 9, "platform out": 169}
    assert (len(wide), wide[0]) == (12, (0, first))
    assert read((EXPORTS / "doors_long.csv").read_text()) == wide
    table = pd.read_csv(EXPORTS / "doors.csv")
    assert counts(read_readings(table)) == wide
    assert read("\n".join(map(json.dumps, table.to_dict("records"))) + "\n") == wide
    assert counts(read_readings(read_readings(table).table)) == wide


def test_a_door_may_be_named_by_its_columns(read):
    found = read((EXPORTS / "eco.csv").read_text())
    assert found[0] == (0, {"High Street in": 169, "High Street out": 9})


def test_running_totals_are_read_as_their_rises():
    table = read_readings(EXPORTS / "mta.csv").table.set_index(["time", "gate"])
    assert table.loc[0].isna().all(axis=None)
    assert table.loc[4 * 3600, "A001 02-00-00"].tolist() == [360, 160]


def test_a_reset_of_a_total_is_unknown(read):
    with pytest.warns(InputWarning, match="at time 120 the count of 'door in' falls"):
        found = read("time,in,out\n0,10,5\n60,14,6\n120,2,1\n180,5,3\n", format="totals")
    assert [list(each.values()) for _, each in found] == [[-1, -1], [4, 1], [-1, -1], [3, 2]]


def test_counts_that_only_rise_draw_a_warning_until_they_are_plainly_totals():
    table = pd.DataFrame({"time": range(0, 1200, 60), "in": range(0, 60, 3), "out": range(20)})
    assert set(read_readings(table).table["in"].dropna()) == {3}
    with pytest.warns(InputWarning, match="--format totals"):
        assert read_readings(table.head(4)).table["in"].tolist() == [0, 3, 6, 9]


def test_an_empty_cell_is_unknown(read):
    assert read("time,gate,in,out\n0,a,,3\n") == [(0, {"a in": -1, "a out": 3})]


def test_a_direction_that_is_neither_way_is_refused():
    table = pd.DataFrame({"time": [0], "door": "a", "direction": "north", "count": 3})
    with pytest.raises(InputError, match="'north', which is neither in nor out"):
        read_readings(table)


def test_zones_named_for_entries_and_exits_are_still_occupancy():
    table = pd.DataFrame({"time": [0], "zone": "a", "entry hall": 1, "exit stairs": 2, "count": 3})
    assert read_readings(table).kind == "counts"


@pytest.mark.parametrize(
    ("columns", "cause"),
    [({"footfall": 3}, "looks like footfall"), ({"in": 1, "out": 2, "count": 3}, "--format doors")],
)
def test_passers_are_never_taken_for_people_present_in_silence(columns, cause):
    with pytest.warns(InputWarning, match=cause):
        read_readings(pd.DataFrame({"time": [0], "sensor": "a", **columns}))


def test_a_quiet_hall_holds_about_fifteen_and_a_resumed_feed_agrees(tmp_path, command):
    run = track(EXPORTS / "doors_quiet.csv", tmp_path / "file", forecast=[60], **QUICK)
    rows = run.occupancy()
    floor = rows[rows["place"] == "floor"].iloc[-1]
    assert floor["low"] < 15 < floor["high"] < 35
    assert 10 < floor["mean"] < 20
    assert set(run.occupancy_forecasts()["place"]) == {"floor", "hall", "barriers"}
    assert command("report", run.folder).status == 0

    lines = (EXPORTS / "doors_quiet.csv").read_bytes().splitlines(keepends=True)
    track(io.BytesIO(b"".join(lines[:11])), tmp_path / "feed", **QUICK)
    rest = io.BytesIO(b"".join(lines[:1] + lines[11:]))
    fed = track(rest, tmp_path / "feed", resume=True, **QUICK).occupancy()
    pd.testing.assert_frame_equal(fed, rows, atol=0.01)


def test_simulated_doors_count_nearly_everyone_and_can_be_followed(tmp_path):
    crowd = simulate("concourse", tmp_path, scene=SCENE, sensors="doors", agents=60, every=10)
    assert 45 <= crowd.observations["in"].sum() <= 60
    run = track(tmp_path / "observations.csv", tmp_path / "run", **QUICK)
    floor = score(run, tmp_path / "truth.csv")["floor"]
    assert floor["error"] < 4
    assert floor["coverage_90"] > 0.8
