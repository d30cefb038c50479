"""`--retain` keeps the end of the run that would have been written without it."""

import errno
import io
import os
import warnings
from pathlib import Path

import pandas as pd
import pytest

from ppl_abm import (
    InputError,
    InputWarning,
    ReadOptions,
    Run,
    simulate,
    track,
    what_if,
    write_report,
)
from ppl_abm.estimation.follower import Follower
from ppl_abm.files import outputs
from ppl_abm.runs import folder as open_runs
from ppl_abm.runs.growing import GrowingTable
from tests.support.feeds import CASES, LineByLine
from tests.support.killed_runs import TRIM_POINTS
from tests.support.runs import at_call, ctrl_c, killed, tables_of
from tests.support.shortcuts import tables_only
from tests.support.sites import watched_hall

QUICK = {"particles": 8, "noise": 0.1}


def walking(times):
    """Two people who walk 1 m between readings, whatever the clock says."""
    rows = (f"{t},a,{n % 1000},0\n{t},b,{n % 1000},5\n" for n, t in times)
    return ("time,id,x,y\n" + "".join(rows)).encode()


def steady(start, stop):
    return walking((t, t) for t in range(start, stop))


def since(tables, first):
    def cut(text):
        header, *rows = text.splitlines(keepends=True)
        return header + "".join(row for row in rows if float(row.split(",")[0]) >= first)

    return {name: cut(text) for name, text in tables.items()}


def times_of(run):
    return sorted(set(run.readings()["time"]))


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    """A file of times 0 to 29, and the tables of a run that keeps them all."""
    folder = tmp_path_factory.mktemp("walk")
    (folder / "in.csv").write_bytes(steady(0, 30))
    whole = track(folder / "in.csv", folder / "run", **QUICK)
    assert "retained" not in whole.record
    return folder / "in.csv", tables_of(whole)


def test_what_is_kept_is_the_end_of_the_whole_run_and_still_reports(walk, command, tmp_path):
    flags = "--particles", 8, "--noise", 0.1, "--retain", 8
    assert command("track", walk[0], "--out", tmp_path, *flags).status == 0
    run = Run(tmp_path)
    assert run.record["retained"] == {"seconds": 8, "from": 20}
    assert tables_of(run) == since(walk[1], 20)
    tree = run.to_datatree()
    assert tree["sample_stats"]["time"].values.tolist() == [*range(20, 30)]
    assert tree["posterior"]["time"].min() == tree["observed_data"]["time"].min() == 20
    page = write_report(run).read_text()
    assert "0 times in 20 readings" in page and "keeps only its recent past" in page
    assert [path.name for path in tmp_path.iterdir() if path.is_dir()] == []


@tables_only
def test_a_run_holds_from_the_time_retained_to_a_quarter_more(walk, tmp_path, monkeypatch):
    spans, take = [], open_runs.OpenRun.take

    def taking(run, moment):
        take(run, moment)
        spans.append(moment.time - next(run.journal.moments()).time)

    monkeypatch.setattr(open_runs.OpenRun, "take", taking)
    track(walk[0], tmp_path, **QUICK, retain=12)
    assert spans == [*range(12), *[12, 13, 14] * 6]


@pytest.mark.parametrize("model", ["concourse", "evacuation"])
@tables_only
def test_smoothed_rows_and_phones_are_trimmed_and_resumed_too(model, tmp_path, monkeypatch):
    roads = model == "evacuation"
    simulate(model, tmp_path, agents=12, steps=12, **{"observed": 0.2} if roads else {})
    options = {"phones": tmp_path / "phones.csv"} if roads else {"lag": 2}
    options["scene"], readings = tmp_path / "scene.toml", tmp_path / "observations.csv"
    whole = track(readings, tmp_path / "whole", **options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        at_call(patch, open_runs.OpenRun, "_trim", 1, ctrl_c)
        track(readings, tmp_path / "run", **options, retain=4)
    run = track(readings, tmp_path / "run", **options, retain=4, resume=True)
    first = run.record["retained"]["from"]
    assert tables_of(run) == since(tables_of(whole), first)
    assert run.phones().values.tolist() == whole.phones().query("time >= @first").values.tolist()


@pytest.mark.parametrize("options", [{"retain": 0}, {"retain": 5, "workers": 0}], ids=str)
def test_what_cannot_be_retained_is_refused(options, walk, tmp_path):
    with pytest.raises(InputError, match="retain"):
        track(walk[0], tmp_path, **options)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the runs to kill are forked")
@tables_only
def test_a_kill_at_any_point_of_a_trim_resumes_to_the_same_rows(walk, tmp_path):
    options = QUICK | {"retain": 8}
    for point in killed(walk[0], tmp_path, options, *TRIM_POINTS):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*rebuilt")
            resumed = track(walk[0], tmp_path / point, **options, resume=True)
        assert tables_of(resumed) == since(walk[1], 20), point
        assert [path for path in resumed.folder.iterdir() if path.is_dir()] == [], point


@tables_only
def test_a_disk_that_fills_in_a_trim_loses_nothing(walk, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space left.*--resume"):
        at_call(patch, GrowingTable, "copy", 8, full)
        track(walk[0], tmp_path, **QUICK, retain=8)
    assert tables_of(track(walk[0], tmp_path, **QUICK, retain=8, resume=True)) == since(walk[1], 20)


@pytest.mark.parametrize("live", [False, True], ids=["file", "feed"])
@tables_only
def test_trimmed_rows_may_come_again_and_without_the_flag_no_more_go(live, walk, tmp_path, saved):
    given = LineByLine if live else saved
    early = track(given(steady(0, 20)), tmp_path / "run", **QUICK, retain=8)
    assert early.record["retained"]["from"] == 10
    run = track(given(steady(0, 30)), tmp_path / "run", **QUICK, resume=True)
    assert tables_of(run) == since(walk[1], 10)
    assert run.record["retained"] == {"seconds": None, "from": 10}
    if live:
        assert (run.record["feed"]["late"], run.record["feed"]["skipped"]) == (0, 20)


@tables_only
def test_a_file_that_differs_within_what_is_kept_is_refused(tmp_path, saved):
    track(saved(steady(0, 20)), tmp_path / "run", **QUICK, retain=8)
    for row in (b"\n12,a,12,0", b"\n10,a,10,0\n10,b,10,5"):
        with pytest.raises(InputError, match=f"differs at time {row[1:3].decode()}"):
            track(saved(steady(0, 30).replace(row, b"")), tmp_path / "run", **QUICK, resume=True)


@tables_only
def test_many_short_feeds_keep_as_little_as_one_and_the_ledger_does_not_grow(walk, tmp_path):
    sizes = []
    for start in range(0, 30, 3):
        # Each ends within a time, which the next completes.
        lines = steady(0, 30).splitlines(keepends=True)
        part = lines[0] + b"".join(lines[max(2 * start, 1) : 2 * start + 6 + (start == 27)])
        run = track(io.BytesIO(part), tmp_path, **QUICK, retain=8, resume=True)
        sizes.append((tmp_path / outputs.LEDGER).stat().st_size)
    assert tables_of(run) == since(walk[1], 20)
    assert sizes[-1] == sizes[1]


@tables_only
def test_door_totals_carry_over_a_trim_and_a_crash(tmp_path, monkeypatch):
    text = (CASES / "daily_totals.csv").read_bytes()
    options = {"scene": CASES / "door.toml", "read": ReadOptions(format="totals")}
    whole = track(LineByLine(text), tmp_path / "whole", **options)
    options["retain"] = 4 * 3600
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        at_call(patch, open_runs.trimming, "complete_trim", 2, lambda _: 1 / 0)
        track(LineByLine(text), tmp_path / "run", **options)
    header, *lines = text.splitlines(keepends=True)
    run = track(LineByLine(header + b"".join(lines[8:])), tmp_path / "run", **options, resume=True)
    first = run.record["retained"]["from"]
    assert since(tables_of(run), first) == since(tables_of(whole), first)


@tables_only
def test_tables_of_changes_still_give_the_state_at_the_first_kept_time(tmp_path):
    scene = watched_hall(capacities={"floor": 1})
    crowd = simulate("concourse", scene=scene, agents=30, steps=50, seed=1)
    whole = track(crowd.sources, tmp_path / "whole", scene=crowd.scene)
    run = track(crowd.sources, tmp_path / "run", scene=crowd.scene, retain=8)
    first = run.record["retained"]["from"]
    assert since(tables_of(run), first) == since(tables_of(whole), first)

    def state(table, keys):
        return earlier(table[table["time"] < first].drop_duplicates(keys, keep="last"))

    def earlier(table):
        return table[table["time"] < first].fillna(-1).values.tolist()

    assert earlier(run.alerts()) == state(whole.alerts(), "place") != []
    assert earlier(run.sources()) == state(whole.sources(), "source") != []
    ever, people = state(whole.links(), ["source", "source_id"]), set(run.estimates()["id"])
    assert earlier(run.links()) == [row for row in ever if row[1] in people] != []
    assert len(earlier(run.links())) < len(ever)
    assert "<canvas" in write_report(run).read_text()


def leaping(wrong):
    """Times 0 to 59, of which so many from 20 on are a year ahead."""
    return LineByLine(walking((t, t + 31_536_000 * (20 <= t < 20 + wrong)) for t in range(60)))


@pytest.mark.parametrize(("wrong", "retain", "first"), [(3, 16, 40), (12, 8, 50)])
@tables_only
def test_a_wrong_clock_is_taken_back_across_trims(wrong, retain, first, tmp_path, monkeypatch):
    with pytest.warns(InputWarning, match="gone back"):
        whole = tables_of(track(leaping(wrong), tmp_path / "whole", **QUICK))
    after, keep_from = [], open_runs.OpenRun._go_back

    def going_back(run, time):
        keep_from(run, time)
        after.extend(moment.time for moment in run.journal.moments())
        assert (run.folder / "readings.withdrawn-1.csv").exists()

    monkeypatch.setattr(open_runs.OpenRun, "_go_back", going_back)
    with pytest.warns(InputWarning, match="gone back"):
        run = track(leaping(wrong), tmp_path / "run", **QUICK, retain=retain)
    assert after == [*range(20)] * (wrong == 3)
    assert tables_of(run) == since(whole, first)
    assert not (run.folder / "readings.withdrawn-1.csv").exists()


@tables_only
def test_a_turn_that_a_trim_has_moved_is_found_again(tmp_path):
    def feed():
        return LineByLine(walking((t, t + 34 * (140 <= t < 160)) for t in range(164)))

    with pytest.warns(InputWarning, match="gone back"):
        whole, run = (
            track(feed(), tmp_path / str(retain), **QUICK, retain=retain) for retain in (None, 144)
        )
    assert tables_of(run) == since(tables_of(whole), 36)
    assert times_of(run) == [*range(36, 140), *range(160, 164)]
    assert len(pd.read_csv(run.folder / "readings.withdrawn-1.csv")) > 30


@tables_only
def test_other_code_rebuilds_from_what_is_kept_and_says_so(walk, tmp_path, saved, monkeypatch):
    early = tables_of(track(saved(steady(0, 20)), tmp_path / "run", **QUICK, retain=8))
    monkeypatch.setattr(Follower, "code", lambda _: "another")
    with pytest.warns(InputWarning, match="kept only the readings from time 10 on"):
        run = tables_of(track(walk[0], tmp_path / "run", **QUICK, resume=True))
    fresh = tables_of(track(saved(steady(10, 30)), tmp_path / "fresh", **QUICK))
    assert all(run[name].startswith(early[name]) for name in run)
    assert since(run, 20) == since(fresh, 20)


def test_a_what_if_is_exact_at_the_end_and_says_what_it_lacks_before(hall, tmp_path):
    rows = pd.read_csv(hall / "observations.csv").query("time < 16")
    whole, run = (
        track(rows, tmp_path / str(retain), scene=hall / "scene.toml", retain=retain)
        for retain in (None, 6)
    )
    first, asked = run.record["retained"]["from"], {"seconds": 2, "surge": 2, "draws": 20}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*rebuilt")
        answers = [what_if(each, tmp_path / "if", **asked).occupancy for each in (whole, run)]
    assert answers[0].equals(answers[1])
    with pytest.warns(InputWarning, match=f"only the readings from time {first:g} on"):
        inside = what_if(run, tmp_path / "if", at=first + 2, **asked).occupancy
    kept = track(rows.query("time >= @first"), tmp_path / "kept", scene=hall / "scene.toml")
    assert inside.equals(what_if(kept, tmp_path / "if", at=first + 2, **asked).occupancy)
    with pytest.raises(InputError, match=f"from {first:g} to .*--retain has deleted earlier"):
        what_if(run, tmp_path / "if", at=first - 1, **asked)


@tables_only
def test_a_table_that_another_program_has_changed_is_not_trimmed(walk, tmp_path, monkeypatch):
    def edit(*_):
        (tmp_path / "mine").write_text("my notes")
        (tmp_path / "mine").replace(tmp_path / "choices.csv")

    at_call(monkeypatch, open_runs.OpenRun, "take", 4, edit)
    with pytest.warns(InputWarning, match=r"choices\.csv has been changed.*deletes nothing"):
        run = track(walk[0], tmp_path, **QUICK, retain=8)
    assert (tmp_path / "choices.csv").read_text() == "my notes"
    assert times_of(run) == [*range(30)]


@pytest.fixture
def as_on_windows(monkeypatch):
    """No file can be replaced, or moved, while this process has it open."""
    if not Path("/proc/self/fd").is_dir():
        pytest.skip("it finds the open files as Linux does")
    original = Path.replace

    def replacing(new, old):
        held = {os.path.realpath(each) for each in Path("/proc/self/fd").iterdir()}
        if held & {os.path.realpath(new), os.path.realpath(old)}:
            raise PermissionError(errno.EACCES, "Access is denied")
        return original(new, old)

    monkeypatch.setattr(Path, "replace", replacing)
    monkeypatch.setattr(outputs, "PAUSES", (0, 0))


@pytest.mark.parametrize("name", ["estimates.csv", "checkpoint.npz"])
@tables_only
def test_on_windows_a_file_that_is_held_open_only_delays_a_trim(
    name, as_on_windows, walk, tmp_path, monkeypatch
):
    held = []
    monkeypatch.setattr(open_runs, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(open_runs, "CHECKPOINT_SHARE", 1e9)
    for call, action in {
        12: lambda *_: held.append((tmp_path / name).open("rb")),
        20: lambda *_: held[0].close(),
    }.items():
        at_call(monkeypatch, open_runs.OpenRun, "take", call, action)
    with pytest.warns(InputWarning, match=f"{name} cannot be replaced.*close any program"):
        run = track(walk[0], tmp_path, **QUICK, retain=8)
    assert tables_of(run) == since(walk[1], 20)


def test_on_windows_a_reader_of_a_moment_is_waited_for(as_on_windows, tmp_path, monkeypatch):
    outputs.write_files(tmp_path, {"page": b"old"}, "report")
    with (tmp_path / "page").open("rb") as reader:
        monkeypatch.setattr(outputs.time, "sleep", lambda _: reader.close())
        outputs.write_files(tmp_path, {"page": b"new"}, "report")
    assert (tmp_path / "page").read_bytes() == b"new"
