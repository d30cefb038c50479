"""Calibration of a closed crowd that is read as a whole."""

import gc
import warnings

import numpy as np
import pyro.distributions as dist
import pytest
import torch

from inference import (
    ApproximationWarning,
    JointSMC,
    Learning,
    Likelihood,
    ModelError,
    Reading,
    Tracker,
    calibrate,
    fix,
)
from inference.calibration import noise
from inference.particles import smc
from tests.support.epidemics import PEOPLE, Epidemic, Ward, counts, exact_posterior, exact_terms
from tests.support.monte_carlo import Disagreement, assert_unbiased

READINGS = counts()


@pytest.fixture(scope="module")
def tree():
    with warnings.catch_warnings(action="error", category=ApproximationWarning):
        return calibrate(Likelihood(Epidemic(), Ward(), READINGS, agents=PEOPLE))


def test_the_posterior_from_one_count_is_that_of_enumeration(tree):
    mean, deviation, evidence = exact_posterior(READINGS)
    draws = tree["posterior"]["rate"].values
    assert abs(draws.mean() - mean) < deviation / 4
    assert draws.std() == pytest.approx(deviation, rel=0.2)
    assert deviation < 0.6 * 0.4 / 12**0.5  # so that the prior would fail
    assert_unbiased(tree["sample_stats"]["log_evidence"], evidence, "evidence", within=1)


def test_the_pointwise_densities_are_one_step_ahead(tree):
    rates, found = tree["posterior"]["rate"].values[0], tree["log_likelihood"]["reading"].values[0]
    ratios = np.exp(found.cumsum(1) - [exact_terms(READINGS, rate).cumsum() for rate in rates])
    assert_unbiased(ratios[:, :6], 1, "pointwise", within=0.4)


def ratios_of_evidence():
    likelihood = Likelihood(Epidemic(), Ward(), READINGS, JointSMC(100), agents=PEOPLE)
    found = likelihood({"rate": [0.05, 0.1, 0.2] * 150}).view(-1, 3).numpy()
    return np.exp(found - [exact_terms(READINGS, rate).sum() for rate in (0.05, 0.1, 0.2)])


def test_each_values_evidence_is_unbiased():
    assert_unbiased(ratios_of_evidence(), 1, "joint evidence", within=0.3)


def test_resampling_that_ignores_the_weights_is_caught(monkeypatch):
    right = smc.systematic
    monkeypatch.setattr(smc, "systematic", lambda weights, *rest: right(weights * 0 + 1, *rest))
    with pytest.raises(Disagreement):
        assert_unbiased(ratios_of_evidence(), 1, "joint evidence", within=0.3)


def test_banks_do_not_share_their_errors():
    likelihood = Likelihood(Epidemic(), Ward(), READINGS[:2], JointSMC(30_000), agents=PEOPLE)
    assert likelihood.bank_size < 3
    assert len(set(likelihood({"rate": [0.1] * 6}).tolist())) == 6


class Sharp(Ward):
    def distribution(self, state):
        return dist.Normal((state.health == 1).sum(-1, keepdim=True).double(), 0.2)


def sharp(numbers):
    readings = [Reading(day, ["ill"], torch.tensor([n])) for day, n in enumerate(numbers)]
    return Likelihood(Epidemic(), Sharp(), readings, agents=PEOPLE)


def test_sharper_readings_get_the_particles_that_they_need():
    likelihood = sharp([2.0, 5, 8, 8, 5, 5, 2, 2, 1, 0])
    found = likelihood({"rate": [0.12] * 40})
    assert likelihood.method.particles > 2 * noise.FIRST_PARTICLES
    assert found.var() < 3 * noise.VARIANCE


def test_evidence_that_stays_too_noisy_is_refused(monkeypatch):
    monkeypatch.setattr(noise, "MOST_PARTICLES", 128)
    with pytest.raises(ModelError, match="too noisy to calibrate on: with 128 particles"):
        calibrate(sharp([1.0, 9, 2, 1, 1, 1, 0]), chains=1)


@pytest.mark.parametrize(
    ("reading", "cause"),
    [
        (Reading(99, ["ill"], torch.tensor([2.5])), "at 99 has 2.5, which Ward cannot read"),
        (Reading(99, ["ill"], torch.tensor([-1.0])), "at 99 has -1, which Ward cannot read"),
        (Reading(99, ["ill"], torch.ones(1, 2)), r"shape \[2\], but Ward gives \[\]"),
        (Reading("May", ["ill"], torch.ones(1)), "time must be a number"),
        (Reading(99, ["cases"], torch.tensor([1.0])), "no channel cases"),
        (Reading(3, ["ill"], torch.tensor([1.0])), "times must increase"),
    ],
)
def test_a_bad_reading_is_refused_before_any_filter_runs(reading, cause):
    with pytest.raises(ValueError, match=cause):
        Likelihood(Epidemic(), Ward(), [*READINGS, reading], agents=PEOPLE)


def test_counts_need_the_size_of_the_crowd():
    with pytest.raises(ModelError, match="give `agents`"):
        Likelihood(Epidemic(), Ward(), READINGS)


def test_a_tracker_with_no_method_is_sound_on_counts():
    fix(model := Epidemic(), {"rate": 0.1})
    tracker = Tracker(model, Ward(), agents=PEOPLE, chains=24)
    found = [[own["log_evidence"] for own in tracker.update(r).statistics] for r in READINGS]
    assert_unbiased(np.transpose(found), exact_terms(READINGS, 0.1), "evidence", within=0.2)


def test_the_rate_is_also_learned_as_the_counts_come():
    tracker = Tracker(Epidemic(), Ward(), Learning(JointSMC(128)), agents=PEOPLE)
    values, weights = [tracker.update(reading) for reading in READINGS][-1].shared
    mean, deviation, _ = exact_posterior(READINGS)
    assert abs(float(weights @ values["rate"]) - mean) < deviation / 3
    assert tracker.forecast(2).state.shape[1] == PEOPLE


class Votes(Ward):
    def distribution(self, state):
        return dist.Bernoulli((state.health == 1).double().mean(-1, keepdim=True) / 2 + 0.1)


class Tests(Ward):
    __test__ = False

    def distribution(self, state):
        return dist.Binomial(PEOPLE, Votes().distribution(state).probs)


@pytest.mark.parametrize(
    ("sensor", "value", "cause"),
    [
        (Ward(), -9, "has -9, which Ward cannot read; it is left out"),
        (Votes(), 2, "has 2, which Votes cannot read; it is left out"),
        (Tests(), 13, "no particle could have given the reading"),
    ],
)
def test_a_tracker_warns_of_a_value_that_cannot_be_read_and_does_not_use_it(sensor, value, cause):
    fix(model := Epidemic(), {"rate": 0.1})
    with pytest.warns(ApproximationWarning, match=cause):
        estimate = Tracker(model, sensor, agents=PEOPLE).update(Reading(0, ["ill"], [value]))
    assert estimate.cloud.probabilities("health", 3)[:, 1].mean() == pytest.approx(0.2, abs=0.01)


def test_a_draw_whose_particles_all_die_is_run_again():
    class Thinned(Ward):
        def distribution(self, state):
            return dist.Binomial((state.health == 1).sum(-1, keepdim=True).double(), 0.95)

    readings = [Reading(day, ["ill"], [n]) for day, n in enumerate([5, 8])]
    likelihood = Likelihood(Epidemic(), Thinned(), readings, JointSMC(16), agents=PEOPLE)
    assert likelihood({"rate": [0.2] * 50}).isinf().any()
    tree = calibrate(likelihood, chains=1, draws=30)
    assert tree["log_likelihood"]["reading"].values.min() > -100


def test_a_finished_bank_leaves_no_particles_for_the_collector():
    """The command line collects cycles seldom, so each would hold a whole bank until then."""
    likelihood = Likelihood(Epidemic(), Ward(), READINGS, JointSMC(100), agents=PEOPLE)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        likelihood.evaluate({"rate": torch.full((3, 1), 0.1).double()})
        gc.collect()
        assert not [each for each in gc.garbage if type(each) is torch.Tensor]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
