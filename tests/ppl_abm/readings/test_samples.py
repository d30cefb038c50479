"""Real files, against their published sizes and against PedPy's loaders."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pedpy
import pytest
import shapely

from ppl_abm import InputError, InputWarning, ReadOptions, read_readings, track, write_report
from ppl_abm.readings.floor_plans import read_floor
from ppl_abm.readings.tables import read_table
from ppl_abm.readings.tracks import walkers, warn_of_implausible_speed

AT_25 = {"fps": 25}
# The options, the rows and people, and the first row in seconds and metres.
TRACKS = {
    "eth-ucy/biwi_eth.txt": (AT_25, 5492, 360, (31.2, "1", 8.46, 3.59)),
    "eth-ucy/biwi_hotel.txt": (AT_25, 6543, 389, (0, "1", 1.41, -5.68)),
    "eth-ucy/crowds_zara01.txt": (AT_25, 5153, 148, (0, "1", 13.449, 3.938)),
    "eth-ucy/crowds_zara02.txt": (AT_25, 9722, 204, (0.4, "1", 14.935, 5.307)),
    "eth-ucy/students003.txt": (AT_25, 17_953, 434, (0, "1", 9.05, 6.038)),
    "formats/eth-obsmat.txt": ({"fps": 15}, 8908, 360, (52, "1", 8.457, 3.588)),
    "formats/trajnet-eth.txt": (AT_25, 408, 51, (32, "2", 13.64, 5.8)),
    "formats/petrack-bottleneck.txt": ({}, 63_110, 75, (0, "1", 2.157, 2.659)),
    "formats/petrack-no-header.txt": (
        {"fps": 16, "unit": "cm"},
        9712,
        61,
        (2.688, "1", 0.79, 7.74),
    ),
    "formats/jupedsim.sqlite": ({}, 8083, 30, None),
    "formats/vadere.traj": ({}, 470, 20, (0.4, "1", 2.557, 7.097)),
    "formats/mot-tud-stadtmitte-gt.txt": (AT_25, 1156, 10, (0.04, "1", 4.485, 5.502)),
    "grand-central/train.csv": ({}, 141_710, 3928, None),
    "grand-central/test.csv": ({}, 80_004, 2379, (2100, "4809", 13.88, 33.88)),
    "grand-central-ternes/frames.tar.gz": (
        {"fps": 25, "unit": "14px/m"},
        226_390,
        274,
        (0, "233", 130.2375 / 14, 692.7607 / 14),
    ),
}
# The ETH scene has 15 frames a second, so at the conventional 25 its people run.
TOO_FAST = {"eth-ucy/biwi_eth.txt", "formats/trajnet-eth.txt"}


def sample(shared, name, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*skipped 612 row", InputWarning)  # TrajNet's `?`
        return read_readings(shared / "data" / name, ReadOptions(**TRACKS[name][0] | options))


@pytest.mark.parametrize("name", TRACKS)
def test_tracks_are_read_in_seconds_and_metres_then_tracked_and_reported(name, shared, tmp_path):
    readings, (_, rows, people, first) = sample(shared, name), TRACKS[name]
    table = readings.table
    assert (len(table), table["id"].nunique()) == (rows, people)
    assert first is None or tuple(table.iloc[0]) == pytest.approx(first, abs=1e-3)
    if name in TOO_FAST:
        with pytest.warns(InputWarning, match="median speed is 2.* --fps"):
            warn_of_implausible_speed(table)
    elif "ternes" in name:  # these four cover 10 to 46 m at a run
        with pytest.warns(InputWarning, match="--drop id=212,29,51,53"):
            warn_of_implausible_speed(table)
    else:
        warn_of_implausible_speed(table)

    times = readings.times[:5]
    start = replace(readings, table=table[table["time"] <= times[-1]], times=times)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # so short a piece says little of speeds
        run = track(start, tmp_path, particles=16)
    both = start.table.merge(run.estimates(), on=["time", "id"])
    assert len(both) == len(start.table)
    assert np.hypot(both["x_x"] - both["x_y"], both["y_x"] - both["y_y"]).median() < 1
    assert write_report(run).read_text().startswith("<!")


@pytest.mark.parametrize(
    "name", [name for name in TRACKS if name.endswith(".txt") and TRACKS[name][0]]
)
def test_a_frame_rate_is_never_guessed(name, shared):
    with pytest.raises(InputError, match="give --fps"):
        sample(shared, name, fps=None)


def test_the_two_releases_of_the_eth_scene_agree_at_its_true_rate(shared):
    obsmat = sample(shared, "formats/eth-obsmat.txt").table
    later = sample(shared, "eth-ucy/biwi_eth.txt", fps=15).table
    both = obsmat.merge(later, on=["time", "id"])
    assert len(both) > 250
    assert np.hypot(both["x_x"] - both["x_y"], both["y_x"] - both["y_y"]).median() < 0.01
    people = walkers(obsmat)
    assert 1.2 < people["speed"].repeat(people["rows"]).median() < 1.6


PEDPY = {
    "formats/petrack-bottleneck.txt": (pedpy.load_trajectory_from_txt, {}),
    "formats/petrack-no-header.txt": (
        pedpy.load_trajectory_from_txt,
        {"default_frame_rate": 16, "default_unit": pedpy.TrajectoryUnit.CENTIMETER},
    ),
    "formats/jupedsim.sqlite": (pedpy.load_trajectory_from_jupedsim_sqlite, {}),
    "formats/vadere.traj": (pedpy.load_trajectory_from_vadere, {"frame_rate": 10}),
}


@pytest.mark.parametrize("name", PEDPY)
def test_every_row_equals_pedpys(name, shared):
    load, options = PEDPY[name]
    theirs = load(trajectory_file=shared / "data" / name, **options)
    ours = sample(shared, name, **({"fps": 10} if "vadere" in name else {})).table
    ours = ours.astype({"id": int}).sort_values(["id", "time"])
    expected = theirs.data.assign(time=theirs.data["frame"] / theirs.frame_rate)
    expected = expected.sort_values(["id", "time"])[list(ours)]
    np.testing.assert_allclose(ours.to_numpy(), expected.to_numpy(), rtol=0, atol=1e-9)


def test_jupedsims_floor_equals_pedpys(shared):
    path = shared / "data/formats/jupedsim.sqlite"
    theirs = pedpy.load_walkable_area_from_jupedsim_sqlite(trajectory_file=path).polygon
    assert read_floor(path).walkable().equals(theirs)


@pytest.mark.parametrize(("name", "obstacles"), [("buw", 40), ("double-bottleneck", 0)])
def test_floor_plans(name, obstacles, shared):
    path = shared / f"data/formats/floor-{name}.wkt"
    plan = read_floor(path)
    assert len(plan.obstacles) == obstacles
    assert plan.walkable().equals(shapely.from_wkt(path.read_text()).geoms[0])


def test_the_leeds_counts_are_footfall_for_each_camera(shared):
    path = shared / "data/formats/leeds-footfall-2016-06.csv"
    with pytest.warns(InputWarning, match="this is footfall"):
        counts, published = read_readings(path), pd.read_csv(path)
    assert counts.table["out"].isna().all()
    totals = published.groupby(published["LocationName"].str.strip())["TotalCount"].sum()
    assert counts.table.groupby("gate")["in"].sum().to_dict() == totals.to_dict()
    assert (len(counts.table), len(totals), counts.origin) == (6720, 8, "2016-05-30T00:00:00")
    assert set(np.diff(counts.times)) == {3600}


def test_a_table_of_people_is_read_as_one_and_never_as_tracks(shared):
    path = shared / "data/grand-central-ternes/activation.dat"
    table = read_table(path, ["id"])
    assert table.labels("id") == [str(person) for person in range(274)]
    assert table.numbers("time_activation")[0] == 2273
    with pytest.raises(InputError, match="missing column"):
        read_readings(path, ReadOptions(fps=25, unit="m"))


def test_the_roads_are_projected_to_metres(shared, command):
    outcome = command("convert", shared / "data/roads/piedmont.graphml")
    assert "346 nodes" in outcome.err
    streets = pd.DataFrame([line.split(",") for line in outcome.out.split()[1:]]).astype(float)
    straight = np.hypot(streets[3] - streets[5], streets[4] - streets[6])
    assert 0.95 < np.median(straight / streets[2]) < 1.005
