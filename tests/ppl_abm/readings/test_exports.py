"""Made-up files in the layouts of real trackers, loggers and counters. Advice is followed."""

import io
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ppl_abm import InputWarning, fit, score, track
from ppl_abm.estimation.troubles import warn_of_misfit
from ppl_abm.models.concourse.defaults import example_hall
from ppl_abm.models.concourse.fit.gates import find_gates
from ppl_abm.models.concourse.fit.mending import mended_walks
from ppl_abm.models.concourse.fit.walks import prepare_walks

EXPORTS = Path(__file__).parent / "exports"
BOXES = "--fps 2 --unit 30px/m"


@pytest.fixture
def convert(command):
    def run(name, flags=""):
        outcome = command("convert", EXPORTS / name, *shlex.split(flags))
        outcome.table = pd.read_csv(io.StringIO(outcome.out)) if outcome.status == 0 else None
        outcome.warnings = re.findall("warning: (.*)", outcome.err)
        return outcome

    return run


def advised(flag, message):
    return re.search(rf"(?:give|as in|with) ({flag} (?:'[^']*'|\S*[^\s,;]))", message)[1]


def extent(table):
    return [*table["x"].agg(["min", "max"]), *table["y"].agg(["min", "max"])]


@pytest.mark.parametrize("name", ["csvsink.csv", "pixels.csv"])
def test_boxes_are_read_at_their_feet(name, convert):
    table = convert(name, BOXES).table
    assert table["id"].nunique() == 4
    assert extent(table) == pytest.approx([-0.07, 30.06, 5.10, 7.06], abs=0.005)


def test_the_other_meanings_of_a_point_with_a_size_can_be_chosen(convert):
    corner = convert("pixels.csv", BOXES)
    centre, foot = (
        convert("pixels.csv", f"{BOXES} {flag}")
        for flag in re.findall(r"--columns \S*\w", corner.warnings[0])
    )
    for other, shift in ((centre, [0.5, 35 / 30]), (foot, [0.5, 70 / 30])):
        assert np.allclose((corner.table - other.table)[["x", "y"]], shift)
        assert not other.warnings
    assert "'w' and 'h' are left out" in convert("pixels.csv", "--fps 2").warnings[0]


def test_cars_and_bicycles_draw_warnings_whose_advice_leaves_the_people(convert):
    groups, fast = convert("mixed.csv").warnings
    assert "--keep" in fast
    for flag in (advised("--keep", groups), "--drop class_name=car --drop class_name=bicycle"):
        people = convert("mixed.csv", flag)
        assert (people.table["id"].nunique(), people.warnings) == (10, [])
    assert convert("mixed.csv", advised("--drop", fast)).table.equals(people.table)


def test_rows_that_mot_flags_are_left_out(convert):
    found = convert("mot17_gt.txt", "--fps 5 --unit 20px/m")
    assert set(found.table["id"]) == {1, 2}
    assert "left out 120 row(s)" in found.warnings[0]
    assert len(convert("mot17_gt.txt", "--fps 5 --unit 1 --keep considered=0,1").table) == 200


def test_stanford_drone(convert):
    flags = "--fps 30 --unit 0.035"
    lost, groups, *_ = convert("sdd_like.txt", flags).warnings
    assert "left out 60 row(s)" in lost
    table = convert("sdd_like.txt", f"{flags} {advised('--keep', groups)}").table
    assert (set(table["id"]), len(table)) == ({0}, 60)
    assert table.iloc[0].tolist() == pytest.approx([0, 0, 115 * 0.035, 250 * 0.035])


@pytest.mark.parametrize(("name", "unit"), [("minus1.csv", "m"), ("minus1_mot.txt", "20px/m")])
def test_unconfirmed_rows_are_left_out(name, unit, convert):
    found = convert(name, f"--fps 2 --unit {unit}")
    assert set(found.table["id"]) == {1, 2, 3, 4, 5}
    assert re.search("10 row.*unconfirmed", found.warnings[0])


def test_one_id_on_two_cameras(convert):
    table = convert("two_cameras.csv", advised("--keep", convert("two_cameras.csv").err)).table
    assert (len(table), set(table["y"])) == (30, {2})


def test_broken_tracks_give_the_gates_and_exits_of_whole_ones(hurried, tmp_path):
    whole = find_gates(prepare_walks(pd.read_csv(EXPORTS / "clean.csv"), None))
    with pytest.warns(InputWarning, match="40 track.* are joined"):
        scene = fit(EXPORTS / "fragments.csv")
    assert len(scene.gates) == 4
    for ours, theirs in zip(scene.gates, whole.entrances + whole.exits, strict=True):
        assert np.mean(ours.ends, 0) == pytest.approx(np.mean(theirs.ends, 0), abs=0.5)
    run = track(EXPORTS / "today.csv", tmp_path, scene=scene)
    assert score(run, EXPORTS / "today_truth.csv")["exits_right_at_halfway"] == 1


@pytest.mark.parametrize(("every", "gap", "noise"), [(8, 1, 0), (6, 3, 0), (15, 2, 0.2)])
def test_tracks_that_break_in_other_ways_are_joined(every, gap, noise):
    table = pd.read_csv(EXPORTS / "clean.csv")
    table[["x", "y"]] += np.random.default_rng(0).normal(0, noise, (len(table), 2))
    piece, into = divmod(table["time"] + table["id"], every)
    table = table.assign(id=100 * table["id"] + piece)[into >= gap]
    with pytest.warns(InputWarning, match="are joined"):
        found = find_gates(mended_walks(table, None))
    assert all(abs(np.mean(g.ends, 0)[0] - 15) > 10 for g in found.entrances + found.exits)


def test_the_real_concourse_is_left_as_it_is(shared):
    table = pd.read_csv(shared / "data/grand-central/train.csv")
    assert np.array_equal(mended_walks(table, None).person, prepare_walks(table, None).person)


def test_a_swap_of_ids_is_not_blamed_on_the_units(convert):
    assert convert("swap.csv").warnings == []


def test_unsynchronised_tags_go_on_one_clock(convert):
    open_floor = example_hall().model_copy(update={"floor": None})
    with pytest.warns(InputWarning, match="different times") as caught:
        warn_of_misfit(convert("uwb.csv").table, open_floor)
    warn_of_misfit(
        convert("uwb.csv", advised("--interval", str(caught[0].message))).table, open_floor
    )
    table = convert("uwb.csv", "--interval 0.5").table
    assert table["time"].unique().tolist() == [tick / 2 for tick in range(1, 25)]
    assert (table["id"].nunique(), table.duplicated(["time", "id"]).sum()) == (10, 0)


def test_two_near_fixes_in_one_second_are_merged(convert):
    found = convert("gps_same_second.csv")
    assert len(found.table) == 119
    assert "merged 1 row(s)" in found.warnings[0]


def test_a_first_fix_at_zero_picks_no_zone(convert):
    found = convert("gps_zero_first_ny.csv")
    steps = found.table.groupby("id")[["x", "y"]].diff().dropna()
    assert np.hypot(steps["x"], steps["y"]).median() == pytest.approx(1.36, abs=0.03)
    assert "1 wild fix" in found.warnings[0]


def test_atc_is_not_taken_for_mot(convert):
    refused = convert("atc.csv", "--fps 1 --unit mm")
    flags = re.search(r"--columns \S+ --unit mm", refused.err)[0]
    assert refused.status == 2
    assert convert("atc.csv", flags).table.iloc[0].tolist() == [1351038000, 9300200, 10.062, 6.797]


@pytest.mark.parametrize(
    ("name", "flags", "people", "rows"),
    [
        ("per_person", "--fps 2", {1, 2, 3}, 139),
        ("per_person_noid", "", {"tag1", "tag2", "tag3"}, 139),
        ("pathfinder_units.csv", "", {1, 2, 3}, 71),
        ("viswalk.pp", "", {1, 2, 3, 4}, 188),
        ("trajnetpp.ndjson", "--fps 25", {1, 2, 3}, 183),
    ],
)
def test_other_layouts_of_tracks(name, flags, people, rows, convert):
    table = convert(name, flags).table
    assert (set(table["id"]), len(table)) == (people, rows)
    assert extent(table)[:2] == pytest.approx([0, 30], abs=0.3)


@pytest.mark.parametrize(
    ("name", "form"), [("walk.gpx", "GPX"), ("fcd.xml", "SUMO"), ("trajnetpp.ndjson", "TrajNet++")]
)
def test_a_refusal_names_the_format(name, form, convert):
    refused = convert(name)
    assert (refused.status, form in refused.err) == (2, True)


@pytest.mark.parametrize(("name", "span"), [("melb_old.csv", 18_000), ("melb_old3.csv", 104_400)])
def test_a_date_and_time_beats_an_hour(name, span, convert):
    assert np.ptp(convert(name).table["time"]) == span


def test_counts_that_drift_below_zero_are_skipped(convert):
    found = convert("occupancy_negative.csv")
    assert found.table["count"].tolist() == [3, 2, 1, 0, 0, 2]
    assert "skipped 3 row(s)" in found.warnings[0]
