"""Floor plans in DXF, and plans of which only a part is the floor."""

import re
import shlex

import ezdxf
import pytest

from ppl_abm import InputError, InputWarning, ReadOptions, read_scene
from ppl_abm.scene.floor_plans import read_floor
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
