"""Trackers' habits, and the shapes in which messages and tables are stored."""

import json
import re

import pandas as pd
import pytest

from ppl_abm import InputError, InputWarning, ReadOptions, read_readings
from ppl_abm.readings.feeds.feed import Feed
from tests.support.feeds import CASES, LineByLine, listed

FRIGATE = [json.loads(line) for line in (CASES / "frigate.jsonl").read_text().splitlines()]


@pytest.fixture
def both(read):
    def reading(text, **options):
        found = listed(read(text, **options))
        assert listed(Feed(LineByLine(text.encode()), ReadOptions(**options))) == found
        return found

    return reading


def test_frigates_messages_are_read_by_the_flags_that_the_refusal_gives(both):
    messages = []
    for number, message in enumerate(FRIGATE):
        still = {"active": number < 6, "stationary": number >= 6, "false_positive": False}
        snapshot = {"frame_time": 1, "box": [0, 0, 1, 1]}
        after = {"snapshot": snapshot} | message["after"] | still
        messages.append(message | {"type": "update" if number else "new", "after": after})
    text = "".join(json.dumps(each) + "\n" for each in messages)
    with pytest.raises(InputError, match="--unit or --homography") as refusal:
        both(text)
    found = both(text, columns=re.search(r"--columns (\S+);", str(refusal.value))[1], unit=0.02)
    assert [len(ids) for _, ids, _ in found] == [2] * 10
    assert found[-1][::2] == (1746518410, [[8.4, 4.0], [8.4, 6.0]])


@pytest.mark.parametrize("mark", [-1, "-1.0", 2**31 - 1, 2**32 - 1, 2**64 - 1, float(2**64 - 1)])
def test_an_id_that_stands_for_not_tracked_is_nobodys(mark, both):
    rows = [f"{t},{who},{x},0\n" for t in (0, 1) for x, who in enumerate([7, mark, mark])]
    with pytest.warns(InputWarning, match="unconfirmed"):
        assert [ids for _, ids, _ in both("time,id,x,y\n" + "".join(rows))] == [["7"], ["7"]]


def test_any_other_such_id_is_refused_with_the_flag_that_drops_it(read):
    text = "time,id,x,y\n0,0,1,1\n0,0,5,5\n0,3,2,2\n"
    with pytest.raises(InputError, match="--drop id=0"):
        read(text)
    assert read(text, drop=["id=0"]).table["id"].tolist() == ["3"]


@pytest.mark.parametrize("indent", [1, 2, "\t"])
def test_messages_may_be_printed_over_several_lines(indent, both):
    messages = [{"time": t, "people": [{"id": n, "x": n, "y": t} for n in (1, 2)]} for t in (0, 1)]
    flat = both("".join(json.dumps(each) + "\n" for each in messages))
    assert both("".join(json.dumps(each, indent=indent) + "\n" for each in messages)) == flat
    assert both(json.dumps(messages, indent=indent)) == flat
    assert flat[1] == (1, ["1", "2"], [[1, 1], [2, 1]])


def test_a_message_need_not_hold_every_door(both):
    doors = [{"a in": 1, "a out": 2, "b in": 3, "b out": 4}, {"b in": 0, "b out": None}]
    found = both("".join(json.dumps({"time": t} | each) + "\n" for t, each in enumerate(doors)))
    assert found[1] == (1, ["b in", "b out"], [0, -1])


def test_parquet_in_folders_named_for_their_values_is_one_table(tmp_path):
    table = pd.DataFrame({"date": ["2025-05-06", "2025-05-07"], "time": "08:00", "door": "a b"})
    table.assign(**{"in": [3, 1], "out": 2}).to_parquet(tmp_path, partition_cols=["date", "door"])
    assert read_readings(tmp_path).table.to_numpy().tolist() == [
        [0, "a b", 3, 2],
        [86_400, "a b", 1, 2],
    ]


NESTED_DOORS = {
    "name": (lambda name, n: {"name": name, "in": n, "out": 1}, None),
    "counts": (lambda name, n: {"id": n, "name": name, "counts": {"in": n, "out": 1}}, None),
    "another path": (lambda name, n: {"id": name, "stats": {"in": n, "out": 1}}, None),
    "gate": (lambda name, n: {"name": name, "in": n, "out": 1}, "gate=doors.name"),
    "door": (lambda name, n: {"name": "x", "title": name, "in": n, "out": 1}, "door=doors.title"),
}


@pytest.mark.parametrize("sender", [{}, {"device": "cam", "id": "m1"}], ids=["plain", "sender"])
@pytest.mark.parametrize(("door", "columns"), NESTED_DOORS.values(), ids=NESTED_DOORS)
def test_doors_in_a_list_keep_their_names(door, columns, sender, both):
    doors = [door("main", 5), door("side", 2)]
    text = "".join(json.dumps({"time": t, **sender, "doors": doors}) + "\n" for t in (0, 60))
    flat = "time,door,in,out\n0,main,5,1\n0,side,2,1\n60,main,5,1\n60,side,2,1\n"
    assert both(text, columns=columns) == both(flat)


def test_doors_in_a_list_may_give_a_direction(both):
    doors = [{"name": "main", "direction": way, "count": n} for way, n in (("in", 5), ("out", 1))]
    text = json.dumps({"time": 0, "doors": doors}) + "\n"
    assert both(text) == both("time,door,in,out\n0,main,5,1\n")


def test_a_column_of_doors_that_is_not_there_is_refused(read):
    with pytest.raises(InputError, match="--columns names 'titel'"):
        read("time,title,in,out\n0,main,5,1\n", columns="door=titel")


@pytest.mark.parametrize("units", ["-,-,-", "---,---,---", "s,people,people"])
def test_a_wide_table_may_have_a_row_of_dashes_or_units(units, both):
    head, rows = "time,cafe,hall\n", "0,3,12\n60,4,11\n"
    assert both(f"{head}{units}\n{rows}") == both(head + rows)
