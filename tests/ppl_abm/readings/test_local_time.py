"""Time zones, the changes of the clocks, and service days."""

import io
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ppl_abm import InputError, InputWarning, ReadOptions, Scene, read_readings
from ppl_abm.readings.feeds.feed import Feed
from ppl_abm.readings.several import read_sources
from tests.support.feeds import CASES, LineByLine, listed

BERLIN = ReadOptions(time_zone="Europe/Berlin")
CHANGES = {
    "autumn": ("Europe/Berlin", datetime(2025, 10, 26, 1, tzinfo=UTC)),
    "spring": ("Europe/Berlin", datetime(2025, 3, 30, 1, tzinfo=UTC)),
    "New York": ("America/New_York", datetime(2025, 11, 2, 6, tzinfo=UTC)),
    "half an hour": ("Australia/Lord_Howe", datetime(2025, 4, 5, 15, tzinfo=UTC)),
}


def local_times(zone, change, minutes):
    moments = (change + timedelta(minutes=n) for n in range(-180, 180, minutes))
    return [f"{each.astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M:%S}" for each in moments]


def counted(times, doors="ab"):
    return [f"{at},{door},{n % 7},{n % 3}\n" for n, at in enumerate(times) for door in doors]


@pytest.mark.parametrize("reports", [1, 2, 12], ids="{} in the time that is repeated".format)
@pytest.mark.parametrize(("zone", "change"), CHANGES.values(), ids=CHANGES)
def test_counts_run_evenly_through_a_change_of_the_clocks(zone, change, reports, read):
    minutes = (30 if "Howe" in zone else 60) // reports
    rows, head = counted(local_times(zone, change, minutes)), "time,door,in,out\n"
    found = read(head + "".join(rows), time_zone=zone)
    assert found.times.tolist() == list(range(0, 360 * 60, minutes * 60))
    assert found.origin == f"{change - timedelta(hours=3):%Y-%m-%dT%H:%M:%S}Z"
    fed = Feed(LineByLine((head + "".join(rows)).encode()), ReadOptions(time_zone=zone))
    assert listed(fed) == listed(found)
    by_door, by_clock = (sorted(rows, key=lambda row: row.split(",")[at]) for at in (1, 0))
    for order in (rows[::-1], by_door, by_clock):
        assert listed(read(head + "".join(order), time_zone=zone)) == listed(found)


def test_tracks_do_too_and_a_repeated_message_stays_in_its_hour(read):
    times = local_times(*CHANGES["autumn"], 5)
    text = "time,id,x,y\n" + "".join(
        f"{at},{n}{who},0,0\n" for n, at in enumerate(times) for who in "ab"
    )
    assert np.diff(read(text, time_zone="europe/berlin").times).tolist() == [300] * 71
    rows = counted(times, "a")
    with pytest.warns(InputWarning, match="repeat"):
        fed = listed(
            Feed(
                LineByLine("".join(["time,door,in,out\n", *rows[:29], *rows[28:]]).encode()), BERLIN
            )
        )
    assert [at for at, *_ in fed] == list(range(0, 21_600, 300))


def test_without_its_zone_a_change_of_the_clocks_is_named(read):
    with pytest.raises(InputError, match="--time-zone"), pytest.warns(InputWarning):
        read_readings(CASES / "autumn_local.csv")
    assert len(read_readings(CASES / "autumn_local.csv", BERLIN)) == 48
    with pytest.warns(InputWarning, match="forward an hour.*--time-zone"):
        read("time,door,in,out\n" + "".join(counted(local_times(*CHANGES["spring"], 5))))
    with pytest.warns(InputWarning) as caught:
        list(Feed(LineByLine((CASES / "autumn_local.csv").read_bytes())))
    assert "--time-zone" in str(caught[0].message)


def test_a_time_that_the_clocks_skipped_and_a_zone_that_is_none_are_refused(read):
    with pytest.raises(InputError, match=r"line 2: .*the clocks of Europe/Berlin skipped"):
        read("time,x,y\n2025-03-30 02:30:00,0,0\n", time_zone="Europe/Berlin")
    for name in ("new york", "../zone", ""):
        with pytest.raises(InputError, match="America/New_York" if " " in name else "IANA"):
            ReadOptions(time_zone=name)


def test_doors_in_two_zones_need_the_zone_in_a_feed_as_in_a_file():
    path = CASES / "two_zones.csv"
    for reader in (read_readings, lambda _, read: Feed(LineByLine(path.read_bytes()), read)):
        with pytest.raises(InputError, match=r"line 3: .*--time-zone"):
            list(reader(path, ReadOptions()))
        assert [len(ids) for _, ids, _ in listed(reader(path, BERLIN))] == [4] * 48


def test_each_source_may_have_its_own_zone():
    def seen(at):
        return pd.DataFrame({"time": [at], "id": "a", "x": 1.0, "y": 1.0})

    files = {"a": seen("2025-07-01 08:00:00"), "b": seen("2025-07-01 07:00:05")}
    scene = Scene(sources={"a": {}, "b": {"time_zone": "Europe/London"}})
    assert [each.time for each in read_sources(files, BERLIN, scene, False)] == [0, 5]
    with pytest.raises(InputError, match=r"'a' state no zone.*--time-zone"):
        read_sources(files, ReadOptions(), scene, False)


def test_a_service_day_runs_past_midnight():
    times = read_readings(CASES / "service_day.csv").times
    assert (len(times), times[-1]) == (48, 14_100)


@pytest.mark.parametrize("form", ["[h]:mm", "h:mm"])
def test_so_does_a_workbooks(form, tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    sheet.append(["date", "time", "in", "out"])
    for at in (time(23, 30), 1.0, 1 + 1.5 / 24):
        sheet.append([datetime(2025, 5, 9), at, 3, 2])
        sheet.cell(sheet.max_row, 2).number_format = "h:mm" if isinstance(at, time) else form
    book.save(path := tmp_path / "doors.xlsx")
    assert read_readings(path).times.tolist() == [0, 1800, 7200]
    sheet["C3"] = "=C2+1"
    book.save(path)
    with pytest.raises(InputError, match="cell C3 has a formula with no stored value"):
        read_readings(path)


def test_a_spreadsheets_day_numbers_are_refused_or_read_as_dates():
    path = CASES / "date_serial.csv"
    for reader in (read_readings, lambda _: list(Feed(io.BytesIO(path.read_bytes())))):
        with pytest.raises(InputError, match="--time-unit d"):
            reader(path)
    found = read_readings(path, ReadOptions(time_unit="d", time_zone="Europe/Berlin"))
    assert (found.origin, found.times[1]) == ("2024-03-14T07:00:00Z", 4500)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London"])
def test_an_abbreviation_settles_the_repeated_hour_in_any_order(zone, read):
    minutes = [-90, 30, -30, 0, -60, 60]
    moments = (CHANGES["autumn"][1] + timedelta(minutes=n) for n in minutes)
    rows = [
        f"{at.astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M:%S %Z},hall,{n + 90}\n"
        for at, n in zip(moments, minutes, strict=True)
    ]
    table = read("time,sensor,count\n" + "".join(rows), time_zone=zone).table
    assert table["time"].tolist() == (60 * table["count"]).tolist() == [*range(0, 9001, 1800)]


@pytest.mark.parametrize("zone", [None, "Europe/London"])
def test_an_abbreviation_of_no_given_zone_is_refused_with_the_flag(zone, read):
    text = "time,sensor,count\n2025-10-26 01:00:00 CEST,hall,3\n"
    with pytest.raises(InputError, match="--time-zone"):
        read(text, time_zone=zone)
    with pytest.raises(InputError, match="--time-zone"):
        list(Feed(LineByLine(text.encode()), ReadOptions(time_zone=zone)))
