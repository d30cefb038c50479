import io

import pytest

from ppl_abm import InputError, InputWarning, ReadOptions, track
from ppl_abm.readings.feeds.feed import Feed
from tests.support.runs import tables_of


def stream(times):
    rows = (f"{time},{row},0,0\n" for row, time in enumerate(times))
    return io.BytesIO(("time,id,x,y\n" + "".join(rows)).encode())


def sizes(feed):
    return {reading.time: len(reading.ids) for reading in feed}


def test_a_late_row_is_counted_and_reported():
    feed = Feed(stream([0.1, 0.2, 0.5, 0.15]))
    with pytest.warns(InputWarning, match="line 5: .*late rows"):
        assert list(sizes(feed)) == [0.1, 0.2, 0.5]
    assert (feed.losses.counts["late"], feed.losses.counts["malformed"]) == (1, 0)


@pytest.mark.parametrize("stray", [[100], [1e6], [1e6, 1e6], [1.7e9], [1e6, 1e3]])
@pytest.mark.parametrize("place", range(6))
def test_rows_from_a_clock_that_slipped_are_skipped_and_no_other(stray, place):
    times = [0, 0, 1, 1, 2, 3, 4, 5]
    feed = Feed(stream(times[:place] + stray + times[place:]))
    with pytest.warns(InputWarning, match=f"line {place + 2}: its time is (far|over 30 years)"):
        assert sizes(feed) == {0: 2, 1: 2, 2: 1, 3: 1, 4: 1, 5: 1}
    assert (feed.losses.counts["late"], feed.losses.counts["malformed"]) == (0, len(stray))


@pytest.mark.parametrize("times", [[0, 1, 4e4, 4e4 + 1], [0, 1, 4e4], [0, 100, 1e4, 1e6, 1e8]])
def test_real_gaps_lose_nothing(times):
    assert list(sizes(Feed(stream(times)))) == times


@pytest.mark.parametrize("stray", ["2099-01-01T00:00:00", "1970-01-01T00:00:00"])
def test_a_stray_first_date_is_not_the_origin(stray):
    feed = Feed(stream([stray, *(f"2026-03-01T08:00:00.{tenth}" for tenth in range(3))]))
    with pytest.warns(InputWarning, match="line 2: its time is far"):
        assert list(sizes(feed)) == [0, 0.1, 0.2]
    assert feed.origin == "2026-03-01T08:00:00"


def test_times_of_day_run_on_past_midnight():
    assert list(sizes(Feed(stream(["23:59:59", "00:00:00", "00:00:01"])))) == [0, 1, 2]


def test_a_far_future_row_changes_no_table_and_at_the_end_does_not_hang(tmp_path):
    def run(name, *extra):
        rows = [f"{t},a,{1.2 * t},0\n" for t in range(6)]
        for place, row in extra:
            rows.insert(place, row)
        return track(io.BytesIO("".join(["time,id,x,y\n", *rows]).encode()), tmp_path / name)

    with pytest.warns(InputWarning, match="malformed"):
        slipped = run("slipped", (3, "9e8,a,3,0\n"))
    assert tables_of(slipped) == tables_of(run("clean"))
    assert run("last", (6, "9e8,a,3,0\n")).estimates()["time"].tolist() == [*range(6), 9e8]


def test_what_would_spoil_every_row_ends_the_feed_at_once():
    with pytest.raises(InputError, match=r"line 2: .*--dates dmy"):
        list(Feed(stream(["03/04/2024 08:00"])))
    with pytest.raises(InputError, match="give --fps"):
        Feed(io.BytesIO(b"10 1 0.5 0.5\n"))
    assert sizes(Feed(io.BytesIO(b"10 1 0.5 0.5\n"), ReadOptions(fps=25))) == {0.4: 1}


def test_a_stray_among_the_first_counts_is_skipped_and_hourly_ones_are_not_held_back():
    def counts(*times):
        return Feed(
            io.BytesIO(b"time,sensor,count\n" + "".join(f"{t},a,1\n" for t in times).encode())
        )

    with pytest.warns(InputWarning, match="line 3: its time is far"):
        assert list(sizes(counts(0, 300, 1, 2))) == [0, 1, 2]
    hourly = counts("2026-03-01T08:00", "2026-03-01T09:00", "2026-03-01T10:00")
    assert next(iter(hourly)).time == 0
    assert hourly._timeline.now.time - hourly._timeline.first == 3600


def walk(times, slips=()):
    """One walker's feed, with an error added to the clock at some of its times."""
    rows = (f"{t + dict(slips).get(t, 0)},a,{1.2 * t:.1f},0\n" for t in times)
    return io.BytesIO("".join(["time,id,x,y\n", *rows]).encode())


@pytest.mark.parametrize(
    "slips",
    [
        dict.fromkeys([10, 11], 3600),
        dict.fromkeys(range(5, 45), 86_400),
        dict.fromkeys([0, 1, 2], 3600),
        dict.fromkeys([10, 11, 12], -3600),
        {5: 600, 6: 600, 7: 9000, 8: 9000, 20: 3600, 21: 3600},
    ],
    ids=["two times", "most times", "the first", "behind", "again and again"],
)
def test_a_run_comes_back_from_a_wrong_clock_as_if_those_rows_had_not_come(slips, tmp_path):
    times = range(max(slips) + 6)
    with pytest.warns(InputWarning):
        run = track(walk(times, slips), tmp_path / "run")
    clean = track(walk(t for t in times if t not in slips), tmp_path / "clean")
    assert tables_of(run) == tables_of(clean)
    assert run.to_datatree().equals(clean.to_datatree())
    assert run.record["feed"]["malformed"] + run.record["feed"]["late"] == len(slips)


def test_withdrawn_readings_are_kept_and_the_feed_can_be_sent_again(tmp_path):
    slips = {10: 3600, 11: 3600, 12: 3600}
    with pytest.warns(InputWarning):
        track(walk(range(20), slips), tmp_path / "run")
        run = track(walk(range(30), slips), tmp_path / "run", resume=True)
    assert run.readings()["time"].tolist() == [t for t in range(30) if t not in slips]
    assert "3610.0,a,12.0" in (tmp_path / "run/readings.withdrawn-1.csv").read_text()


def test_rows_from_before_a_real_gap_that_come_long_after_it_are_only_late():
    feed = Feed(stream([0, 1, 2, *range(4000, 4100), 3, 4, 5, 4100]))
    with pytest.warns(InputWarning, match="late"):
        assert list(sizes(feed)) == [0, 1, 2, *range(4000, 4101)]
    assert (feed.losses.counts["late"], feed.losses.counts["malformed"]) == (3, 0)
