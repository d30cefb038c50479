import json

import pyproj
import pytest
import shapely

from ppl_abm import InputError, InputWarning, ReadOptions, read_scene, track
from ppl_abm.readings.floor_plans import read_floor

pytestmark = pytest.mark.usefixtures("every_warning_is_expected")

HALL, PILLAR = shapely.box(0, 0, 9, 5), shapely.box(4, 1, 5, 3)
FLOOR = HALL - PILLAR


def geojson(*features, **more):
    features = [
        {"type": "Feature", "geometry": shape.__geo_interface__, "properties": properties}
        for shape, properties in features
    ]
    return json.dumps({"type": "FeatureCollection", "features": features, **more})


HALVES = [FLOOR & shapely.box(left, 0, left + 6, 5) for left in (0, 6)]
SAVED = {
    "wkt": FLOOR.wkt,
    "utf-16": FLOOR.wkt.lower().encode("utf-16"),
    "heights": shapely.force_3d(FLOOR).wkt,
    "collection": shapely.GeometryCollection(HALVES).wkt,
    "one a line": "\n".join(half.wkt for half in HALVES),
    "geojson with a hole": shapely.to_geojson(FLOOR),
    "geojson with an obstacle": geojson((HALL, None), (PILLAR, {"Obstacle": True})),
    "from a chat": f"```json\n{shapely.to_geojson(FLOOR)}\n```\n",
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_floor_as_people_save_it_is_also_a_scene(content, saved):
    assert read_floor(saved(content)).walkable().equals(FLOOR)
    assert read_scene(saved(content)).floor.walkable().equals(FLOOR)


@pytest.mark.parametrize(
    "text",
    [
        "POLYGON ((0 0, 9 0, 9 5, 0 5, 0 0), (4 0, 5 0, 5 3, 4 3, 4 0))",
        geojson((HALL, {}), (shapely.box(4, -1, 5, 3), {"kind": "obstacle"})),
    ],
    ids=["wkt", "geojson"],
)
def test_an_obstacle_may_touch_the_outer_wall(text, saved):
    assert read_floor(saved(text)).walkable().area == 45 - 3


def test_a_floor_and_tracks_in_degrees_meet_on_one_map(saved, tmp_path):
    site = shapely.box(-1.55, 53.8, -1.5495, 53.8002)
    floor = saved(geojson((site, {})), "floor")
    area, _ = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(site)
    assert read_floor(floor).walkable().area == pytest.approx(area, rel=2e-3)
    walk = "".join(f"{t},a,{-1.5499 + 2e-5 * t},53.8001\n" for t in range(8))
    run = track(saved("time,id,lon,lat\n" + walk), tmp_path / "run", scene=floor, noise=0.1)
    assert abs(run.estimates()[["x", "y"]] - run.readings()[["x", "y"]]).max(axis=None) < 0.2


def test_a_floor_in_another_unit(saved):
    assert read_floor(saved(FLOOR.wkt), ReadOptions(unit=10)).walkable().area == 4300


def test_a_pillar_that_is_not_marked_as_one_draws_a_warning(saved):
    with pytest.warns(InputWarning, match="inside another are taken as floor"):
        assert read_floor(saved(geojson((HALL, {}), (PILLAR, {})))).walkable().equals(HALL)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("POLYGON ((0 0, 1 1, 1 0, 0 1, 0 0))", "Self-intersection"),
        (FLOOR.wkt[:-9], "not a floor plan in WKT"),
        ("LINESTRING (0 0, 1 1)", "must hold polygons"),
        (HALL.wkt + shapely.box(20, 0, 25, 5).wkt, "2 pieces that do not join"),
        (shapely.to_geojson(FLOOR)[:-1], "line 1: not valid JSON"),
        ('{"type": "Polygon"}', "a type and coordinates"),
    ],
)
def test_a_faulty_floor_is_refused(text, cause, saved):
    with pytest.raises(InputError, match=cause):
        read_floor(saved(text))


RINGS = "ring,x,y\noutline,0,0\noutline,9.5,0\noutline,0,4\nk,1,1\nk,2,1\nk,1,2\n"
RINGS_SAVED = {
    "spaces": RINGS.replace(",", ", "),
    "trailing separator": RINGS.replace("\n", ",\n"),
    "another column": RINGS.replace("\n", ",notes\n"),
    "reordered": "".join(",".join(row.split(",")[::-1]) + "\n" for row in RINGS.split()),
    "title": f"The hall\n\n{RINGS}",
    "sep": "sep=;\r\n" + RINGS.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
    "dashes": RINGS.replace("y\n", "y\n-,-,-\n"),
}


@pytest.mark.parametrize("text", RINGS_SAVED.values(), ids=RINGS_SAVED)
def test_a_table_of_rings_is_read_however_it_was_saved(text, tmp_path):
    (path := tmp_path / "floor").write_bytes(text.encode())
    assert read_scene(path).floor.walkable().area == 19 - 0.5


@pytest.mark.parametrize("cell", ["NaN", "", "inf", "about 3"])
def test_a_corner_that_is_no_number_is_refused_by_its_line(cell, tmp_path):
    (path := tmp_path / "floor").write_text(RINGS.replace("outline,0,0", f"outline,{cell},0"))
    with pytest.raises(InputError, match="line 2: "):
        read_floor(path)


def test_tracks_with_a_column_named_ring_are_no_plan(read):
    assert read("ring,x,y,time,id\n1,0,0,0,a\n1,1,0,1,a\n").kind == "tracks"
