"""Guides as Pyro programs give the exact posterior, or are refused by the site's name."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats

from inference import (
    Chance,
    Gaussian,
    JointRJUKF,
    JointSMC,
    LocalRJUKF,
    LocalSMC,
    Model,
    ModelError,
    Reading,
    Sensor,
    State,
    Tracker,
    reading_guide,
    simulate,
    train_guide,
)
from inference.distributions import real
from inference.tracing import guide_programs
from tests.support.comparisons import unrecorded
from tests.support.monte_carlo import Disagreement, assert_unbiased
from tests.support.toys import (
    DRIFT_READINGS,
    Direct,
    Doors,
    Drift,
    Fading,
    Total,
    door_posterior,
    kalman,
    readings_of,
)

CHAINS = 10
PATH = [(0.9, 0.4), (1.5, 1.3), (2.4, 1.9)]
DOOR_READINGS = readings_of({step + 1.0: {"a": place} for step, place in enumerate(PATH)})
AT_ZERO = {"a": {"entry_time": 0.0}, "b": {"entry_time": 0.0}}


@pytest.fixture(autouse=True)
def no_parameters():
    pyro.clear_param_store()


@unrecorded
def follow(model, method, readings, known=AT_ZERO, sensor=None, chains=CHAINS):
    tracker = Tracker(model, sensor or Direct(), method, known=known, chains=chains)
    return [tracker.update(reading) for reading in readings]


def halfway(state, ahead):
    middle = (state.place + ahead.observation.values) / 2
    pyro.sample("place", dist.Normal(middle, 1.0).to_event(1))


def in_reverse(state, ahead):
    place = pyro.sample("place", Gaussian(state.place + state.pace * ahead.dt, 0.9))
    pyro.sample("pace", Gaussian(0.4 * (place - state.place) + 0.4 * state.pace, 0.6))


def with_auxiliary(state, ahead):
    shift = pyro.sample("shift", dist.Normal(0.2, 0.1), infer={"is_auxiliary": True})
    pyro.sample("pace", Gaussian(0.8 * state.pace + shift.unsqueeze(-1), 0.6))


def masked(state, ahead):
    with poutine.mask(mask=state.wind > 0):
        pyro.sample("pace", Gaussian(0.8 * state.pace + 0.2, 0.6))


def masked_law(state, ahead):
    pyro.sample("pace", Gaussian(0.8 * state.pace + 0.2, 0.6).mask(state.wind > 0))


def sampling_site(site, prior, ahead):
    pyro.sample(site, Gaussian(prior.mean + 0.1, 0.55))


def returning_site(site, prior, ahead=None):
    return Gaussian(prior.mean + 0.1, 0.55) if site == "pace" else reading_guide(site, prior, ahead)


def assert_exact(guide, kind=LocalSMC, particles=3000):
    method = kind(particles, guide, jitter=0.0, move=False)
    estimates = follow(Drift(), method, DRIFT_READINGS[:3], chains=16)
    means = [cloud.mean("place").numpy() for cloud in estimates[-1].chains]
    exact = [kalman(DRIFT_READINGS[:3], agent) for agent in "ab"]
    assert_unbiased(means, [each[0][-1, :2] for each in exact], "place", within=0.2)
    evidence = np.sum([[s["log_evidence"] for s in each.statistics] for each in estimates], 0)
    assert_unbiased(np.exp(evidence - sum(each[2] for each in exact)), 1.0, "evidence", within=0.4)


@pytest.mark.parametrize(
    "guide",
    [halfway, in_reverse, with_auxiliary, masked, masked_law, sampling_site, returning_site],
)
def test_a_guide_gives_the_kalman_posterior_and_evidence(guide):
    assert_exact(guide)


def test_so_it_does_in_the_joint_filter():
    assert_exact(with_auxiliary, JointSMC, 20_000)


def test_a_guide_whose_density_is_ignored_is_caught(monkeypatch):
    right = guide_programs._drawn

    def unweighted(site, prior, *others):
        value = right(site, prior, *others).v
        return dist.Delta(value, prior.log_prob(value), prior.event_dim)

    monkeypatch.setattr(guide_programs, "_drawn", unweighted)
    with pytest.raises(Disagreement):
        assert_exact(halfway)


def test_an_agent_who_is_not_read_is_left_to_the_model():
    readings = readings_of({1.0: {"a": (0.9, -0.4)}})
    weights = follow(Drift(), LocalSMC(guide=halfway), readings, chains=1)[0].cloud.weights
    assert weights[:, 0].std() > 1e-3 and weights[:, 1].std() < 1e-12


def test_a_sensor_with_channels_has_everyone_guided():
    def far(state, ahead):
        pyro.sample("pace", Gaussian(real([50.0, 50.0]), 1.0))

    reading = Reading(1.0, ["total"], real([[0.0, 0.0]]))
    estimate = follow(Drift(), JointSMC(guide=far), [reading], sensor=Total(), chains=1)[0]
    assert estimate.cloud.state.pace.min() > 40


def test_jitter_is_steered_beside_a_program():
    def size(guide):
        method = LocalSMC(guide=guide, jitter=2.0)
        return follow(Drift(), method, DRIFT_READINGS[:1], chains=1)[0].statistics[0]["ess"]

    assert size(lambda state, ahead: None) == size(reading_guide)


def lopsided(state, ahead):
    door = pyro.sample("door", dist.Categorical(real([0.2, 0.2, 0.6])))
    pyro.sample("place", Gaussian(state.place + real(Doors.HEADINGS)[door], 0.5))


def test_discrete_sites_are_guided_and_known_ones_keep_their_value():
    known = {"a": {"entry_time": 0.0}}
    last = follow(Doors(), LocalSMC(4000, lopsided), DOOR_READINGS, known)[-1]
    chances = [cloud.probabilities("door", 3)[0].numpy() for cloud in last.chains]
    assert_unbiased(chances, door_posterior(PATH), "door", within=0.08)

    known["a"]["door"] = 1
    guided, plain = (
        follow(Doors(), LocalSMC(4000, guide), DOOR_READINGS, known)[-1]
        for guide in (lopsided, reading_guide)
    )
    assert (guided.cloud.state.door == 1).all()
    means = [cloud.mean("place").numpy() for cloud in guided.chains]
    assert_unbiased(means, plain.cloud.mean("place").numpy(), "place", within=0.05)


class Waits(Model):
    def start(self, midway):
        return State(wait=real(1.0))

    def step(self, state, dt):
        return state.replace(wait=pyro.sample("wait", dist.Exponential(1.0)))


class Clock(Sensor):
    def distribution(self, state):
        return dist.Normal(state.wait, 1.0)


def test_values_that_the_model_rules_out_get_no_weight():
    method = LocalSMC(4000, lambda state, ahead: pyro.sample("wait", dist.Normal(0.0, 2.0)))
    last = follow(Waits(), method, [Reading(1.0, ["a"], real([0.5]))], sensor=Clock())[-1]
    exact = stats.truncnorm(0.5, math.inf, loc=-0.5).mean()
    assert_unbiased(
        [float(cloud.mean("wait")[0]) for cloud in last.chains], exact, "wait", within=0.025
    )
    assert last.cloud.state.wait.min() >= 0


def test_a_masked_prior_still_cancels_where_the_guide_does_not_steer():
    class Masked(Waits):
        def step(self, state, dt):
            return state.replace(wait=pyro.sample("wait", dist.Exponential(1.0).mask(False)))

    method = LocalSMC(guide=lambda state, ahead: pyro.sample("wait", dist.Exponential(0.5)))
    last = follow(Masked(), method, [Reading(1.0, ["a"], real([0.5]))], sensor=Clock(), chains=1)[
        -1
    ]
    assert last.cloud.weights[:, 1].std() < 1e-12


def program(name, law, **options):
    return lambda state, ahead: pyro.sample(name, law, **options)


BOX = dist.Uniform(real([-1.0, -1.0]), 1.0).to_event(1)


@pytest.mark.parametrize(
    ("guide", "message"),
    [
        (program("plaice", BOX), "'plaice' matches none.*door, place"),
        (lambda site, prior, ahead: pyro.sample("plaice", BOX), "'plaice' matches none"),
        (program("place", BOX, obs=torch.zeros(2)), "'place' matches none"),
        (program("place", BOX), "no chance to values of 'place'"),
        (lambda site, prior, ahead: BOX if site == "place" else prior, "no chance.*'place'"),
        (program("place", dist.Delta(torch.zeros(2), event_dim=1)), "no chance.*'place'"),
        (program("door", dist.Categorical(real([0.5, 0.5]))), "no chance.*'door'"),
        (program("door", dist.Categorical(real([0.5, 0.0, 0.5]))), "no chance.*'door'"),
        (program("door", dist.Normal(0.0, 1.0)), "'door' has"),
        (program("place", dist.Normal(0.0, 1.0)), "'place' has"),
        (lambda site, prior, ahead: 3.0, "gave a float for the site 'door'"),
        (lambda prior: prior, r"\(state, ahead\), not \(prior\)"),
        (lambda state, ahead: state.missing, r"test_guides.py, line \d+.*no field 'missing'"),
    ],
)
def test_a_wrong_guide_is_refused_with_the_reason(guide, message):
    with pytest.raises(ModelError, match=message):
        follow(Doors(), LocalSMC(guide=guide), DOOR_READINGS, chains=1)


def test_only_those_who_are_read_may_be_kept_from_leaving():
    readings = readings_of({1.0: {"a": (1.0, 0.0)}})
    method = LocalSMC(guide=program("leaves", Chance(0.0)))
    read, unread = follow(Fading(), method, readings)[0].cloud.presence.tolist()
    assert (read, unread) == pytest.approx((1.0, 1 - Fading.LEAVING), abs=0.04)
    with pytest.raises(ModelError, match=r"no chance.*'leaves'"):
        follow(Fading(), LocalSMC(guide=lambda site, prior, ahead: Chance(0.0)), readings)


@pytest.mark.parametrize("kind", [LocalRJUKF, JointRJUKF])
@pytest.mark.parametrize(
    ("guide", "message"),
    [
        (program("dore", dist.Categorical(torch.ones(3))), "'dore' matches none.*door"),
        (program("door", dist.Categorical(real([1, 0, 1]))), "no chance.*'door'"),
        (program("door", dist.Bernoulli(0.5)), "no chance.*'door'"),
        (lambda now: None, r"takes \(now, earlier\), not \(now\)"),
    ],
)
def test_a_wrong_jump_guide_is_refused_with_the_reason(kind, guide, message):
    with pytest.raises(ModelError, match=message):
        follow(Doors(), kind(guide=guide), DOOR_READINGS, chains=1)


def scale():
    return pyro.param("scale", torch.tensor(1.0), constraint=dist.constraints.positive)


def test_training_finds_the_optimal_proposal():
    def guide(site, prior, ahead):
        if site == "place":
            gain = pyro.param("gain", torch.tensor(0.0))
            return Gaussian(prior.mean + gain * (ahead.observation.values - prior.mean), scale())

    losses = train_guide(
        LocalSMC(guide=guide), Doors(), Direct(0.4), updates=400, learning_rate=0.05
    )
    assert losses[-1] < losses[0]
    assert pyro.param("gain").item() == pytest.approx(0.5, abs=0.02)
    assert scale().item() == pytest.approx(0.4 / math.sqrt(2), abs=0.02)


def test_in_training_a_site_sees_the_true_values_of_those_before_it():
    def guide(state, ahead):
        door = pyro.sample("door", dist.Categorical(torch.ones(3)))
        if not ahead.imminent:
            pyro.sample("place", Gaussian(state.place + real(Doors.HEADINGS)[door], scale()))

    train_guide(LocalSMC(guide=guide), Doors(), Direct(), every=2, updates=400, learning_rate=0.05)
    assert scale().item() == pytest.approx(Doors.WOBBLE, abs=0.02)


@pytest.mark.parametrize("kind", [LocalRJUKF, JointRJUKF])
def test_a_trained_jump_guide_has_more_of_its_jumps_accepted(kind):
    layer = torch.nn.Linear(2, 3)
    for values in layer.parameters():
        torch.nn.init.zeros_(values)

    def guide(now, earlier):
        logits = pyro.module("jumps", layer)(now.place - earlier.place)
        pyro.sample("door", dist.Categorical(logits=logits))

    def accepted():
        readings = simulate(Doors(), Direct(0.2), 30, 6, seed=5).readings
        estimates = follow(Doors(), LocalRJUKF(guide=guide), readings, {}, Direct(0.2), 1)
        return np.mean([each.statistics[0]["acceptance_rate"] for each in estimates[2:]])

    before, sizes = accepted(), {"agents": 20, "steps": 8, "crowds": 2, "updates": 200}
    train_guide(kind(guide=guide), Doors(), Direct(0.2), **sizes, learning_rate=0.1)
    assert accepted() > before + 0.1


def test_a_guide_with_nothing_to_train_is_refused():
    with pytest.raises(ModelError, match=r"pyro\.param"):
        train_guide(LocalSMC(guide=halfway), Drift(), Direct(), crowds=1, updates=3)
