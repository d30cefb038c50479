"""Declaring latents that all agents share, and giving them values."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.nn import PyroSample

from inference import (
    LocalSMC,
    LocalUKF,
    Model,
    ModelError,
    Sensor,
    State,
    Switching,
    Tracker,
    carried,
    draw_shared,
    fix,
    holding,
    run_start,
    run_step,
    seeded,
    simulate,
    unroll,
)


class Drifting(Model):
    drift = PyroSample(dist.Uniform(-1.0, 1.0))

    def start(self, midway):
        return State(x=pyro.sample("x", dist.Normal(0.0, 1e-9)))

    def step(self, state, dt):
        return state.replace(x=state.x + self.drift * dt)


class Plain(Sensor):
    def distribution(self, state):
        return dist.Normal(state.x, 0.1)


def test_a_simulation_draws_one_value_for_the_whole_crowd():
    runs = [simulate(Drifting(), Plain(), 3, 4, entry_steps=[0, 0, 2], seed=s) for s in (0, 1)]
    drifts = [float(carried(run.truth[-1])["drift"]) for run in runs]
    assert drifts[0] != drifts[1]
    assert runs[0].truth[-1].x[0].tolist() == pytest.approx([n * drifts[0] for n in (4, 4, 2)])


def test_a_bank_gives_each_particle_its_own_value():
    model, bank = Drifting(), torch.tensor([[0.1], [0.5]])
    with seeded(0), holding({"drift": bank}):
        moved = run_step(model, run_start(model, (2, 3)), 1.0)
    assert torch.allclose(moved.x, bank.double().expand(2, 3), atol=1e-6)


@pytest.mark.parametrize("method", [LocalSMC(), LocalUKF()])
def test_a_plain_filter_refuses_a_parameter_with_no_value(method):
    with pytest.raises(ModelError, match="'drift' of Drifting is shared"):
        Tracker(Drifting(), Plain(), method)
    fix(model := Drifting(), {"drift": 0.5})
    tracker = Tracker(model, Plain(), method)
    for reading in simulate(model, Plain(), 1, 2).readings:
        estimate = tracker.update(reading)
    assert float(estimate.cloud.mean("x")) == pytest.approx(1.0, abs=1e-6)


@pytest.mark.parametrize("value", [2.0, "fast", [0.1, 0.2], float("nan")])
def test_a_fixed_value_must_suit_its_prior(value):
    with pytest.raises(ModelError, match="'drift'"):
        fix(Drifting(), {"drift": value})


def test_priors_may_depend_on_each_other_and_have_any_shape():
    class Layered(Drifting):
        drift = PyroSample(lambda self: dist.Normal(self.centre, 1e-6))
        centre = PyroSample(dist.Normal(0.0, 1.0))
        double = PyroSample(lambda self: 2 * self.centre)
        shares = PyroSample(dist.Dirichlet(torch.ones(3)))

    values = draw_shared(model := Layered(), 5)
    assert {n: v.shape for n, v in values.items()} == {
        "drift": (5, 1),
        "centre": (5, 1),
        "shares": (5, 1, 3),
    }
    with holding(values):
        assert torch.allclose(model.double, 2 * model.drift, atol=1e-4)


def test_unrolled_the_parameter_is_an_ordinary_site():
    given = poutine.condition(unroll, {"drift": torch.tensor(0.25)})
    assert torch.allclose(given(Drifting(), 2, 4)[-1].x, torch.tensor(1.0).double(), atol=1e-6)


def test_a_switching_state_changes_for_all_at_once_and_at_its_rate():
    class Alarmed(Drifting):
        drift = Switching(first=[1, 0], rates=[[0, 0.2], [0, 0]])

    ends = [simulate(Alarmed(), Plain(), 2, 3, seed=s).truth[-1] for s in range(60)]
    assert all(torch.allclose(end.x[0, 0], end.x[0, 1], atol=1e-6) for end in ends)
    share = sum(int(carried(end)["drift"]) for end in ends) / len(ends)
    assert share == pytest.approx(0.451, abs=3 * 0.064)
