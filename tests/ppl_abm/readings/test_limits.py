"""A limit that would take gigabytes to reach is lowered. The others are met at their real size."""

import gzip
import io
import re
import warnings
import zipfile
from dataclasses import replace

import pandas as pd
import pytest

from ppl_abm import InputError, fit, limits, read_readings, read_scene, track
from ppl_abm.files import archives
from ppl_abm.models import Concourse
from ppl_abm.readings import tables
from ppl_abm.readings.feeds.feed import Feed
from ppl_abm.readings.floor_plans import read_floor
from ppl_abm.readings.formats import sources
from tests.support.paths import ROOT

HEAD = "time,id,x,y\n"


def crowd(people):
    return HEAD + "".join(f"0,{who},{who},0\n" for who in range(people))


def test_the_manual_states_every_limit():
    page = (ROOT / "docs/files.md").read_text()
    stated = set(re.findall(r"^\| ([0-9,]+) ", page, re.MULTILINE))
    found = (limit for limit in vars(limits).values() if isinstance(limit, limits.Limit))
    assert stated == {f"{limit.most:,.0f}" for limit in found}


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(int(limits.FILE_BYTES.most) + 1)  # sparse, so it takes no room
    with pytest.raises(InputError, match=r"2,000,000,001 bytes is over the limit.*track -"):
        read_readings(tmp_path / "huge")


def test_rows_are_counted_before_any_is_parsed(read, monkeypatch):
    for module in (tables, sources):
        monkeypatch.setattr(module, "ROWS", replace(limits.ROWS, most=3))
    assert len(read(crowd(3)).table) == 3
    with pytest.raises(InputError, match="4 rows is over the limit of 3"):
        read(crowd(3) + "not,a,row\n")
    with pytest.raises(InputError, match="4 rows is over the limit of 3"):
        read_readings(pd.read_csv(io.StringIO(crowd(4))))


def test_a_frame_rate_that_would_make_too_many_rows(read):
    with pytest.raises(InputError, match=r"1e\+06 frames a second: .* rows is over the limit"):
        read("pedestrianId simTime x y\n1 0 0 0\n1 100 1 1\n", fps=1e6)


def test_people_at_once(read):
    assert len(read(crowd(20_000)).table) == 20_000
    with pytest.raises(InputError, match="20,001 readings at one time is over the limit"):
        read(crowd(20_001))


def test_people_at_once_in_a_feed(monkeypatch):
    monkeypatch.setattr(limits, "PEOPLE_AT_ONCE", replace(limits.PEOPLE_AT_ONCE, most=3))
    with pytest.raises(InputError, match="line 2: 9 readings at one time"):
        list(Feed(io.BytesIO(crowd(9).encode())))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            HEAD + "0,a,0,0\n1.7e9,a,0,0\n",
            "54 years of readings is over the limit of 30.*--time-unit",
        ),
        (HEAD + "0,a,0,0\n1,a,1e300,0\n", "line 3: a coordinate is beyond"),
        ("time,sensor,count\n0,a,10000001\n", "line 2: .*over the limit of 10,000,000"),
    ],
)
def test_time_span_coordinates_and_counts(text, cause, read):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("reader", "text"),
    [
        (read_floor, "POLYGON ((0 0, 30000 0, 0 9000, 0 0))"),
        (read_scene, "[floor]\noutline = [[0, 0], [30000, 0], [0, 9000]]"),
        (read_scene, "[zones]\nhall = [[0, 0], [30000, 0], [0, 9000]]"),
        (read_scene, '[[gates]]\nname = "a"\nends = [[0, 0], [30000, 0]]'),
        (fit, HEAD + "".join(f"{t},a,{30_000 * (t > 1)},0\n" for t in range(4))),
    ],
)
def test_floor_size(reader, text, saved):
    with pytest.raises(InputError, match=r"30,000 metres across is over the limit.*in metres"):
        reader(saved(text))


def test_archives_are_measured_before_they_are_kept(read, monkeypatch):
    monkeypatch.setattr(archives, "ARCHIVE_BYTES", replace(limits.ARCHIVE_BYTES, most=1000))
    monkeypatch.setattr(archives, "ARCHIVE_FILES", replace(limits.ARCHIVE_FILES, most=3))
    with pytest.raises(InputError, match="bytes when unpacked is over the limit of 1,000"):
        read(gzip.compress(crowd(200).encode()))
    for files, people, cause in [(3, 50, "bytes when unpacked"), (4, 1, "4 files")]:
        with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
            for frame in range(files):
                archive.writestr(f"{frame}.csv", crowd(people))
        with pytest.raises(InputError, match=f"{cause} is over the limit"):
            read(packed.getvalue())


@pytest.mark.parametrize("live", [False, True])
def test_particles_times_people(live, saved, tmp_path):
    source = io.BytesIO(crowd(101).encode()) if live else saved(crowd(101))
    with pytest.raises(InputError, match=r"20,200,000 particles x people.*fewer --particles"):
        track(source, tmp_path / "run", particles=100_000, chains=2)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("columns", [["time", "id", "x", "y"], ["time", "x", "y"]])
def test_a_night_with_no_readings_takes_no_steps(columns, tmp_path):
    class Counted(Concourse):
        def step(self, state, dt):
            steps.append(dt)
            return super().step(state, dt)

    warnings.filterwarnings("ignore", ".* closed every track")
    day = pd.DataFrame({"time": range(4), "id": "a", "x": [0, 1.2, 2.4, 3.6], "y": 0})
    days, steps = pd.concat([day, day.assign(time=day["time"] + 36_000, id="b")]), []
    track(day[columns], tmp_path / "one", model=Counted, particles=8)
    for_one_day, steps = len(steps), []
    run = track(days[columns], tmp_path / "two", model=Counted, particles=8)
    assert run.estimates()["time"].max() == 36_003
    assert 0 < len(steps) <= 2 * for_one_day
