"""Each format, from a small file that holds the same two walks."""

import gzip
import io
import sqlite3
import tarfile
import zipfile
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from ppl_abm import InputError, InputWarning, ReadOptions, read_readings
from ppl_abm.readings.tracks import warn_of_implausible_speed

# frame, id, x, y, at 10 frames a second
WALKS = [(f, who, 1 + f / 8, 2.5 * who) for f in (0, 4, 8) for who in (1, 2)]
ROWS = [[f / 10, str(who), x, y] for f, who, x, y in WALKS]
AT_10 = {"fps": 10}


def lines(form, head=""):
    fields = ({"f": f, "i": i, "x": x, "y": y, "t": f / 10} for f, i, x, y in WALKS)
    return head + "".join(
        form.format(**row, xcm=100 * row["x"], ycm=100 * row["y"]) + "\n" for row in fields
    )


PETRACK = "# framerate: 10 fps\n# id frame x/cm y/cm z/cm\n"
OBSMAT = "  {f:.7e}  {i:.7e}  {x:.7e}  0.0000000e+00  {y:.7e}  1.2e+00  0.0000000e+00  1.0e-01"
TEXTS = {
    "csv": (lines("{t},{i},{x},{y}", "t,track_id,pos_x,pos_y\n"), {}),
    "tsv with frames": (lines("{i}\t{f}\t{x}\t{y}", "Person\tFrame\tX\tY\n"), AT_10),
    "units in names": (lines("{f}00,{i},{xcm},{ycm}", "time [ms],id,x (cm),y (cm)\n"), {}),
    "pandas' index": (lines("{f}{i},{t},{i},{x},{y}", ",time,id,x,y\n"), {}),
    "chosen columns": (lines("{t},{i},{x},{y}", "t,a,e,n\n"), {"columns": "id=a,x=e,y=n"}),
    "listed columns": (lines("{x},{y},{i},{t}"), {"columns": "x,y,id,time"}),
    "eth": (lines("{f}\t{i}.0\t{x}\t{y}"), AT_10),
    "eth under a comment": (lines("{f} {i} {x} {y}", "# walks of each person\n"), AT_10),
    "obsmat": (lines(OBSMAT), AT_10),
    "petrack": (lines("{i} {f} {xcm} {ycm} 176", PETRACK), {}),
    "petrack with no header": (lines("{i} {f} {xcm} {ycm} 176"), AT_10 | {"unit": "cm"}),
    "vadere": (lines("{i} {t} {x} {y}", "pedestrianId simTime startX-PID1 startY-PID1\n"), {}),
    "mot": (lines("{f},{i},88,99,61,218,1,{x},{y},0"), AT_10),
    "mot with confidence -1": (lines("{f},{i},88,99,61,218,-1,{x},{y},0"), AT_10),
    "mot through a spreadsheet": (lines("{f};{i};88;99;61;218;1;{x};{y};0;", "A;;;\n"), AT_10),
    "mot with spaces after commas": (lines("{f}, {i}, 88, 99, 61, 218, 1, {x}, {y}, 0"), AT_10),
    "mot with tabs": (lines("{f},{i},88,99,61,218,1,{x},{y},0").replace(",", "\t"), AT_10),
}


@pytest.mark.parametrize(("text", "options"), TEXTS.values(), ids=TEXTS)
def test_text_formats_are_recognised_by_content(text, options, rows):
    assert rows(text, **options) == ROWS


@pytest.mark.parametrize("rest", ["", ",1", ",-1", ",0,1,0.5", ",-1,-1,-1,-1", ",1,0,0,0"])
def test_a_mot_box_stands_on_the_middle_of_its_foot_and_no_row_is_dropped(rest, rows):
    found = rows(lines("{f},{i},{xcm},{ycm},20,50" + rest), fps=10, unit=0.01)
    assert found == [pytest.approx([t, who, x + 0.1, y + 0.5]) for t, who, x, y in ROWS]


def test_mot_rows_with_no_id_are_detections(rows):
    assert rows(lines("{f},-1,9,9,9,9,1,{x},{y},0"), fps=10) == [[t, x, y] for t, _, x, y in ROWS]


UNSETTLED = {
    "give --fps": (TEXTS["eth"][0], {}),
    "give --unit cm or --unit m": (TEXTS["petrack with no header"][0], AT_10),
    "positions are in pixels": (lines("{f},{i},{xcm},{ycm},20,50,1"), AT_10),
    "as in --columns time,id,x,y": (lines("{f},{i},{x},{y}"), AT_10),
    "look swapped; give --columns id,frame,x,y": (lines("{i} {f} {x} {y}"), AT_10),
    "--columns 'id=walker'": (lines("{t},{i},{x},{y}", "time,walker,x,y\n"), {}),
    "choose with --columns id=": (lines("{t},{i},{i},{x},{y}", "t,id,track_id,x,y\n"), {}),
    "missing column 'sensor'": (lines("{t},{x},{y},3", "time,x,y,count\n"), {}),
    "missing column 'time', 'x'": (lines("{i} {f} 8 5 1.4", "# id at in out speed\n"), AT_10),
    "the row above has 'inf'": ("0 1 inf 2\n" + TEXTS["eth"][0], AT_10 | {"format": "eth"}),
    "line 1: column 3 is '1e999'": ("0 1 1e999 2\n", AT_10),
    "line 1: there is no header": ("1e999 1 2 2\n", AT_10),
    "a floor plan, but readings": ("POLYGON ((0 0, 1 0, 1 1, 0 0))", {}),
    "cannot be read as Parquet": (b"PAR1\0\0", {}),
}


@pytest.mark.parametrize(("cause", "case"), UNSETTLED.items(), ids=UNSETTLED)
def test_what_a_file_leaves_open_is_refused_with_the_flag_that_settles_it(cause, case, read):
    with pytest.raises(InputError, match=cause):
        read(case[0], **case[1])


def test_a_flag_overrules_the_file_with_a_warning(rows):
    with pytest.warns(InputWarning, match="states 10 frames a second; using --fps 20"):
        assert rows(TEXTS["petrack"][0], fps=20)[-1][0] == 0.4


def test_frames_six_apart_read_as_if_ten_apart_draw_a_warning(read):
    text = "".join(f"{6 * step} 1 {0.56 * step:.2f} 0\n" for step in range(20))
    warn_of_implausible_speed(read(text, fps=15).table)
    with pytest.warns(InputWarning, match=r"median speed is 2.33 m/s.*--fps"):
        warn_of_implausible_speed(read(text, fps=25).table)


@pytest.mark.parametrize("who", ["id", "note"])
def test_degrees_that_pass_for_metres_draw_a_warning(who, read):
    text = f"time,{who},x,y\n" + "".join(f"{t},a,-1.55,{53.8 + t / 1e5}\n" for t in range(20))
    with pytest.warns(InputWarning, match="--unit degrees"):
        warn_of_implausible_speed(read(text).table)


def test_vaderes_footsteps_are_interpolated_to_a_frame_rate(rows):
    text = "pedestrianId simTime startX startY\n1 0.4 0 0\n1 1.2 0.8 1.6\n"
    assert rows(text, fps=2) == [
        pytest.approx(r) for r in ([0.5, "1", 0.1, 0.2], [1, "1", 0.6, 1.2])
    ]


def jupedsim_file(path, version):
    """Version 2 gave each frame a geometry, and 3 dropped the orientations."""
    turned = {"ori_x": 1.0, "ori_y": 0.0} if version < 3 else {}
    tables = {
        "trajectory_data": pd.DataFrame(WALKS, columns=["frame", "id", "pos_x", "pos_y"]),
        "metadata": pd.DataFrame({"key": ["version", "fps"], "value": [str(version), "10.0"]}),
        "geometry": pd.DataFrame({"wkt": ["POLYGON ((0 0, 4 0, 4 6, 0 6, 0 0))"]}),
    }
    tables["trajectory_data"] = tables["trajectory_data"].assign(**turned)
    if version > 1:
        tables["geometry"].insert(0, "hash", 7)
        tables["frame_data"] = pd.DataFrame({"frame": [0, 4, 8, 12], "geometry_hash": 7})
    with closing(sqlite3.connect(path)) as database:
        for name, table in tables.items():
            table.to_sql(name, database, index=False)
    return path


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_jupedsim_schema(version, tmp_path):
    readings = read_readings(jupedsim_file(tmp_path / "out", version))
    assert readings.table.to_numpy().tolist() == ROWS
    assert readings.floor.walkable().area == 24
    assert readings.times[-1] == (0.8 if version == 1 else 1.2)


def test_a_later_jupedsim_schema_draws_a_warning_and_a_cut_file_is_refused(tmp_path, read):
    with pytest.warns(InputWarning, match="version 4 is not known"):
        read_readings(jupedsim_file(tmp_path / "out", 4))
    with pytest.raises(InputError, match="cannot be read as JuPedSim"):
        read((tmp_path / "out").read_bytes()[:5000])


def frame_files(head="# pedestrianID x y\n"):
    frames = {f"frame_{frame}.0.dat": head for frame in (0, 4, 8, 12)}
    for frame, who, x, y in WALKS:
        frames[f"frame_{frame}.0.dat"] += f"{who} {14 * x} {14 * y}\n"
    return frames


def zipped(files):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return packed.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as archive:
        for name, text in files.items():
            member = tarfile.TarInfo(f"frames/{name}")
            member.size = len(text)
            archive.addfile(member, io.BytesIO(text.encode()))
    return packed.getvalue()


@pytest.mark.parametrize("head", ["# pedestrianID x y\n", ""])
@pytest.mark.parametrize("pack", [zipped, tarred, None])
def test_a_file_for_each_frame(pack, head, saved, tmp_path):
    files = frame_files(head) | {".DS_Store": "x"}
    for name, text in {} if pack else files.items():
        saved(text, name)
    source = saved(pack(files)) if pack else tmp_path
    readings = read_readings(source, ReadOptions(fps=10, unit="1/14"))
    assert readings.table.to_numpy().tolist() == ROWS
    assert readings.times.tolist() == [0, 0.4, 0.8, 1.2]
    with pytest.raises(InputError, match="give --fps"):
        read_readings(source)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"frame_20.0.dat": "# pedestrianID x y\n1 far 2\n"}, "frame_20.0.dat, line 2: x is 'far'"),
        ({"frame_20.0.dat": "# pedestrianID y x\n1 1 2\n"}, "not those of the other files"),
        ({"frame_04.dat": ""}, "the same frame"),
        ({"camera_2.dat": "1 2 3"}, "keep one series"),
        ({"[Content_Types].xml": ""}, "save it as CSV"),
    ],
)
def test_a_fault_among_the_frames_names_its_file(more, cause, read):
    with pytest.raises(InputError, match=cause):
        read(zipped(frame_files() | more), fps=10)


def test_a_compressed_table_is_read_unless_it_is_cut(rows):
    text = TEXTS["csv"][0]
    assert rows(gzip.compress(text.encode())) == rows(zipped({"walks.csv": text})) == ROWS
    with pytest.raises(InputError, match="nor an archive that opens"):
        rows(gzip.compress(text.encode())[:-12])


def test_a_pandas_table_may_have_an_index_of_dates_and_other_names():
    table = pd.DataFrame(WALKS, columns=["frame", "Track ID", "X", "Y"])
    assert read_readings(table, ReadOptions(fps=10)).table.to_numpy().tolist() == ROWS
    start = pd.Timestamp("2024-03-14 08:00", tz="Europe/Berlin")
    table.index = pd.Index(start + pd.to_timedelta(table.pop("frame") * 100, "ms"), name="time")
    dated = read_readings(table)
    assert (dated.table.to_numpy().tolist(), dated.origin) == (ROWS, "2024-03-14T07:00:00Z")
    with pytest.raises(InputError, match="row 2: x is 'inf'"):
        read_readings(table.assign(X=[0, 0, np.inf, 0, 0, 0]))
