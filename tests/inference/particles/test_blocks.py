"""Agents whom a model keeps `together`, against enumeration and a joint Kalman filter."""

import numpy as np
import pytest
import torch

from experiments.programs import Coupled, Reader
from inference import (
    ApproximationWarning,
    Likelihood,
    LocalSMC,
    LocalUKF,
    ModelError,
    Tracker,
    fix,
    seeded,
    simulate,
)
from tests.support.awkward import Households, Infection, Swabs, filtered, homes, infection_evidence
from tests.support.comparisons import unrecorded
from tests.support.monte_carlo import Disagreement, assert_unbiased

pytestmark = pytest.mark.filterwarnings("error::inference.ApproximationWarning")
RATES = torch.linspace(0.05, 0.95, 10).double()


@pytest.fixture(scope="module")
def outbreak():
    fix(true := Infection(), {"beta": 0.3})
    return simulate(true, Swabs(), 60, 11, seed=3).readings


@pytest.mark.usefixtures("audited")
def test_households_give_the_exact_rate_in_blocks_and_a_warning_without(outbreak):
    exact = torch.tensor([infection_evidence(beta, outbreak) for beta in RATES.tolist()]).softmax(0)
    mean, spread = exact @ RATES, (exact @ RATES**2 - (exact @ RATES) ** 2).sqrt()
    blocks = Likelihood(Households(), Swabs(), outbreak, LocalSMC(1000), known=homes(60))
    assert mean == pytest.approx(0.43, abs=0.01)
    assert abs(blocks({"beta": RATES}).softmax(0) @ RATES - mean) < spread
    with pytest.warns(ApproximationWarning, match="locality.*'health'.*`together`"):
        apart = Likelihood(Infection(), Swabs(), outbreak)({"beta": RATES})
    assert apart.softmax(0) @ RATES - mean > 2 * spread


@pytest.mark.usefixtures("audited")
def test_blocks_that_cut_across_the_homes_are_warned_of(outbreak):
    fix(model := Households(), {"beta": 0.4})
    with pytest.warns(ApproximationWarning, match="locality"):
        filtered(model, LocalSMC(), outbreak, Swabs(), known=homes(60, size=1))


@unrecorded
def compare_with_the_joint_kalman_filter(together):
    model = Coupled(0.6, 0.2, 3, Reader(0.8), together)
    readings, known = simulate(model, model.sensor, 3, 7).readings, homes(3) if together else None
    tracker = Tracker(model, model.sensor, LocalSMC(2000), known=known, chains=20)
    estimates = [tracker.update(reading) for reading in readings]
    with seeded(0):
        exact = model.answer(readings)
    clouds = estimates[-1].chains
    assert_unbiased([c.mean("x")[:, 0] for c in clouds], exact.mean[-1], "means", within=0.03)
    spreads = [cloud.covariance("x")[:, 0, 0].sqrt() for cloud in clouds]
    assert_unbiased(spreads, exact.sd[-1], "spreads", within=0.03)
    logs = np.sum([[each["log_evidence"] for each in e.statistics] for e in estimates], 0)
    assert_unbiased(np.exp(logs - exact.log_evidence), 1.0, "evidence", within=0.2)


def test_a_group_that_pulls_together_matches_the_joint_kalman_filter_only_as_a_block():
    compare_with_the_joint_kalman_filter("home")
    with pytest.raises(Disagreement):
        compare_with_the_joint_kalman_filter(None)


def test_blocks_that_cannot_be_kept_are_refused():
    model = Coupled(0.6, 0.2, 3, Reader(), "home")
    with pytest.raises(ModelError, match="'home', which is known for nobody"):
        Tracker(model, model.sensor, LocalSMC())
    with pytest.raises(ModelError, match="'home' of Coupled, which joins agents into blocks"):
        Tracker(model, model.sensor, LocalUKF(), known=homes(3))
