"""The site's clock, on the pages and in `--at`. The browser is in another zone."""

from datetime import UTC, datetime, time

import pandas as pd
import pytest
from playwright.sync_api import expect

from ppl_abm import InputError, ReadOptions, Scene, track, what_if
from ppl_abm.readings.site_clock import clock_of
from ppl_abm.report import parameters
from tests.support.live import WAIT, live_page, watching
from tests.support.made_runs import crossing, made_run, room

HOUR, BERLIN = 3600, "Europe/Berlin"
AUTUMN = {"origin": "2025-10-25T22:00:00Z", "time_zone": BERLIN}  # from midnight there
SPRING = {"origin": "2025-03-29T23:00:00Z", "time_zone": BERLIN}
CHANGE = int(datetime(2025, 10, 26, 1, tzinfo=UTC).timestamp())


@pytest.mark.parametrize(
    ("record", "start", "shown"),
    [
        (AUTUMN, 3 * HOUR - 5, ["2025-10-26 02:59:55 +02:00", "2025-10-26 02:00:04 +01:00"]),
        (SPRING, 2 * HOUR - 5, ["2025-03-30 01:59:55 +01:00", "2025-03-30 03:00:04 +02:00"]),
        (
            {"time_zone": "America/St_Johns"},
            CHANGE,
            ["2025-10-25 22:30:00 -02:30", "2025-10-25 22:30:09 -02:30"],
        ),
        ({"origin": AUTUMN["origin"]}, 0, ["2025-10-25 22:00:00 UTC", "2025-10-25 22:00:09 UTC"]),
        ({"origin": "08:30:00", "time_zone": BERLIN}, 0, ["08:30:00", "08:30:09"]),
        ({"time_zone": BERLIN}, 0, ["0 s", "9 s"]),
        ({"origin": "14/03/2025 08:00"}, 0, ["0 s", "9 s"]),
        ({}, CHANGE, [f"{CHANGE} s", f"{CHANGE + 9} s"]),
    ],
)
def test_the_report_and_python_show_the_sites_clock(record, start, shown, opened, tmp_path):
    people = [(start + t, *rest) for t, *rest in crossing()]
    page = opened(made_run(tmp_path / "run", people, **record))
    clock = clock_of(record, Scene(), start)
    for key, since, text in zip(("Home", "End"), (0, 9), shown, strict=True):
        page.locator("#time").press(key)
        expect(page.locator("#clock")).to_have_text(text)
        assert clock.text(start + since) == text if clock else text.endswith(" s")
    assert ("no --time-zone" in page.inner_text(".facts")) == shown[0].endswith("UTC")


@pytest.mark.parametrize(
    ("hours", "ticks"),
    [
        (5, ["00:00", "01:00", "02:00", "02:00", "03:00", "04:00"]),
        (18, ["00:00", "03:00", "06:00", "09:00", "12:00", "15:00"]),
    ],
)
def test_a_charts_ticks_are_round_on_the_sites_clock(hours, ticks, opened, tmp_path):
    people = [(t * hours * HOUR / 9, *rest) for t, *rest in crossing()]
    page = opened(made_run(tmp_path / "run", people, **AUTUMN))
    labels = page.locator("#place-chart text", has_text=":").all_text_contents()
    assert labels == ticks


def test_a_warning_gives_its_time_on_the_clock(opened, tmp_path):
    said = [{"message": "at time 4, the belief is wrong"}]
    page = opened(made_run(tmp_path / "run", crossing(), approximations=said, **AUTUMN))
    assert page.inner_text(".approximation").startswith("At 2025-10-26 00:00:04 +02:00, the")


def test_the_picture_of_parameters_is_on_the_clock(monkeypatch):
    monkeypatch.setattr(parameters, "_embedded", lambda figure: figure.axes[0].get_xticklabels())
    rows = pd.DataFrame({"time": [0, 6 * HOUR], "parameter": "a", "mean": 1, "low": 0, "high": 2})
    labels = [
        each.get_text()[11:] for each in parameters.over_time(rows, clock_of(AUTUMN, Scene(), 0))
    ]
    assert labels == ["00:00:00 +02:00", "02:00:00 +01:00", "05:00:00 +01:00"]


def test_a_sources_zone_serves_if_there_is_no_other():
    def zone(*zones, **record):
        scene = Scene(sources={f"s{n}": {"time_zone": each} for n, each in enumerate(zones)})
        return clock_of({"origin": AUTUMN["origin"]} | record, scene, 0).zone

    assert [zone(BERLIN, None), zone(BERLIN, "UTC")] == [BERLIN, None]
    assert zone("UTC", time_zone=BERLIN) == BERLIN


@pytest.mark.parametrize(
    ("record", "given", "hours"),
    [
        (AUTUMN, "1:30", 1.5),
        (AUTUMN, "04:00:00", 5),
        (AUTUMN, "02:30 +02:00", 2.5),
        (AUTUMN, "2025-10-26 02:30:00 +01:00", 3.5),
        (AUTUMN, "2025-10-26t4:00", 5),
        (AUTUMN, "23:00 UTC", 1),
        (SPRING, "03:00", 2),
        ({"origin": AUTUMN["origin"]}, "01:00Z", 3),
        ({"origin": "2025-10-25T22:00:00"}, "01:00", 3),
        ({"origin": "22:00:00"}, "01:00", 3),
    ],
)
def test_at_takes_a_clock_time(record, given, hours):
    assert clock_of(record, Scene(), 0).seconds(given, 0, 8 * HOUR) == hours * HOUR


@pytest.mark.parametrize(
    ("record", "given", "hours", "cause"),
    [
        (AUTUMN, "02:30", 8, r"2 times.*02:30:00 \+02:00' \(9000 s\) or.*\+01:00' \(12600 s\)"),
        (AUTUMN, "2025-10-26 02:30", 8, "comes 2 times"),
        (AUTUMN, "05:00", 60, "comes 3 times.*'2025-10-27 05:00:00"),
        (AUTUMN, "09:00", 8, r"outside the run.* 00:00:00 \+02:00 to 2025-10-26 07:00:00 \+01:00"),
        (AUTUMN, "2025-10-27 01:00", 8, "outside the run"),
        (SPRING, "02:30", 8, "skipped by the clocks of Europe/Berlin"),
        (AUTUMN, "noon", 8, "takes seconds, or 14:30:00 or 2025"),
        (AUTUMN, "", 8, "takes seconds"),
        ({"origin": AUTUMN["origin"]}, "01:00", 8, "no --time-zone, so add its offset"),
        ({"origin": "2025-10-25T22:00:00"}, "01:00Z", 8, "give no offset"),
        ({"origin": "22:00:00"}, "2025-10-26 01:00", 8, "or 14:30:00; not"),
    ],
)
def test_at_refuses_with_the_cause(record, given, hours, cause):
    with pytest.raises(InputError, match=cause):
        clock_of(record, Scene(), 0).seconds(given, 0, hours * HOUR)


@pytest.fixture(scope="module", params=["unix", "dates"])
def autumn(request, tmp_path_factory):
    """Its sixth time is the first of winter."""
    times = pd.Series(range(CHANGE - 5, CHANGE + 4))
    if request.param == "dates":
        times = pd.to_datetime(times, unit="s", utc=True).astype(str)
    rows = pd.DataFrame({"time": times, "id": "a", "x": range(2, 11), "y": 5})
    folder, read = tmp_path_factory.mktemp("autumn"), ReadOptions(time_zone=BERLIN)
    run = track(rows, folder, scene=room(), noise=0.1, read=read)
    (folder / "run.json").rename(folder / "kept.json")  # as while it is still going
    return folder, run.estimates()["time"][6]


def test_the_live_page_shows_the_sites_clock(autumn, browser):
    with watching(autumn[0]) as (address, _), live_page(browser, address) as page:
        expect(page.locator("#clock")).to_have_text("2025-10-26 02:00:03 +01:00", **WAIT)


def test_what_if_starts_at_a_clock_time_and_shows_it(autumn, command, tmp_path, monkeypatch):
    for pictures in ("_maps", "_charts"):  # which are slow
        monkeypatch.setattr(f"ppl_abm.commands.what_if.page.{pictures}", lambda _: [])
    (folder, start), options = autumn, ["--seconds", 1, "--draws", 20, "--out", tmp_path]
    assert command("what-if", folder, "--at", "02:00:01", *options).status == 0
    assert "<dd>2025-10-26 02:00:01 +01:00</dd>" in (tmp_path / "report.html").read_text("utf-8")
    (folder / "run.json").write_bytes((folder / "kept.json").read_bytes())
    for at in (time(2, 0, 1), datetime.fromtimestamp(CHANGE + 1, UTC), start):
        assert what_if(folder, tmp_path, 1, at=at, draws=20).occupancy["time"].min() == start
    (folder / "run.json").unlink()
