"""Boxes, chosen rows, one clock, wild fixes, JSON and wide counts, in files and in feeds alike."""

import io
import json
import re
import sys
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ppl_abm import InputError, InputWarning, ReadOptions, read_readings
from ppl_abm.readings.feeds.feed import Feed


def listed(readings):
    return [
        [reading.time, *reading.ids[at : at + 1], *np.ravel(values).tolist()]
        for reading in readings
        for at, values in enumerate(reading.values.tolist())
    ]


@pytest.fixture(params=["file", "feed"])
def either(request, read):
    def rows(text, **options):
        if request.param == "file":
            return listed(read(text, **options))
        return listed(Feed(io.BytesIO(text.encode()), ReadOptions(**options)))

    return rows


def json_lines(*messages):
    return "".join(json.dumps(message) + "\n" for message in messages)


BOXES = {
    "x1,y1,x2,y2": "10,20,30,80",
    "x0,y0,x1,y1": "10,20,30,80",
    "xmin,xmax,ymin,ymax": "10,30,20,80",
    "Left,Top,Right,Bottom": "10,20,30,80",
    "xtl,ytl,xbr,ybr": "10,20,30,80",
    "bb_left,bb_top,bb_width,bb_height": "10,20,20,60",
    "bbox_x,bbox_y,bbox_w,bbox_h": "10,20,20,60",
    "x_min (px),y_min (px),w,h": "10,20,20,60",
    "cx,cy,w,h": "20,50,20,60",
    "xc,yc,w,h": "20,50,20,60",
    "bbox_cx,bbox_cy,bbox_w,bbox_h": "20,50,20,60",
    "x_center,y_center,width,height": "20,50,20,60",
    "center_x,center_y,x1,y1,x2,y2": "20,50,10,20,30,80",
}


@pytest.mark.parametrize(("names", "cells"), BOXES.items())
def test_a_box_in_any_spelling(names, cells, either):
    assert either(f"t,id,{names}\n0,a,{cells}\n", unit="10px/m") == [[0, "a", 2, 8]]


def test_a_place_on_the_ground_beats_a_box_and_a_box_needs_a_scale(rows):
    assert rows("t,id,x,y,x1,y1,x2,y2\n0,a,3,4,10,20,30,80\n") == [[0, "a", 3, 4]]
    with pytest.raises(InputError, match="in pixels"):
        rows("t,id,x1,y1,x2,y2\n0,a,10,20,30,80\n")


CLASSES = "t,id,x,y,Class Name,floor\n0,a,1,1,Person.,1.0\n0,b,far,2,car,1\n0,c,3,3,child,2\n"


@pytest.mark.parametrize(
    ("options", "people"),
    [
        ({"keep": "class_name=person"}, "a"),
        ({"keep": ["class name=person,child", "floor=1"]}, "a"),
        ({"keep": ["5=person", "5=child"], "drop": "floor=1"}, "c"),
        ({"drop": "id=b,c"}, "a"),
    ],
)
def test_rows_are_chosen_before_their_cells_are_read(options, people, either):
    assert "".join(row[1] for row in either(CLASSES, **options)) == people


@pytest.mark.parametrize(
    ("keep", "cause"),
    [("kind=a", "names 'kind'"), ("person", "COLUMN=VALUE"), ("5=dog", "no row.*Person., car")],
)
def test_a_choice_that_cannot_be_met_is_refused(keep, cause, rows):
    with pytest.raises(InputError, match=cause):
        rows(CLASSES, keep=keep)


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [("lost", 0, 1), ("is_confirmed", True, False), ("state", "tracked", "Tentative")],
)
def test_marked_rows_are_left_out_even_if_first(name, good, bad, either):
    with pytest.warns(InputWarning, match="left out"):
        assert either(f"t,id,x,y,{name}\n0,a,9,9,{bad}\n1,a,1,1,{good}\n") == [[1, "a", 1, 1]]


def test_mot_has_ids_if_any_come_soon(either):
    text = "".join(f"{frame},-1,0,0,2,2,1\n" for frame in (1, 2, 3))
    assert either(text, fps=1, unit=1) == [[frame, 1, 2] for frame in (1, 2, 3)]
    with pytest.warns(InputWarning, match="left out"):
        assert either(text + "4,7,0,0,2,2,1\n", fps=1, unit=1) == [[4, "7", 1, 2]]


@pytest.mark.parametrize(
    ("name", "values"), [("storey", "12"), ("source", "ab"), ("z", ["0.0", "3.5"])]
)
def test_a_column_of_groups_draws_advice_that_works(name, values, rows):
    text = f"t,id,x,y,{name}\n"
    text += "".join(f"{t},{who},{t},0,{values[who % 2]}\n" for t in range(3) for who in range(4))
    with pytest.warns(InputWarning, match="splits the rows") as caught:
        rows(text)
    assert {row[1] for row in rows(text, keep=str(caught[0].message).split()[-1])} == {"0", "2"}


def test_rows_that_clash_name_what_would_settle_them(rows):
    text = "t,sensor,count,kind\n0,a,5,foot\n0,a,9,bicycle\n"
    with pytest.raises(InputError, match="--keep kind=foot"):
        rows(text)
    assert rows(text, keep="kind=foot") == [[0, "a", 5]]
    with pytest.raises(InputError, match="--interval"):
        rows("t,id,x,y\n0,a,0,0\n0,a,2,0\n")


def test_an_interval_takes_each_persons_latest_position_and_none_from_the_future(either):
    text = "t,id,x,y\n0.1,a,0,0\n0.4,a,1,0\n0.3,a,9,0\n0.2,b,5,0\n0.2,b,7,0\n0.6,a,2,0\n1,a,3,0\n"
    assert sorted(either(text, interval=0.5)) == [
        [0.5, "a", 1, 0],
        [0.5, "b", 6, 0],
        [1, "a", 3, 0],
    ]


def test_an_interval_counts_from_the_first_clock_time(either):
    text = "t,id,x,y\n" + "".join(f"2025-05-06T08:00:0{s}Z,a,{s},0\n" for s in (0.3, 0.5, 0.8, 0.9))
    assert either(text, interval=0.5) == [[0, "a", 0.3, 0], [0.5, "a", 0.8, 0], [1, "a", 0.9, 0]]


def test_an_interval_counts_nobody_twice_among_detections(either):
    text = "t,x,y\n0.1,0,0\n0.1,0,1\n0.2,20,0\n0.3,0.2,0\n0.3,0.2,1\n0.7,0.6,0\n"
    assert either(text, interval=0.5) == [[0.5, 20, 0], [0.5, 0.2, 0], [0.5, 0.2, 1], [1, 0.6, 0]]


@pytest.mark.parametrize("site", [(-73.98, 40.75), (179.99995, -16.8), (-0.2, 5.6), (151.2, -33.9)])
@pytest.mark.parametrize("wild", ["0,0", "-122.4,37.8", "999,999"])
def test_a_wild_first_fix_decides_nothing(site, wild, either):
    fixes = "".join(
        f"{t},a,{(site[0] + t * 1e-5 + 180) % 360 - 180},{site[1]}\n" for t in range(1, 9)
    )
    with pytest.warns(InputWarning, match="wild fix"):
        found = either(f"t,id,lon,lat\n0,a,{wild}\n{fixes}")
    assert found == either(f"t,id,lon,lat\n{fixes}")


def test_a_fix_across_town_is_skipped(rows):
    fixes = (f"{t},a,-1.55,{53.8 + 1e-5 * t + 0.03 * (t == 0)}\n" for t in range(6))
    with pytest.warns(InputWarning, match="1 wild fix"):
        assert [row[0] for row in rows("t,id,lon,lat\n" + "".join(fixes))] == [1, 2, 3, 4, 5]


def test_json_lines_with_nested_fields(either):
    text = "// a log\n" + json_lines(
        {"ts": 0, "tag": {"id": "007"}, "position": {"x": 1, "y": 2}, "velocity": {"x": 9, "y": 9}},
        {"position": {"y": 2.5, "x": 1.5}, "ts": 1, "tag": {"id": "007"}, "battery": 3},
    )
    assert either(text) == [[0, "007", 1, 2], [1, "007", 1.5, 2.5]]
    assert either(text, columns="x=velocity.x,y=position.y", drop="ts=1") == [[0, "007", 9, 2]]


def test_a_message_may_list_its_detections_or_none(either, read):
    seen = [{"label": "person", "xyxy": [0, 0, 2, 4]}, {"label": "car", "xyxy": [5, 5, 9, 9]}]
    zones = [{"name": "a"}, {"name": "b"}]
    messages = [{"frame": f, "objects": seen[: 2 * (f % 2)], "zones": zones} for f in range(3)]
    options = {"fps": 1, "unit": 1, "keep": "label=person", "columns": "id=none"}
    assert either(json_lines(*messages), **options) == [[1, 1, 4]]
    assert read(json.dumps(messages, indent=1), **options).times.tolist() == [0, 1, 2]


def test_a_list_of_four_numbers_needs_its_meaning(either):
    text = json_lines({"time": 0, "people": [{"id": 1, "bbox": [1, 1, 3, 4]}]})
    with pytest.raises(InputError, match="two corners") as caught:
        either(text, unit=1)
    columns = re.search(r"--columns (\S+);", str(caught.value))[1]
    assert either(text, unit=1, columns=columns) == [[0, "1", 2, 4]]


def test_a_cameras_own_place_is_not_taken_for_its_peoples(either):
    text = json_lines({"t": 0, "x": 9, "y": 9, "seen": [{"id": 1, "x": 1, "y": 2}]})
    with pytest.raises(InputError, match=r"'x' or 'seen\.x'"):
        either(text)
    assert either(text, columns="x=seen.x,y=seen.y") == [[0, "1", 1, 2]]


def test_a_messages_own_id_is_not_taken_for_a_persons(either):
    text = json_lines({"t": 0, "id": 9, "seen": [{"id": 1, "x": 1, "y": 2}]})
    with pytest.raises(InputError, match=r"'id' or 'seen\.id'"):
        either(text)
    assert either(text, columns="id=seen.id") == [[0, "1", 1, 2]]


def test_a_broken_message_is_refused_in_a_file_and_skipped_in_a_feed(rows):
    text = '{"t":0,"x":1,"y":1}\n{"t":1,"x"\n{"t":2,"x":1,"y":1}\n'
    with pytest.raises(InputError, match="line 2: is not valid JSON"):
        rows(text)
    with pytest.warns(InputWarning, match="line 2: is not valid JSON"):
        assert listed(Feed(io.BytesIO(text.encode()))) == [[0, 1, 1], [2, 1, 1]]


def test_a_row_of_units_is_used(either):
    assert either("t,id,x,y\n[ms],,[cm],[cm]\n500,a,100,50\n") == [[0.5, "a", 1, 0.5]]


WIDE = [[0, "Hall", 3], [0, "North exit", 0], [3600, "Hall", 4], [3600, "North exit", 1]]


@pytest.mark.parametrize(
    "text",
    [
        "time,Hall,North exit\n0,3,0\n3600,4,1\n",
        "Counts\nDate;Hour;Hall;North exit;Total\n30.05.2016;8;3;0;3\n30.05.2016;9;4;1;5\n",
        json_lines({"t": 0, "Hall": 3, "North exit": 0}, {"t": 3600, "Hall": 4, "North exit": 1}),
    ],
)
def test_counts_with_a_column_for_each_sensor(text, either):
    assert either(text) == WIDE
    assert either(text, keep="sensor=hall") == WIDE[::2]


@pytest.mark.parametrize("text", ["time,a,b\n0,1.5,2\n", "time,In\n0,1\n"])
def test_other_columns_are_not_counts_of_those_present(text, read):
    with pytest.raises(InputError, match="missing column"):
        read(text)


TABLE = pd.DataFrame({"time": [0, 0.5], "id": ["007", "7"], "x": [1.5, 2], "y": [3.0, 4]})


def test_parquet_flat_nested_and_wide(rows):
    assert rows(TABLE.to_parquet()) == TABLE.to_numpy().tolist()
    nested = pd.DataFrame({"time": [0], "id": [2**60 + 1], "pos": [{"x": 1.0, "y": 2.0}]})
    assert rows(nested.to_parquet()) == [[0, str(2**60 + 1), 1, 2]]
    lists = pd.DataFrame({"time": [0], "seen": [[{"x": 1.0, "y": 2.0}, {"x": 3.0, "y": 4.0}]]})
    assert rows(lists.to_parquet()) == [[0, 1, 2], [0, 3, 4]]
    wide = pd.DataFrame({"time": [0, 3600], "Hall": [3, 4], "North exit": [0, 1]})
    assert rows(wide.to_parquet()) == read_readings(wide).table.to_numpy().tolist() == WIDE


def test_a_workbook_with_a_cover_a_title_and_dates(rows):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet, start = book.create_sheet("Walks"), datetime(2025, 5, 6, 8)
    for row in (["Monday"], [], list(TABLE), [start, "007", 1.5, 3]):
        sheet.append(row)
    sheet.append([start.replace(microsecond=500_000), 7, 2, 4])
    book.save(data := io.BytesIO())
    assert rows(data.getvalue()) == TABLE.to_numpy().tolist()
    book.copy_worksheet(sheet)
    book.save(data := io.BytesIO())
    with pytest.warns(InputWarning, match="only the sheet 'Walks'"):
        rows(data.getvalue())


def test_a_missing_extra_is_named(rows, monkeypatch):
    TABLE.to_excel(data := io.BytesIO())
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=re.escape("pip install '.[xlsx]'")):
        rows(data.getvalue())


@pytest.mark.parametrize("who", ["", "1,"])
def test_people_are_named_by_their_files(who, saved, tmp_path):
    for name in ("ann.csv", "bo.csv"):
        saved(f"{who and 'id,'}t,x,y\n{who}0,{len(name)},0\n{who}1,{len(name)},1\n", name)
    assert read_readings(tmp_path).table["id"].tolist() == ["ann", "bo"] * 2
