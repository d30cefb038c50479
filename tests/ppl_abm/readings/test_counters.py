"""Counters that misbehave, as a file and as a feed that comes a line at a time."""

import warnings

import numpy as np
import pandas as pd
import pytest

from ppl_abm import InputError, InputWarning, ReadOptions, read_readings
from ppl_abm.readings.feeds.feed import Feed
from tests.support.feeds import CASES, LineByLine, listed

PASSED = np.random.default_rng(0).poisson(12, 40)
TOTALS = 4200 + PASSED.cumsum()


def text_of(inward, gap=60, names="cumulative_in,cumulative_out", outward=None):
    outward = 4100 + PASSED[: len(inward)].cumsum() if outward is None else outward
    rows = (f"{gap * n},{a},{b}\n" for n, (a, b) in enumerate(zip(inward, outward, strict=True)))
    return f"time,{names}\n" + "".join(rows)


@pytest.fixture
def came_in(tmp_path):
    """Each time's count in, on which a file and a feed must agree, and the warnings."""

    def both(text, **options):
        (path := tmp_path / "doors.csv").write_text(text)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = listed(read_readings(path, ReadOptions(**options)))
            assert listed(Feed(LineByLine(text.encode()), ReadOptions(**options))) == found
        return np.array([values[0] for _, _, values in found]), " ".join(map(str, caught))

    return both


def changed(start, end, value):
    return np.concatenate([TOTALS[:start], np.broadcast_to(value, end - start), TOTALS[end:]])


FAULTS = {
    "one zero": (changed(20, 21, 0), [20, 21], "falls"),
    "a minute's zeros": (changed(20, 24, 0), [20, 21, 22, 23, 24], "falls"),
    "a dip": (changed(20, 21, TOTALS[20] - 40), [20, 21], "falls"),
    "an old value": (changed(20, 21, TOTALS[5]), [20, 21], "falls"),
    "all ones": (changed(20, 21, 2**32 - 1), [20, 21], "leaps"),
    "a reset": (changed(20, 40, TOTALS[20:] - TOTALS[19]), [20], "falls"),
    "another unit": (changed(20, 40, TOTALS[20:] + 50_000), [20], "leaps"),
    "16 bits": ((TOTALS + 2**16 - 4400) % 2**16, [], "wraps round at 65,536"),
    "16 bits, signed": ((TOTALS + 2**15 - 4400).astype(np.int16), [], "wraps round at 65,536"),
    "32 bits": ((TOTALS + 2**32 - 4400) % 2**32, [], "wraps round"),
    "four digits": ((TOTALS + 5600) % 10_000, [], "wraps round at 10,000"),
    "down": (900_000 - TOTALS, [1, 2], "counts down"),
}


@pytest.mark.parametrize(("totals", "unknown", "said"), FAULTS.values(), ids=FAULTS)
def test_each_count_of_a_faulty_total_is_right_or_unknown(totals, unknown, said, came_in):
    found, warned = came_in(text_of(totals))
    right = PASSED.copy()
    right[[0, *unknown]] = -1
    assert found.tolist() == right.tolist() and said in warned


@pytest.mark.parametrize("blip", [4200 + 900, 9000])
def test_a_total_that_blips_upward_loses_nobody(blip, came_in):
    found, warned = came_in(text_of(changed(20, 21, blip)))
    assert found[1:].sum() == PASSED[1:].sum() and found.max() < 50 and "blips" in warned


def test_a_real_surge_is_believed_once_the_next_report_bears_it_out(came_in):
    passed = np.where(np.arange(40) % 15 == 14, 290, PASSED // 6)
    found, warned = came_in(text_of(passed.cumsum()))
    assert (found[15], found[29], found[1:].sum(), warned) == (
        290 + passed[15],
        290,
        passed[1:].sum(),
        "",
    )


def test_a_total_that_is_missing_for_a_while_loses_nobody_and_counts_nobody_twice(came_in):
    found, _ = came_in(text_of([*TOTALS[:20], "", "", *TOTALS[22:]]))
    assert found[1:].sum() == PASSED[1:].sum()
    found, _ = came_in(text_of([*TOTALS[:20], *[""] * 6, *TOTALS[26:]]))
    assert found[23:].tolist() == [-1] * 4 + PASSED[27:].tolist()


def test_a_count_that_no_door_could_pass_is_unknown(came_in):
    found, warned = came_in(text_of([3, 65_535, 2], names="in,out", outward=[4, 1, 5]))
    assert found.tolist() == [3, -1, 2] and "more than can have passed" in warned


def test_a_total_that_freezes_and_catches_up_brings_no_surge(came_in):
    counts, said = came_in(text_of(changed(20, 35, TOTALS[19])))
    assert counts[20:].tolist() == [0] * 15 + [-1, *PASSED[36:]] and "caught up" in said


def test_trains_with_nobody_between_them_are_not_taken_for_a_frozen_total(came_in):
    passed = np.tile([0] * 8 + [150, 140], 4)
    counts, said = came_in(text_of(4200 + passed.cumsum()))
    assert counts[8:10].tolist() == [0, 290]  # a first surge waits for the next total
    assert counts[10:].tolist() == passed[10:].tolist() and not said


def test_a_count_beyond_any_door_is_unknown_unless_it_comes_again(came_in):
    passed = np.r_[PASSED[:20], 9999, PASSED[21:]]
    counts, said = came_in(text_of(passed, names="in,out", outward=PASSED))
    assert counts[19:22].tolist() == [PASSED[19], -1, PASSED[21]] and "can have passed" in said
    passed[21] = 9000
    assert came_in(text_of(passed, names="in,out", outward=PASSED))[0][21] == 9000


def test_ways_that_report_apart_are_not_unknown_in_between(came_in):
    rows = (
        f"{10 * n + at},a,{way},{3 - n}\n" for n in range(3) for at, way in enumerate(["in", "out"])
    )
    assert came_in("time,door,direction,count\n" + "".join(rows))[0].tolist() == [3, 0, 2, 0, 1, 0]


def test_totals_that_are_reset_each_night_are_read_as_with_the_flag():
    path = CASES / "daily_totals.csv"
    with pytest.warns(InputWarning):
        flagged = listed(read_readings(path, ReadOptions(format="totals")))
        assert listed(read_readings(path)) == flagged
        with pytest.raises(InputError, match="--format totals"):
            list(Feed(LineByLine(path.read_bytes())))
    assert flagged[-1][2] == [9, 22]


@pytest.mark.parametrize(("gap", "rows"), [(900, 16), (300, 48), (3600, 7)])
def test_counts_that_rise_all_morning_are_never_taken_for_totals(gap, rows, read):
    ramp = 5 + 6 * np.arange(rows)
    text = text_of(ramp, gap, "in,out", ramp // 2)
    with pytest.raises(InputError, match=r"--format totals.*--format doors"):
        read(text)
    assert read(text, format="doors").table["in"].tolist() == ramp.tolist()
    day = np.concatenate([ramp, ramp[::-1]])
    assert read(text_of(day, gap, "in,out", day // 2)).table["in"].tolist() == day.tolist()


@pytest.mark.parametrize("outward", [TOTALS, 9000 - TOTALS], ids=["up", "down"])
def test_high_totals_need_no_name_in_a_feed_either(outward, read):
    text = text_of(TOTALS, names="in,out", outward=outward)
    with warnings.catch_warnings(action="ignore"):
        fed, whole = listed(Feed(LineByLine(text.encode()))), listed(read(text))
    assert fed[1:] == whole[1:] and [values for *_, values in fed[3:]] == [
        [n, n] for n in PASSED[3:]
    ]


def test_a_doubt_whether_counts_are_totals_mends_nothing():
    ramp = 5 + 6 * np.arange(16)
    feed = Feed(LineByLine(text_of(ramp, 900, "in,out", ramp // 2).encode()))
    with pytest.warns(InputWarning, match="the counts only rise") as caught:
        assert len(list(feed)) == 16
    assert len(caught) == 1 and feed.counters.mended.total() == 0


def test_a_feed_of_low_unnamed_totals_is_stopped_before_long():
    low = TOTALS - 3900
    feed, given = Feed(LineByLine(text_of(low, names="in,out", outward=low).encode())), []
    with (
        pytest.raises(InputError, match="--format totals"),
        warnings.catch_warnings(action="ignore"),
    ):
        given.extend(feed)
    assert len(given) < 15


def test_a_late_count_joins_its_doors_next():
    text = "time,door,in,out\n0,a,1,1\n60,a,1,1\n120,a,1,1\n0,b,5,2\n0,b,5,2\n120,b,1,1\n"
    with pytest.warns(InputWarning, match="late"):
        assert listed(Feed(LineByLine(text.encode())))[-1][2] == [1, 1, 6, 3]


def test_what_convert_prints_of_an_empty_cell_reads_the_same(command, read):
    printed = command("convert", CASES / "empty_cell.csv").out
    pd.testing.assert_frame_equal(
        read(printed).table, read_readings(CASES / "empty_cell.csv").table
    )
    assert "North Gate,,3" in printed


def test_a_row_of_dashes_is_no_reading_and_an_empty_column_is_named():
    path = CASES / "units_row.csv"
    assert listed(Feed(LineByLine(path.read_bytes()))) == listed(read_readings(path))
    assert read_readings(path).table["in"].tolist()[:2] == [3, 12]
    with pytest.raises(InputError, match="'door' is empty in every row"):
        read_readings(path := CASES / "empty_column.csv")
    with pytest.raises(InputError, match="'door' is empty"), pytest.warns(InputWarning):
        list(Feed(LineByLine(path.read_bytes())))
