"""A feed that goes quiet gives its last time, and one that is only slow loses no row."""

import io
import os
import warnings

import pytest

from ppl_abm.readings.feeds import silences
from ppl_abm.readings.feeds import text as module
from ppl_abm.readings.feeds.feed import Feed


class Script(io.RawIOBase):
    """Text to read, with the seconds of each silence between. No real time passes."""

    def __init__(self, steps):
        self.steps, self.clock = list(steps), 0

    def read(self, _size):
        return self.steps.pop(0).encode() if self.steps else b""

    def silences(self):
        while self.steps and not isinstance(self.steps[0], str):
            for _ in range(self.steps.pop(0)):
                self.clock += 1
                yield silences.Silence(1.0)


@pytest.fixture
def given(monkeypatch):
    """Each reading's time, its ids, and the seconds by which it was given; then the late rows."""
    monkeypatch.setattr(module, "silences", Script.silences)

    def run(*steps):
        script = Script(["time,id,x,y\n", *steps])
        with warnings.catch_warnings(action="ignore"):
            feed = Feed(script)
            return [
                (each.time, "".join(each.ids), script.clock) for each in feed
            ], feed.losses.counts["late"]

    return run


def row(time, who="a"):
    return f"{time},{who},1,{ord(who)}\n"


def test_the_last_time_is_given_once_and_the_feed_goes_on(given):
    readings, late = given(row(0), 1, row(1), 1, row(2), 20, row(22), 1, row(23))
    assert [(time, clock) for time, _, clock in readings[:4]] == [(0, 1), (1, 2), (2, 3), (22, 23)]
    assert (len(readings), late) == (5, 0)


def test_a_feed_of_one_time_gives_it(given):
    assert given(row(0), 99) == ([(0, "a", 11)], 0)


def test_junk_does_not_hold_a_time_back(given):
    assert given(row(0), row(1), *[1, "junk\n"] * 20)[0][-1] == (1, "a", 4)


def test_a_slow_feed_is_waited_for_by_its_own_pace(given):
    steps = [each for t in (20, 40, 60) for each in (row(t), 8, row(t, "b"), 12)]
    readings, late = given(row(0), 20, *steps)
    assert ([ids for _, ids, _ in readings], late) == (["a", "ab", "ab", "ab"], 0)


def test_a_row_after_the_wait_is_late_and_lengthens_the_wait(given):
    burst = [row(0), row(1), row(2), 9, row(2, "b"), row(3), row(4), 9, row(4, "b")]
    readings, late = given(*burst)
    assert ([ids for _, ids, _ in readings], late) == (["a"] * 4 + ["ab"], 1)


def test_half_a_line_is_waited_for_longer_but_not_for_ever(given):
    assert given(row(0), row(1) + "1,b", 30, ",1,1\n")[0][-1] == (1, "ab", 30)
    assert given(row(0), row(1) + "1,b", 99)[0][-1] == (1, "a", 61)


def test_a_leap_is_believed_only_as_far_as_the_walls_clock_has_gone(given):
    start = [row(0), 1, row(1), 1, row(2)]
    assert given(*start, 600, row(602), 99)[0][-1] == (602, "a", 603)
    readings, late = given(*start, row(9000), 600, row(602), 1, row(603), 1, row(604))
    assert ([time for time, *_ in readings], late) == ([0, 1, 2, 602, 603, 604], 0)


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot wait on a pipe")
def test_a_real_pipe_that_stays_open_gives_its_last_time(monkeypatch):
    monkeypatch.setattr(silences, "LEAST", 0.1)
    out, into = os.pipe()
    with os.fdopen(out, "rb") as stream, os.fdopen(into, "wb", buffering=0) as sender:
        sender.write(f"time,id,x,y\n{row(0)}{row(1)}".encode())
        readings = iter(Feed(stream))
        assert [next(readings).time, next(readings).time] == [0, 1]


def test_a_time_is_complete_once_its_usual_senders_have_reported(given):
    both = [each for t in (0, 15, 30, 45) for each in (row(t), 2, row(t, "b"), 13)]
    readings, late = given(*both, row(60), 9, row(60, "b"), 6)
    assert (readings[2:], late) == ([(30, "ab", 33), (45, "ab", 48), (60, "ab", 70)], 0)
