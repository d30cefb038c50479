import pytest

from ppl_abm import InputError, InputWarning, Scene, simulate
from ppl_abm.commands.place import roads
from ppl_abm.commands.place.command import place_counters
from ppl_abm.readings.scenes import read_scene
from ppl_abm.scene.schema import Gate, rectangle, watched_at
from ppl_abm.scene.storage import write_scene
from tests.support.streets import street

CORRIDOR = Scene(
    gates=[
        Gate(name="west", ends=((0, 1), (0, 5)), role="entrance"),
        Gate(name="east", ends=((12, 1), (12, 5)), role="exit"),
    ],
    zones={f"cupboard {n}": rectangle(4 * n, 50, 4 * n + 3, 53) for n in range(3)}
    | {"hall": rectangle(-2, -2, 8, 8), "door": rectangle(8, -2, 14, 8)},
    parameters={
        "behaviours": {"walking": {"pull": 1.0, "memory": 1.0, "spread": 0.1, "share": 1.0}},
        "arrival_rate": 1.0,
        "vanishing_rate": 0.0,
    },
)


@pytest.fixture(autouse=True)
def few_walks(monkeypatch):
    monkeypatch.setattr(roads, "WALKS", 5000)


def test_on_roads_it_beats_random_places_and_writes_a_scene_that_can_be_used(tmp_path):
    scene = Scene(model="evacuation", parameters={"nodes": 40})
    placed = place_counters(scene, 4, tmp_path / "placed.toml", agents=30, trials=2, seed=1)
    errors = placed.errors
    assert list(errors) == ["recommended", "random", "none"]
    assert errors["none"].nunique() == 2
    assert (errors["recommended"] < errors["random"]).all()
    assert ", ".join(placed.places) in placed.summary()
    made = simulate("evacuation", scene=tmp_path / "placed.toml", steps=0)
    assert made.observations["sensor"].tolist() == placed.places
    assert len(made.agents) == 30


def test_the_way_out_comes_first_and_the_scenes_own_counters_are_tried():
    scene = street(12, gaps=[9], rendezvous=["5"], group_sizes=[0, 0, 1], agents=12)
    with pytest.warns(InputWarning, match="in 2 pieces") as caught:
        placed = place_counters(watched_at(scene, ["9"]), 10, trials=1)
    assert len(caught) == 1
    assert set(placed.places[:2]) <= set("012345")  # everyone passes these
    assert sorted(placed.places) == list("0123456789")
    assert placed.errors["recommended"][0] < placed.errors["present"][0]


def test_on_a_floor_it_watches_where_people_go(tmp_path):
    placed = place_counters(CORRIDOR, 2, tmp_path / "placed.toml", agents=30, trials=1)
    assert placed.places == ["hall", "door"]
    assert list(read_scene(tmp_path / "placed.toml").counters.places) == placed.places
    assert (placed.errors["recommended"] < 0.6 * placed.errors["none"]).all()


def test_one_more_goes_where_the_scenes_own_sources_leave_most_unknown():
    zones = {"long": rectangle(-2, -2, 8, 8), "short": rectangle(8, -2, 14, 8)}
    bare = CORRIDOR.model_copy(update={"zones": zones | {"cupboard": rectangle(0, 50, 3, 53)}})
    assert place_counters(bare, 1, trials=0).places == ["long"]
    # The camera leaves only a strip of the long zone unseen.
    has = {"sources": {"old": {"view": rectangle(-2, -2, 7.5, 8)}}}
    scene = Scene(**bare.model_dump() | has | {"counters": {"places": {"beam": "west"}}})
    placed = place_counters(scene, 3, trials=0)
    assert placed.places == ["short", "long", "cupboard"]
    assert placed.scene.sources == scene.sources
    assert list(placed.scene.counters.places) == ["beam", *placed.places]


def test_a_camera_is_added_where_no_view_or_counter_is(command, tmp_path):
    has = {"sources": {"door": {"view": rectangle(-3, -3, 8, 9)}}}
    scene = Scene(**CORRIDOR.model_dump() | has | {"counters": {"places": {"a": "cupboard 0"}}})
    placed = place_counters(scene, 1, tmp_path / "more.toml", cameras=True, agents=30, trials=1)
    assert placed.summary().startswith("Cameras, the best first: door\n")
    assert placed.errors["recommended"][0] < 0.2 * placed.errors["none"][0]
    more = read_scene(tmp_path / "more.toml")
    assert (more.counters, more.sources["door"]) == (scene.counters, scene.sources["door"])
    assert more.sources["door (new)"].view == scene.zones["door"]
    said = command("place", tmp_path / "more.toml", "--budget", 2, "--cameras", "--trials", 0).out
    assert said == "Cameras, the best first: cupboard 1, cupboard 2\n"


def test_a_gain_that_the_trials_do_not_show_is_not_claimed():
    placed = place_counters(street(2, agents=3), 2, trials=2)
    assert "no gain over random" in placed.summary()


@pytest.mark.parametrize(
    ("scene", "options", "cause"),
    [
        (street(), {"budget": 0}, "budget must be at least 1"),
        (street(), {"budget": 7}, "at most 6 for this scene, not 7"),
        (street(), {"budget": 1, "trials": -1}, "trials must be at least 0"),
        (CORRIDOR.model_copy(update={"zones": {}}), {"budget": 1}, "needs a scene with zones"),
        (street(), {"budget": 1, "cameras": True}, "is for a floor"),
        (Scene(zones=CORRIDOR.zones, sources={"a": {}}), {"budget": 1}, "sees the whole floor"),
        (
            Scene(zones=CORRIDOR.zones, sensor={"view": rectangle(-9, -9, 99, 99)}),
            {"budget": 1},
            "every zone is already",
        ),
        (Scene(model="station", zones=CORRIDOR.zones), {"budget": 1}, "steady arrivals"),
    ],
)
def test_what_cannot_be_placed_is_refused_and_nothing_is_written(scene, options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        place_counters(scene, out=tmp_path / "placed.toml", **options)
    assert not list(tmp_path.iterdir())


def test_the_command_keeps_the_scenes_own_number_of_people(command, tmp_path):
    write_scene(street(agents=50), tmp_path / "town.toml")
    options = ("--budget", 2, "--agents", 5, "--trials", 0, "--out", tmp_path / "placed.toml")
    assert "the best first" in command("place", tmp_path / "town.toml", *options).out
    assert read_scene(tmp_path / "placed.toml").parameters["agents"] == 50
