"""`fit` learns through the program of the model that it is given."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample
from scipy import stats

from inference import Chance, ModelError, Switching, real, seeded
from ppl_abm import InputError, InputWarning, fit, read_scene, simulate, write_scene
from ppl_abm.cli import main
from ppl_abm.commands import fit_numbers
from ppl_abm.models import Concourse
from ppl_abm.models.concourse.defaults import USUAL_BEHAVIOURS, example_hall, open_floor
from ppl_abm.models.concourse.fit import motion
from ppl_abm.models.concourse.fit import stages as learning
from ppl_abm.models.concourse.fit.likelihood import Crowds, log_likelihood
from ppl_abm.models.concourse.fit.walks import prepare_walks
from ppl_abm.space.gates import distance_to_gate

DRAUGHT = 0.2


class Altered(Concourse):
    """Half as fast, ten times as apt to swerve, slow to leave, and in a draught."""

    draught = PyroSample(dist.Normal(0.0, 0.5))
    threshold = PyroSample(dist.Normal(100.0, 1.0))

    def desired_velocity(self, state, flow):
        blown = self.draught * (state.position[..., 0] < self.threshold)
        return super().desired_velocity(state, flow / 2) + blown[..., None] * real([0, 1])

    def switch_rates(self, state):
        return super().switch_rates(state).boost("swerving", by=10.0)

    def leaves(self, state, to_gate, dt):
        return super().leaves(state, to_gate, dt / 5)


def hall_with(**parameters):
    hall = example_hall()
    return hall.model_copy(update={"parameters": hall.parameters | parameters})


def test_a_variant_gets_its_own_parameters_and_concourse_gets_others(monkeypatch):
    monkeypatch.setattr(learning, "learn_exit_network", lambda *_: {})
    monkeypatch.setattr(learning, "learn_rethinking", lambda *_: {})
    monkeypatch.setattr(motion, "BATCH", 1200)
    monkeypatch.setattr(fit_numbers, "MOST_ROWS", 60)
    monkeypatch.setattr(fit_numbers, "FEWEST_READINGS", 3)
    monkeypatch.setattr(fit_numbers, "CHAINS", 1)
    scene = hall_with(draught=DRAUGHT, threshold=100.0, arrival_rate=0.7)
    tracks = simulate(Altered, scene=scene, agents=100, noise=0.03).observations
    with pytest.warns(InputWarning, match="do not identify 'threshold'"):
        scene = fit(tracks, model=Altered)
    own, plain = scene.parameters, fit(tracks).parameters
    assert scene.variant == "Altered" and own["threshold"] == pytest.approx(100, abs=1)
    assert own["draught"] == pytest.approx(DRAUGHT, abs=0.06)  # the routes take some of it
    assert own["speed_median"] == pytest.approx(1.25, rel=0.1)
    assert plain["speed_median"] < 0.8
    usual = USUAL_BEHAVIOURS["walking"].rates["swerving"]
    ours, theirs = (each["behaviours"]["walking"]["rates"]["swerving"] for each in (own, plain))
    assert usual / 2 < ours < 2 * usual < theirs / 2
    # The gates are found where people leave, so only the ratio is known. The last stage of a fit
    # multiplies each rate by 1, 1.5 or 2, as a few dozen walks happen to fall.
    assert 5 / 2 < own["leaving_rate"] / plain["leaving_rate"] < 5 * 2


def test_the_likelihood_of_one_behaviour_is_that_of_the_exact_normal_law():
    memory, spread, noise, dt, rows, vanishing = 2.0, 0.6, 0.1, 0.8, 12, 0.03
    drifting = {"pull": 0.0, "memory": memory, "spread": spread, "share": 1.0}
    parameters = {"vanishing_rate": vanishing, "behaviours": {"drifting": drifting}}
    model = motion.learnable(Concourse, open_floor().model_copy(update={"parameters": parameters}))
    lags = np.abs(np.subtract.outer(*[np.arange(rows - 1)] * 2))
    of_moves = (spread * dt) ** 2 * np.exp(-lags * dt / memory)
    law = stats.multivariate_normal(cov=of_moves + noise**2 * (2 * (lags == 0) - (lags == 1)))
    moves = law.rvs((3, 2), random_state=0)
    paths = np.pad(moves.cumsum(-1), ((0, 0), (0, 0), (1, 0))) + 100 * np.arange(3)[:, None, None]
    table = pd.concat(
        pd.DataFrame({"time": dt * np.arange(rows), "id": person, "x": x, "y": y})
        for person, (x, y) in enumerate(paths)
    )
    crowds = Crowds(prepare_walks(table, noise), np.zeros(3, int), np.ones(3), np.zeros(3, bool))
    with seeded(0), torch.no_grad():
        found = log_likelihood(model, crowds, np.arange(3 * rows), real(noise))
    assert float(found) == pytest.approx(
        law.logpdf(moves).sum() - 3 * rows * vanishing * dt, abs=0.01
    )


class Laden(Concourse):
    def start(self, midway):
        return super().start(midway).replace(luggage=pyro.sample("luggage", Chance(0.3)))


class Timed(Concourse):
    def desired_velocity(self, state, flow):
        return super().desired_velocity(state, flow * (1 + (state.time > 10)))


class Tiring(Concourse):
    def step(self, state, dt):
        return super().step(state, dt).replace(speed=0.99 * state.speed)


class Alarmed(Concourse):
    alarm = Switching(first=[1.0, 0.0], rates=[[0.0, 0.1], [0.0, 0.0]])


class Rebuilt(Concourse):
    def __init__(self, scene=None):
        super().__init__(scene)
        self.spread = 2 * self.spread


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (Laden, "tracks do not show its site 'luggage'"),
        (Timed, "its step depends on the time"),
        (Tiring, "its step changes 'speed'"),
        (Alarmed, "its parameter 'alarm' is discrete"),
        (Rebuilt, "it changes or copies its parameters as it is built"),
    ],
)
def test_a_variant_that_tracks_cannot_fit_is_refused(kind, cause, hall, hurried):
    with pytest.raises(ModelError, match=f"{kind.__name__} cannot be fitted, since {cause}"):
        fit(hall / "truth.csv", model=kind)


def test_another_model_is_refused(hall):
    with pytest.raises(InputError, match="takes concourse or a variant of it, not Station"):
        fit(hall / "truth.csv", model="station")


def test_a_variant_in_a_file_gets_the_zones_of_a_scene(hall, hurried, tmp_path):
    write_scene(example_hall(), tmp_path / "zones.toml")
    model = "docs/examples/shoppers.py:Shoppers"
    with pytest.raises(ModelError, match="no zone 'kiosk'"):
        fit(hall / "truth.csv", model=model)
    flags = ["--model", model, "--zones", tmp_path / "zones.toml", "--out", tmp_path / "site.toml"]
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["fit", *map(str, [hall / "truth.csv", hall / "truth.csv", *flags])])
    assert read_scene(tmp_path / "site.toml").zones == example_hall().zones


def test_several_files_are_separate_recordings(hall, hurried):
    truth = pd.read_csv(hall / "truth.csv")
    cut = truth[truth["time"] < truth["time"].quantile(0.8)]
    once, twice = fit(cut), fit([cut, cut])
    assert twice.parameters["arrival_rate"] == once.parameters["arrival_rate"]

    # Were a track that a file's end cuts off taken to have left, there would be exits mid-floor.
    def off_doors(scene):
        return max(
            min(distance_to_gate(np.mean(g.ends, axis=0), d) for d in example_hall().gates)
            for g in scene.exits
        )

    assert off_doors(twice) < 2
