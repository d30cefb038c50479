import numpy as np
import pytest

from ppl_abm import read_scene, simulate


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
