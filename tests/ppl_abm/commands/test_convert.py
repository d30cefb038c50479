import numpy as np
import pandas as pd
import pedpy
import pytest

from ppl_abm import InputError, to_pedpy

pytestmark = pytest.mark.usefixtures("every_warning_is_expected")


def test_convert_prints_clean_csv_and_what_it_understood(saved, command):
    text = "Frame;Track ID;X (cm);Y (cm);Note\n25;=A1;150,5;0;\n0;=A1;50;0;\n"
    outcome = command("convert", saved(text), "--fps", 25)
    assert outcome.out == "time,id,x,y\n0.0,'=A1,0.5,0.0\n1.0,'=A1,1.505,0.0\n"
    for said in ("id=track id", "not used: note", "25 a second", "2 rows of 1 people"):
        assert said in outcome.err
    assert command("convert", saved(outcome.out)).out == outcome.out


def test_a_frame_with_no_detection_survives_conversion(saved, command):
    text = "time,x,y\n0.0,1.0,2.0\n1.0,,\n"
    assert command("convert", saved(text)).out == text


def test_a_floor_converts_to_its_corners(saved, command):
    outcome = command("convert", saved("POLYGON ((0 0, 400 0, 0 300, 0 0))"), "--unit", "cm")
    assert outcome.out == "ring,x,y\noutline,0.0,0.0\noutline,4.0,0.0\noutline,0.0,3.0\n"
    assert "6 square metres" in outcome.err


def walk(times, who):
    return pd.DataFrame({"time": times, "id": who, "x": 1.25 * np.array(times), "y": 0.0})


@pytest.mark.parametrize(
    ("times", "who", "fps", "number"),
    [([0.8, 1.2, 1.6, 2.0, 2.4], "12", None, 12), ([0.7, 1.0, 1.9, 2.5], "Ann", 2.5, 0)],
)
def test_pedpy_measures_the_true_speed(times, who, fps, number):
    converted = to_pedpy(walk(times, who), fps)
    assert (converted.frame_rate, converted.frame_range) == (2.5, (2, 6))
    speeds = pedpy.compute_individual_speed(traj_data=converted, frame_step=1)
    assert set(speeds["id"]) == {number}
    assert speeds["speed"].tolist() == pytest.approx([1.25] * 3)


def test_uneven_times_need_a_rate():
    with pytest.raises(InputError, match="give fps"):
        to_pedpy(walk([0, 0.3, 1.0, 1.45], "a"))


def test_a_run_converts_to_its_estimates(hall_run):
    estimates, converted = hall_run.estimates(), to_pedpy(hall_run.folder)
    assert converted.data["x"].tolist() == estimates["x"].tolist()
    assert np.allclose(converted.data["frame"] / converted.frame_rate, estimates["time"])
