"""What a user of Pyro would try, and its right result or its refusal."""

import copy
import math

import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoDelta
from pyro.nn import PyroModule, PyroParam, PyroSample
from scipy import stats

from inference import (
    ApproximationWarning,
    JointEnKF,
    JointSMC,
    JointUKF,
    Learning,
    Likelihood,
    LocalEnKF,
    LocalSMC,
    LocalUKF,
    Model,
    ModelError,
    Reading,
    Sensor,
    State,
    Tracker,
    calibrate,
    fix,
    real,
    simulate,
    unroll,
)
from tests.support.monte_carlo import assert_unbiased
from tests.support.shared_toys import NOISE, Blurred, Reverting, exact, readings_of
from tests.support.toys import Direct, Drift

READINGS = readings_of(4, 5)
KEEPS = [0.3, 0.8]


class Plain(Model):
    def start(self, midway):
        return State(x=pyro.sample("x", dist.Normal(0.0, 1.0)))

    def step(self, state, dt):
        return state.replace(x=pyro.sample("x", dist.Normal(self.kept(state.x), 0.8)))

    def kept(self, x):
        return self.keep * x


class Assigned(Plain):
    def __init__(self, most=1.0):
        self.keep = PyroSample(dist.Uniform(0.0, most))


class FromTorch(Plain):
    keep = PyroSample(torch.distributions.Uniform(0.0, 1.0))

    def start(self, midway):
        return State(x=pyro.sample("x", torch.distributions.Normal(0.0, 1.0)))


class ModelFirst(Plain, PyroModule):
    def __init__(self):
        PyroModule.__init__(self)
        self.keep = PyroSample(dist.Uniform(0.0, 1.0))


class ModuleFirst(PyroModule, Plain):
    def __init__(self):
        super().__init__()
        self.keep = PyroSample(lambda self: torch.distributions.Uniform(0.0, 1.0))


class Damper(PyroModule):
    def __init__(self):
        super().__init__()
        self.keep = PyroSample(dist.Uniform(0.0, 1.0))
        self.one = PyroParam(torch.ones(()), dist.constraints.positive)

    def forward(self, x):
        return self.keep * self.one * x


class Holding(Plain):
    def __init__(self):
        self.kept = Damper()


@pytest.mark.parametrize("kind", [Assigned, FromTorch, ModelFirst, ModuleFirst, Holding])
def test_each_way_to_declare_a_prior_gives_the_exact_likelihood(kind):
    likelihood = Likelihood(kind(), Blurred(), READINGS)
    (name,) = likelihood.names
    assert name == ("kept.keep" if kind is Holding else "keep")
    assert likelihood({name: KEEPS}).numpy() == pytest.approx(exact(READINGS, KEEPS, 0.8))
    fix(model := copy.deepcopy(kind()), {name: 0.3})
    tracker = Tracker(model, Blurred())
    evidence = sum(tracker.update(reading).statistics[0]["log_evidence"] for reading in READINGS)
    assert evidence == pytest.approx(exact(READINGS, 0.3, 0.8))
    assert len(simulate(kind(), Blurred(), 2, 2).readings) == 3


def test_each_model_keeps_the_prior_that_it_was_assigned():
    wide, narrow = (Likelihood(Assigned(most), Blurred(), READINGS[:2]) for most in (1.0, 0.1))
    assert calibrate(narrow, chains=1, draws=20)["posterior"]["keep"].max() < 0.1
    assert calibrate(wide, chains=1, draws=20)["posterior"]["keep"].max() > 0.5


def test_predictive_over_unroll_is_right_or_refused():
    given = {"model": Reverting(), "agents": 3, "steps": 1}
    spreads = {"keep": torch.zeros(2, 1, 1), "spread": real([1e-6, 1e3]).view(2, 1, 1)}
    drawn = Predictive(lambda: unroll(**given), spreads)()["1/x"].abs()
    assert drawn[0].max() < 1e-4 and drawn[1].max() > 1
    with pytest.raises(ModelError, match="give `Predictive` parallel=False"):
        Predictive(lambda: unroll(**given), num_samples=5, parallel=True)()


def fitted_by_svi(likelihood, steps):
    def program():
        keep = pyro.sample("keep", dist.Uniform(0.0, 1.0))
        pyro.factor("readings", likelihood({"keep": keep}).sum())

    pyro.clear_param_store()
    guide = AutoDelta(program, init_loc_fn=pyro.infer.autoguide.init_to_mean)
    svi = SVI(program, guide, pyro.optim.SGD({"lr": 0.4}), Trace_ELBO())
    for _ in range(steps):
        svi.step()
    return guide.median()["keep"].item()


def test_svi_over_a_likelihood_finds_its_peak_or_is_refused():
    grid = np.linspace(0, 1, 1001)
    peak = grid[exact(READINGS, grid, 0.8).argmax()]
    assert abs(peak - 0.5) > 0.1
    assert fitted_by_svi(Likelihood(Assigned(), Blurred(), READINGS), 25) == pytest.approx(
        peak, abs=0.02
    )
    with pytest.raises(ModelError, match="no gradient, since SMC"):
        fitted_by_svi(Likelihood(Assigned(), Blurred(), READINGS, LocalSMC()), 1)


def test_the_gradient_is_kalmans():
    values = {"keep": real(KEEPS).requires_grad_(), "spread": real([0.5, 2.0]).requires_grad_()}
    (Likelihood(Reverting(), Blurred(), READINGS)(values) @ real([1, 3])).backward()
    for name, value in values.items():
        plain = {n: v.detach().numpy() for n, v in values.items()}
        up, down = (exact(READINGS, **plain | {name: plain[name] + h}) for h in (1e-6, -1e-6))
        assert value.grad.numpy() == pytest.approx((up - down) / 2e-6 * [1, 3], rel=1e-4)


def test_a_typo_that_the_trial_misses_is_raised():
    class Late(Assigned):
        def step(self, state, dt):
            return sttae if state.time > 3 else super().step(state, dt)  # noqa: F821

    with pytest.raises(ModelError, match="NameError: name 'sttae'"):
        Likelihood(Late(), Blurred(), READINGS)({"keep": KEEPS})


def test_a_restarted_agents_reading_counts_once():
    class Roaming(Drift):
        START = PyroSample(dist.Uniform(1.0, 9.0))

    class Impatient(Direct):
        patience = 1

    rows = [Reading(time, ["a"], real([[x, 0.0]])) for time, x in enumerate([0.0, 0.2, 30.0])]
    tracker = Tracker(Roaming(), Impatient(), Learning(LocalUKF(), values=64))
    estimate = [tracker.update(reading) for reading in rows][-1]
    assert estimate.restarted == ["a"]
    grid = np.linspace(1, 9, 81)
    once = Likelihood(Roaming(), Impatient(), rows)({"START": grid}).softmax(0) @ real(grid)
    values, weights = estimate.shared
    assert float(weights @ values["START"]) == pytest.approx(float(once), abs=0.4)
    assert tracker.to_datatree()["posterior"]["learned_at"].values.tolist() == [0, 1, 2]


def test_arviz_scores_a_run_and_does_not_flatter_its_particles():
    class Sharp(Sensor):
        def distribution(self, state):
            return dist.Normal(state.x, 0.05)

    fix(model := Assigned(), {"keep": 0.5})
    tracker = Tracker(model, Sharp(), LocalSMC(), chains=40)
    for time in range(3):
        tracker.update(Reading(time, ["a"], real([0.1])))
    data = tracker.to_arviz()
    draws = data["posterior"]["x"].values[..., -1]
    true = len(draws) * draws.var() / draws.mean(1).var(ddof=1)  # to within a quarter or so
    assert true < 0.7 * draws.size
    assert 0.5 * true < float(az.ess(data, var_names=["x"])["x"][-1]) < 1.5 * true
    found = az.loo(data)
    total = float(data["log_likelihood"]["reading"].sum("row").mean())
    assert (found.elpd if hasattr(found, "elpd") else found.elpd_loo) == pytest.approx(
        total, abs=0.5
    )


PAIRED = real([[1.0, 0.6], [0.6, 1.0]])


class Twins(Model):
    def start(self, midway):
        return State(x=pyro.sample("x", dist.MultivariateNormal(real([0, 0]), PAIRED)))

    def step(self, state, dt):
        return state.replace(x=pyro.sample("x", dist.MultivariateNormal(0 * state.x, PAIRED)))


class Apart(Sensor):
    def distribution(self, state):
        return dist.Normal(state.x, NOISE).to_event(1)


class Correlated(Sensor):
    def distribution(self, state):
        return dist.MultivariateNormal(state.x, NOISE**2 * PAIRED)


class Steering(Apart):
    measures, noise = "x", NOISE


HALVES = [
    Reading(0, ["a", "b"], real([[0, 0], [0, 0]])),
    Reading(1, ["a", "b"], real([[math.nan, 1.5], [math.nan] * 2])),
]


@pytest.mark.parametrize(
    "sensor", [Apart(), Correlated(), Steering()], ids=lambda s: type(s).__name__
)
@pytest.mark.parametrize(
    "method",
    [LocalUKF(), JointUKF(), LocalSMC(2000), JointSMC(4000), LocalEnKF(2000), JointEnKF(2000)],
    ids=lambda m: type(m).__name__,
)
def test_the_rest_of_a_row_that_lacks_a_value_is_used(method, sensor):
    tracker = Tracker(Twins(), sensor, method, chains=6)
    estimate, wide = [tracker.update(reading) for reading in HALVES][-1], 1 + NOISE**2
    found = [
        [*cloud.mean("x")[0], own["log_evidence"]]
        for cloud, own in zip(estimate.chains, estimate.statistics, strict=True)
    ]
    exact = [0.6 * 1.5 / wide, 1.5 / wide, stats.norm(0, wide**0.5).logpdf(1.5)]
    assert_unbiased(np.round(found, 9), np.round(exact, 9), "half a row", within=0.25)
    assert tracker.approximations == [] and tracker.to_datatree()["posterior"].sizes["row"]


def test_a_sensor_that_needs_whole_rows_says_that_it_leaves_one_out():
    class Heavy(Sensor):
        def distribution(self, state):
            return dist.MultivariateStudentT(5.0, state.x, torch.eye(2).double())

    tracker = Tracker(Twins(), Heavy(), LocalSMC())
    with pytest.warns(ApproximationWarning, match="lacks a value is left out whole"):
        assert not [tracker.update(reading) for reading in HALVES][-1].observation.seen.any()


def test_an_assigned_prior_belongs_to_its_own_model_alone():
    class Optional(Assigned):
        def __init__(self, drifts):
            super().__init__()
            if drifts:
                self.drift = PyroSample(dist.Normal(0.0, 1.0))

    names = [Likelihood(Optional(drifts), Blurred(), READINGS).names for drifts in (True, False)]
    assert [*map(set, names)] == [{"drift", "keep"}, {"keep"}] and not hasattr(
        Optional(False), "drift"
    )


def test_values_are_checked_against_the_bounds_that_a_law_really_has():
    class Rounded(dist.Normal):
        support = dist.constraints.integer

    class Net(Sensor):
        def distribution(self, state):
            return Rounded(state.x + {7: 0}[state.time], 1.0, validate_args=False)

    class Positive(Sensor):
        def distribution(self, state):
            return dist.LogNormal(state.x + {7: 0}[state.time], 1.0)

    fix(model := Assigned(), {"keep": 0.5})
    negative = Reading(7, ["a"], real([-2.0]))
    assert Tracker(model, Net(), LocalSMC()).update(negative).cloud.mean("x") < -0.7
    with pytest.warns(ApproximationWarning, match="has -2, which Positive cannot read"):
        assert not Tracker(model, Positive(), LocalSMC()).update(negative).ids


@pytest.mark.filterwarnings("error::inference.ApproximationWarning")
def test_replicates_raise_no_doubt_about_a_row_that_lacks_a_value():
    class Loose(Twins):
        idle = PyroSample(dist.Uniform(0.0, 1.0))

    tree = calibrate(Likelihood(Loose(), Apart(), HALVES), chains=1, draws=10)
    assert tree["log_likelihood"].sizes["row"] == 3
