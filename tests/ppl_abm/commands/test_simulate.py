import shlex

import numpy as np
import pytest

from inference import DetectionSensor, Gaussian
from ppl_abm import InputError, ReadOptions, Run, Scene, read_scene, simulate, write_scene
from ppl_abm.readings.several import read_sources
from ppl_abm.sensors import PositionSensor
from tests.support.sites import watched_hall
from tests.support.tethered import Tethered


@pytest.mark.parametrize("model", ["station", "grand-central", "concourse"])
def test_readings_are_the_truth_with_the_asked_noise_at_the_asked_steps(model, tmp_path):
    crowd = simulate(model, tmp_path, agents=20, steps=240, every=3, noise=0.3)
    assert set(crowd.observations["time"]) <= set(crowd.truth["time"])
    steps = np.diff(np.unique(crowd.observations["time"])).min()
    assert steps == pytest.approx(3 * np.diff(np.unique(crowd.truth["time"])).min())
    rows = crowd.observations.merge(crowd.truth, on=["time", "id"], suffixes=("", "_true"))
    errors = rows[["x", "y"]].to_numpy() - rows[["x_true", "y_true"]].to_numpy()
    assert errors.std() == pytest.approx(0.3, rel=3.3 / np.sqrt(2 * errors.size))
    assert list(crowd.agents)[:5] == ["id", "entry_time", "entry", "exit", "speed"]
    assert read_scene(tmp_path / "scene.toml").model_dump() == crowd.scene.model_dump()


def test_the_seed_decides_the_crowd_and_the_sensor_does_not():
    def truth(**options):
        return simulate("concourse", agents=5, steps=20, **options).truth

    assert truth(seed=1).equals(truth(seed=1, noise=2.0, every=4, observed=0.4))
    assert not truth(seed=1).equals(truth(seed=2))


def test_a_run_without_a_number_of_steps_goes_on_until_all_have_left():
    crowd = simulate("station", agents=3)
    assert (crowd.truth.groupby("id")["x"].last() > 395).all()


class Shifted(PositionSensor):
    def distribution(self, state):
        return Gaussian(state.position + 100, 1e-6)


class Blinking(DetectionSensor):
    """Each person's error lasts for good, and they are seen in every other frame."""

    measures = "position"

    def distribution(self, state):
        return Gaussian(state.position + state.drift, 1e-6)

    def drift(self, last, dt):
        return Gaussian(last, 1e-6)

    def detected(self, state, dt):
        return state.missed


def detections(hooks, agents, **rates):
    scene = Scene(model="custom", sensor={"clutter": 0, **rates})
    kind = type("Variant", (Tethered,), hooks)
    return simulate(kind, scene=scene, agents=agents, steps=9, every=1, sensors="anonymous")


@pytest.mark.parametrize("hook", ["sensor", "detection_sensor"])
def test_anonymous_detections_follow_the_law_of_a_variants_sensor(hook):
    crowd = detections({hook: lambda self: Shifted(self.scene.sensor)}, 3, detection=1)
    seen, true = (rows.sort_values(["time", "x"]) for rows in (crowd.observations, crowd.truth))
    assert seen[["x", "y"]].to_numpy() == pytest.approx(true[["x", "y"]].to_numpy() + 100, abs=1e-4)


def test_a_variants_detector_says_who_is_missed_and_how_long_an_error_lasts():
    hooks = {"detection_sensor": lambda self: Blinking()}
    crowd = detections(hooks, 1)
    rows = crowd.observations.merge(crowd.truth, on="time")
    assert rows["time"].tolist() == crowd.truth["time"].tolist()[1::2]
    errors = rows["x_x"] - rows["x_y"]
    assert np.ptp(errors) < 1e-4 < abs(errors[0])
    assert len(detections(hooks, 1, detection=1).observations) == 10  # as in `track`


def test_each_source_reads_its_view_with_its_own_noise_and_coordinates():
    crowd = simulate("concourse", scene=watched_hall(), agents=25, steps=60)
    files = read_sources(crowd.sources, ReadOptions(), crowd.scene, False).files
    for name, noise, part in (("west", 0.2, "x < 8"), ("east", 0.05, "x > 12")):
        rows, true = files[name].table, crowd.truth.query(part)
        assert rows["time"].tolist() == true["time"].tolist()
        errors = rows[["x", "y"]].to_numpy() - true[["x", "y"]].to_numpy()
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(noise, rel=0.15)
        assert crowd.sources[name]["x"].max() > 100
    counted = crowd.sources["doors"].groupby("gate")["in"].sum()
    assert counted["trains"] == 0 < 0.7 * len(crowd.agents) < counted["street"] <= len(crowd.agents)


def test_whoever_comes_back_into_view_gets_a_new_id():
    view = [(0, 0), (8, 0), (8, 7), (12, 7), (12, 0), (20, 0), (20, 8), (0, 8)]
    scene = watched_hall(sources={}, sensor={"view": view, "noise": 0.01})
    crowd = simulate("concourse", scene=scene, agents=4)
    walks = crowd.sources["sensor"].groupby("id")
    assert walks.ngroups >= 2 * (crowd.truth.groupby("id")["x"].max() > 13).sum() > 0
    assert walks["time"].diff().max() == pytest.approx(0.8)
    assert crowd.observations.equals(crowd.sources["sensor"])


@pytest.mark.filterwarnings("error::ppl_abm.InputWarning")
@pytest.mark.parametrize("sensors", ["tracks", "anonymous"])
def test_the_printed_command_tracks_the_files_as_they_are(sensors, command, tmp_path):
    scene = watched_hall("../a b", "doors", counters={"places": {"beam": "passage"}})
    write_scene(scene, tmp_path / "site.toml")
    options = "--scene", tmp_path / "site.toml", "--sensors", sensors, "--out", tmp_path / "s"
    said = command("simulate", "concourse", "--agents", 3, "--steps", 30, *options).out
    assert "warning" not in command(*shlex.split(said.split("ppl-abm ")[1])).err
    kind = "tracks" if sensors == "tracks" else "detections"
    assert Run(tmp_path / "s/run").record["settings"]["sources"] == {
        "../a b": kind,
        "doors": kind,
        "doors (counted)": "doors",
        "counts": "counts",
    }
    assert {path.parent.name for path in tmp_path.rglob("*.csv")} == {"s", "run"}


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({"unit": "degrees"}, "needs a scale"),
        ({"homography": [[3, 0, 1], [0, 1, 0], [1, 0, 0]]}, "behind itself"),
    ],
)
def test_coordinates_that_cannot_be_simulated_are_refused(source, cause):
    with pytest.raises(InputError, match=cause):
        simulate("concourse", scene=watched_hall(sources={"a": source}), agents=3, steps=20)
