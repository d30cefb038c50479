"""The same rows give the same readings as a file, as a feed, and as a feed cut and resumed."""

import csv
import io
import json
import warnings
from contextlib import nullcontext, suppress
from datetime import UTC, datetime, timedelta
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from ppl_abm import InputError, ReadOptions, read_readings, track
from ppl_abm.estimation.follower import Follower
from ppl_abm.runs.journal import readings_in
from ppl_abm.runs.protocol import Outcome
from tests.support.feeds import CASES, listed
from tests.support.runs import tables_of

CHANGE, ZONE = datetime(2025, 10, 25, 23, 55, tzinfo=UTC), "Europe/Berlin"
SCENE = CASES / "door.toml"
metres = st.integers(0, 3000).map(lambda cm: cm / 100)
KINDS = {
    "tracks": {"id": st.sampled_from(["7", "78", "é"]), "x": metres, "y": metres},
    "detections": {"x": metres, "y": metres},
    "doors": {
        "door": st.sampled_from(["main", "side"]),
        "in": st.integers(1, 40),
        "out": st.integers(1, 40),
    },
}
KINDS["totals"] = KINDS["doors"]


@st.composite
def feeds(draw):
    kind, dated = draw(st.sampled_from([*KINDS])), draw(st.booleans())
    rows, totals = [], {}
    for step in range(draw(st.integers(2, 6))):
        clock = (CHANGE + timedelta(minutes=20 * step)).astimezone(ZoneInfo(ZONE))
        some = st.lists(
            st.fixed_dictionaries(KINDS[kind]),
            min_size=1,
            max_size=3,
            unique_by=lambda row: row.get("id") or row.get("door") or row["x"],
        )
        for row in draw(some):
            for way in ("in", "out") if kind == "totals" else ():
                kept = totals.get((row["door"], way), 900) * draw(st.sampled_from([1, 1, 1, 1, 0]))
                row[way] = totals[row["door"], way] = kept + row[way]
            rows.append({"time": f"{clock:%Y-%m-%d %H:%M:%S}" if dated else 12.5 * step} | row)
    columns = draw(st.permutations([*rows[0]]))
    if draw(st.booleans()):
        head, lines = [], [json.dumps(row, ensure_ascii=False) for row in rows]
    else:
        head, lines = [",".join(columns)], [",".join(str(row[c]) for c in columns) for row in rows]
    ending = draw(st.sampled_from(["\n", "\r\n"]))
    options = ReadOptions(time_zone=ZONE, format=kind if kind in ("doors", "totals") else None)
    return *([f"{line}{ending}".encode() for line in part] for part in (head, lines)), options


class Idle:
    """Stands in for the filter, so that many runs take little time."""

    def __init__(self, follower):
        self._follower, self.tables, self.approximations = follower, (), []

    def __getattr__(self, name):
        return getattr(self._follower, name)

    def update(self, _reading):
        return {}

    def finish(self):
        return Outcome(None, {})

    def snapshot(self):
        return 0

    def restore(self, _snapshot):
        pass


@pytest.fixture
def fed(monkeypatch):
    """The readings of a run that has been given each of some streams in turn."""
    monkeypatch.setattr("ppl_abm.estimation.follower.Follower", lambda job: Idle(Follower(job)))
    monkeypatch.setattr("ppl_abm.runs.folder.tree_bytes", lambda _: b"\x89HDF")
    monkeypatch.setattr("os.fsync", lambda _: None)

    def run(options, *parts):
        with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            for part in parts:
                with suppress(InputError) if part is not parts[-1] else nullcontext():
                    found = track(
                        io.BytesIO(part),
                        folder,
                        scene=SCENE,
                        read=options,
                        resume=True,
                        settings={"particles": 16} if options.format else {},
                    )
            with (found.folder / "readings.csv").open(encoding="utf-8") as file:
                return listed(readings_in([*csv.reader(file)][1:], found.kind))

    return run


@settings(
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
    max_examples=60,
    phases=[Phase.generate],  # shrinking whole runs takes minutes
)
@given(feeds(), st.data())
def test_a_feed_that_is_cut_and_resumed_reads_as_its_file(fed, tmp_path, feed, data):
    head, lines, options = feed
    whole = b"".join(head + lines)
    (path := tmp_path / "rows").write_bytes(whole)
    with warnings.catch_warnings(action="ignore"):
        right = listed(read_readings(path, options))
    assert fed(options, whole) == right
    assert fed(options, whole[: data.draw(st.integers(0, len(whole)))], whole) == right
    stop = data.draw(st.integers(1, len(lines) - 1))
    assert fed(options, b"".join(head + lines[:stop]), b"".join(head + lines[stop:])) == right


def test_a_name_that_was_cut_in_the_first_row_is_no_second_door(fed):
    whole, options = b"time,in,out,door\n0,3,1,main\n9,2,2,main\n", ReadOptions(format="doors")
    assert fed(options, whole[: whole.index(b"main") + 3], whole) == fed(options, whole)


def test_the_estimates_are_the_same_too_though_the_cut_changed_a_total(tmp_path):
    whole = b"".join((CASES / "clean_totals.csv").read_bytes().splitlines(keepends=True)[:12])
    options = {"scene": SCENE, "particles": 32, "forecast": [60]}
    with warnings.catch_warnings(action="ignore"):
        track(io.BytesIO(whole[: whole.index(b"08:08:00") + 21]), tmp_path / "cut", **options)
    resumed = track(io.BytesIO(whole), tmp_path / "cut", resume=True, **options)
    assert tables_of(resumed) == tables_of(track(io.BytesIO(whole), tmp_path / "whole", **options))
