from dataclasses import replace
from types import MappingProxyType
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import signal, stats

from inference import CountingSensor, Kriging, Numbers, Places, Reading, Tracker
from inference.counts import survey
from inference.counts.linear import Counts, LinearEstimate
from inference.counts.traffic import Arrivals, Points, Traffic
from inference.counts.walks import simulate_walks
from inference.occupancy import count_chances
from inference.runtime import seeded
from ppl_abm.sensors.counts import Counted
from tests.support import rooms
from tests.support.comparisons import unrecorded
from tests.support.monte_carlo import Disagreement, assert_unbiased

STEADY = Arrivals(rooms.RATE)
BURSTY = Arrivals(rooms.RATE, surges=0.4, bursts=0.6, burst_time=15.0)
ROOMS = Places(["first", "second"], rooms.locate)


class Counting(CountingSensor):
    """Two counters of the first room."""

    channels, watches = ("a", "b"), MappingProxyType({"a": "first", "b": "first"})
    census = Places(channels, lambda state: rooms.locate(state)[..., [0, 0]])

    def __init__(self, detection=1.0, false_alarms=0.0):
        self.detection, self.false_alarms = detection, false_alarms

    def distribution(self, state):
        return Counted(self.census(state), self.detection, self.false_alarms)


NOISY = Counting(detection=0.7, false_alarms=0.3)


@pytest.fixture
def no_strays(monkeypatch):
    """They are a guard, which the exact answers do not have."""
    monkeypatch.setattr("inference.counts.traffic.STRAYS", 0.0)
    monkeypatch.setattr("inference.counts.linear.STRAYS", 0.0)


def new_filter(arrivals=STEADY, counting=NOISY, walks=None, counts=12, span=np.inf):
    """With the exact averages of the walks, in place of simulated ones."""
    method = Kriging(arrivals, ROOMS, 1000.0, "door", history=counts, memory=span)
    with mock.patch.object(survey, "simulate_walks", return_value=walks or rooms.exact_walks()):
        return Tracker(rooms.Rooms(), counting, method)


def count_first_room(chain, time, *counts):
    return chain.update(Reading(time, ["a", "b"][: len(counts)], torch.tensor(counts, dtype=float)))


def follow(chain, counts):
    return [count_first_room(chain, time, count).numbers for time, count in enumerate(counts)]


def noisy(rng, numbers):
    return rng.binomial(numbers, NOISY.detection) + rng.poisson(NOISY.false_alarms, len(numbers))


def test_simulated_walks_have_the_exact_averages_and_their_direction():
    runs = []
    for seed in range(12):
        with seeded(seed):
            runs.append(simulate_walks(rooms.Rooms(), rooms.locate, 0.1, 2000, "door"))
    exact, at = rooms.exact_walks(), [0, 1, 2, 5, 12]
    assert_unbiased([run.shares for run in runs], exact.shares, "shares", within=0.025)
    assert_unbiased([run.visits[:, at] for run in runs], exact.visits[:, at], "visits", within=0.03)
    revisits = [run.revisits[at] for run in runs]
    assert_unbiased(revisits, exact.revisits[at], "revisits", within=0.4)
    with pytest.raises(Disagreement):
        assert_unbiased(revisits, exact.revisits[at].swapaxes(1, 2), "time reversed", within=0.4)


def test_simulated_agents_meet_a_crowd_of_the_real_size_however_many_walks_are_asked_for():
    sizes = []

    class Watched(rooms.Rooms):
        def step(self, state, dt):
            sizes.append(float(state.present.sum(1).double().mean()))
            return super().step(state, dt)

    with seeded(0):
        simulate_walks(Watched(), rooms.locate, rooms.RATE, 16_000)
    assert np.mean(sizes[50:190]) == pytest.approx(rooms.MEANS.sum(), rel=0.05)


def test_the_covariance_is_the_sum_over_all_pairs_of_arrival_times(no_strays):
    walks, lags = rooms.exact_walks(), np.array([0, 1, 7, 40, 149, 160, 400])
    arrivals = replace(BURSTY, burst_time=60.0)
    traffic, ages = Traffic(walks, arrivals), np.arange(150)
    rates = arrivals.surges**2 + np.diag(arrivals.bursts**2 / (2 * rooms.DOORS))
    response, now = rooms.RATE * walks.visits, Points(np.zeros(2), np.arange(2))
    for lag in lags:
        fading = np.exp(-np.abs(lag + ages[:, None] - ages) / arrivals.burst_time)
        bursts = np.einsum("gia,gh,ij,hjb->ab", response, rates, fading, response, optimize=True)
        agents = rooms.MEANS[:, None] * np.linalg.matrix_power(rooms.MOVES, lag)
        later = Points(np.full(2, float(lag)), np.arange(2))
        assert traffic.covariance(now, later, 1.0) == pytest.approx(agents + bursts, abs=1e-7)
        assert traffic.covariance(later, now, 1.0).transpose() == pytest.approx(
            agents + bursts, abs=1e-7
        )
        with_rates = (rooms.RATE * rooms.DOORS)[:, None] * rates @ (fading[:, 0] @ response)
        assert traffic.rate_covariance(lag, now, 1.0) == pytest.approx(with_rates)


@pytest.mark.parametrize("busy", [0.001, 1.0, 1000.0])
def test_the_covariance_is_valid_at_times_between_steps(busy):
    rng = np.random.default_rng(0)
    points = Points(rng.exponential(size=300).cumsum(), rng.integers(2, size=300))
    traffic = Traffic(rooms.exact_walks(), replace(BURSTY, level=1.0, misfit=0.3, slow_time=500.0))
    assert np.linalg.eigvalsh(traffic.covariance(points, points, busy)).min() > 0


def test_one_count_gives_the_exact_mean_now_and_later(no_strays):
    chain = new_filter(counting=Counting(detection=0.7))
    count_first_room(chain, 0.0, 5)
    now = rooms.MEANS + np.array([5 - 0.7 * rooms.MEANS[0], 0])
    for lag in (0, 3, 10**9):
        exact = rooms.MEANS + (now - rooms.MEANS) @ np.linalg.matrix_power(rooms.MOVES, lag)
        assert chain.forecast_numbers([lag])[0].mean == pytest.approx(exact, rel=1e-5)


@pytest.fixture(scope="module")
def enumerated():
    rng = np.random.default_rng(1)
    counts = noisy(rng, rooms.simulate(rng, np.tile(rooms.RATE * rooms.DOORS, (300, 1)))[:, 0])
    joint = rooms.exact_filter(counts, NOISY.detection, NOISY.false_alarms)
    return counts, np.stack([joint.sum(2), joint.sum(1)], axis=1)


def distances_from(exact, found):
    """For each room: the means' distance in exact deviations, and the total variation."""
    n = np.arange(rooms.MOST)
    mean = exact @ n
    squares = np.square([each.mean for each in found] - mean) / (exact @ n**2 - mean**2)
    laws = [[np.pad(law, (0, rooms.MOST))[n] for law in each.chances()] for each in found]
    return np.sqrt(squares.mean(0)), np.abs(laws - exact).sum(-1).mean(0) / 2


def test_many_noisy_counts_give_nearly_the_enumerated_posterior(enumerated):
    # A linear estimate is not exact, so these bound its error; nothing here is sampled.
    counts, exact = enumerated
    means, laws = distances_from(exact, follow(new_filter(counts=32), counts))
    assert means.max() < 0.15
    assert laws.max() < 0.1


def test_taking_each_count_for_new_agents_does_not(enumerated):
    counts, exact = enumerated
    walks = rooms.exact_walks()
    forgetful = replace(walks, revisits=walks.revisits * (np.arange(150) == 0)[:, None, None])
    means, laws = distances_from(exact, follow(new_filter(walks=forgetful, counts=32), counts))
    assert means.min() > 0.15
    assert laws.min() > 0.1


@unrecorded
def scaled_errors_under_bursts(arrivals):
    """For each run, the mean squared errors over the stated variances, of both rooms."""
    runs, kept = [], np.exp(-1 / BURSTY.burst_time)
    spreads = BURSTY.bursts / np.sqrt(2 * rooms.DOORS)
    for seed in range(48):
        rng = np.random.default_rng(seed)
        shocks = rng.normal(size=(240, 3)) * np.sqrt(1 - kept**2)
        # Squares of normal processes keep the rates above zero, and fade twice as fast.
        normal = signal.lfilter([1], [1, -np.sqrt(kept)], shocks / np.sqrt(1 + kept), axis=0)
        unit = (normal**2 - 1) / np.sqrt(2)
        factors = 1 + unit[:, :2] * spreads + unit[:, 2:] * BURSTY.surges
        numbers = rooms.simulate(rng, rooms.RATE * rooms.DOORS * factors.clip(min=0))[60::5]
        chain, errors = new_filter(arrivals), []
        for step, (true, count) in enumerate(zip(numbers, noisy(rng, numbers[:, 0]), strict=True)):
            found = count_first_room(chain, 5.0 * step, count).numbers
            errors.append(np.square(found.mean - true) / found.variance)
        runs.append(np.mean(errors, 0))
    return runs


def test_variances_are_right_when_arrivals_come_in_bursts():
    assert_unbiased(scaled_errors_under_bursts(BURSTY), 1.0, "bursts", within=0.35)


def test_they_are_not_if_the_rate_is_taken_as_steady():
    with pytest.raises(Disagreement):
        assert_unbiased(scaled_errors_under_bursts(STEADY), 1.0, "steady", within=0.35)


@pytest.mark.parametrize("factor", [0.2, 30.0])
def test_a_rate_far_from_the_usual_one_is_learnt_and_carried_to_the_other_room(factor):
    rng, rates = np.random.default_rng(2), factor * rooms.RATE * rooms.DOORS
    numbers = rooms.simulate(rng, np.tile(rates, (900, 1)))[100:]
    chain = new_filter(Arrivals(rooms.RATE, level=0.5, slow_time=1e6), counts=32)
    found = follow(chain, noisy(rng, numbers[:300, 0]))
    assert found[-1].mean[1] == pytest.approx(factor * rooms.MEANS[1], rel=0.5)
    drawn = chain.to_datatree()["posterior"]["arrival_rate"].values[0]
    mean, variance = drawn.mean(0), drawn.var(0)
    assert np.all(np.abs(mean - rates) < 3 * np.sqrt(variance))
    assert np.all(np.sqrt(variance) < 0.5 * rates)


def test_agents_followed_by_other_means_are_not_counted_twice():
    traffic = Traffic(rooms.exact_walks(), STEADY)

    def numbers(count, mean, variance):
        followed, one = Numbers(ROOMS.names, np.array(mean), np.array(variance), None), np.zeros(1)
        known, exact = np.array([[mean[0], variance[0]]]), np.zeros((1, 3))
        counts = Counts(
            one, one.astype(int), one.astype(int), one + count, exact, one + count, known
        )
        return LinearEstimate.given(traffic, counts, 0.0).numbers(traffic, 0.0, followed)

    expected = numbers(4, [0, 0], [0, 0]).mean + np.array([3, 2])
    assert numbers(7, [3, 2], [0, 0]).mean == pytest.approx(expected, rel=1e-4)
    assert numbers(6, [3, 2], [0.7, 0.5]).chances()[0][6] == pytest.approx(1, abs=1e-3)


def test_one_wild_count_changes_nothing():
    spoilt, silent = new_filter(), new_filter()
    for chain in (spoilt, silent):
        follow(chain, [3, 2, 3])
    assert count_first_room(spoilt, 3, 400).statistics[0]["unexplained"] == 1
    for chain in (spoilt, silent):
        assert count_first_room(chain, 4, 3).statistics[0]["unexplained"] == 0
    assert spoilt.forecast_numbers([0])[0].mean == pytest.approx(
        silent.forecast_numbers([0])[0].mean
    )


def test_a_second_is_believed_and_so_is_the_return():
    chain = new_filter(replace(BURSTY, level=0.5), Counting())
    found = follow(chain, [3, 2, 3, 400, 400, 3, 3])
    assert [round(each.mean[0]) for each in found[4:]] == [400, pytest.approx(400, abs=20), 3]
    assert found[-1].mean[1] == pytest.approx(rooms.MEANS[1], rel=0.2)


def test_a_count_beyond_what_the_place_holds_is_never_believed():
    chain = new_filter()
    assert [count_first_room(chain, t, 1e300).statistics[0]["unexplained"] for t in range(3)] == [
        1,
        1,
        1,
    ]
    assert chain.forecast_numbers([0])[0].mean == pytest.approx(rooms.MEANS)


def test_exact_counters_that_share_a_place_and_disagree_give_the_larger_count():
    chain = new_filter(counting=Counting())
    for time in range(3):
        count_first_room(chain, time, 2, 4)
    assert chain.forecast_numbers([0])[0].mean[0] == pytest.approx(4, abs=0.01)


def test_the_kept_counts_are_bounded_and_reach_far_back():
    chain = new_filter(span=150.0)
    follow(chain, [3] * 200)
    ages = 199 - chain.snapshot()["beliefs"][0].estimate.counts.times
    assert len(ages) == 12
    assert ages[-2:].tolist() == [1, 0]
    assert 75 < ages[0] <= 150


@given(st.floats(0, 300), st.floats(0, 3), st.integers(0, 5))
@example(1e-240, 2.0, 0)
def test_a_law_has_the_mean_and_any_variance_that_whole_numbers_allow(mean, ratio, least):
    chances = count_chances(least + mean, ratio * mean, least)
    values, fraction = np.arange(len(chances)) - least, mean % 1
    assert chances.min() >= 0
    assert not chances[:least].any()
    assert chances @ values == pytest.approx(mean, rel=0.01, abs=0.001)
    possible = max(ratio * mean, fraction * (1 - fraction))
    assert chances @ (values - mean) ** 2 == pytest.approx(possible, rel=0.02, abs=0.02)


def test_the_law_is_exact_for_those_counted_and_a_poisson_number_missed():
    chances = count_chances(5.7, 0.7)
    assert chances == pytest.approx(stats.poisson.pmf(np.arange(len(chances)) - 5, 0.7), abs=1e-6)
