import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from inference import (
    JointEnKF,
    JointSMC,
    JointUKF,
    LocalEnKF,
    LocalSMC,
    LocalUKF,
    ModelError,
    Reading,
    Tracker,
)
from inference.distributions import real
from tests.support.monte_carlo import assert_unbiased
from tests.support.toys import (
    DRIFT_READINGS,
    NOISE,
    Direct,
    Doors,
    Drift,
    Fading,
    Total,
    kalman,
    readings_of,
)


@pytest.fixture(
    params=[LocalSMC(1000), LocalUKF(), JointUKF(), LocalEnKF(1000), JointEnKF(1000)],
    ids=lambda method: type(method).__name__,
)
def method(request):
    return request.param


def places(tracker, readings, between=lambda: None):
    found = []
    for reading in readings:
        found.append(tracker.update(reading).cloud.mean("place"))
        between()
    return torch.stack(found)


def drift_tracker(**options):
    return Tracker(Drift(), Direct(), LocalSMC(100), **options)


def test_a_seed_decides_the_result():
    first, again, other = (places(drift_tracker(seed=seed), DRIFT_READINGS) for seed in (3, 3, 4))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_forecasts_and_diagnostics_change_no_estimate():
    busy = drift_tracker()
    asked = places(busy, DRIFT_READINGS, lambda: (busy.forecast(2), busy.to_arviz()))
    assert torch.equal(asked, places(drift_tracker(), DRIFT_READINGS))


def test_the_callers_generator_and_settings_are_left_alone():
    before = torch.get_rng_state(), torch.get_default_dtype(), torch.get_num_threads()
    places(drift_tracker(), DRIFT_READINGS)
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1:] == (torch.get_default_dtype(), torch.get_num_threads())


def test_forecasts_match_the_kalman_filters_prediction():
    means, variances = [], []
    for seed in range(20):
        tracker = Tracker(Drift(), Direct(), LocalSMC(3000), seed=seed)
        places(tracker, DRIFT_READINGS)
        ahead = tracker.forecast(3.0, particles=3000)
        means.append(ahead.mean("place")[0])
        variances.append(ahead.covariance("place")[0].diagonal())
    mean, covariance, _ = kalman([*DRIFT_READINGS, *readings_of({9.0: {}})], "a", start=1.0)
    assert_unbiased(torch.stack(means), mean[-1, :2], "means", within=0.1)
    assert_unbiased(torch.stack(variances), covariance[-1].diagonal()[:2], "variances", within=0.2)


@pytest.mark.parametrize(("stride", "steps"), [(1, 4), (2, 2)])
def test_a_forecast_takes_the_stride_that_the_model_allows(stride, steps):
    model = Doors()  # which moves by one in a step, however long
    model.forecast_stride, model.HEADINGS = stride, [(1.0, 0.0)] * 3
    tracker = Tracker(model, Direct(), LocalUKF())
    tracker.update(readings_of({0.0: {"a": (0, 0)}})[0])
    standard_error = Doors.WOBBLE * math.sqrt((1 + steps) / 1000)
    found = tracker.forecast(4.0, 1000).mean("place")[0, 0]
    assert found == pytest.approx(steps, abs=4 * standard_error)


def test_uncertainty_grows_with_the_gap(method):
    tracker, spreads = Tracker(Drift(), Direct(), method), {}
    tracker.update(readings_of({0.0: {"a": (0, 0)}})[0])
    time = 0.0
    for gap in (1, 1, 40, 2):
        spreads[gap] = float(tracker.forecast(gap).covariance("place")[0].trace())
        time += gap
        tracker.update(readings_of({time: {"a": (0, 0)}})[0])
    assert spreads[1] < spreads[2] < spreads[40] / 10


def test_an_agent_that_may_have_left_has_a_presence_and_a_place_given_presence(method):
    known = {"a": {"entry_time": 0.0}}
    tracker = Tracker(Fading(), Direct(), method, known=known, chains=20)
    chains = tracker.update(readings_of({2.0: {}})[0]).chains
    assert_unbiased(
        [c.presence for c in chains], (1 - Fading.LEAVING) ** 2, "presence", within=0.02
    )
    assert_unbiased([c.mean("place")[0] for c in chains], [2, 0], "place", within=0.01)


def test_those_who_have_left_are_not_moved_by_later_updates():
    known = {"gone": {"entry_time": 0.0}, "here": {"entry_time": 0.0}}
    tracker = Tracker(Fading(), Direct(), LocalSMC(200), known=known)
    first, second = (
        tracker.update(reading).cloud.state
        for reading in readings_of({1.0: {"here": (1, 0)}, 2.0: {"here": (2, 0)}})
    )
    left = ~first.present[:, 0]
    assert left.any()
    assert torch.equal(first.place[left, 0], second.place[left, 0])
    assert not second.present[left, 0].any()


def test_an_agent_that_has_left_stays_put_though_tied_to_one_that_is_read(method):
    class Tied(Fading):
        def step(self, state, dt):
            shared = state.place.mean(1, keepdim=True).expand_as(state.place)
            return state.replace(place=shared + 1, present=state.place[..., 1] < 1.5)

    rows = {0.0: {"gone": (0, 4), "here": (0, -4)}}

    def place_of_gone(read_at):
        tracker = Tracker(Tied(), Direct(0.1), method)
        readings = readings_of({**rows, 1.0: {"here": (read_at, 1)}})
        cloud = [tracker.update(reading) for reading in readings][-1].cloud
        assert cloud.presence[0] < 1e-6
        return cloud.mean("place")[0]

    assert torch.equal(place_of_gone(0.9), place_of_gone(1.1))


def test_an_id_that_returns_after_being_given_up_starts_afresh(method):
    tracker = Tracker(Fading(), Direct(), method)
    rows = {0.0: {"a": (0, 0)}, 30.0: {}, 31.0: {}, 32.0: {"a": (0.1, 0)}}
    estimates = [tracker.update(reading) for reading in readings_of(rows)]
    assert [list(estimate.ids) for estimate in estimates] == [["a"], ["a"], [], ["a"]]
    assert estimates[-1].cloud.mean("place").norm() < 0.2


def test_a_row_of_nan_counts_as_not_read(method):
    rows = {0.0: {"a": (0, 0), "b": (1, 1)}, 1.0: {"a": (math.nan, math.inf), "b": (1, 1)}}
    without = {**rows, 1.0: {"b": (1, 1)}}
    assert torch.equal(
        *(
            places(Tracker(Drift(), Direct(), method), readings_of(given))
            for given in (rows, without)
        )
    )


def test_known_attributes_are_held_and_the_rest_inferred(method):
    tracker = Tracker(Drift(), Direct(), method, known={"a": {"wind": 0.25}})
    for reading in DRIFT_READINGS:
        wind = tracker.update(reading).cloud.state.wind
    assert (wind[:, 0] == 0.25).all()
    assert wind[:, 1].std() > 0.1


def test_a_sensor_of_many_agents_runs_jointly_and_is_refused_locally():
    known = {"a": {"entry_time": 0.0}, "b": {"entry_time": 0.0}}
    tracker = Tracker(Drift(), Total(), JointSMC(4000), known=known, chains=20)
    chains = tracker.update(Reading(0.0, ["total"], real([[2.0, -1.0]]))).chains
    gain = Drift.START**2 / (2 * Drift.START**2 + NOISE**2)
    assert_unbiased(
        [c.mean("place") for c in chains], gain * np.array([2, -1]), "places", within=0.1
    )
    with pytest.raises(ModelError, match=r"site 'reading' of Total.*joint"):
        Tracker(Drift(), Total(), LocalSMC())


@pytest.mark.parametrize(
    ("reading", "cause"),
    [
        (Reading(1.0, ["a"], real([[0, 0]])), "times must increase"),
        (Reading(math.nan, ["a"], real([[0, 0]])), "times must increase"),
        (Reading(2.0, ["a", "a"], real([[0, 0], [1, 1]])), "each distinct id"),
        (Reading(2.0, ["a"], real([[0, 0, 0]])), r"shape \[2\]"),
    ],
)
def test_a_bad_reading_is_refused_and_the_tracker_goes_on(reading, cause):
    tracker = drift_tracker()
    tracker.update(DRIFT_READINGS[0])
    with pytest.raises(ValueError, match=cause):
        tracker.update(reading)
    expected = places(drift_tracker(), DRIFT_READINGS)[1:]
    assert torch.equal(places(tracker, DRIFT_READINGS[1:]), expected)


@pytest.mark.parametrize(
    ("row", "cause"),
    [({"colour": 1}, "no attribute 'colour'"), ({"door": 3}, "whole number from 0 to 2")],
)
def test_impossible_known_values_are_refused(row, cause):
    with pytest.raises(ModelError, match=cause):
        Tracker(Doors(), Direct(), LocalSMC(), known={"a": row})


def test_a_latent_on_a_simplex_stays_on_it():
    class Tasteful(Drift):
        def start(self, midway):
            taste = pyro.sample("taste", dist.Dirichlet(torch.ones(3)))
            return super().start(midway).replace(taste=taste)

    tracker = Tracker(Tasteful(), Direct(), LocalSMC(100, resample_below=1.0))
    for reading in DRIFT_READINGS:
        taste = tracker.update(reading).cloud.state.taste
    assert (taste > 0).all()
    assert torch.allclose(taste.sum(-1), real(1))


def test_a_sensor_that_names_nobody_needs_to_be_told_how_many_agents_there_are():
    with pytest.raises(ModelError, match=r"site 'reading' of Total names nobody.*`agents`"):
        Tracker(Drift(), Total(), JointUKF())
    tracker = Tracker(Drift(), Total(), JointUKF(), agents=3, known={"b": {"wind": 0.0}})
    estimate = tracker.update(Reading(5.0, ["total"], real([[3.0, -3.0]])))
    gain = Drift.START**2 / (3 * Drift.START**2 + NOISE**2)
    assert list(estimate.ids) == ["0", "1", "b"]
    assert estimate.cloud.mean("place").numpy() == pytest.approx(np.tile([3, -3], (3, 1)) * gain)
