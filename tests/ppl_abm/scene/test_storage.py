import numpy as np
import pytest

from ppl_abm import InputError, read_scene, write_scene
from ppl_abm.models.concourse.defaults import example_hall
from ppl_abm.scene.schema import FittedFields, rectangle

pytestmark = pytest.mark.usefixtures("every_warning_is_expected")


def fitted_hall():
    rng = np.random.default_rng(0)
    flows, waiting = rng.random((4, 3, 2), np.float32), rng.random((4, 3), np.float32)
    fields = FittedFields((-1.0, 2.0), 0.5, {"street": flows}, waiting)
    zones = {'café "Süd"': rectangle(0, 0, 1, 1)}
    return example_hall().model_copy(update={"fields": fields, "zones": zones})


def test_a_scene_and_its_arrays_survive_saving(tmp_path):
    scene = fitted_hall()
    write_scene(scene, tmp_path / "hall.toml")
    again = read_scene(tmp_path / "hall.toml")
    assert again.model_dump() == scene.model_dump()
    assert (again.fields.origin, again.fields.cell) == ((-1, 2), 0.5)
    assert np.array_equal(again.fields.flows["street"], scene.fields.flows["street"])
    assert np.array_equal(again.fields.waiting, scene.fields.waiting)


@pytest.mark.parametrize(("left", "cause"), [(None, "keep it beside"), (b"PK", "not the arrays")])
def test_lost_or_damaged_arrays_are_named(left, cause, tmp_path):
    write_scene(fitted_hall(), tmp_path / "hall.toml")
    arrays = tmp_path / "hall.fields.npz"
    arrays.write_bytes(left) if left else arrays.unlink()
    with pytest.raises(InputError, match=f"hall.fields.npz: .*{cause}"):
        read_scene(tmp_path / "hall.toml")


GATE = '[[gates]]\nname = "a"\nends = [[0, 0], [0, 1]]\n'


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("format_version = 99", "format_version is 99"),
        ("[sensor]\nnoise = -1", "sensor.noise must be at least 0, not -1"),
        ("[floor]\noutline = [[0, 0], [1, 1], [1, 0], [0, 1]]", "Self-intersection"),
        ("[sensors]\nnoise = 1", "unknown key 'sensors'; did you mean 'sensor'"),
        (GATE + "Role = 1", "gates.0: unknown key 'Role'; did you mean 'role'"),
        (GATE.replace('name = "a"', ""), "gates.0.name is missing"),
        (GATE + GATE, "two gates are named 'a'"),
        (GATE + "exits = {b = 1}", "leads to 'b', which is no exit"),
    ],
)
def test_a_faulty_scene_is_refused_with_the_cause(text, cause, tmp_path):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_scene(tmp_path / "s.toml")


def test_a_scene_as_windows_saves_it(saved):
    text = 'format_version = "1"\r\n[zones]\r\n"cafe\u0301" = [[0, 0], [1, 0], [1, 1]]\r\n'
    for encoding in ("utf-8-sig", "utf-16"):
        assert list(read_scene(saved(text.encode(encoding))).zones) == ["café"]


def test_names_are_spelt_as_in_readings_and_may_not_collide(saved):
    zone = "[[0, 0], [1, 0], [1, 1]]"
    scene = read_scene(saved(f'[zones]\n"1.0" = {zone}\n[counters.places]\n"2.0" = "1.0"\n'))
    assert (list(scene.zones), scene.counters.places) == (["1"], {"2": "1"})
    with pytest.raises(InputError, match=r"'1.0' and '1' are one name"):
        read_scene(saved(f'[zones]\n"1.0" = {zone}\n"1" = {zone}\n'))
