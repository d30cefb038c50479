import pytest

from ppl_abm import InputError, InputWarning


def counted(*times, head="time"):
    return f"{head};sensor;count\n" + "".join(f"{time};a;1\n" for time in times)


def walked(*times):
    return "time;id;x;y\n" + "".join(f"{time};a;0;0\n" for time in times)


EVENING = "2024-03-12T23:00:00"
# Each is 23:00 on 12 March 2024, and two hours later.
DATES = {
    "iso": counted(EVENING, "2024-03-13 01:00:00"),
    "day first": counted("12/03/2024 23:00", "13/03/2024 01:00"),
    "month first": counted("3/12/24 11:00 PM", "3/13/24 1:00 AM"),
    "dots": counted("12.03.2024 23:00", "13.03.2024 01:00"),
    "names": counted("Tue, 12 Mar 2024 23:00", "March 13, 2024 01:00"),
    "compact": counted("20240312230000", "20240313T010000"),
    "date and time": counted("2024-03-12;23:00", "2024-03-13;01:00", head="date;time"),
    "date and hour": counted("12-Mar-24;23", "13-Mar-24;1.0", head="Date;Hour"),
    "compact date and hour": counted("20240312;23", "20240313;1", head="date;hour"),
    "a spreadsheet's date and hour": counted("45363;23", "45364;1", head="date;hour"),
}


@pytest.mark.parametrize("text", DATES.values(), ids=DATES)
def test_dates_become_seconds_from_the_first(text, read):
    readings = read(text)
    assert (readings.times.tolist(), readings.origin) == ([0, 7200], EVENING)


def test_zones_are_allowed_for_when_the_clocks_change(read):
    readings = read(counted("2024-10-27T02:30:00+02:00", "27/10/2024 02:30 +0100"))
    assert (readings.times.tolist(), readings.origin) == ([0, 3600], "2024-10-27T00:30:00Z")


def test_an_origin_puts_two_files_on_one_clock(read):
    assert read(DATES["iso"], origin="2024-03-12 22:00").times.tolist() == [3600, 10_800]


DAYS = ("03/04/2024", "03/05/2024")
SETTLED = [
    (counted(*DAYS), "--dates dmy or", {"dates": "mdy"}, 86_400),
    (counted(*DAYS), "--dates dmy or", {"dates": "dmy"}, 30 * 86_400),
    (counted("24-03-14", "24-03-15"), "--dates ymd", {"dates": "ymd"}, 86_400),
    (walked("12:30", "12:31"), "--time-unit s if", {"time_unit": "s"}, 1),
    (walked("12:30", "12:31"), "--time-unit min if", {"time_unit": "min"}, 60),
    (walked(1710403200000, 1710403200500), "--time-unit ms", {"time_unit": "ms"}, 0.5),
    (counted("45365,375", "45365,416666667"), "spreadsheet's date", {"time_unit": "d"}, 3600),
    (walked(45365.5, 45365.5 + 1 / 86_400), "spreadsheet's date", {"time_unit": "d"}, 1),
    (
        counted("2024-03-14;8", "2024-03-14;9", head="date;time"),
        "hour=",
        {"columns": "hour=time"},
        3600,
    ),
]


@pytest.mark.parametrize(("text", "cause", "options", "gap"), SETTLED)
def test_a_time_with_two_meanings_needs_its_flag(text, cause, options, gap, read):
    with pytest.raises(InputError, match=cause):
        read(text)
    first, second = read(text, **options).times
    assert second - first == pytest.approx(gap, abs=1e-3)


def test_seconds_since_midnight_are_not_taken_for_a_spreadsheets_dates(read):
    assert read(walked(45365.5, 45365.54)).times.tolist() == [45365.5, 45365.54]


@pytest.mark.parametrize(
    ("times", "turn"),
    [(("23:59:59.5", "00:00:00.5"), "midnight"), (("59:59.5", "00:00.5"), "the hour")],
)
def test_a_clock_that_begins_again_runs_on_with_a_warning(times, turn, read):
    with pytest.warns(InputWarning, match=f"across {turn}"):
        assert read(walked(*times)).times.tolist() == [0, 1]


def test_several_days_without_their_dates_draw_a_warning(read):
    with pytest.warns(InputWarning, match="begin again 1 time"):
        read(walked("06:00:00", "14:00:00", "22:00:00", "06:30:00"))


@pytest.mark.parametrize(
    ("later", "cause"),
    [("2024-02-30 01:00", "not a date"), ("01:00:00", "no date"), (EVENING + "Z", "a time zone")],
)
def test_a_time_unlike_the_others_is_refused_with_its_line(later, cause, read):
    with pytest.raises(InputError, match=f"line 3: .*{cause}"):
        read(counted(EVENING, later))
