"""`watch`'s server, and what it makes of a folder. The page is in report/test_live_page.py."""

import http.client
import io
import json
import os
import shutil
import signal
import socket
import sys
import time
import tracemalloc
from types import SimpleNamespace
from urllib.parse import urlsplit

import psutil
import pytest

from ppl_abm import track
from ppl_abm.commands.watch import latest as module
from ppl_abm.commands.watch.latest import Latest
from ppl_abm.runs import layout
from ppl_abm.runs.owning import sole_writer
from ppl_abm.runs.status import read_status, reporting
from tests.support.live import PATIENCE, watching
from tests.support.made_runs import made_run, room

SCENE = room().model_copy(update={"capacities": {"middle": 0}})


def feed(times):
    rows = "".join(f"{t},{who},{7 + t},{who}\n" for t in times for who in (4, 6))
    return io.BytesIO(f"time,id,x,y\n{rows}".encode())


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return track(feed(range(4)), folder, scene=SCENE, noise=0.1, forecast=[1, 2])


@pytest.fixture
def unfinished(finished, tmp_path):
    folder = shutil.copytree(finished.folder, tmp_path / "run")
    (folder / layout.RECORD).unlink()
    return folder


def news(latest):
    return json.loads(json.dumps(latest.news(None, None), allow_nan=False))


def aged(folder, seconds):
    for path in folder.iterdir():
        os.utime(path, (time.time() - seconds,) * 2)


def test_the_frame_is_the_last_time_of_the_tables(finished):
    said = news(latest := Latest(finished.folder))
    frame, rows = said["frame"], finished.estimates().query("time == 3")
    assert (said["state"], frame["time"]) == ("ended", 3)
    assert frame["people"]["x"] == rows["x"].round(2).tolist()
    ahead = finished.occupancy_forecasts().query("time == 3 and horizon == 2")
    assert frame["numbers"]["forecasts"][1]["mean"] == ahead["mean"].tolist()
    assert frame["history"]["time"] == [0, 1, 2, 3]
    assert [(each["place"], each["state"]) for each in frame["alerts"]["standing"]] == [
        ("middle", "over")
    ]
    assert "frame" not in latest.news(None, said["version"])


def test_each_time_is_shown_while_the_feed_is_open(tmp_path):
    seen, lines = [], iter(feed(range(4)))

    class Feed(io.RawIOBase):
        def read(self, _size):
            if read_status(tmp_path / layout.STATUS):
                said = news(Latest(tmp_path))
                seen.append((said["frame"]["time"], said["feed"]["lag"] >= 0))
            return next(lines, b"")

    track(Feed(), tmp_path, scene=SCENE)
    assert list(dict.fromkeys(seen)) == [(0, True), (1, True), (2, True)]
    assert not (tmp_path / layout.STATUS).exists()


def test_a_time_that_is_half_written_is_not_shown(unfinished):
    with reporting(unfinished, lambda: None) as report:
        report(3)
        before = news(Latest(unfinished))["frame"]
        with (unfinished / "occupancy.csv").open("a") as table:
            table.write("4.0,floor,9,9,9\n4.0,mid")
        with (unfinished / "alerts.csv").open("a") as table:
            table.write("4.0,middle,cle")
        assert news(Latest(unfinished))["frame"] == before


def test_it_says_whether_a_run_is_live_stalled_or_stopped(unfinished, monkeypatch):
    monkeypatch.setattr(module, "STALL_SECONDS", 1000)
    latest = Latest(unfinished)

    def state(after, **feed):
        with sole_writer(unfinished), reporting(unfinished, lambda: {"lag": 2} | feed) as report:
            aged(unfinished, after + 1)
            report(3)
            health = latest.health()
        assert health["age"] == pytest.approx(after + 2 + feed.get("behind", 0), abs=5)
        assert health["well"] == (health["state"] == "live")
        return health["state"]

    assert [state(0, wait=1), state(2000, wait=1)] == ["live", "stalled"]
    assert [state(2000, wait=3600), state(11_000, wait=3600)] == ["live", "stalled"]
    assert [state(3700), state(11_000)] == ["live", "stalled"]  # after one time
    assert [state(0, wait=1, behind=20), state(0, wait=3600, behind=20)] == ["behind", "live"]
    assert news(latest)["state"] == "stopped"


@pytest.mark.skipif(sys.platform == "win32", reason="it imitates Windows with flock")
@pytest.mark.parametrize("platform", ["linux", "win32"])
def test_a_killed_run_has_stopped_whoever_has_its_process_id(platform, unfinished, monkeypatch):
    import fcntl

    locking = SimpleNamespace(LK_NBLCK=fcntl.LOCK_EX | fcntl.LOCK_NB, LK_UNLCK=fcntl.LOCK_UN)
    locking.locking = lambda number, mode, _bytes: fcntl.flock(number, mode)
    monkeypatch.setitem(sys.modules, "msvcrt", locking)
    monkeypatch.setattr("ppl_abm.runs.status.sys", SimpleNamespace(platform=platform))
    status = {"process": os.getpid(), "host": socket.gethostname(), "time": 3, "feed": None}
    with (unfinished / layout.LOCK).open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        aged(unfinished, 99)
        (unfinished / layout.STATUS).write_text(json.dumps(status))
        os.utime(unfinished / layout.STATUS, (time.time() - 9,) * 2)
        assert news(Latest(unfinished))["state"] == "stalled"
    assert news(Latest(unfinished))["state"] == "stopped"


def test_a_resume_is_well_until_it_has_taken_too_long(finished, tmp_path):
    latest = Latest(folder := shutil.copytree(finished.folder, tmp_path / "run"))
    aged(folder, 999)
    with sole_writer(folder):
        assert (latest.health()["state"], latest.health()["well"]) == ("resuming", True)
        os.utime(folder / layout.LOCK, (time.time() - 400,) * 2)
        assert (latest.health()["state"], latest.health()["well"]) == ("resuming", False)


def test_health_names_a_silent_source(tmp_path):
    sources = {"sources": {"east": "tracks", "west": "tracks"}}
    folder = made_run(tmp_path, [(5.0, "a", 1, 1, 1, {})], settings=sources).folder
    rows = "0,west,silent,,,,\n5,east,silent,,,,\n5,west,working,,,,\n"
    (folder / "sources.csv").write_text(",".join(layout.TABLES["sources.csv"]) + f"\n{rows}")
    health = Latest(folder).health()
    assert (health["state"], health["well"], health["silent"]) == ("ended", True, ["east"])


def test_it_follows_tables_that_are_replaced_by_their_last_rows(unfinished):
    before = news(latest := Latest(unfinished))
    assert not [file for file in psutil.Process().open_files() if str(unfinished) in file.path]
    for path in unfinished.glob("*.csv"):
        header, *lines = path.read_text().splitlines(keepends=True)
        (new := path.with_suffix(".new")).write_text(
            header + "".join(line for line in lines if line[0] in "23")
        )
        new.replace(path)
    after = latest.news(None, before["version"])
    assert (after["edition"], after["frame"]["history"]["time"]) == (before["edition"], [2, 3])
    assert after["frame"]["people"] == before["frame"]["people"]


def test_it_follows_a_run_that_is_cut_back_or_replaced(unfinished):
    before = news(latest := Latest(unfinished))
    for path in unfinished.glob("*.csv"):
        lines = path.read_text().splitlines(keepends=True)
        path.write_text(lines[0] + "".join(line for line in lines if line.startswith("0.0,")))
    cut = latest.news(None, before["version"])
    assert (cut["frame"]["time"], cut["edition"]) == (0, before["edition"])
    assert "over" not in [each["state"] for each in cut["frame"]["alerts"]["log"]]
    shutil.rmtree(unfinished)
    assert news(latest)["state"] == "unreadable"
    assert "<canvas" in latest.page()
    track(feed([7, 8]), unfinished)
    after = news(latest)
    assert (after["frame"]["history"]["time"], after["state"]) == ([7, 8], "ended")
    assert after["edition"] != before["edition"]


def test_a_run_that_waits_for_its_feed_can_be_watched(tmp_path):
    (tmp_path / module.LOCK).touch()
    assert news(Latest(tmp_path)) == {"state": "waiting"}
    aged(tmp_path, 9)
    assert news(latest := Latest(tmp_path))["state"] == "stopped"
    shutil.rmtree(tmp_path)  # as when `track` refuses its feed
    assert news(latest)["state"] == "stopped"


def test_memory_does_not_grow_with_the_tables(tmp_path):
    folder = made_run(tmp_path, [(0.0, "a", 1, 1, 1, {})]).folder
    rows = {"estimates.csv": "{}.0,p{},1,1,1,1,1,0,,,,,\n", "occupancy.csv": "{}.0,z{},1,1,1\n"}
    latest, peaks = Latest(folder), []
    for times in (range(1, 300), range(300, 1500)):
        for name, row in rows.items():
            with (folder / name).open("a") as table:
                table.writelines(row.format(t, n) for t in times for n in range(500))
        tracemalloc.start()
        assert len(latest.news(None, None)["frame"]["people"]["x"]) == 500
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_the_server_gives_only_this_machine_only_its_page_and_writes_nothing(finished):
    def contents():
        paths = (finished.folder, *finished.folder.iterdir())
        return {path: (path.stat().st_mtime_ns, path.stat().st_size) for path in paths}

    before = contents()
    with watching(finished.folder) as (address, server):
        port = urlsplit(address).port

        def status(path, method="GET", host=f"127.0.0.1:{port}"):
            connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)
            connection.request(method, path, headers={"Host": host})
            with connection.getresponse() as answer:
                return answer.status

        sockets = psutil.Process(server.pid).net_connections()
        assert [each.laddr for each in sockets if each.status == "LISTEN"] == [("127.0.0.1", port)]
        assert [status("/"), status("/news?place=("), status("/", host="localhost")] == [200] * 3
        for host in ("other.invalid", f"127.0.0.1.other.invalid:{port}", ""):
            assert status("/", host=host) == status("/news", host=host) == 400
            assert status("/health", host=host) == 400
        assert {status(path) for path in ("/run.json", "/../run.json", "/news/x")} == {404}
        assert {status("/news", method) for method in ("POST", "PUT", "DELETE")} == {405}
        server.send_signal(signal.SIGINT)
        assert server.wait(PATIENCE) == 0
    assert contents() == before


def test_a_port_in_use_is_refused(finished, command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        outcome = command("watch", finished.folder, "--port", port := taken.getsockname()[1])
    assert outcome.status == 2
    assert f"port {port}: address already in use" in outcome.err


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("notes.txt", "", "not a run, since it has neither run.json nor checkpoint.npz"),
        ("run.json", "[]", "not the record of a run"),
        ("run.json", '{"format_version": 1}', "run-scene.toml"),
        ("checkpoint.npz", "text", "not a checkpoint"),
    ],
)
def test_a_folder_that_is_no_run_is_refused(name, text, cause, tmp_path, command):
    (tmp_path / name).write_text(text)
    causes = {tmp_path: cause, tmp_path / name: "not a folder", tmp_path / "x": "no such folder"}
    for path, said in causes.items():
        outcome = command("watch", path, "--port", 0)
        assert (outcome.status, said in outcome.err) == (2, True)


def test_without_the_extra_it_says_what_to_install(finished, command, monkeypatch):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    outcome = command("watch", finished.folder, "--port", 0)
    assert (outcome.status, "pip install '.[watch]'" in outcome.err) == (2, True)
