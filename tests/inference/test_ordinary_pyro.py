"""Programs as users write them, beyond what the grid of `test_any_program` can hold."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine, sample
from scipy import stats

from inference import (
    Cloud,
    JointEnKF,
    JointRJUKF,
    JointSMC,
    JointUKF,
    LocalEnKF,
    LocalSMC,
    LocalUKF,
    Model,
    ModelError,
    Reading,
    Sensor,
    State,
    Tracker,
    unroll,
)
from tests.support.toys import Direct, Doors, readings_of

KALMAN = [LocalUKF(), LocalEnKF(2000), JointUKF(), JointEnKF(2000)]
EVERY = [LocalSMC(4000), *KALMAN]
PAIR = {name: {"entry_time": 0.0} for name in "ab"}


def each(methods):
    return pytest.mark.parametrize("method", methods, ids=lambda method: type(method).__name__)


def model(start=lambda: {}, step=lambda state: {}):
    """A walk in `x`, but for the fields that `start` and `step` give."""

    class Walk(Model):
        def start(self, midway):
            fields = start()
            return State(**fields if "x" in fields else fields | {"x": drawn("x", 0.0, 1.0)})

        def step(self, state, dt):
            fields = step(state)
            fields = fields if "x" in fields else fields | {"x": drawn("x", state.x, 0.5)}
            return state.replace(**fields)

    return Walk()


def drawn(name, mean, deviation):
    return sample(name, dist.Normal(mean, deviation))


def sensor(law=lambda state: dist.Normal(state.x, 0.5), **members):
    return type("See", (Sensor,), {"distribution": lambda _, state: law(state), **members})()


def last_cloud(walk, see, method, values):
    tracker = Tracker(walk, see, method)
    for time, value in enumerate(values):
        estimate = tracker.update(Reading(time, ["a"], torch.tensor([value])))
    return estimate.cloud


@each(EVERY)
def test_a_uniform_start_is_no_bound_for_ever(method):
    walk = model(
        lambda: {"x": sample("x", dist.Uniform(0.0, 1.0))},
        lambda state: {"x": state.x + drawn("move", 1.0, 0.3)},
    )
    cloud = last_cloud(walk, sensor(), method, np.arange(11) + 0.5)
    assert float(cloud.mean("x")) == pytest.approx(10.5, abs=0.05)


def test_a_field_that_leaves_its_range_late_is_followed_or_refused():
    walk = model(
        lambda: {"x": sample("x", dist.Uniform(0.0, 1.0))},
        lambda state: {"x": state.x + (state.time > 3)},
    )
    values = [0.5] * 5 + [1.5, 2.5, 3.5]
    cloud = last_cloud(walk, sensor(), LocalSMC(4000, resample_below=1), values)
    assert float(cloud.mean("x")) == pytest.approx(3.5, abs=0.05)
    for method in KALMAN:
        with pytest.raises(ModelError, match="'x' has left the range"):
            last_cloud(walk, sensor(), method, values)


@each(EVERY)
def test_a_guide_does_not_place_an_agent_outside_its_start(method):
    start = dist.Exponential(torch.ones(1)).to_event(1)
    walk = model(lambda: {"x": sample("x", start)}, lambda state: {"x": state.x})
    see = sensor(lambda state: dist.Normal(state.x, 0.5).to_event(1), measures="x", noise=0.5)
    exact = stats.truncnorm(0.3, np.inf, -0.15, 0.5).mean()
    cloud = last_cloud(walk, see, method, [[0.1]])
    # The UKF fits its normal to the logarithm, which gives a longer tail.
    tolerance = 0.1 if isinstance(method, LocalUKF | JointUKF) else 0.03
    assert float(cloud.mean("x")) == pytest.approx(exact, abs=tolerance)


@each(KALMAN)
def test_a_wide_bounded_field_is_found_at_first_sight_and_refused_if_read_later(method):
    walk = model(lambda: {"x": sample("x", dist.Uniform(0.0, 100.0))}, lambda state: {"x": state.x})
    cloud = last_cloud(walk, sensor(), method, [10.0] * 3)
    assert float(cloud.mean("x")) == pytest.approx(10, abs=0.04)
    with pytest.raises(ModelError, match=r"'x'.*SMC"):
        Tracker(walk, sensor(), method, known=PAIR).update(Reading(1, ["a"], torch.tensor([10.0])))


def test_bounds_that_depend_on_another_site_are_kept():
    def start():
        top = sample("top", dist.Uniform(0.0, 1.0))
        return {"top": top, "x": sample("x", dist.Uniform(0.0, top))}

    walk = model(start, lambda state: {"x": state.x})
    state = last_cloud(walk, sensor(), LocalSMC(resample_below=1), [0.5] * 3).state
    assert ((state.x > 0) & (state.x < state.top)).all()


@each([LocalUKF(), LocalEnKF(4000)])
def test_noise_that_multiplies_has_its_variance(method):
    walk = model(step=lambda state: {"x": state.x * drawn("factor", 1.0, 1.0)})
    cloud = last_cloud(walk, sensor(lambda state: dist.Normal(state.x, 1e3)), method, [0.0, 0.0])
    assert float(cloud.covariance("x")) == pytest.approx(2, rel=0.15)


def turn(state):
    return {"h": sample("h", dist.VonMises(state.h, 100.0))}


REFUSED = {
    "angle": model(lambda: {"h": sample("h", dist.VonMises(0.0, 1.0))}, turn),
    "direction": model(lambda: {"h": sample("h", dist.ProjectedNormal(torch.ones(2)))}),
    "simplex": model(lambda: {"h": sample("h", dist.Dirichlet(torch.ones(3)))}),
    "count": model(lambda: {"h": sample("h", dist.Poisson(3.0))}),
    "renamed choice": model(lambda: {"h": sample("kind", dist.Bernoulli(0.5))}),
    "ageing": model(
        lambda: {"h": sample("h", dist.Categorical(torch.ones(3)))},
        lambda state: {"h": state.h + 1},
    ),
    "threshold": model(lambda: {"h": torch.tensor(False)}, lambda state: {"h": state.x > 0}),
    "factor in start": model(lambda: pyro.factor("h", torch.tensor(1.0)) or {}),
}


@pytest.mark.parametrize("walk", REFUSED.values(), ids=REFUSED)
def test_what_no_normal_can_hold_runs_under_smc_and_is_refused_at_once_elsewhere(walk):
    exact = last_cloud(model(), sensor(), LocalUKF(), [1.0, 2.0, 3.0]).mean("x")
    cloud = last_cloud(walk, sensor(), LocalSMC(8000), [1.0, 2.0, 3.0])
    assert float(cloud.mean("x")) == pytest.approx(float(exact), abs=0.06)
    for method in KALMAN:
        with pytest.raises(ModelError, match=r"'h'.*SMC"):
            Tracker(walk, sensor(), method)


LATE = {
    "threshold": model(lambda: {"h": torch.tensor(False)}, lambda state: {"h": state.x > 9}),
    "factor": model(step=lambda state: (state.time > 3 and pyro.factor("h", state.x)) or {}),
}


@each(KALMAN)
@pytest.mark.parametrize("walk", LATE.values(), ids=LATE)
def test_what_the_trial_run_misses_is_refused_when_it_comes(walk, method):
    with pytest.raises(ModelError, match=r"'h'.*SMC"):
        last_cloud(walk, sensor(), method, np.linspace(0, 11, 60))


def scaled(self, state, observation):
    with poutine.scale(scale=4.0):
        Sensor.observe(self, state, observation)


def masked(self, state, observation):
    with poutine.mask(mask=False):
        Sensor.observe(self, state, observation)


def wider(self, state, observation):
    sample("reading", dist.Normal(state.x, 1.0), obs=observation.values)


@pytest.mark.parametrize(("observe", "exact"), [(scaled, 16 / 17), (masked, 0), (wider, 0.5)])
def test_a_changed_reading_is_weighted_or_refused(observe, exact):
    cloud = last_cloud(model(), sensor(observe=observe), LocalSMC(20_000), [1.0])
    assert float(cloud.mean("x")) == pytest.approx(exact, abs=0.03)
    for method in KALMAN:
        with pytest.raises(ModelError, match=r"'reading'.*SMC"):
            Tracker(model(), sensor(observe=observe), method)


@pytest.mark.parametrize(("scale", "mask", "variance"), [(3.0, True, 1 / 3), (3.0, False, 1)])
def test_a_scale_on_a_latent_site_is_a_power_on_its_density(scale, mask, variance):
    def start():
        with poutine.scale(scale=scale), poutine.mask(mask=mask):
            return {"x": drawn("x", 0.0, 1.0)}

    see = sensor(lambda state: dist.Normal(state.x, 1e3))
    cloud = last_cloud(model(start), see, LocalSMC(20_000), [0.0])
    assert float(cloud.covariance("x")) == pytest.approx(variance, rel=0.05)


@each([LocalEnKF(), JointEnKF()])
def test_the_enkf_refuses_an_attribute_that_it_would_never_learn(method):
    with pytest.raises(ModelError, match=r"'door'.*SMC"):
        Tracker(Doors(), Direct(), method).update(*readings_of({0.0: {"a": (0, 0)}}))


@each([JointUKF(), JointRJUKF()])
def test_a_joint_ukf_refuses_a_site_that_steps_redraw(method):
    walk = model(
        lambda: {"h": torch.tensor(0.0)}, lambda state: {"h": sample("h", dist.Bernoulli(0.5))}
    )
    with pytest.raises(ModelError, match=r"'h'.*SMC"):
        Tracker(walk, sensor(), method)


def test_a_heading_is_followed_as_well_going_west_as_east():
    def step(state):
        heading = turn(state)["h"]
        return {"h": heading, "x": drawn("x", state.x + heading.cos(), 0.05)}

    walk = model(lambda: {"h": sample("h", dist.VonMises(0.0, 0.01))}, step)
    for sign in (1, -1):
        cloud = last_cloud(walk, sensor(), LocalSMC(2000), sign * np.arange(12.0))
        assert sign * float((cloud.weights * cloud.state.h.cos()).sum()) > 0.95


@each(EVERY)
def test_parameters_and_modules_in_single_precision_run_and_stay_as_they_were(method):
    pyro.clear_param_store()
    network = torch.nn.Linear(1, 1)
    torch.nn.init.ones_(network.weight), torch.nn.init.ones_(network.bias)
    pyro.param("turn", torch.eye(1))

    def step(state):
        pushed = pyro.module("network", network)(state.x.unsqueeze(-1) @ pyro.param("turn"))
        return {"x": drawn("x", pushed.squeeze(-1), 0.1)}

    walk = model(step=step)
    tracker = Tracker(walk, sensor(), method)
    for time in range(3):
        tracker.update(Reading(time, ["a"], torch.tensor([time])))
    assert float(tracker.forecast(2, 2000).mean("x")) == pytest.approx(4, abs=0.06)
    assert unroll(walk, 2, 1)[-1].x.shape == (1, 2)
    assert network.weight.dtype == pyro.param("turn").dtype == torch.float32
    pyro.clear_param_store()


TOTAL = sensor(lambda state: dist.Normal(state.x.sum(-1, keepdim=True), 0.05), channels=["sum"])


def test_unroll_gives_one_reading_for_each_channel():
    trace = poutine.trace(unroll).get_trace(model(), 100, 1, particles=3, sensor=TOTAL)
    assert trace.nodes["1/reading"]["value"].shape == (3, 1)


@each([JointSMC(20_000), JointUKF(), JointEnKF(500)])
def test_joint_draws_forecasts_and_counts_keep_the_dependence(method):
    tracker = Tracker(model(step=lambda state: {"x": state.x}), TOTAL, method, known=PAIR)
    cloud = tracker.update(Reading(0.0, ["sum"], torch.zeros(1))).cloud
    assert np.corrcoef(cloud.draw(100).x.T)[0, 1] < -0.99
    for found in (cloud, tracker.forecast(1)):
        # One is on each side of zero, where independent agents would be half of the time.
        assert found.count_probabilities((found.state.x > 0) & found.state.present)[1] > 0.93


def test_a_factor_on_one_agent_moves_the_other_in_a_joint_forecast():
    def step(state):
        pyro.factor("pull", state.x * (torch.arange(state.shape[1]) == 0))
        return {"x": state.x}

    tracker = Tracker(model(step=step), TOTAL, JointSMC(40_000), known=PAIR)
    tracker.update(Reading(0.0, ["sum"], torch.zeros(1)))
    assert tracker.forecast(1, 4000).mean("x").tolist() == pytest.approx([0.5, -0.5], abs=0.1)


@pytest.mark.usefixtures("seeded_doubles")
def test_draws_keep_their_rows_though_an_agent_has_left_some():
    rows = torch.arange(1000.0).unsqueeze(-1).expand(-1, 3)
    state = State(x=rows, present=rows >= torch.tensor([0, 0, 200]))
    x = Cloud(state, torch.full((1000, 1), 1e-3)).draw(100).x
    assert (x[:, 2] >= 200).all()
    assert math.isclose((x[:, 0] == x[:, 2]).double().mean(), 0.8, abs_tol=0.02)


@each(KALMAN)
def test_a_state_with_no_real_field_is_refused_by_name(method):
    herd = model(lambda: {"x": sample("x", dist.Bernoulli(0.1))}, lambda state: {"x": state.x})
    with pytest.raises(ModelError, match=r"needs a real field.*'x'.*SMC"):
        Tracker(herd, sensor(), method)
