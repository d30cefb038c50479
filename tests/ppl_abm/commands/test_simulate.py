import numpy as np
import pytest

from inference import DetectionSensor, Gaussian
from ppl_abm import Scene, read_scene, simulate
from ppl_abm.sensors import PositionSensor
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
