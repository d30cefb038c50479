"""`track -`: each estimate is written while the feed is still open."""

import gc
import io
import signal
import subprocess
import sys
import time
import tracemalloc

import pandas as pd
import pytest

from inference.filtering import recorder, statistics_log
from ppl_abm import InputError, InputWarning, Run, track
from ppl_abm.commands.track import lag
from ppl_abm.runs.layout import STATUS
from ppl_abm.runs.status import read_status
from tests.support.runs import tables_of
from tests.support.shortcuts import tables_only

pytestmark = tables_only

HEADER = "time,id,x,y\n"


def lines(times):
    return "".join(f"{t},{who},{1.2 * t:g},{y}\n" for t in times for y, who in enumerate("ab"))


def feed(text):
    return io.BytesIO(text.encode())


class Watched(io.RawIOBase):
    """Gives a piece of text at each read, after calling `watch` with that piece's number."""

    def __init__(self, pieces, watch):
        self.pieces, self.watch = enumerate(pieces), watch

    def read(self, _size):
        number, piece = next(self.pieces, (None, ""))
        if piece:
            self.watch(number)
        return piece.encode()


def test_a_feed_gives_the_tables_of_the_same_rows_in_a_file(hall, tmp_path):
    file = tmp_path / "in.csv"
    pd.read_csv(hall / "observations.csv").query("time < 13").to_csv(file, index=False)
    options = {"scene": hall / "scene.toml", "forecast": [1.6], "chains": 2}
    with file.open("rb") as stream:
        live = track(stream, tmp_path / "feed", **options)
    assert tables_of(live) == tables_of(track(file, tmp_path / "file", **options))


def test_an_estimate_is_on_disk_before_more_is_read(tmp_path):
    written = []

    def watch(number):
        if number >= 2:
            written.append((tmp_path / "estimates.csv").read_text().splitlines()[-1].split(",")[0])

    track(Watched([HEADER + lines([0]), *(lines([t]) for t in range(1, 5))], watch), tmp_path)
    assert written == ["0.0", "1.0", "2.0"]


def test_malformed_and_late_lines_are_counted_and_change_nothing(tmp_path):
    clean = track(feed(HEADER + lines(range(5))), tmp_path / "clean")
    dirty = HEADER + lines(range(3)) + "3,a,far,0\n\x00\x01\n" + lines([3]) + "1,c,0,0\n"
    with pytest.warns(InputWarning) as caught:
        run = track(feed(dirty + lines([4])), tmp_path / "dirty")
    assert "2 malformed line(s) and 1 late row(s)" in str(caught[-1].message)
    assert (run.record["feed"]["malformed"], run.record["feed"]["late"]) == (2, 1)
    assert tables_of(run) == tables_of(clean)


def test_a_feed_with_no_rows_leaves_no_folder(tmp_path):
    with pytest.raises(InputError, match="ended with no readings"):
        track(feed(HEADER), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_resumed_feed_of_dates_keeps_the_first_origin(tmp_path):
    def dated(seconds):
        return feed(HEADER + "".join(f"2026-03-01T08:00:0{s},a,{s},0\n" for s in seconds))

    track(dated(range(3)), tmp_path)
    run = track(dated(range(3, 6)), tmp_path, resume=True)
    assert run.estimates()["time"].tolist() == [0, 1, 2, 3, 4, 5]
    assert run.record["origin"].startswith("2026-03-01")


def test_the_lag_is_the_work_on_a_time_and_the_queue_before_it(monkeypatch, capsys):
    clock = [100.0]
    monkeypatch.setattr(lag.time, "monotonic", lambda: clock[0])
    meter = lag.LagMeter(shown=True)
    moments = [type("Reading", (), {"time": t}) for t in range(3)]
    for _ in meter.timing(moments):
        clock[0] += 3  # three seconds of work for each second of the feed
    assert meter.totals() == {"mean_lag": 3, "worst_lag": 3}
    assert capsys.readouterr().err.splitlines()[-1].startswith("time 2: lag 3.00 s, 4.0 s behind")


def metered(monkeypatch, times, arrivals):
    """What the meter says after each time, if they come at those seconds."""
    clock, meter = [0.0], lag.LagMeter(shown=False)
    monkeypatch.setattr(lag.time, "monotonic", lambda: clock[0])

    def moments():
        for when, arrival in zip(times, arrivals, strict=True):
            clock[0] = 100.0 + arrival
            yield type("Reading", (), {"time": when})

    return [meter.latest() for _ in meter.timing(moments())]


@pytest.mark.parametrize(
    ("times", "arrivals", "wait"),
    [
        ([0, 15], [0, 15], 15),
        ([0, 3600, 7200], [0, 0, 0], 3600),  # a backlog
        (doors := [3600 * h + d for h in range(5) for d in range(6)], doors, 3595),
        (range(90), [t // 15 * 15 for t in range(90)], 15),  # in batches
        (outage := [*range(30), *range(3600, 3603)], outage, 1),
    ],
)
def test_the_usual_wait_is_the_longest_that_recurs(times, arrivals, wait, monkeypatch):
    assert metered(monkeypatch, times, arrivals)[-1]["wait"] == wait


def test_a_clock_that_loses_seconds_a_day_is_not_behind(monkeypatch):
    times = range(0, 60 * 86_400, 3600)
    assert metered(monkeypatch, times, [time * 1.0001 for time in times])[-1]["behind"] == 0


def test_the_lag_includes_the_time_for_which_a_time_was_held_open(tmp_path):
    def watch(number):
        if number == 4:
            time.sleep(0.5)
        if number == 5:
            seen.append(read_status(tmp_path / STATUS))

    seen = []
    track(Watched([HEADER, *(lines([t]) for t in range(5))], watch), tmp_path)
    assert (seen[0]["time"], seen[0]["feed"]["lag"] >= 0.5) == (2, True)


def test_memory_does_not_grow_with_the_length_of_a_feed(tmp_path, monkeypatch):
    monkeypatch.setattr(statistics_log, "MOST_TIMES", 10)
    monkeypatch.setattr(recorder, "PAST_TIMES", 2)
    held = {}

    def watch(number):
        if number == 3:
            tracemalloc.start()
        if number in (40, 120):
            gc.collect()
            held[number] = tracemalloc.get_traced_memory()[0]

    # Two new people every four seconds, so that a record kept of each would show too.
    pieces = (f"{t},{t // 4}a,0,0\n{t},{t // 4}b,5,5\n" for t in range(121))
    try:
        track(Watched([HEADER, *pieces], watch), tmp_path, particles=8)
    finally:
        tracemalloc.stop()
    # Python's pools of small objects are still filling. Keeping a time's rows takes 2 kB or more.
    assert held[120] - held[40] < 80 * 500


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_the_command_follows_a_pipe_until_ctrl_c(tmp_path):
    command = [sys.executable, "-m", "ppl_abm.cli", "track", "-", "--out", tmp_path]
    estimates, pipes = (
        tmp_path / "estimates.csv",
        dict.fromkeys(["stdin", "stderr"], subprocess.PIPE),
    )
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            process.stdin.write(HEADER + lines(range(4)))
            process.stdin.flush()
            while not (estimates.exists() and "\n2.0,b," in estimates.read_text()):
                assert process.poll() is None
                time.sleep(0.1)
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=300) == 130
        finally:
            process.kill()
        said = process.stderr.read()
    assert "time 0: lag" in said
    assert "Traceback" not in said
    assert Run(tmp_path).estimates()["time"].max() in (2, 3)  # the second, if the pipe seemed quiet


def test_a_resumed_feed_counts_the_rows_that_it_can_no_longer_use(tmp_path):
    whole = lines(range(4)).splitlines(keepends=True)
    track(feed(HEADER + "".join(whole[:3] + whole[4:5])), tmp_path)
    with pytest.warns(InputWarning, match="already taken in time 1") as caught:
        run = track(feed(HEADER + "".join(whole[2:])), tmp_path, resume=True)
    assert "and 1 late row(s)" in str(caught[-1].message)
    assert (run.record["feed"]["late"], len(run.readings())) == (1, 7)
