"""A queue with Poisson arrivals and known stays, read by counters of unknown bias."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from inference import ApproximationWarning, Balance, CountingSensor, Reading, Tracker
from inference.counts import ledger
from inference.counts.ledger import FlowLedger, diagonal, with_departures
from inference.counts.response import Response
from inference.counts.stays import PHASES
from tests.support.comparisons import unrecorded
from tests.support.monte_carlo import Disagreement, assert_unbiased
from tests.support.toys import Fading

RATE, STAY, INTERVAL, READINGS = 2.0, 20.0, 10.0, 150
CAUGHT = np.array([0.95, 0.85])
STAYS = STAY * (np.arange(100) + 0.5) / 50  # even, from nothing to twice the mean


class Turnstile(CountingSensor):
    channels = ("in", "out")

    def census(self, state):
        return state["crossings"]

    def distribution(self, state):
        return dist.Binomial(self.census(state), 0.9)


def queue(seed):
    """The times, the number inside, and the counts."""
    random, times = np.random.default_rng(seed), INTERVAL * np.arange(READINGS + 1)
    came = random.uniform(0, times[-1], random.poisson(RATE * times[-1]))
    left = came + random.uniform(0, 2 * STAY, len(came))
    true = np.column_stack([np.histogram(each, times)[0] for each in (came, left)])
    return times[1:], np.cumsum(true[:, 0] - true[:, 1]), random.binomial(true, CAUGHT)


@unrecorded
def followed(times, counts, sensor=None):
    method = Balance({"in": None}, RATE, stays=STAYS, stay_spread=0.1, walks=32)
    tracker = Tracker(Fading(), sensor := sensor or Turnstile(), method)
    return tracker, [
        tracker.update(Reading(time, sensor.channels, torch.tensor(row).double()))
        for time, row in zip(times, counts, strict=True)
    ]


@pytest.fixture(scope="module")
def runs():
    queues = [queue(seed) for seed in range(6)]
    return [(people, counts, followed(times, counts)[1]) for times, people, counts in queues]


def test_the_estimate_does_not_drift_as_in_minus_out_does(runs):
    def drift(errors):
        return errors[-50:].mean() - errors[50:100].mean()

    ours = [np.array([each.numbers.mean[0] for each in found]) - true for true, _, found in runs]
    assert_unbiased([drift(errors) for errors in ours], 0, "the drift", within=10)
    assert np.abs(ours)[:, 10:].mean() < np.sqrt(RATE * STAY)  # the spread with no counts at all
    naive = [drift(np.cumsum(counts[:, 0] - counts[:, 1]) - true) for true, counts, _ in runs]
    with pytest.raises(Disagreement):
        assert_unbiased(naive, 0, "the drift", within=10)


def test_the_ratio_of_the_biases_is_learned(runs):
    last = [found[-1].statistics[0] for _, _, found in runs]
    ratios = [each["bias_in"] / each["bias_out"] for each in last]
    assert_unbiased(ratios, CAUGHT[0] / CAUGHT[1], "the ratio", within=0.04)
    with pytest.raises(Disagreement):
        assert_unbiased(ratios, 1, "the prior's ratio", within=0.04)


def with_fault(fault):
    """The most that is estimated, over the most that the counts allow for."""
    times, people, counts = queue(0)
    counts = counts.copy()
    if fault == "arrivals who never were":
        counts[60, 0] += 400
    else:
        counts[60:, 1] = 0
    with pytest.warns(ApproximationWarning, match="counts out no longer follow those in"):
        found = followed(times, counts)[1]
    unexplained = 400 if counts[-1, 1] else counts[60:, 0].sum() / CAUGHT[0]
    return max(each.numbers.mean[0] for each in found) / (people.max() + unexplained)


@pytest.mark.parametrize("fault", ["arrivals who never were", "a stuck counter"])
def test_a_faulty_count_brings_no_crowd_from_nowhere(fault):
    assert with_fault(fault) < 1.5  # by which a refuted filter may exceed the best


def test_that_check_fails_if_refuted_filters_go_on_filling(monkeypatch):
    monkeypatch.setattr(ledger, "REFUTED", 0)
    assert with_fault("arrivals who never were") > 2


def test_a_silent_counter_is_unknown_and_not_zero():
    times, _, counts = queue(0)
    silent, zero = counts[:60].copy(), counts[:60].copy()
    silent[40:], zero[40:, 0] = -1, 0
    zero[44:, 1] = 0
    before, *_, unknown = (each.numbers for each in followed(times[:60], silent)[1][39:])
    assert abs(unknown.mean[0] - RATE * STAY) < 2 * np.sqrt(unknown.variance[0])  # Little's law
    assert unknown.variance[0] > 2 * before.variance[0]
    assert followed(times[:60], zero)[1][-1].numbers.mean[0] < 0.1 * RATE * STAY


class TwoExits(Turnstile):
    channels = ("in", "out", "other")


# A door's share of a large flow is doubted by a tenth of its square, and so reaches below zero.
@pytest.mark.parametrize(
    ("sensor", "below_zero"),
    [(Turnstile(), 0), (TwoExits(), stats.t.cdf(-(10**0.5), 5))],
    ids=["one exit", "another is silent"],
)
def test_the_evidence_is_a_density_of_the_number_who_left(sensor, below_zero):
    times, exits = INTERVAL * np.arange(21), len(sensor.channels) - 1
    tracker, _ = followed(times[:20], [[200 * exits] + [200] * exits] * 20, sensor)
    before, densities = tracker.snapshot(), []
    for left in range(2, 600, 4):
        tracker.restore(before)
        reading = Reading(times[20], ["in", "out"], torch.tensor([200 * exits, left]).double())
        densities.append(np.exp(tracker.update(reading).statistics[0]["log_evidence"]))
    assert 4 * sum(densities) == pytest.approx(1 - below_zero, abs=0.005)


def test_the_evidence_of_one_door_is_the_exact_students_t():
    left, doubt, bias, bias_doubt, count = 20.0, 9.0, 0.9, 0.01, 31.0
    mean, spread = np.zeros((2, 2, PHASES + 2))
    mean[:, PHASES:], spread[:, PHASES:] = (left, np.log(bias)), (doubt, bias_doubt)
    # Two equal filters, whose weights do not sum to one.
    belief = FlowLedger(0, ["out"], mean, diagonal(spread), np.zeros(2), *[np.zeros(1)] * 3)
    binomial = Response(np.zeros(1), np.full(1, bias), np.array([[0, bias * (1 - bias), 0]]))
    found = with_departures(belief, np.array([count]), binomial, np.array([0]))[1]
    square = bias**2 * (doubt + left**2 * bias_doubt) + left * bias * (1 - bias) + 0.1
    assert found["log_evidence"] == pytest.approx(
        stats.t.logpdf(count, 5, bias * left, square**0.5)
    )


def test_the_counts_that_start_the_filter_are_no_evidence():
    times, _, counts = queue(0)
    found = [each.statistics[0]["log_evidence"] for each in followed(times[:3], counts[:3])[1]]
    assert found[0] == found[1] == 0 > found[2]
