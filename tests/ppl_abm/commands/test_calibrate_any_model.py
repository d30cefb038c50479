"""`calibrate` on a `Likelihood` of any model, and crowd models that are written as users would."""

import re

import arviz as az
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample

import ppl_abm
from inference import Gaussian, Likelihood, State
from ppl_abm import InputError
from ppl_abm.models import Concourse, CrowdModel
from ppl_abm.report.parameters import findings
from tests.support import epidemics
from tests.support.epidemics import PEOPLE, Epidemic, Ward, counts
from tests.support.paths import ROOT
from tests.support.shared_toys import Blurred, Reverting, readings_of
from tests.support.shortcuts import tables_only

READINGS, SMALL = counts(6), {"chains": 2, "draws": 40}


def likelihood():
    return Likelihood(Epidemic(), Ward(), READINGS, agents=PEOPLE)


@pytest.fixture(scope="module")
def whole():
    return ppl_abm.calibrate(likelihood(), **SMALL)


def stopped(folder, monkeypatch):
    """The passes that were made before a stop, in a list that goes on growing."""
    passes, of_bank = [], Likelihood.of_bank

    def counted(self, values):
        passes.append(values)
        if len(passes) == 3:
            raise KeyboardInterrupt
        return of_bank(self, values)

    monkeypatch.setattr(Likelihood, "of_bank", counted)
    with pytest.raises(KeyboardInterrupt):
        ppl_abm.calibrate(likelihood(), folder, **SMALL)
    return passes


def same(first, second):
    return first.keys() == second.keys() and all(map(torch.equal, first.values(), second.values()))


def test_it_shows_the_time_left(capsys):
    ppl_abm.calibrate(likelihood(), **SMALL, progress=True, predictive=False)
    assert re.search(r"% of the draws, about 0:\d\d:\d\d left", capsys.readouterr().err)


def test_it_goes_on_after_a_stop(whole, tmp_path, monkeypatch):
    passes = stopped(tmp_path, monkeypatch)
    ppl_abm.calibrate(likelihood(), tmp_path, **SMALL)
    assert sum(same(each, passes[1]) for each in passes) == 1
    stored = az.from_netcdf(tmp_path / "posterior.nc")
    for group, name in (("posterior", "rate"), ("posterior_predictive", "reading")):
        assert (stored[group][name].values == whole[group][name].values).all()
    assert "passes its predictive check" in (tmp_path / "report.html").read_text()


def test_stages_are_not_reused_once_a_table_has_changed(tmp_path, monkeypatch):
    passes = stopped(tmp_path, monkeypatch)
    monkeypatch.setattr(epidemics, "CONTACTS", epidemics.CONTACTS / 2)
    ppl_abm.calibrate(likelihood(), tmp_path, **SMALL, predictive=False)
    assert sum(same(each, passes[1]) for each in passes) == 2


def test_workers_give_the_same_draws(whole):
    apart = ppl_abm.calibrate(likelihood(), **SMALL, workers=1)
    assert (apart["posterior"]["rate"] == whole["posterior"]["rate"]).all()
    assert (apart["log_likelihood"]["reading"] == whole["log_likelihood"]["reading"]).all()


def test_a_likelihood_takes_no_other_model():
    with pytest.raises(InputError, match="has its own model"):
        ppl_abm.calibrate(likelihood(), model="concourse")


def test_the_report_says_that_a_wrong_model_fails():
    class Forgetful(Reverting):
        keep = 0.0

    wrong = Likelihood(Forgetful(), Blurred(), readings_of(8, 14, keep=0.9, spread=0.5))
    said = [*findings(ppl_abm.calibrate(wrong, **SMALL))][-1]
    assert "does not predict the readings: they change less than it expects" in said


def test_check_takes_a_model_that_is_read_as_a_count(monkeypatch):
    monkeypatch.setattr("ppl_abm.commands.check.trials.CALIBRATED_READINGS", 6)

    class Dated(Epidemic):
        def step(self, state, dt):
            return super().step(state, dict.fromkeys(range(2000, 2020), dt)[state.time])

    found = ppl_abm.check(Dated(), sensor=Ward(), agents=PEOPLE, start=2000)
    assert found.trusted and "JointSMC" in found.heading and "finds 'rate'" in str(found)


class Hasty(Concourse):
    def __init__(self, scene=None):
        super().__init__(scene)
        self.haste = PyroSample(dist.Uniform(1.0, 2.0))

    def desired_velocity(self, state, flow):
        return super().desired_velocity(state, flow * self.haste.unsqueeze(-1))


@tables_only
def test_a_variant_may_assign_its_prior_and_a_scene_still_fixes_it(tmp_path):
    made = ppl_abm.simulate(Hasty, agents=2, steps=4)
    assert 1 < made.scene.parameters["haste"] < 2
    run = ppl_abm.track(made.observations, tmp_path, model=Hasty, scene=made.scene)
    assert run.parameters().empty
    given = {"model": Hasty, "scene": made.scene, "learn": ["haste"]}
    assert ppl_abm.log_likelihood(made.observations, **given).names == ["haste"]


class Drifting(CrowdModel):
    """Two boats, each with a pace of its own, on a current that is known for some seconds."""

    paces, current = torch.tensor([[1.0, 0.0], [0.0, 3.0]]), {500 + n: n / 2 for n in range(4)}

    def start(self, midway):
        return State(position=pyro.sample("position", Gaussian(0 * self.paces, 0.01)))

    def step(self, state, dt):
        expected = state.position + self.paces * self.current[round(state.time)]
        return state.replace(position=pyro.sample("position", Gaussian(expected, 0.01)))


@tables_only
def test_track_tries_a_crowd_model_on_the_files_crowd_and_clock(tmp_path):
    rows = [f"{500 + n},{boat},0,0" for n in range(4) for boat in (1, 2)]
    (tmp_path / "boats.csv").write_text("\n".join(["time,id,x,y", *rows]))
    run = ppl_abm.track(tmp_path / "boats.csv", tmp_path / "run", model=Drifting, noise=2.0)
    last = run.estimates().tail(2)[["x", "y"]].to_numpy().ravel()
    assert last == pytest.approx([1.5, 0, 0, 4.5], abs=0.05)


def test_check_judges_fields_of_truth_values(monkeypatch):
    monkeypatch.setattr("ppl_abm.commands.check.command.of_calibration", lambda _: ())
    found = ppl_abm.check(f"{ROOT}/docs/examples/outbreak.py:Outbreak")
    assert found.trusted and "The likeliest 'ill' has a stated chance" in str(found)
