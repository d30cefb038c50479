"""Floor plans in DXF, and plans of which only a part is the floor."""

import re
import shlex

import ezdxf
import pytest

from ppl_abm import InputError, InputWarning, ReadOptions, read_scene
from ppl_abm.readings.floor_plans import read_floor
from tests.support.feeds import CASES

pytestmark = pytest.mark.usefixtures("every_warning_is_expected")


def test_a_plain_drawing_is_a_scene():
    floor = read_scene(CASES / "plan.dxf").floor.walkable()
    assert (floor.bounds, floor.area) == ((0, 0, 30, 12), 360)


@pytest.fixture
def drawing():
    """In millimetres: double walls of separate lines, a column as a block, a screen and a grid."""
    made = ezdxf.new(units=4)
    space, walls = made.modelspace(), {"layer": "Walls"}
    corners = [(0, 0), (30_000, 0), (30_000, 12_000), (0, 12_000), (1, 2)]
    for ends in zip(corners, corners[1:], strict=False):  # noqa: RUF007
        space.add_line(*ends, dxfattribs=walls)
    outer = [(-300, -300), (30_300, -300), (30_300, 12_300), (-300, 12_300)]
    space.add_lwpolyline(outer, close=True, dxfattribs=walls)
    space.add_line((5000, 2000), (5000, 7000), dxfattribs=walls)
    made.blocks.new("column").add_circle((0, 0), 500)
    space.add_blockref("column", (20_000, 6000), {"layer": "columns", "xscale": 2, "yscale": 2})
    space.add_line((10_000, -900), (10_000, 13_000), dxfattribs={"layer": "grid"})
    space.add_text("Hall", dxfattribs={"layer": "notes"})
    return made


@pytest.mark.parametrize("form", ["asc", "bin"])
def test_a_drawing_is_read_in_its_unit_from_the_chosen_layers(form, drawing, tmp_path):
    drawing.saveas(path := tmp_path / "plan", fmt=form)
    plan = read_floor(path, ReadOptions(keep=["layer=walls,columns"]))
    assert (plan.walkable().bounds, len(plan.obstacles)) == ((0, 0, 30, 12), 2)
    assert plan.walkable().area == pytest.approx(360 - 3.14 - 0.5, abs=0.06)
    with pytest.warns(InputWarning) as caught:
        read_floor(path)
    assert "(Walls, columns, grid)" in str(caught[0].message) and "left out" in str(
        caught[1].message
    )
    with pytest.raises(InputError, match="'layer' holds Walls, columns, grid"):
        read_floor(path, ReadOptions(keep=["layer=wall"]))
    with pytest.raises(InputError, match="enclose no floor"):
        read_floor(path, ReadOptions(keep=["layer=grid"]))


def as_advised(path, command, tmp_path, *changes):
    with pytest.raises(InputError) as refusal:
        read_scene(path)
    words = shlex.split(re.search("ppl-abm (.*) > floor.csv", str(refusal.value))[1])
    (tmp_path / "floor.csv").write_text(command(*words, *changes).out)
    return str(refusal.value), read_scene(tmp_path / "floor.csv").floor


def test_a_drawing_with_no_unit_is_refused_until_it_is_given(drawing, command, tmp_path):
    drawing.units = 0
    for name in ("grid", "columns"):
        drawing.layers.add(name).off()
    drawing.saveas(path := tmp_path / "my plan.dxf")
    said, floor = as_advised(path, command, tmp_path, "--unit", "mm")
    assert "states no unit" in said and floor.walkable().area == pytest.approx(359.5, abs=0.02)


def test_two_storeys_are_refused_until_one_is_chosen(command, tmp_path):
    said, floor = as_advised(CASES / "two_levels.geojson", command, tmp_path)
    assert "'level' shows several storeys (0, 1)" in said and floor.walkable().area == 360 - 16


def box(space, x, y, width, height, **given):
    corners = [(x, y), (x + width, y), (x + width, y + height), (x, y + height)]
    return space.add_lwpolyline(corners, close=True, dxfattribs=given)


@pytest.fixture
def made():
    return ezdxf.new(units=6)


@pytest.fixture
def hall(made):
    box(made.modelspace(), 0, 0, 30, 12)
    return made.modelspace()


@pytest.fixture
def area(made, tmp_path):
    def read(**options):
        made.saveas(tmp_path / "plan.dxf")
        return round(read_floor(tmp_path / "plan.dxf", ReadOptions(**options)).walkable().area, 1)

    return read


OPEN = {
    "one doorway": [[(0, 4), (0, 0), (30, 0), (30, 12), (0, 12), (0, 8)]],
    "two doorways": [[(14, 0), (0, 0), (0, 12), (14, 12)], [(16, 0), (30, 0), (30, 12), (16, 12)]],
}


@pytest.mark.parametrize("walls", OPEN.values(), ids=OPEN)
def test_a_kiosk_within_an_open_outline_is_not_the_floor(walls, made, area):
    for wall in walls:
        made.modelspace().add_lwpolyline(wall)
    box(made.modelspace(), 12, 3, 6, 5)
    with pytest.raises(InputError, match="enclose no floor"):
        area()


def test_an_open_outline_beside_a_closed_room_is_said_to_be_left_out(made, area):
    made.modelspace().add_lwpolyline(OPEN["one doorway"][0])
    box(made.modelspace(), 32, 0, 6, 5)
    with pytest.warns(InputWarning, match="1 more, of 360 square metres, are left out"):
        area()


def test_lines_that_measure_a_hall_and_a_large_kiosk_draw_no_warning(hall, area):
    hall.add_lwpolyline([(-2, 12), (-2, -2), (32, -2), (32, 12)])
    box(hall, 5, 2, 8, 8)
    assert area() == 296


def test_a_sheets_border_draws_a_warning_whose_advice_works(hall, area):
    box(hall, -10, -10, 60, 42, layer="sheet")
    with pytest.warns(InputWarning, match="sheet's border, erase it, or convert with --drop"):
        area(keep=["layer=0,sheet"])
    assert area(drop=["layer=sheet"]) == 360


@pytest.mark.parametrize("unit", [1, 4, 5], ids=["inches", "mm", "cm"])
def test_a_drawing_too_small_for_its_unit_is_refused(unit, made, hall, area):
    made.units = unit
    with pytest.raises(InputError, match=r"m across.*--unit m"):
        area()
    with pytest.warns(InputWarning, match="using --unit m"):
        assert area(unit="m") == 360


def test_what_a_partition_cuts_off_is_said_to_be_left_out(hall, area):
    hall.add_line((20, 0.05), (20, 11.95))
    with pytest.warns(InputWarning, match="1 more, of 119 square metres, are left out"):
        assert area() == 239.4


def test_multilines_and_solids_are_walls(hall, area):
    hall.add_mline([(15, 0), (15, 9)], dxfattribs={"scale_factor": 0.4})
    hall.add_solid([(5, 5), (8, 5), (5, 8), (8, 8)])
    assert area() == 360 - 3.6 - 9


def test_a_closed_multiline_is_an_outline(made, area):
    box_ = [(-0.2, -0.2), (30.2, -0.2), (30.2, 12.2), (-0.2, 12.2)]
    style = {"scale_factor": 0.4, "justification": 1}
    made.modelspace().add_mline(box_, close=True, dxfattribs=style)
    assert area() == 360


def test_what_is_not_read_is_named_unless_it_is_a_note_or_left_out(made, hall, area):
    hall.add_polyface({"layer": "3d"}).append_face([(5, 5, 0), (8, 5, 0), (8, 8, 0)])
    made.blocks.new("stall").add_3dface([(0, 0), (1, 0), (0, 1)])
    made.add_xref_def("other.dxf", "other")
    for block in ("stall", "other"):
        hall.add_blockref(block, (1, 1), {"layer": "3d"})
    hall.add_mtext("Hall")
    hall.add_linear_dim((0, -1), (0, 0), (30, 0)).render()
    with pytest.warns(InputWarning, match="drawn as 3DFACE, XREF, mesh is not read"):
        assert area() == 360
    assert area(drop=["layer=3d"]) == 360


def test_what_the_drawing_does_not_show_is_no_obstacle(made, hall, area):
    made.layers.add("Old").freeze()
    made.layers.add("Off").off()
    box(block := made.blocks.new("kiosk"), 0, 0, 2, 2, layer="walls")
    box(block, 0, 0, 8, 8, layer="walls", invisible=1)
    hall.add_blockref("kiosk", (1, 1), {"layer": "old"})
    hall.add_blockref("kiosk", (5, 1), {"invisible": 1})
    hall.add_blockref("kiosk", (10, 1), {"layer": "Off"})  # its parts on other layers still show
    box(hall, 20, 2, 3, 3, layer="OFF")
    assert area(keep=["layer=0,walls"]) == 356


@pytest.mark.parametrize("shift", [0, 0.003, 0.006])
@pytest.mark.parametrize("start", [0, -1], ids=["at a corner", "against a side"])
def test_ends_within_a_centimetre_meet_wherever_they_lie(shift, start, made, area):
    corners = [(start, 0), (30, 0), (30, 12), (0, 12), (0, 0.009)]
    made.modelspace().add_lwpolyline([(x, y + shift) for x, y in corners])
    assert area() == 360


def test_too_many_copies_of_a_block_are_refused_before_they_are_made(made, hall, area):
    made.blocks.new("seat").add_circle((0, 0), 0.1)
    made.blocks.new("row").add_blockref("seat", (0, 0)).grid((1, 1000), (1, 1))
    hall.add_blockref("row", (1, 1), {"layer": "seats"}).grid((1000, 1), (1, 1))
    with pytest.raises(InputError, match=r"1,000,001 parts of a drawing.*freeze"):
        area()
    made.layers.add("seats").freeze()
    assert area() == 360
