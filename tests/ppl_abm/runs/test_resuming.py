"""However a run is stopped, resuming it gives the tables of an unbroken one."""

import errno
import gc
import io
import json
import os
import pickle
import shutil
import tempfile
import weakref
import zipfile
from pathlib import Path

import numpy as np
import pytest

from ppl_abm import InputError, InputWarning, Run, simulate, track
from ppl_abm.runs import folder as open_runs
from ppl_abm.runs.checkpoints import PARTIAL
from ppl_abm.runs.growing import GrowingTable
from ppl_abm.runs.plain import from_plain, to_plain
from tests.support.runs import at_call, ctrl_c, killed, of_table, tables_of
from tests.support.shortcuts import tables_only


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    """Readings from 0.8 s to 7.2 s, the options to track them, and an unbroken run's tables."""
    folder = tmp_path_factory.mktemp("short")
    simulate("concourse", folder, agents=8, steps=9)
    readings = folder / "observations.csv"
    options = {"scene": str(folder / "scene.toml"), "particles": 32, "forecast": [0.8], "seed": 2}
    return readings, options, tables_of(track(readings, folder / "run", **options))


def before(path, time):
    """The lines of a file before a time and from it on, each part with the header."""
    header, *lines = path.read_bytes().splitlines(keepends=True)
    cut = sum(float(line.split(b",")[0]) < time for line in lines)
    return header + b"".join(lines[:cut]), header + b"".join(lines[cut:])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the runs to kill are forked")
@tables_only
def test_a_run_killed_at_any_point_resumes_to_the_same_rows(short, tmp_path):
    readings, options, unbroken = short
    points = killed(readings, tmp_path, options)
    assert len(points) >= 10
    for point in points:
        resumed = track(readings, tmp_path / point, **options, resume=True)
        assert tables_of(resumed) == unbroken, point


FORMS = [
    ("concourse", {}, {"method": "ukf", "lag": 2}),
    ("concourse", {}, {"method": "enkf", "particles": 16, "chains": 2}),
    ("concourse", {}, {"method": "rjukf"}),
    ("concourse", {}, {"particles": 32, "lag": 3}),
    ("station", {}, {"joint": True, "particles": 32, "known": True}),
    ("grand-central", {}, {"method": "rjukf", "joint": True}),
    ("concourse", {"sensors": "anonymous"}, {}),
    ("concourse", {"sensors": "counts", "observed": 0.3}, {"phones": True, "particles": 320}),
    ("evacuation", {"observed": 0.2}, {"phones": True}),
    ("evacuation", {}, {"joint": True}),
]


@pytest.mark.filterwarnings("ignore::ppl_abm.InputWarning")
@pytest.mark.parametrize(("model", "sensors", "options"), FORMS, ids=str)
def test_every_method_goes_on_exactly_from_its_checkpoint(
    model, sensors, options, trees, tmp_path, monkeypatch
):
    steps = {"concourse": 8, "evacuation": 7}.get(model, 35)
    simulate(model, tmp_path, agents=12, steps=steps, **sensors)
    files = {"known": tmp_path / "agents.csv", "phones": tmp_path / "phones.csv"}
    options = {**options, **{name: files[name] for name in files if name in options}}
    options |= {
        "scene": tmp_path / "scene.toml",
        "forecast": [0.2 if model == "grand-central" else 1],
    }
    whole = track(tmp_path / "observations.csv", tmp_path / "whole", **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        at_call(patch, open_runs.OpenRun, "take", 4, ctrl_c)
        track(tmp_path / "observations.csv", tmp_path / "run", **options)
    assert 0 < len(Run(tmp_path / "run").occupancy()) < len(whole.occupancy())
    assert open_runs.read_snapshot(tmp_path / "run/checkpoint.npz") is not None
    resumed = track(tmp_path / "observations.csv", tmp_path / "run", **options, resume=True)
    assert tables_of(resumed) == tables_of(whole)
    assert trees[-1].equals(trees[0])
    assert resumed.record == whole.record


def test_ctrl_c_leaves_a_run_that_opens_and_says_how_to_go_on(
    short, command, monkeypatch, tmp_path
):
    at_call(monkeypatch, GrowingTable, "append", 4, ctrl_c, of_table("estimates.csv"))
    outcome = command("track", short[0], "--out", tmp_path, "--particles", 16)
    assert (outcome.status, "--resume" in outcome.err) == (130, True)
    run = Run(tmp_path)
    assert not run.record["complete"]
    last = run.to_datatree()["sample_stats"]["time"][-1]
    assert run.estimates()["time"].max() == run.readings()["time"].max() == last < 7
    assert "--resume" in command("track", short[0], "--out", tmp_path, "--particles", 16).err


FULL_AT = {
    "a row": (GrowingTable, "append", 4, of_table("forecasts.csv")),
    "a checkpoint": (np, "savez", 4, lambda *_, **__: True),
    "a checkpoint's folder": (tempfile, "mkdtemp", 4, lambda prefix, dir: prefix == PARTIAL),
    "the tree": (open_runs, "tree_bytes", 0, lambda _: True),
}


@pytest.mark.parametrize("where", FULL_AT)
@tables_only
def test_a_full_disk_is_named_and_loses_nothing(where, short, monkeypatch, tmp_path):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    readings, options, unbroken = short
    owner, name, call, counts = FULL_AT[where]
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space left.*--resume"):
        patch.setattr(open_runs, "CHECKPOINT_SECONDS", 0)
        patch.setattr(open_runs, "CHECKPOINT_SHARE", 1e9)
        at_call(patch, owner, name, call, full, counts)
        track(readings, tmp_path, **options)
    assert tables_of(track(readings, tmp_path, **options, resume=True)) == unbroken


def test_a_checkpoints_arrays_are_freed_without_a_collection():
    watched = weakref.ref(array := np.ones(3))
    gc.disable()  # the command collects only rarely
    try:
        to_plain([array], ())
        del array
        assert watched() is None
    finally:
        gc.enable()


class BreakingFeed(io.BytesIO):
    def read1(self, size):
        return super().read1(size) or 1 / 0


@pytest.mark.parametrize("sent_again", ["all", "the rest"])
@tables_only
def test_a_feed_resumes_from_readings_that_no_checkpoint_covers(sent_again, short, tmp_path):
    readings, options, unbroken = short
    with pytest.raises(ZeroDivisionError):
        track(BreakingFeed(before(readings, 4.4)[0]), tmp_path, **options)
    # The rows of time 4 came, but nothing said that they were all.
    rest = before(readings, 0 if sent_again == "all" else 4)[1]
    assert tables_of(track(io.BytesIO(rest), tmp_path, **options, resume=True)) == unbroken


@pytest.fixture(scope="module")
def half_done(short, tmp_path_factory):
    folder = tmp_path_factory.mktemp("half")
    (folder / "half.csv").write_bytes(before(short[0], 4)[0])
    track(folder / "half.csv", folder / "run", **short[1])
    return folder


@pytest.fixture
def first_half(half_done, tmp_path):
    return shutil.copytree(half_done, tmp_path, dirs_exist_ok=True) / "run"


@pytest.mark.parametrize("start", [0, 4])
@tables_only
def test_a_finished_run_goes_on_with_a_file_that_has_grown_or_follows(start, short, first_half):
    readings, options, unbroken = short
    (more := first_half.parent / "more.csv").write_bytes(before(readings, start)[1])
    assert tables_of(track(more, first_half, **options, resume=True)) == unbroken


def test_resuming_with_nothing_new_or_with_something_else_changes_nothing(short, first_half):
    readings, options, _ = short
    earlier = {path: path.read_bytes() for path in first_half.iterdir()}
    with pytest.warns(InputWarning, match="no later readings"):
        track(first_half.parent / "half.csv", first_half, **options, resume=True)
    for change in ({"seed": 3}, {"particles": 33}, {"forecast": []}, {"scene": None}):
        with pytest.raises(InputError, match=f"another {next(iter(change))}"):
            track(readings, first_half, **options | change, resume=True)
    (other := first_half.parent / "other.csv").write_text(readings.read_text() + "2.4,new,5,5\n")
    with pytest.raises(InputError, match=r"differs at time 2\.4 "):
        track(other, first_half, **options, resume=True)
    assert {path: path.read_bytes() for path in first_half.iterdir()} == earlier


def rewrite(checkpoint, **arrays):
    with np.load(checkpoint) as old:
        arrays = {**old, **arrays}
    np.savez(checkpoint, **arrays)


def with_header(checkpoint, **changes):
    with np.load(checkpoint) as old:
        header = json.loads(old["header"].tobytes()) | changes
    rewrite(checkpoint, header=np.frombuffer(json.dumps(header).encode(), np.uint8))


@tables_only
def test_a_checkpoint_from_other_code_is_rebuilt_from_the_readings(short, first_half):
    readings, options, unbroken = short
    with_header(first_half / "checkpoint.npz", code="an earlier release")
    with pytest.warns(InputWarning, match="rebuilt"):
        assert tables_of(track(readings, first_half, **options, resume=True)) == unbroken


def test_a_checkpoint_of_a_later_format_is_refused(short, first_half):
    with_header(first_half / "checkpoint.npz", format_version=2)
    with pytest.raises(InputError, match="format_version is 2"):
        track(short[0], first_half, **short[1], resume=True)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@tables_only
def test_a_checkpoint_holds_no_pickle_and_runs_none(short, first_half, tmp_path):
    readings, options, unbroken = short
    checkpoint, sprung = first_half / "checkpoint.npz", tmp_path / "sprung"
    with np.load(checkpoint, allow_pickle=False) as arrays, zipfile.ZipFile(checkpoint) as archive:
        assert len([arrays[name] for name in arrays]) == len(archive.namelist()) > 2
    pickle.loads(pickle.dumps(Trap(sprung)))
    sprung.unlink()
    rewrite(checkpoint, **{"0": np.array([Trap(sprung)])})
    with pytest.warns(InputWarning, match="damaged"):
        assert tables_of(track(readings, first_half, **options, resume=True)) == unbroken
    assert not sprung.exists()
    with pytest.raises(ValueError, match="cannot hold"):
        from_plain(["record", "subprocess", "Popen", ["dict"]], {}, ["inference"])
