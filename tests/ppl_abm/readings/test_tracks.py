import pytest

from ppl_abm import InputError, InputWarning, track

CLEAN = "time,id,x,y\n0,7,1.5,2\n0,Zoë,3,-4.25\n0.5,7,2,2\n"
ROWS = [[0, "7", 1.5, 2], [0, "Zoë", 3, -4.25], [0.5, "7", 2, 2]]
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "windows line ends": CLEAN.replace("\n", "\r\n").encode(),
    "semicolons, decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "title and empty rows": ("Monday\n\n" + CLEAN.replace("\n", "\n,,,\n")).encode(),
    "spaces and capitals": CLEAN.replace("time,id,x,y", "Time, ID, X, Y").encode(),
    "ids as reals": CLEAN.replace(",7,", ",7.0,").encode(),
    "accents apart": CLEAN.replace("ë", "e\u0308").encode(),
    "from a chat": f"```csv\n{CLEAN}```\n".encode(),
    "two files joined": CLEAN.replace("0.5", "time,id,x,y\n0.5").encode(),
    "typographic minus": CLEAN.replace("-", "\u2212").encode(),
    "more columns": "y,x,note,id,time\n2,2,a,7,.5\n2,1.5,,7,0\n-4.25,3,,Zoë,0".encode(),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_files_as_people_save_them_read_like_a_clean_one(content, read):
    assert read(content).table.to_numpy().tolist() == ROWS


def test_a_windows_encoding_is_read_with_a_warning(read):
    with pytest.warns(InputWarning, match="Windows-1252"):
        assert read(CLEAN.encode("cp1252")).table.to_numpy().tolist() == ROWS


def test_times_are_sorted(read):
    rows = "".join(f"{time},1,{time},0\n" for time in (0.1, 0.2, 0.5, 0.4))
    readings = read("time,id,x,y\n" + rows)
    assert [(r.time, float(r.values[0, 0])) for r in readings] == [
        (t, t) for t in (0.1, 0.2, 0.4, 0.5)
    ]


def test_missing_values_are_counted_and_their_times_kept(read):
    with pytest.warns(InputWarning, match=r"skipped 3 row.*line 5"):
        tracks = read(CLEAN + "1,7,,2\n2,7,NaN,2\n3,7,?,?\n")
    assert [len(reading.ids) for reading in tracks] == [2, 1, 0, 0, 0]


def test_a_comma_that_could_mean_thousands_is_refused(read):
    with pytest.raises(InputError, match=r"line 2: x is '1,250'.*thousands"):
        read('time,id,x,y\n0,1,"1,250",2\n')


def test_ids_come_out_as_they_went_in_and_formulas_are_escaped(read, tmp_path):
    read('time,id,x,y\n0,007,0,0\n0,NA,3,0\n0,"a,b",6,0\n0,=1+1,9,0\n0,-3,12,0\n')
    run = track(tmp_path / "in.dat", tmp_path / "run")
    assert set(run.estimates()["id"]) == {"007", "NA", "a,b", "=1+1", "-3"}
    assert ",'=1+1," in (run.folder / "estimates.csv").read_text()


@pytest.mark.parametrize("ids", [["007", "7", "1.10", "1.1"], ["1", "999", "1.000"], ["True"]])
def test_ids_that_all_look_like_numbers_stay_apart(ids, read):
    text = "time,id,x,y\n" + "".join(f"0,{who},0,0\n" for who in ids)
    assert read(text).table["id"].tolist() == ids


def test_one_stray_windows_byte_spoils_no_other_name(read):
    with pytest.warns(InputWarning, match="Windows-1252"):
        tracks = read(CLEAN.encode() + "1,Zoë,3,-4\n".encode("cp1252"))
    assert set(tracks.table["id"]) == {"7", "Zoë"}


def test_thousands_are_read_where_a_cell_shows_its_marks_and_refused_where_none_does(rows):
    assert rows("time;x;y\n0;1.234,5;1 234,5\n") == [[0, 1234.5, 1234.5]]
    with pytest.raises(InputError, match=r"line 3: time is '1.000'.*thousands"):
        rows("time;x;y\n999;5;5\n1.000;5;5\n")


def test_a_quotation_mark_that_is_not_closed_swallows_no_rows(read):
    with pytest.raises(InputError, match="line 3: a quotation mark is not closed"):
        read(CLEAN.replace("Zoë", '"Zoë'))
