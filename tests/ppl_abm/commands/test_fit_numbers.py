"""`fit` gives a value to each number that a model's class declares."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample

from inference import Chance, Reading
from ppl_abm import InputError, InputWarning, Scene, fit, read_scene, simulate, track
from ppl_abm.commands import fit_numbers
from ppl_abm.models import Concourse
from tests.support.shared_toys import exact
from tests.support.shortcuts import tables_only
from tests.support.tethered import MODEL, Tethered

KEEP, NOISE = 0.85, 0.2


def scene(**parameters):
    return Scene(model="custom", parameters=parameters)


@pytest.fixture(scope="module")
def tracks():
    made = simulate(MODEL, scene=scene(keep=KEEP), agents=10, steps=11, every=1, noise=NOISE)
    return made.observations


def exact_posterior(tracks):
    frames = (rows[["x", "y"]].to_numpy().flatten() for _, rows in tracks.groupby("time"))
    grid = np.linspace(0, 1, 501)
    logs = exact([Reading(0, [], torch.tensor(frame)) for frame in frames], grid, 0.8, NOISE)
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


@tables_only
def test_a_model_from_nothing_gets_its_true_number_and_track_uses_it(tracks, command, tmp_path):
    tracks.to_csv(file := tmp_path / "tracks.csv", index=False)
    done = command("fit", file, "--model", MODEL, "--noise", NOISE, "--out", tmp_path / "s.toml")
    found, (mean, deviation) = read_scene(tmp_path / "s.toml"), exact_posterior(tracks)
    assert (done.status, found.variant, found.sensor.noise) == (0, "Tethered", NOISE)
    assert set(found.parameters) == {"keep", "unused"}
    assert found.parameters["keep"] == pytest.approx(mean, abs=0.5 * deviation)
    assert abs(found.parameters["keep"] - KEEP) < 3.3 * deviation < KEEP - 0.5  # the prior's median
    assert done.err.count("do not identify") == 1 and "identify 'unused'" in done.err
    run = track(tracks, tmp_path / "run", scene=tmp_path / "s.toml", model=MODEL)
    assert "learn" not in run.record["settings"]


def test_whole_numbers_vectors_and_numbers_with_a_default_are_fitted(tracks, recwarn):
    class Varied(Tethered):
        keep = PyroSample(lambda self: self.tenths / 10)
        tenths = PyroSample(dist.Categorical(torch.tensor([1.0, 0, 1, 0, 1, 0, 0, 0, 1])))
        unused = PyroSample(dist.Dirichlet(torch.ones(3)))

        @classmethod
        def default_scene(cls):
            return scene(tenths=2)

    found = fit(tracks, model=Varied, noise=NOISE)
    assert Varied(found).tenths.item() == 8 and Varied(found).unused.shape == (1, 1, 3)
    assert [str(w.message).split("'")[1] for w in recwarn.list if w.category is InputWarning] == [
        "unused"
    ]


@pytest.mark.filterwarnings("ignore:.*do not identify")
def test_an_earlier_value_stays_unless_the_posterior_rules_it_out(tracks):
    mean, deviation = exact_posterior(tracks)
    for earlier, stays in ((mean + deviation, True), (mean - 6 * deviation, False)):
        given = scene(keep=earlier).with_noise(NOISE)
        found = fit_numbers.fit_numbers(Tethered, given, tracks, 0).parameters["keep"]
        assert found == (earlier if stays else pytest.approx(mean, abs=0.5 * deviation))


class Rushing(Concourse):
    """Tracks do not show its site, so its steps cannot be fitted."""

    pace = PyroSample(dist.Uniform(0.2, 4.0))

    def start(self, midway):
        return super().start(midway).replace(late=pyro.sample("late", Chance(0.5)))

    def desired_velocity(self, state, flow):
        return super().desired_velocity(state, flow * self.pace.unsqueeze(-1))


def test_a_variant_with_a_hidden_site_gets_the_fit_of_concourse_and_then_its_number(
    hall, hurried, monkeypatch
):
    monkeypatch.setattr(fit_numbers, "MOST_ROWS", 30)
    monkeypatch.setattr(fit_numbers, "FEWEST_READINGS", 4)
    monkeypatch.setattr(fit_numbers, "CHAINS", 1)
    with pytest.warns(InputWarning, match="site 'late'; `concourse` is fitted instead"):
        found = fit(hall / "truth.csv", model=Rushing)
    own = dict(found.parameters)
    assert own.pop("pace") == pytest.approx(1, abs=0.25)
    assert (found.variant, own) == ("Rushing", fit(hall / "truth.csv").parameters)


def test_the_step_of_a_variants_class_does_not_change_the_fit(hall, hurried):
    quick = type("Quick", (Concourse,), {"time_step": 0.4})
    assert fit(hall / "truth.csv", model=quick).parameters == fit(hall / "truth.csv").parameters


@pytest.mark.parametrize(("people", "readings"), [(10, 61), (300, 9)])
def test_the_sample_is_bounded_has_everyone_and_is_at_the_models_step(people, readings):
    frames = pd.MultiIndex.from_product([np.arange(1001) / 4, range(people)], names=["time", "id"])
    sizes = fit_numbers._sample(frames.to_frame(index=False), 1.0).groupby("time").size()
    assert sizes.tolist() == [people] * readings
    assert set(np.diff(sizes.index)) == {1.0}


def test_tracks_with_no_step_are_refused(tracks):
    with pytest.raises(InputError, match="someone who is read twice"):
        fit(tracks.query("time == 0"), model=MODEL)
