"""Damages sample files at random. Each must be read or refused, with no traceback and no hang."""

from __future__ import annotations

import argparse
import io
import random
import signal
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ppl_abm import InputError, ReadOptions, read_readings, read_scene
from ppl_abm.readings.feeds.feed import Feed
from ppl_abm.readings.floor_plans import read_floor

SAMPLES = Path(__file__).parents[2] / "tests"
PIECES = [
    *'",;\t \n\r#:-.e09([{}]TZ\0',
    "",
    "nan",
    "null",
    "1e999",
    "9" * 30,
    "²",
    "-1",
    "[]",
    "{}",
]
PIECES += ["2025-10-26 02:30", "9999-12-31 23:59", "0001-01-01", "25:61", "{\n", "\n}\n", "true"]
FLAGS: dict[str, list[Any]] = {
    "fps": [10],
    "unit": [0.02, "degrees"],
    "time_zone": ["Europe/Berlin"],
    "interval": [2],
    "format": ["totals", "doors"],
    "time_unit": ["d", "ms"],
    "sources": [{"A": {}, "B": {}}],
}
LONGEST = 20  # seconds for one input


class InPieces(io.BytesIO):
    def read1(self, _size: int | None = -1) -> bytes:
        return self.read(random.choice([7, 60, 5000]))


def damaged(data: bytes) -> bytes:
    data = data if len(data) < 4000 or b"\0" in data else data[: data.rfind(b"\n", 0, 4000) + 1]
    for _ in range(random.choice([0, 1, 1, 2, 5])):
        at, other = random.randrange(len(data) + 1), random.randrange(len(data) + 1)
        piece = random.choice(
            [random.choice(PIECES).encode(), random.randbytes(1), data[other : other + 90]]
        )
        data = data[:at] + piece + data[at + random.choice([0, 1, 3, 30]) :]
    return data


def read(path: Path, suffix: str) -> None:
    flags = {name: random.choice(each) for name, each in FLAGS.items() if random.random() < 0.15}
    if suffix == ".toml":
        read_scene(path)
    elif suffix in (".geojson", ".wkt", ".dxf"):
        read_floor(path)
    elif random.random() < 0.4:
        list(read_readings(path, ReadOptions(**flags)))
    else:
        feed = Feed(
            InPieces(path.read_bytes()), ReadOptions(**flags), wait=random.choice([None, 2])
        )
        if feed.mixed or feed.names_sources:
            feed.fuse("only")
        for _ in feed:
            feed.memory(stopping=True)


def hang(*_: object) -> None:
    raise TimeoutError


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    options, outcomes = parser.parse_args(), Counter[str]()
    folders = ("support/feed_cases", "support/sites", "ppl_abm/readings")
    found = sorted(path for folder in folders for path in (SAMPLES / folder).rglob("*"))
    samples = [path for path in found if path.is_file() and path.suffix not in (".py", ".pyc")]
    signal.signal(signal.SIGALRM, hang)
    end, case = time.monotonic() + options.seconds, options.seed
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        while time.monotonic() < end:
            random.seed(case := case + 1)
            sample = random.choice(samples)
            (path := Path(folder, "input")).write_bytes(damaged(sample.read_bytes()))
            signal.alarm(LONGEST)
            try:
                read(path, sample.suffix)
                outcome = "read"
            except InputError:
                outcome = "refused"
            except Exception as error:
                place = traceback.extract_tb(error.__traceback__)[-1]
                outcome = f"{type(error).__name__} at {place.filename}:{place.lineno}"
                if not outcomes[outcome]:
                    print(f"--seed {case - 1}, {sample.name}:", traceback.format_exc(-4))
            signal.alarm(0)
            outcomes[outcome] += 1
    print(*(f"{outcome}: {count:,}" for outcome, count in outcomes.items()), sep="\n")
    raise SystemExit(len(outcomes.keys() - {"read", "refused"}))


if __name__ == "__main__":
    main()
