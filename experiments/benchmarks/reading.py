"""How the cost of reading a file grows with its rows, and beside another version. Needs Linux."""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from experiments.tables import print_table

HERE = Path(__file__).parents[2]
FEEDS = {
    "csv": "CSV",
    "jsonl": "JSON, a message for each person",
    "lists": "JSON, one for each time",
}
# Run apart, so that each has its own peak. It uses only what every version has.
MEASURE = """
import sys, time
from ppl_abm import read_readings
def peak(): return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1000
read_readings(sys.argv[1])
for path in sys.argv[2:]:
    open("/proc/self/clear_refs", "w").write("5")
    before, seconds = peak(), []
    for _ in range(3):
        start = time.process_time()
        read_readings(path)
        seconds.append(time.process_time() - start)
        used = peak() - before if len(seconds) == 1 else used
    print(min(seconds), used)
"""
# The feed comes as fast as it is read, or with one time's lines at each read.
MEASURE_FEED = """
import io, itertools, os, sys, time
if os.path.isdir("ppl_abm/readings"): from ppl_abm.readings.feeds.feed import Feed
else: from ppl_abm.files.feed import Feed
class Paced(io.BytesIO):
    def read1(self, _): return b"".join(itertools.islice(self, lines))
data = open(sys.argv[1], "rb").read()
lines = 1 if b"people" in data[:100] else 100
for stream in (io.BytesIO, Paced):
    seconds = []
    for _ in range(4):
        start = time.process_time()
        rows = sum(len(reading.ids) for reading in Feed(stream(data)))
        seconds.append(time.process_time() - start)
    print(1e6 * min(seconds) / rows)
"""


def save(rows: int, path: Path) -> Path:
    """A crowd of 100, each of whom stays for 50 readings."""
    step, slot = np.divmod(np.arange(rows), 100)
    table = pd.DataFrame({"time": step / 2, "id": step // 50 * 100 + slot})
    table[["x", "y"]] = np.random.default_rng(0).uniform(0, 50, (rows, 2)).round(2)
    if path.suffix == ".lists":
        groups = table.set_index("time").groupby("time")
        messages = ({"time": time, "people": rows.to_dict("records")} for time, rows in groups)
        path.write_text("".join(json.dumps(message) + "\n" for message in messages))
    elif path.suffix == ".jsonl":
        table.to_json(path, orient="records", lines=True)
    elif path.suffix == ".parquet":
        table.to_parquet(path)
    else:
        table.to_csv(path, index=False)
    return path


def measure(checkout: Path, paths: list[Path], program: str = MEASURE) -> list[list[float]]:
    """CPU seconds and megabytes for each file after the first, which only warms up."""
    command = [sys.executable, "-c", program, *map(str, paths)]
    out = subprocess.check_output(command, cwd=checkout, env=os.environ | {"PYTHONPATH": ""})
    return [[float(cell) for cell in line.split()] for line in out.splitlines()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="a checkout of another version")
    against, rows = parser.parse_args().against, []
    with TemporaryDirectory() as folder:
        for form, few in (("csv", 100_000), ("parquet", 100_000), ("jsonl", 10_000)):
            paths = [save(n, Path(folder, f"{n}.{form}")) for n in (200, few, 10 * few)]
            small, large = measure(HERE, paths)
            growth = [f"{large[at] / small[at]:.1f}" for at in (0, 1)]
            ratio = large[0] / measure(against, paths)[1][0] if against and form == "csv" else None
            cost = [f"{large[0]:.2f}", f"{large[1]:.0f}"]
            rows.append([form, f"{10 * few:,}", *cost, *growth, f"{ratio:.2f}" if ratio else ""])
        feeds = []
        for form, name in FEEDS.items():
            paths = [save(50_000, Path(folder, f"feed.{form}"))]
            ours = np.ravel(measure(HERE, paths, MEASURE_FEED))
            theirs = np.ravel(measure(against, paths, MEASURE_FEED)) if against else ours * np.nan
            feeds.append([name, *(f"{value:.2f}" for value in (*ours, *(ours / theirs)))])
    print_table(["Feed", "µs a row", "A time at each read", "Over the other's", "Likewise"], feeds)
    growths = ["Time over a tenth's", "Memory over a tenth's", "Time over the other's"]
    print_table(["Format", "Rows", "CPU s", "MB", *growths], rows)


if __name__ == "__main__":
    main()
