"""A shortcut that stops being harmless is dropped, or warned of."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from experiments.benchmarks.generated_programs import trial
from experiments.programs import generated
from inference import (
    ApproximationWarning,
    Chance,
    Learning,
    LocalEnKF,
    LocalRJUKF,
    LocalSMC,
    LocalUKF,
    Reading,
    State,
    Tracker,
    fix,
    real,
    simulate,
)
from inference.filtering.auditing.auditor import Auditor
from inference.kalman import correction
from tests.support.awkward import (
    DRIFTS,
    Drifting,
    Hopping,
    Infection,
    Late,
    Ratchet,
    Regional,
    Seen,
    Swabs,
    Wells,
    filtered,
    ignore_probes,
    near_zero,
)
from tests.support.comparisons import unrecorded
from tests.support.monte_carlo import assert_unbiased
from tests.support.toys import Direct, Drift, kalman

pytestmark = [
    pytest.mark.usefixtures("audited", "_unrecorded"),
    pytest.mark.filterwarnings("error::inference.ApproximationWarning"),
]
STEADY = [Reading(float(time), ["a"], (time * DRIFTS[37]).view(1, 1)) for time in range(40)]


@pytest.fixture
def _unrecorded():
    with unrecorded:
        yield


def readings_from(model, agents, steps, sensor=None, seed=1):
    return simulate(model, sensor or Seen(), agents, steps, seed=seed).readings


@pytest.mark.parametrize("model", [Late(), Regional()], ids=["late", "in one place"])
def test_sharing_is_dropped_where_an_attribute_starts_to_set_the_noise(model, monkeypatch):
    readings = readings_from(model, 6, 65)
    apart = filtered(model, LocalUKF(sharing=False), readings, audit=False)[1]
    assert filtered(model, LocalUKF(), readings)[1] == pytest.approx(apart, abs=0.1)
    ignore_probes(monkeypatch)
    assert filtered(model, LocalUKF(), readings, audit=False)[1] < apart - 100


def test_noise_that_stops_being_additive_is_followed(monkeypatch):
    readings = readings_from(Ratchet(), 1, 40)
    exact = filtered(Ratchet(), LocalSMC(5000, jitter=0.0), readings)[0]
    mean, spread = exact.mean("position").item(), exact.covariance("position").item() ** 0.5
    assert filtered(Ratchet(), LocalUKF(), readings)[0].mean("position") == pytest.approx(
        mean, abs=0.3 * spread
    )
    ignore_probes(monkeypatch)
    with pytest.warns(ApproximationWarning, match="at time 2.*normal belief"):
        assert filtered(Ratchet(), LocalUKF(), readings)[0].mean("position") < mean - 5


@pytest.mark.parametrize("hypotheses", [24, 1])
def test_a_fixed_attribute_loses_no_value(hypotheses):
    times = torch.arange(40).double()
    noise = 1 + 0.01 * times.minimum(times[:, None]) + 0.25 * torch.eye(40)
    law = torch.distributions.MultivariateNormal(DRIFTS[:, None] * times, noise)
    exact = law.log_prob(DRIFTS[37] * times).softmax(0)
    found = filtered(Drifting(), LocalUKF(hypotheses=hypotheses), STEADY)[0]
    assert found.probabilities("kind", 40)[0] == pytest.approx(exact, abs=1e-6)
    assert exact[37] == pytest.approx(0.96, abs=0.005)


@pytest.mark.parametrize(
    ("model", "capped"),
    [
        (Drifting(0.05), LocalUKF(hypotheses=12, resampled=1)),
        (Drifting(0.3), LocalUKF(hypotheses=3)),
        (Hopping(0.3, 10), LocalUKF(hypotheses=3)),
    ],
    ids=["hard", "sampled redraws", "sampled redraws of a sticky law"],
)
def test_a_cap_on_values_that_switch_adds_noise_and_no_bias(model, capped):
    readings = STEADY[:5]
    cloud, evidence = filtered(model, LocalUKF(hypotheses=40), readings)
    tracker = Tracker(model, Seen(), capped, chains=40, audit=False)
    estimates = [tracker.update(reading) for reading in readings]
    logs = np.sum([[each["log_evidence"] for each in e.statistics] for e in estimates], 0)
    ratios = np.exp(logs - evidence)
    drifts = [float(each.probabilities("kind", 40)[0] @ DRIFTS) for each in estimates[-1].chains]
    exact = float(cloud.probabilities("kind", 40)[0] @ DRIFTS)
    assert_unbiased(np.stack([ratios, ratios * drifts], 1), [1, exact], "capped", within=0.2)


@pytest.mark.parametrize("kind", [lambda ukf: ukf, LocalRJUKF], ids=["ukf", "rjukf"])
def test_a_site_too_wide_for_the_cap_keeps_its_chances(kind):
    model = Hopping(0.1, 10)
    readings = readings_from(model, 20, 12)

    def chances(method):
        return filtered(model, method, readings, audit=False)[0].probabilities("kind", 40)

    exact, sampled, hard = (
        chances(method)
        for method in (
            LocalUKF(hypotheses=40),
            kind(LocalUKF(hypotheses=3)),
            kind(LocalUKF(hypotheses=3, resampled=1)),
        )
    )
    # 256 independent draws over these chances would be off by about 0.08 in all.
    assert (sampled - exact).abs().sum(1).mean() / 2 < 0.15 < (hard - exact).abs().sum(1).mean() / 4


def test_the_cap_rises_where_it_must_and_is_warned_of_where_it_cannot():
    model, readings = Drifting(0.3), STEADY[:12]
    exact = filtered(model, LocalUKF(hypotheses=40), readings)[1]
    assert filtered(model, LocalUKF(hypotheses=12), readings)[1] == pytest.approx(exact, abs=0.1)
    with pytest.warns(ApproximationWarning) as caught:
        filtered(Hopping(0.9, 1), LocalUKF(hypotheses=1), readings_from(Hopping(0.9, 1), 4, 12))
    assert any("does not fit in the UKF's 'hypotheses'" in str(each.message) for each in caught)


@pytest.mark.parametrize("method", [LocalUKF(), LocalEnKF()], ids=["ukf", "enkf"])
def test_a_belief_that_stops_being_normal_is_warned_of_once_and_no_estimate_changes(method):
    sensor = Seen(1.5)
    readings, tracker = readings_from(Wells(), 6, 45, sensor), Tracker(Wells(), sensor, method)
    with pytest.warns(ApproximationWarning, match="Wells: in 'position'.*Use SMC") as caught:
        cloud = [tracker.update(reading) for reading in readings][-1].cloud
    (found,) = tracker.approximations
    assert (len(caught), found.cause, found.site) == (1, "normal belief", "position")
    assert found.time > 20
    unaudited = filtered(Wells(), method, readings, sensor, audit=False)[0]
    assert torch.equal(cloud.mean("position"), unaudited.mean("position"))


def test_a_linear_program_is_not_warned_of_under_the_rjukf():
    filtered(Late(), LocalRJUKF(), readings_from(Late(), 4, 14))


def test_a_tracker_that_is_restored_midway_warns_at_the_same_time():
    sensor = Seen(1.5)
    readings = readings_from(Wells(), 6, 45, sensor)
    whole, restored = (Tracker(Wells(), sensor, LocalUKF()) for _ in range(2))
    for reading in readings[:21]:
        whole.update(reading)
    restored.restore(whole.snapshot())
    with pytest.warns(ApproximationWarning):
        for reading in readings[21:]:
            whole.update(reading), restored.update(reading)
    assert restored.approximations == whole.approximations


def test_too_few_particles_are_warned_of():
    with pytest.warns(ApproximationWarning, match="'kind', its fixed attributes have 40"):
        filtered(Drifting(), LocalSMC(64), STEADY[:1])
    sharp = Seen(0.002)
    with pytest.warns(ApproximationWarning, match="too few 'particles'"):
        filtered(Ratchet(), LocalSMC(), readings_from(Ratchet(), 3, 5, sharp), sharp)


def test_contagion_is_warned_of_while_its_rate_is_learned_and_not_if_there_is_none():
    true = Infection()
    fix(true, {"beta": 0.4})
    readings = readings_from(true, 60, 11, Swabs())
    with pytest.warns(ApproximationWarning, match="locality.*'health'.*together"):
        filtered(Infection(), Learning(LocalSMC(128), values=16), readings, Swabs())
    fix(true, {"beta": real(0.0)})
    filtered(true, LocalSMC(), readings_from(true, 60, 11, Swabs()), Swabs())


@pytest.mark.parametrize("seed", [199, 40, 126], ids=["a late bound", "a bend", "a rare bound"])
def test_a_reading_weighs_the_points_of_a_step_that_is_far_from_normal(seed, monkeypatch):
    monkeypatch.setattr(Auditor, "watch", lambda _, audits: (audits, []))
    assert trial(seed, LocalUKF()).error < 0.15
    monkeypatch.setattr(correction, "weighed", lambda _, found, *__: found)
    assert trial(seed, LocalUKF()).error > 0.25


def test_weighed_points_stay_with_their_agents_when_others_join():
    def mean_of_b(joining):
        rows = [Reading(20.0, ["b"], real([[0.0]])), Reading(21.0, ["b"], real([[-0.5]]))]
        if joining:
            rows[1] = Reading(21.0, ["a", "b"], real([[3.0], [-0.5]]))
        return float(filtered(Ratchet(), LocalUKF(), rows, audit=False)[0].mean("position")[-1])

    assert mean_of_b(joining=True) == pytest.approx(mean_of_b(joining=False), abs=1e-9)


def test_a_shadow_takes_the_shortcuts_of_the_crowd_that_it_stands_for():
    program = generated(40)[1]
    readings = readings_from(program, 100, 14, program.sensor)
    with pytest.warns(ApproximationWarning, match="normal belief"):
        filtered(program, LocalUKF(), readings, program.sensor)


def test_a_bound_that_is_the_same_on_both_sides_is_seen():
    class Clamped(Ratchet):
        def step(self, state, dt):
            return state.replace(position=state.position + near_zero("push").clamp(-1, 1))

    readings = readings_from(Clamped(), 3, 12, sensor := Seen(0.3))
    exact = filtered(Clamped(), LocalSMC(20_000, jitter=0.0), readings, sensor, audit=False)[1]
    assert filtered(Clamped(), LocalUKF(), readings, sensor)[1] == pytest.approx(exact, abs=0.5)


def test_contagion_is_seen_in_a_field_that_is_no_sites_value():
    class Counted(Infection):
        def start(self, midway):
            return State(health=pyro.sample("first", dist.Bernoulli(real(0.25))).long())

        def step(self, state, dt):
            ill, homes = (state.health == 1).double(), torch.arange(state.shape[1]) // 3
            caught = 1 - 0.5 ** (ill @ (homes[:, None] == homes).double() - ill)
            chance = (state.health == 0) * caught + 0.2 * ill
            return state.replace(health=state.health + pyro.sample("on", Chance(chance)).long())

    fix(model := Counted(), {"beta": 0.5})
    with pytest.warns(ApproximationWarning, match="locality.*'health'"):
        filtered(model, LocalSMC(), readings_from(model, 30, 11, Swabs()), Swabs())


def test_a_sample_of_generated_programs_is_right_or_warned_of():
    trials = [trial(seed) for seed in (1, 2, 3, 5, 7, 8, 10, 284)]
    assert [each for each in trials if each.wrong != bool(each.warned)] == []
    assert any(each.wrong for each in trials)


class Neighbours(Wells):
    """After its trial it runs only on its whole crowd, which is larger than a shadow."""

    def step(self, state, dt):
        assert state.time < 10 or state.shape[1] == 14
        return super().step(state, dt)


def test_a_model_that_needs_its_whole_crowd_is_audited_on_all_of_it():
    tracker = Tracker(Neighbours(), Seen(1.5), LocalUKF())
    with pytest.warns(ApproximationWarning, match="normal belief"):
        for reading in readings_from(Wells(), 14, 30, Seen(1.5)):
            tracker.update(reading)
    assert [each.cause for each in tracker.approximations] == ["normal belief"]


def test_an_audit_that_cannot_run_says_so():
    class Frail(Wells):
        def step(self, state, dt):
            assert state.shape[0] < 1000, "too many rows"
            return super().step(state, dt)

    with pytest.warns(ApproximationWarning, match="could not be checked on Frail.*too many rows"):
        filtered(Frail(), LocalUKF(), readings_from(Wells(), 2, 3))


@pytest.mark.parametrize("particles", [256, 2048])
def test_a_real_attribute_that_resampling_has_thinned_is_warned_of_and_only_then(particles):
    readings = readings_from(Drift(), 20, 39, Direct())
    exact = [kalman(readings, agent) for agent in readings[0].ids]
    mean, variance = np.array([[each[0][-1][4], each[1][-1][4, 4]] for each in exact]).T
    with warnings.catch_warnings(record=True, action="always") as caught:
        cloud = filtered(Drift(), LocalSMC(particles), readings, Direct())[0]
    error = np.mean((cloud.mean("wind").numpy() - mean) ** 2 / variance)
    said = ["thinned the fixed attribute 'wind'" in str(each.message) for each in caught]
    assert said == [True] * (particles == 256) == [True] * int(error > 0.4)


@pytest.mark.parametrize("noise", [0.5, 6.0])
def test_chances_that_later_readings_keep_overturning_are_a_warning(noise):
    """The sensor's noise is 0.5, so noisier readings make the exact filter too sure."""
    source, ids = torch.Generator().manual_seed(0), [*map(str, range(60))]
    drifts = DRIFTS[torch.randint(40, (60, 1), generator=source)]
    walks = (0.1 * torch.randn(20, 60, 1, generator=source)).cumsum(0)
    errors = noise * torch.randn(20, 60, 1, generator=source)
    tracker = Tracker(Drifting(), Seen(), LocalUKF())
    with warnings.catch_warnings(action="ignore"):
        for time in range(20):
            tracker.update(Reading(time, ids, drifts * time + walks[time] + errors[time]))
    assert ("swings" in [each.cause for each in tracker.approximations]) == (noise > 0.5)
