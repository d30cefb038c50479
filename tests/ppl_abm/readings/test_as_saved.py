"""Parquet, counts and feeds as other programs write them."""

import io

import numpy as np
import pandas as pd
import pytest

from ppl_abm import InputError, InputWarning, read_readings
from ppl_abm.readings.feeds.feed import Feed

WALK = pd.DataFrame({"time": [0.1, 0.9], "id": "a", "x": [1.5, 2.5], "y": 0.0})


def test_a_folder_of_parquet_parts_is_one_table(tmp_path):
    WALK[:1].to_parquet(tmp_path / "part-0.parquet")
    WALK[1:].astype({"y": int}).to_parquet(tmp_path / "part-1.parquet")
    (tmp_path / "_SUCCESS").touch()
    assert read_readings(tmp_path).table.to_numpy().tolist() == WALK.to_numpy().tolist()
    WALK.drop(columns="id").to_parquet(tmp_path / "part-2.parquet")
    with pytest.raises(InputError, match="same columns"):
        read_readings(tmp_path)


def test_a_folder_of_folders_says_that_they_are_not_read(tmp_path):
    (tmp_path / "monday").mkdir()
    WALK.to_parquet(tmp_path / "monday/part-0.parquet")
    with pytest.raises(InputError, match="folders within"):
        read_readings(tmp_path)


@pytest.mark.parametrize("beside", [{}, {"tags": [["near"], []]}])
def test_ids_in_bytes_are_text_or_else_hexadecimal(beside, tmp_path):
    WALK.assign(id=["é".encode(), b"\xff\x01"], **beside).to_parquet(tmp_path / "in")
    assert read_readings(tmp_path / "in").table["id"].tolist() == ["é", "ff01"]


def test_times_in_single_precision_are_those_that_were_meant(tmp_path):
    WALK.astype({"time": np.float32}).to_parquet(tmp_path / "in")
    assert read_readings(tmp_path / "in").times.tolist() == [0.1, 0.9]


@pytest.mark.parametrize("twin", ["STREET", "street.", "\uff53treet"])
@pytest.mark.parametrize("live", [False, True])
def test_a_door_that_is_typed_in_two_ways_is_pointed_out(twin, live, read):
    text = f"time,door,in,out\n0,street,5,1\n60,{twin},4,2\n120,{twin},3,3\n"
    with pytest.warns(InputWarning, match="two sensors") as caught:
        list(Feed(io.BytesIO(text.encode())) if live else read(text))
    assert len(caught) == 2  # once for each way


def test_a_count_one_way_is_not_silently_the_people_present(read):
    assert read("time,Hall,Check in\n0,5,1\n").kind == "counts"
    with pytest.warns(InputWarning, match="'High Street IN' is taken for the people present"):
        read("time,High Street,High Street IN\n0,5,1\n")


def test_a_feed_of_a_spreadsheets_dates_is_pointed_out():
    rows = "".join(f"{45366 + second / 86400},1,0,0\n" for second in range(9))
    with pytest.warns(InputWarning, match="--time-unit d") as caught:
        list(Feed(io.BytesIO(f"time,id,x,y\n{rows}".encode())))
    assert len(caught) == 1
