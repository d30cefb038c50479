import numpy as np
import pyproj
import pytest

from ppl_abm import InputError, ReadOptions
from ppl_abm.files.scales import read_homography

pytestmark = pytest.mark.usefixtures("every_warning_is_expected")

MATRIX = [[0.02, 0, -4.5], [0, 0.04, -1], [0.001, 0, 1]]
PLAIN = "0.02 0 -4.5\n0 0.04 -1\n1e-3 0 1\n"
HOMOGRAPHIES = {
    "plain": PLAIN,
    "typographic minus": PLAIN.replace(" -", " \u2212"),
    "quoted csv": '"0.02","0","-4.5"\n"0","0.04","-1"\n"0.001","0","1"',
    "decimal commas": PLAIN.replace(" ", ";").replace(".", ","),
    "title": "Camera 2, 14 March\n# from 4 points\n" + PLAIN,
    "json": f'{{"H2": {MATRIX}}}',
    "matlab": "H = [0.02 0 -4.5; 0 0.04 -1; 0.001 0 1];",
}


@pytest.mark.parametrize("text", HOMOGRAPHIES.values(), ids=HOMOGRAPHIES)
def test_a_homography_as_people_save_it(text, saved):
    assert read_homography(saved(text)).tolist() == MATRIX


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLAIN.replace("-4.5", "(4.5)"), r"'\(4.5\)' is not a number"),
        (PLAIN.replace("-4.5", "4.5-"), "'4.5-' is not a number"),
        (PLAIN + "1 2 3", "this has 12"),
        ("1 2 3\n2 4 6\n0 0 1", "no inverse"),
    ],
)
def test_a_faulty_homography_is_refused(text, cause, saved):
    with pytest.raises(InputError, match=cause):
        read_homography(saved(text))


def test_pixels_go_through_the_homography_unless_beyond_its_horizon(rows, saved):
    text, matrix = "time,id,x,y\n0,1,1000,100\n", saved(PLAIN, "H.txt")
    assert rows(text, homography=matrix) == [[0, "1", (20 - 4.5) / 2, (4 - 1) / 2]]
    with pytest.raises(InputError, match=r"line 3: .*horizon"):
        rows(text + "1,1,-2000,0\n", homography=matrix)


@pytest.mark.parametrize(
    ("unit", "metres"),
    [("cm", 0.28), ("mm", 0.028), ("ft", 8.5344), (0.05, 1.4), ("1/14", 2), ("14px/m", 2)],
)
def test_units_and_scales(unit, metres, rows):
    assert rows("time,x,y\n0,28,-28\n", unit=unit) == [pytest.approx([0, metres, -metres])]


@pytest.mark.parametrize("unit", ["yards", "0", "1/0", "-1"])
def test_a_unit_that_is_none_is_refused(unit):
    with pytest.raises(InputError, match="--unit must be"):
        ReadOptions(unit=unit)


@pytest.mark.parametrize(
    ("lon", "lat", "crs"), [(-1.55, 53.8, None), (144.96, -37.8, None), (-1.55, 53.8, "EPSG:27700")]
)
def test_degrees_become_true_metres_east_and_north(lon, lat, crs, read):
    ends = [pyproj.Geod(ellps="WGS84").fwd(lon, lat, bearing, 100)[:2] for bearing in (90, 0)]
    text = "".join(f"0,{y!r},{x!r}\n" for x, y in [(lon, lat), *ends])
    points = read("time,Latitude,Longitude\n" + text, crs=crs).table[["x", "y"]].to_numpy()
    moves = points[1:] - points[0]
    assert np.hypot(*moves.T) == pytest.approx(100, abs=0.1)
    assert np.diag(moves) == pytest.approx(100, abs=0.2)


def test_swapped_degrees_and_a_web_map_are_refused(read):
    with pytest.raises(InputError, match="are they swapped"):
        read("time,lat,lon\n0,144.96,-37.8\n")
    with pytest.raises(InputError, match="true metres"):
        read("time,lat,lon\n0,53.8,-1.55\n", crs="EPSG:3857")
