"""Whatever the table and however it is saved, it is read rightly or refused, never misread."""

import csv
import io
import warnings
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ppl_abm import InputError, InputWarning, ReadOptions, read_readings, read_scene
from ppl_abm.files.csv_writing import print_table
from ppl_abm.files.scales import read_homography
from ppl_abm.readings.feeds.feed import Feed
from ppl_abm.readings.floor_plans import read_floor
from ppl_abm.readings.tables import read_table

seeded = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
COLUMNS = ["time", "id", "x", "y"]
ids = st.one_of(
    st.text("0127", min_size=1, max_size=3),
    st.text("0127", min_size=1, max_size=2).map("{}.10".format),
    st.builds("{}{}a".format, st.sampled_from("=+@bé東"), st.text('b ,;|"é東', max_size=3)),
    st.sampled_from(["NA", "null", "True", "1e5", "-3", "#4"]),
)
places = st.floats(-1e7, 1e7) | st.integers(-(10**7), 10**7).map(lambda mm: mm / 1000)


@st.composite
def tracks(draw):
    keys = st.tuples(st.integers(0, 100).map(lambda frame: frame / 4), ids)
    rows = draw(st.dictionaries(keys, st.tuples(places, places), min_size=1, max_size=6))
    return sorted(([*key, *place] for key, place in rows.items()), key=lambda row: row[0])


@st.composite
def saved_as_people_do(draw, rows):
    delimiter = draw(st.sampled_from(",;\t|"))
    mark = draw(st.sampled_from(".,")) if delimiter == ";" else "."
    order = draw(st.permutations(range(4)))
    names = draw(st.sampled_from([COLUMNS, ["Timestamp", "Track ID", "POS_X", "POS_Y"]]))
    writer = csv.writer(
        text := io.StringIO(),
        delimiter=delimiter,
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    )
    writer.writerows(draw(st.sampled_from([[], [["Gate 4, Monday"], []]])))
    blank = draw(st.sampled_from([[], [], [[]], [[""] * 4]]))
    for row in [names, *rows]:
        cells = [cell if isinstance(cell, str) else repr(cell).replace(".", mark) for cell in row]
        writer.writerows([[cells[place] for place in order], *blank])
    return text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))


class Trickle(io.BytesIO):
    def read1(self, _size):
        return self.read(3)


@settings(seeded, max_examples=60)
@given(st.data(), tracks())
def test_a_file_a_feed_and_a_pandas_table_all_give_the_rows_that_were_saved(rows, data, table):
    content = data.draw(saved_as_people_do(table))
    assert rows(content) == table
    fed = [
        [reading.time, who, *place]
        for reading in Feed(Trickle(content))
        for who, place in zip(reading.ids, reading.values.tolist(), strict=True)
    ]
    assert fed == table
    assert read_readings(pd.DataFrame(table, columns=COLUMNS)).table.to_numpy().tolist() == table


@settings(seeded, max_examples=40)
@given(tracks())
def test_what_is_written_is_read_back_unchanged(rows, table):
    print_table(pd.DataFrame(table, columns=COLUMNS), text := io.StringIO())
    assert rows(text.getvalue()) == table


FORMS = ["%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H:%M:%S"]
FORMS += ["%d %b %Y %H:%M:%S", "%Y/%m/%d %H:%M:%S", "%Y%m%d%H%M%S"]


@seeded
@given(
    st.datetimes(datetime(2000, 1, 1), datetime(2040, 1, 1)),
    st.sets(st.integers(1, 5 * 86_400), max_size=3),
    st.sampled_from(FORMS),
)
def test_dates_are_read_rightly_or_their_order_is_asked_for(read, start, later, form):
    start, seconds = start.replace(microsecond=0), [0, *sorted(later)]
    times = [start + timedelta(seconds=second) for second in seconds]
    text = "time,x,y\n" + "".join(f"{time:{form}},0,0\n" for time in times)
    if "/%Y" in form and all(t.day <= 12 for t in times) and any(t.day != t.month for t in times):
        with pytest.raises(InputError, match="--dates"):
            read(text)
        readings = read(text, dates="dmy" if form.startswith("%d") else "mdy")
    else:
        readings = read(text)
    assert (readings.times.tolist(), readings.origin) == (seconds, start.isoformat())


def finite_readings(path):
    readings = read_readings(path, ReadOptions(fps=10))
    assert np.isfinite(readings.table.select_dtypes("number")).all(axis=None)
    assert readings.table["time"].is_monotonic_increasing


def whole_feed(path):
    times = [reading.time for reading in Feed(io.BytesIO(path.read_bytes()), ReadOptions(fps=10))]
    assert times == sorted(set(times))


READINGS = [
    b"time,id,x,y\n0,a,1.5,2\n0.5,a,2,2\n",
    b"Date;Hour;Location;Count\n30/05/2016;0;a;12\n30/05/2016;1;a;-1\n",
    b"time,id,lat,lon\n2024-03-14T08:00:00Z,a,53.8,-1.55\n2024-03-14T08:00:01Z,a,53.8,-1.5\n",
    b"# framerate: 25\n# id frame x/m y/m z/m\n1 0 2.1 2.6 1.7\n1 1 2.2 2.6 1.7\n",
    b"1,1,88,99,61,218,1,4.4,5.5,0\n2,1,88,99,61,218,1,4.5,5.5,0\n",
    b"780 1.0 8.46 3.59\n790 1.0 9.57 3.79\n",
]
FLOORS = [
    b"POLYGON ((0 0, 9 0, 9 5, 0 0), (6 1, 7 1, 7 2, 6 1))",
    b'{"type": "Polygon", "coordinates": [[[0, 0], [9, 0], [9, 5], [0, 0]]]}',
]
SCENE = (
    b'[floor]\noutline = [[0, 0], [9, 0], [9, 5]]\n[[gates]]\nname = "a"\nends = [[0, 0], [1, 0]]'
)
READERS = {
    "file": (finite_readings, READINGS),
    "feed": (whole_feed, READINGS),
    "table": (lambda path: read_table(path, ["time", "x"], ["x"]).numbers("x"), READINGS[:1]),
    "floor": (read_floor, FLOORS),
    "scene": (read_scene, [SCENE]),
    "homography": (read_homography, [b"0.02 0 -4.5\n0 0.04 -1\n1e-3 0 1\n"]),
}
PIECES = [*'",;\t \n\r#:-.e09([', "", "nan", "1e999", "9" * 30, "²", "٣"]
damage = st.tuples(
    st.integers(0, 100),
    st.integers(0, 4),
    st.sampled_from([piece.encode() for piece in PIECES]) | st.binary(max_size=2),
)


@pytest.mark.parametrize(("reader", "samples"), READERS.values(), ids=READERS)
@settings(seeded, max_examples=100)
@given(st.data(), st.lists(damage, min_size=1, max_size=3))
def test_a_damaged_file_is_read_or_refused_and_never_crashes(reader, samples, saved, data, edits):
    content = data.draw(st.sampled_from(samples))
    for place, cut, piece in edits:
        place %= len(content)
        content = content[:place] + piece + content[place + cut :]
    with warnings.catch_warnings(), suppress(InputError):
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", InputWarning)
        reader(saved(content))
