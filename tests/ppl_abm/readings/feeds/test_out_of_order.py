import io

import pytest

from ppl_abm import InputWarning, ReadOptions, read_readings
from ppl_abm.readings.feeds.feed import Feed
from tests.support.feeds import CASES, LineByLine, listed

LATE, BOTH = CASES / "late_camera.jsonl", ReadOptions(keep=["camera=A,B"])


def test_a_camera_that_is_a_second_late_is_soon_waited_for():
    feed = Feed(io.BytesIO(LATE.read_bytes()), BOTH)
    with pytest.warns(InputWarning, match="line 4: a time 1 s later has already begun.*--wait"):
        assert [len(ids) for _, ids, _ in listed(feed)] == [2] * 2 + [4] * 38
    assert feed.losses.counts["late"] == 4


@pytest.mark.parametrize("wait", [1, 3, 1000])
def test_with_a_long_enough_wait_it_is_as_the_file(wait):
    feed = Feed(LineByLine(LATE.read_bytes()), BOTH, wait=wait)
    assert listed(feed) == listed(read_readings(LATE, BOTH))


def delays(times, wait=None):
    """By time, how far the feed's clock had gone past it when it was given."""
    rows = [f"{time},{row},0,0\n" for row, time in enumerate(times)]
    stream = LineByLine(("time,id,x,y\n" + "".join(rows)).encode())
    sent = {stream.getvalue().index(row.encode()) + len(row): n for n, row in enumerate(rows)}
    return {r.time: max(times[: sent[stream.tell()] + 1]) - r.time for r in Feed(stream, wait=wait)}


def test_the_wait_is_as_long_as_rows_have_lately_needed_and_at_most_five_seconds():
    assert set(delays([*range(9)]).values()) == {1, 0}
    with pytest.warns(InputWarning, match="late"):
        found = delays([0, 1, 2, 3, 1, *range(4, 700), 650, *range(700, 720)])
        assert (found[10], found[620], found[710]) == (3, 1, 6)
        assert delays([0, 1, 2, 3, 1, *range(4, 20)], wait=0)[10] == 1
