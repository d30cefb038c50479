"""Parameters that a scene fixes, a simulation draws, or `--learn` frees."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample

import ppl_abm
from inference import ModelError, holding, structure_of
from ppl_abm.errors import InputError
from ppl_abm.models import Concourse, Station
from ppl_abm.models.learning import calibrated_model, learning_model
from ppl_abm.models.parameters import with_values
from ppl_abm.scene.schema import PosteriorDraws


class Hurried(Concourse):
    haste = PyroSample(dist.LogNormal(0.0, 0.3))

    def desired_velocity(self, state, flow):
        return super().desired_velocity(state, flow) * self.haste.unsqueeze(-1)


def hall(**parameters):
    scene = Concourse.example_scene()
    return scene.model_copy(update={"parameters": scene.parameters | parameters})


def test_a_simulation_records_its_draw_and_a_scene_fixes_it():
    drawn = ppl_abm.simulate(Hurried, agents=2, steps=3).scene
    assert drawn.parameters["haste"] > 0
    assert float(Hurried(drawn).haste) == drawn.parameters["haste"]
    again = ppl_abm.simulate(Hurried, scene=hall(haste=2.0), agents=2, steps=3, seed=5)
    assert again.scene.parameters["haste"] == 2.0


def test_a_value_outside_the_prior_is_refused():
    with pytest.raises(ModelError, match="'haste' is fixed at -1"):
        Hurried(hall(haste=-1))


def test_with_shared_points_a_learned_parameter_acts_as_it_does_in_a_scene(monkeypatch):
    monkeypatch.setattr("inference.kalman.unscented.COSTLY_ROWS", 1)  # as if the crowd were large
    made = ppl_abm.simulate("concourse", agents=2, steps=7).observations
    values = {"heading_bias": 2.0, "speed_median": 1.1, "noise": 0.3}
    fixed = with_values(hall(), Concourse(hall()), values)

    def alone(**options):
        likelihood = ppl_abm.log_likelihood(made, scene=fixed, learn=["avoidance"], **options)
        return float(likelihood({"avoidance": [1.0]}))

    free = ppl_abm.log_likelihood(made, scene=hall(), learn=list(values))
    banked = float(free({name: [2 * value, value] for name, value in values.items()})[1])
    assert banked == pytest.approx(alone(), abs=1e-6)
    assert banked != pytest.approx(alone(settings={"sharing": False}), abs=1e-6)


def test_learn_frees_parameters_by_their_dotted_names():
    names = ["haste", "speed_median", "heading_bias", "behaviours.walking.memory", "noise"]
    model, _ = learning_model(Hurried, hall(haste=2.0), None, names)
    assert set(structure_of(model).shared) == set(names)
    scene = with_values(model.scene, model, dict.fromkeys(names, torch.tensor(0.5)))
    assert scene.sensor.noise == Hurried(scene).parameters.behaviours["walking"].memory == 0.5


def test_a_scene_keeps_its_draws_and_gives_each_particle_one(tmp_path):
    draws = PosteriorDraws({"haste": np.arange(1.0, 5), "avoidance": np.arange(5.0, 9)})
    ppl_abm.write_scene(hall(haste=2.0).model_copy(update={"draws": draws}), tmp_path / "s.toml")
    model, values = calibrated_model(Hurried, ppl_abm.read_scene(tmp_path / "s.toml"), 2)
    assert {n: v.tolist() for n, v in values.items()} == {
        "haste": [[1], [3]],
        "avoidance": [[5], [7]],
    }
    with holding(values):
        assert model.haste is values["haste"] and model.parameters.avoidance is values["avoidance"]


@pytest.mark.parametrize(
    ("kind", "name", "cause"),
    [
        (Concourse, "sped_median", "did you mean 'speed_median'"),
        (Concourse, "arrival_rate", "neither `start` nor `step` reads it"),
        (Concourse, "time_step", "cannot be learned"),
        (Station, "separation", "must be one number"),
    ],
)
def test_what_cannot_be_learned_is_refused(kind, name, cause):
    with pytest.raises(InputError, match=cause):
        learning_model(kind, kind.example_scene(), None, [name])


def test_switch_rates_and_first_shares_can_be_learned():
    names = ["behaviours.walking.rates.waiting", "behaviours.waiting.share"]
    model, _ = learning_model(Concourse, hall(), None, names)
    assert set(structure_of(model).shared) == set(names)
