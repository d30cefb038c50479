"""Discrete sites under the Gaussian methods, against enumeration."""

import itertools

import numpy as np
import pyro
import pytest
import torch

from inference import (
    Choice,
    JointRJUKF,
    JointUKF,
    LocalRJUKF,
    LocalUKF,
    ModelError,
    Tracker,
)
from inference.distributions import real
from inference.kalman import joint_rjukf, rjukf
from inference.kalman.jumps import even_guide, run_chain
from tests.support.comparisons import ENTERED, RUNS, unrecorded
from tests.support.monte_carlo import Disagreement, assert_unbiased
from tests.support.toys import Direct, Doors, Drift, door_posterior, readings_of
from tests.support.twins import run_chain_twin

PATHS = {"a": [(0.8, 0.3), (1.3, 1.0), (2.4, 1.2)], "b": [(0.3, 0.6), (0.7, 1.7), (1.3, 2.4)]}
READINGS = readings_of({n + 1.0: {who: path[n] for who, path in PATHS.items()} for n in range(3)})


class FixedDoors(Doors):
    REDRAW = 0.0


def lopsided_guide(now, earlier):
    pyro.sample("door", Choice(real([0.1, 0.2, 0.7])))


def exact_doors(steps, redraw=0.0):
    return np.array([door_posterior(path[:steps], redraw) for path in PATHS.values()])


def last_estimate(model, method, readings=READINGS, **options):
    tracker = Tracker(model, Direct(), method, known=ENTERED, **options)
    return [tracker.update(reading) for reading in readings][-1]


def test_the_ukfs_mixture_is_exact_for_doors_that_never_change():
    found = last_estimate(FixedDoors(), LocalUKF()).cloud.probabilities("door", 3)
    assert np.abs(found.numpy() - exact_doors(3)).max() < 1e-8


def test_merging_histories_is_exact_at_first_and_close_later():
    for steps, tolerance in ((1, 1e-8), (3, 0.01)):
        cloud = last_estimate(Doors(), LocalUKF(), READINGS[:steps]).cloud
        miss = cloud.probabilities("door", 3).numpy() - exact_doors(steps, Doors.REDRAW)
        assert np.abs(miss).max() < tolerance
    assert np.abs(exact_doors(3, Doors.REDRAW) - exact_doors(3)).max() > 0.03


def pair_frequencies(doors):
    return (3 * doors[:, 0] + doors[:, 1]).bincount(minlength=9).numpy() / len(doors)


@unrecorded
def compare_chains_with_enumeration(guide):
    chains = last_estimate(FixedDoors(), LocalRJUKF(guide=guide), chains=2 * RUNS).chains
    found = [pair_frequencies(chain.draw(256).door) for chain in chains]
    assert_unbiased(found, np.outer(*exact_doors(3)).flatten(), "pairs of doors", within=0.025)


@pytest.mark.parametrize("guide", [even_guide, lopsided_guide])
def test_the_chains_frequencies_match_enumeration(guide):
    compare_chains_with_enumeration(guide)


def test_a_chain_without_its_hastings_factor_is_caught(monkeypatch):
    def symmetric(weights, chances, start, uniform):
        return run_chain(weights * chances, chances, start, uniform)

    monkeypatch.setattr(rjukf, "run_chain", symmetric)
    with pytest.raises(Disagreement):
        compare_chains_with_enumeration(lopsided_guide)


@unrecorded
def compare_the_papers_chain_with_the_prior(steps):
    """With nothing read, the joint chain's target is the prior."""
    method = JointRJUKF(guide=lopsided_guide, redrawn=1)
    tracker = Tracker(FixedDoors(), Direct(), method, known=ENTERED, chains=12)
    silence = readings_of({float(time): {} for time in range(1, steps)})
    doors = [[c.state.door[0] for c in tracker.update(reading).chains] for reading in silence]
    shares = [
        torch.cat(chain).bincount(minlength=3) / (2 * len(silence))
        for chain in zip(*doors, strict=True)
    ]
    assert_unbiased(shares, Doors.SHARES, "doors", within=0.25)


def test_the_papers_chain_keeps_the_prior_if_nothing_is_read():
    compare_the_papers_chain_with_the_prior(steps=80)


def test_the_papers_chain_without_equation_3_is_caught(monkeypatch):
    right = joint_rjukf.Contest

    def careless(*given):
        return right(*given[:4], 0.0, *given[5:])

    monkeypatch.setattr(joint_rjukf, "Contest", careless)
    with pytest.raises(Disagreement):
        compare_the_papers_chain_with_the_prior(steps=30)


@pytest.mark.parametrize("printed", [False, True])
def test_the_papers_form_finds_clear_doors(printed):
    rows = {float(n): {"a": (n, 0), "b": (0, n)} for n in range(1, 25)}
    method = JointRJUKF(redrawn=1, window=2, printed_ratio=printed)
    tracker = Tracker(FixedDoors(), Direct(0.3), method, known=ENTERED, chains=8)
    estimate = [tracker.update(reading) for reading in readings_of(rows)][-1]
    right = estimate.cloud.probabilities("door", 3)[[0, 1], [0, 2]].mean()
    assert right > (0.5 if printed else 0.8)  # the prior would have 0.35
    rates = tracker.to_datatree()["sample_stats"]["acceptance_rate"]
    assert rates[:, 0::2].isnull().all()
    assert 0 < rates[:, 1::2].mean() < 1


def test_an_agent_that_only_one_filter_holds_cancels_with_its_auxiliary_copy():
    tracker = Tracker(FixedDoors(), Direct(), JointRJUKF(), known=ENTERED, seed=1)
    observation = [tracker.update(reading) for reading in READINGS][-1].observation
    problem, (pair,) = tracker._problem, tracker._population.beliefs
    pair.candidate.__dict__["mean"] = pair.current.mean + real([[0.1, 0.0], [0.0, 0.4]])

    def ratio(current, candidate):
        held = torch.tensor(current), torch.tensor(candidate)
        return joint_rjukf.printed_log_ratio(problem, pair, observation, *held)

    common = ratio([True, False], [True, False])
    assert abs(ratio([True, True], [True, True]) - common) > 0.05
    for held in itertools.permutations([[True, True], [True, False]]):
        assert ratio(*held) == pytest.approx(common)


def test_chains_reach_arviz_in_order():
    slow = LocalRJUKF(guide=lopsided_guide, thinning=1)
    tracker = Tracker(FixedDoors(), Direct(), slow, known=ENTERED, chains=4)
    for reading in READINGS:
        tracker.update(reading)
    tree = tracker.to_datatree()
    doors = tree["posterior"]["door"].sel(row="a@3").to_numpy()
    shuffled = np.square(exact_doors(3)[0]).sum()
    assert (doors[:, 1:] == doors[:, :-1]).mean() > shuffled + 0.1
    assert 0.1 < tree["sample_stats"]["acceptance_rate"].mean() < 0.9


@pytest.mark.usefixtures("seeded_doubles")
def test_run_chain():
    given = (torch.rand(5, 4), torch.rand(5, 4), torch.randint(5, (4,)), torch.rand(4, 60, 2))
    assert all(map(torch.equal, run_chain(*given), run_chain_twin(*given)))


def test_pairs_that_cannot_work_are_refused_with_the_reason():
    with pytest.raises(ModelError, match="discrete site 'door', which is not known"):
        last_estimate(Doors(), JointUKF())
    with pytest.raises(ModelError, match="no discrete site to jump between"):
        Tracker(Drift(), Direct(), LocalRJUKF())
