"""Weeks of door totals, and hours of a crowd under two cameras, faster than real time.

Each goes through a Mosquitto broker into `mosquitto_sub | ppl-abm track - --retain`. The run is
killed five times and the broker is stopped once. A second run, fed by a pipe, is not disturbed.

    python -m experiments.benchmarks.soak [--weeks 8] [--hours 6]

A length of 0 leaves that soak out. It needs Linux, `mosquitto` and its clients.
"""

from __future__ import annotations

import argparse
import json
import math
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any
from zoneinfo import ZoneInfo

import numpy as np
import psutil

from ppl_abm import Run, Scene, write_scene
from ppl_abm.commands.watch.tails import last_time
from ppl_abm.scene.schema import rectangle

ZONE, CLOCKS_GO_BACK = "Europe/Berlin", datetime(2025, 10, 26, tzinfo=UTC)
KILLS, BROKER_STOPS = (0.08, 0.2, 0.53, 0.62, 0.71), 0.58  # shares of the run
AHEAD = 30  # times, by which the sender leads the run
PATIENCE = 600.0  # seconds
LENGTH, WIDTH = 60.0, 20.0


@dataclass(frozen=True)
class SoakedSite:
    name: str
    scene: Scene
    flags: list[str]
    gap: float
    times: int
    messages: Callable[[], Iterator[bytes]]
    """The lines of each time in turn, the same at each call."""


def shop(weeks: float, minutes: float, retain: float) -> SoakedSite:
    """Two doors whose totals go back to zero at 04:00. The clocks change in the third quarter."""
    gap, stay = 60 * minutes, 1200.0
    times = round(weeks * 7 * 86400 / gap)
    start = CLOCKS_GO_BACK - timedelta(days=round(4.6 * weeks))

    def messages() -> Iterator[bytes]:
        random, totals, inside = np.random.default_rng(0), np.zeros((2, 2), int), 0
        for number in range(times):
            now = (start + timedelta(seconds=number * gap)).astimezone(ZoneInfo(ZONE))
            hour = now.hour + now.minute / 60
            came = random.poisson(gap * 0.06 * max(math.sin(math.pi * (hour - 8) / 13), 0))
            left = random.binomial(inside, -math.expm1(-gap / stay))
            left += random.binomial(came, 1 + stay / gap * math.expm1(-gap / stay))
            inside, totals = inside + came - left, totals * (not 4 <= hour < 4 + minutes / 60)
            totals = totals + random.multinomial([came, left], [0.7, 0.3]).T
            clock = f"{now:%Y-%m-%d %H:%M:%S}"
            yield b"".join(
                _line({"time": clock, "door": door, "in": passed[0], "out": passed[1]})
                for door, passed in zip(("west", "east"), totals.tolist(), strict=True)
            )

    stays = (-stay * np.log(np.linspace(0.98, 0.02, 25))).round().tolist()
    flags = ["--format", "totals", "--time-zone", ZONE, "--retain", str(retain)]
    return SoakedSite("doors", _hall(stays=stays), flags, gap, times, messages)


def concourse(hours: float, gap: float, people: int, retain: float) -> SoakedSite:
    """Whoever leaves is replaced, and each camera has its own ids. The views overlap by 6 m."""
    times, views = round(hours * 3600 / gap), {"a": (0.0, 33.0), "b": (27.0, LENGTH)}

    def messages() -> Iterator[bytes]:
        random, ids = np.random.default_rng(0), np.arange(people)
        along, speed = random.uniform(0, LENGTH, people), random.uniform(1.0, 1.5, people)
        lanes, eastward = random.uniform(2, WIDTH - 2, people), ids % 2 == 0
        for number in range(times):
            along += speed * gap
            gone = along > LENGTH
            along[gone], ids[gone] = along[gone] - LENGTH, ids[gone] + people
            lanes[gone] = random.uniform(2, WIDTH - 2, gone.sum())
            points, lines = np.c_[np.where(eastward, along, LENGTH - along), lanes], []
            for name, (low, high) in views.items():
                seen = (low <= points[:, 0]) & (points[:, 0] <= high)
                seen &= random.random(people) < 0.95
                read = (points + random.normal(0, 0.15, points.shape))[seen].round(2).tolist()
                rows = [
                    {"id": f"{name}{own}", "x": x, "y": y}
                    for own, (x, y) in zip(ids[seen], read, strict=True)
                ]
                lines.append(
                    _line({"time": round(number * gap, 3), "source": name, "people": rows})
                )
            yield b"".join(lines)

    sources = {name: {"view": rectangle(a, 0, b, WIDTH)} for name, (a, b) in views.items()}
    scene = _hall(sources=sources, sensor={"noise": 0.15})
    return SoakedSite("cameras", scene, ["--retain", str(retain)], gap, times, messages)


def _hall(**more: Any) -> Scene:
    gates = [
        {"name": name, "ends": [[x, 1], [x, WIDTH - 1]]}
        for name, x in (("west", 0), ("east", LENGTH))
    ]
    floor = {"outline": rectangle(0, 0, LENGTH, WIDTH)}
    usual = {"model": "concourse", "gates": gates, "floor": floor, "capacities": {"floor": 60}}
    return Scene.model_validate(usual | more)


def _line(message: dict[str, Any]) -> bytes:
    return json.dumps(message).encode() + b"\n"


@contextmanager
def running(*command: object, **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen([*map(str, command)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(what)
        time.sleep(0.01)


class OwnBroker:
    """On a free loopback port. It keeps its queues through a stop, as the manual advises."""

    def __init__(self, folder: Path) -> None:
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        self.client = ["-h", "127.0.0.1", "-p", port, "-q", 1]
        self._settings, self._log = folder / "mosquitto.conf", folder / "broker.log"
        self._settings.write_text(
            f"listener {port} 127.0.0.1\nallow_anonymous true\nuser {psutil.Process().username()}\n"
            f"persistence true\npersistence_location {folder}/\n"
            "log_type information\nlog_type subscribe\n"
        )
        self.start()

    def start(self) -> None:
        program = shutil.which("mosquitto") or "/usr/sbin/mosquitto"
        with self._log.open("w") as log:
            self._process = subprocess.Popen([program, "-c", self._settings], stderr=log)
        self.wait_for(" running")

    def wait_for(self, text: str) -> None:
        wait_for(lambda: text in self._log.read_text(), f"the broker never logged '{text}'")

    def close(self) -> None:
        self._process.terminate()
        self._process.wait()

    def publish(self, topic: str, lines: bytes) -> None:
        command = ["mosquitto_pub", *map(str, self.client), "-t", topic, "-l"]
        subprocess.run(command, input=lines, check=True, timeout=PATIENCE)


class Soaking:
    """A site's run in a `folder`, with samples of what it costs."""

    def __init__(self, site: SoakedSite, folder: Path) -> None:
        self.site, self.folder, self.out = site, folder, folder / "run"
        self.samples: list[tuple[int, int, float, float, float]] = []
        """The process, the times done, its seconds on a core, and megabytes of memory and disk."""
        self.resumes: list[float] = []
        folder.mkdir(parents=True)
        write_scene(site.scene, folder / "site.toml")

    @contextmanager
    def tracking(self, feed: IO[bytes] | int | None) -> Iterator[subprocess.Popen[bytes]]:
        command = [sys.executable, "-m", "ppl_abm.cli", "track", "-", "--resume", *self.site.flags]
        command += ["--scene", str(self.folder / "site.toml"), "--out", str(self.out)]
        with (
            (self.folder / "track.log").open("a") as log,
            running(*command, stdin=feed, stdout=log, stderr=log) as process,
        ):
            yield process

    def done(self) -> int:
        last = last_time(self.out / "readings.csv")
        return 0 if last is None else round(last / self.site.gap) + 1

    def follow(self, process: subprocess.Popen[bytes], until: int) -> None:
        wait_for(lambda: self.done() >= until or process.poll() is not None, "the run has stalled")
        if process.poll() is not None:
            raise RuntimeError((self.folder / "track.log").read_text()[-2000:])
        own = psutil.Process(process.pid)
        with suppress(FileNotFoundError):  # a file has just been replaced
            disk = sum(path.stat().st_size for path in self.out.iterdir() if path.is_file())
            costs = sum(own.cpu_times()[:2]), own.memory_info().rss / 1e6, disk / 1e6
            self.samples.append((process.pid, self.done(), *costs))

    def unbroken(self) -> None:
        with self.tracking(subprocess.PIPE) as process:
            assert process.stdin
            for number, lines in enumerate(self.site.messages()):
                process.stdin.write(lines)
                process.stdin.flush()
                if number > AHEAD and not number % 5:
                    self.follow(process, number - AHEAD)
            process.stdin.close()
            assert process.wait() == 0

    def disturbed(self) -> None:
        stops = [*(round(share * self.site.times) for share in KILLS), self.site.times]
        with closing(OwnBroker(self.folder)) as broker:
            for life, stop in enumerate(stops):
                with ExitStack() as stack:
                    self._live(stack, broker, f"site/{life}", stop)

    def _live(self, stack: ExitStack, broker: OwnBroker, topic: str, stop: int) -> None:
        """One life of the pipeline. A kill loses the rows that it had read for times still open,
        so the sender starts again from the last time in `readings.csv`."""
        site, had = self.site, self.done()
        unsent = islice(enumerate(site.messages()), max(had - 1, 0), None)
        first, began = next(unsent), time.monotonic()
        session = "-t", topic, "-R", "-c", "-i", topic
        reader = running("mosquitto_sub", *broker.client, *session, stdout=subprocess.PIPE)
        subscriber = stack.enter_context(reader)
        process = stack.enter_context(self.tracking(subscriber.stdout))
        broker.wait_for(topic)
        outage, batch = round(BROKER_STOPS * site.times), b""
        for number, lines in chain([first], unsent):
            batch += lines
            if number == outage >= had:
                broker.close()
                time.sleep(2)
                broker.start()
            if batch and (not number % AHEAD or number == site.times - 1):
                broker.publish(topic, batch)
                batch = b""
                for until in range(max(number - 2 * AHEAD, had) + 5, number - AHEAD + 1, 5):
                    self.follow(process, until)
                    if had and began:
                        self.resumes.append(time.monotonic() - began)
                        began = 0
                    if until >= stop:
                        return
        self.follow(process, site.times)
        subscriber.terminate()
        assert process.wait() == 0

    def quarter(self, number: int) -> tuple[float, float, float]:
        """The most memory and disk, and the milliseconds of a core for an update."""
        rows = np.array(self.samples)
        rows = rows[np.ceil(4 * rows[:, 1] / self.site.times) == number]
        steps = np.diff(rows, axis=0)
        updates, seconds = steps[steps[:, 0] == 0, 1:3].sum(0)
        return rows[:, 3].max(), rows[:, 4].max(), 1000 * seconds / updates

    def show(self, title: str) -> None:
        titles = "memory, MB", "disk, MB", "an update, ms"
        for name, early, late in zip(titles, self.quarter(2), self.quarter(4), strict=True):
            change = f"{late / early - 1:+.1%}"
            print(f"  {title:10} {name:14} {early:9.3f} {late:9.3f} {change:>8}", flush=True)


def soak(site: SoakedSite, folder: Path) -> bool:
    """Whether both runs kept the same rows."""
    print(f"{site.name}: {site.times:,} times; the second quarter, the last, and the change")
    whole, broken = (Soaking(site, folder / site.name / name) for name in ("unbroken", "killed"))
    whole.unbroken()
    whole.show("unbroken")
    broken.disturbed()
    broken.show("killed")
    print("  seconds to resume:", ", ".join(f"{each:.1f}" for each in broken.resumes))
    record = Run(broken.out).record
    unlike = [
        name
        for name in (*record["tables"], "readings.csv")
        if (whole.out / name).read_bytes() != (broken.out / name).read_bytes()
    ]
    print(f"  retained: {record['retained']}; late rows: {record['feed']['late']}")
    print(f"  the kept tables equal an unbroken run's: {f'not {unlike}' if unlike else 'yes'}")
    return not unlike


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--weeks", type=float, default=8, help="of door totals")
    parser.add_argument("--minutes", type=float, default=15, help="between two totals")
    parser.add_argument("--hours", type=float, default=6, help="under the cameras")
    parser.add_argument("--gap", type=float, default=0.8, help="seconds between two frames")
    parser.add_argument("--people", type=int, default=100)
    parser.add_argument("--retained", type=float, default=0.125, help="as a share of the length")
    parser.add_argument("--out", type=Path, help="a new folder in which to leave the runs")
    given = parser.parse_args()
    sites = [
        shop(given.weeks, given.minutes, given.retained * given.weeks * 7 * 86400),
        concourse(given.hours, given.gap, given.people, given.retained * given.hours * 3600),
    ]
    with tempfile.TemporaryDirectory() as scratch:
        same = [soak(site, given.out or Path(scratch)) for site in sites if site.times]
    sys.exit(not all(same))


if __name__ == "__main__":
    main()
