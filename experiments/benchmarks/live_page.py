"""`watch` on 1,000 people: the page's delay in Chromium, and the server's memory. Run it alone."""

from __future__ import annotations

import io
import json
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO, cast
from urllib.request import ProxyHandler, build_opener

import numpy as np
import psutil
from playwright.sync_api import sync_playwright

from experiments.benchmarks.squares import square, write_crowd
from experiments.tables import print_table
from inference import seeded
from ppl_abm import grid_zones, track

PEOPLE, READINGS, STEP = 1000, 32, 0.8
MEMORY_AT, ASKED_EVERY = (200, 1500, 4500), 20  # times; the last makes an hour
QUIET = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
# Notes each time that the page shows, once the browser has painted it.
NOTE_PAINTS = """() => {
    window.painted = [];
    const clock = document.getElementById("clock");
    new MutationObserver(() => {
        const time = parseFloat(clock.textContent);
        requestAnimationFrame(() => setTimeout(() => painted.push([time, Date.now() / 1000])));
    }).observe(clock, { childList: true });
}"""


class Paced(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = pieces

    def read(self, _size: int = -1) -> bytes:
        return next(self._pieces, b"")


def follow(work: Path, stack: ExitStack) -> tuple[str, int, list[float]]:
    """Track in real time with the page open. Gives the server's address and id, and the delays."""
    header, *lines = (work / "seen.csv").read_bytes().splitlines(keepends=True)
    times = [(float(t), b"".join(rows)) for t, rows in groupby(lines, lambda r: r.split(b",")[0])]
    written, seen = dict[float, float](), dict[str, Any]()

    def pieces() -> Iterator[bytes]:
        yield header + times[0][1] + times[1][1]
        command = [sys.executable, "-m", "ppl_abm.cli", "watch", str(work / "run"), "--port", "0"]
        server = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        stack.callback(server.terminate)
        assert server.stdout
        seen.update(address=re.findall(r"http://\S+", server.stdout.readline())[0], id=server.pid)
        with sync_playwright() as playwright:
            program = shutil.which("chromium")
            page = playwright.chromium.launch(executable_path=program, args=QUIET).new_page()
            page.set_default_timeout(300_000)
            page.goto(seen["address"])
            page.locator("#map").wait_for()
            page.evaluate(NOTE_PAINTS)
            began = time.monotonic()
            for number in range(2, len(times)):
                time.sleep(max(0, began + (number - 2) * STEP - time.monotonic()))
                yield times[number][1]
                # That completed the time before. Of its rows, the estimates are written first.
                written[times[number - 1][0]] = (work / "run/estimates.csv").stat().st_mtime
            page.get_by_text(f"{max(written):.1f} s", exact=True).first.wait_for()
            page.wait_for_timeout(2000)
            seen["painted"] = page.evaluate("painted")

    scene = grid_zones(square(PEOPLE), "3x3")
    scene = scene.model_copy(update={"capacities": dict.fromkeys(scene.zones, PEOPLE // 8)})
    track(cast(BinaryIO, Paced(pieces())), work / "run", scene=scene, forecast=[4.8])
    delays = [min(at for t, at in seen["painted"] if t >= due) - w for due, w in written.items()]
    return seen["address"], seen["id"], delays


def memory(folder: Path, address: str, server: psutil.Process) -> Iterator[list[str]]:
    """The run's last rows are written again at later times, and the latest is asked for."""
    last, rows = round((READINGS - 1) * STEP, 6), dict[Path, list[bytes]]()
    for name in ("estimates", "forecasts", "crowding", "occupancy_forecasts", "occupancy"):
        text = (path := folder / f"{name}.csv").read_bytes()
        rows[path] = re.findall(rf"(?m)^{re.escape(str(last))}(,.*\n)".encode(), text)
    direct, before = build_opener(ProxyHandler({})), (0, sum(server.cpu_times()[:2]))
    for number in range(1, MEMORY_AT[-1] + 1):
        now = round(last + number * STEP, 6)
        for path, ends in rows.items():
            with path.open("ab") as table:
                table.write(str(now).encode().join([b"", *ends]))
        if number % ASKED_EVERY:
            continue
        with direct.open(f"{address}news") as answer:
            frame = json.load(answer)["frame"]
        assert frame["time"] == now and len(frame["people"]["x"]) >= PEOPLE
        if number in MEMORY_AT:
            size, used = sum(path.stat().st_size for path in rows), sum(server.cpu_times()[:2])
            each, before = (used - before[1]) * ASKED_EVERY / (number - before[0]), (number, used)
            megabytes = (f"{count / 1e6:.0f} MB" for count in (size, server.memory_info().rss))
            yield [f"{number:,}", *megabytes, f"{1000 * each:.0f} ms"]


def main() -> None:
    with TemporaryDirectory() as folder, ExitStack() as stack:
        work = Path(folder)
        with seeded(0):
            write_crowd(PEOPLE, READINGS, work)
        address, server, delays = follow(work, stack)
        cells = [f"{each:.2f} s" for each in np.quantile(delays, [0.5, 0.95, 1])]
        titles = ["Times", "Median delay", "95th percentile", "Worst", "Load average"]
        print_table(titles, [[str(len(delays)), *cells, f"{os.getloadavg()[0]:.1f}"]])
        titles = ["Further times", "The tables", "The server's memory", "Its CPU for an answer"]
        print_table(titles, memory(work / "run", address, psutil.Process(server)))


if __name__ == "__main__":
    main()
